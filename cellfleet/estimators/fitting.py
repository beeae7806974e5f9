"""Fitting a cell model of any chemistry. Workers never import this."""

from collections.abc import Sequence

import numpy as np

from cellfleet.estimators import lithium
from cellfleet.estimators.chemistries import CellModel, builtin_model
from cellfleet.estimators.core.fit_report import FitReport
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.lead_acid.fit import fit as fit_lead_acid
from cellfleet.estimators.lithium.fit import fit as fit_lithium
from cellfleet.estimators.rest.learn import learn_priors


def fit_model(logs: Sequence[Samples], chemistry: Chemistry, capacity_ah: float) -> tuple[CellModel, FitReport]:
    """Fit raw logs. A pack's log stands for its median cell."""
    default = builtin_model(chemistry)
    cells = [_median_cell(screen(log, default, _spec(log, chemistry, capacity_ah))) for log in logs]
    model: CellModel
    if isinstance(default, lithium.LithiumModel):
        model, report = fit_lithium(cells, capacity_ah, default)
    else:
        model, report = fit_lead_acid(cells, capacity_ah)
    rest = learn_priors(cells, chemistry, capacity_ah)
    if rest is None:
        report.undetermined.append("How the voltage settles: it takes a rest of an hour or more.")
    return model.model_copy(update={"rest": rest}), report


def _spec(log: Samples, chemistry: Chemistry, capacity_ah: float) -> PackSpec:
    """What screening needs to know. For lead-acid that includes whether this is a 12, 24 or 36 V battery."""
    spec = {"cells": log.cells, "capacity_ah": capacity_ah}
    readings_v = log.voltage_v[log.voltage_v > 0]
    if chemistry == "lead-acid" and len(readings_v):
        spec["nominal_voltage_v"] = 12 * int(np.clip(np.round(np.median(readings_v) / 12.5), 1, 3))
    return PackSpec.model_validate(spec)


def _median_cell(log: Samples) -> Samples:
    return Samples(log.time_s, *map(_median, (log.current_a, log.voltage_v, log.temperature_c)))


def _median(readings: Floats) -> Floats:
    """The median of each row's valid readings, as one column. Sorting puts NaN last."""
    middle = np.isfinite(readings).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(readings, axis=1), middle, axis=1)
