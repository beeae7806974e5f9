"""Cell against cell. Cells in series share their current, so their differences are known far better than their level.

What the swings have shown is kept as information, without a prior. How alike the cells are is itself unknown,
and is judged anew at each reading, so that one weak cell is not pulled towards sound neighbours.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.estimators.health import errors, traits
from cellfleet.estimators.health.belief import EARLIER_RATE, SCORES, SOC, Belief, moved_soc, traits_of
from cellfleet.estimators.health.course import Course
from cellfleet.estimators.health.population import AGEING, Population
from cellfleet.estimators.health.solving import solve_each
from cellfleet.estimators.health.voltage import respond

# Each cell's departure from the median cell. The stretches and the resistance are beyond what its fade explains.
DEPARTURES = 6
CAPACITY, CATHODE, ANODE, RESISTANCE, IMBALANCE, SENSOR_V = range(DEPARTURES)

_USUAL_SPREAD, _LEAST_SPREAD, _STRANGER_SPREAD = 0.03, 0.004, 0.12  # of the cells' capacities
_TAIL = 3.0
_RESISTANCE_SD, _IMBALANCE_SD, _SENSOR_SD_V = 0.15, 0.1, 0.002
_DRIFT_PER_SOC = np.array([0.001, 0.001, 0.001, 0.01, 0.001, 0.0001])  # per √(SOC moved)
_IMBALANCE_DRIFT = 0.002  # per √day, from self-discharge and the balancer
_SHARED_ERRORS = errors.Noise(0.2, 0.3, 0.05)  # most of the model's error is common to all cells, and cancels
_UNMODELLED_SHARE = 0.1  # of a difference, which no amount of data removes
_AGE_SHARE = 0.3
_SLOPE_ERROR = 0.3
_UPSET_MISFIT = 6.0
_MOST_DEPARTURE = np.array([0.7, 0.5, 0.5, 2.0, 0.6, 0.3])
_UPPER = np.triu_indices(DEPARTURES, m=DEPARTURES + 1)
_PLACES = np.zeros((DEPARTURES, DEPARTURES + 1), int)
_PLACES[_UPPER] = range(len(_UPPER[0]))
_PLACES[:, :DEPARTURES] = np.maximum(_PLACES[:, :DEPARTURES], _PLACES[:, :DEPARTURES].T)
# The prior variances of a cell's departures: a share of that of its capacity, and a part of their own. A cell that
# has faded more has done so by some mix of causes, much as one type differs from another.
_WITH_CAPACITY = np.square([1, AGEING.cathode_stretch, AGEING.anode_stretch, AGEING.resistance, 0, 0])
_OF_THEIR_OWN = np.square([0, _LEAST_SPREAD, _LEAST_SPREAD, _RESISTANCE_SD, _IMBALANCE_SD, _SENSOR_SD_V])


class Cells(NamedTuple):
    information: Floats  # (cells, DEPARTURES, DEPARTURES + 1): the matrix, and beside it the vector
    stranger: Floats  # (cells,): for a cell that was put in later, its expected CAPACITY; else NaN

    def packed(self) -> NDArray[np.float32]:
        """The information in a third of the memory. The matrix is symmetric, and seven digits are enough."""
        return self.information[:, *_UPPER].astype(np.float32)

    @classmethod
    def unpacked(cls, packed: NDArray[np.float32], stranger: Floats) -> "Cells":
        return cls(packed.take(_PLACES, axis=1).astype(float), stranger)


class Departures(NamedTuple):
    values: Floats  # (cells, DEPARTURES), about a median of 0
    capacity_sd: Floats
    seen: Flags


def unseen(count: int) -> Cells:
    return Cells(np.zeros((count, DEPARTURES, DEPARTURES + 1)), np.full(count, np.nan))


def alone() -> Departures:
    """The only cell is the median cell."""
    return Departures(np.zeros((1, DEPARTURES)), np.zeros(1), np.ones(1, bool))


def departures(cells: Cells) -> Departures:
    values, capacity_variance = _solve(cells)
    seen = cells.information[:, CAPACITY, CAPACITY] > 0
    values = values - np.median(values, axis=0)
    sd = np.sqrt(capacity_variance + (_UNMODELLED_SHARE * values[:, CAPACITY]) ** 2)
    return Departures(values, sd, seen)


def _solve(cells: Cells) -> tuple[Floats, Floats]:
    """Each cell's departures, and the variance of its capacity's."""
    information, strange = np.ascontiguousarray(cells.information), ~np.isnan(cells.stranger)
    expected, variance = np.where(strange, cells.stranger, 0.0), np.full(len(strange), _USUAL_SPREAD**2)
    least, others = strange * _STRANGER_SPREAD**2, ~strange
    values, doubt = np.empty((len(strange), DEPARTURES)), np.empty(len(strange))
    for _ in range(4):
        variances = np.maximum(variance, least)[:, None] * _WITH_CAPACITY + _OF_THEIR_OWN
        solve_each(information, expected, variances, values, doubt)
        square = (values[:, CAPACITY] - expected) ** 2 + doubt
        usual = max(float(square @ others + _USUAL_SPREAD**2) / (int(others.sum()) + 1), _LEAST_SPREAD**2)
        variance = (_TAIL * usual + square) / (_TAIL + 1)
    return np.clip(values, -_MOST_DEPARTURE, _MOST_DEPARTURE), doubt


def drifted(cells: Cells, travel: float, days: float) -> Cells:
    variances = _DRIFT_PER_SOC**2 * travel
    variances[IMBALANCE] += _IMBALANCE_DRIFT**2 * days
    return cells._replace(information=_loosened(cells.information, variances))


def _loosened(information: Floats, variances: Floats) -> Floats:
    return np.asarray(np.linalg.solve(np.eye(DEPARTURES) + information[..., :DEPARTURES] * variances, information))


def _between_cells(ageing: Floats) -> Floats:
    """A cell that holds less than its neighbours is as likely to be smaller, or to have lost a part, as to be older."""
    slopes = ageing * (np.arange(traits.TRAITS) < traits.UNTESTED)
    slopes[:, traits.STRETCHES] *= _AGE_SHARE
    return np.asarray(slopes)


def own_traits(own: Floats, ageing: Floats, values: Floats) -> Floats:
    """Each cell's traits, from the median cell's and their change with fade."""
    each = own - values[:, CAPACITY, None] * _between_cells(ageing)
    each[:, traits.STRETCHES] += values[:, [CATHODE, ANODE]]
    each[:, traits.RESISTANCES] += values[:, RESISTANCE, None]
    return np.asarray(each)


def compared(
    cells: Cells,
    population: Population,
    belief: Belief,
    course: Course,
    cell_v: Floats,
    cell_net: Floats,
    repeated: float,
) -> Cells:
    """Add what a swing shows, given the belief that has been fitted to it. `cell_*` are (points, cells)."""
    states, read = belief.mean[None], np.isfinite(cell_v.T)
    own, ageing = traits_of(population, states)
    slopes = _between_cells(ageing)
    moved, per_nominal = moved_soc(course.net, course.hours, states, own)
    depth, before = 1 - states[0, SOC] - moved, states[:, EARLIER_RATE:SCORES]
    mean = respond(course, population.electrodes_v, own, 1 - depth, before, traits.SCALARS)
    whiten = np.linalg.inv(np.linalg.cholesky(errors.model_errors(course, mean, 1 - depth, _SHARED_ERRORS)[0]))
    # Where the model's slope is wrong, so is its account of each difference, by a share of that difference.
    unmodelled = np.mean((_SLOPE_ERROR * whiten @ np.nan_to_num(cell_v)) ** 2, axis=0)
    depth, before = depth - cell_net.T * per_nominal, np.repeat(before, len(read), axis=0)

    earlier, now, values = cells.information, cells, _solve(cells)[0]
    for step in range(4):
        centred = values - np.median(values, axis=0)
        own_depth = depth * np.exp(-centred[:, CAPACITY, None])
        soc = 1 - own_depth + centred[:, IMBALANCE, None]
        response = respond(
            course, population.electrodes_v, own_traits(own, ageing, centred), soc, before, traits.SCALARS
        )
        error_v = np.where(read, cell_v.T - response.voltage_v - centred[:, SENSOR_V, None], 0)
        error_v -= error_v.sum(axis=0) / np.maximum(read.sum(axis=0), 1)
        by = response.by_traits
        by_capacity = response.slope_v * own_depth - by[..., : traits.UNTESTED] @ slopes[0, : traits.UNTESTED]
        by_resistance = by[..., traits.RESISTANCES].sum(axis=2)
        columns = by_capacity, by[..., 0], by[..., 1], by_resistance, response.slope_v, np.ones_like(soc), error_v
        white = whiten @ (np.stack(columns, axis=2) * read[..., None])
        jacobian, misfit = white[..., :DEPARTURES], np.mean(white[..., DEPARTURES] ** 2, axis=1)
        white[..., DEPARTURES] += (jacobian @ values[..., None])[..., 0]
        if step == 0:  # a cell that has been rebalanced is no longer where it was among the others
            jump = np.eye(DEPARTURES)[IMBALANCE] * _IMBALANCE_SD**2
            earlier = _loosened(earlier, jump) if np.any(misfit > _UPSET_MISFIT) else earlier
        strain = repeated**2 * (unmodelled + (np.maximum(misfit, 1) if step else 1))
        now = cells._replace(information=earlier + jacobian.mT @ white / strain[:, None, None])
        previous, values = values, _solve(now)[0]
        if step and np.abs(values - previous).max() < _LEAST_SPREAD:
            break
    return now


def measured(cells: Cells, cell: int, departure: float, variance: float) -> Cells:
    """A capacity test has shown how far one cell, counted from 0, is from the mean."""
    information, shift = cells.information.copy(), np.median(_solve(cells)[0][:, CAPACITY])
    information[cell, CAPACITY, [CAPACITY, DEPARTURES]] += np.array([1, departure + shift]) / variance
    return cells._replace(information=information)


def replaced(cells: Cells, which: Flags, fade: float) -> Cells:
    """A cell that is put in is taken for a new one, until it shows otherwise."""
    return Cells(np.where(which[:, None, None], 0.0, cells.information), np.where(which, fade, cells.stranger))
