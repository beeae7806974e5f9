"""Estimates and alerts as they come, for users' own dashboards."""

import logging
import math
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated

import anyio
from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from sqlalchemy import exc

from cellfleet.app.api import auth
from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Id, find_fleet
from cellfleet.app.api.long_answers import Admitted, LongAnswers
from cellfleet.app.services.live_stream import Event, Reader, Wanted
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.store import packs

_MEDIA_TYPE = "text/event-stream"
_POLL_S = 0.5
_PING_S = 15  # proxies drop a connection that stays silent
_REST_PER_WORK = 3  # so that a stream takes a quarter of a core at most, however large its fleet
_LONGEST_REST_S = 2

router = APIRouter(prefix="/v1", tags=["your dashboards"])
_log = logging.getLogger(__name__)


@dataclass
class _Asked:
    fleet: Annotated[Id | None, Query()] = None
    pack: Annotated[Id | None, Query()] = None
    estimates: Annotated[bool, Query(description="False sends only alerts.")] = True
    cells: Annotated[bool, Query(description="Add each cell's state to an estimate.")] = False
    every_s: Annotated[float, Query(ge=0.5, le=3600, description="The least time between a pack's estimates.")] = 2
    duration_s: Annotated[float | None, Query(ge=0, le=1e6, description="End once it has caught up after this.")] = None
    last_event_id: Annotated[int | None, Header(ge=0, lt=2**63, description="Resume the alerts after this.")] = None


def _checked(caller: Viewer, asked: Annotated[_Asked, Depends()], db: Db) -> _Asked:
    """A misspelt name would otherwise give a stream in which nothing ever goes wrong."""
    if asked.fleet:
        find_fleet(db, caller, asked.fleet)
    if asked.pack and packs.get(db, [asked.fleet] if asked.fleet else caller.scope, asked.pack) is None:
        raise NotFoundError(f"pack {asked.pack}" + (f" in fleet {asked.fleet}" if asked.fleet else ""))
    return asked


@router.get("/stream", response_class=Response, responses={200: {"content": {_MEDIA_TYPE: {}}}})
async def live_stream(
    request: Request, answers: Admitted, asked: Annotated[_Asked, Depends(_checked, scope="function")]
) -> Response:
    """Server-sent events: an `estimate` for every pack, and again whenever it has a newer one; `pack.removed`;
    and `alert.opened`, `alert.escalated`, `alert.closed` and `alert.withdrawn`, each with the alert.

    With `Last-Event-ID` no change of an alert is missed for 7 days; after that, `gap` says so.
    The stream ends with its key or session.
    """
    # Not EventSourceResponse, which sends each event by itself and raised when a reader left a busy stream.
    return StreamingResponse(_text(request, answers, asked), 200, {"X-Accel-Buffering": "no"}, _MEDIA_TYPE)


def _as_text(event: Event) -> str:
    """Its data is JSON on one line."""
    fields = zip(("event", "data", "id"), event, strict=True)
    return "".join(f"{name}: {value}\n" for name, value in fields if value is not None) + "\n"


async def _text(request: Request, answers: LongAnswers, asked: _Asked) -> AsyncIterator[str]:
    reader = Reader(Wanted(asked.pack, asked.estimates, asked.cells, asked.every_s), asked.last_event_id)
    ends_s = time.monotonic() + (math.inf if asked.duration_s is None else asked.duration_s)
    sent_s = time.monotonic()
    while not answers.must_end():
        events, took_s = await answers.in_turn(lambda: _next_events(request, reader, asked.fleet))
        if events or time.monotonic() > sent_s + _PING_S:
            yield "".join(map(_as_text, events or ())) or ": ping\n\n"
            sent_s = time.monotonic()
        if events is None or (time.monotonic() >= ends_s and not reader.is_behind):
            return
        await anyio.sleep(max(min(_REST_PER_WORK * took_s, _LONGEST_REST_S), 0 if reader.is_behind else _POLL_S))


def _next_events(request: Request, reader: Reader, fleet_id: str | None) -> list[Event] | None:
    """None ends the stream. A reader who comes back is then told why."""
    try:
        caller = auth.present_caller(request)
        if caller is None or (fleet_id and not caller.reaches(fleet_id)):
            return None
        with request.app.state.engine.connect() as connection:
            return reader.next_events(connection, [fleet_id] if fleet_id else caller.scope)
    except (exc.OperationalError, exc.TimeoutError) as error:
        _log.warning("a live stream ends: %s", database_fault(error))
        return None
