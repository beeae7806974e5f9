"""Fleets: groups of packs. Enrolling a pack creates its fleet, so these routes are for names, limits and tidying."""

from datetime import datetime

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api import credentials
from cellfleet.app.api.auth import Admin, Operator, Viewer
from cellfleet.app.api.common import Db, Id, IdInPath, Label, Page, Paging, example, find_fleet
from cellfleet.app.services.callers import Caller
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import fleets

router = APIRouter(prefix="/v1/fleets", tags=["fleets"])


class FleetChange(Checked):
    model_config = ConfigDict(json_schema_extra=example({"name": "North depot"}))

    name: Label | None = None
    soh_limit: float = Field(0.7, ge=0.1, le=1, description="The health under which a pack is worn, as a fraction.")


class NewFleet(FleetChange):
    model_config = ConfigDict(json_schema_extra=example({"id": "depot", "name": "North depot"}))

    id: Id


class Fleet(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    name: str | None
    created_at: datetime
    soh_limit: float
    packs: int


def _fleet(db: Db, caller: Caller, fleet_id: str) -> Fleet:
    return Fleet.model_validate(find_fleet(db, caller, fleet_id))


@router.post("", status_code=201)
def create_fleet(caller: Operator, new: NewFleet, db: Db) -> Fleet:
    if not caller.reaches(new.id):
        raise HTTPException(403, f"the key does not reach fleet {new.id}")
    if not fleets.add(db, new.id, new.name):
        raise HTTPException(409, f"the fleet id {new.id} is taken")
    fleets.change(db, new.id, new.name, new.soh_limit)
    return _fleet(db, caller, new.id)


@router.get("")
def list_fleets(caller: Viewer, paging: Paging, db: Db) -> Page[Fleet]:
    rows = fleets.page(db, caller.scope, paging.cursor, paging.fetch)
    return paging.page([Fleet.model_validate(row) for row in rows], lambda fleet: fleet.id)


@router.get("/{id}")
def get_fleet(caller: Viewer, fleet_id: IdInPath, db: Db) -> Fleet:
    return _fleet(db, caller, fleet_id)


# Clients that were generated from the first release know it by this id.
@router.patch("/{id}", operation_id="rename_fleet_v1_fleets__id__patch")
def change_fleet(caller: Operator, fleet_id: IdInPath, change: FleetChange, db: Db) -> Fleet:
    fleet = _fleet(db, caller, fleet_id)
    changed = fleet.model_copy(update=change.model_dump(exclude_unset=True))
    fleets.change(db, fleet.id, changed.name, changed.soh_limit)
    return changed


@router.delete("/{id}", status_code=204)
def delete_fleet(caller: Admin, fleet_id: IdInPath, db: Db) -> None:
    if count := _fleet(db, caller, fleet_id).packs:
        raise HTTPException(409, f"the fleet still has {count} pack(s); delete those first")
    fleets.delete(db, fleet_id)
    credentials.commit_and_apply(db)  # its feeds go with it
