"""The tests that a laboratory would run on one new simulated cell, as input for `cellfleet fit`."""

import math

import numpy as np

from cellfleet.estimators.core.samples import Samples
from cellfleet.vehicle.plant.cell_types import LithiumChemistry
from cellfleet.vehicle.plant.lithium import LithiumPack, PackDesign, Sensors
from cellfleet.vehicle.plant.recording import Recording, join
from cellfleet.vehicle.plant.surroundings import Climate

_TESTER = Sensors(
    voltage_noise_v=0.0001, voltage_error_v=0, voltage_step_v=0.0001, current_noise_c=0.0001, current_offset_c=0
)
_SLOW_C = 1 / 20
_SLOW_STEP_S = 60.0
_PULSE_AMBIENTS_C = (0, 10, 25, 40)
_PULSES_C = (-1.0, 0.75, -3.0)
_PULSE_LEVELS = 10


def characterise(chemistry: LithiumChemistry, capacity_ah: float) -> dict[str, Samples]:
    """Logs by name: a slow cycle and a drive at 25 °C, and pulse tests at four temperatures."""
    tests = {"slow_25C": (_slow_cycle, 25), "drive_25C": (_drive, 25)}
    tests |= {f"pulses_{ambient_c}C": (_pulses, ambient_c) for ambient_c in _PULSE_AMBIENTS_C}
    logs = {}
    for seed, (name, (test, ambient_c)) in enumerate(tests.items()):
        cell = _full_cell(chemistry, capacity_ah, ambient_c, seed)
        logs[name] = join([_rest(cell, 600), *test(cell)]).samples
    return logs


def _full_cell(chemistry: LithiumChemistry, capacity_ah: float, ambient_c: float, seed: int) -> LithiumPack:
    design = PackDesign(
        chemistry,
        cells=1,
        capacity_ah=capacity_ah,
        soc=1.0,
        soh_c=(1, 1),
        resistance_spread=0,
        ageing_rate=(0, 0),
        imbalance_soc=0,
        sensors=_TESTER,
        climate=Climate(ambient_c, daily_swing_k=0),
    )
    cell = LithiumPack(design, seed)
    cell.cells["hysteresis"] = 1
    return cell


def _hold(cell: LithiumPack, rate_c: float, duration_s: float, step_s: float) -> Recording:
    return cell.run(np.full(round(duration_s / step_s), rate_c * cell.design.capacity_ah), step_s)


def _rest(cell: LithiumPack, duration_s: float) -> Recording:
    return join([_hold(cell, 0, 60, 1), cell.park(duration_s - 60, awake_s=math.inf)])


def _slow_cycle(cell: LithiumPack) -> list[Recording]:
    discharge = _hold(cell, -_SLOW_C, 0.999 * 3600 / _SLOW_C, _SLOW_STEP_S)
    return [discharge, _rest(cell, 7200), cell.charge(1.0, _SLOW_C, _SLOW_STEP_S), _rest(cell, 7200)]


def _drive(cell: LithiumPack) -> list[Recording]:
    return [cell.drive(7200), _rest(cell, 3600), cell.drive(4000, "highway"), _rest(cell, 3600), cell.charge()]


def _pulses(cell: LithiumPack) -> list[Recording]:
    parts = []
    for _ in range(_PULSE_LEVELS - 1):
        parts += [_hold(cell, -0.5, 0.9 * 7200 / _PULSE_LEVELS, 2), _rest(cell, 3600)]
        for rate_c in _PULSES_C:
            parts += [_hold(cell, rate_c, 10, 0.5), _rest(cell, 300)]
    return parts
