"""The eight published batteries, and noisy captures of them from a solver that shares nothing with the fit."""

import numpy as np
from scipy.signal import lfilter

from cellfleet.estimators.core.samples import Capture
from cellfleet.estimators.lead_acid.battery_type.train import LabelledBattery

# Measured by Furukawa Electric, at 25 °C and full charge.
PUBLISHED = [
    LabelledBattery(case_width_mm=width, type=kind, model=model, rohm_ohm=rohm, rct1_ohm=rct1, c1_f=c1)
    for width, kind, model, rohm, rct1, c1 in (
        (129, "ordinary", "C 46B24", 0.00807, 0.00310, 2.255),
        (129, "ordinary", "A 55B24", 0.00682, 0.00386, 1.700),
        (129, "start-stop", "B M-42", 0.00648, 0.00226, 2.543),
        (129, "start-stop", "C N-55", 0.00559, 0.00292, 2.573),
        (173, "ordinary", "B 80D23", 0.00593, 0.00268, 2.856),
        (173, "ordinary", "D 80D23", 0.00600, 0.00320, 2.150),
        (173, "start-stop", "B Q-85", 0.00466, 0.00153, 2.890),
        (173, "start-stop", "D S-95", 0.00342, 0.00164, 4.111),
    )
]
_FINE = 50


def capture_of(traits, rng, purpose="pulse", rate_hz=None, time_s=0.0, temperature_c=25.0):
    """Five 20 A pulses at 10 kHz with 1 mV of noise, or a crank at 2 kHz with 5 mV. The edges fall anywhere."""
    rohm_ohm, rct1_ohm, c1_f = traits
    rate_hz = rate_hz or (10_000.0 if purpose == "pulse" else 2000.0)
    step_s = 1 / (_FINE * rate_hz)
    on_s = np.maximum(np.arange(0, 0.5, step_s) - 0.02 - rng.random() / rate_hz, 0)
    if purpose == "pulse":
        current_a, noise_a, noise_v = -20.0 * (on_s > 0) * (on_s % 0.1 < 0.05), 0.05, 0.001
    else:
        turning_a = 150 * (1 + 0.2 * np.sin(60 * on_s))
        current_a = (turning_a + 450 * np.exp(-on_s / 0.05)) * np.expm1(-on_s / 0.002)
        noise_a, noise_v = 1.0, 0.005
    voltage_v = 12.7 + rohm_ohm * (current_a - 3)
    for ohm, tau_s in ((rct1_ohm, rct1_ohm * c1_f), (rng.uniform(0.001, 0.004), rng.uniform(0.06, 0.4))):
        voltage_v += lfilter([0, ohm * step_s / tau_s], [1, step_s / tau_s - 1], current_a)
    current_a, voltage_v = current_a[::_FINE] - 3, voltage_v[::_FINE]
    current_a, voltage_v = rng.normal(current_a, noise_a).round(2), rng.normal(voltage_v, noise_v).round(4)
    return Capture(time_s, rate_hz, current_a, voltage_v, temperature_c, purpose)
