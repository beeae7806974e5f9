"""API keys, and the browser sessions that are opened with them."""

import secrets
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api import auth
from cellfleet.app.api.auth import Admin, Viewer
from cellfleet.app.api.common import Db, Id, IdInPath, Label, Page, Paging, example
from cellfleet.app.services.callers import Caller, Role
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import keys

_SESSION_S = 12 * 3600

router = APIRouter(prefix="/v1", tags=["keys"])


class NewKey(Checked):
    model_config = ConfigDict(
        json_schema_extra=example({"name": "depot screen", "role": "viewer", "fleets": ["depot"]})
    )

    name: Label = Field(description="Who uses it. Decisions and acknowledgements are recorded under this name.")
    role: Role
    fleets: Annotated[list[Id], Field(min_length=1, max_length=1000)] | None = Field(None, description="Null: all.")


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


class Session(BaseModel):
    name: str
    role: Role
    fleets: list[str] | None
    csrf_token: str | None = Field(description=f"A browser session sends it as {auth.CSRF_HEADER} with each change.")


@router.post("/keys", status_code=201)
def create_key(caller: Admin, new: NewKey, db: Db) -> IssuedKey:
    if caller.scope is not None and not (new.fleets and all(map(caller.reaches, new.fleets))):
        raise HTTPException(403, "a key cannot make one that reaches more fleets than itself")
    secret = f"cf_{secrets.token_hex(24)}"
    row = keys.add(db, secrets.token_hex(6), new.name, new.role, new.fleets, auth.digest(secret))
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


def _session(caller: Caller, csrf_token: str | None) -> Session:
    return Session(name=caller.name, role=caller.role, fleets=caller.scope, csrf_token=csrf_token)


@router.get("/session")
def who_am_i(caller: Viewer) -> Session:
    return _session(caller, caller.csrf_token)


@router.post("/session", status_code=201)
def sign_in(caller: Viewer, request: Request, response: Response, db: Db) -> Session:
    """Trade the key in the Authorization header for a cookie that lasts 12 hours."""
    if caller.csrf_token:
        raise HTTPException(403, "a session cannot open another; send the key")
    token = secrets.token_hex(32)
    keys.add_session(db, auth.digest(token), caller.key_digest, _SESSION_S)
    secure = request.url.scheme == "https"
    response.set_cookie(auth.session_cookie(request), token, _SESSION_S, httponly=True, samesite="lax", secure=secure)
    return _session(caller, auth.csrf_token_of(token))


@router.delete("/session", status_code=204)
def sign_out(_: Viewer, request: Request, response: Response, db: Db) -> None:
    keys.delete_session(db, auth.digest(request.cookies.get(auth.session_cookie(request), "")))
    response.delete_cookie(auth.session_cookie(request))
