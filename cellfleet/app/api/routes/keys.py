"""API keys, for programs and shared screens."""

import secrets
from datetime import datetime

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Admin
from cellfleet.app.api.common import Db, Fleets, IdInPath, Label, Page, Paging, example
from cellfleet.app.services.callers import Role, digest
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import keys

router = APIRouter(prefix="/v1", tags=["keys"])


class NewKey(Checked):
    model_config = ConfigDict(
        json_schema_extra=example({"name": "depot screen", "role": "viewer", "fleets": ["depot"]})
    )

    name: Label = Field(description="Who uses it. Decisions and acknowledgements are recorded under this name.")
    role: Role
    fleets: Fleets | None = Field(None, description="Null: all.")


class Key(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    name: str
    role: Role
    fleets: list[str] | None
    created_at: datetime
    revoked_at: datetime | None


class IssuedKey(Key):
    key: str = Field(description="Shown once: only its hash is kept.")


@router.post("/keys", status_code=201)
def create_key(caller: Admin, new: NewKey, db: Db) -> IssuedKey:
    if not caller.reaches_all(new.fleets):
        raise HTTPException(403, "you cannot make a key that reaches more fleets than you do")
    secret = f"cf_{secrets.token_hex(24)}"
    row = keys.add(db, secrets.token_hex(6), new.name, new.role, new.fleets, digest(secret))
    return IssuedKey(**row._asdict(), key=secret)


@router.get("/keys")
def list_keys(caller: Admin, paging: Paging, db: Db) -> Page[Key]:
    rows = keys.page(db, caller.scope, paging.cursor, paging.fetch)
    return paging.page([Key.model_validate(row) for row in rows], lambda key: key.id)


@router.delete("/keys/{id}", status_code=204)
def revoke_key(caller: Admin, key_id: IdInPath, db: Db) -> None:
    """It stops working at once, and so do the sessions that it opened."""
    if not keys.revoke(db, caller.scope, key_id):
        raise NotFoundError(f"key {key_id}")
