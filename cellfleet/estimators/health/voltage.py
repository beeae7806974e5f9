"""The voltage that a cell with given traits shows at a swing's points, with its derivatives."""

import math
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import traits
from cellfleet.estimators.health.course import (
    BRANCH,
    BRANCH_DOUBT,
    CHARGING,
    COLDNESS,
    HYSTERESIS_V,
    LEFT,
    LOADS,
    RATE,
    RATES,
    RESISTIVE,
    SHIFT_V,
    Course,
)
from cellfleet.estimators.health.traits import (
    ANODE_KNOTS,
    ANODE_STRETCH,
    CATHODE_KNOTS,
    CATHODE_STRETCH,
    COLD,
    CONTACT,
    FAST,
    HYSTERESIS_KNOTS,
    LOAD_KNOTS,
    TRAITS,
)
from cellfleet.estimators.lithium.ageing import CURVE_FIRST_SOC, CURVE_POINTS, CURVE_STEP
from cellfleet.estimators.lithium.tables import CURVE_SOCS, GRID_SOC_STEP, GRID_SOCS

_REACH_SOC = 0.006  # slopes are taken over this much each way, about what a slice averages
_CATHODE, _ANODE, _CHARGING, _DISCHARGING, _HYSTERESIS = traits.FIRSTS


class Response(NamedTuple):
    """For several cells at once, each (cells, points)."""

    voltage_v: Floats
    slope_v: Floats  # by SOC
    load_v: Floats
    by_earlier_rate: Floats
    by_first_branch: Floats
    by_traits: Floats  # (cells, points, traits)


def respond(
    course: Course, electrodes_v: Floats, own: Floats, soc: Floats, before: Floats, wanted: int = TRAITS
) -> Response:
    """`own` is (cells, TRAITS), and `before` each cell's C-rate and branch before the swing.

    Derivatives are by the first `wanted` traits: all of them, or the scalars.
    """
    out, by_traits = np.empty((5, *soc.shape)), np.zeros((*soc.shape, wanted))
    _respond(course.by_soc, course.drivers, electrodes_v, own, soc, np.array(before, order="C"), out, by_traits)
    return Response(out[0], out[1], out[2], out[3], out[4], by_traits)


def own_electrodes_v(electrodes_v: Floats, own: Floats) -> Floats:
    """One cell's cathode and anode. The first only rises and the second only falls, as an SOC needs."""
    cathode_v = electrodes_v[0] + np.interp(CURVE_SOCS, CATHODE_KNOTS, own[traits.CATHODE])
    anode_v = electrodes_v[1] + np.interp(CURVE_SOCS, ANODE_KNOTS, own[traits.ANODE])
    curves_v = np.array([cathode_v, -anode_v])
    above_v, below_v = np.maximum.accumulate(curves_v, axis=1), np.minimum.accumulate(curves_v[:, ::-1], axis=1)
    return np.asarray((above_v + below_v[:, ::-1]) * [[0.5], [-0.5]])


@helper
def _bracket(knots: Floats, place: float) -> tuple[int, int, int, float, float]:
    """Three knots, and the weights of the outer two in a quadratic spline. Tables are level beyond their ends."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if knots[middle] <= place else (low, middle)
    share = min(max((place - knots[low]) / (knots[high] - knots[low]), 0.0), 1.0)
    at, beyond = (low, share) if share < 0.5 else (high, share - 1)
    return max(at - 1, 0), at, min(at + 1, len(knots) - 1), (0.5 - beyond) ** 2 / 2, (0.5 + beyond) ** 2 / 2


@helper
def _table(own: Floats, first: int, knots: Floats, place: float) -> float:
    below, at, above, down, up = _bracket(knots, place)
    return float(down * own[first + below] + (1 - down - up) * own[first + at] + up * own[first + above])


@helper
def _credit(by_traits: Floats, first: int, knots: Floats, place: float, amount: float) -> None:
    below, at, above, down, up = _bracket(knots, place)
    by_traits[first + below] += amount * down
    by_traits[first + at] += amount * (1 - down - up)
    by_traits[first + above] += amount * up


@helper
def _potential(curve_v: Floats, own: Floats, first: int, knots: Floats, place: float) -> tuple[float, float]:
    """An electrode's potential and its slope."""
    level_v = slope_v = 0.0
    for side in (-1.0, 1.0):
        at = (place + side * _REACH_SOC - CURVE_FIRST_SOC) / CURVE_STEP
        low = int(min(at, CURVE_POINTS - 2.0)) if at > 0 else 0
        value_v = curve_v[low] + (at - low) * (curve_v[low + 1] - curve_v[low])
        value_v += _table(own, first, knots, place + side * _REACH_SOC)
        level_v, slope_v = level_v + value_v / 2, slope_v + side * value_v / (2 * _REACH_SOC)
    return level_v, slope_v


@kernel
def _respond(
    by_soc: Floats,
    drivers: Floats,
    electrodes_v: Floats,
    owns: Floats,
    socs: Floats,
    before: Floats,
    out: Floats,
    by_traits: Floats,
) -> None:
    scales, lingering, parts = np.empty(LOADS), np.empty(LOADS), np.empty(by_soc.shape[2])
    for cell in range(len(owns)):
        own = owns[cell]
        cathode_stretch, anode_stretch = math.exp(own[CATHODE_STRETCH]), math.exp(own[ANODE_STRETCH])
        for k in range(LOADS):
            scales[k] = math.exp(own[FAST + k])
        for point in range(socs.shape[1]):
            soc, by, drive = socs[cell, point], by_traits[cell, point], drivers[point]
            at = min(soc / GRID_SOC_STEP, GRID_SOCS - 1.000001) if soc > 0 else 0.0
            low, steepening_v = int(at), 0.0
            for k in range(len(parts)):
                step = by_soc[point, low + 1, k] - by_soc[point, low, k]
                parts[k] = by_soc[point, low, k] + (at - low) * step
                if k < LOADS:
                    lingering[k] = parts[k] * scales[k] * drive[LEFT + k]
                    driven = scales[k] * (drive[RATES + k] + before[cell, 0] * drive[LEFT + k])
                    parts[k] *= driven
                    steepening_v += step * driven / GRID_SOC_STEP if k < RESISTIVE and 0 < soc < 1 else 0.0

            surface = soc + parts[RESISTIVE] + parts[RESISTIVE + 1]
            cathode, anode = 1 - (1 - surface) * cathode_stretch, surface * anode_stretch
            cathode_v, cathode_slope_v = _potential(electrodes_v[0], own, _CATHODE, CATHODE_KNOTS, cathode)
            anode_v, anode_slope_v = _potential(electrodes_v[1], own, _ANODE, ANODE_KNOTS, anode)
            slope_v = cathode_slope_v * cathode_stretch - anode_slope_v * anode_stretch
            way = _CHARGING if drive[CHARGING] else _DISCHARGING
            gain = math.exp(_table(own, way, LOAD_KNOTS, soc) + own[COLD] * drive[COLDNESS])
            bend = _table(own, way, LOAD_KNOTS, soc + _REACH_SOC) - _table(own, way, LOAD_KNOTS, soc - _REACH_SOC)
            load_v = gain * (parts[0] + parts[1] + parts[2])
            branch = drive[BRANCH] + before[cell, 1] * drive[BRANCH_DOUBT]
            hysteresis_v = parts[HYSTERESIS_V] + _table(own, _HYSTERESIS, HYSTERESIS_KNOTS, soc)

            resting_v = cathode_v - anode_v + parts[SHIFT_V] + branch * hysteresis_v
            out[0, cell, point] = resting_v + load_v + own[CONTACT] * drive[RATE]
            out[1, cell, point] = slope_v + gain * steepening_v + load_v * bend / (2 * _REACH_SOC)
            out[2, cell, point] = load_v
            out[3, cell, point] = gain * (lingering[1] + lingering[2]) + slope_v * (lingering[3] + lingering[4])
            out[4, cell, point] = hysteresis_v * drive[BRANCH_DOUBT]
            by[CATHODE_STRETCH], by[ANODE_STRETCH] = cathode_slope_v * (cathode - 1), -anode_slope_v * anode
            for k in range(LOADS):
                by[FAST + k] = parts[k] * (gain if k < RESISTIVE else slope_v)
            by[COLD], by[CONTACT] = load_v * drive[COLDNESS], drive[RATE]
            if len(by) == TRAITS:
                _credit(by, _CATHODE, CATHODE_KNOTS, cathode, 1.0)
                _credit(by, _ANODE, ANODE_KNOTS, anode, -1.0)
                _credit(by, way, LOAD_KNOTS, soc, load_v)
                _credit(by, _HYSTERESIS, HYSTERESIS_KNOTS, soc, branch)
