"""The Bayesian solver: a rest is some known shape, at some size, plus a departure from it and noise.

    V(t) = OCV + size·(shape(t) + looseness·departure(t)) + noise

The departure is a Gaussian process, made of many exponentials whose amplitudes vary smoothly with
their time constants. For a given shape, size, looseness and noise the prediction is linear and exact.
Those four are put on a grid, and the predictions are averaged by how well each explains the readings.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.rest.curve import EARLIEST_S, Curve, Forecast, decays
from cellfleet.estimators.rest.priors import RestPriors, RestShape, builtin_priors, plain_shapes

_MOST_BINS = 12

# The departure. Its settings were chosen by cross-validation over cell types: see benchmarks/accuracy/rest.py.
_SPECTRUM_S = np.geomspace(2.0, 131_072.0, 17)
_LITHIUM_SMOOTH_OVER_LOG_TAU, _LEAD_ACID_SMOOTH_OVER_LOG_TAU = 4.0, 3.0
_ROUGH_SHARE = 0.08
_LEAST_SLOPE_SHARE = 0.07
_UNSEEN_FACTOR = 2.0
_SIZE_SPREAD = 1.0  # fills in between the sizes of the grid

# The grid. A negative size is a shape upside down.
_SIZES = np.concatenate([2.0 ** np.arange(-6, 5), -(2.0 ** np.arange(-4, 4, 2))])
_LOG_SIZE_SD = 0.5
_UPSIDE_DOWN_WEIGHT = 0.1
_LOOSENESSES = (0.09, 0.3, 1.0)
_NOISE_STEPS = (1.0, 3.5, 12.0, 40.0)
_NOISE_WEIGHTS = (1.0, 1.0, 0.1, 0.01)
_SHARED_NOISE = 0.1  # the share of a reading's noise variance, such as rounding, that no averaging removes
# An exponent on the likelihood: the model is not exact, so no one shape may win outright.
_LITHIUM_TRUST, _LEAD_ACID_TRUST = 0.75, 0.6

# Per e-fold of age: self-discharge, cooling and phase changes, of which the first minutes show nothing.
_LITHIUM_DRIFT_V = 0.0003
_LEAD_ACID_DRIFT_V = 0.006
_DRIFT_UNTIL_S = 100_000.0  # but for no less than 7 times the age so far, and no more than 50

_SIMILAR_C = 12.0
_UNLIKE_WEIGHT = 0.05
_FALLBACK_WEIGHT = 0.1  # of the built-in shapes together, beside learned ones
_PLAIN_WEIGHT = 0.2

_JUST_STOPPED_S = 120.0
_JUST_STOPPED_WEIGHT = 0.05  # that the load ran until nearly the end of a gap


class Predictor:
    """Holds what depends on the priors alone. Lead-acid voltages are those of 12 V."""

    def __init__(self, weighted: list[tuple[RestPriors, float]], lead_acid: bool) -> None:
        groups = [(priors.shapes, weight) for priors, weight in weighted]
        groups.append((plain_shapes(lead_acid), _PLAIN_WEIGHT * weighted[-1][1]))
        shapes = [shape for members, _ in groups for shape in members]
        self._weights = np.array([weight / len(members) for members, weight in groups for _ in members])
        self._time_constants_s = np.array([shape.time_constants_s for shape in shapes])
        self._amplitudes_v = np.array([shape.amplitudes_v for shape in shapes])
        self._temperature_c = np.array([shape.temperature_c for shape in shapes], float)
        self._ocv_v = np.array([shape.ocv_v for shape in shapes], float)
        smooth_over = _LEAD_ACID_SMOOTH_OVER_LOG_TAU if lead_acid else _LITHIUM_SMOOTH_OVER_LOG_TAU
        self._departure = np.array([_departure_covariance(shape, smooth_over) for shape in shapes])
        self._trust = _LEAD_ACID_TRUST if lead_acid else _LITHIUM_TRUST
        self._lead_acid = lead_acid
        self._drift_v = _LEAD_ACID_DRIFT_V if lead_acid else _LITHIUM_DRIFT_V
        self._similar_v = 0.6 if lead_acid else 0.15
        noises_v = (1e-3 if lead_acid else 1e-4) * np.array(_NOISE_STEPS)
        size, looseness, noise_v = (axis.ravel() for axis in np.meshgrid(_SIZES, _LOOSENESSES, noises_v))
        self._size, self._spread, self._noise = size, (size * looseness) ** 2, noise_v**2
        student_t = -2.5 * np.log1p((np.log(np.abs(size)) / _LOG_SIZE_SD) ** 2 / 4)
        self._grid_log_prior = (
            student_t + (size < 0) * np.log(_UPSIDE_DOWN_WEIGHT) + np.log(np.interp(noise_v, noises_v, _NOISE_WEIGHTS))
        )

    def predict_after_gap(self, curve: Curve, ages_s: Floats, gap_s: float) -> Forecast:
        """As `predict`, with ages counted from the end of a gap, at some time in which the load went off."""
        if not gap_s:
            return self.predict(curve, ages_s)
        forecasts = [
            self.predict(replace(curve, age_s=curve.age_s + hidden_s), ages_s + hidden_s)
            for hidden_s in (_JUST_STOPPED_S, gap_s / 2)
        ]
        log_prior = np.log([_JUST_STOPPED_WEIGHT, 1 - _JUST_STOPPED_WEIGHT])
        weights, log_evidence = _normalised(log_prior + [forecast.log_evidence for forecast in forecasts])
        means_v = np.array([forecast.voltage_v for forecast in forecasts])
        variances = np.array([forecast.sd_v for forecast in forecasts]) ** 2
        mean_v, sd_v = _moments(weights, means_v, variances)
        if len(curve.age_s) == 1 and not self._lead_acid:
            # One reading shows no direction, and that most rests on record follow a discharge is no guide.
            mean_v, sd_v = np.full_like(mean_v, curve.voltage_v[0]), np.hypot(sd_v, mean_v - curve.voltage_v[0])
        return Forecast(mean_v, sd_v, log_evidence)

    def predict(self, curve: Curve, ages_s: Floats) -> Forecast:
        """The voltage at some ages, where an infinite age gives the OCV."""
        curve = curve.since(EARLIEST_S)[-_MOST_BINS:]
        last_s, last_v = curve.age_s[-1], curve.voltage_v[-1]
        # Everything is counted from the last bin, which takes the unknown OCV out of the problem.
        left_v, shape_v, covariance = self._prior(np.concatenate([curve.age_s, ages_s]), len(curve.age_s) - 1)
        rises_v, variances, log_likelihood = self._condition(curve, shape_v, covariance)
        log_prior = self._grid_log_prior + np.log(self._resemblance(curve, left_v))[:, None]
        weights, log_evidence = _normalised((self._trust * log_likelihood + log_prior).ravel())
        rise_v, sd_v = _moments(weights, rises_v.mT.reshape(len(weights), -1), variances.mT.reshape(len(weights), -1))
        # A smooth departure overshoots where a curve flattens out. A voltage that slows has rather stopped.
        trend_v = last_v - curve.voltage_v[(len(curve.age_s) - 1) // 2]
        rise_v[(rise_v * trend_v < 0) & (ages_s > last_s)] = 0
        drift_v = self._drift_v * np.log(np.clip(ages_s / last_s, 1, np.clip(_DRIFT_UNTIL_S / last_s, 7, 50)))
        return Forecast(last_v + rise_v, np.hypot(sd_v, drift_v), log_evidence)

    def _condition(self, curve: Curve, shape_v: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """By shape, age and grid point: the rise from the last bin and its variance; and the log likelihood."""
        last = len(curve.age_s) - 1
        past, future = slice(last), slice(last + 1, None)
        noise_share = 1 / curve.count + _SHARED_NOISE
        rotation, gains = _diagonalise(covariance[:, past, past], np.diag(noise_share[past]) + noise_share[last])
        seen_v = (rotation @ (curve.voltage_v[past] - curve.voltage_v[last]))[:, :, None]
        miss_v = seen_v - self._size * (rotation @ shape_v[:, past, None])
        precision = 1 / (self._spread * gains[:, :, None] + self._noise)
        pull = miss_v * precision

        # The future is linked to the past by the departure, and by the last bin's noise, which both include.
        link = (rotation @ covariance[:, past, future]).mT
        noise_link = rotation.sum(axis=2)[:, None] * noise_share[last]
        rise_v = (
            self._size * shape_v[:, future, None] + self._spread * (link @ pull) + self._noise * (noise_link @ pull)
        )
        variance = self._spread * covariance.diagonal(0, 1, 2)[:, future, None] + self._noise * noise_share[last]
        variance -= self._spread**2 * (link**2 @ precision) + self._noise**2 * (noise_link**2 @ precision)
        variance -= 2 * self._spread * self._noise * ((link * noise_link) @ precision)
        log_likelihood = (np.log(precision.prod(axis=1)) - np.einsum("sbg,sbg->sg", miss_v, pull)) / 2
        return rise_v, np.maximum(variance, 0), log_likelihood

    def _prior(self, ages_s: Floats, origin: int) -> tuple[Floats, Floats, Floats]:
        """By shape: what is left to relax at the origin, then the change from there and its covariance."""
        left_v = (decays(ages_s, self._time_constants_s) * self._amplitudes_v).sum(axis=2).T
        shape_v = left_v - left_v[:, origin, None]
        basis = decays(ages_s, _SPECTRUM_S)
        basis -= basis[origin]
        resizing = _SIZE_SPREAD**2 * shape_v[:, :, None] * shape_v[:, None, :]
        return left_v[:, origin], shape_v, basis @ self._departure @ basis.T + resizing

    def _resemblance(self, curve: Curve, left_v: Floats) -> Floats:
        """Each shape's weight, given the rest's temperature and, in place of its SOC, its voltage."""
        warmer = (curve.temperature_c - self._temperature_c) / _SIMILAR_C
        higher = (curve.voltage_v[-1] - self._ocv_v - left_v) / self._similar_v
        distances = np.nan_to_num(np.array([warmer, higher]), nan=1.0)
        weights: Floats = self._weights * (np.exp(-0.5 * distances**2) + _UNLIKE_WEIGHT).prod(axis=0)
        return weights


@lru_cache(maxsize=256)
def predictor_for(learned: RestPriors | None, lead_acid: bool) -> Predictor:
    """Learned shapes come first, but a rest unlike any of them falls back on the chemistry's."""
    builtin = builtin_priors(lead_acid)
    if learned is None:
        return Predictor([(builtin, 1.0)], lead_acid)
    return Predictor([(learned, 1.0), (builtin, _FALLBACK_WEIGHT)], lead_acid)


def _departure_covariance(shape: RestShape, smooth_over_log_tau: float) -> Floats:
    """Of the amplitudes over `_SPECTRUM_S`. Each is as uncertain as the shape is steep at that age."""
    relative_age = np.divide.outer(_SPECTRUM_S, shape.time_constants_s)
    slope_v = (relative_age * np.exp(-relative_age)) @ np.abs(shape.amplitudes_v)
    typical_v = np.interp([60.0, 300.0, 1500.0], _SPECTRUM_S, slope_v)
    slope_v = np.where(_SPECTRUM_S < 60.0, np.maximum(slope_v, typical_v[0]), slope_v)
    seen = (shape.seen_from_s <= _SPECTRUM_S) & (shape.seen_to_s >= _SPECTRUM_S)
    log_tau = np.log(_SPECTRUM_S)
    sd_v = (slope_v + _LEAST_SLOPE_SHARE * typical_v.mean()) * np.where(seen, 1.0, _UNSEEN_FACTOR)
    sd_v *= log_tau[1] - log_tau[0]
    smooth = np.exp(-0.5 * (np.subtract.outer(log_tau, log_tau) / smooth_over_log_tau) ** 2)
    covariance: Floats = np.outer(sd_v, sd_v) * (smooth + _ROUGH_SHARE * np.eye(len(log_tau)))
    return covariance


def _diagonalise(signals: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each signal covariance, the map that makes it diagonal and the noise white; and that diagonal."""
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    gains, axes = np.linalg.eigh(whiten @ signals @ whiten.T)
    return axes.mT @ whiten, np.maximum(gains, 0.0)


def _normalised(log_weights: Floats) -> tuple[Floats, float]:
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    return weights / weights.sum(), float(peak + np.log(weights.sum()))


def _moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """A mixture's mean, and the sd of a Gaussian with about its mean absolute error.

    Its true variance would be set by a few wild and very unlikely members.
    """
    mean = weights @ means
    return mean, weights @ np.sqrt(variances + np.pi / 2 * (means - mean) ** 2)
