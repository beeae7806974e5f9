"""Fits a series resistance and two RC pairs to a pulse or a crank, and corrects them to 25 °C and full."""

import math
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Floats
from cellfleet.estimators.core.spec import Checked

LOWEST_RATE_HZ = 1000.0

_MOST_POINTS = 20_000
_BEFORE_S = 0.05
_CRANK_S = 0.15  # later on, diffusion matters more than the circuit allows
_LEAST_STEP_A = 0.5
_FAST_S = np.geomspace(0.001, 0.03, 7)
_SLOW_S = np.array([0.04, 0.15, 0.6, 2.5])
_MOST_ITERATIONS = 12
_WORST_SD = 0.15

# Typical of flooded batteries, for Rohm, Rct1 and C1. Acid conducts and reacts more slowly in the cold,
# and a discharge thins it and covers the plates.
_ACTIVATION_K = np.array([700.0, 1500.0, 0.0])
_LOG_CHANGE_TO_EMPTY = np.array([0.55, 0.7, -0.5])
CORRECTION_DOUBT = 0.3  # the share of a correction that may be wrong

Ohms = Annotated[float, Field(ge=1e-5, le=1)]
Farads = Annotated[float, Field(ge=1e-3, le=1000)]
_Share = Annotated[float, Field(ge=0, le=10)]


class Traits(Checked):
    """What tells batteries apart, for 12 V."""

    rohm_ohm: Ohms
    rct1_ohm: Ohms
    c1_f: Farads

    def array(self) -> Floats:
        return np.array([self.rohm_ohm, self.rct1_ohm, self.c1_f])

    @staticmethod
    def of(values: Floats) -> "Traits":
        rohm_ohm, rct1_ohm, c1_f = (float(f"{value:.5g}") for value in values)
        return Traits(rohm_ohm=rohm_ohm, rct1_ohm=rct1_ohm, c1_f=c1_f)


class Pulse(Checked):
    """One capture's result."""

    measured: Traits
    corrected: Traits = Field(description="At 25 °C and full charge.")
    relative_sd: tuple[_Share, _Share, _Share] = Field(description="Of the fit, without the correction's.")

    def log_correction(self) -> Floats:
        return np.log(self.corrected.array() / self.measured.array())


def capture_parameters(
    capture: Capture, soc: float, blocks: int = 1, temperature_c: float | None = None
) -> dict[str, Any] | None:
    """A `Pulse` for an event's data, or None if the capture does not show one."""
    try:
        return fit_pulse(capture, soc, blocks, temperature_c).model_dump(mode="json")
    except ValueError:
        return None


def fit_pulse(capture: Capture, soc: float, blocks: int = 1, temperature_c: float | None = None) -> Pulse:
    """`temperature_c` stands in if the capture has none; `blocks` is the nominal voltage over 12."""
    current_a, voltage_v = _window(capture)
    measured, relative_sd = _fit(current_a, voltage_v / blocks, 1 / capture.rate_hz)
    known_c = (c for c in (capture.temperature_c, temperature_c) if c is not None and -60 <= c <= 100)
    cold = 1 / (next(known_c, 25.0) + 273.15) - 1 / 298.15
    spent = 1 - min(max(soc, 0.0), 1.0)
    change = _ACTIVATION_K * cold + _LOG_CHANGE_TO_EMPTY * spent * (1 + spent) / 2
    return Pulse(
        measured=Traits.of(measured),
        corrected=Traits.of(measured * np.exp(-change)),
        relative_sd=relative_sd.round(4).tolist(),
    )


def _window(capture: Capture) -> tuple[Floats, Floats]:
    """The change of current, and the voltage, from just before the first step. Missing voltages stay NaN."""
    if capture.rate_hz < LOWEST_RATE_HZ:
        raise InputError(f"the fit needs {LOWEST_RATE_HZ:g} samples a second, and has {capture.rate_hz:g}")
    known = np.flatnonzero(np.isfinite(capture.current_a))
    if len(known) < max(20, 0.9 * len(capture.current_a)):
        raise InputError("the capture has too few readings")
    current_a = np.interp(np.arange(len(capture.current_a)), known, capture.current_a[known])
    current_a -= np.median(current_a[:3])
    swing_a = np.abs(current_a)
    if not _LEAST_STEP_A < swing_a.max() < 1e5:
        raise InputError("the capture shows no step of current")
    step = int(np.argmax(swing_a > swing_a.max() / 4))
    first = max(step - round(_BEFORE_S * capture.rate_hz), 0)
    after = round(_CRANK_S * capture.rate_hz) if capture.purpose == "crank" else _MOST_POINTS
    window = slice(first, step + min(after, _MOST_POINTS))
    return current_a[window], np.where(np.abs(capture.voltage_v) < 60, capture.voltage_v, np.nan)[window]


def _fit(current_a: Floats, voltage_v: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Rohm, Rct1 and C1 with their relative sds, by Gauss-Newton from the best point of a grid."""
    read = np.flatnonzero(~np.isnan(voltage_v))
    if len(read) < 20:
        raise InputError("the capture has too few readings")
    voltage_v = voltage_v[read]
    direct = np.array([np.ones(len(read)), current_a[read]])

    def terms(log_taus: Floats) -> Floats:
        return _lagged(current_a, step_s / np.exp(log_taus))[:, read]

    log_taus = _best_of_grid(direct, terms(np.log(_FAST_S)), terms(np.log(_SLOW_S)), voltage_v)
    for _ in range(_MOST_ITERATIONS):
        pairs = terms(log_taus)
        design = np.vstack([direct, pairs])
        linear = np.linalg.lstsq(design.T, voltage_v)[0]
        miss_v = voltage_v - linear @ design
        variance = miss_v @ miss_v / (len(read) - 6) + 1e-12
        jacobian = np.vstack([design, (terms(log_taus + 1e-4) - pairs) / 1e-4 * linear[2:, None]])
        # A weak prior on the time constants keeps this solvable where the second pair does not show.
        covariance = np.linalg.pinv(jacobian @ jacobian.T / variance + np.diag([0, 0, 0, 0, 1.0, 1.0]))
        move = (covariance @ jacobian @ miss_v)[4:].clip(-0.5 * variance, 0.5 * variance) / variance
        if abs(move[0]) < 1e-3 and abs(move[1]) < 2e-2:
            break
        log_taus = np.clip(log_taus + move, np.log([3e-4, _FAST_S[-1]]), np.log([_FAST_S[-1], 10.0]))
    return _traits(linear[1], linear[2], math.exp(log_taus[0]), covariance, _blind_s(current_a, step_s))


def _best_of_grid(direct: Floats, fast: Floats, slow: Floats, voltage_v: Floats) -> Floats:
    terms = np.vstack([direct, fast, slow])
    choices = np.array(list(product([0], [1], 2 + np.arange(len(fast)), 2 + len(fast) + np.arange(len(slow)))))
    products = (terms @ terms.T)[choices[:, :, None], choices[:, None, :]] + 1e-9 * np.eye(4)
    wanted = (terms @ (voltage_v - voltage_v.mean()))[choices, None]
    best = choices[np.argmax((np.linalg.solve(products, wanted) * wanted).sum(axis=(1, 2)))]
    log_taus: Floats = np.log(np.concatenate([_FAST_S, _SLOW_S])[best[2:] - 2])
    return log_taus


def _blind_s(current_a: Floats, step_s: float) -> float:
    """The sd of the moment of a step that falls between two samples. It trades Rohm against Rct1."""
    return float(step_s / math.sqrt(12) * (np.abs(np.diff(current_a)).max() / np.ptp(current_a)) ** 2)


def _traits(
    rohm_ohm: float, rct1_ohm: float, tau_s: float, covariance: Floats, blind_s: float
) -> tuple[Floats, Floats]:
    if min(rohm_ohm, rct1_ohm) < 1e-5:
        raise InputError("the voltage does not follow the current as a battery's does; check the current's sign")
    slopes = np.zeros((3, 6))
    slopes[0, 1], slopes[1, 2], slopes[2, 2], slopes[2, 4] = 1 / rohm_ohm, 1 / rct1_ohm, -1 / rct1_ohm, 1
    timing = blind_s / tau_s * np.array([rct1_ohm / rohm_ohm, 1, 1])
    relative_sd = np.sqrt(np.abs(np.diag(slopes @ covariance @ slopes.T)) + timing**2)
    if not relative_sd.max() < _WORST_SD:
        raise InputError("the capture is too noisy, or its step too small, to show the double layer")
    return np.array([rohm_ohm, rct1_ohm, tau_s / rct1_ohm]), relative_sd


@kernel
def _lagged(current_a: Floats, steps_in_taus: Floats) -> Floats:
    """The current through each pair's resistor, for a current that is linear between the points."""
    through_a = np.zeros((len(steps_in_taus), len(current_a)))
    for pair in range(len(steps_in_taus)):
        gone = -math.expm1(-steps_in_taus[pair])
        newest = 1 - gone / steps_in_taus[pair]
        for point in range(1, len(current_a)):
            inflow_a = newest * current_a[point] + (gone - newest) * current_a[point - 1]
            through_a[pair, point] = (1 - gone) * through_a[pair, point - 1] + inflow_a
    return through_a
