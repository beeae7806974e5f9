"""A model resampled on even grids, which the kernels read without searching."""

from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.records import Numbers, layout_of
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.ageing import CURVE_FIRST_SOC, CURVE_POINTS, CURVE_STEP
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.model import SURFACE_NAMES, OcvCurve, Surfaces

CURVE_SOCS = CURVE_FIRST_SOC + CURVE_STEP * np.arange(CURVE_POINTS, dtype=float)
GRID_SOC_STEP, GRID_SOCS = 0.025, 41
GRID_FIRST_C, GRID_STEP_C, GRID_TEMPERATURES = -30.0, 10.0, 10
REFERENCE_ROW = 5  # 20 °C


def numbered(count: int) -> list[Any]:
    """Indices for kernels. Numba would compile a helper anew for each plain int that it is passed."""
    return list(np.arange(count))


SURFACES = len(SURFACE_NAMES)
SERIES, TRANSFER, PAIR_3S, PAIR_20S, PAIR_120S, PAIR_800S = numbered(SURFACES)[:6]
LAG_120S, LAG_800S, HYSTERESIS_V, OCV_SHIFT, OCV_SD, OVERPOTENTIAL_SD = numbered(SURFACES)[6:]


class Tables:
    ocv_v: Annotated[Numbers, CURVE_POINTS]  # of the new cell
    energy_v: Annotated[Numbers, CURVE_POINTS]  # the integral of that over SOC
    surfaces: Annotated[Numbers, GRID_TEMPERATURES, GRID_SOCS, SURFACES]


TABLES = layout_of(Tables)


class GridPoint(NamedTuple):
    """A place among the surfaces: the knots below it, and the shares of those above."""

    row: int
    column: int
    warmer: float
    fuller: float


def interpolation_matrix(points: Floats, knots: Floats) -> Floats:
    """The (points, knots) weights of linear interpolation, level beyond the ends."""
    return np.column_stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))])


def extended_ocv_v(curve: OcvCurve, soc: Floats) -> Floats:
    """The curve, continued straight beyond its ends."""
    knots, voltage_v = np.array(curve.soc), np.array(curve.voltage_v)
    slopes = np.diff(voltage_v) / np.diff(knots)
    below, above = np.minimum(soc - knots[0], 0), np.maximum(soc - knots[-1], 0)
    return np.asarray(np.interp(soc, knots, voltage_v) + slopes[0] * below + slopes[-1] * above)


def resample(surfaces: Surfaces, temperature_c: Floats, soc: Floats) -> Floats:
    """All the surfaces on another grid, as (surfaces, temperatures, SOCs)."""
    rows = interpolation_matrix(temperature_c, np.array(surfaces.temperature_c))
    columns = interpolation_matrix(soc, np.array(surfaces.soc))
    return np.asarray(rows @ np.array([getattr(surfaces, name) for name in SURFACE_NAMES]) @ columns.T)


@lru_cache(maxsize=256)
def build_tables(curve: OcvCurve, surfaces: Surfaces) -> NDArray[np.void]:
    tables = np.zeros(1, TABLES)
    tables["ocv_v"] = ocv_v = extended_ocv_v(curve, CURVE_SOCS)
    tables["energy_v"][0, 1:] = np.cumsum(ocv_v[1:] + ocv_v[:-1]) * CURVE_STEP / 2
    temperature_c = GRID_FIRST_C + GRID_STEP_C * np.arange(GRID_TEMPERATURES, dtype=float)
    soc = GRID_SOC_STEP * np.arange(GRID_SOCS, dtype=float)
    tables["surfaces"] = np.moveaxis(resample(surfaces, temperature_c, soc), 0, -1)
    return tables


@inlined
def clip(value: float, low: float, high: float) -> float:
    """Limit a value. NaN gives `low`, so that no table is ever read out of bounds."""
    value = value if value > low else low
    return value if value < high else high


@inlined
def read_curve(curve: Numbers, soc: float) -> float:
    place = (soc - CURVE_FIRST_SOC) * (1 / CURVE_STEP)
    knot = np.uint32(clip(place, 0.0, CURVE_POINTS - 2.0))
    return curve[knot] + (place - knot) * (curve[knot + 1] - curve[knot])


@inlined
def soc_at(tables: Tables, ocv_v: float) -> float:
    """The inverse of the OCV curve."""
    curve, low, high = tables.ocv_v, 0, CURVE_POINTS - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if curve[middle] <= ocv_v else (low, middle)
    share = clip((ocv_v - curve[low]) / (curve[high] - curve[low]), 0.0, 1.0)
    return CURVE_FIRST_SOC + CURVE_STEP * (low + share)


@inlined
def locate(temperature_c: float, soc: float) -> GridPoint:
    row = clip((temperature_c - GRID_FIRST_C) * (1 / GRID_STEP_C), 0.0, GRID_TEMPERATURES - 1.000001)
    column = clip(soc * (1 / GRID_SOC_STEP), 0.0, GRID_SOCS - 1.000001)
    return GridPoint(int(row), int(column), row - int(row), column - int(column))


@inlined
def read_surface(tables: Tables, at: GridPoint, surface: int) -> float:
    grid, row, column = tables.surfaces, np.uint32(at.row), np.uint32(at.column)
    cold = (1 - at.fuller) * grid[row, column, surface] + at.fuller * grid[row, column + 1, surface]
    warm = (1 - at.fuller) * grid[row + 1, column, surface] + at.fuller * grid[row + 1, column + 1, surface]
    return cold + at.warmer * (warm - cold)
