"""Where alerts and digests are sent (webhooks, Slack, Teams and e-mail), and how each delivery went."""

from datetime import UTC, datetime

from fastapi import APIRouter, HTTPException, Request

from cellfleet.app.api.auth import Admin
from cellfleet.app.api.common import Db, IdInPath, Page, Paging
from cellfleet.app.api.webhook_shapes import Delivery, IssuedWebhook, NewWebhook, Requeued, Webhook, WebhookChange
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.services.webhooks import digests, mail
from cellfleet.app.services.webhooks.addresses import parse_url
from cellfleet.app.services.webhooks.sending import new_secret
from cellfleet.estimators.core.errors import InputError
from cellfleet.store import alerts, deliveries, webhooks
from cellfleet.store.database import json_text

_MOST_WEBHOOKS = 100
_TEST = json_text({"version": 1, "type": "test", "alert": None})

router = APIRouter(prefix="/v1/webhooks", tags=["alerts"])


def _webhook(db: Db, caller: Caller, webhook_id: str) -> Webhook:
    row = webhooks.get(db, caller.scope, webhook_id)
    if row is None:
        raise NotFoundError(f"webhook {webhook_id}")
    return Webhook.model_validate(row)


def _wishes(caller: Caller, kind: webhooks.Kind, wanted: WebhookChange) -> webhooks.Wishes:
    if not caller.reaches_all(fleets := wanted.fleets or caller.scope):
        raise HTTPException(403, "you cannot have the alerts of fleets that you do not reach")
    if (kind == "email") != bool(wanted.to):
        raise InputError("e-mail needs its addresses in `to`, and the other kinds take none")
    day, hour, zone = wanted.digest_day, wanted.digest_hour, wanted.time_zone
    return webhooks.Wishes(
        **wanted.model_dump(include={"name", "alerts", "time_zone", "digest_day", "digest_hour"}),
        recipients=wanted.to,
        fleets=fleets,
        min_severity=alerts.level(wanted.min_severity),
        digest_due_at=digests.next_due(day, hour, zone, datetime.now(UTC)) if day else None,
    )


@router.post("", status_code=201)
def create_webhook(caller: Admin, new: NewWebhook, request: Request, db: Db) -> IssuedWebhook:
    """For Slack, `url` is an incoming webhook's. For Teams, it is that of a workflow which posts to a channel."""
    wishes, public_only = _wishes(caller, new.kind, new), caller.scope is not None
    if (new.kind == "email") != (new.url is None):
        raise InputError("give a `url`, or the kind `email` and addresses in `to`")
    if new.url is not None:
        parse_url(new.url, public_only)
    elif not request.app.state.settings.smtp_url:
        raise ConflictError(mail.NOT_SET_UP)
    if len(webhooks.page(db, caller.scope, "", _MOST_WEBHOOKS)) == _MOST_WEBHOOKS:
        raise HTTPException(409, f"there are already {_MOST_WEBHOOKS} webhooks; delete one first")
    target = webhooks.Target(new.kind, new.url or "", new_secret(), public_only)
    return IssuedWebhook(**webhooks.add(db, target, wishes)._asdict(), secret=target.secret)


@router.get("")
def list_webhooks(caller: Admin, paging: Paging, db: Db) -> Page[Webhook]:
    rows = webhooks.page(db, caller.scope, paging.cursor, paging.fetch)
    return paging.page([Webhook.model_validate(row) for row in rows], lambda webhook: webhook.id)


@router.get("/{id}")
def get_webhook(caller: Admin, webhook_id: IdInPath, db: Db) -> Webhook:
    return _webhook(db, caller, webhook_id)


@router.patch("/{id}")
def change_webhook(caller: Admin, webhook_id: IdInPath, change: WebhookChange, db: Db) -> Webhook:
    """Its kind and URL cannot be changed."""
    old = _webhook(db, caller, webhook_id)
    kept = old.model_dump(include=WebhookChange.model_fields.keys() - change.model_fields_set)
    wishes = _wishes(caller, old.kind, change.model_copy(update=kept))
    if all(getattr(wishes, name) == getattr(old, name) for name in ("digest_day", "digest_hour", "time_zone")):
        wishes = wishes._replace(digest_due_at=old.digest_due_at)
    return Webhook.model_validate(webhooks.change(db, old.id, wishes))


@router.delete("/{id}", status_code=204)
def delete_webhook(caller: Admin, webhook_id: IdInPath, db: Db) -> None:
    """Its log and its pending deliveries go with it."""
    if not webhooks.delete(db, caller.scope, webhook_id):
        raise NotFoundError(f"webhook {webhook_id}")


@router.post("/{id}/test", status_code=202)
def send_test(caller: Admin, webhook_id: IdInPath, db: Db) -> Delivery:
    """A worker sends it within seconds, once. The log of deliveries shows how it went."""
    return Delivery.model_validate(deliveries.add(db, _webhook(db, caller, webhook_id).id, "test", _TEST))


@router.post("/{id}/digest", status_code=202)
def send_digest(caller: Admin, webhook_id: IdInPath, db: Db) -> Delivery:
    """Of the last seven days, now. The weekly one still comes."""
    webhook = _webhook(db, caller, webhook_id)
    return Delivery.model_validate(deliveries.add(db, webhook.id, "digest", digests.body(db, webhook.fleets)))


@router.post("/{id}/retry", status_code=202)
def retry_deliveries(caller: Admin, webhook_id: IdInPath, db: Db) -> Requeued:
    """Once the receiver is mended, send now all that is waiting or was given up."""
    return Requeued(deliveries=deliveries.make_due(db, _webhook(db, caller, webhook_id).id))


@router.get("/{id}/deliveries")
def list_deliveries(caller: Admin, webhook_id: IdInPath, paging: Paging, db: Db) -> Page[Delivery]:
    """Newest first."""
    rows = deliveries.page(db, _webhook(db, caller, webhook_id).id, paging.number(2**62), paging.fetch)
    return paging.page([Delivery.model_validate(row) for row in rows], lambda delivery: delivery.id)
