"""Empties the webhooks' outbox. Each webhook has its own thread, so that a slow one holds up no other."""

import logging
import random
import threading

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.services.webhooks import dispatch
from cellfleet.app.services.webhooks.connections import Attempt
from cellfleet.app.settings import Settings
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.store import deliveries, webhooks
from cellfleet.store.database import Record

PERIOD_S = 1
RETRY_WAITS_S = (2, 5, 15, 60, 300, 900, 1800, 3600, 7200, *[14_400] * 17)  # three days in all
# After a message to people, what is not critical is gathered for this long. An imported year is then a few messages.
QUIET_S = 120

_LOG_DAYS = 30
_LEASE_TIMEOUTS = 6  # longer than one attempt can take. After a crash, another worker takes over then.

_log = logging.getLogger(__name__)


def run(engine: Engine, settings: Settings) -> list[threading.Thread]:
    with engine.begin() as connection:
        due = webhooks.lease_due(connection, _LEASE_TIMEOUTS * settings.webhook_timeout_s)
    senders = [threading.Thread(target=_deliver_all, args=(engine, webhook, settings), daemon=True) for webhook in due]
    for sender in senders:
        sender.start()
    return senders


def _deliver_all(engine: Engine, webhook: Record, settings: Settings) -> None:
    try:
        while _deliver_next(engine, webhook, settings):
            pass
        with engine.begin() as connection:
            deliveries.drop_old(connection, webhook.id, _LOG_DAYS)
    except SQLAlchemyError as error:
        _log.warning("webhook %s will be tried again: %s", webhook.id, database_fault(error))


def _deliver_next(engine: Engine, webhook: Record, settings: Settings) -> bool:
    """No database connection is held while the receiver takes its time."""
    with engine.begin() as connection:
        parcel = dispatch.gather(connection, webhook)
        webhooks.set_lease(connection, webhook.id, _LEASE_TIMEOUTS * settings.webhook_timeout_s if parcel else 0.0)
    if parcel is None:
        return False
    try:
        attempt = dispatch.send(webhook, parcel, settings)
    except Exception:
        # Unrecorded, it would stay first in line, and hold up every later alert without a word.
        _log.exception("a message for webhook %s could not be made", webhook.id)
        attempt = Attempt(None, "the message could not be made; the cause is in the server's log")
    # One that went along before its time loses none of its tries.
    tried = [each for each in parcel.deliveries if each.is_due or not attempt.error]
    jitter = random.uniform(0.9, 1.1)
    retries = [(each.id, _retry_s(each, jitter) if attempt.error else None) for each in tried]
    if attempt.error and any(each.attempts >= len(RETRY_WAITS_S) for each in tried):
        _log.warning("gave up on a delivery to webhook %s: %s", webhook.id, attempt.error)
    with engine.begin() as connection:
        if webhook.kind != "webhook" and tried[0].alert_id and not attempt.error:
            webhooks.keep_quiet(connection, webhook.id, QUIET_S)
        deliveries.record_attempt(connection, retries, *attempt)
    return True


def _retry_s(delivery: Record, jitter: float) -> float | None:
    if delivery.type == "test" or delivery.attempts >= len(RETRY_WAITS_S):
        return None
    return float(RETRY_WAITS_S[delivery.attempts] * jitter)
