"""Frames that were set aside: listing them, reading them, and trying them again."""

from datetime import datetime
from typing import Annotated, cast

from fastapi import APIRouter, Path, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Page, Paging, example
from cellfleet.app.api.routes.telemetry import Stored, answer
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.ingest.receiving import intake
from cellfleet.ingest.receiving.intake import Dialect, Message, Outcome
from cellfleet.store import set_aside
from cellfleet.store.set_aside import Cause, Refusal

_NO_ID = 2**62
_MOST_RETRIED_BYTES = 50_000_000

router = APIRouter(prefix="/v1/set-aside", tags=["telemetry"])

Number = Annotated[int, Path(alias="id", ge=0, lt=_NO_ID)]
PackFilter = Annotated[Id | None, Query()]


class SetAsideFrame(BaseModel):
    model_config = ConfigDict(
        from_attributes=True,
        json_schema_extra=example(
            {"id": 7, "fleet": "depot", "pack": "van-17", "cause": "mismatch", "size_bytes": 163}
            | {"reason": "the frame has 3 cells, but the pack has 96", "received_at": "2026-12-20T00:00:02Z"}
        ),
    )

    id: int
    fleet: str = Field(description="Empty if the sender named none and the pack is unknown.")
    pack: str
    cause: Cause
    reason: str
    size_bytes: int
    received_at: datetime


class Retried(BaseModel):
    stored: int
    still_set_aside: int
    next: str | None


def _refusal(db: Db, caller: Caller, number: int) -> Refusal:
    refusal = set_aside.get(db, caller.scope, number)
    if refusal is None:
        raise NotFoundError(f"set-aside frame {number}")
    return refusal


def _retry(db: Db, number: int, refusal: Refusal) -> Outcome:
    if refusal.cause == "wrong_topic":  # the broker dropped the frame, so there is nothing to try
        return Outcome(0, refusal.cause, refusal.reason, number)
    message = Message(refusal.fleet_id or None, refusal.pack_id, refusal.payload, cast(Dialect, refusal.dialect))
    (outcome,) = intake.take(db, [message])
    if outcome.set_aside_id != number:
        set_aside.delete(db, number)
    return outcome


@router.get("")
def list_set_aside(caller: Viewer, paging: Paging, db: Db, pack: PackFilter = None) -> Page[SetAsideFrame]:
    """Newest first."""
    rows = set_aside.page(db, caller.scope, pack, paging.number(_NO_ID), paging.fetch)
    return paging.page([SetAsideFrame.model_validate(row) for row in rows], lambda frame: frame.id)


@router.post("/retry")
def retry_page(caller: Operator, paging: Paging, db: Db, pack: PackFilter = None) -> Retried:
    """Try a page of frames again, as after enrolling their pack. Repeat with `next` as the cursor."""
    rows = set_aside.page(db, caller.scope, pack, paging.number(_NO_ID), paging.fetch)
    outcomes, size_bytes = list[Outcome](), 0
    for row in rows[: paging.limit]:
        outcomes.append(_retry(db, row.id, _refusal(db, caller, row.id)))
        size_bytes += row.size_bytes
        if size_bytes > _MOST_RETRIED_BYTES:
            break
    left = sum(outcome.cause is not None for outcome in outcomes)
    cursor = str(rows[len(outcomes) - 1].id) if len(outcomes) < len(rows) else None
    return Retried(stored=len(outcomes) - left, still_set_aside=left, next=cursor)


@router.get("/{id}/payload", response_class=Response, responses={200: {"content": {"application/octet-stream": {}}}})
def read_payload(caller: Viewer, number: Number, db: Db) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="frame-{number}.bin"'}
    return Response(_refusal(db, caller, number).payload, headers=headers, media_type="application/octet-stream")


@router.post("/{id}/retry", response_model=Stored)
def retry_frame(caller: Operator, number: Number, db: Db) -> Response:
    """Once it is stored it leaves this list. If it is refused again, the answer has today's reason."""
    return answer(_retry(db, number, _refusal(db, caller, number)))


@router.delete("/{id}", status_code=204)
def discard_frame(caller: Operator, number: Number, db: Db) -> None:
    _refusal(db, caller, number)
    set_aside.delete(db, number)
