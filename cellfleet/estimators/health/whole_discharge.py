"""Finds the capacity tests that ordinary use happens to make: a finished charge, then a discharge to the cut-off."""

import math
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.health import swings
from cellfleet.estimators.health.swings import Swing

_MILD_C = 15.0
AT_TOP_V, _TAPERED_C = 0.03, 0.25
_TAPER_H = 0.05  # times the last C-rate, this is about what such a charge may still lack
_TEST_RATE_C, _UNSTEADINESS = 1.7, 0.25
# Near the cut-off, and falling this fast per unit of capacity, the voltage leaves next to no charge.
_NEAR_CUT_OFF_V, _COLLAPSE_V = 0.2, 5.0
_COUNT_SD = 0.003  # per √(SOC moved)
_MOST_REFILLED = 0.3  # more charge than this, unfinished, is counted too loosely for a test


class SinceFull(NamedTuple):
    """The charge drawn since a charge was finished, over the nominal capacity, and its variance. NaN if unknown."""

    drawn: float = math.nan
    variance: float = math.nan


def is_ending(swing: Swing, limits_v: tuple[float, float] | None) -> bool:
    """Whether an unfinished discharge has just come near the cut-off."""
    last = swing.points[-1]
    return bool(limits_v and last[swings.NET_AH] < 0 and last[swings.VOLTAGE_V] < limits_v[0] + _NEAR_CUT_OFF_V)


def follow(
    before: SinceFull, swing: Swing, nominal_ah: float, limits_v: tuple[float, float]
) -> tuple[SinceFull, SinceFull]:
    """That charge at the swing's end; and at the cut-off, if the swing reached it as a test would."""
    points = swing.points.T
    net, rate, slow_rate = points[[swings.NET_AH, swings.CURRENT_A, swings.CURRENT_800S_A]] / nominal_ah
    voltage_v, mild = points[swings.VOLTAGE_V], points[swings.TEMPERATURE_C] > _MILD_C
    lowest, highest, end, travel = (
        np.array([*swing.range_ah, *swing.totals[[swings.NET_AH, swings.TRAVEL_AH]]]) / nominal_ah
    )
    added = swing.totals[swings.MISCOUNT_AH2] / nominal_ah**2 + _COUNT_SD**2 * travel

    scatter = np.sqrt(np.maximum(points[swings.SQUARE_A2] / nominal_ah**2 - rate**2, 0))
    steady = mild & (np.hypot(scatter, rate - slow_rate) < -_UNSTEADINESS * rate) & (rate > -_TEST_RATE_C)
    collapsing = np.diff(voltage_v) < _COLLAPSE_V * np.diff(net)
    emptied = np.flatnonzero(steady[1:] & steady[:-1] & collapsing & (voltage_v[1:] < limits_v[0] + _NEAR_CUT_OFF_V))
    tapered = (rate > 0) & (rate < np.minimum(_TAPERED_C, slow_rate)) & (voltage_v > limits_v[1] - AT_TOP_V)
    filled = np.flatnonzero(mild & tapered)

    now = before if end - lowest < _MOST_REFILLED else SinceFull()
    if len(filled):
        now = SinceFull(highest, float(_TAPER_H * rate[filled[-1]]) ** 2)
    tested = (
        (now if len(filled) and len(emptied) and filled[-1] < emptied[0] else before) if len(emptied) else SinceFull()
    )
    return SinceFull(now.drawn - end, now.variance + added), SinceFull(tested.drawn - lowest, tested.variance + added)
