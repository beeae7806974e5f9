"""The shape in which the API gives a cell's estimates."""

from datetime import datetime
from typing import Annotated, Literal, TypeAlias

from fastapi import Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.common import example
from cellfleet.estimators.core.contract import Evidence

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
    estimator_version: int | None = Field(None, description="Of the backend's estimator. Release 0.1.0 had 1.")
    modelled_by: str | None = Field(
        None, description="The cell model: a built-in one, `id@digest`, or `learned-N@digest`."
    )
    soc: float | None = Field(description="Of today's capacity.")
    soc_sd: float | None
    soh_c: float | None = Field(description="Capacity over the capacity when new.")
    soh_c_sd: float | None
    soh_c_unknown: str | None = Field(description="Why SOH_C is not known yet.")
    capacity_ah: float | None
    capacity_sd_ah: float | None
    relative_capacity: float | None = Field(None, description="Over the pack's median cell, and far better known.")
    relative_capacity_sd: float | None = None
    full_soc: float | None = Field(None, description="Where this vehicle stops charging.")
    usable_soc: float | None = Field(None, description="Of the charge between there and empty.")
    usable_capacity_ah: float | None = None
    usable_energy_wh: float | None = None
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
