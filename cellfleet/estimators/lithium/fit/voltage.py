"""The model's voltage at chosen rows of a record, and its derivatives by the unknowns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.estimators.lithium.fit.record import Record
from cellfleet.estimators.lithium.model import TRANSFER_KNEE_C
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, LAG_120S, OCV_SHIFT, PAIR_120S

# Dense where the curves bend: towards empty, and for LFP just before full.
CURVE_SOC = np.r_[-10:-2:2, -2:10, 10:96:2, 96:100:0.5, 100, 102].round(3) / 100
GRID_SOC = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
GRID_C = np.arange(-30.0, 61, 10)
KNOTS = len(GRID_C) * len(GRID_SOC)
FITTED_SURFACES = OCV_SHIFT + 1

Sparse = Any


class Values(NamedTuple):
    """All that a fit looks for. A stretch's SOC is start + gain·net charge + surplus·charge put in."""

    ocv_v: Floats
    surfaces: Floats  # (FITTED_SURFACES, KNOTS)
    stretches: Floats  # (3, stretches): start, gain, surplus


@dataclass(frozen=True, slots=True)
class Response:
    soc: Floats
    voltage_v: Floats
    load_v: Floats  # the size of the overpotential
    slope_v: Floats
    jacobian: Sparse  # by the flattened `Values`


def soc_matrix(record: Record, rows: Integers) -> Sparse:
    """Gives the SOC at the rows, from the flattened `Values.stretches`."""
    count = len(record.firsts)
    weights = np.column_stack([np.ones(len(rows)), record.net[rows], record.charged[rows]])
    return _rows_of(weights, record.stretch[rows, None] + count * np.arange(3), 3 * count)


def respond(record: Record, rows: Integers, values: Values) -> Response:
    by_stretch = soc_matrix(record, rows)
    soc = by_stretch @ values.stretches.ravel()
    knots, weights, by_soc = _bilinear(record.temperature_c[rows], soc)
    around = values.surfaces[:, knots]
    surface, surface_by_soc = np.einsum("srk,rk->sr", around, weights), np.einsum("srk,rk->sr", around, by_soc)

    rate, pair_rate = record.rate[rows], record.pair_rate[:, rows]
    transfer = rate / np.sqrt(1 + (rate / TRANSFER_KNEE_C) ** 2)
    lagging = pair_rate[PAIR_120S - LAG_120S :]
    surface_soc = soc + np.sum(surface[LAG_120S:HYSTERESIS_V] * lagging, axis=0)
    knot, share = _bracket(CURVE_SOC, surface_soc)
    rise_v = np.diff(values.ocv_v)[knot]
    slope_v = rise_v / np.diff(CURVE_SOC)[knot]

    # The voltage's derivative by each surface.
    drive = np.vstack([rate, transfer, pair_rate, slope_v * lagging, record.branch[rows], np.ones(len(rows))])
    parts_v = surface * drive
    voltage_v = values.ocv_v[knot] + share * rise_v + parts_v[:LAG_120S].sum(0) + parts_v[HYSTERESIS_V:].sum(0)
    columns = knots[:, None, :] + KNOTS * np.arange(FITTED_SURFACES)[:, None]
    jacobian = sparse.hstack(
        [
            _rows_of(np.column_stack([1 - share, share]), knot[:, None] + np.arange(2), len(CURVE_SOC)),
            _rows_of(drive.T[:, :, None] * weights[:, None, :], columns, FITTED_SURFACES * KNOTS),
            sparse.diags(slope_v + np.sum(surface_by_soc * drive, axis=0)) @ by_stretch,
        ],
        format="csr",
    )
    return Response(soc, voltage_v, np.abs(parts_v[:HYSTERESIS_V]).sum(axis=0), slope_v, jacobian)


def _bracket(knots: Floats, points: Floats) -> tuple[Integers, Floats]:
    """The knot below each point, and how far it is to the next. Outside the knots that is beyond 0..1."""
    below = np.clip(np.searchsorted(knots, points) - 1, 0, len(knots) - 2)
    return below, (points - knots[below]) / np.diff(knots)[below]


def _bilinear(temperature_c: Floats, soc: Floats) -> tuple[Integers, Floats, Floats]:
    """Each point's four knots, their weights, and the weights' derivatives by SOC."""
    row, warmer = _bracket(GRID_C, np.clip(temperature_c, GRID_C[0], GRID_C[-1]))
    column, fuller = _bracket(GRID_SOC, np.clip(soc, 0, 1))
    per_soc = ((soc > 0) & (soc < 1)) / np.diff(GRID_SOC)[column]
    knots = (row * len(GRID_SOC) + column)[:, None] + np.array([0, 1, len(GRID_SOC), len(GRID_SOC) + 1])
    by_row = np.column_stack([1 - warmer, 1 - warmer, warmer, warmer])
    weights = by_row * np.column_stack([1 - fuller, fuller, 1 - fuller, fuller])
    return knots, weights, by_row * per_soc[:, None] * np.array([-1, 1, -1, 1])


def _rows_of(weights: Floats, columns: Integers, width: int) -> Sparse:
    """A sparse matrix with equally many entries in each row."""
    starts = np.arange(len(weights) + 1) * int(np.prod(weights.shape[1:]))
    return sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), shape=(len(weights), width))
