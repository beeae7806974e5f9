"""Finds a current that is off by the whole span of its 16 bits, and puts it right once that is certain.

Read as unsigned, every discharge comes out just under the span. Read as signed, a current beyond half the span
comes out with the other sign. Either way the reading leaps, and the voltage does not follow.
"""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.core.cross_check.scales import GAP_S, Scales

_SPANS_A = 65536 * np.array([0.001, 0.01, 0.02, 0.05, 0.1, 1.0])  # under the usual scales
_LEAST_ROWS, _LEAST_S = 3, 10.0  # a voltage that is only late has caught up by then
_LOAD_STEP_RATE = 0.1
_TRUSTED_STEPS, _TRUSTED_SHARE = 5, 0.9
_STEPS_KEPT = 0.98
_DUE_STEPS = 3  # of the logger's resolution: a smaller answer of the voltage could be missed


class Wrap:
    largest_a: float  # of the readings, as sent
    has_negatives: float
    unsigned_span_a: float  # once it is known
    steps: float  # recent steps of the load
    answered_steps: float  # those that the voltage followed in the same row
    weighed_s: float  # the last row with a current and a voltage
    before_a: float  # this and the next: of the last such row that was believed as it stood
    before_v: float
    shift_a: float  # what the readings since then seem to lack
    doubted_rows: float
    doubted_s: float


@helper
def _unsigned_shift_a(wrap: Wrap, scales: Scales, reading_a: float, rise_v: float, leap_v: float) -> float:
    """The voltage must lean the other way, but by less than a reversed sign would make it."""
    sent_a, leap_a = scales.sign * reading_a, scales.sign * (reading_a - wrap.before_a)
    if not wrap.has_negatives and -leap_v < scales.sign * rise_v <= 0:
        for span_a in _SPANS_A:
            if 0.75 * span_a < sent_a < span_a and leap_a > span_a / 2:
                return float(-scales.sign * span_a)
    return 0.0


@helper
def _signed_shift_a(wrap: Wrap, reading_a: float, rise_v: float, ohm: float) -> float:
    """Only a voltage that has kept step with the current so far can overrule it."""
    if wrap.steps < _TRUSTED_STEPS or wrap.answered_steps < _TRUSTED_SHARE * wrap.steps:
        return 0.0
    for span_a in _SPANS_A:
        if wrap.largest_a <= span_a / 2:
            shift_a, leap_a = -math.copysign(span_a, reading_a), reading_a - wrap.before_a
            # Beside the leap, a small step may be lost in the voltage's drift.
            due_v = ohm * (abs(leap_a + shift_a) - abs(leap_a) / 8)
            far = min(abs(reading_a), abs(leap_a)) > span_a / 4
            return shift_a if far and math.copysign(1.0, leap_a + shift_a) * rise_v > due_v else 0.0
    return 0.0


@helper
def _is_certain(wrap: Wrap) -> bool:
    return wrap.doubted_rows >= _LEAST_ROWS and wrap.doubted_s >= _LEAST_S


@helper
def _weigh(
    wrap: Wrap, scales: Scales, reading_a: float, level_v: float, resolution_v: float, step_s: float, capacity_ah: float
) -> None:
    leap_a, rise_v = reading_a - wrap.before_a, level_v - wrap.before_v
    ohm = scales.least_ohm_ah / (scales.rating_ah or max(abs(leap_a), wrap.largest_a))
    leap_v, answer_v = ohm * abs(leap_a), math.copysign(1.0, leap_a) * rise_v
    if not (answer_v < leap_v / 2 and leap_v > _DUE_STEPS * resolution_v):
        wrap.shift_a = 0.0
    elif not wrap.shift_a:
        unsigned_a = _unsigned_shift_a(wrap, scales, reading_a, rise_v, leap_v)
        wrap.shift_a = unsigned_a or _signed_shift_a(wrap, reading_a, rise_v, ohm)
        wrap.doubted_rows, wrap.doubted_s = 1.0, 0.0
    else:
        wrap.doubted_rows, wrap.doubted_s = wrap.doubted_rows + 1, wrap.doubted_s + step_s
        if abs(reading_a) > abs(wrap.shift_a) / 2:  # which no signed reading is
            if wrap.shift_a != _unsigned_shift_a(wrap, scales, reading_a, rise_v, leap_v):
                wrap.shift_a = 0.0
            elif _is_certain(wrap):
                wrap.unsigned_span_a = abs(wrap.shift_a)
    if not wrap.shift_a and abs(leap_a) > _LOAD_STEP_RATE * capacity_ah:
        wrap.steps = _STEPS_KEPT * wrap.steps + 1
        wrap.answered_steps = _STEPS_KEPT * wrap.answered_steps + (answer_v > 0)


@helper
def unwrapped_a(
    wrap: Wrap, scales: Scales, time_s: float, reading_a: float, level_v: float, resolution_v: float, capacity_ah: float
) -> float:
    """The true current, or NaN while it is in doubt. `level_v` is NaN in a row without voltages."""
    if scales.sign * reading_a < 0:
        wrap.has_negatives, wrap.unsigned_span_a = 1.0, 0.0
    if 0 < wrap.unsigned_span_a / 2 < scales.sign * reading_a < wrap.unsigned_span_a:
        wrap.shift_a, wrap.weighed_s = 0.0, -math.inf
        return reading_a - scales.sign * wrap.unsigned_span_a
    wrap.largest_a = max(wrap.largest_a, abs(reading_a))
    step_s = time_s - wrap.weighed_s
    if step_s > GAP_S or -reading_a * wrap.shift_a < wrap.shift_a**2 / 8:  # it has left the far end of the span
        wrap.shift_a = 0.0
    if not math.isnan(level_v):
        if step_s <= GAP_S:
            _weigh(wrap, scales, reading_a, level_v, resolution_v, step_s, capacity_ah)
        wrap.weighed_s = time_s
        if not wrap.shift_a:
            wrap.before_a, wrap.before_v = reading_a, level_v
    return reading_a + wrap.shift_a if not wrap.shift_a or _is_certain(wrap) else math.nan
