"""Webhooks: where alerts are sent, and how each delivery went."""

from datetime import datetime
from typing import Annotated, Literal
from uuid import UUID

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Admin
from cellfleet.app.api.common import Db, Id, IdInPath, Label, Page, Paging, example
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.webhooks.addresses import parse_url
from cellfleet.app.services.webhooks.sending import new_secret
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.monitors.alarms.kinds import Severity
from cellfleet.store import alerts, webhooks

_MOST_WEBHOOKS = 100

router = APIRouter(prefix="/v1/webhooks", tags=["alerts"])


class NewWebhook(Checked):
    model_config = ConfigDict(
        json_schema_extra=example({"url": "https://pager.example/cellfleet", "min_severity": "critical"})
    )

    url: str = Field(max_length=2000)
    name: Label | None = None
    fleets: Annotated[list[Id], Field(min_length=1, max_length=1000)] | None = Field(
        None, description="Default: all that the key reaches."
    )
    min_severity: Severity = "warning"


class Webhook(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: str
    url: str
    name: str | None
    fleets: list[str] | None
    min_severity: Severity
    created_at: datetime
    pending: int = Field(description="Deliveries that are still to be made.")


class IssuedWebhook(Webhook):
    secret: str = Field(description="Deliveries are signed with it. It is shown only this once.")


class Delivery(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: int
    message_id: UUID = Field(description="The `webhook-id` header, the same on every attempt.")
    type: Literal[webhooks.Change, "test"]
    alert: int | None
    state: Literal["pending", "delivered", "failed"]
    created_at: datetime
    attempts: int
    attempted_at: datetime | None
    next_attempt_at: datetime | None
    http_status: int | None
    error: str | None


class Requeued(BaseModel):
    deliveries: int


def _webhook(db: Db, caller: Caller, webhook_id: str) -> Webhook:
    row = webhooks.get(db, caller.scope, webhook_id)
    if row is None:
        raise NotFoundError(f"webhook {webhook_id}")
    return Webhook.model_validate(row)


@router.post("", status_code=201)
def create_webhook(caller: Admin, new: NewWebhook, db: Db) -> IssuedWebhook:
    if not all(map(caller.reaches, new.fleets or [])):
        raise HTTPException(403, "a key cannot make a webhook for fleets that it does not reach")
    public_only = caller.scope is not None
    parse_url(new.url, public_only)
    if len(webhooks.page(db, caller.scope, "", _MOST_WEBHOOKS)) == _MOST_WEBHOOKS:
        raise HTTPException(409, f"there are already {_MOST_WEBHOOKS} webhooks; delete one first")
    fleets, level, secret = new.fleets or caller.scope, alerts.level(new.min_severity), new_secret()
    row = webhooks.add(db, webhooks.Webhook(new.url, new.name, fleets, level, secret, public_only))
    return IssuedWebhook(**row._asdict(), secret=secret)


@router.get("")
def list_webhooks(caller: Admin, paging: Paging, db: Db) -> Page[Webhook]:
    rows = webhooks.page(db, caller.scope, paging.cursor, paging.fetch)
    return paging.page([Webhook.model_validate(row) for row in rows], lambda webhook: webhook.id)


@router.get("/{id}")
def get_webhook(caller: Admin, webhook_id: IdInPath, db: Db) -> Webhook:
    return _webhook(db, caller, webhook_id)


@router.delete("/{id}", status_code=204)
def delete_webhook(caller: Admin, webhook_id: IdInPath, db: Db) -> None:
    """Its log and its pending deliveries go with it."""
    if not webhooks.delete(db, caller.scope, webhook_id):
        raise NotFoundError(f"webhook {webhook_id}")


@router.post("/{id}/test", status_code=202)
def send_test(caller: Admin, webhook_id: IdInPath, db: Db) -> Delivery:
    """A worker sends it within seconds, once. The log of deliveries shows how it went."""
    return Delivery.model_validate(webhooks.add_test(db, _webhook(db, caller, webhook_id).id))


@router.post("/{id}/retry", status_code=202)
def retry_deliveries(caller: Admin, webhook_id: IdInPath, db: Db) -> Requeued:
    """Once the receiver is mended, send now all that is waiting or was given up."""
    return Requeued(deliveries=webhooks.make_due(db, _webhook(db, caller, webhook_id).id))


@router.get("/{id}/deliveries")
def list_deliveries(caller: Admin, webhook_id: IdInPath, paging: Paging, db: Db) -> Page[Delivery]:
    """Newest first."""
    rows = webhooks.deliveries(db, _webhook(db, caller, webhook_id).id, paging.number(2**62), paging.fetch)
    return paging.page([Delivery.model_validate(row) for row in rows], lambda delivery: delivery.id)
