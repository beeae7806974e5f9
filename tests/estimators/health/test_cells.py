import numpy as np
import pytest

from cellfleet.estimators.health.cells import DEPARTURES, Cells
from cellfleet.estimators.health.solving import solve_each


@pytest.fixture
def information():
    """Of four readings, which cannot settle six unknowns, with slopes of very different sizes."""
    slopes = np.random.default_rng(0).normal(size=(20, 4, DEPARTURES + 1)) * [100, 30, 30, 3, 100, 3000, 1]
    return slopes[..., :DEPARTURES].mT @ slopes


def solved(information):
    variances = np.tile(np.square([0.03, 0.02, 0.02, 0.15, 0.1, 0.002]), (len(information), 1))
    means, values, doubt = np.linspace(-0.1, 0.1, len(variances)), np.empty_like(variances), np.empty(len(variances))
    solve_each(information, means, variances, values, doubt)
    return values, doubt, means, variances


def test_the_cells_equations_are_solved_as_lapack_would(information):
    values, doubt, means, variances = solved(information)
    covariances = np.linalg.inv(information[..., :DEPARTURES] + np.eye(DEPARTURES) / variances[:, None])
    vector = information[..., DEPARTURES] + np.outer(means / variances[:, 0], np.eye(DEPARTURES)[0])
    assert values == pytest.approx((covariances @ vector[..., None])[..., 0], abs=1e-10)
    assert doubt == pytest.approx(covariances[:, 0, 0])


def test_keeping_the_information_in_less_memory_moves_no_capacity(information):
    stranger = np.full(len(information), np.nan)
    kept = Cells.unpacked(Cells(information, stranger).packed(), stranger).information
    assert solved(kept)[0] == pytest.approx(solved(information)[0], abs=1e-5)
