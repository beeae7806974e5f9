"""The compiled part of rest tracking: tell rest from load, and average a rest's voltages in log time."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compiled import helper, inlined, kernel
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.rest.curve import BINS_PER_DOUBLING, FIRST_BIN_S

Bins: TypeAlias = NDArray[np.float32]  # (sums, BIN_COUNT, cells)

# Only the newest bins are kept. They span a factor of 128 in age; what came before says no more.
BIN_COUNT = 14
READING_AGES_S = (300.0, 600.0, 1200.0, 1800.0, 3600.0, 7200.0, 14_400.0, 28_800.0, 57_600.0, 86_400.0)
GAP_S = 1200.0  # slow loggers report every 600 s, and may miss once
CEILING_V = 13.25  # no 12 V battery settles above this
# A change that is neither noise nor late relaxation.
LITHIUM_MOVED_V = 0.02
LEAD_ACID_MOVED_V = 0.05
_TELLING_GAP_SHARE = 0.4  # of the rest so far: a shorter gap within a rest adds too little for a reading
_ROWS_TO_KNOW_NOISE = 5
_STEP_IN_JITTERS = 6.0

# A bin's sums. Ages and voltages are offsets from the bin's edge and the first reading, to suit float32.
COUNT, LOG_AGE, RISE_V = range(3)
# A cell's marks.
FIRST_V, LAST_V = range(2)

(
    LAST_ROW_S,
    STARTED_S,  # the first quiet row, or the row before a gap; NaN while there is no rest
    GAP_BEFORE_S,  # the length of the gap in which the rest began, or 0
    ORIGIN_S,  # ages in the bins count from here
    BLOCKS,  # of 12 V in a lead-acid battery; otherwise 1
    DUE_AGE_S,
    NEWEST_BIN,
    ROWS,
    MEAN_A,
    JITTER_A,
    PEAK_V,
    TEMPERATURE_C,
) = range(12)
PROGRESS_FIELDS = 12

QUIET_A, STEP_A, MOVED_V, LEAD_ACID, NOMINAL_BLOCKS = range(5)


def quiet_limit_a(capacity_ah: float, lead_acid: bool) -> float:
    """Above the offset of a poor current sensor, and below the slow tests of a laboratory."""
    return capacity_ah / (25 if lead_acid else 40)


def limits(capacity_ah: float, lead_acid: bool, nominal_voltage_v: int | None) -> Floats:
    values = np.zeros(5)
    values[QUIET_A] = quiet_limit_a(capacity_ah, lead_acid)
    values[STEP_A] = capacity_ah / 100
    values[MOVED_V] = LEAD_ACID_MOVED_V if lead_acid else LITHIUM_MOVED_V
    values[LEAD_ACID] = lead_acid
    values[NOMINAL_BLOCKS] = (nominal_voltage_v or 0) / 12 if lead_acid else 1
    return values


@inlined
def blocks_at(voltage_v: float) -> float:
    """How many times 12 V a lead-acid battery with this voltage is rated at."""
    return 1.0 if voltage_v < 17.5 else 2.0 if voltage_v < 31.0 else 3.0


@inlined
def _strongest_a(current_a: Floats, row: int) -> float:
    strongest = np.nan
    for column in range(current_a.shape[1]):
        if abs(current_a[row, column]) > abs(strongest) or np.isnan(strongest):
            strongest = current_a[row, column]
    return strongest


@helper
def _row_mean(values: Floats, row: int) -> float:
    total, count = 0.0, 0.0
    for column in range(values.shape[1]):
        if not np.isnan(values[row, column]):
            total += values[row, column]
            count += 1.0
    return total / count


@inlined
def _begin(progress: Floats, now_s: float, unseen_s: float) -> None:
    """Start a rest whose load went off at some time since the row before."""
    woke = unseen_s > GAP_S
    progress[GAP_BEFORE_S] = unseen_s if woke else 0.0
    progress[STARTED_S] = now_s - progress[GAP_BEFORE_S]
    progress[ORIGIN_S] = now_s - unseen_s / 2 if unseen_s <= GAP_S else now_s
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
def _is_held(progress: Floats, voltage_v: float) -> bool:
    """Above any open-circuit voltage, a battery left alone falls. One that does not is on a charger."""
    if voltage_v <= CEILING_V:
        progress[PEAK_V] = 0.0
        return False
    progress[PEAK_V] = max(progress[PEAK_V], voltage_v)
    return bool(voltage_v > progress[PEAK_V] - LEAD_ACID_MOVED_V)


@inlined
def _mean_change_v(marks: Floats, voltage_v: Floats, row: int) -> float:
    total_v, count = 0.0, 0.0
    for cell in range(voltage_v.shape[1]):
        change_v = voltage_v[row, cell] - marks[LAST_V, cell]
        if not np.isnan(change_v):
            total_v += change_v
            count += 1.0
    return total_v / count if count else np.inf


@helper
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
def scan_to_reading(
    progress: Floats,
    marks: Floats,
    bins: Bins,
    limits: Floats,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    first_row: int,
) -> int:
    """Take rows until one calls for a reading. Gives that row, or else the number of rows."""
    for row in range(first_row, len(time_s)):
        now_s, now_a = time_s[row], _strongest_a(current_a, row)
        if abs(now_a) > limits[QUIET_A]:
            progress[LAST_ROW_S], progress[STARTED_S], progress[PEAK_V] = now_s, np.nan, 0.0
            continue
        mean_v = _row_mean(voltage_v, row)
        if np.isnan(now_a) or np.isnan(mean_v):
            continue
        unseen_s, progress[LAST_ROW_S] = now_s - progress[LAST_ROW_S], now_s
        progress[BLOCKS] = limits[NOMINAL_BLOCKS] if limits[NOMINAL_BLOCKS] else blocks_at(mean_v)
        if limits[LEAD_ACID] and _is_held(progress, mean_v / progress[BLOCKS]):
            progress[STARTED_S] = np.nan
            continue
        woke = unseen_s > GAP_S
        if (
            np.isnan(progress[STARTED_S])
            or _current_stepped(progress, limits, now_a)
            or (woke and abs(_mean_change_v(marks, voltage_v, row)) > limits[MOVED_V] * progress[BLOCKS])
        ):
            _begin(progress, now_s, unseen_s)
        _note_current(progress, now_a)
        _add_row(progress, marks, bins, voltage_v, row, now_s - progress[ORIGIN_S])
        watched_s = now_s - progress[STARTED_S] - progress[GAP_BEFORE_S]
        if (woke and unseen_s > _TELLING_GAP_SHARE * watched_s) or watched_s >= progress[DUE_AGE_S]:
            progress[DUE_AGE_S] = _next_age_s(watched_s)
            progress[TEMPERATURE_C] = _row_mean(temperature_c, row)
            return row
    return len(time_s)
