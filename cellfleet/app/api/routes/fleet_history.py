"""The history of every pack of a fleet, in one answer."""

from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from sqlalchemy import Engine

from cellfleet.app.api.ageing_shapes import PackState
from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, IdInPath, Page, TimeRange, find_fleet
from cellfleet.app.api.long_answers import Admitted, LongAnswers
from cellfleet.app.services import csv_files, pack_history
from cellfleet.store import packs
from cellfleet.store.database import json_text
from cellfleet.store.frames import Span

_MOST_POINTS = 2000

router = APIRouter(prefix="/v1", tags=["your dashboards"])


class FleetPackState(PackState):
    pack: str
    vehicle: str | None


_COLUMNS = ("pack", "vehicle", *PackState.model_fields)


@router.get("/fleets/{id}/history", response_model=Page[FleetPackState], responses={200: {"content": {"text/csv": {}}}})
def fleet_history(
    caller: Viewer,
    fleet_id: IdInPath,
    times: TimeRange,
    request: Request,
    answers: Admitted,
    db: Db,
    points: Annotated[int, Query(ge=1, le=_MOST_POINTS, description="At most this many for each pack.")] = 100,
    kind: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
) -> Response:
    """What `/v1/packs/{id}/history` gives, pack after pack, in one page that is sent as it is read."""
    find_fleet(db, caller, fleet_id)
    histories = _histories(request.app.state.engine, fleet_id, times.span(""), points)
    if kind == "json":
        return StreamingResponse(_in_turns(answers, _as_json(histories)), media_type="application/json")
    rows = ([[item[name] for name in _COLUMNS] for item in items] for items in histories)
    headers = {"Content-Disposition": f'attachment; filename="{fleet_id}-history.csv"'}
    return StreamingResponse(_in_turns(answers, csv_files.pieces(_COLUMNS, rows)), 200, headers, "text/csv")


def _histories(engine: Engine, fleet_id: str, span: Span, points: int) -> Iterator[list[dict[str, Any]]]:
    after = ""
    while True:
        # A connection for each pack, so that a slow reader holds none.
        with engine.connect() as connection:
            found = packs.page(connection, [fleet_id], after, 1)
            if not found:
                return
            (pack,) = found
            items = pack_history.items(connection, pack, span._replace(pack_id=pack.id), points)
        after = pack.id
        yield [{"pack": pack.id, "vehicle": pack.vehicle} | item for item in items]


def _as_json(histories: Iterator[list[dict[str, Any]]]) -> Iterator[bytes]:
    yield b'{"items":['
    comma = b""
    for items in histories:
        yield comma + json_text(items)[1:-1].encode() if items else b""
        comma = b"," if items else comma
    yield b'],"next":null}'


async def _in_turns(answers: LongAnswers, pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    while (piece := (await answers.in_turn(lambda: next(pieces, None)))[0]) is not None:
        yield piece
