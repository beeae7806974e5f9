"""How fast each cell loses charge against the others in its pack. See docs/methods/reuse.md.

At quiet moments a cell's voltage gives its lead in SOC over the median cell. That lead is regressed
on the pack's SOC, which takes out unequal capacities, and on time, which leaves the leak.
"""

import math
from functools import lru_cache

import numpy as np

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import State
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lithium.model import LithiumModel, OcvCurve

FEWEST_CELLS = 3
MOST_LAGGING = 0.5
MONTH_S = 30 * 86_400.0

# A cell's weighted sums over its readings. TIME is in months before the newest reading.
WEIGHT, SOC, TIME, LEAD, SOC_SOC, SOC_TIME, SOC_LEAD, TIME_TIME, TIME_LEAD, LEAD_LEAD = range(10)
READINGS, LAGGING = range(10, 12)  # plain counts
SUMS = 12

_LAST_S, _LOAD_A, _LARGEST_A, _READ_S = range(4)

_QUIET_C = 0.06
_RELAXING_S = 150.0
_READING_EVERY_S = 3 * 3600.0
_FORGOTTEN_S = 100 * MONTH_S
_MEMORY_MONTHS = 1.0
_VOLTAGE_SD_V = 0.001
_CURVE_SD_SOC = 0.002
# In volts per unit of SOC. On a plateau, hysteresis outweighs any difference of charge.
_PLATEAU_SLOPE, _KNEE_SLOPE = 0.25, 1.5
_FLATTER = 4.0
_SLOPE_REACH_V = 0.01
_FEWEST_READINGS = 5.0
_LEAST_SPREAD_MONTHS = 1 / 30  # the readings' standard deviation in time
_ALIKE_READINGS = 3.0  # neighbours in time share their errors
_SOC_PRIOR = 0.002 / 0.2  # a reading's error over the spread of capacities, for a pack seen at one SOC only


class LeakWatch:
    """Keeps the sums, as `state["leads"]`. Lead-acid batteries have no peers, and stay unknown."""

    def __init__(self, model: CellModel, spec: PackSpec) -> None:
        self._cells, self._rating_ah = spec.cells, float(model.rating_ah(spec) or 0)
        self._curve = _curve(model.ocv) if isinstance(model, LithiumModel) else None

    def start(self) -> State:
        return {"leak_clock": np.array([-np.inf, 0.0, 0.0, -np.inf]), "leads": np.zeros((SUMS, self._cells))}

    def observe(self, state: State, screened: Samples) -> None:
        if self._curve:
            rows = screened.time_s, screened.current_a, screened.voltage_v
            _watch_rests(state["leak_clock"], state["leads"], *self._curve, self._rating_ah, *rows)


def recorded(state: State) -> dict[str, Floats]:
    """Views of what a cell's record keeps. Other sums need other names."""
    return {"leak_sums": state["leads"], "leak_read_s": state["leak_clock"][_READ_S, ...]}


@lru_cache(maxsize=256)
def _curve(ocv: OcvCurve) -> tuple[Floats, float]:
    """SOC over voltage, and the slope below which readings are passed over. That leaves LFP only its ends."""
    low_v, high_v = np.interp((0.3, 0.8), ocv.soc, ocv.voltage_v)
    flattest = _KNEE_SLOPE if (high_v - low_v) / 0.5 < _PLATEAU_SLOPE else _PLATEAU_SLOPE
    return np.array([ocv.soc, ocv.voltage_v]), flattest


@helper
def _soc_at(curve: Floats, voltage_v: float) -> float:
    soc, curve_v = curve[0], curve[1]
    below, above = 0, len(soc) - 1
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if curve_v[middle] <= voltage_v else (below, middle)
    share = min(max((voltage_v - curve_v[below]) / (curve_v[above] - curve_v[below]), 0.0), 1.0)
    return float(soc[below] + share * (soc[above] - soc[below]))


@helper
def _soc_per_v(curve: Floats, voltage_v: float) -> float:
    reach = _soc_at(curve, voltage_v + _SLOPE_REACH_V) - _soc_at(curve, voltage_v - _SLOPE_REACH_V)
    return reach / (2 * _SLOPE_REACH_V)


@helper
def _median(values: Floats) -> float:
    """Of those that are present, or NaN if they are too few. Counting compiles far faster than sorting."""
    present = 0
    for value in values:
        present += value == value
    median = math.inf if present >= FEWEST_CELLS else math.nan
    for value in values:
        if value < median:
            not_above = 0
            for other in values:
                not_above += other <= value
            if 2 * not_above > present:
                median = value
    return median


@helper
def _take_reading(sums: Floats, curve: Floats, flattest: float, voltage_v: Floats, elapsed_s: float) -> None:
    """Add one quiet row of cell voltages, `elapsed_s` after the one before."""
    months = elapsed_s / MONTH_S
    keep = math.exp(-months / _MEMORY_MONTHS)
    median_v = _median(voltage_v)
    soc, soc_per_v = _soc_at(curve, median_v), _soc_per_v(curve, median_v)
    telling = 0 < soc_per_v < 1 / flattest
    weight = 1 / ((_VOLTAGE_SD_V * soc_per_v) ** 2 + _CURVE_SD_SOC**2)
    for cell in range(len(voltage_v)):
        own = sums[:, cell]
        own[TIME_TIME] += months * (months * own[WEIGHT] - 2 * own[TIME])
        own[TIME] -= months * own[WEIGHT]
        own[SOC_TIME] -= months * own[SOC]
        own[TIME_LEAD] -= months * own[LEAD]
        for place in range(SUMS):
            own[place] *= keep
        if not telling or math.isnan(voltage_v[cell]):
            continue
        lead = _soc_at(curve, voltage_v[cell]) - soc
        if lead < 0 and _soc_per_v(curve, voltage_v[cell]) > _FLATTER * soc_per_v:
            own[LAGGING] += 1
            continue
        own[READINGS] += 1
        own[WEIGHT] += weight
        own[SOC] += weight * soc
        own[LEAD] += weight * lead
        own[SOC_SOC] += weight * soc * soc
        own[SOC_LEAD] += weight * soc * lead
        own[LEAD_LEAD] += weight * lead * lead


@kernel
def _watch_rests(
    clock: Floats,
    leads: Floats,
    curve: Floats,
    flattest: float,
    rating_ah: float,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
) -> None:
    """Every few hours, take a row at which the recent load has died away."""
    for row in range(len(time_s)):
        size_a = abs(current_a[row, 0])
        clock[_LOAD_A] *= math.exp((clock[_LAST_S] - time_s[row]) / _RELAXING_S)
        clock[_LAST_S] = time_s[row]
        if math.isnan(size_a):
            continue
        clock[_LOAD_A], clock[_LARGEST_A] = max(clock[_LOAD_A], size_a), max(clock[_LARGEST_A], size_a)
        one_c_a = rating_ah if rating_ah > 0 else clock[_LARGEST_A] / 2
        elapsed_s = time_s[row] - clock[_READ_S]
        if clock[_LOAD_A] <= _QUIET_C * one_c_a and elapsed_s >= _READING_EVERY_S:
            _take_reading(leads, curve, flattest, voltage_v[row], min(elapsed_s, _FORGOTTEN_S))
            clock[_READ_S] = time_s[row]


def lagging_share(sums: Floats) -> Floats:
    """How often a cell was still on its plateau when the others were full: behind, by an unknown amount."""
    share: Floats = sums[LAGGING] / np.maximum(sums[LAGGING] + sums[READINGS], _FEWEST_READINGS)
    return share


def rate_per_month(sums: Floats) -> tuple[Floats, Floats]:
    """The SOC that each cell loses in 30 days beyond the median cell, and its sd. NaN where unknown."""
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, readings = sums / sums[WEIGHT], sums[READINGS]

        def covariance(product: int, first: int, second: int) -> Floats:
            result: Floats = mean[product] - mean[first] * mean[second]
            return result

        soc_variance = covariance(SOC_SOC, SOC, SOC) + _SOC_PRIOR**2 / readings
        soc_time, soc_lead = covariance(SOC_TIME, SOC, TIME), covariance(SOC_LEAD, SOC, LEAD)
        time_variance = covariance(TIME_TIME, TIME, TIME) - soc_time**2 / soc_variance
        time_lead = covariance(TIME_LEAD, TIME, LEAD) - soc_time * soc_lead / soc_variance
        slope = time_lead / time_variance
        residual = covariance(LEAD_LEAD, LEAD, LEAD) - soc_lead**2 / soc_variance - slope * time_lead
        variance = np.maximum(residual / (readings - 3), 1 / sums[WEIGHT])
        sd = np.sqrt(_ALIKE_READINGS * variance / time_variance)
        known = (readings >= _FEWEST_READINGS) & (time_variance >= _LEAST_SPREAD_MONTHS**2)
    known &= lagging_share(sums) < MOST_LAGGING
    return np.where(known, -slope, np.nan), np.where(known, sd, np.nan)
