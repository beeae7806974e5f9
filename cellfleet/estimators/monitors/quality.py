"""Keeps the tallies from which `quality_report` judges a pack's data."""

from enum import IntEnum
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import Estimates, Event, State
from cellfleet.estimators.core.cross_check import scales
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.samples import (
    HIGHEST_CELL,
    LOWEST_CELL,
    Codes,
    Flags,
    Floats,
    Integers,
    Samples,
    Screened,
)
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict, plain
from cellfleet.estimators.monitors import chemistry

GAP_S = scales.GAP_S

# A histogram's bin n counts the values from edge n - 1 up to edge n.
STEP_EDGES_S = np.array([0.15, 0.35, 0.75, 1.5, 3.5, 7.5, 15.0, 25.0, 45.0, 90.0, 210.0, 450.0, GAP_S])
USUAL_STEPS_S = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 60.0, 120.0, 300.0, 600.0)
VOLTAGE_EDGES_V = np.array([2.0, 3.1, 3.42, 3.72, 4.5, 48.0, 1000.0, 20_000.0])
TEMPERATURE_EDGES_C = np.array([55.0, 150.0, 250.0, 340.0])

# A channel's tally has a column for each verdict, and this one for the rows since its last valid reading.
SINCE_VALID = len(Verdict)
Tallies: TypeAlias = NDArray[np.int32]  # which lasts 68 years of rows at 1 Hz

_KEPT = itemgetter(
    "current", "cells", "probes", "voltages", "temperatures", "steps", "chemistry", "tally", "moments", "last_v"
)
_FEWEST_PROBES_TALLIED = 64
_CLOSE_S = 360.0  # further apart, a change of voltage says more about the charge than about the current
_STEP_SHARE = 0.05  # of the largest current: a smaller change is no load step
_NOISE_C_RATE = 0.02
_SWING_SOC, _SWING_SHARE = 0.2, 0.01  # over this much charge the voltage moves by this share of itself or more
_COUNT_SLACK_V = 0.015  # a pack's voltage has coarse steps, and is not sampled with its cells
_KEEP = 1 - 1 / 3000  # so that a logger that changes its habits is found within a few drives


class Tally(IntEnum):
    ROWS = 0
    FIRST_S = 1
    LAST_S = 2
    LOGGED_S = 3
    GAPS = 4
    LONGEST_GAP_S = 5
    CHARGE_ROWS = 6
    LARGEST_A = 7
    LAST_A = 8
    LAST_CHANGE_A = 9
    LAST_CHANGE_V = 10
    STEADY_ROWS = 11
    STEADY_AGREEMENT = 12  # the sum of current times change of voltage
    STEADY_MAGNITUDE = 13
    DISCHARGE_ROWS = 14
    SWING_SOC = 15  # moved since the voltage was marked
    SWING_V = 16
    RISES = 17  # swings that ended at a higher voltage
    FALLS = 18


class Lag(IntEnum):
    """Rows of the table of moments: when the voltage answers a load step."""

    NONE = 0
    LATE = 1
    EARLY = 2


class Moment(IntEnum):
    STEPS = 0
    CURRENT = 1  # the sum of squared changes
    VOLTAGE = 2
    PRODUCT = 3


class QualityMonitor:
    def __init__(self, model: ModelBase, spec: PackSpec) -> None:
        self.model, self.spec = model, spec.followed
        self._noise_a = _NOISE_C_RATE * (model.rating_ah(spec) or 0.0)
        self._capacity_ah = float(model.rating_ah(spec) or model.capacity_ah)

    def start(self) -> State:
        tally = np.zeros(len(Tally))
        tally[[Tally.LAST_A, Tally.LAST_CHANGE_A, Tally.LAST_CHANGE_V, Tally.SWING_V]] = np.nan
        cells, columns = self.spec.cells, SINCE_VALID + 1
        return {
            "tally": tally,
            "moments": np.zeros((len(Lag), len(Moment))),
            "chemistry": chemistry.start(),
            "mean_cell": np.zeros(3, np.int64),  # rows in which it lay below, between and above the extremes
            "last_v": np.full(cells, np.nan),
            "steps": np.zeros(len(STEP_EDGES_S) + 1, np.int64),
            "voltages": np.zeros(len(VOLTAGE_EDGES_V) + 1, np.int64),
            "temperatures": np.zeros(len(TEMPERATURE_EDGES_C) + 1, np.int64),
            "current": np.zeros((1, columns), np.int32),
            "cells": np.zeros((cells, columns), np.int32),
            "probes": np.zeros((max(cells, _FEWEST_PROBES_TALLIED), columns), np.int32),
        }

    def observe(self, state: State, raw: Samples, screened: Screened, history: Estimates) -> list[Event]:
        verdicts = screened.verdicts
        _take(
            (screened.time_s, screened.current_a, screened.voltage_v, plain(raw.voltage_v), plain(raw.temperature_c)),
            tuple(verdicts),
            self._noise_a,
            self._capacity_ah,
            _KEPT(state),
        )
        if self.spec.totals_only and LOWEST_CELL in screened.whole and HIGHEST_CELL in screened.whole:
            lowest_v, highest_v, mean_v = screened.whole[LOWEST_CELL], screened.whole[HIGHEST_CELL], raw.voltage_v[:, 0]
            known = ~np.isnan(lowest_v + highest_v + mean_v) & (verdicts.voltage[:, 0] != Verdict.SENTINEL)
            places = (mean_v >= lowest_v - _COUNT_SLACK_V).astype(np.int64) + (mean_v > highest_v + _COUNT_SLACK_V)
            state["mean_cell"] += np.bincount(places[known], minlength=3)
        return []

    def replace_cells(self, state: State, cells: Flags) -> None:
        """The tallies are of the wiring and the logger, which stay."""
        state["last_v"][cells] = np.nan


@helper
def _count(verdicts: Codes, tallies: Tallies) -> None:
    """Missing readings are not counted, because merging pads rows with them. They are what is left over."""
    rows, columns = verdicts.shape[0], min(verdicts.shape[1], len(tallies))
    for channel in range(len(tallies)):
        since_valid, valid = tallies[channel, SINCE_VALID] + rows, 0
        for row in range(rows if channel < columns else 0):
            verdict = verdicts[row, channel]
            if verdict == Verdict.VALID.value:
                since_valid, valid = rows - 1 - row, valid + 1
            elif verdict != Verdict.MISSING.value:
                tallies[channel, verdict] += 1
        tallies[channel, Verdict.VALID.value] += valid
        tallies[channel, SINCE_VALID] = since_valid


@helper
def _bin(value: float, edges: Floats) -> int:
    below = 0
    for index in range(len(edges)):
        below += value >= edges[index]
    return below


@helper
def _sort_into_bins(readings: Floats, verdicts: Codes, edges: Floats, counts: Integers) -> None:
    """Count each row's first real reading, valid or not: a wrong unit makes all of them invalid."""
    for row in range(readings.shape[0]):
        for column in range(readings.shape[1]):
            if verdicts[row, column] != Verdict.MISSING.value and verdicts[row, column] != Verdict.SENTINEL.value:
                counts[_bin(readings[row, column], edges)] += 1
                break


@helper
def _pass_time(time_s: float, tally: Floats, steps: Integers) -> float:
    """Returns the time since the row before, which is infinite for the first."""
    step_s = time_s - tally[Tally.LAST_S.value]
    if tally[Tally.ROWS.value] == 0:
        tally[Tally.FIRST_S.value], step_s = time_s, np.inf
    elif step_s < GAP_S:
        tally[Tally.LOGGED_S.value] += step_s
        steps[_bin(step_s, STEP_EDGES_S)] += 1
    else:
        tally[Tally.GAPS.value] += 1
        tally[Tally.LONGEST_GAP_S.value] = max(tally[Tally.LONGEST_GAP_S.value], step_s)
    tally[Tally.ROWS.value] += 1
    tally[Tally.LAST_S.value] = time_s
    return float(step_s)


@helper
def _mean_change_v(voltage_v: Floats, row: int, last_v: Floats) -> float:
    total_v, cells = 0.0, 0
    for cell in range(len(last_v)):
        change_v = voltage_v[row, cell] - last_v[cell]
        last_v[cell] = voltage_v[row, cell]
        if not np.isnan(change_v):
            total_v, cells = total_v + change_v, cells + 1
    return total_v / cells if cells else np.nan


@helper
def _add_step(moments: Floats, lag: int, change_a: float, change_v: float, least_a: float) -> None:
    if abs(change_a) > least_a and not np.isnan(change_v):
        for moment in range(moments.shape[1]):
            moments[lag, moment] *= _KEEP
        moments[lag, Moment.STEPS.value] += 1
        moments[lag, Moment.CURRENT.value] += change_a * change_a
        moments[lag, Moment.VOLTAGE.value] += change_v * change_v
        moments[lag, Moment.PRODUCT.value] += change_a * change_v


@helper
def _add_steady_row(tally: Floats, trend: float) -> None:
    tally[Tally.STEADY_ROWS.value] = _KEEP * tally[Tally.STEADY_ROWS.value] + 1
    tally[Tally.STEADY_AGREEMENT.value] = _KEEP * tally[Tally.STEADY_AGREEMENT.value] + trend
    tally[Tally.STEADY_MAGNITUDE.value] = _KEEP * tally[Tally.STEADY_MAGNITUDE.value] + abs(trend)


@helper
def _follow_swings(tally: Floats, rate: float, voltage_v: float, step_s: float) -> None:
    """A current that has lost its sign seems to flow one way while the voltage goes both up and down."""
    tally[Tally.CHARGE_ROWS.value] += rate > 0
    tally[Tally.DISCHARGE_ROWS.value] += rate < 0
    if step_s >= GAP_S:
        tally[Tally.SWING_V.value] = np.nan
    elif not np.isnan(rate):
        tally[Tally.SWING_SOC.value] += abs(rate) * step_s / 3600
    change = voltage_v / tally[Tally.SWING_V.value] - 1
    if not np.isnan(voltage_v) and (np.isnan(change) or tally[Tally.SWING_SOC.value] >= _SWING_SOC):
        tally[Tally.RISES.value] += change > _SWING_SHARE
        tally[Tally.FALLS.value] += change < -_SWING_SHARE
        tally[Tally.SWING_SOC.value], tally[Tally.SWING_V.value] = 0.0, voltage_v


@kernel
def _take(
    readings: tuple[Floats, ...], verdicts: tuple[Codes, ...], noise_a: float, capacity_ah: float, kept: tuple[Any, ...]
) -> None:
    """Count the readings, and follow the clock and how the cells' mean voltage moves with the current."""
    time_s, current_a, voltage_v, raw_v, raw_c = readings
    of_current, of_voltage, of_temperature = verdicts
    current, cells, probes, voltages, temperatures, steps, families, tally, moments, last_v = kept
    # Currents that differ by cell are judged by the first, so that one column and many count alike.
    _count(of_current, current)
    _count(of_voltage, cells)
    _count(of_temperature, probes)
    _sort_into_bins(raw_v, of_voltage, VOLTAGE_EDGES_V, voltages)
    _sort_into_bins(raw_c, of_temperature, TEMPERATURE_EDGES_C, temperatures)
    for row in range(len(time_s)):
        step_s = _pass_time(time_s[row], tally, steps)
        now_a = current_a[row, 0]
        change_a, change_v = now_a - tally[Tally.LAST_A.value], _mean_change_v(voltage_v, row, last_v)
        if step_s > _CLOSE_S:
            change_a = change_v = np.nan
        if abs(now_a) > tally[Tally.LARGEST_A.value]:
            tally[Tally.LARGEST_A.value] = abs(now_a)
        chemistry.follow(families, time_s[row], now_a / capacity_ah, raw_v, of_voltage, row)
        _follow_swings(tally, now_a / capacity_ah, voltage_v[row, 0], step_s)
        least_a = max(noise_a, _STEP_SHARE * tally[Tally.LARGEST_A.value])
        _add_step(moments, Lag.NONE.value, change_a, change_v, least_a)
        _add_step(moments, Lag.LATE.value, tally[Tally.LAST_CHANGE_A.value], change_v, least_a)
        _add_step(moments, Lag.EARLY.value, change_a, tally[Tally.LAST_CHANGE_V.value], least_a)
        if abs(change_a) <= least_a and abs(now_a) > least_a and not np.isnan(change_v):
            _add_steady_row(tally, now_a * change_v)
        tally[Tally.LAST_A.value] = now_a
        tally[Tally.LAST_CHANGE_A.value], tally[Tally.LAST_CHANGE_V.value] = change_a, change_v
