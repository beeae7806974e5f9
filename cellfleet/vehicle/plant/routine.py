"""Days in the life of a simulated vehicle: trips, parking and charging."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellfleet.vehicle.plant.faults import Fault
from cellfleet.vehicle.plant.lead_acid import StarterBattery
from cellfleet.vehicle.plant.lithium import LithiumPack
from cellfleet.vehicle.plant.recording import Recording, join
from cellfleet.vehicle.plant.surroundings import DAY_S, Road

_SHORTEST_STOP_S = 600.0


@dataclass(frozen=True, slots=True)
class Routine:
    """Hours count from the start of each day, which is the battery's clock when `live` begins."""

    trips: int = 2
    trip_s: float = 2400.0
    first_hour: float = 7.0
    last_hour: float = 17.0
    highway_share: float = 0.35
    idle_share: float = 0.1  # of days with no trip
    charge_below_soc: float = 0.4
    charge_to_soc: float = 0.9
    full_charge_share: float = 0.3
    charge_rate_c: float = 0.3
    charging_sample_s: float = 30.0
    awake_s: float = 600.0  # how long a pack goes on logging once parked


def live(
    battery: LithiumPack | StarterBattery,
    routine: Routine | None = None,
    days: int | None = None,
    faults: Sequence[Fault] = (),
    seed: int = 0,
) -> Iterator[Recording]:
    """A recording for each day, without end by default. The same seed and routine give the same trips."""
    routine, start_s = routine or Routine(), battery.time_s
    for day in itertools.islice(itertools.count(), days):
        for fault in faults:
            if fault.day == day:
                battery.inject(fault)
        random = np.random.default_rng([seed, day])
        yield join(_day(battery, routine, random, start_s + day * DAY_S))


def _day(
    battery: LithiumPack | StarterBattery, routine: Routine, random: np.random.Generator, dawn_s: float
) -> Iterator[Recording]:
    if random.random() < routine.idle_share:
        yield _park(battery, routine, dawn_s + routine.last_hour * 3600)
        return
    hours = np.linspace(routine.first_hour, routine.last_hour, routine.trips)
    for hour in hours + random.uniform(-0.4, 0.4, routine.trips):
        yield _park(battery, routine, dawn_s + hour * 3600)
        road: Road = "highway" if random.random() < routine.highway_share else "town"
        duration_s = routine.trip_s * random.uniform(0.6, 1.4)
        to_soc = 1.0 if random.random() < routine.full_charge_share else routine.charge_to_soc
        yield battery.drive(duration_s, road)
        if isinstance(battery, LithiumPack) and battery.soc < routine.charge_below_soc:
            # The charger's timer leaves a rest before the charge, as on a night tariff.
            yield battery.park(random.uniform(_SHORTEST_STOP_S, 7200) // 1, routine.awake_s)
            sample_s = max(routine.charging_sample_s, battery.design.sensors.sample_s)
            yield battery.charge(to_soc, routine.charge_rate_c, sample_s)


def _park(battery: LithiumPack | StarterBattery, routine: Routine, until_s: float) -> Recording:
    duration_s = max(until_s - battery.time_s, _SHORTEST_STOP_S) // 1
    if isinstance(battery, LithiumPack):
        return battery.park(duration_s, routine.awake_s)
    return battery.park(duration_s)
