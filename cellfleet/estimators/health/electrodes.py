"""Splits a cell's OCV curve between its electrodes, which age apart."""

from typing import TypeAlias

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.tables import CURVE_SOCS

# An anode's potential as logistic steps of (volts, place, width) in its own filling.
Anode: TypeAlias = tuple[tuple[float, float, float], ...]

_FILLINGS = np.linspace(0.65, 0.95, 13)  # of the anode in a full cell
_USUAL_FILLING = 0.85  # makers give the anode about a sixth more room than it needs
_MOST_ANODE_SHARE = 0.85  # of any rise of the OCV
_KNEE_SOC = (0.15, 0.35)  # below this range, all that is steeper than the cathode above it is the anode running out
_MIDDLE_SOC = (0.12, 0.94)
_BLUR_SOC = 0.05
_FLAT_V = 0.15  # per unit of SOC
_WALL_V = 40.0  # the slope of a flat cathode that has no lithium left


def split(ocv_v: Floats, anode: Anode, blurred: bool) -> Floats:
    """Cathode and anode potentials over `CURVE_SOCS`. The anode is filled as far as leaves the cathode smoothest.

    A model that stands for many makes is `blurred`, since each make has its small features elsewhere.
    On a flat cathode those features are all that there is to see.
    """
    soc, rise_v = CURVE_SOCS[1:], np.diff(ocv_v)
    upper = (soc > _KNEE_SOC[1]) & (soc < _MIDDLE_SOC[1])
    fillings = [_USUAL_FILLING] if blurred and not is_flat(ocv_v) else _FILLINGS
    falls_v = [-np.diff(_potential_v(anode, CURVE_SOCS * filling)) for filling in fillings]
    fall_v = min(falls_v, key=lambda fall_v: float(np.std(np.diff((rise_v - fall_v)[upper]))))
    cathode_v = rise_v - np.minimum(fall_v, _MOST_ANODE_SHARE * rise_v)
    steady_v = np.minimum(cathode_v[np.abs(soc - _KNEE_SOC[1]) < 0.08].mean(), cathode_v)
    cathode_v = steady_v + (cathode_v - steady_v) * np.interp(soc, _KNEE_SOC, (0, 1))
    # A cell that is charged beyond its model's full goes on as it did below the last, steeper stretch.
    cathode_v[soc > 1] = rise_v[soc > 1] = cathode_v[(soc > _MIDDLE_SOC[1] - 0.3) & (soc < _MIDDLE_SOC[1])].mean()
    rises_v = np.array([cathode_v, cathode_v - rise_v])
    if blurred and not is_flat(np.cumsum(np.pad(cathode_v, (1, 0)))):
        middle = (soc > _MIDDLE_SOC[0]) & (soc < _MIDDLE_SOC[1])
        near = np.exp(-(((soc[middle, None] - soc[middle]) / _BLUR_SOC) ** 2) / 2)
        rises_v[:, middle] = rises_v[:, middle] @ (near / near.sum(axis=1, keepdims=True))
    curves_v = np.cumsum(np.pad(rises_v, ((0, 0), (1, 0))), axis=1)
    curves_v += np.array([[ocv_v[0]], [0]]) - curves_v[1, -1]
    if is_flat(curves_v[0]):
        curves_v[0] += _WALL_V * np.maximum(CURVE_SOCS - 1, 0)
    return curves_v


def _potential_v(anode: Anode, filling: Floats) -> Floats:
    return sum((size_v * (1 + np.tanh((at - filling) / width / 2)) / 2 for size_v, at, width in anode), 0 * filling)


def steepness_v(curve_v: Floats, soc: Floats) -> Floats:
    return np.abs(np.interp(soc + 0.02, CURVE_SOCS, curve_v) - np.interp(soc - 0.02, CURVE_SOCS, curve_v)) / 0.04


def is_flat(cathode_v: Floats) -> bool:
    return bool(np.median(steepness_v(cathode_v, np.linspace(0.1, 0.9, 17))) < _FLAT_V)
