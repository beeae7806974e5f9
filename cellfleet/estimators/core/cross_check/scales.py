"""How far a sound cell's voltage moves, with charge and without."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.spec import PackSpec

FLAT_V_PER_SOC = 0.02  # LFP's plateau, the flattest that there is
HOUR_S = 3600.0
GAP_S = 900.0  # sparse loggers send every ten minutes

_LEAST_OHM_AH_PER_V = 0.005  # resistance times capacity, per volt, of a hot cell built for power
_STEADY_SOC = np.linspace(0.1, 0.95, 10)  # beyond, the voltage relaxes for hours


class Scales(NamedTuple):
    sign: float
    rating_ah: float  # 0 if unknown
    typical_ah: float
    least_ohm_ah: float
    steady_from_v: float  # this and the next: where a cell settles soon after a load
    steady_to_v: float
    least_v_per_soc: float  # between those
    swing_v: float  # more than noise, warming or late relaxation move a cell under a steady current
    apart_v: float  # no sound cell stays put while the others move this far
    offset_rate: float  # a smaller current may be the sensor's own
    lithium: float  # 1 or 0. Chargers hold a lead-acid battery's voltage, and every parked car drains one unseen.


def scales_of(model: ModelBase, spec: PackSpec, nominal_v: float) -> Scales:
    """`nominal_v` is that of a lead-acid battery."""
    pack = float(spec.current_sign), float(model.rating_ah(spec) or 0.0), float(model.capacity_ah)
    curve = getattr(model, "ocv", None)
    if curve is None:
        # Per 12 V. Surface charge lies above 12.7 V, and a sensor that must read a crank is coarse near zero.
        volts = nominal_v / 12 * np.array([14.8 * _LEAST_OHM_AH_PER_V, 11.5, 12.7, 0.5, 0.3, 0.5])
        least_ohm_ah, from_v, to_v, v_per_soc, swing_v, apart_v = volts.tolist()
        return Scales(*pack, least_ohm_ah, from_v, to_v, v_per_soc, swing_v, apart_v, 1 / 25, 0.0)
    ocv_v = np.interp(_STEADY_SOC, curve.soc, curve.voltage_v)
    slopes = np.diff(ocv_v) / np.diff(_STEADY_SOC)
    steepness = max(float(np.median(slopes)), 1.0)  # nickel cells have up to 1 V from empty to full, sodium ones 2
    has_plateau = slopes.min() < 10 * FLAT_V_PER_SOC
    return Scales(
        *pack,
        _LEAST_OHM_AH_PER_V * model.voltage_max_v,
        float(ocv_v[0]),
        float(ocv_v[-1]),
        # One cell's curve has flatter stretches than a model's, which is smoothed.
        FLAT_V_PER_SOC if has_plateau else float(slopes.min()) / 2,
        0.05 * steepness,
        # A cell can stay on the plateau while the others climb its end.
        0.2 if has_plateau else 0.05 * steepness,
        1 / 50,
        1.0,
    )
