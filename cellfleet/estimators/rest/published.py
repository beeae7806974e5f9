"""The three published solvers for V(t) = OCV + Σ a·exp(-t/τ), for comparison with the Bayesian one.

Each reports the uncertainty that its own algebra gives. None allows for model error, so from a short
rest they can be volts off and not know it.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.rest.curve import Forecast, decays
from cellfleet.estimators.rest.priors import TERMS

TIME_CONSTANTS_S = 1 / np.array([1.39556e-2, 2.54712e-3, 4.4784e-4, 8.61326e-5, 7.37354e-6])
_START_AMPLITUDE_V = 0.5
_KALMAN_NOISE_V2 = 1e-7

# Ages and voltages seen, time constants, a first guess of the OCV, and the ages to predict.
Solver = Callable[[Floats, Floats, Floats, float, Floats], Forecast]


def levenberg_marquardt(
    age_s: Floats, voltage_v: Floats, time_constants_s: Floats, guess_v: float, ahead_s: Floats
) -> Forecast:
    """Fit all eleven parameters. Time constants are fitted by their logarithms, to keep them positive."""
    _need_readings(age_s, 2 * TERMS + 1)

    def unpack(parameters: Floats) -> tuple[Floats, Floats]:
        return parameters[: TERMS + 1], np.exp(parameters[TERMS + 1 :].clip(-5, 25))

    def voltage(parameters: Floats, at_s: Floats) -> Floats:
        linear, taus_s = unpack(parameters)
        return _terms(at_s, taus_s) @ linear

    def jacobian(parameters: Floats, at_s: Floats) -> Floats:
        linear, taus_s = unpack(parameters)
        terms = _terms(at_s, taus_s)
        relative_age = np.divide.outer(np.nan_to_num(at_s, posinf=0.0), taus_s)
        return np.hstack([terms, terms[:, 1:] * linear[1:] * relative_age])

    start = np.concatenate([_start(guess_v), np.log(time_constants_s)])
    fit = least_squares(
        lambda x: voltage(x, age_s) - voltage_v,
        start,
        lambda x: jacobian(x, age_s),
        method="lm",
        max_nfev=500,
    )
    return Forecast(voltage(fit.x, ahead_s), _fit_sd(fit.jac, fit.fun, jacobian(fit.x, ahead_s)))


def linear_least_squares(
    age_s: Floats, voltage_v: Floats, time_constants_s: Floats, guess_v: float, ahead_s: Floats
) -> Forecast:
    """Fit the OCV and the amplitudes, with fixed time constants."""
    _need_readings(age_s, TERMS + 1)
    seen, ahead = _terms(age_s, time_constants_s), _terms(ahead_s, time_constants_s)
    linear = np.linalg.lstsq(seen, voltage_v, rcond=1e-15)[0]
    return Forecast(ahead @ linear, _fit_sd(seen, seen @ linear - voltage_v, ahead))


def kalman_filter(
    age_s: Floats, voltage_v: Floats, time_constants_s: Floats, guess_v: float, ahead_s: Floats
) -> Forecast:
    """Six constant states, from P = I, in Potter's square-root form, since R is ten million times less."""
    state, root = _start(guess_v), np.eye(TERMS + 1)
    for terms, reading_v in zip(_terms(age_s, time_constants_s), voltage_v, strict=True):
        spread = terms @ root
        variance = spread @ spread + _KALMAN_NOISE_V2
        gain = root @ spread / variance
        state += gain * (reading_v - terms @ state)
        root -= np.outer(gain, spread) / (1 + np.sqrt(_KALMAN_NOISE_V2 / variance))
    ahead = _terms(ahead_s, time_constants_s)
    return Forecast(ahead @ state, np.linalg.norm(ahead @ root, axis=1))


SOLVERS: dict[str, Solver] = {
    "levenberg-marquardt": levenberg_marquardt,
    "least-squares": linear_least_squares,
    "kalman": kalman_filter,
}


def _terms(age_s: Floats, time_constants_s: Floats) -> Floats:
    return np.column_stack([np.ones(len(age_s)), decays(age_s, time_constants_s)])


def _start(guess_v: float) -> Floats:
    return np.array([guess_v, *[_START_AMPLITUDE_V] * TERMS])


def _need_readings(age_s: Floats, parameters: int) -> None:
    if len(age_s) <= parameters:
        raise InputError(f"this solver needs more than {parameters} readings, and the rest has {len(age_s)}")


def _fit_sd(jacobian: Floats, residual_v: Floats, ahead: Floats) -> Floats:
    noise_v = np.sqrt(residual_v @ residual_v / (len(residual_v) - jacobian.shape[1]))
    sd_v: Floats = noise_v * np.linalg.norm(ahead @ np.linalg.pinv(jacobian, rcond=1e-15), axis=1)
    return sd_v
