"""Webhooks, and the outbox of what is to be delivered to each."""

import secrets
from typing import Literal, NamedTuple, TypeAlias

from sqlalchemy import Connection

from cellfleet.store import alerts
from cellfleet.store.alerts import Alert
from cellfleet.store.database import Record, Scope, json_text, run

Change: TypeAlias = Literal["alert.opened", "alert.escalated", "alert.closed", "alert.withdrawn"]

# A key sees the webhooks that tell of its own fleets and no others.
_IN_SCOPE = "(CAST(:scope AS text[]) IS NULL OR fleets <@ CAST(:scope AS text[]))"
_SHOWN = """
    id, url, name, fleets, (ARRAY['info', 'warning', 'critical'])[min_severity] AS min_severity, created_at,
    (SELECT count(*) FROM deliveries WHERE webhook_id = webhooks.id AND due_at IS NOT NULL) AS pending
"""
_TEST_LEVEL = 4


class Webhook(NamedTuple):
    url: str
    name: str | None
    fleets: list[str] | None
    min_severity: int
    secret: str
    public_only: bool


def add(connection: Connection, webhook: Webhook) -> Record:
    query = f"""
        INSERT INTO webhooks (id, url, name, fleets, min_severity, secret, public_only)
        VALUES (:id, :url, :name, :fleets, :min_severity, :secret, :public_only) RETURNING {_SHOWN}
    """
    return run(connection, query, id=secrets.token_hex(6), **webhook._asdict()).one()


def get(connection: Connection, scope: Scope, webhook_id: str) -> Record | None:
    query = f"SELECT {_SHOWN} FROM webhooks WHERE id = :id AND {_IN_SCOPE} FOR KEY SHARE"
    return run(connection, query, id=webhook_id, scope=scope).first()


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"SELECT {_SHOWN} FROM webhooks WHERE id > :after AND {_IN_SCOPE} ORDER BY id LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def delete(connection: Connection, scope: Scope, webhook_id: str) -> bool:
    query = f"DELETE FROM webhooks WHERE id = :id AND {_IN_SCOPE}"
    return run(connection, query, id=webhook_id, scope=scope).rowcount == 1


def announce(connection: Connection, change: Change, alert: Alert) -> None:
    """Put a change in the outbox of every webhook that wants it."""
    # The lock keeps a webhook that is being deleted from failing the caller's transaction.
    query = """
        INSERT INTO deliveries (webhook_id, type, alert_id, severity, body)
        SELECT id, :type, :alert, :level, :body FROM webhooks
        WHERE min_severity <= :level AND (fleets IS NULL OR :fleet = ANY(fleets)) FOR KEY SHARE
    """
    body = json_text({"version": 1, "type": change, "alert": alert})
    level = alerts.level(alert.severity)
    run(connection, query, type=change, alert=alert.id, level=level, body=body, fleet=alert.fleet)


_DELIVERY = """
    id, message_id, type, alert_id AS alert, created_at, attempts, attempted_at, due_at AS next_attempt_at,
    http_status, error,
    CASE WHEN due_at IS NOT NULL THEN 'pending' WHEN error IS NULL THEN 'delivered' ELSE 'failed' END AS state
"""


def add_test(connection: Connection, webhook_id: str) -> Record:
    query = f"""
        INSERT INTO deliveries (webhook_id, type, severity, body) VALUES (:id, 'test', {_TEST_LEVEL}, :body)
        RETURNING {_DELIVERY}
    """
    return run(connection, query, id=webhook_id, body=json_text({"version": 1, "type": "test", "alert": None})).one()


def deliveries(connection: Connection, webhook_id: str, before: int, limit: int) -> list[Record]:
    query = f"SELECT {_DELIVERY} FROM deliveries WHERE webhook_id = :id AND id < :before ORDER BY id DESC LIMIT :limit"
    return list(run(connection, query, id=webhook_id, before=before, limit=limit))


def make_due(connection: Connection, webhook_id: str) -> int:
    """Try at once all that has not been delivered, with a fresh count of attempts."""
    query = """
        UPDATE deliveries SET due_at = now(), attempts = 0
        WHERE webhook_id = :id AND error IS NOT NULL AND type <> 'test'
    """
    return run(connection, query, id=webhook_id).rowcount


def lease_due(connection: Connection, lease_s: float) -> list[Record]:
    """Take the webhooks that have something due and that no sender holds."""
    query = """
        UPDATE webhooks SET leased_until = now() + make_interval(secs => :lease_s) WHERE id IN (
            SELECT id FROM webhooks WHERE leased_until <= now()
            AND EXISTS (SELECT FROM deliveries WHERE webhook_id = webhooks.id AND due_at <= now())
            FOR NO KEY UPDATE SKIP LOCKED
        ) RETURNING id, url, secret, public_only
    """
    return list(run(connection, query, lease_s=lease_s))


def next_due(connection: Connection, webhook_id: str, lease_s: float) -> Record | None:
    """The most urgent delivery, and a longer lease; or nothing, and the lease ends."""
    query = """
        SELECT id, message_id, type, body, attempts FROM deliveries WHERE webhook_id = :id AND due_at <= now()
        ORDER BY severity DESC, id LIMIT 1
    """
    delivery = run(connection, query, id=webhook_id).first()
    query = "UPDATE webhooks SET leased_until = now() + make_interval(secs => :lease_s) WHERE id = :id"
    run(connection, query, id=webhook_id, lease_s=lease_s if delivery else 0.0)
    return delivery


def record_attempt(
    connection: Connection, delivery_id: int, http_status: int | None, error: str | None, retry_s: float | None
) -> None:
    query = """
        UPDATE deliveries SET attempts = attempts + 1, attempted_at = now(), http_status = :status, error = :error,
            due_at = now() + make_interval(secs => CAST(:retry_s AS float))
        WHERE id = :id
    """
    run(connection, query, id=delivery_id, status=http_status, error=error, retry_s=retry_s)


def drop_old_deliveries(connection: Connection, webhook_id: str, days: int) -> None:
    query = """
        DELETE FROM deliveries
        WHERE webhook_id = :id AND due_at IS NULL AND attempted_at < now() - make_interval(days => :days)
    """
    run(connection, query, id=webhook_id, days=days)
