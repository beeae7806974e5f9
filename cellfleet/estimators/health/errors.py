"""How far one swing's voltages stray from the pack's own curve, and how those errors hang together."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health.course import COLDNESS, HYSTERESIS_V, Course
from cellfleet.estimators.health.voltage import Response
from cellfleet.estimators.lithium.tables import GRID_SOCS

_SENSOR_V = 0.0007
_CURVE_V, _CURVE_SOC = 0.003, 0.003  # the curve lies this much higher or later from one day to the next
_LOAD_SHARE, _WARMTH_SHARE = 0.04, 0.03  # of the overpotential: from place to place, and for the whole swing
# Each make has small steps in its curve that no smooth table holds. A high current smears them.
_DETAIL_V, _DETAIL_SOC, _SMEARING_C = 0.008, 0.03, 0.35
_SHARED_SOC = 0.15  # over which those errors persist
_OWN_SHARE = 0.3  # of them, which each point has to itself
_HYSTERESIS_SHARE, _PLATEAU_V = 0.6, 0.4  # on a plateau the branch depends on more of the past than is followed
_PULSED_SHARE, _PULSED_AT_EMPTY = 0.03, 10.0  # pulses do not average out, least of all where they reach the knee
_MILD_COLDNESS, _COLD_GROWTH = 0.3, 1.7  # below about 17 °C, a cell's inside is far from its surface and its probe
_COLLAPSE_V, _COLLAPSE_SOC = 2.0, 0.002  # where the curve is steeper than this, it is never twice the same
# Not all that goes in comes out, and capacity is what comes out.
_CHARGE_GAIN_SD, _DISCHARGE_GAIN_SD, _COUNTING_DRIFT = 0.012, 0.004, 0.002


class Noise(NamedTuple):
    """Factors on the usual errors."""

    at_rest: float = 1.0
    under_load: float = 1.0
    in_detail: float = 1.0


def miscount(course: Course) -> Floats:
    """The covariance of the charge counted up to each point."""
    walk = course.miscount + _COUNTING_DRIFT**2 * course.travel
    charged, drawn = (course.travel + course.net) / 2, (course.travel - course.net) / 2
    gains = _CHARGE_GAIN_SD**2 * np.outer(charged, charged) + _DISCHARGE_GAIN_SD**2 * np.outer(drawn, drawn)
    return np.asarray(np.minimum.outer(walk, walk) + gains)


def model_errors(course: Course, response: Response, soc: Floats, noise: Noise) -> Floats:
    """Their covariance, as (cells, points, points)."""
    cold = np.exp(_COLD_GROWTH * np.maximum(course.drivers[:, COLDNESS] - _MILD_COLDNESS, 0))
    slope_v, load_v = response.slope_v, noise.under_load * cold * response.load_v
    hysteresis_v = (
        _HYSTERESIS_SHARE * course.by_soc[:, GRID_SOCS // 2, HYSTERESIS_V] / (1 + (slope_v / _PLATEAU_V) ** 2)
    )
    pulsed_v = _PULSED_SHARE * course.restless_v * (1 + _PULSED_AT_EMPTY * np.exp(-np.maximum(soc, 0) / _SHARED_SOC))
    resting_v = (
        noise.at_rest * cold * np.sqrt(_CURVE_V**2 + (_CURVE_SOC * slope_v) ** 2 + hysteresis_v**2 + pulsed_v**2)
    )
    way = np.cumsum(np.abs(np.diff(course.net, prepend=0)))
    apart = np.abs(way[:, None] - way) * (np.sqrt(3) / _SHARED_SOC)
    alike = (1 + apart) * np.exp(-apart) + _OWN_SHARE**2 * np.eye(len(apart))
    covariance = outer(resting_v) * alike + outer(load_v) * (_LOAD_SHARE**2 * alike + _WARMTH_SHARE**2)
    detail_v = noise.in_detail * _DETAIL_V / (1 + (course.rate / _SMEARING_C) ** 2)
    close = np.exp(-(((course.net[:, None] - course.net) / _DETAIL_SOC) ** 2) / 2)
    covariance += np.outer(detail_v, detail_v) * close
    own_v2 = _SENSOR_V**2 + (_PULSED_SHARE * course.restless_v) ** 2
    np.einsum("cpp->cp", covariance)[:] += own_v2 + (_COLLAPSE_SOC * np.maximum(slope_v - _COLLAPSE_V, 0)) ** 2
    return np.asarray(covariance)


def outer(values: Floats) -> Floats:
    return values[:, :, None] * values[:, None, :]
