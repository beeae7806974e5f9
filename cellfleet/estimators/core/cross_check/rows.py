"""The loop over rows: pair a current with its voltages, then doubt each by the other."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import State
from cellfleet.estimators.core.cross_check.frozen import (
    LAST_V,
    UNPAIRED_V,
    Voltages,
    count_still_charge,
    drop_frozen,
    follow_cells,
)
from cellfleet.estimators.core.cross_check.scales import Scales
from cellfleet.estimators.core.cross_check.stuck import Steady, note_reading, watch_voltage
from cellfleet.estimators.core.cross_check.wrapped import Wrap, unwrapped_a
from cellfleet.estimators.core.records import Records, layout_of
from cellfleet.estimators.core.samples import Codes, Floats
from cellfleet.estimators.core.verdicts import Verdict

PAIRED_WITHIN_S = 1.0
_UNRATED_HOURS = 5.0  # of the largest current seen. Too large a capacity only makes the checks slower.


class Memory:
    current_s: float  # the last row with a current of its own
    current_a: float  # of that row, if all cells shared it
    voltage_s: float  # with any voltage
    unpaired_s: float  # with voltages that are still without a current
    largest_a: float
    voltages: Voltages
    steady: Steady
    wrap: Wrap


MEMORY = layout_of(Memory)


def start(cells: int) -> State:
    memory, of_cells = np.zeros(1, MEMORY), np.zeros((UNPAIRED_V + 1, cells))
    memory["current_s"] = memory["voltage_s"] = memory["unpaired_s"] = memory["wrap"]["weighed_s"] = -np.inf
    memory["voltages"]["resolution_v"], memory["steady"]["reading_a"] = np.inf, np.nan
    of_cells[LAST_V] = np.nan
    return {"pack": memory.view(np.float64), "cells": of_cells}


@helper
def _first_valid(values: Floats, row: int) -> float:
    for column in range(values.shape[1]):
        if not math.isnan(values[row, column]):
            return float(values[row, column])
    return math.nan


@helper
def _pair(
    memory: Memory, cells: Floats, time_s: float, current_a: Floats, of_current: Codes, voltage_v: Floats, row: int
) -> None:
    """Whichever came first, a moment before, is repeated in the row of the other."""
    has_voltage = not math.isnan(_first_valid(voltage_v, row))
    if of_current[row, 0] != Verdict.MISSING.value:
        memory.current_s = time_s
        memory.current_a = current_a[row, 0] if _is_shared(current_a, row) else math.nan
        if not has_voltage and time_s - memory.unpaired_s < PAIRED_WITHIN_S:
            for cell in range(cells.shape[1]):
                voltage_v[row, cell] = cells[UNPAIRED_V, cell]
        memory.unpaired_s = -math.inf
    elif has_voltage and time_s - memory.current_s < PAIRED_WITHIN_S:
        # One column cannot hold currents that differ by cell, and the result must not depend on the columns.
        if not math.isnan(memory.current_a) and math.isnan(_first_valid(current_a, row)):
            _set_current(current_a, of_current, row, memory.current_a, Verdict.VALID.value)
    elif has_voltage:
        waiting = time_s - memory.unpaired_s < PAIRED_WITHIN_S
        for cell in range(cells.shape[1]):
            if not (waiting and math.isnan(voltage_v[row, cell])):
                cells[UNPAIRED_V, cell] = voltage_v[row, cell]
        memory.unpaired_s = memory.unpaired_s if waiting else time_s


@helper
def _is_shared(current_a: Floats, row: int) -> bool:
    """Whether all cells carry one current."""
    shared = True
    for column in range(current_a.shape[1]):
        shared &= current_a[row, column] == current_a[row, 0]
    return shared


@helper
def _set_current(current_a: Floats, verdicts: Codes, row: int, value_a: float, verdict: int) -> None:
    for column in range(current_a.shape[1]):
        current_a[row, column], verdicts[row, column] = value_a, verdict


@helper
def _judge_current(memory: Memory, reading_a: float, true_a: float) -> tuple[float, int]:
    if memory.voltages.row_frozen:
        return math.nan, Verdict.FROZEN.value
    if memory.steady.verdict == Verdict.STUCK.value:
        return math.nan, Verdict.STUCK.value
    if true_a != reading_a:
        return true_a, Verdict.IMPOSSIBLE.value if math.isnan(true_a) else Verdict.WRAPPED.value
    return reading_a, int(memory.steady.verdict)


@kernel
def cross_check(
    memories: Records,
    cells: Floats,
    plain_scales: tuple[float, ...],
    times_s: Floats,
    sent_a: Floats,
    current_a: Floats,
    voltage_v: Floats,
    of_current: Codes,
    of_voltage: Codes,
) -> None:
    """Change the screened readings and their verdicts in place."""
    memory: Memory = memories[0]
    scales, seen = Scales(*plain_scales), memory.voltages
    for row in range(len(times_s)):
        time_s = times_s[row]
        _pair(memory, cells, time_s, current_a, of_current, voltage_v, row)
        capacity_ah = scales.rating_ah or max(_UNRATED_HOURS * memory.largest_a, scales.typical_ah)
        step_s, moving = time_s - memory.voltage_s, 0.0
        loaded = abs(current_a[row, 0]) > scales.offset_rate * capacity_ah
        read, changed, doubted = follow_cells(seen, cells, voltage_v[row], step_s if loaded else 0.0)
        # A wrapped current may be beyond belief as it was sent.
        too_large = of_current[row, 0] == Verdict.IMPOSSIBLE.value and _is_shared(sent_a, row)
        reading_a = scales.sign * sent_a[row, 0] if too_large else current_a[row, 0]
        if math.isfinite(reading_a) and (too_large or _is_shared(current_a, row)):
            level_v = seen.level_v if read else math.nan
            true_a = unwrapped_a(memory.wrap, scales, time_s, reading_a, level_v, seen.resolution_v, capacity_ah)
            if not too_large or true_a != reading_a:
                repeated, rate = note_reading(memory.steady, reading_a), true_a / capacity_ah
                if abs(true_a) > memory.largest_a:
                    memory.largest_a = abs(true_a)
                if not repeated:
                    seen.repeated_soc = seen.row_frozen = 0.0
                if read and not changed:
                    count_still_charge(seen, scales, _first_valid(voltage_v, row), read, rate, step_s, repeated)
                if read and repeated:
                    watch_voltage(memory.steady, scales, cells, seen.resolution_v, step_s)
                # One cell that moves alone, or at rest, may be failing.
                if changed >= max(min(2, read - 1), 1) and loaded:
                    moving = changed / read
                kept_a, verdict = _judge_current(memory, reading_a, true_a)
                _set_current(current_a, of_current, row, kept_a, verdict)
        if read:
            memory.voltage_s = time_s
            if doubted or seen.all_frozen:
                drop_frozen(seen, scales, cells, voltage_v, of_voltage, row, moving)
