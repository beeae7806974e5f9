"""The physics of simulated lithium-ion cells in series, and the limits that their BMS enforces.

Every lag is stepped with its exact solution for a held current, so a night's parking is one step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.vehicle.plant.cell_types import TABLE_FIRST_SOC, TABLE_STEP_SOC, CellType

CELL = np.dtype(
    [
        (name, np.float64)
        for name in (
            "soc",
            "soh_c",
            "soh_r",
            "ageing_rate",  # against the type's
            "leak_per_day",  # SOC lost to self-discharge at 25 °C
            "warmer_k",  # than the ambient at rest, by its place in the pack
            "temperature_c",
            "voltage_v",
            "hysteresis",  # -1 after discharge, 1 after charge
            "transfer_v",
            "electrolyte_v",
            "skin_soc",  # this and the next three add up to the surface's lead over the bulk
            "shell_soc",
            "core_soc",
            "uneven_soc",
        )
    ]
)

_KELVIN = 273.15
_THERMAL_VOLTAGE_V = 0.0514  # 2RT/F
_ACTIVATION_K = 2000.0  # of conduction. Diffusion and ageing go with its square, charge transfer its cube.
_DOUBLE_LAYER_S = 0.4
_ELECTROLYTE_S = 25.0
_THERMAL_S = 4000.0
_HEATING_K_PER_W_PER_AH = 70.0
RESISTANCE_PER_FADE = 1.6
_TAPER_END_C = 1 / 40
_BISECTIONS = 14

# Diffusion in a sphere, in units of the diffusion time: its two slowest modes, and the rest as one.
# The fourth lag is the slow levelling between particles of different sizes.
_CORE_TIME, _CORE_GAIN = 0.0495, 0.0330
_SHELL_TIME, _SHELL_GAIN = 0.0168, 0.0112
_SKIN_TIME, _SKIN_GAIN = 0.0035, 0.0225
_UNEVEN_TIME, _UNEVEN_GAIN = 0.45, 0.012

_BALANCE_ABOVE_SOC = 0.75
_BALANCE_MARGIN_SOC = 0.005
_BLEED_C = 0.001


class Demand(NamedTuple):
    """What is asked of the pack, step by step. It ends early when a cell passes a bound of SOC."""

    step_s: Floats
    rate_c: Floats  # current over the rated capacity
    ambient_c: Floats
    logged: Flags
    soc_floor: float
    soc_ceiling: float
    ends_on_taper: bool


class Trace(NamedTuple):
    """The truth at the logged steps."""

    rate_c: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    soh_c: Floats
    soh_r: Floats


class _Step(NamedTuple):
    """What all cells share in one step. Each lag's field is how much of its way it goes."""

    length_s: float
    ambient_c: float
    transfer: float
    electrolyte: float
    skin: float
    shell: float
    core: float
    uneven: float
    thermal: float


@helper
def _sluggishness(temperature_c: float) -> float:
    return math.exp(_ACTIVATION_K * (1 / (temperature_c + _KELVIN) - 1 / (25 + _KELVIN)))


@helper
def _look_up(table: Floats, soc: float) -> float:
    place = min(max((soc - TABLE_FIRST_SOC) / TABLE_STEP_SOC, 0.0), len(table) - 1.001)
    below = int(place)
    return float(table[below] + (place - below) * (table[below + 1] - table[below]))


@helper
def _prepare_step(kind: CellType, length_s: float, ambient_c: float, temperature_c: float) -> _Step:
    diffused = length_s / (kind.diffusion_time_s * _sluggishness(temperature_c))
    return _Step(
        length_s,
        ambient_c,
        1 - math.exp(-length_s / _DOUBLE_LAYER_S),
        1 - math.exp(-length_s / _ELECTROLYTE_S),
        1 - math.exp(-diffused / _SKIN_TIME),
        1 - math.exp(-diffused / _SHELL_TIME),
        1 - math.exp(-diffused / _CORE_TIME),
        1 - math.exp(-diffused / _UNEVEN_TIME),
        1 - math.exp(-length_s / _THERMAL_S),
    )


@helper
def _step_cell(cell: Any, kind: CellType, step: _Step, rate_c: float) -> None:
    slow = _sluggishness(cell.temperature_c)
    days = step.length_s / 86400
    moved = rate_c * step.length_s / 3600 / cell.soh_c
    cell.soc = max(cell.soc + moved - cell.leak_per_day * days / slow, 0.0)
    swing = abs(moved) / kind.hysteresis_swing
    cell.hysteresis += (math.copysign(1.0, moved) - cell.hysteresis) * swing / (1 + swing)

    lead = cell.soh_r * rate_c * kind.diffusion_time_s * slow / 3600
    cell.skin_soc += step.skin * (_SKIN_GAIN * lead - cell.skin_soc)
    cell.shell_soc += step.shell * (_SHELL_GAIN * lead - cell.shell_soc)
    cell.core_soc += step.core * (_CORE_GAIN * lead - cell.core_soc)
    cell.uneven_soc += step.uneven * (_UNEVEN_GAIN * lead - cell.uneven_soc)
    surface_soc = cell.soc + cell.skin_soc + cell.shell_soc + cell.core_soc + cell.uneven_soc

    # Butler-Volmer, with an exchange current that falls towards empty and full.
    starved = 0.5 / math.sqrt(max(cell.soc * (1 - cell.soc), 0.0) * 0.92 + 0.02)
    drive = rate_c * kind.transfer_v * starved * slow * slow * slow / _THERMAL_VOLTAGE_V
    transfer_v = cell.soh_r * _THERMAL_VOLTAGE_V * math.asinh(drive)
    cell.transfer_v += step.transfer * (transfer_v - cell.transfer_v)
    load = cell.soh_r * rate_c * slow
    cell.electrolyte_v += step.electrolyte * (kind.electrolyte_v * load - cell.electrolyte_v)
    drop_v = kind.ohmic_v * load + cell.transfer_v + cell.electrolyte_v
    rest_v = _look_up(kind.ocv_v, surface_soc) + cell.hysteresis * _look_up(kind.hysteresis_v, cell.soc)
    cell.voltage_v = rest_v + drop_v

    settled_c = step.ambient_c + cell.warmer_k + _HEATING_K_PER_W_PER_AH * rate_c * drop_v
    cell.temperature_c += step.thermal * (settled_c - cell.temperature_c)
    calendar = kind.fade_per_year * days / 365 * (0.5 + cell.soc) / (slow * slow)
    fade = min(cell.ageing_rate * (kind.fade_per_cycle * abs(moved) / 2 + calendar), cell.soh_c / 100)
    cell.soh_c -= fade
    cell.soh_r += RESISTANCE_PER_FADE * fade


@helper
def _allowed_rate(cells: NDArray[Any], trial: NDArray[Any], kind: CellType, step: _Step, wanted_c: float) -> float:
    """As much of the wanted current as keeps the cell that is nearest its voltage limit within it."""
    sign = math.copysign(1.0, wanted_c)
    limit_v = kind.voltage_max_v if wanted_c > 0 else kind.voltage_min_v
    nearest = 0
    for index in range(len(cells)):
        if sign * cells[index].voltage_v > sign * cells[nearest].voltage_v:
            nearest = index
    safe_c, unsafe_c, rate_c = 0.0, wanted_c, wanted_c
    for _ in range(_BISECTIONS):
        trial[0] = cells[nearest]
        _step_cell(trial[0], kind, step, rate_c)
        if sign * trial[0].voltage_v > sign * limit_v:
            unsafe_c = rate_c
        else:
            safe_c = rate_c
        if safe_c == wanted_c:
            break
        rate_c = (safe_c + unsafe_c) / 2
    return safe_c


@helper
def _balance(cells: NDArray[Any], lowest_soc: float, length_s: float) -> None:
    """Bleed the fuller cells through their resistors, unseen by the pack's current sensor."""
    for index in range(len(cells)):
        cell = cells[index]
        if cell.soc > max(lowest_soc + _BALANCE_MARGIN_SOC, _BALANCE_ABOVE_SOC):
            cell.soc -= _BLEED_C * length_s / 3600


@kernel
def run_pack(cells: NDArray[Any], trial: NDArray[Any], kind: CellType, demand: Demand, trace: Trace) -> int:
    """Step the cells through the demand, fill the trace, and return the number of steps taken."""
    row = 0
    mean_c = 0.0
    for index in range(len(cells)):
        mean_c += cells[index].temperature_c / len(cells)
    for taken in range(len(demand.step_s)):
        step = _prepare_step(kind, demand.step_s[taken], demand.ambient_c[taken], mean_c)
        rate_c = _allowed_rate(cells, trial, kind, step, demand.rate_c[taken])
        lowest_soc, highest_soc, mean_c = math.inf, -math.inf, 0.0
        for index in range(len(cells)):
            cell = cells[index]
            _step_cell(cell, kind, step, rate_c)
            lowest_soc, highest_soc = min(lowest_soc, cell.soc), max(highest_soc, cell.soc)
            mean_c += cell.temperature_c / len(cells)
            if demand.logged[taken]:
                trace.voltage_v[row, index] = cell.voltage_v
                trace.temperature_c[row, index] = cell.temperature_c
                trace.soc[row, index] = cell.soc
                trace.soh_c[row, index] = cell.soh_c
                trace.soh_r[row, index] = cell.soh_r
        if demand.logged[taken]:
            trace.rate_c[row] = rate_c
            row += 1
        if demand.ends_on_taper:
            _balance(cells, lowest_soc, step.length_s)
        tapered = demand.ends_on_taper and rate_c < min(_TAPER_END_C, demand.rate_c[taken])
        if tapered or lowest_soc <= demand.soc_floor or highest_soc >= demand.soc_ceiling:
            return taken + 1
    return len(demand.step_s)
