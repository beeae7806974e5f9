"""When a cell will reach a given SOH_C, if it goes on being used as it has been.

The rate of fade so far comes from a weighted line. From here on it changes by an unknown factor, and
grows or shrinks with each further point lost, which allows both a knee and a flattening curve.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.monitors.usage import YEAR_S

CONFIDENCE = 0.9
QUANTILES = ((1 - CONFIDENCE) / 2, 0.5, (1 + CONFIDENCE) / 2)
HORIZON_S = 30 * YEAR_S
RATE_CHANGE_SD = 0.5  # of the logarithm
BEND, BEND_SD = 4.0, 6.0  # the rate grows by e with each 1 / bend of SOH_C lost

_SHORTEST_S = 7 * 86_400.0
_FEWEST_POINTS = 3
_BINS = 12
_CONVERGED = 1.5  # estimates with a wider sd than this times the present one were still finding the capacity
_UNSHARED = 0.5  # of an estimate's sd: the rest is the model's error, which moves the level but not the rate
_PATHS = 4000


def wait_to_lose(to_lose: Floats, rate: Floats, bend: Floats) -> Floats:
    wait: Floats = -np.expm1(-bend * to_lose) / (bend * rate)
    return wait


def lost_after(wait: Floats, rate: Floats, bend: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        lost: Floats = -np.log1p(-np.minimum(bend * rate * wait, 1.0)) / bend
    return lost


@dataclass(frozen=True, slots=True)
class Trend:
    """Possible futures of one cell, from `time_s` on."""

    time_s: float
    fade_per_year: float
    fade_per_year_sd: float
    paced_at: float  # the SOH_C at which that rate held
    _soh_c: Floats
    _rate_per_s: Floats
    _bend: Floats

    @property
    def fading(self) -> bool:
        """Whether the fade so far stands out from the estimates' own error."""
        return self.fade_per_year > self.fade_per_year_sd

    def reaches_s(self, soh_c: float) -> Floats:
        """The earliest, likeliest and latest time. One beyond the horizon is infinite."""
        wait_s = wait_to_lose(np.maximum(self._soh_c - soh_c, 0.0), self._rate_per_s, self._bend)
        quantiles = np.quantile(wait_s, QUANTILES)
        return self.time_s + np.where(quantiles > HORIZON_S, np.inf, quantiles)

    def band(self, time_s: Floats) -> Floats:
        """The low, likeliest and high SOH_C at each time, as (3, times)."""
        lost = lost_after(time_s[:, None] - self.time_s, self._rate_per_s, self._bend)
        return np.quantile(np.maximum(self._soh_c - lost, 0.0), QUANTILES, axis=1)


def fit_trend(time_s: Floats, soh_c: Floats, soh_c_sd: Floats) -> Trend | None:
    """From a history in rising time, with NaN where SOH_C was unknown. None if it is too short."""
    known = np.isfinite(soh_c + soh_c_sd)
    if known.any():
        known &= soh_c_sd <= _CONVERGED * soh_c_sd[known][-1]
    time_s, soh_c, soh_c_sd = time_s[known], soh_c[known], soh_c_sd[known]
    if len(time_s) < _FEWEST_POINTS or (span_s := time_s[-1] - time_s[0]) < _SHORTEST_S:
        return None
    age, level = _binned((time_s - time_s[-1]) / span_s, soh_c)
    if len(age) < _FEWEST_POINTS:
        return None
    # The start of the history counts a quarter as much as its end.
    (slope, end), covariance = np.polyfit(age, level, 1, w=2.0**age, cov=True)
    drift_variance = abs(soh_c_sd[0] ** 2 - soh_c_sd[-1] ** 2) + (_UNSHARED * soh_c_sd[-1]) ** 2
    slope_sd = np.sqrt(covariance[0, 0] + drift_variance)
    recent = level[-1] - slope * age[-1]
    level_sd = np.sqrt(soh_c_sd[-1] ** 2 + (recent - end) ** 2)
    of_level, of_slope, of_change, of_bend = _draws()
    rate_per_s = np.maximum(slope_sd * of_slope - slope, 1e-9) / span_s * np.exp(RATE_CHANGE_SD * of_change)
    years = span_s / YEAR_S
    futures = recent + level_sd * of_level, rate_per_s, BEND + BEND_SD * of_bend
    paced_at = float(np.average(level, weights=4.0**age))
    return Trend(float(time_s[-1]), float(-slope / years), float(slope_sd / years), paced_at, *futures)


def _binned(age: Floats, soh_c: Floats) -> tuple[Floats, Floats]:
    """Means over equal stretches of time. Neighbouring estimates share their errors, so many are no better than one."""
    bins = np.minimum(((age + 1) * _BINS).astype(np.int64), _BINS - 1)
    counts = np.bincount(bins)
    filled = counts > 0
    return np.bincount(bins, age)[filled] / counts[filled], np.bincount(bins, soh_c)[filled] / counts[filled]


@cache
def _draws() -> Floats:
    """Always the same, so that one history gives one forecast."""
    half = np.random.default_rng(0).standard_normal((4, _PATHS // 2))
    return np.concatenate((half, -half), axis=1)
