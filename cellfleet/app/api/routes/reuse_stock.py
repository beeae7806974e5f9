"""Retiring packs, which puts their cells in stock."""

from datetime import datetime

from fastapi import APIRouter
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Page, Paging, PathPack, example
from cellfleet.app.api.reuse_shapes import Note, past_ms
from cellfleet.app.services.reuse import retiring
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import packs, placements, retirements
from cellfleet.store.packs import Pack
from cellfleet.store.retirements import Retirement

router = APIRouter(prefix="/v1", tags=["reuse"])


class NewRetirement(Checked):
    model_config = ConfigDict(json_schema_extra=example({"note": "too little range"}))

    time: AwareDatetime | None = Field(None, description="Default: now.")
    note: Note | None = None


class ShownRetirement(BaseModel):
    pack: str
    name: str | None
    retired: bool
    time: datetime | None = None
    by: str | None = None
    note: str | None = None
    cells_left: int | None = Field(None, description="Not yet in another pack. Null if it reports only totals.")


def _shown(db: Db, listed: list[tuple[Pack, Retirement]]) -> list[ShownRetirement]:
    gone = placements.vacated(db, [pack.id for pack, _ in listed])
    return [
        ShownRetirement(
            pack=pack.id,
            name=pack.name,
            retired=True,
            time=moment(retirement.time_ms / 1000),
            by=retirement.recorded_by,
            note=retirement.note,
            cells_left=None if pack.spec.totals_only else pack.spec.cells - len(gone.get(pack.id, ())),
        )
        for pack, retirement in listed
    ]


@router.get("/packs/{id}/retirement")
def get_retirement(pack: PathPack, db: Db) -> ShownRetirement:
    if retirement := retirements.of_packs(db, [pack.id]).get(pack.id):
        return _shown(db, [(pack, retirement)])[0]
    return ShownRetirement(pack=pack.id, name=pack.name, retired=False)


@router.put("/packs/{id}/retirement")
def retire_pack(caller: Operator, pack: PathPack, db: Db, new: NewRetirement | None = None) -> ShownRetirement:
    """Its cells go into stock, and it keeps its history. Telemetry that still comes is stored and used."""
    new = new or NewRetirement()
    retiring.retire(db, pack, Retirement(pack.id, past_ms(new.time), caller.name, new.note))
    return get_retirement(pack, db)


@router.delete("/packs/{id}/retirement", status_code=204)
def return_pack_to_service(_: Operator, pack: PathPack, db: Db) -> None:
    """Only while it has all its cells, and none is in a saved set."""
    retiring.bring_back(db, pack)


@router.get("/retired-packs")
def list_retired_packs(caller: Viewer, paging: Paging, db: Db) -> Page[ShownRetirement]:
    found = retirements.page(db, caller.scope, paging.cursor, paging.fetch)
    enrolled = packs.by_id(db, [retirement.pack_id for retirement in found])
    listed = [(enrolled[each.pack_id], each) for each in found if each.pack_id in enrolled]
    return paging.page(_shown(db, listed), lambda shown: shown.pack)
