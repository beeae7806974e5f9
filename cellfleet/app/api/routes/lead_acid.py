"""A lead-acid battery's state, its DCR table, and whether it will start the engine."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, TypeAlias

import numpy as np
from fastapi import APIRouter, Depends, Query
from pydantic import BaseModel, Field

from cellfleet.app.api.cell_shapes import CellState
from cellfleet.app.api.common import Db, PathPack, check_cell
from cellfleet.app.services import cell_states
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Evidence, State
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.lead_acid import LeadAcidEstimator, LeadAcidModel
from cellfleet.estimators.lead_acid.dcr import DcrEntry, dcr_table
from cellfleet.estimators.lead_acid.estimator import batteries_of
from cellfleet.estimators.lead_acid.model import Construction
from cellfleet.estimators.lead_acid.outlook import Outlook, will_it_start
from cellfleet.estimators.lead_acid.physics import TABLE_AGE_S, TABLE_RATE
from cellfleet.estimators.lead_acid.report import COLD_C
from cellfleet.ingest.estimating import runs
from cellfleet.store import latest

_READINGS = ("current_a", "voltage_v", "temperature_c")

router = APIRouter(prefix="/v1/packs/{id}", tags=["lead-acid"])


@dataclass(frozen=True, slots=True)
class _Battery:
    estimator: LeadAcidEstimator
    state: State
    cell: int

    @property
    def time(self) -> datetime | None:
        time_s = float(batteries_of(self.state)["time_s"][self.cell - 1])
        return moment(time_s) if np.isfinite(time_s) else None

    @property
    def temperature_c(self) -> float:
        return float(batteries_of(self.state)["temperature_c"][self.cell - 1])

    def outlook(self, temperature_c: float, needed_v: float | None = None) -> Outlook:
        return will_it_start(self.estimator, self.state, self.cell, temperature_c, needed_v)


def _battery(
    pack: PathPack, db: Db, cell: Annotated[int, Query(description="Which of several batteries in series.")] = 1
) -> _Battery:
    check_cell(pack, cell)
    if not isinstance(runs.model_of(db, pack), LeadAcidModel):
        raise InputError(f"pack {pack.id} is not a lead-acid battery")
    run = runs.present(db, pack)
    assert isinstance(run.tracker.estimator, LeadAcidEstimator)
    return _Battery(run.tracker.estimator, run.state["cells"], cell)


Battery: TypeAlias = Annotated[_Battery, Depends(_battery, scope="function")]


class BatteryState(CellState):
    """A cell's state, with what is particular to lead-acid."""

    nominal_voltage_v: int
    construction: Construction
    soh_dcr: float | None = Field(description="SOH_C as the DCR table reads it. Null when SOH_R is.")
    soh_dcr_sd: float | None
    start: Outlook = Field(description="At the last temperature read, or 25 °C if none ever was.")
    cold_start: Outlook = Field(description="At -18 °C.")


class DatedOutlook(Outlook):
    time: datetime | None = Field(description="Of the last sample. The answer does not allow for the time since.")


class DcrTable(BaseModel):
    current_a: float = Field(description="The step from rest that the entries are for.")
    after_s: float = Field(description="How long into that step.")
    calibration_points: int = Field(description="0 means that the table is that of a typical battery.")
    relative_sd: float
    items: list[DcrEntry]


@router.get("/lead-acid")
def lead_acid_state(battery: Battery, pack: PathPack, db: Db) -> BatteryState | None:
    """Charge, health and the outlook for the next start. Null until the first sample has been estimated."""
    if battery.time is None:
        return None
    estimator, own = battery.estimator, slice(battery.cell - 1, battery.cell)
    values = {name: column[own] for name, column in estimator.believe(battery.state).items()}
    heads: dict[str, list[object]] = {"cell": [battery.cell], "time": [battery.time], "estimated_by": ["backend"]}
    if newest := latest.get(db, pack.id):
        values |= {name: newest.values[name][own] for name in _READINGS if name in newest.values}
    (item,) = cell_states.items(heads, values, beliefs=False)
    if values["soh_r_evidence"][0] != Evidence.SUFFICIENT:
        item |= {"soh_dcr": None, "soh_dcr_sd": None}
    # The outlooks hold the crank voltages, and leave them out when they are not known.
    shown = {name: None if value != value else value for name, value in item.items() if "crank_" not in name}
    return BatteryState(
        **shown,
        nominal_voltage_v=estimator.model.nominal_voltage_v,
        construction=estimator.model.construction,
        start=battery.outlook(battery.temperature_c),
        cold_start=battery.outlook(COLD_C),
    )


@router.get("/will-it-start")
def start_outlook(
    battery: Battery,
    temperature_c: Annotated[float | None, Query(ge=-50, le=80, description="Default: the last one read.")] = None,
    needed_v: Annotated[float | None, Query(gt=0, le=50, description="Default: 6 V for each 12 V.")] = None,
) -> DatedOutlook:
    """The lowest voltage of the next crank, and how likely it is to be enough."""
    outlook = battery.outlook(battery.temperature_c if temperature_c is None else temperature_c, needed_v)
    return DatedOutlook(time=battery.time, **dict(outlook))


@router.get("/dcr-table")
def cranking_resistance_table(battery: Battery) -> DcrTable:
    """The DCR over SOC, ageing and temperature, for a battery of this pack's model, size and voltage."""
    estimator = battery.estimator
    return DcrTable(
        current_a=TABLE_RATE * estimator.rating_ah,
        after_s=TABLE_AGE_S,
        calibration_points=estimator.model.dcr.points,
        relative_sd=estimator.model.dcr.error,
        items=dcr_table(estimator.model),
    )
