"""Engine starts, and the waveforms that were captured of them and of test pulses."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Literal, TypeVar

from fastapi import APIRouter, Path, Response
from pydantic import BaseModel, Field, ValidationError

from cellfleet.app.api.common import Db, Page, Paging, PathPack, TimeRange, check_cell, plain_json
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.samples import Capture
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.estimating import stored
from cellfleet.store import events
from cellfleet.store.database import END_MS, to_ms
from cellfleet.store.frames import Span

Timed = TypeVar("Timed", Event, Capture)

MAX_CAPTURES_A_PAGE = 50
_MOST_AT_ONE_TIME = MAX_CELLS

router = APIRouter(prefix="/v1/packs/{id}", tags=["lead-acid"])


class Crank(BaseModel):
    """One engine start. Currents are those drawn, so they are positive."""

    time: datetime = Field(description="Of its capture, or of the first sample after it.")
    cell: int = 1
    source: Literal["capture", "telemetry"] | None = None
    dcr_ohm: float | None = Field(None, description="ΔV/ΔI over the first second.")
    new_dcr_ohm: float | None = Field(None, description="What the table gives for a new battery in the same crank.")
    before_v: float | None = None
    lowest_v: float | None = None
    predicted_lowest_v: float | None = Field(None, description="Predicted before it. Null for the first crank.")
    inrush_seen: bool = Field(False, description="If not, the samples were too slow to show the lowest voltage.")
    peak_current_a: float | None = None
    mean_current_a: float | None = None
    duration_s: float | None = None
    soc: float | None = None
    soc_sd: float | None = None
    temperature_c: float | None = None
    pulse: dict[str, Any] | None = Field(None, description="The equivalent circuit fitted to a fast capture.")
    unused_because: str | None = Field(None, description="Why it did not count towards the estimates.")


class CaptureHead(BaseModel):
    time: datetime = Field(description="Of the first point.")
    time_ms: int = Field(description="The same in Unix milliseconds, which names the capture in its own route.")
    cell: int
    purpose: Literal["crank", "pulse"]
    rate_hz: float
    points: int
    temperature_c: float | None


class Waveform(CaptureHead):
    current_a: list[float | None] = Field(description="As sent.")
    voltage_v: list[float | None]


@router.get("/cranks")
def list_cranks(pack: PathPack, times: TimeRange, paging: Paging, db: Db) -> Page[Crank]:
    """Newest first."""
    found, cursor = _newest(
        lambda span, limit: events.read(db, span, ["crank"], limit, newest_first=True), times.span(pack.id), paging
    )
    return Page(items=[_crank(event) for event in found], next=cursor)


@router.get("/captures")
def list_captures(pack: PathPack, times: TimeRange, paging: Paging, db: Db) -> Page[CaptureHead]:
    """Newest first, at most 50 to a page, without their points."""
    paging.limit = min(paging.limit, MAX_CAPTURES_A_PAGE)
    found, cursor = _newest(
        lambda span, limit: stored.captures(db, span, limit, newest_first=True), times.span(pack.id), paging
    )
    return Page(items=[_head(capture) for capture in found], next=cursor)


@router.get("/captures/{time_ms}", response_model=Waveform)
def read_capture(pack: PathPack, time_ms: Annotated[int, Path(ge=0, lt=END_MS)], db: Db, cell: int = 1) -> Response:
    """One capture with its waveform."""
    check_cell(pack, cell)
    for capture in stored.captures(db, Span(pack.id, time_ms - 1, time_ms), _MOST_AT_ONE_TIME):
        if capture.cell == cell:
            points = {"current_a": capture.current_a.tolist(), "voltage_v": capture.voltage_v.tolist()}
            return plain_json(dict(_head(capture)) | points)
    raise NotFoundError(f"capture of cell {cell} at {time_ms}")


def _newest(read: Callable[[Span, int], Sequence[Timed]], span: Span, paging: Paging) -> tuple[list[Timed], str | None]:
    """A page, and the cursor for the next: a time, and how many items of that time have been shown."""
    until_ms, shown = divmod(paging.number(min(span.until_ms, END_MS) * _MOST_AT_ONE_TIME), _MOST_AT_ONE_TIME)
    found = read(span._replace(until_ms=min(until_ms, span.until_ms)), shown + paging.fetch)
    end = shown + paging.limit
    if len(found) <= end:
        return list(found[shown:]), None
    next_ms = to_ms(found[end].time_s)
    tied = sum(to_ms(item.time_s) == next_ms for item in found[:end])
    cursor = next_ms * _MOST_AT_ONE_TIME + tied if tied < _MOST_AT_ONE_TIME else (next_ms - 1) * _MOST_AT_ONE_TIME
    return list(found[shown:end]), str(cursor)


def _crank(event: Event) -> Crank:
    with suppress(ValidationError):
        return Crank.model_validate(event.data | {"time": moment(event.time_s)})
    return Crank(time=moment(event.time_s), unused_because="the vehicle's own report of it cannot be read")


def _head(capture: Capture) -> CaptureHead:
    return CaptureHead(
        time=moment(capture.time_s),
        time_ms=to_ms(capture.time_s),
        cell=capture.cell,
        purpose=capture.purpose,
        rate_hz=capture.rate_hz,
        points=len(capture.voltage_v),
        temperature_c=capture.temperature_c,
    )
