"""Start-stop driving and bench tests on PyBaMM's lead-acid battery, as a vehicle's sensor would log them."""

from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy.pybamm_battery import CUTOFF_V, Battery
from cellfleet.estimators.core.samples import Capture, Floats, Samples
from cellfleet.estimators.lead_acid.dcr import DcrPoint
from cellfleet.estimators.lead_acid.physics import TABLE_AGE_S, TABLE_RATE

CAPACITY_AH = 60.0
STARTER_OHM = 0.015
CAPTURE_HZ = 500.0
_LEAD_IN_S = 0.1


@dataclass(frozen=True)
class Drive:
    samples: Samples
    captures: list[Capture]
    soc: Floats  # the truth at each sample


def crank(battery: Battery, load_a: float = 10.0, turning_a: float = 190.0) -> None:
    """One second: the stalled starter's inrush, then the engine turns, then it runs."""
    step_s = 1 / CAPTURE_HZ
    battery.hold(-load_a, _LEAD_IN_S, step_s=step_s)
    battery.hold(-load_a, 0.02, step_s=step_s, load_ohm=STARTER_OHM)
    battery.hold(-1.5 * turning_a, 0.08, step_s=step_s)
    battery.hold(-turning_a, 0.7, step_s=step_s)
    battery.hold(-load_a, 0.1, step_s=step_s)


def start_stop(
    battery: Battery,
    seconds: float,
    seed: int = 0,
    offset_a: float = 0.5,
    swing: tuple[float, float] = (0.6, 0.85),
    park_s: float = 0.0,
) -> Drive:
    """Town driving, with an alternator that lets the SOC sink and rise between two levels. Logged at 1 Hz."""
    random, cranks_s, charging = np.random.default_rng(seed), [], False
    while battery.time_s < seconds:
        load_a = random.uniform(10, 25)
        battery.hold(-load_a, int(random.integers(15, 50)))
        cranks_s.append(battery.time_s)
        crank(battery, load_a, random.uniform(160, 220))
        charging = battery.soc < swing[1] if charging else battery.soc < swing[0]
        battery.hold(random.uniform(30, 60) if charging else random.uniform(0, 10), int(random.integers(30, 90)), 14.4)
        battery.hold(80.0, int(random.integers(2, 6)), 14.4)  # braking
    if park_s:
        battery.hold(-0.02, park_s, step_s=60)
    run = battery.log()
    true = run.samples
    sensed = Samples(
        true.time_s,
        true.current_a + offset_a + random.normal(0, 0.1, true.current_a.shape),
        true.voltage_v + random.normal(0, 0.003, true.voltage_v.shape),
        true.temperature_c,
    ).rounded()
    bursts = (sensed[(true.time_s > start_s + 1e-4) & (true.time_s <= start_s + 1)] for start_s in cranks_s)
    captures = [
        Capture(burst.time_s[0], CAPTURE_HZ, burst.current_a[:, 0], burst.voltage_v[:, 0], battery.temperature_c)
        for burst in bursts
    ]
    # Each crank takes one whole second, and its one slow sample falls anywhere within it.
    slow = true.time_s % 1 == 0
    for start_s in cranks_s:
        first = np.searchsorted(true.time_s, start_s + 1e-4)
        slow[first : first + int(CAPTURE_HZ)] = np.arange(CAPTURE_HZ) == random.integers(CAPTURE_HZ)
    return Drive(sensed[slow], captures, run.soc[slow])


def bench_discharge(hours: float = 5.0, pauses: int = 0, temperature_c: float = 25.0) -> Samples:
    """An hour at rest, a steady discharge from full to the cut-off with pauses of 30 min, and two hours at rest."""
    battery, pause_at = Battery(CAPACITY_AH, temperature_c=temperature_c), list(np.linspace(0, 1, pauses + 2)[1:-1])
    battery.hold(0, 3600, step_s=600)
    while battery.hold(-CAPACITY_AH / hours, 24 * hours, step_s=6 * hours) > CUTOFF_V:
        if pause_at and battery.soc < pause_at[-1]:
            pause_at.pop()
            battery.hold(0, 1800, step_s=6 * hours)
    battery.hold(0, 7200, step_s=60)
    return battery.log().samples


def measure_dcr(soc: float, temperature_c: float, soh: float, before_a: float = 0.0) -> DcrPoint:
    """From rest, or after half a minute of drawing `before_a`."""
    battery, current_a = Battery(CAPACITY_AH, soc, temperature_c, soh), TABLE_RATE * CAPACITY_AH
    drop_v = battery.hold(-before_a, 30, step_s=30) - battery.hold(-current_a, TABLE_AGE_S, step_s=TABLE_AGE_S)
    dcr_ohm = drop_v / (current_a - before_a)
    return DcrPoint(soc=soc, temperature_c=temperature_c, soh=soh, dcr_ohm=dcr_ohm, before_a=before_a)


# Three levels of charge, one cold battery and one old one: the least that shows each axis of the table. One starts
# from a load, as a restart at the lights does, which tells charge transfer from the ohmic drop.
FIVE_POINTS = ((1.0, 25.0, 1.0), (0.5, 25.0, 1.0, 20.0), (0.1, 25.0, 1.0), (0.7, -18.0, 1.0), (0.7, 25.0, 0.6))
