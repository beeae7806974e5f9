"""Finds old readings that are sent again: those of some cells, of all cells, or whole rows."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.core.cross_check.scales import FLAT_V_PER_SOC, GAP_S, HOUR_S, Scales
from cellfleet.estimators.core.samples import Codes, Floats
from cellfleet.estimators.core.verdicts import Verdict

# The rows of the table that has a column for each cell.
LAST_V, REPEATED_S, LEVEL_THEN_V, UNPAIRED_V = range(4)

_UNITS_PER_V = 1e5  # sums of whole numbers vectorise, and those of floats do not
_NO_CHANGE = 2**31 - 1
FINEST_STEP_V = 0.001  # a finer logger's readings may be filtered, and rest on one value all the same
# Under load. Modules are read in turn, so a sound reading can be some seconds or a row or two old.
_LEAST_REPEATED_S, _LEAST_REPEATS = 120.0, 3
_LEAST_STILL_SOC = 0.02  # a cell that warms up can hold its voltage over this much
_DUE_STEPS = 3  # of the logger's resolution: how far the voltage should have moved
_MOST_WITNESSES = 16  # cells step at different moments, so several resolve finer than one


class Voltages:
    level_v: float  # the cells' mean, from an arbitrary zero, so that missing cells do not shift it
    resolution_v: float  # the smallest change seen
    still_soc: float  # counted since any voltage changed
    repeated_soc: float  # and since any voltage or the current did
    all_frozen: float
    row_frozen: float


@helper
def follow_cells(seen: Voltages, cells: Floats, voltage_v: Floats, loaded_s: float) -> tuple[int, int, int]:
    """Returns how many cells were read, how many changed, and how many have repeated long enough to be doubted."""
    last_v, repeated_s, then_v = cells[LAST_V], cells[REPEATED_S], cells[LEVEL_THEN_V]
    level_v, loaded_s = seen.level_v, min(loaded_s, _LEAST_REPEATED_S / _LEAST_REPEATS)
    read, changed, doubted, total, least = 0, 0, 0, 0, _NO_CHANGE
    for cell in range(len(voltage_v)):
        value_v, before_v, before_s, before_level_v = voltage_v[cell], last_v[cell], repeated_s[cell], then_v[cell]
        moved, same, present = abs(value_v - before_v) > 0, value_v == before_v, not math.isnan(value_v)
        change = int(np.int32(np.rint((value_v - before_v if moved else 0.0) * _UNITS_PER_V)))
        now_s = 0.0 if moved else before_s + (loaded_s if same else 0.0)
        last_v[cell], repeated_s[cell] = value_v if present else before_v, now_s
        then_v[cell] = level_v if moved | (before_s == 0) else before_level_v
        read, changed, doubted = read + present, changed + moved, doubted + (now_s >= _LEAST_REPEATED_S)
        total, least = total + change, min(least, abs(change) if moved else _NO_CHANGE)
    if changed:
        seen.level_v += total / _UNITS_PER_V / len(voltage_v)
        seen.resolution_v = max(min(seen.resolution_v, least / _UNITS_PER_V), FINEST_STEP_V)
        seen.still_soc = seen.repeated_soc = seen.all_frozen = seen.row_frozen = 0.0
    return read, changed, doubted


@helper
def count_still_charge(
    seen: Voltages, scales: Scales, voltage_v: float, read: int, rate: float, step_s: float, repeated: bool
) -> None:
    """No voltage changed in this row. They are frozen once more charge has moved than they could hide."""
    if step_s > GAP_S or not abs(rate) > scales.offset_rate or (rate > 0 and not scales.lithium):
        return
    seen.still_soc += rate * step_s / HOUR_S
    seen.repeated_soc += abs(rate) * step_s / HOUR_S * repeated
    steady = scales.steady_from_v <= voltage_v <= scales.steady_to_v
    # Outside that range the model may be of another chemistry.
    slope_v = scales.least_v_per_soc if steady or not scales.lithium else FLAT_V_PER_SOC
    due_v = _DUE_STEPS * seen.resolution_v / math.sqrt(min(read, _MOST_WITNESSES))
    hidden_soc = max(due_v / slope_v, _LEAST_STILL_SOC)
    if seen.repeated_soc > hidden_soc:
        seen.all_frozen = seen.row_frozen = 1.0
    # A charger holds the voltage while its current tapers. No vehicle does so in discharge.
    elif -seen.still_soc > hidden_soc and voltage_v >= scales.steady_from_v:
        seen.all_frozen = 1.0


@helper
def drop_frozen(
    seen: Voltages, scales: Scales, cells: Floats, voltage_v: Floats, verdicts: Codes, row: int, moving: float
) -> None:
    """`moving` is the share of the cells that answered a load in this row."""
    # Frozen cells hold the mean back.
    apart_v = max(scales.apart_v, 2 * _DUE_STEPS * seen.resolution_v) * max(moving, 0.5)
    for cell in range(voltage_v.shape[1]):
        if (
            moving
            and cells[REPEATED_S, cell] >= _LEAST_REPEATED_S
            and abs(seen.level_v - cells[LEVEL_THEN_V, cell]) > apart_v
        ):
            cells[LEVEL_THEN_V, cell] = math.inf  # until it changes
        if seen.all_frozen or cells[LEVEL_THEN_V, cell] == math.inf:
            voltage_v[row, cell] = math.nan
            if verdicts[row, cell] == Verdict.VALID.value:
                verdicts[row, cell] = Verdict.FROZEN.value
