"""Alerts: listing and acknowledging them."""

import re
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query
from pydantic import ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Page, Paging, TimeRange, example
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import MAX_CELLS, Checked
from cellfleet.estimators.monitors.alarms.kinds import Kind, Severity
from cellfleet.store import alerts
from cellfleet.store.alerts import Alert
from cellfleet.store.database import END_MS, to_ms

router = APIRouter(prefix="/v1", tags=["alerts"])

Number = Annotated[int, Path(alias="id", ge=0, lt=2**62)]


@dataclass
class _Wanted:
    pack: Annotated[Id | None, Query()] = None
    fleet: Annotated[Id | None, Query()] = None
    open: bool | None = None
    acknowledged: bool | None = None
    withdrawn: Annotated[bool, Query(description="List the withdrawn alerts, and not the others.")] = False
    severities: Annotated[list[Severity] | None, Query(alias="severity", description="May be repeated.")] = None
    kinds: Annotated[list[Kind] | None, Query(alias="kind", description="May be repeated.")] = None
    cell: Annotated[int | None, Query(ge=1, le=MAX_CELLS, description="Any of an alert's `cells`.")] = None


class Note(Checked):
    model_config = ConfigDict(json_schema_extra=example({"note": "booked into the workshop for Monday"}))

    note: str | None = Field(None, max_length=2000, pattern=r"^[^\x00]*$")


def _alert(db: Db, caller: Caller, number: int) -> Alert:
    alert = alerts.get(db, caller.scope, number)
    if alert is None:
        raise NotFoundError(f"alert {number}")
    return alert


def _before(cursor: str) -> tuple[int, int]:
    if not cursor:
        return END_MS, 0
    if not (parts := re.fullmatch(r"([0-9]{1,18})-([0-9]{1,18})", cursor)):
        raise InputError("the cursor is not one that this list gave")
    return int(parts[1]), int(parts[2])


@router.get("/alerts")
def list_alerts(
    caller: Viewer, wanted: Annotated[_Wanted, Depends()], times: TimeRange, paging: Paging, db: Db
) -> Page[Alert]:
    """Newest first. `from` and `to` choose those that were open at some time between them."""
    span = times.span("")
    chosen = alerts.Filter(span.after_ms, span.until_ms, **vars(wanted))
    found = alerts.page(db, caller.scope, chosen, _before(paging.cursor), paging.fetch)
    return paging.page(found, lambda alert: f"{to_ms(alert.started_at.timestamp())}-{alert.id}")


@router.get("/alerts/{id}")
def get_alert(caller: Viewer, number: Number, db: Db) -> Alert:
    return _alert(db, caller, number)


@router.put("/alerts/{id}/acknowledgement")
def acknowledge_alert(caller: Operator, number: Number, db: Db, body: Note | None = None) -> Alert:
    """It is recorded under the key's name, and lasts until the alert's severity rises."""
    alerts.acknowledge(db, _alert(db, caller, number).pack, number, caller.name, body.note if body else None)
    return _alert(db, caller, number)


@router.delete("/alerts/{id}/acknowledgement", status_code=204)
def take_back_acknowledgement(caller: Operator, number: Number, db: Db) -> None:
    alerts.acknowledge(db, _alert(db, caller, number).pack, number, by=None)
