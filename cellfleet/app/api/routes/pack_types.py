"""Types of pack, and the models that their packs have taught."""

from datetime import datetime
from typing import Annotated, TypeAlias

from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, IdInPath, Page, Paging, example
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.spec import Checked, Chemistry
from cellfleet.store import offers, pack_types
from cellfleet.store.database import Record
from cellfleet.store.pack_types import Key

_MOST_VERSIONS = 1_000_000_000
_TYPE = "/fleets/{id}/types/{type}"
_FILE = {"description": "A model file.", "content": {"application/json": {"schema": {"type": "object"}}}}

router = APIRouter(prefix="/v1", tags=["cell models"])


class PackType(BaseModel):
    fleet: str
    type: str
    packs: int
    following: int = Field(description="The packs that are estimated with the learned model.")
    version: int | None = Field(description="The one in use. Null: the chemistry's built-in model.")
    pinned: bool
    learning: bool = Field(description="New data is being studied, or packs are being recomputed with the result.")
    studied_at: datetime | None
    outcome: str | None = Field(description="Of the last study, in words.")


class Version(BaseModel):
    version: int
    chemistry: Chemistry
    capacity_ah: float
    packs: int = Field(description="That taught it.")
    tests: int
    gain: float = Field(description="Over the built-in model, on packs that were left out: log evidence per pack.")
    created_at: datetime


class Pin(Checked):
    model_config = ConfigDict(json_schema_extra=example({"version": 1}))

    version: int = Field(ge=0, le=_MOST_VERSIONS, description="0 is the built-in model.")


def _find(
    caller: Viewer,
    fleet_id: IdInPath,
    name: Annotated[str, Path(alias="type", max_length=200, pattern=r"^[^\x00]*$")],
    db: Db,
) -> Key:
    key = Key(fleet_id, name)
    if not (caller.reaches(fleet_id) and pack_types.get(db, key)):
        raise NotFoundError(f"type {name} in fleet {fleet_id}")
    return key


_PathType: TypeAlias = Annotated[Key, Depends(_find, scope="function")]


def _shown(db: Db, key: Key) -> PackType:
    # A study that is wanted and packs that are astir hand over to each other, so one of them is read on both sides.
    was_astir, row, count = offers.is_astir(db, key), pack_types.get(db, key), pack_types.headcount(db, key)
    if row is None:
        raise NotFoundError(f"type {key.name} in fleet {key.fleet_id}")
    return PackType(
        fleet=key.fleet_id,
        type=key.name,
        packs=count.packs,
        following=count.following,
        version=(row.adopted if row.pinned is None else row.pinned) or None,
        pinned=row.pinned is not None,
        learning=was_astir or row.wanted_since is not None or offers.is_astir(db, key),
        studied_at=row.studied_at,
        outcome=row.outcome,
    )


@router.get("/types")
def list_types(caller: Viewer, paging: Paging, db: Db, fleet: Annotated[Id | None, Query()] = None) -> Page[PackType]:
    """A type is made by giving it to a pack. Those of different fleets have nothing to do with each other."""
    fleet_id, _, name = paging.cursor.partition("/")
    rows = pack_types.page(db, caller.scope, fleet, Key(fleet_id, name), paging.fetch)
    listed = [_shown(db, Key(row.fleet_id, row.name)) for row in rows]
    return paging.page(listed, lambda shown: f"{shown.fleet}/{shown.type}")


@router.get(_TYPE)
def get_type(key: _PathType, db: Db) -> PackType:
    return _shown(db, key)


@router.get(f"{_TYPE}/versions")
def list_versions(key: _PathType, paging: Paging, db: Db) -> Page[Version]:
    """Newest first. Each predicted packs that were left out of it better than the one before."""
    rows = pack_types.versions(db, key, paging.number(_MOST_VERSIONS), paging.fetch)
    return paging.page([_version(row) for row in rows], lambda shown: shown.version)


def _version(row: Record) -> Version:
    return Version.model_validate(row._asdict() | {"packs": len(row.taught_until_s), "gain": round(row.gain, 2)})


@router.get(f"{_TYPE}/versions/{{version}}", responses={200: _FILE})
def download_version(key: _PathType, version: Annotated[int, Path(ge=1, le=_MOST_VERSIONS)], db: Db) -> Response:
    """The model file, for `cellfleet estimate`, or for `PUT /v1/models/{id}` to use it in another fleet."""
    document = pack_types.document(db, key, version)
    if document is None:
        raise NotFoundError(f"version {version} of type {key.name}")
    return Response(document, media_type="application/json")


@router.put(f"{_TYPE}/pin")
def pin_version(_: Operator, key: _PathType, pin: Pin, db: Db) -> PackType:
    """The type's packs change to this version within seconds, and keep it. Learning goes on beside it."""
    if pin.version and pack_types.version(db, key, pin.version) is None:
        raise NotFoundError(f"version {pin.version} of type {key.name}")
    pack_types.pin(db, key, pin.version)
    return _shown(db, key)


@router.delete(f"{_TYPE}/pin")
def unpin_version(_: Operator, key: _PathType, db: Db) -> PackType:
    """Follow the newest adopted version again."""
    pack_types.pin(db, key, None)
    return _shown(db, key)
