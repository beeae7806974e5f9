"""Cuts a pack's samples into swings, and each swing into a few dozen slices of averaged readings."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import State
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.records import Many, Numbers, layout_of, view
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Screen
from cellfleet.estimators.health.swings import (
    COLUMNS,
    COUNTED_S,
    CURRENT_20S_A,
    CURRENT_A,
    HIGHEST_BRANCH,
    LOWEST_BRANCH,
    MISCOUNT_AH2,
    NET_AH,
    RUNNING,
    SQUARE_A2,
    TEMPERATURE_C,
    TRAVEL_AH,
    VOLTAGE_V,
    Link,
    Swing,
)
from cellfleet.estimators.lithium.model import REFERENCE_C, TIME_CONSTANTS_S
from cellfleet.estimators.lithium.sampling import LONGEST_STEP_S, PARKED_RATE_C, counted_current, is_gap, miscount

MOST_SLICES = 48
_SLICE_SOC, _SLICE_TRAVEL = 0.025, 0.1
_WELL_READ = 0.7  # of a swing's slices
_KNEE_STEP_V = 0.06  # under a steady current a slice ends sooner, so that the knees at either end keep their shape
_STEADY_SHARE = 0.05
_RESTING_C = 0.015
_FIRST_REST_SLICE_S = 240.0  # longer than a red light; voltage settles in log time, so later slices are longer still
_REST_ENDS_SWING_S = 1800.0
_TURN_SOC = 0.05  # a reversal of this much ends a swing; braking gives less
_BRANCH_SPAN_SOC = 0.1
_SHORT_GAP_S = 600.0  # too short to hide a charge

_COLUMN_COUNT = len(COLUMNS)
_NOTHING, _SLICED, _ENDED, _BROKEN = range(4)
_UNKNOWN, _PARKED, _COUNTED = map(float, Link)


class _Open:
    """The swing and the slice that are being gathered."""

    scale_ah: float
    scale_known: float
    time_s: float
    usual_step_s: float
    current_a: float
    restless_a2: float  # mean square of the current's steps
    link: float
    lowest_ah: float
    highest_ah: float
    rested_s: float
    recent_v: float
    over: float  # the last sample ended the swing
    slices: float
    readings: float  # in the open slice, which began at these four
    began_ah: float
    began_travel_ah: float
    began_rested_s: float
    began_v: float
    now: Annotated[Numbers, _COLUMN_COUNT]
    sums: Annotated[Numbers, _COLUMN_COUNT]


_OPEN = layout_of(_Open)
# By cell: the open slice's sum of voltages above the mean, their count, and the charge above the mean.
_ABOVE_V, _READINGS, _ABOVE_AH = range(3)


def start(cells: int, capacity_ah: float | None) -> State:
    """With no capacity, slices are sized by the largest current so far, which is seldom far from 1C."""
    swing = np.zeros(1, _OPEN)
    swing["scale_ah"], swing["scale_known"] = capacity_ah or 0.0, capacity_ah is not None
    swing["time_s"], swing["usual_step_s"] = -np.inf, 10.0
    swing["now"][0, TEMPERATURE_C] = REFERENCE_C
    return {
        "swing": swing.view(float),
        "swing_points": np.zeros((MOST_SLICES, _COLUMN_COUNT)),
        # Differences between cells are small, so three digits hold them.
        "swing_cell_v": np.zeros((MOST_SLICES, cells), np.float16),
        "swing_cell_ah": np.zeros((MOST_SLICES, cells), np.float16),
        "slice_cells": np.zeros((3, cells)),
    }


def scan(state: State, samples: Samples) -> Iterator[tuple[int, bool]]:
    """Take screened samples. Pause before each row that shows a slice to be over, and say if the swing is too."""
    swings, row = _open(state), 0
    readings = samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c
    while row < len(samples.time_s):
        row, outcome = _scan(swings, state["slice_cells"], *readings, row)
        if outcome != _NOTHING:
            _close_slice(state)
            yield row, outcome != _SLICED
        if outcome >= _ENDED:
            _begin(state, outcome)


def finish(state: State) -> Swing:
    """End the open swing, because the log ends or the pack is opened."""
    _close_slice(state)
    swing = so_far(state)
    _begin(state, _ENDED)
    return swing


def scale_ah(state: State) -> float:
    return float(_open(state)["scale_ah"][0])


def span_ah(state: State) -> float:
    """Of the open swing."""
    swing = _open(state)[0]
    return float(swing["highest_ah"] - swing["lowest_ah"])


def set_scale(state: State, capacity_ah: float) -> None:
    swings = _open(state)
    swings["scale_ah"], swings["scale_known"] = capacity_ah, 1.0


def summarise(pieces: Iterable[Samples], model: ModelBase, spec: PackSpec) -> Iterator[Swing]:
    """All the swings of a pack's raw samples."""
    screen = Screen(model, spec.followed)
    screening, state = screen.start(), start(spec.followed.cells, model.rating_ah(spec))
    for piece in pieces:
        samples = screen.advance(screening, piece.mean_cell(spec.cells) if spec.totals_only else piece)
        yield from (so_far(state) for _, ended in scan(state, samples) if ended and _open(state)["slices"][0])
    if len((last := finish(state)).points):
        yield last


def _open(state: State) -> Any:
    return view(state["swing"], _OPEN)


def so_far(state: State) -> Swing:
    swing = _open(state)[0]
    slices = int(swing["slices"])
    cell_v, cell_ah = (state[name][:slices].astype(float) for name in ("swing_cell_v", "swing_cell_ah"))
    points, read = state["swing_points"][:slices].copy(), np.isfinite(cell_v)
    # A cell that dropped out may have read wrongly just before. A weak one would lend its early knee to a mean.
    cell_v[:, read.sum(axis=0) < _WELL_READ * read.sum(axis=0).max()] = np.nan
    ordered_v, count = np.sort(cell_v, axis=1), np.isfinite(cell_v).sum(axis=1, keepdims=True)
    middle_v = np.nan_to_num(np.take_along_axis(ordered_v, np.hstack([(count - 1) // 2, count // 2]), axis=1)).mean(
        axis=1
    )
    points[:, VOLTAGE_V] += middle_v
    cell_v -= middle_v[:, None]
    head = float(swing["time_s"]), Link(int(swing["link"]))
    range_ah = float(swing["lowest_ah"]), float(swing["highest_ah"])
    return Swing(*head, points, swing["now"][:RUNNING].copy(), range_ah, cell_v, cell_ah)


def _close_slice(state: State) -> None:
    swing, cells = _open(state)[0], state["slice_cells"]
    if swing["readings"]:
        at, read = int(swing["slices"]), cells[_READINGS]
        state["swing_points"][at] = swing["sums"] / swing["readings"]
        state["swing_cell_v"][at] = cells[_ABOVE_V] / np.where(read, read, np.nan)
        if cells[_ABOVE_AH].any() or state["swing_cell_ah"][at].any():  # zeros that are never written take no memory
            state["swing_cell_ah"][at] = cells[_ABOVE_AH]
        swing["sums"] = cells[_ABOVE_V] = cells[_READINGS] = 0.0
        swing["slices"] += 1
    now = swing["now"]
    swing["readings"], swing["began_ah"], swing["began_travel_ah"] = 0.0, now[NET_AH], now[TRAVEL_AH]


def _begin(state: State, outcome: int) -> None:
    swings = _open(state)
    swings["now"][0, :RUNNING] = state["slice_cells"][_ABOVE_AH] = 0.0
    for name in ("slices", "lowest_ah", "highest_ah", "began_ah", "began_travel_ah", "over"):
        swings[name] = 0.0
    swings["link"] = _COUNTED if outcome == _ENDED else _UNKNOWN


@kernel
def _scan(
    swings: Many[_Open],
    cells: Floats,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    first: int,
) -> tuple[int, int]:
    """Go on until a slice or the swing ends. Gives the next row to take, and what ended."""
    swing = swings[0]
    for row in range(first, len(time_s)):
        now_a = _mean(current_a, row)[0]
        if now_a != now_a:
            continue
        step_s = time_s[row] - swing.time_s
        if step_s > _SHORT_GAP_S and is_gap(step_s, swing.usual_step_s):
            if swing.slices + swing.readings + swing.over > 0:
                return row, _BROKEN
            _resume(swing, now_a, step_s)
            step_s = 0.0
        resting = abs(now_a) <= _RESTING_C * swing.scale_ah
        # A load's last readings tell most, and must not be averaged with the rest after it. Traffic lights may be.
        turning = swing.readings > 0 and resting != (swing.rested_s > 0) and _stands_apart(swing)
        if swing.over or turning or _ends_slice(swing):
            return row, _ENDED if swing.over or swing.slices + (swing.readings > 0) == MOST_SLICES else _SLICED
        swing.time_s = time_s[row]
        _count(swing, now_a, step_s, resting)
        _read(swing, cells, current_a, voltage_v, temperature_c, row, step_s)
        swing.over = _ends_swing(swing, step_s)
    return len(time_s), _NOTHING


@helper
def _mean(readings: Floats, row: int) -> tuple[float, int]:
    """Of the readings that are there, and their count."""
    total, count = 0.0, 0
    for column in range(readings.shape[1]):
        value = readings[row, column]
        total, count = total + (value if value == value else 0.0), count + (value == value)
    return total / count if count else math.nan, count


@helper
def _resume(swing: _Open, now_a: float, gap_s: float) -> None:
    """Start a swing after time that was not seen."""
    parked = max(abs(now_a), abs(swing.current_a)) <= PARKED_RATE_C * swing.scale_ah and gap_s < math.inf
    swing.link = _PARKED if parked else _UNKNOWN
    for k in range(3):
        swing.now[CURRENT_20S_A + k] *= math.exp(-gap_s / TIME_CONSTANTS_S[k + 1])
    swing.now[CURRENT_20S_A] = now_a
    if not parked:
        swing.now[LOWEST_BRANCH], swing.now[HIGHEST_BRANCH] = -1.0, 1.0
    swing.current_a, swing.rested_s = now_a, 0.0
    swing.usual_step_s = min(1.5 * swing.usual_step_s, gap_s)


@helper
def _count(swing: _Open, now_a: float, step_s: float, resting: bool) -> None:
    now, before_a = swing.now, swing.current_a
    if not swing.scale_known:
        swing.scale_ah = max(swing.scale_ah, abs(now_a))
    if is_gap(step_s, swing.usual_step_s):
        flowed_a = min(max(0.0, min(now_a, before_a)), max(now_a, before_a))  # the nearest to rest between the two
        now[MISCOUNT_AH2] += (max(abs(now_a - before_a), math.sqrt(swing.restless_a2)) * step_s / 3600) ** 2
        swing.usual_step_s *= 1.5
    else:
        flowed_a = counted_current(now_a, before_a, step_s)
        swing.restless_a2 += 0.3 * ((now_a - before_a) ** 2 - swing.restless_a2)
        now[MISCOUNT_AH2] += miscount(swing.restless_a2, step_s)
        swing.usual_step_s += 0.2 * (min(step_s, LONGEST_STEP_S) - swing.usual_step_s)
    moved_ah = flowed_a * step_s / 3600
    now[COUNTED_S] += step_s
    now[NET_AH] += moved_ah
    now[TRAVEL_AH] += abs(moved_ah)
    now[CURRENT_A], now[SQUARE_A2], swing.current_a = now_a, now_a**2, now_a
    for k in range(3):
        now[CURRENT_20S_A + k] += (1 - math.exp(-step_s / TIME_CONSTANTS_S[k + 1])) * (
            flowed_a - now[CURRENT_20S_A + k]
        )
    for side in range(LOWEST_BRANCH, HIGHEST_BRANCH + 1 if moved_ah else 0):
        now[side] = min(max(now[side] + 2 * moved_ah / (_BRANCH_SPAN_SOC * swing.scale_ah), -1.0), 1.0)
    swing.lowest_ah, swing.highest_ah = min(swing.lowest_ah, now[NET_AH]), max(swing.highest_ah, now[NET_AH])
    swing.rested_s = swing.rested_s + max(step_s, 1e-3) if resting else 0.0


@helper
def _read(
    swing: _Open, cells: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats, row: int, step_s: float
) -> None:
    for cell in range(current_a.shape[1] if current_a.shape[1] > 1 else 0):
        above_a = current_a[row, cell] - swing.current_a
        cells[_ABOVE_AH, cell] += above_a * step_s / 3600 if above_a == above_a else 0.0
    (mean_v, read), mean_c = _mean(voltage_v, row), _mean(temperature_c, row)[0]
    if mean_c == mean_c:
        swing.now[TEMPERATURE_C] = mean_c
    if mean_v != mean_v:
        return
    swing.now[VOLTAGE_V] = mean_v
    if not swing.readings:
        swing.began_v, swing.began_rested_s = mean_v, swing.rested_s
    swing.readings += 1
    for column in range(_COLUMN_COUNT):
        swing.sums[column] += swing.now[column]
    # Where a row holds only a few cells, as from a CAN bus, their own mean would hide how they differ from the rest.
    swing.recent_v += (mean_v - swing.recent_v) * (read / voltage_v.shape[1] if swing.recent_v else 1.0)
    level_v = mean_v if 2 * read > voltage_v.shape[1] else swing.recent_v
    for cell in range(voltage_v.shape[1]):
        above_v = voltage_v[row, cell] - level_v
        cells[_ABOVE_V, cell] += above_v if above_v == above_v else 0.0
        cells[_READINGS, cell] += above_v == above_v


@helper
def _is_steady(swing: _Open) -> bool:
    mean_a = swing.sums[CURRENT_A] / swing.readings
    scatter_a2 = swing.sums[SQUARE_A2] / swing.readings - mean_a**2
    return bool(scatter_a2 < (_STEADY_SHARE * mean_a) ** 2 > (swing.now[CURRENT_20S_A] - mean_a) ** 2)


@helper
def _stands_apart(swing: _Open) -> bool:
    """Whether the open slice is a true rest, the readings on waking, or the end of a long and steady load."""
    if swing.rested_s > 0:
        waking = swing.slices == 0 and swing.began_rested_s > 0 and swing.link != _COUNTED
        return waking or swing.rested_s > _FIRST_REST_SLICE_S
    lasting_a = swing.now[CURRENT_20S_A + 2]
    return abs(swing.current_a - lasting_a) < abs(lasting_a) and _is_steady(swing)


@helper
def _ends_slice(swing: _Open) -> bool:
    if not swing.readings:
        return False
    moved_ah, travel_ah = abs(swing.now[NET_AH] - swing.began_ah), swing.now[TRAVEL_AH] - swing.began_travel_ah
    if moved_ah > _SLICE_SOC * swing.scale_ah or travel_ah > _SLICE_TRAVEL * swing.scale_ah:
        return True
    if swing.rested_s > 0:
        return bool(swing.rested_s > _FIRST_REST_SLICE_S + 4 * swing.began_rested_s)
    return abs(swing.now[VOLTAGE_V] - swing.began_v) > _KNEE_STEP_V and _is_steady(swing)


@helper
def _ends_swing(swing: _Open, step_s: float) -> bool:
    net_ah, turn_ah = swing.now[NET_AH], _TURN_SOC * swing.scale_ah
    if swing.highest_ah - swing.lowest_ah <= turn_ah:
        return False
    turned = min(swing.highest_ah - net_ah, net_ah - swing.lowest_ah) > turn_ah
    return bool(turned or swing.rested_s - step_s < _REST_ENDS_SWING_S <= swing.rested_s)
