"""Sums up one row of readings, and remembers which sensors can be believed."""

import math
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.core.samples import Codes, Floats
from cellfleet.estimators.core.validity import MEAN, Verdict
from cellfleet.estimators.monitors.alarms.latch import Record, Records, layout
from cellfleet.estimators.monitors.alarms.limits import Limits

VALID, MISSING, SENTINEL = int(Verdict.VALID), int(Verdict.MISSING), int(Verdict.SENTINEL)
SENSE_WIRE, EXTREME, FROZEN = int(Verdict.SENSE_WIRE), int(Verdict.EXTREME), int(Verdict.FROZEN)

CELL = layout(
    "failed_s",  # logged time since its last believable reading
    "weight_s",  # this and the next: sums since the last review
    "offset_vs",
)
PROBE = layout("failed_s", "worked", "mark_c", "rises")

FAILED_S = 300.0
BOILING_C = 100.0
RUNAWAY_K_PER_S = 1.0
_MISSING_WEIGHT = 1 / 6  # some loggers read a channel only every few minutes
_LIGHT_RATE = 0.1  # above this C-rate, differences of resistance begin to hide those of charge


class Voltages(NamedTuple):
    valid: int
    mean_v: float
    lowest_v: float
    highest_v: float
    pinned: int  # far above any cell's voltage, and not for a loose wire
    collapsed: int
    failing: int  # beyond the critical limits, for whatever reason
    suspects: int  # of a loose wire


class Temperatures(NamedTuple):
    valid: int
    mean_c: float
    coldest_c: float
    hottest_c: float  # of the valid
    boiling: int  # probes that read 100 °C or more, and are believed
    proven: int  # those of them that have also read something normal
    over_range: int  # probes that worked until just now, and send a high code
    racing: int
    failed: int
    never_worked: int


@helper
def failed_time_s(failed_s: float, verdict: int, step_s: float) -> float:
    if verdict == VALID:
        return 0.0
    return failed_s + (_MISSING_WEIGHT * step_s if verdict == MISSING else step_s)


@helper
def is_open_wire(voltage_v: Floats, verdicts: Codes, row: int, first: int, limits: Limits) -> bool:
    """A broken wire pins one of the two cells that share it, and leaves the other next to nothing."""
    if first < 0 or first + 1 >= voltage_v.shape[1]:
        return False
    high, low = (first, first + 1) if voltage_v[row, first] > voltage_v[row, first + 1] else (first + 1, first)
    pinned = verdicts[row, high] == EXTREME and voltage_v[row, high] > limits.max_v
    return bool(pinned and 0 <= voltage_v[row, low] < limits.critical_low_v)


@helper
def _is_miswired(voltage_v: Floats, verdicts: Codes, row: int, cell: int, limits: Limits) -> bool:
    return bool(
        verdicts[row, cell] == SENSE_WIRE
        or is_open_wire(voltage_v, verdicts, row, cell - 1, limits)
        or is_open_wire(voltage_v, verdicts, row, cell, limits)
    )


@helper
def sum_up_voltages(voltage_v: Floats, verdicts: Codes, row: int, limits: Limits) -> Voltages:
    valid, total_v, lowest_v, highest_v = 0, 0.0, math.inf, -math.inf
    pinned = collapsed = failing = suspects = 0
    for cell in range(voltage_v.shape[1]):
        value_v, verdict = voltage_v[row, cell], verdicts[row, cell]
        if verdict == VALID:
            valid, total_v = valid + 1, total_v + value_v
            lowest_v, highest_v = min(lowest_v, value_v), max(highest_v, value_v)
        elif verdict in (SENSE_WIRE, EXTREME):
            failing += not limits.critical_low_v <= value_v <= limits.critical_high_v
            wired = _is_miswired(voltage_v, verdicts, row, cell, limits)
            suspects += wired
            pinned += not wired and value_v > limits.max_v
            collapsed += not wired and value_v < limits.min_v
    failing += lowest_v < limits.critical_low_v or highest_v > limits.critical_high_v
    mean_v = total_v / valid if valid else math.nan
    if limits.totals_only:
        mean_v = voltage_v[row, MEAN] if verdicts[row, MEAN] == VALID else math.nan
    return Voltages(valid, mean_v, lowest_v, highest_v, pinned, collapsed, failing, suspects)


@helper
def follow_cells(
    cells: Records,
    voltage_v: Floats,
    verdicts: Codes,
    row: int,
    mean_v: float,
    step_s: float,
    weight_s: float,
    limits: Limits,
) -> int:
    """Add each cell's offset from the mean to its sums. Returns how many voltage sensors have failed."""
    failed = 0
    for index in range(len(cells)):
        cell: Record = cells[index]
        value_v, verdict = voltage_v[row, index], verdicts[row, index]
        if verdict != VALID:
            # A loose wire has its own alarm, and an extreme reading is taken at its word.
            # Vehicles leave out their extreme cells for hours, and no estimate needs those.
            needed = index == MEAN or not limits.totals_only
            if needed and verdict != EXTREME and not _is_miswired(voltage_v, verdicts, row, index, limits):
                cell.failed_s = failed_time_s(cell.failed_s, verdict, step_s)
        else:
            cell.failed_s = 0.0
            if weight_s:
                cell.weight_s += weight_s
                cell.offset_vs += weight_s * (value_v - mean_v)
        failed += cell.failed_s >= FAILED_S
    return failed


@helper
def comparison_weight(mean_v: float, rate: float, limits: Limits) -> float:
    """How much a row says about the cells' charge."""
    if not limits.gentle_from_v <= mean_v <= limits.gentle_to_v or np.isnan(rate):
        return 0.0
    return 1 / (1 + (rate / _LIGHT_RATE) ** 2)


@helper
def _follow_probe(probe: Record, value_c: float, verdict: int, step_s: float, marked_s: float) -> None:
    """`marked_s` is the time since the rise was last measured, or 0 if it is too soon."""
    if verdict == MISSING and not probe.worked:
        return  # it may never have been fitted
    if marked_s > 0 and verdict != MISSING:
        real_c = value_c if verdict in (VALID, EXTREME) else math.nan
        probe.rises = probe.rises + 1 if real_c - probe.mark_c >= RUNAWAY_K_PER_S * marked_s else 0
        probe.mark_c = real_c
    probe.worked = max(probe.worked, verdict == VALID)
    # Only a probe that has read something normal is believed for long when it reads a fire.
    probe.failed_s = 0.0 if verdict == EXTREME and probe.worked else failed_time_s(probe.failed_s, verdict, step_s)


@helper
def sum_up_temperatures(
    probes: Records, probe_c: Floats, verdicts: Codes, row: int, step_s: float, marked_s: float, limits: Limits
) -> Temperatures:
    valid, total_c, coldest_c, hottest_c = 0, 0.0, math.inf, -math.inf
    boiling = proven = over_range = racing = failed = never_worked = 0
    for index in range(max(probe_c.shape[1], len(probes))):
        # Merging pads rows with empty probes, so a probe that is left out is the same as a missing one.
        present = index < probe_c.shape[1]
        value_c, verdict = (probe_c[row, index], np.int64(verdicts[row, index])) if present else (math.nan, MISSING)
        if verdict == VALID:
            valid, total_c = valid + 1, total_c + value_c
            coldest_c, hottest_c = min(coldest_c, value_c), max(hottest_c, value_c)
        if index >= len(probes):
            boiling, proven = boiling + (verdict == EXTREME), proven + (verdict == EXTREME)
            continue
        probe: Record = probes[index]
        _follow_probe(probe, value_c, int(verdict), step_s, marked_s)
        if probe.failed_s >= FAILED_S:
            failed, never_worked = failed + 1, never_worked + (not probe.worked)
        elif verdict != MISSING:
            boiling += verdict == EXTREME
            proven += verdict == EXTREME and probe.worked > 0
            over_range += verdict == SENTINEL and value_c > BOILING_C and probe.worked > 0
            # One rise can be a sensor that fails. Two in a row are a climb.
            racing += probe.rises >= 2 and value_c > limits.hot_c and verdict != SENTINEL
    mean_c = total_c / valid if valid else math.nan
    return Temperatures(valid, mean_c, coldest_c, hottest_c, boiling, proven, over_range, racing, failed, never_worked)
