"""Rests with a known answer."""

import numpy as np

from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.rest.curve import decays
from cellfleet.estimators.rest.priors import RestShape

# Furukawa Electric's fit to 72 h of a 12 V 5.5 Ah battery at -20 °C, after 600 s at 15 V.
PAPER_SHAPE = RestShape(
    time_constants_s=[round(1 / b, 1) for b in (1.6509243e-2, 2.727987e-3, 4.77583e-4, 8.45466e-5, 7.88618e-6)],
    amplitudes_v=(0.18165, 0.4194, 0.95336, 0.26797, 0.32843),
    ocv_v=12.8099,
    temperature_c=-20,
    seen_from_s=15,
    seen_to_s=72 * 3600,
)


def log_of(time_s, current_a, voltage_v, temperature_c=25.0):
    """Screened samples, from a current and a temperature that may be constants."""
    voltage_v = np.array(voltage_v, float).reshape(len(time_s), -1)
    current_a = np.broadcast_to(current_a, len(time_s)).astype(float)[:, None].copy()
    return Samples(np.array(time_s, float), current_a, voltage_v, np.full(voltage_v.shape, temperature_c))


def paper_log(rng, rest_s, vary=0.0, noise_v=0.001):
    """The published test, with each amplitude and time constant changed by up to the share `vary`."""
    time_s = np.concatenate([np.arange(-600.0, 1801.0), np.arange(1860.0, rest_s + 1, 60.0)])
    stretch, scale = rng.uniform(1 - vary, 1 + vary, (2, 5))
    terms = decays(time_s.clip(0), stretch * PAPER_SHAPE.time_constants_s)
    voltage_v = np.where(time_s < 0, 15.0, PAPER_SHAPE.ocv_v + terms @ (scale * PAPER_SHAPE.amplitudes_v))
    return log_of(time_s, np.where(time_s < 0, 1.0, 0.0), voltage_v + rng.normal(0, noise_v, len(time_s)), -20.0)
