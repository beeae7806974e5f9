"""The compiled part of rest tracking: tell rest from load, and average a rest's voltages in log time."""

from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.samples import Floats

Bins: TypeAlias = NDArray[np.float32]  # (sums, BIN_COUNT, cells)

# Only the newest bins are kept. They span a factor of 128 in age; what came before says no more.
BIN_COUNT = 14
BINS_PER_DOUBLING = 2
FIRST_BIN_S = 4.0
READING_AGES_S = (300.0, 600.0, 1200.0, 1800.0, 3600.0, 7200.0, 14_400.0, 28_800.0, 57_600.0, 86_400.0)
GAP_S = 1200.0  # slow loggers report every 600 s, and may miss once
_ROWS_TO_KNOW_NOISE = 5
_STEP_IN_JITTERS = 6.0

# A bin's sums. Ages and voltages are offsets from the bin's edge and the first reading, to suit float32.
COUNT, LOG_AGE, RISE_V = range(3)
# A cell's marks.
FIRST_V, LAST_V = range(2)

(
    LAST_ROW_S,
    LOAD_A,  # the last current that was not quiet
    STARTED_S,  # NaN while there is no rest
    WATCHED_FROM_S,  # the start, or the end of the last gap: ages in the bins count from here
    DUE_AGE_S,
    NEWEST_BIN,
    ROWS,
    MEAN_A,
    JITTER_A,
    PEAK_V,
    TEMPERATURE_C,
) = range(11)
PROGRESS_FIELDS = 11

QUIET_A, STEP_A, CEILING_V, MOVED_V = range(4)


class Stop(IntEnum):
    """Why a scan returned."""

    END = 0
    DUE = 1  # the rest reached the age of its next reading
    WOKE = 2  # a quiet row came after a gap


@inlined
def _strongest_a(current_a: Floats, row: int) -> float:
    strongest = np.nan
    for column in range(current_a.shape[1]):
        if abs(current_a[row, column]) > abs(strongest) or np.isnan(strongest):
            strongest = current_a[row, column]
    return strongest


@kernel
def _row_mean(values: Floats, row: int) -> float:
    total, count = 0.0, 0.0
    for column in range(values.shape[1]):
        if not np.isnan(values[row, column]):
            total += values[row, column]
            count += 1.0
    return total / count


@inlined
def _watch_from(progress: Floats, time_s: float) -> None:
    progress[WATCHED_FROM_S] = time_s
    progress[DUE_AGE_S] = READING_AGES_S[0]
    progress[NEWEST_BIN] = -1.0
    progress[ROWS] = progress[MEAN_A] = progress[JITTER_A] = 0.0


@inlined
def _current_stepped(progress: Floats, limits: Floats, current_a: float) -> bool:
    """A sensor's offset is steady, so a step among small currents is a real load going on or off."""
    step_a = abs(current_a - progress[MEAN_A])
    least_a = max(limits[STEP_A], _STEP_IN_JITTERS * progress[JITTER_A])
    return bool(progress[ROWS] >= _ROWS_TO_KNOW_NOISE and step_a > least_a)


@inlined
def _note_current(progress: Floats, current_a: float) -> None:
    progress[ROWS] += 1.0
    progress[MEAN_A] += (current_a - progress[MEAN_A]) / progress[ROWS]
    progress[JITTER_A] += (abs(current_a - progress[MEAN_A]) - progress[JITTER_A]) / progress[ROWS]


@inlined
def _is_held(progress: Floats, limits: Floats, voltage_v: float) -> bool:
    """Above any open-circuit voltage, a battery left alone falls. One that does not is on a charger."""
    if not voltage_v > limits[CEILING_V]:
        return False
    progress[PEAK_V] = max(progress[PEAK_V], voltage_v)
    return bool(voltage_v > progress[PEAK_V] - limits[MOVED_V])


@inlined
def _moved_in_gap(marks: Floats, limits: Floats, voltage_v: Floats, row: int) -> bool:
    total_v, count = 0.0, 0.0
    for cell in range(voltage_v.shape[1]):
        change_v = voltage_v[row, cell] - marks[LAST_V, cell]
        if not np.isnan(change_v):
            total_v += change_v
            count += 1.0
    return bool(abs(total_v) > limits[MOVED_V] * count)


@kernel
def _add_row(progress: Floats, marks: Floats, bins: Bins, voltage_v: Floats, row: int, age_s: float) -> None:
    position = BINS_PER_DOUBLING * np.log2(max(age_s, FIRST_BIN_S) / FIRST_BIN_S)
    newest, previous = int(position), int(progress[NEWEST_BIN])
    cells = voltage_v.shape[1]
    if previous < 0:
        previous = newest - BIN_COUNT
        for cell in range(cells):
            marks[FIRST_V, cell] = marks[LAST_V, cell] = np.nan
    for fresh in range(max(previous, newest - BIN_COUNT) + 1, newest + 1):
        slot = fresh % BIN_COUNT
        for cell in range(cells):
            bins[COUNT, slot, cell] = bins[LOG_AGE, slot, cell] = bins[RISE_V, slot, cell] = 0.0
    progress[NEWEST_BIN] = newest
    slot = newest % BIN_COUNT
    for cell in range(cells):
        reading_v = voltage_v[row, cell]
        if np.isnan(reading_v):
            continue
        if np.isnan(marks[FIRST_V, cell]):
            marks[FIRST_V, cell] = reading_v
        marks[LAST_V, cell] = reading_v
        bins[COUNT, slot, cell] += 1.0
        bins[LOG_AGE, slot, cell] += position - newest
        bins[RISE_V, slot, cell] += reading_v - marks[FIRST_V, cell]


@inlined
def _next_age_s(age_s: float) -> float:
    for due_s in READING_AGES_S:
        if due_s > age_s:
            return due_s
    return float((np.floor(age_s / READING_AGES_S[-1]) + 1.0) * READING_AGES_S[-1])


@kernel
def scan_rows(
    progress: Floats,
    marks: Floats,
    bins: Bins,
    limits: Floats,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    first_row: int,
) -> tuple[int, int]:
    """Take rows until one calls for a reading. Gives that row and the `Stop`."""
    for row in range(first_row, len(time_s)):
        now_s, now_a = time_s[row], _strongest_a(current_a, row)
        if np.isnan(now_a):
            continue
        if abs(now_a) > limits[QUIET_A]:
            progress[LAST_ROW_S], progress[LOAD_A], progress[STARTED_S] = now_s, now_a, np.nan
            progress[PEAK_V] = 0.0
            continue
        mean_v = _row_mean(voltage_v, row)
        if np.isnan(mean_v):
            continue
        before_s, progress[LAST_ROW_S] = progress[LAST_ROW_S], now_s
        if _is_held(progress, limits, mean_v):
            progress[LOAD_A], progress[STARTED_S] = limits[QUIET_A], np.nan
            continue
        resting, woke = not np.isnan(progress[STARTED_S]), now_s - before_s > GAP_S
        if woke:
            if not resting or _moved_in_gap(marks, limits, voltage_v, row):
                progress[STARTED_S] = before_s
            _watch_from(progress, now_s)
        elif not resting or _current_stepped(progress, limits, now_a):
            progress[STARTED_S] = now_s if np.isnan(before_s) else 0.5 * (before_s + now_s)
            _watch_from(progress, progress[STARTED_S])
        _note_current(progress, now_a)
        age_s = now_s - progress[WATCHED_FROM_S]
        _add_row(progress, marks, bins, voltage_v, row, age_s)
        if woke or age_s >= progress[DUE_AGE_S]:
            progress[DUE_AGE_S] = _next_age_s(age_s)
            progress[TEMPERATURE_C] = _row_mean(temperature_c, row)
            return row, Stop.WOKE.value if woke else Stop.DUE.value
    return len(time_s), Stop.END.value
