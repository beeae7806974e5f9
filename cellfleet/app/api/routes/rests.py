"""Each pack's rests, with the voltage that its cells would settle at."""

from datetime import datetime
from itertools import groupby

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cellfleet.app.api.common import Db, Page, Paging, PathPack, TimeRange, check_cell, example
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.rest.tracking import EVENT_KIND
from cellfleet.store import events
from cellfleet.store.database import END_MS, to_ms

_EVENTS_PER_REST = 10
_MOST_CELL_READINGS = 100_000

router = APIRouter(prefix="/v1/packs/{id}", tags=["rests"])


class RestingCell(BaseModel):
    cell: int
    voltage_v: float | None = Field(description="The last reading.")
    ocv_v: float | None = Field(description="The settled voltage, at this temperature. Null with too few readings.")
    ocv_sd_v: float | None


class Rest(BaseModel):
    model_config = ConfigDict(
        json_schema_extra=example(
            {"started_at": "2026-12-19T17:42:10Z", "predicted_at": "2026-12-19T18:12:10Z", "rested_s": 1800}
            | {"began_in_gap": False, "temperature_c": 21.5}
            | {"cells": [{"cell": 1, "voltage_v": 3.8412, "ocv_v": 3.8467, "ocv_sd_v": 0.0038}]}
        )
    )

    started_at: datetime
    predicted_at: datetime
    rested_s: float = Field(description="By the time of the prediction. The rest may have gone on.")
    began_in_gap: bool = Field(description="Nothing was logged for a while, so it may have begun later.")
    temperature_c: float | None
    cells: list[RestingCell]


class _Stored(BaseModel):
    """An event's data, which may have come from a vehicle."""

    model_config = ConfigDict(allow_inf_nan=False)

    rested_s: float = Field(ge=1, le=1e9)
    began_in_gap: bool = False
    temperature_c: float | None = None
    voltage_v: list[float | None]
    ocv_v: list[float | None]
    ocv_sd_v: list[float | None]


@router.get("/rests")
def list_rests(pack: PathPack, times: TimeRange, paging: Paging, db: Db, cell: int | None = None) -> Page[Rest]:
    """Rests of ten minutes or more, newest first, each with its latest prediction in the range.

    A page of a large pack may hold fewer than `limit`; follow `next`.
    """
    if cell is not None:
        check_cell(pack, cell)
    span = times.span(pack.id)
    span = span._replace(until_ms=min(span.until_ms, paging.number(END_MS)))
    most = min(paging.fetch * _EVENTS_PER_REST, _MOST_CELL_READINGS // pack.spec.followed.cells)
    found = events.read(db, span, [EVENT_KIND], most, newest_first=True)
    latest = [next(same) for _, same in groupby(found, lambda event: event.data.get("started_s"))]
    shown = latest[: paging.limit]
    rests = [_rest(event, cell, int(not pack.spec.totals_only)) for event in shown]
    more = len(latest) > len(shown) or len(found) == most
    # All events of earlier rests come before this one began.
    before_ms = None
    if more:
        before_ms = to_ms(rests[-1].started_at.timestamp()) if rests[-1] else to_ms(shown[-1].time_s) - 1
    return Page(items=[rest for rest in rests if rest], next=None if before_ms is None else str(max(before_ms, 0)))


def _rest(event: Event, only_cell: int | None, first_cell: int) -> Rest | None:
    try:
        data = _Stored.model_validate(event.data)
    except ValidationError:
        return None
    readings = enumerate(zip(data.voltage_v, data.ocv_v, data.ocv_sd_v, strict=False), start=first_cell)
    return Rest(
        started_at=moment(event.time_s - data.rested_s),
        predicted_at=moment(event.time_s),
        rested_s=round(data.rested_s, 3),
        began_in_gap=data.began_in_gap,
        temperature_c=data.temperature_c,
        cells=[
            RestingCell(cell=cell, voltage_v=voltage_v, ocv_v=ocv_v, ocv_sd_v=ocv_sd_v)
            for cell, (voltage_v, ocv_v, ocv_sd_v) in readings
            if only_cell in (None, cell)
        ],
    )
