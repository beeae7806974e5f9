"""A swing made ready for one model: in C-rates, with the model's tables at its temperatures."""

from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import swings
from cellfleet.estimators.health.swings import Link, Swing
from cellfleet.estimators.lithium import tables
from cellfleet.estimators.lithium.model import REFERENCE_C, TIME_CONSTANTS_S, TRANSFER_KNEE_C

# Columns of `by_soc`: the fast voltage, the slow pairs' resistances and their lags; then two voltages at rest.
LOADS, RESISTIVE = 5, 3
SHIFT_V, HYSTERESIS_V = LOADS, LOADS + 1
# Columns of `drivers`: what drives each load, and the share of the load before the swing that is left in it.
RATES, LEFT = 0, LOADS
BRANCH, BRANCH_DOUBT, COLDNESS, CHARGING, RATE = range(2 * LOADS, 2 * LOADS + 5)

_SETTLED_C, _GENTLE_SLOPE_V = 0.005, 0.5
_TRICKLE_C, _HELD_V = 0.06, 0.003


@dataclass(frozen=True, slots=True)
class Course:
    link: Link
    net: Floats  # charge since the start, over the nominal capacity
    travel: Floats
    miscount: Floats  # its variance from sparse samples
    hours: Floats
    voltage_v: Floats
    rate: Floats
    scatter: Floats  # the sd of the C-rate within each slice
    restless_v: Floats  # what that makes of the voltage
    drivers: Floats
    by_soc: Floats  # (points, GRID_SOCS, columns)


def lay_out(swing: Swing, grid: Floats, nominal_ah: float) -> Course:
    """`grid` is the model's surfaces, as `tables.build_tables` gives them."""
    points = swing.points.T
    net, travel, rate = points[[swings.NET_AH, swings.TRAVEL_AH, swings.CURRENT_A]] / nominal_ah
    rate_20s, *slow_rates = points[swings.CURRENT_20S_A : swings.LOWEST_BRANCH] / nominal_ah
    miscount, square = points[[swings.MISCOUNT_AH2, swings.SQUARE_A2]] / nominal_ah**2
    lowest, highest, temperature_c, voltage_v = points[swings.LOWEST_BRANCH :]
    scatter = np.sqrt(np.maximum(square - rate**2, 0))

    # What trickles in at a held voltage may be feeding side reactions.
    trickling = (
        (rate > 0)
        & (rate < _TRICKLE_C)
        & (np.abs(np.diff(voltage_v, prepend=0)) < _HELD_V)
        & (voltage_v > voltage_v.max() - _HELD_V)
    )
    miscount += np.cumsum(np.diff(net, prepend=0) * trickling) ** 2
    # A settled voltage that moves shows charge which the sensor missed, as in a dead band.
    settled = np.maximum(np.abs(slow_rates[1]), np.sqrt(square)) < _SETTLED_C
    crept_v = np.abs(np.diff(voltage_v)) * (settled[1:] & settled[:-1])
    crept_v[1:] += crept_v[:-1].copy()  # it goes on through the later half of a slice
    miscount[1:] += (np.cumsum(crept_v) / _GENTLE_SLOPE_V) ** 2

    place = np.clip((temperature_c - tables.GRID_FIRST_C) / tables.GRID_STEP_C, 0, len(grid) - 1.000001)
    row, warmer = place.astype(int), (place % 1)[:, None, None]
    at = (grid[row] * (1 - warmer) + grid[row + 1] * warmer).T
    instant = at[tables.SERIES] + at[tables.TRANSFER] / np.sqrt(1 + square / TRANSFER_KNEE_C**2) + at[tables.PAIR_3S]
    fast_v = instant * rate + at[tables.PAIR_20S] * rate_20s
    others = [
        tables.PAIR_120S,
        tables.PAIR_800S,
        tables.LAG_120S,
        tables.LAG_800S,
        tables.OCV_SHIFT,
        tables.HYSTERESIS_V,
    ]
    left = np.exp(-points[swings.COUNTED_S] / np.array(TIME_CONSTANTS_S[2:])[:, None])
    drivers = [
        *(np.ones_like(rate), *slow_rates, *slow_rates),
        *(np.zeros_like(rate), *left, *left),
        *((highest + lowest) / 2, (highest - lowest) / 2, (REFERENCE_C - temperature_c) / 25, rate + slow_rates[0] > 0),
        rate,
    ]
    hours, by_soc = points[swings.COUNTED_S] / 3600, np.array([fast_v, *at[others]]).T.copy()
    restless_v = scatter * instant[tables.GRID_SOCS // 2]
    readings = hours, voltage_v, rate, scatter, restless_v
    return Course(swing.link, net, travel, miscount, *readings, np.column_stack(drivers), by_soc)
