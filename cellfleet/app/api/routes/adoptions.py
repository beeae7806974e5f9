"""Vehicles and batteries that a feed or a device has named, and that wait for a pack."""

from datetime import datetime
from typing import Annotated, TypeAlias

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Path, Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Page, Paging, example, find_pack
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Samples
from cellfleet.estimators.core.spec import Checked
from cellfleet.ingest.logs.totals import inferred_cells
from cellfleet.ingest.receiving import fitting, routing
from cellfleet.store import devices
from cellfleet.store.database import Record

router = APIRouter(prefix="/v1/waiting-vehicles", tags=["devices"])


class WaitingVehicle(BaseModel):
    id: int
    name: str = Field(description="As its feed or device calls it, such as a VIN.")
    fleet: str
    device: str = Field(description="The feed, or the pack whose device named it.")
    source: str
    first_at: datetime
    last_at: datetime | None = Field(description="Of the samples that are kept for it.")
    cells: int | None = Field(description="In series, as its newest samples suggest.")
    pack_voltage_v: float | None
    ignored: bool = Field(description="Nothing is kept for it. It can still be adopted.")


class Adoption(Checked):
    model_config = ConfigDict(json_schema_extra=example({"pack": "van-17"}))

    pack: Id = Field(description="An enrolled pack of the same fleet.")


def _shown(row: Record) -> WaitingVehicle:
    samples = (row.payload and routing.samples_of(row.payload)) or Samples.empty(0)
    totals_v = samples.whole.get(PACK_VOLTAGE, np.empty(0))
    return WaitingVehicle(
        **{name: getattr(row, name) for name in ("id", "name", "source", "first_at", "ignored")},
        fleet=row.fleet_id,
        device=row.device_id,
        last_at=row.last_ms and moment(row.last_ms / 1000),
        cells=fitting.cells_read(samples) or inferred_cells(samples),
        pack_voltage_v=next(iter(totals_v[totals_v > 0][-1:].tolist()), None),
    )


def _find(caller: Viewer, number: Annotated[int, Path(alias="id", ge=0, lt=2**62)], db: Db) -> Record:
    row = devices.named(db, caller.scope, number)
    if row is None:
        raise NotFoundError(f"waiting vehicle {number}")
    return row


_Named: TypeAlias = Annotated[Record, Depends(_find, scope="function")]


@router.get("")
def list_waiting_vehicles(
    caller: Viewer, paging: Paging, db: Db, fleet: Annotated[Id | None, Query()] = None
) -> Page[WaitingVehicle]:
    rows = devices.waiting_page(db, caller.scope, fleet, paging.number(0), paging.fetch)
    return paging.page([_shown(row) for row in rows], lambda vehicle: vehicle.id)


@router.post("/{id}/adoption", status_code=204)
def adopt_vehicle(caller: Operator, vehicle: _Named, adoption: Adoption, db: Db) -> None:
    """The pack gets all that was kept, and all that follows. A battery that it followed before waits from now on."""
    pack = find_pack(caller, adoption.pack, db)
    if pack.fleet_id != vehicle.fleet_id:
        raise InputError(f"pack {pack.id} is not in fleet {vehicle.fleet_id}")
    if vehicle.pack_id not in (None, pack.id):
        raise HTTPException(409, f"pack {vehicle.pack_id} has adopted it already")
    devices.adopt(db, vehicle.id, pack.id)
    routing.hand_over(db, vehicle.id, pack.id)  # a job takes what is too much for one request


@router.delete("/{id}", status_code=204)
def ignore_vehicle(_: Operator, vehicle: _Named, db: Db) -> None:
    """Delete what was kept for it, and keep no more."""
    if vehicle.pack_id:
        raise HTTPException(409, f"pack {vehicle.pack_id} has adopted it")
    devices.ignore(db, vehicle.id)
