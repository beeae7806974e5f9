"""The current and voltage of a starter battery while it turns an engine over."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Floats

CRANK_RATE_HZ = 2000.0

_BEFORE_S, _CRANKING_S, _AFTER_S = 0.05, 0.6, 0.15
_STARTER_OHM = 0.011  # the stalled motor and its cables
_INRUSH_S = 0.0015
_SPIN_UP_S = 0.06
_TURNING_A = 150.0
_COMPRESSIONS_HZ = 9.0
_SECOND_PAIR_SHARE, _SECOND_PAIR_S = 0.35, 0.12  # the other electrode, against the first


class Circuit(NamedTuple):
    ohmic_ohm: float
    transfer_ohm: float
    double_layer_f: float


def crank_waveform(
    random: np.random.Generator, circuit: Circuit, inner_v: float, temperature_c: float
) -> tuple[Floats, Floats]:
    """An inrush into the stalled starter, a ripple with each compression, and the release."""
    time_s = np.arange(round((_BEFORE_S + _CRANKING_S + _AFTER_S) * CRANK_RATE_HZ)) / CRANK_RATE_HZ
    engaged_s = np.maximum(time_s - _BEFORE_S, 0)
    stalled_a = inner_v / (_STARTER_OHM + circuit.ohmic_ohm + circuit.transfer_ohm)
    stiff_oil = np.exp((25 - temperature_c) / 90)
    ripple = 1 + 0.2 * np.sin(2 * np.pi * _COMPRESSIONS_HZ * engaged_s)
    turning_a = _TURNING_A * random.uniform(0.93, 1.07) * stiff_oil * ripple
    motor_a = turning_a + (stalled_a - turning_a) * np.exp(-engaged_s / _SPIN_UP_S)
    current_a = motor_a * np.expm1(-engaged_s / _INRUSH_S) * (engaged_s < _CRANKING_S)
    first_a = _lagged(current_a, circuit.transfer_ohm * circuit.double_layer_f)
    second_a = _lagged(current_a, _SECOND_PAIR_S)
    pairs_v = circuit.transfer_ohm * (first_a + _SECOND_PAIR_SHARE * second_a)
    return current_a, inner_v + circuit.ohmic_ohm * current_a + pairs_v


def _lagged(current_a: Floats, lag_s: float) -> Floats:
    """The current through a pair's resistor, for a current that is linear between the points."""
    steps = 1 / (CRANK_RATE_HZ * lag_s)
    kept = np.exp(-steps)
    newest = 1 - (1 - kept) / steps
    inflow_a = newest * current_a + (1 - kept - newest) * np.r_[0, current_a[:-1]]
    size = 2 * len(current_a)
    response = np.fft.rfft(np.exp(-steps * np.arange(len(current_a))), size)
    return np.fft.irfft(np.fft.rfft(inflow_a, size) * response)[: len(current_a)]
