"""Frames over HTTP, and reading the raw samples back."""

from datetime import datetime
from typing import Any

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import (
    Db,
    IdInPath,
    Page,
    Paging,
    PathPack,
    RawBody,
    TimeRange,
    example,
    find_pack,
    plain_json,
)
from cellfleet.app.api.problems import problem
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.samples import Samples
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.formats.json_frames import SamplesFrame
from cellfleet.ingest.receiving import intake
from cellfleet.ingest.receiving.intake import Message, Outcome
from cellfleet.store.database import to_ms

router = APIRouter(prefix="/v1/packs/{id}/telemetry", tags=["telemetry"])

_EXAMPLE = {
    "time": [1797724800.0, 1797724801.0],
    "current_a": [-41.5, -40.0],
    "voltage_v": [[3.912, 3.915, 3.908], [3.911, None, 3.907]],
    "temperature_c": [[24.5], [24.5]],
}
_BODY = {
    "required": True,
    "content": {
        "application/json": {"schema": SamplesFrame.model_json_schema(), "example": _EXAMPLE},
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    },
}


class Stored(BaseModel):
    model_config = ConfigDict(json_schema_extra=example({"samples": 2, "set_aside": None, "reason": None}))

    samples: int
    set_aside: int | None = Field(description="Its id, if some samples had impossible times and were set aside.")
    reason: str | None = Field(description="Why, or else a remark, such as on a key that seems misspelt.")


class Sample(BaseModel):
    """As it was sent: invalid readings are kept, and the pack's `current_sign` is not applied."""

    time: datetime
    current_a: float | list[float | None] | None
    voltage_v: list[float | None]
    temperature_c: list[float | None]
    pack_voltage_v: float | None = Field(None, description="This and the next two, where the pack sends them.")
    cell_min_v: float | None = None
    cell_max_v: float | None = None
    vehicle_soc: float | None = Field(None, description="This and the next three are the vehicle's own word.")
    vehicle_soh: float | None = None
    vehicle_capacity_ah: float | None = None
    odometer_km: float | None = None


def answer(outcome: Outcome) -> Response:
    """A refusal is returned and not raised, so that the set-aside frame is committed."""
    if outcome.reason and not outcome.samples:
        status = 404 if outcome.cause == "unknown_pack" else 422
        return problem(status, outcome.reason, set_aside=outcome.set_aside_id)
    return plain_json(Stored(samples=outcome.samples, set_aside=outcome.set_aside_id, reason=outcome.reason))


@router.post("", response_model=Stored, openapi_extra={"requestBody": _BODY})
def send_frame(caller: Operator, pack_id: IdInPath, body: RawBody, db: Db) -> Response:
    """One frame, JSON or packed binary. The answer comes after the commit, and sending it twice is harmless.

    A frame that is refused is also set aside, so that it can be tried again.
    """
    if caller.scope is not None:
        find_pack(caller, pack_id, db)
    return answer(intake.take(db, [Message(None, pack_id, body)])[0])


@router.get("", response_model=Page[Sample])
def read_samples(pack: PathPack, times: TimeRange, paging: Paging, db: Db) -> Response:
    span = times.span(pack.id)
    span = span._replace(after_ms=max(span.after_ms, paging.number(span.after_ms)))
    items = list[dict[str, Any]]()
    for piece in stored.samples(db, pack, span, paging.fetch * pack.spec.followed.cells):
        items += _items(piece[: paging.fetch - len(items)])
        if len(items) == paging.fetch:
            break
    return plain_json(dict(paging.page(items, lambda item: to_ms(item["time"].timestamp()))))


def _items(samples: Samples) -> list[dict[str, Any]]:
    current_a = samples.current_a[:, 0] if samples.current_a.shape[1] == 1 else samples.current_a
    readings = {"current_a": current_a, "voltage_v": samples.voltage_v, "temperature_c": samples.temperature_c}
    columns = {name: values.tolist() for name, values in {**samples.whole, **readings}.items()}
    return [
        {name: values[row] for name, values in columns.items()} | {"time": moment(time_s)}
        for row, time_s in enumerate(samples.time_s.tolist())
    ]
