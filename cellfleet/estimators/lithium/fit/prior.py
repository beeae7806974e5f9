"""What a fit believes before the data: a cell like the chemistry's, with smooth departures from it."""

import numpy as np
from scipy import linalg

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.fit.voltage import CURVE_SOC, FITTED_SURFACES, GRID_C, GRID_SOC, KNOTS, Values
from cellfleet.estimators.lithium.model import REFERENCE_C, LithiumModel
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, OCV_SHIFT, extended_ocv_v, resample

_CURVE = slice(0, len(CURVE_SOC))
_POSITIVE = slice(_CURVE.stop, _CURVE.stop + OCV_SHIFT * KNOTS)
_SHIFT = slice(_POSITIVE.stop, _POSITIVE.stop + KNOTS)
MODEL_UNKNOWNS = _SHIFT.stop

_COLDNESS = (REFERENCE_C - GRID_C) / 25
_MIDDLE = int(np.searchsorted(CURVE_SOC, 0.6))
# Adds up the curve's rises outwards from its middle.
_OUTWARDS = np.tri(len(CURVE_SOC), len(CURVE_SOC) - 1, -1) - (np.arange(len(CURVE_SOC) - 1) < _MIDDLE)


class Prior:
    """Maps unknowns, which are 0 for the chemistry's cell, to values that are rising or positive as needed.

    The unknowns are the curve's level and the logarithms of its rises, the logarithms of the positive
    surfaces, the OCV's shift with temperature, and then the stretches' own values.
    """

    def __init__(self, model: LithiumModel, loaded: bool) -> None:
        """Unless the logs `loaded` the cell, its resistances stay: they would only take over from the hysteresis."""
        self._ocv_v = extended_ocv_v(model.ocv, CURVE_SOC)
        self._surfaces = resample(model.surfaces, GRID_C, GRID_SOC)[:FITTED_SURFACES].reshape(-1, KNOTS)
        slope_v = (extended_ocv_v(model.ocv, GRID_SOC + 0.025) - extended_ocv_v(model.ocv, GRID_SOC - 0.025)) / 0.05
        flat = model.chemistry == "lfp"
        covariances = (
            _curve_covariance(0.01 if flat else 0.04),
            _surface_covariance(1.0 if loaded else 0.1),
            _shift_covariance(slope_v),
        )
        self.precision = linalg.block_diag(*map(linalg.inv, covariances))

    def values(self, unknowns: Floats) -> Values:
        ocv_v = self._ocv_v[_MIDDLE] + unknowns[0] + _OUTWARDS @ self._rises_v(unknowns)
        positive = self._surfaces[:OCV_SHIFT] * np.exp(unknowns[_POSITIVE]).reshape(-1, KNOTS)
        surfaces = np.vstack([positive, self._surfaces[OCV_SHIFT] + unknowns[_SHIFT]])
        return Values(ocv_v, surfaces, unknowns[MODEL_UNKNOWNS:].reshape(3, -1))

    def by_unknowns(self, unknowns: Floats, by_values: Floats) -> Floats:
        """Turn derivatives by the flattened values, along the first axis, into those by the unknowns."""
        curve = np.column_stack([np.ones(len(CURVE_SOC)), _OUTWARDS * self._rises_v(unknowns)])
        result = by_values.copy()
        result[_CURVE] = curve.T @ by_values[_CURVE]
        result[_POSITIVE] *= self.values(unknowns).surfaces[:OCV_SHIFT].reshape(-1, 1)
        return result

    def _rises_v(self, unknowns: Floats) -> Floats:
        return np.asarray(np.diff(self._ocv_v) * np.exp(unknowns[1 : _CURVE.stop]))


def _smooth(points: Floats, length: float) -> Floats:
    """The Matérn 3/2 correlation."""
    distance = np.abs(points[:, None] - points) * np.sqrt(3) / length
    return np.asarray((1 + distance) * np.exp(-distance))


def _curve_covariance(level_sd_v: float) -> Floats:
    soc = (CURVE_SOC[1:] + CURVE_SOC[:-1]) / 2
    # Cells differ most in where and how sharply the curve falls at its ends.
    size = 0.4 + 0.8 * np.exp(-np.maximum(soc, 0) / 0.08) + 0.6 * np.exp(-np.maximum(1 - soc, 0) / 0.03)
    rises = np.outer(size, size) * (_smooth(soc, 0.06) + 0.01 * np.eye(len(soc))) + 0.15**2
    return np.asarray(linalg.block_diag(level_sd_v**2, rises))


def _surface_covariance(resistance_freedom: float) -> Floats:
    cold = np.repeat(_COLDNESS, len(GRID_SOC))
    size = np.tile(1 + 0.7 * np.exp(-GRID_SOC / 0.1), len(GRID_C))
    by_soc = np.kron(np.ones((len(GRID_C),) * 2), _smooth(GRID_SOC, 0.25)) * np.outer(size, size)
    by_temperature = np.kron(_smooth(GRID_C, 30), np.ones((len(GRID_SOC),) * 2))
    level = 0.4**2 + 0.14**2 * (np.outer(cold, cold) + by_temperature)
    shape = by_soc * (0.25**2 + 0.15**2 * by_temperature)
    shared = 0.5**2 + 0.15**2 * (np.outer(cold, cold) + by_soc)
    hysteresis = np.arange(OCV_SHIFT) == HYSTERESIS_V
    resistive = resistance_freedom * ~hysteresis
    # Most logs only discharge, and a hysteresis of free shape would then stand in for the curve's knee.
    own = np.kron(np.diag(resistive**2), level + shape) + np.kron(np.diag(hysteresis), level + 0.4**2 * shape)
    return np.asarray(own + np.kron(np.outer(resistive, resistive), shared))


def _shift_covariance(slope_v: Floats) -> Floats:
    size_v = np.outer(_COLDNESS, 0.004 + 0.005 * np.minimum(slope_v, 3)).ravel()
    return np.asarray(np.outer(size_v, size_v) * np.kron(_smooth(GRID_C, 40), _smooth(GRID_SOC, 0.2)))
