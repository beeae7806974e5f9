"""Who is calling: an API key, or a browser session that a key or a person opened."""

import hmac
import secrets
from dataclasses import replace
from typing import Annotated, TypeAlias

from fastapi import Depends, HTTPException, Request, Response, Security
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer, SecurityScopes
from sqlalchemy import Connection

from cellfleet.app.services.callers import ROLES, Caller, digest
from cellfleet.store import keys, people
from cellfleet.store.database import Record

CSRF_HEADER = "X-CSRF-Token"
SAFE_METHODS = ("GET", "HEAD")
_SESSION_S = 12 * 3600
_bearer = HTTPBearer(scheme_name="key", auto_error=False, description="Each route names the least role it needs.")


def session_cookie(request: Request) -> str:
    """Browsers share cookies between the ports of a host, so each server names its own."""
    return f"cellfleet_session_{request.app.state.settings.http_port}"


def set_cookie(request: Request, response: Response, name: str, value: str, lifetime_s: int) -> None:
    response.set_cookie(name, value, lifetime_s, httponly=True, samesite="lax", secure=request.url.scheme == "https")


def _csrf_token(session_token: str) -> str:
    return digest(f"csrf/{session_token}")


def as_caller(person: Record) -> Caller:
    return Caller(person.id, person.name, person.role, person.fleets, email=person.email)


def open_session(request: Request, response: Response, connection: Connection, caller: Caller) -> Caller:
    """For a person, or for the key that the request carries."""
    token = secrets.token_hex(32)
    if caller.kind == "person":
        keys.add_session(connection, digest(token), None, caller.id, _SESSION_S)
        people.note_sign_in(connection, caller.id)
    else:
        keys.add_session(connection, digest(token), request.state.key_digest, None, _SESSION_S)
    set_cookie(request, response, session_cookie(request), token, _SESSION_S)
    request.state.caller = caller
    return replace(caller, csrf_token=_csrf_token(token))


def _by_key(request: Request, key_digest: str) -> Caller | None:
    if hmac.compare_digest(key_digest, digest(request.app.state.settings.secret("admin_key"))):
        return Caller("admin", "admin", "admin", None)
    with request.app.state.engine.connect() as connection:
        key = keys.find(connection, key_digest)
    return Caller(key.id, key.name, key.role, key.fleets) if key else None


def session_caller(request: Request) -> Caller | None:
    """Whoever the request's cookie stands for. A session ends with its key or its person."""
    token = request.cookies.get(session_cookie(request))
    if not token:
        return None
    with request.app.state.engine.connect() as connection:
        session = keys.session(connection, digest(token))
        person = people.get(connection, session.person_id) if session and session.person_id else None
    by_key = _by_key(request, session.key_digest) if session and session.key_digest else None
    caller = as_caller(person) if person else by_key
    return caller and replace(caller, csrf_token=_csrf_token(token))


def present_caller(request: Request) -> Caller | None:
    """Looked up afresh. An answer that goes on for long asks again, to end with its key or session."""
    key_digest = request.state.key_digest
    return _by_key(request, key_digest) if key_digest else session_caller(request)


def _identify(request: Request, bearer: HTTPAuthorizationCredentials | None) -> Caller:
    request.state.key_digest = digest(bearer.credentials) if bearer else None
    caller = present_caller(request)
    if caller is None:
        detail = "the key is unknown or revoked" if bearer else "send a key, as `Authorization: Bearer KEY`"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    if caller.csrf_token and request.method not in SAFE_METHODS:
        # Another site can make a browser send the cookie, but cannot read the token.
        sent = request.headers.get(CSRF_HEADER, "")
        if not hmac.compare_digest(sent.encode(), caller.csrf_token.encode()):
            raise HTTPException(403, f"a browser session must send its {CSRF_HEADER} header")
    rate = request.app.state.rate
    if not rate.allow(caller.id):
        raise HTTPException(429, f"a key or person may make {rate.per_s:g} requests a second", {"Retry-After": "1"})
    return caller


def _authorise(
    request: Request,
    needs: SecurityScopes,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> Caller:
    if not hasattr(request.state, "caller"):
        request.state.caller = _identify(request, bearer)
    caller: Caller = request.state.caller
    for role in needs.scopes:
        if ROLES.index(caller.role) < ROLES.index(role):
            raise HTTPException(403, f"this needs the {role} role, and you have only {caller.role}")
        if role != "viewer":
            request.state.needs_more_than_viewer = True
    return caller


Viewer: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["viewer"])]
Operator: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["operator"])]
Admin: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["admin"])]


def require_all_fleets(caller: Caller) -> None:
    """For what is shared between fleets."""
    if caller.scope is not None:
        raise HTTPException(403, "this is shared by all fleets, and you are limited to some")


async def refuse_other_sites(request: Request) -> None:
    """For the routes that sign in, which have no token yet. Another site could sign a browser in as someone else."""
    if request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        raise HTTPException(403, "sign in on cellfleet's own page")
