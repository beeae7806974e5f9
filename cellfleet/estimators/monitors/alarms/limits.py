"""The limits that single readings are held to. docs/reference/alerts.md gives the reasons."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lithium.model import LithiumModel
from cellfleet.estimators.monitors.alarms.latch import RULE, Records
from cellfleet.estimators.monitors.chemistry import family_of


class Watch(IntEnum):
    """The alarms that are judged on every row, one of each for a pack."""

    THERMAL_RUNAWAY = 0
    OVER_VOLTAGE = 1
    UNDER_VOLTAGE = 2
    OVER_TEMPERATURE = 3
    COLD_CHARGING = 4
    HOT_SPOT = 5
    VOLTAGE_SENSOR = 6
    PROBE = 7
    CURRENT_SENSOR = 8
    CHEMISTRY = 9
    SENSE_WIRE = 10  # its rule only: each pair of cells has its own latch


class Limits(NamedTuple):
    lithium: bool
    min_v: float
    max_v: float
    low_v: float
    critical_low_v: float
    high_v: float
    critical_high_v: float
    hot_c: float
    critical_hot_c: float
    capacity_ah: float
    rated: bool
    # Between these the voltage is a fair measure of charge. Beyond, healthy cells fan out.
    gentle_from_v: float
    gentle_to_v: float
    steepness: float  # how many times more voltage than in a nickel cell a difference of charge makes
    family: int
    totals_only: bool  # the columns are then the mean, the lowest and the highest cell


_GENTLE_FROM_SOC = 0.15
_NICKEL_V_PER_SOC, _STEEP_V_PER_SOC = 1.0, 2.0


def limits_of(model: CellModel, spec: PackSpec) -> Limits:
    min_v, max_v = model.voltage_limits_v(spec)
    rating_ah = model.rating_ah(spec)
    size = float(rating_ah or model.capacity_ah), rating_ah is not None
    kind = family_of(model, spec), spec.totals_only
    if isinstance(model, LithiumModel):
        # LFP's electrolyte is far from its limit at full charge, and its fullest cell always overshoots.
        over_v, critical_v = (0.15, 0.5) if model.chemistry == "lfp" else (0.05, 0.2)
        voltages = min_v - 0.05, min_v - 0.5, max_v + over_v, max_v + critical_v
        return Limits(True, min_v, max_v, *voltages, 55.0, 70.0, *size, *_shape_of_curve(model), *kind)
    # Chargers raise the voltage in frost, engine bays are hot, and a flat battery is no danger.
    blocks = model.blocks(spec)
    voltages = min_v - 0.1 * blocks, 0.0, max_v + 0.7 * blocks, max_v + 1.7 * blocks
    return Limits(False, min_v, max_v, *voltages, 75.0, 90.0, *size, 0.0, 0.0, 1.0, *kind)


def _shape_of_curve(model: LithiumModel) -> tuple[float, float, float]:
    soc = np.linspace(_GENTLE_FROM_SOC, 1.0, 18)
    ocv_v = np.interp(soc, model.ocv.soc, model.ocv.voltage_v)
    slopes = np.diff(ocv_v) / np.diff(soc)
    steepness = max(float(np.median(slopes)) / _NICKEL_V_PER_SOC, 1.0)
    steep = (slopes > _STEEP_V_PER_SOC * steepness) & (soc[1:] > 0.5)
    return float(ocv_v[0]), float(ocv_v[steep.argmax()] if steep.any() else np.inf), steepness


def _rules(voltage_s: float) -> Records:
    rules = {
        Watch.THERMAL_RUNAWAY: (1, 0, 3600),
        Watch.OVER_VOLTAGE: (3, voltage_s, 300),
        Watch.UNDER_VOLTAGE: (3, voltage_s, 300),
        Watch.OVER_TEMPERATURE: (2, 0, 300),
        Watch.COLD_CHARGING: (3, 120, 600),
        Watch.HOT_SPOT: (3, 600, 3600),
        Watch.VOLTAGE_SENSOR: (1, 0, 300),
        Watch.PROBE: (1, 0, 300),
        Watch.CURRENT_SENSOR: (1, 0, 300),
        Watch.CHEMISTRY: (3, voltage_s, 300),
        Watch.SENSE_WIRE: (1, 0, 300),
    }
    return np.array([rules[watch] for watch in Watch], RULE)


LITHIUM_RULES = _rules(voltage_s=2)
LEAD_ACID_RULES = _rules(voltage_s=60)  # longer than any crank
