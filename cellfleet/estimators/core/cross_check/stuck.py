"""Finds a current that stays put while the voltage shows that it cannot have."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.core.cross_check.frozen import LAST_V, LEVEL_THEN_V
from cellfleet.estimators.core.cross_check.scales import GAP_S, HOUR_S, Scales
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.verdicts import Verdict

_SETTLING_S = 1800.0  # until then, relaxation moves the voltage as fast as a load does
_LEAST_TURNS = 4  # relaxation after a mixed load turns once or twice
_LEAST_ROWS, _LEAST_S = 3, 60.0  # a voltage may be sampled a little before the current that moved it
_PAUSE_STEPS = 8.0
_LEAK_PER_HOUR = 0.02  # of a swing: self-discharge and a BMS's own draw are slower


class Steady:
    """Since the current's reading last changed. Falls are the highest cell's and rises the lowest's,
    so that one failing cell shows neither."""

    reading_a: float
    verdict: float
    watched_s: float
    step_s: float
    turns: float
    direction: float
    turn_high_v: float
    turn_low_v: float
    high_v: float  # this and the next forget a swing in an hour, which takes a current of about C/20
    low_v: float
    slow_high_v: float
    spread_v: float  # when those were set
    against_rows: float
    against_s: float


@helper
def note_reading(steady: Steady, reading_a: float) -> bool:
    """Returns whether it is the same as the one before."""
    if reading_a == steady.reading_a:
        return True
    steady.reading_a, steady.verdict, steady.watched_s = reading_a, Verdict.VALID.value, 0.0
    return False


@helper
def _steady_extremes_v(scales: Scales, cells: Floats) -> tuple[float, float]:
    lowest_v, highest_v = scales.steady_to_v, scales.steady_from_v
    for cell in range(cells.shape[1]):
        if cells[LEVEL_THEN_V, cell] != math.inf and not math.isnan(cells[LAST_V, cell]):
            lowest_v, highest_v = min(lowest_v, cells[LAST_V, cell]), max(highest_v, cells[LAST_V, cell])
    return max(lowest_v, scales.steady_from_v), min(highest_v, scales.steady_to_v)


@helper
def _count_turns(steady: Steady, lowest_v: float, highest_v: float, swing_v: float) -> None:
    steady.turn_high_v, steady.turn_low_v = max(steady.turn_high_v, highest_v), min(steady.turn_low_v, lowest_v)
    fell = steady.direction >= 0 and steady.turn_high_v - highest_v > swing_v
    rose = steady.direction <= 0 and lowest_v - steady.turn_low_v > swing_v
    if fell or rose:
        steady.turns, steady.direction = steady.turns + 1, -1.0 if fell else 1.0
        steady.turn_high_v, steady.turn_low_v = highest_v, lowest_v


@helper
def _drift(steady: Steady, scales: Scales, lowest_v: float, highest_v: float, swing_v: float, step_s: float) -> int:
    """What the settled voltage says of a current of zero."""
    allowed_v = swing_v * step_s / HOUR_S
    steady.high_v, steady.low_v = max(steady.high_v - allowed_v, highest_v), min(steady.low_v + allowed_v, lowest_v)
    steady.slow_high_v = max(steady.slow_high_v - _LEAK_PER_HOUR * allowed_v, highest_v)
    if max(steady.high_v - highest_v, lowest_v - steady.low_v) > swing_v:
        return Verdict.STUCK.value
    drains = scales.lithium and steady.slow_high_v - highest_v > swing_v
    return Verdict.DEAD_BAND.value if drains else Verdict.VALID.value


@helper
def watch_voltage(steady: Steady, scales: Scales, cells: Floats, resolution_v: float, step_s: float) -> None:
    """Take a row whose current repeats the one before. A verdict stands until the reading changes."""
    if steady.verdict == Verdict.STUCK.value:
        return
    lowest_v, highest_v = _steady_extremes_v(scales, cells)
    # Cheap loggers, whose voltage is noisy, clamp the current to zero but never repeat another value.
    swing_v = scales.swing_v / (2 if steady.reading_a else 1)
    swing_v = max(swing_v, 2 * resolution_v) if resolution_v < scales.swing_v else swing_v
    paused, steady.step_s = step_s > min(max(_PAUSE_STEPS * steady.step_s, _LEAST_S), GAP_S), step_s
    if steady.watched_s == 0 or paused:  # a gap may hide a drive
        steady.watched_s = steady.turns = steady.direction = steady.against_rows = steady.against_s = 0.0
        steady.turn_high_v, steady.turn_low_v, step_s = highest_v, lowest_v, min(step_s, GAP_S)
    steady.watched_s += step_s
    _count_turns(steady, lowest_v, highest_v, swing_v)
    if steady.turns > _LEAST_TURNS:
        steady.verdict = Verdict.STUCK.value
    # A current moves all cells alike. One that is balanced or replaced moves alone.
    elif steady.watched_s < _SETTLING_S or abs(highest_v - lowest_v - steady.spread_v) > swing_v / 2:
        steady.spread_v = highest_v - lowest_v
        steady.high_v, steady.low_v, steady.slow_high_v = highest_v, lowest_v, highest_v
    elif steady.reading_a == 0:
        verdict = _drift(steady, scales, lowest_v, highest_v, swing_v, step_s)
        against = verdict != Verdict.VALID.value and verdict != steady.verdict
        steady.against_rows, steady.against_s = (
            against * (steady.against_rows + 1),
            against * (steady.against_s + step_s),
        )
        if steady.against_rows >= _LEAST_ROWS and steady.against_s >= _LEAST_S:
            steady.verdict, steady.against_rows, steady.against_s = verdict, 0.0, 0.0
