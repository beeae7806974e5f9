"""Empties the webhooks' outbox. Each webhook has its own thread, so that a slow one holds up no other."""

import logging
import random
import threading

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.services.webhooks.sending import send
from cellfleet.app.settings import Settings
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.store import webhooks
from cellfleet.store.database import Record

PERIOD_S = 1
RETRY_WAITS_S = (2, 5, 15, 60, 300, 900, 1800, 3600, 7200, *[14_400] * 17)  # three days in all

_LOG_DAYS = 30
_LEASE_TIMEOUTS = 6  # longer than one attempt can take. After a crash, another worker takes over then.

_log = logging.getLogger(__name__)


def run(engine: Engine, settings: Settings) -> list[threading.Thread]:
    with engine.begin() as connection:
        due = webhooks.lease_due(connection, _LEASE_TIMEOUTS * settings.webhook_timeout_s)
    senders = [
        threading.Thread(target=_deliver_all, args=(engine, webhook, settings.webhook_timeout_s), daemon=True)
        for webhook in due
    ]
    for sender in senders:
        sender.start()
    return senders


def _deliver_all(engine: Engine, webhook: Record, timeout_s: float) -> None:
    try:
        while _deliver_next(engine, webhook, timeout_s):
            pass
        with engine.begin() as connection:
            webhooks.drop_old_deliveries(connection, webhook.id, _LOG_DAYS)
    except SQLAlchemyError as error:
        _log.warning("webhook %s will be tried again: %s", webhook.id, database_fault(error))


def _deliver_next(engine: Engine, webhook: Record, timeout_s: float) -> bool:
    """No database connection is held while the receiver takes its time."""
    with engine.begin() as connection:
        delivery = webhooks.next_due(connection, webhook.id, _LEASE_TIMEOUTS * timeout_s)
    if delivery is None:
        return False
    message = str(delivery.message_id), delivery.body.encode()
    attempt, retry_s = send(webhook.url, webhook.public_only, webhook.secret, *message, timeout_s), None
    if attempt.error and delivery.type != "test":
        if delivery.attempts < len(RETRY_WAITS_S):
            retry_s = RETRY_WAITS_S[delivery.attempts] * random.uniform(0.9, 1.1)
        else:
            _log.warning("gave up on a delivery to webhook %s: %s", webhook.id, attempt.error)
    with engine.begin() as connection:
        webhooks.record_attempt(connection, delivery.id, *attempt, retry_s)
    return True
