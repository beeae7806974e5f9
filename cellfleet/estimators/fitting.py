"""Fitting a cell model of any chemistry. Workers never import this."""

from collections.abc import Sequence

import numpy as np

from cellfleet.estimators import lithium
from cellfleet.estimators.errors import InputError
from cellfleet.estimators.fit_report import FitReport
from cellfleet.estimators.lithium.fit import fit as fit_lithium
from cellfleet.estimators.models import CellModel, builtin_model
from cellfleet.estimators.samples import Floats, Samples
from cellfleet.estimators.spec import Chemistry, PackSpec
from cellfleet.estimators.validity import screen


def fit_model(logs: Sequence[Samples], chemistry: Chemistry, capacity_ah: float) -> tuple[CellModel, FitReport]:
    """Fit raw logs. A pack's log stands for its median cell."""
    default = builtin_model(chemistry)
    cells = [_median_cell(screen(log, default, PackSpec(cells=log.cells, capacity_ah=capacity_ah))) for log in logs]
    if not isinstance(default, lithium.LithiumModel):
        raise InputError("lead-acid models cannot be fitted yet")
    return fit_lithium(cells, capacity_ah, default)


def _median_cell(log: Samples) -> Samples:
    return Samples(log.time_s, *map(_median, (log.current_a, log.voltage_v, log.temperature_c)))


def _median(readings: Floats) -> Floats:
    """The median of each row's valid readings, as one column. Sorting puts NaN last."""
    middle = np.isfinite(readings).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(readings, axis=1), middle, axis=1)
