"""Where alerts are sent: webhooks, Slack, Teams and e-mail. What is to go to each is in `deliveries`."""

import secrets
from datetime import datetime
from typing import Literal, NamedTuple, TypeAlias

from sqlalchemy import Connection

from cellfleet.store import alert_news, alerts, deliveries
from cellfleet.store.alerts import Alert
from cellfleet.store.database import Record, Scope, json_text, run
from cellfleet.store.keys import WITHIN

Change: TypeAlias = Literal["alert.opened", "alert.escalated", "alert.closed", "alert.withdrawn"]
Kind: TypeAlias = Literal["webhook", "slack", "teams", "email"]
Day: TypeAlias = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]

_SHOWN = """
    id, kind, url, recipients AS to, name, fleets, alerts, time_zone, digest_day, digest_hour, digest_due_at,
    (ARRAY['info', 'warning', 'critical'])[min_severity] AS min_severity, created_at,
    (SELECT count(*) FROM deliveries WHERE webhook_id = webhooks.id AND due_at IS NOT NULL) AS pending
"""


class Target(NamedTuple):
    kind: Kind
    url: str
    secret: str
    public_only: bool


class Wishes(NamedTuple):
    name: str | None
    recipients: list[str] | None
    fleets: list[str] | None
    alerts: bool
    min_severity: int
    time_zone: str
    digest_day: Day | None
    digest_hour: int
    digest_due_at: datetime | None


def add(connection: Connection, target: Target, wishes: Wishes) -> Record:
    values = {"id": secrets.token_hex(6), **target._asdict(), **wishes._asdict()}
    query = f"INSERT INTO webhooks ({', '.join(values)}) VALUES (:{', :'.join(values)}) RETURNING {_SHOWN}"
    return run(connection, query, **values).one()


def change(connection: Connection, webhook_id: str, wishes: Wishes) -> Record:
    """What still waits for a recipient who is taken off is dropped."""
    settings = ", ".join(f"{name} = :{name}" for name in Wishes._fields)
    query = f"UPDATE webhooks SET {settings} WHERE id = :id RETURNING {_SHOWN}"
    changed = run(connection, query, id=webhook_id, **wishes._asdict()).one()
    query = "DELETE FROM deliveries WHERE webhook_id = :id AND recipient <> ALL(CAST(:recipients AS text[]))"
    run(connection, query, id=webhook_id, recipients=wishes.recipients)
    return changed


def get(connection: Connection, scope: Scope, webhook_id: str) -> Record | None:
    query = f"SELECT {_SHOWN} FROM webhooks WHERE id = :id AND {WITHIN} FOR KEY SHARE"
    return run(connection, query, id=webhook_id, scope=scope).first()


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"SELECT {_SHOWN} FROM webhooks WHERE id > :after AND {WITHIN} ORDER BY id LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def delete(connection: Connection, scope: Scope, webhook_id: str) -> bool:
    query = f"DELETE FROM webhooks WHERE id = :id AND {WITHIN}"
    return run(connection, query, id=webhook_id, scope=scope).rowcount == 1


def announce(connection: Connection, change: Change, alert: Alert) -> None:
    """Put a change into the live stream, and the outbox of every webhook that wants it."""
    alert_news.add(connection, change, alert)
    body = json_text({"version": 1, "type": change, "alert": alert})
    deliveries.add_alert(connection, change, alert.id, alert.fleet, alerts.level(alert.severity), body)


def lease_due(connection: Connection, lease_s: float) -> list[Record]:
    """Take the webhooks that have something due and that no sender holds."""
    query = """
        UPDATE webhooks SET leased_until = now() + make_interval(secs => :lease_s) WHERE id IN (
            SELECT id FROM webhooks WHERE leased_until <= now()
            AND EXISTS (SELECT FROM deliveries WHERE webhook_id = webhooks.id AND due_at <= now())
            FOR NO KEY UPDATE SKIP LOCKED
        ) RETURNING id, kind, url, secret, public_only, time_zone, name, fleets, alerts, min_severity, digest_day
    """
    return list(run(connection, query, lease_s=lease_s))


def set_lease(connection: Connection, webhook_id: str, lease_s: float) -> None:
    query = "UPDATE webhooks SET leased_until = now() + make_interval(secs => :lease_s) WHERE id = :id"
    run(connection, query, id=webhook_id, lease_s=lease_s)


def keep_quiet(connection: Connection, webhook_id: str, quiet_s: float) -> None:
    query = "UPDATE webhooks SET quiet_until = now() + make_interval(secs => :quiet_s) WHERE id = :id"
    run(connection, query, id=webhook_id, quiet_s=quiet_s)


def digests_due(connection: Connection) -> list[Record]:
    return list(run(connection, f"SELECT {_SHOWN} FROM webhooks WHERE digest_due_at <= now() ORDER BY digest_due_at"))


def move_digest(connection: Connection, webhook_id: str, was_due_at: datetime, due_at: datetime) -> bool:
    """False if it has been changed or deleted meanwhile."""
    query = "UPDATE webhooks SET digest_due_at = :due_at WHERE id = :id AND digest_due_at = :was_due_at"
    return run(connection, query, id=webhook_id, was_due_at=was_due_at, due_at=due_at).rowcount == 1
