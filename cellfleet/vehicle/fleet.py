"""Simulated packs on a common clock: their history as fast as wanted, and then real time."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.vehicle.plant import (
    BatteryDesign,
    Fault,
    LithiumPack,
    PackDesign,
    Recording,
    Routine,
    StarterBattery,
    join,
    live,
)
from cellfleet.vehicle.plant.surroundings import DAY_S

_LONGEST_STRIDE_S = 10 * DAY_S
_TICK_S = 1.0
_LOW_SOC, _LEG_S, _MOST_LEGS = 0.12, 120.0, 300


@dataclass(frozen=True, slots=True)
class SimulatedPack:
    """Packs with the same seed, routine and hour make the same trips, as those of one vehicle do."""

    id: str
    vehicle: str
    design: PackDesign | BatteryDesign
    routine: Routine = field(default_factory=Routine)
    faults: tuple[Fault, ...] = ()
    seed: int = 0
    hour: float = 0.0  # of its own day when the fleet's clock starts: vehicles work different shifts
    type: str | None = field(default=None, kw_only=True)  # with one, its owner does not know its chemistry
    low_day: int | None = field(default=None, kw_only=True)  # it ends with a drive to near empty and a full charge
    totals_only: bool = field(default=False, kw_only=True)  # it reports its whole voltage and its extreme cells

    @property
    def chemistry(self) -> Chemistry:
        return self.design.chemistry if isinstance(self.design, PackDesign) else "lead-acid"

    @property
    def spec(self) -> PackSpec:
        """What its owner knows of it."""
        design = self.design
        if isinstance(design, PackDesign):
            return PackSpec(cells=design.cells, capacity_ah=design.capacity_ah, totals_only=self.totals_only)
        return PackSpec(
            cells=1,
            capacity_ah=design.capacity_ah,
            construction="flooded",
            start_stop=design.start_stop,
            case_width_mm=design.case_width_mm,
        )

    def build(self, start_s: float = 0.0) -> LithiumPack | StarterBattery:
        if isinstance(self.design, PackDesign):
            return LithiumPack(self.design, self.seed, start_s)
        return StarterBattery(self.design, self.seed, start_s)


class Life:
    """One pack's recordings, handed out up to any time. How they are asked for does not change them."""

    def __init__(self, pack: SimulatedPack, start_s: float) -> None:
        self._days = _days(pack, pack.build(start_s - round(pack.hour * 3600)))
        self._today = next(self._days)
        self._given_until_s = start_s

    def until(self, time_s: float) -> Recording:
        """All that has been logged since the last call."""
        parts = [self._today.between(self._given_until_s, time_s)]
        while self._today.end_s <= time_s:
            self._today = next(self._days)
            parts.append(self._today.between(self._given_until_s, time_s))
        self._given_until_s = max(self._given_until_s, time_s)
        return join(parts)


def _days(pack: SimulatedPack, battery: LithiumPack | StarterBattery) -> Iterator[Recording]:
    for day, usual in enumerate(live(battery, pack.routine, faults=pack.faults, seed=pack.seed)):
        is_low_day = day == pack.low_day
        logged = join([usual, *_go_low(battery, pack.routine)]) if is_low_day else usual
        yield _as_totals(logged) if pack.totals_only else logged


def _go_low(battery: LithiumPack | StarterBattery, routine: Routine) -> Iterator[Recording]:
    if isinstance(battery, LithiumPack):
        for _ in range(_MOST_LEGS):
            if battery.soc > _LOW_SOC:
                yield battery.drive(_LEG_S, "highway")
        yield battery.park(routine.awake_s, routine.awake_s)
        yield battery.charge(1.0, routine.charge_rate_c, routine.charging_sample_s)


def _as_totals(recording: Recording) -> Recording:
    """Its truth is the mean cell's."""
    truth = {name: values.mean(axis=1, keepdims=True) for name, values in recording.truth.values.items()}
    return Recording(recording.samples.as_totals(), Estimates(recording.truth.time_s, truth))


def ticks(start_s: float, end_s: float, speed: float = math.inf) -> Iterator[float]:
    """The fleet's clock. It runs `speed` times as fast as the real one, but never ahead of it."""
    clock_s, began_s = start_s, time.monotonic()
    while clock_s < end_s:
        paced_s = start_s + speed * (time.monotonic() - began_s + _TICK_S)
        allowed_s = min(paced_s, time.time(), end_s)
        # The first strides are short, so that every pack has some history at once.
        stride_s = min(clock_s - start_s + DAY_S, _LONGEST_STRIDE_S)
        clock_s = max(clock_s, min(clock_s + stride_s, allowed_s))
        yield clock_s
        if allowed_s <= clock_s < end_s:
            time.sleep(_TICK_S)
