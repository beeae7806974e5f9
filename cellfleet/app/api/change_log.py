"""Writes each request that changes something into the log. No route has to ask for it.

The entry is committed with the request's transaction, so neither is kept without the other. A route that writes
through a connection of its own gets its entry when it has answered.
"""

import math
import re
from collections.abc import AsyncIterator
from itertools import islice
from typing import Any

from fastapi import Request
from sqlalchemy import Connection, event
from starlette.concurrency import run_in_threadpool

from cellfleet.app.api.auth import SAFE_METHODS
from cellfleet.app.services.callers import Caller
from cellfleet.store import changes
from cellfleet.store.changes import Entry, Subject
from cellfleet.store.database import Scope

# Telemetry is its own record, and comes far too often. The others store nothing.
NOT_LOGGED = {
    ("POST", f"/v1/{path}")
    for path in ("packs/{id}/telemetry", "feed-messages", "log-inspections", "log-previews", "message-trials")
}

# An action is its handler's name, unless that would say little to a reader.
_ACTIONS = {
    "create_webhook": "add notification",
    "change_webhook": "change notification",
    "delete_webhook": "delete notification",
    "send_digest": "send the weekly summary",
    "retry_deliveries": "send again",
    "decide": "decide on reuse",
    "retry_page": "retry set-aside data",
    "retry_frame": "retry set-aside data",
    "discard_frame": "discard set-aside data",
    "rotate_credential": "give device a new password",
    "revoke_credential": "revoke device's password",
}
# A webhook's address may hold a token.
_SECRET = re.compile(r"password|secret|token|(^|_)(key|url)$")
_MOST_ITEMS, _MOST_FIELDS, _MOST_CHARACTERS, _DEEPEST = 10, 40, 200, 3


class Change:
    def __init__(self, request: Request, body: Any = None) -> None:
        self._request, self._body = request, body
        self._subject: Subject | None = None
        self._is_written = False

    def follow(self, connection: Connection) -> None:
        """Call it on the request's connection before the route runs, which may delete what the path names."""
        self._look_up(connection)
        connection.rollback()
        event.listen(connection, "commit", self._before_commit)

    def _look_up(self, connection: Connection) -> Subject:
        if self._subject is None:
            _, _, resource, thing_id, *_ = [*_text(self._request.scope["path"]).split("/"), "", ""]
            self._subject = changes.subject(connection, resource, thing_id) if thing_id else Subject()
        return self._subject

    def _before_commit(self, connection: Connection) -> None:
        try:
            if not self._is_written and hasattr(self._request.state, "caller") and changes.has_written(connection):
                self.write(connection)
        except Exception:
            # SQLAlchemy takes a commit that raised to have ended the transaction, and would pool it as it is.
            connection.invalidate()
            raise

    @property
    def is_owed(self) -> bool:
        """What a viewer may post, and wrote nothing, only computed an answer."""
        return not self._is_written and getattr(self._request.state, "needs_more_than_viewer", False)

    def write_apart(self) -> None:
        with self._request.app.state.engine.begin() as connection:
            self.write(connection)

    def write(self, connection: Connection) -> None:
        request, subject = self._request, self._look_up(connection)
        caller: Caller = request.state.caller
        route, fields = request.scope["route"], self._body if isinstance(self._body, dict) else {}
        given: dict[str, Any] = dict(request.query_params) if request.method not in SAFE_METHODS else {}
        given |= {"items": self._body} if isinstance(self._body, list) else fields
        path = request.scope["path"]
        for name, value in request.path_params.items():
            path = path.replace(str(value), "…") if _SECRET.search(name) else path
        is_new_pack = route.path_format == "/v1/packs"
        entry = Entry(
            by_kind=caller.kind,
            by_id=caller.id,
            by_name=caller.name,
            address=request.client and _text(request.client.host),
            action=_ACTIONS.get(route.name, re.sub("^put ", "set ", route.name.replace("_", " "))).capitalize(),
            method=request.method,
            path=_text(path),
            subject=subject.name,
            pack=_text(str(fields.get("id"))) if is_new_pack else subject.pack,
            fleets=_concerned(caller, subject, fields),
            details=_kept(given),
        )
        changes.add(connection, entry)
        self._is_written = True


def _concerned(caller: Caller, subject: Subject, fields: dict[str, Any]) -> Scope:
    """The fleets whose admins may read the entry: those that the request names, or else all of the caller's."""
    named = set(subject.fleets or ())
    if fields.get("fleets", ()) is None or (subject.name and subject.fleets is None):
        return caller.scope
    for given in (fields.get("fleet"), fields.get("fleets")):
        named |= {_text(fleet) for fleet in (given if isinstance(given, list) else [given]) if isinstance(fleet, str)}
    return sorted(named) if named and caller.reaches_all(list(named)) else caller.scope


def _text(text: str) -> str:
    """Short, and as Postgres takes it."""
    cut = text[:_MOST_CHARACTERS] + "…" * (len(text) > _MOST_CHARACTERS)
    return cut.replace("\0", "").encode(errors="replace").decode()


def _kept(value: Any, depth: int = 0) -> Any:
    """A request's values without its secrets, cut to a size that a person would read."""
    if isinstance(value, dict | list) and depth == _DEEPEST:
        return "…"
    if isinstance(value, dict):
        fields = islice(value.items(), _MOST_FIELDS)
        return {_text(name): "(hidden)" if _SECRET.search(name) else _kept(each, depth + 1) for name, each in fields}
    if isinstance(value, list):
        more = [f"and {len(value) - _MOST_ITEMS:,} more"] * (len(value) > _MOST_ITEMS)
        return [_kept(each, depth + 1) for each in value[:_MOST_ITEMS]] + more
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return _text(value) if isinstance(value, str) else value


async def log_changes(request: Request) -> AsyncIterator[None]:
    """A dependency of every route."""
    route = request.scope["route"]
    if request.method in SAFE_METHODS or (request.method, route.path_format) in NOT_LOGGED:
        yield
        return
    # Only a body that FastAPI has read already: an upload is streamed by its route.
    is_json = route.body_field is not None and "json" in request.headers.get("content-type", "").lower()
    try:
        body = await request.json() if is_json else None
    except (ValueError, RecursionError):
        body = None
    request.state.change = change = Change(request, body)
    yield
    if change.is_owed:
        await run_in_threadpool(change.write_apart)
