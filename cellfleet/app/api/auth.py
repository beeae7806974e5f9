"""Who is calling: an API key, or a browser session that was opened with one."""

import hashlib
import hmac
from typing import Annotated, TypeAlias

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer, SecurityScopes

from cellfleet.app.services.callers import ROLES, Caller
from cellfleet.store import keys

CSRF_HEADER = "X-CSRF-Token"
_SAFE_METHODS = ("GET", "HEAD")
_bearer = HTTPBearer(scheme_name="key", auto_error=False, description="Each route names the least role it needs.")


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def session_cookie(request: Request) -> str:
    """Browsers share cookies between the ports of a host, so each server names its own."""
    return f"cellfleet_session_{request.app.state.settings.http_port}"


def _by_key(request: Request, key_digest: str, csrf_token: str | None = None) -> Caller | None:
    if hmac.compare_digest(key_digest, digest(request.app.state.settings.secret("admin_key"))):
        return Caller(key_digest, "admin", "admin", None, csrf_token)
    with request.app.state.engine.connect() as connection:
        key = keys.find(connection, key_digest)
    return Caller(key_digest, key.name, key.role, key.fleets, csrf_token) if key else None


def session_caller(request: Request) -> Caller | None:
    """Whoever the request's cookie stands for. A session ends with its key."""
    token = request.cookies.get(session_cookie(request))
    if not token:
        return None
    with request.app.state.engine.connect() as connection:
        key_digest = keys.key_digest_of_session(connection, digest(token))
    return _by_key(request, key_digest, csrf_token_of(token)) if key_digest else None


def csrf_token_of(session_token: str) -> str:
    return digest(f"csrf/{session_token}")


def _identify(request: Request, bearer: HTTPAuthorizationCredentials | None) -> Caller:
    caller = _by_key(request, digest(bearer.credentials)) if bearer else session_caller(request)
    if caller is None:
        detail = "the key is unknown or revoked" if bearer else "send a key, as `Authorization: Bearer KEY`"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    if caller.csrf_token and request.method not in _SAFE_METHODS:
        # Another site can make a browser send the cookie, but cannot read the token.
        sent = request.headers.get(CSRF_HEADER, "")
        if not hmac.compare_digest(sent.encode(), caller.csrf_token.encode()):
            raise HTTPException(403, f"a browser session must send its {CSRF_HEADER} header")
    rate = request.app.state.rate
    if not rate.allow(caller.key_digest):
        raise HTTPException(429, f"a key may make {rate.per_s:g} requests a second", {"Retry-After": "1"})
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
            raise HTTPException(403, f"this needs the {role} role, and the key has only {caller.role}")
    return caller


Viewer: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["viewer"])]
Operator: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["operator"])]
Admin: TypeAlias = Annotated[Caller, Security(_authorise, scopes=["admin"])]


def require_all_fleets(caller: Caller) -> None:
    """For what is shared between fleets."""
    if caller.scope is not None:
        raise HTTPException(403, "this needs a key that is not limited to fleets")
