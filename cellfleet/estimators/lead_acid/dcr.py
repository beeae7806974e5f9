"""The DCR table over SOC, ageing and temperature, and its calibration from a few measurements."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.model import BLOCK_V, LeadAcidModel
from cellfleet.estimators.lead_acid.physics import (
    REFERENCE_C,
    TABLE_AGE_S,
    TABLE_RATE,
    Kind,
    kind_of,
    pulse_terms_v,
    step_ohm_ah,
)
from cellfleet.estimators.lead_acid.search import free_parameters, moved, search

TABLE_SOC = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
TABLE_SOH = (1.0, 0.8, 0.6)
TABLE_TEMPERATURE_C = (-18.0, 0.0, 25.0, 40.0)

MAX_POINTS = 2000
_POINT_ERROR = 0.02
_INDEPENDENT_POINTS = 20  # more than these share the errors of the model's form
_SPREAD_WITHIN_TYPE = 0.06
_WORST_MISFIT = 0.25


class DcrPoint(Checked):
    """One measured ΔV/ΔI of a whole battery."""

    soc: float = Field(ge=0, le=1)
    temperature_c: float = Field(REFERENCE_C, ge=-50, le=90)
    soh: float = Field(1.0, ge=0.1, le=1.3, description="Capacity over capacity when new.")
    dcr_ohm: float = Field(gt=0, le=10)
    current_a: float | None = Field(None, gt=0, le=100_000, description="Drawn. Default: 3 times the capacity.")
    before_a: float = Field(0.0, ge=-100_000, le=100_000, description="Drawn before the step.")
    after_s: float = Field(TABLE_AGE_S, ge=0.001, le=60, description="When, after the step, it was read.")


class DcrEntry(Checked):
    """One entry of the table, and the three terms that make it up."""

    soc: float
    soh: float
    temperature_c: float
    dcr_ohm: float
    ohmic_ohm: float
    transfer_ohm: float
    diffusion_ohm: float


def dcr_table(model: LeadAcidModel) -> list[DcrEntry]:
    """The DCR from rest, `TABLE_AGE_S` into a crank of `TABLE_RATE` times the capacity."""
    kind, entries = kind_of(model)[0], []
    for temperature_c, soh, soc in product(TABLE_TEMPERATURE_C, TABLE_SOH, TABLE_SOC):
        terms_v = pulse_terms_v(kind, soc, temperature_c, -TABLE_RATE, TABLE_AGE_S, soh**model.dcr.ageing_exponent)
        ohmic, transfer, diffusion = (-term_v / TABLE_RATE * _ohm_per_ohm_ah(model) for term_v in terms_v)
        entries.append(
            DcrEntry(
                soc=soc,
                soh=soh,
                temperature_c=temperature_c,
                dcr_ohm=ohmic + transfer + diffusion,
                ohmic_ohm=ohmic,
                transfer_ohm=transfer,
                diffusion_ohm=diffusion,
            )
        )
    return entries


def modelled_ohm(model: LeadAcidModel, points: Sequence[DcrPoint]) -> Floats:
    """What the model gives under the conditions of each point."""
    kind: Kind = kind_of(model)[0]
    ohm_ah = [
        step_ohm_ah(
            kind,
            point.soc,
            point.temperature_c,
            -point.before_a / model.capacity_ah,
            -_current_a(model, point) / model.capacity_ah,
            point.after_s,
            point.soh**model.dcr.ageing_exponent,
        )
        for point in points
    ]
    return np.array(ohm_ah, np.float64) * _ohm_per_ohm_ah(model)


def calibrate(model: LeadAcidModel, points: Sequence[DcrPoint]) -> LeadAcidModel:
    """Adjust the physical model to the points. What they leave open stays as it was, and counts as error."""
    if not 1 <= len(points) <= MAX_POINTS:
        raise InputError(f"calibration takes 1 to {MAX_POINTS:,} points, not {len(points):,}")
    if any(_current_a(model, point) <= point.before_a for point in points):
        raise InputError("each point's current_a must be above its before_a")
    measured = np.log([point.dcr_ohm for point in points])
    error = _POINT_ERROR * max(1.0, len(points) / _INDEPENDENT_POINTS) ** 0.5

    def trial(moves: Floats) -> LeadAcidModel:
        return model.model_copy(update={"dcr": moved(model.dcr, moves)})

    def misfit(moves: Floats) -> Floats:
        errors: Floats = np.log(np.maximum(modelled_ohm(trial(moves), points), 1e-9)) - measured
        return errors

    found = search(lambda moves: misfit(moves) / error, len(free_parameters(model.dcr)))
    residual = float(np.sqrt(np.mean(misfit(found.moves) ** 2)))
    if residual > _WORST_MISFIT:
        raise InputError(
            f"no lead-acid battery of {model.capacity_ah:g} Ah and {model.nominal_voltage_v} V fits these "
            f"resistances (they are off by a factor of {np.exp(residual):.2g}); check that they are in ohms"
        )

    def log_table(moves: Floats) -> Floats:
        return np.log([entry.dcr_ohm for entry in dcr_table(trial(moves)) if entry.soh == 1])

    nudge = 0.01
    nudged = [log_table(found.moves + step) for step in nudge * np.eye(len(found.moves))]
    slopes = (np.array(nudged) - log_table(found.moves)) / nudge
    left_open = np.median(np.einsum("ie,ij,je->e", slopes, found.covariance, slopes))
    level_error = min(float(np.sqrt(_SPREAD_WITHIN_TYPE**2 + residual**2 + left_open)), 1.0)
    dcr = trial(found.moves).dcr.model_copy(update={"error": level_error, "points": len(points)})
    return model.model_copy(update={"dcr": dcr})


def _ohm_per_ohm_ah(model: LeadAcidModel) -> float:
    return model.nominal_voltage_v / BLOCK_V / model.capacity_ah


def _current_a(model: LeadAcidModel, point: DcrPoint) -> float:
    return point.current_a or TABLE_RATE * model.capacity_ah
