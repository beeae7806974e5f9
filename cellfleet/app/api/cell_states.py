"""Estimates as the API shows them: rounded, and "unknown" where the evidence is too thin."""

from datetime import datetime
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from fastapi import Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.common import example
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats

_DIGITS = 5
_REASONS = {float(evidence): evidence.reason for evidence in Evidence}
# For each kind of evidence: the figures that compare with a new cell, and those that do not.
_RESTING_ON = {
    "soh_c": (("soh_c", "soh_c_sd"), ("capacity_ah", "capacity_sd_ah")),
    "soh_r": (("soh_r", "soh_r_sd"), ("resistance_ohm", "resistance_sd_ohm")),
}

Beliefs: TypeAlias = Annotated[
    bool, Query(description="Give the present belief, however wide, in place of null for an unknown figure.")
]

_EXAMPLE = {
    "cell": 1,
    "time": "2026-12-20T00:00:01Z",
    "estimated_by": "backend",
    "soc": 0.7124,
    "soc_sd": 0.0081,
    "soh_c": 0.9132,
    "soh_c_sd": 0.012,
    "soh_c_unknown": None,
    "capacity_ah": 60.27,
    "capacity_sd_ah": 0.79,
    "soh_r": None,
    "soh_r_sd": None,
    "soh_r_unknown": Evidence.NO_LOAD_STEPS.reason,
}


class CellState(BaseModel):
    """One cell at one time. The latest state also has power and current limits for 2, 10 and 30 s."""

    model_config = ConfigDict(extra="allow", json_schema_extra=example(_EXAMPLE))

    cell: int
    time: datetime
    estimated_by: Literal["backend", "vehicle"]
    soc: float | None = Field(description="Of today's capacity.")
    soc_sd: float | None
    soh_c: float | None = Field(description="Capacity over the capacity when new.")
    soh_c_sd: float | None
    soh_c_unknown: str | None = Field(description="Why SOH_C is not known yet.")
    capacity_ah: float | None
    capacity_sd_ah: float | None
    soh_r: float | None = Field(description="Resistance over a new cell's, at the same temperature and SOC.")
    soh_r_sd: float | None
    soh_r_unknown: str | None = Field(description="Why SOH_R is not known yet.")
    resistance_ohm: float | None = None
    resistance_sd_ohm: float | None = None
    ocv_v: float | None = None
    energy_wh: float | None = Field(None, description="Left to discharge.")
    discharge_power_10s_w: float | None = None
    charge_power_10s_w: float | None = None
    current_a: float | None = Field(None, description="The reading, or null if it was missing or invalid.")
    voltage_v: float | None = None
    temperature_c: float | None = None


def rounded(values: Floats) -> Floats:
    """To the digits that storage keeps."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(values))), 0, 12)
    result: Floats = np.rint(values * scale) / scale
    return result


def known(values: dict[str, Floats]) -> dict[str, Floats]:
    """The same fields, with NaN for each health figure that lacks evidence."""
    shown = dict(values)
    for name, (relative, absolute) in _RESTING_ON.items():
        evidence = values[f"{name}_evidence"]
        sufficient = evidence == Evidence.SUFFICIENT
        for fields, is_known in (
            (relative, sufficient),
            (absolute, sufficient | (evidence == Evidence.NO_RATING)),
        ):
            shown |= {field: np.where(is_known, values[field], np.nan) for field in fields}
    return shown


def items(heads: dict[str, list[Any]], values: dict[str, Floats], beliefs: bool) -> list[dict[str, Any]]:
    """One item per entry of the one-dimensional `values`, each starting with its entries of `heads`."""
    columns = dict(heads)
    for name, column in (values if beliefs else known(values)).items():
        if name.endswith("_evidence"):
            reasons = [_REASONS.get(code, "the vehicle gave no reason") for code in column.tolist()]
            columns[name.replace("_evidence", "_unknown")] = reasons
        else:
            columns.setdefault(name, rounded(column).tolist())
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def estimated_by(on_board: bool) -> Literal["backend", "vehicle"]:
    return "vehicle" if on_board else "backend"
