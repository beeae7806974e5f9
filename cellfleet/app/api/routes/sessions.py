"""Signing in and out: with a key, a password, or the link of an invitation."""

from typing import Annotated, TypeAlias

from fastapi import APIRouter, BackgroundTasks, Depends, HTTPException, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api import auth, guessing
from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Email, example
from cellfleet.app.services.callers import Caller, Role, digest
from cellfleet.app.services.people import links, passwords
from cellfleet.app.services.refusals import ConflictError
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import keys, people
from cellfleet.store.database import Record

router = APIRouter(prefix="/v1")

_OPEN = [Depends(auth.refuse_other_sites)]
_Secret: TypeAlias = Annotated[str, Field(min_length=1, max_length=200)]


class Session(BaseModel):
    name: str
    email: str | None = Field(description="Null for a key.")
    role: Role
    fleets: list[str] | None
    csrf_token: str | None = Field(description=f"A browser session sends it as {auth.CSRF_HEADER} with each change.")


class Address(Checked):
    model_config = ConfigDict(json_schema_extra=example({"email": "workshop@fleet.example"}))

    email: Email


class Login(Checked):
    email: Email
    password: _Secret


class LinkToken(Checked):
    token: _Secret = Field(description="What follows the # of the link.")


class Acceptance(LinkToken):
    password: _Secret


class Invitation(BaseModel):
    name: str
    email: str


class PasswordChange(Checked):
    current_password: _Secret
    password: _Secret


def _session(caller: Caller) -> Session:
    return Session(
        name=caller.name, email=caller.email, role=caller.role, fleets=caller.scope, csrf_token=caller.csrf_token
    )


@router.get("/session", tags=["keys"])
def who_am_i(caller: Viewer) -> Session:
    return _session(caller)


@router.post("/session", status_code=201, tags=["keys"])
def sign_in(caller: Viewer, request: Request, response: Response, db: Db) -> Session:
    """Trade the key in the Authorization header for a cookie that lasts 12 hours."""
    if caller.csrf_token:
        raise HTTPException(403, "a session cannot open another; send the key")
    return _session(auth.open_session(request, response, db, caller))


@router.delete("/session", status_code=204, tags=["keys"])
def sign_out(_: Viewer, request: Request, response: Response, db: Db) -> None:
    keys.delete_session(db, digest(request.cookies.get(auth.session_cookie(request), "")))
    response.delete_cookie(auth.session_cookie(request))


@router.post("/sign-in", status_code=201, dependencies=_OPEN, tags=["people"])
def sign_in_with_password(login: Login, request: Request, response: Response, db: Db) -> Session:
    """Gives a cookie that lasts 12 hours. After 10 wrong passwords in 15 minutes, the account has to wait."""
    guessing.count_guess(request, login.email)
    person = people.by_email(db, login.email)
    if not passwords.matches(login.password, person.password_hash if person else None) or person is None:
        raise HTTPException(401, "the e-mail address or the password is wrong")
    guessing.forgive(request, login.email)
    return _session(auth.open_session(request, response, db, auth.as_caller(person)))


def _invited(db: Db, token: str) -> Record:
    person = people.by_link(db, digest(token))
    if person is None:
        raise HTTPException(404, "this link has been used or has run out; ask an admin for a new one")
    return person


@router.post("/sign-in/invitation", dependencies=_OPEN, tags=["people"])
def read_invitation(link: LinkToken, db: Db) -> Invitation:
    """Whom a link is for. This does not use it up."""
    person = _invited(db, link.token)
    return Invitation(name=person.name, email=person.email)


@router.post("/sign-in/password", status_code=201, dependencies=_OPEN, tags=["people"])
def choose_password(acceptance: Acceptance, request: Request, response: Response, db: Db) -> Session:
    """Use a link up, and sign in. The person's other sessions end."""
    person = _invited(db, acceptance.token)
    people.set_way_in(db, person.id, passwords.new_hash(acceptance.password, person.email))
    guessing.forgive(request, person.email, was_counted=False)
    return _session(auth.open_session(request, response, db, auth.as_caller(person)))


@router.post("/sign-in/forgotten", status_code=202, dependencies=_OPEN, tags=["people"])
def ask_for_link(address: Address, request: Request, later: BackgroundTasks) -> None:
    """E-mail a link for choosing a new password. The answer is the same whether or not anyone has the address."""
    if not request.app.state.settings.smtp_url:
        raise ConflictError("this server sends no e-mail; ask an admin for a new link")
    guessing.count_reset(request, address.email)
    later.add_task(links.mail_reset, request.app.state.engine, request.app.state.settings, address.email)


@router.put("/session/password", tags=["people"])
def change_own_password(
    caller: Viewer, change: PasswordChange, request: Request, response: Response, db: Db
) -> Session:
    """All your sessions end, and the answer opens a new one."""
    person = people.lock(db, None, caller.id)
    if person is None or person.signs_in_by != "password":
        raise ConflictError("you do not sign in with a password")
    guessing.count_guess(request, person.email)
    if not passwords.matches(change.current_password, person.password_hash):
        raise HTTPException(403, "your present password is wrong")
    guessing.forgive(request, person.email)
    people.set_way_in(db, person.id, passwords.new_hash(change.password, person.email))
    return _session(auth.open_session(request, response, db, caller))
