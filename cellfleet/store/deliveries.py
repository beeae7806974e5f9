"""The outbox. An e-mail has a row for each recipient, so that one bad address holds up no other."""

from collections.abc import Sequence

from sqlalchemy import Connection

from cellfleet.store.database import Record, columns, run

_CRITICAL = 3
_LEVELS = {"test": 4, "digest": 0}  # a test goes before any alert, and a digest after
_SHOWN = """
    id, message_id, type, recipient, alert_id AS alert, created_at, attempts, attempted_at, due_at AS next_attempt_at,
    http_status, error,
    CASE WHEN due_at IS NOT NULL THEN 'pending' WHEN error IS NULL THEN 'delivered' ELSE 'failed' END AS state
"""
_TO_SEND = "id, message_id, type, recipient, alert_id, body, attempts, due_at <= now() AS is_due"
_EACH_RECIPIENT = "LEFT JOIN unnest(recipients) AS recipient ON true"


def add_alert(connection: Connection, change: str, alert_id: int, fleet_id: str, level: int, body: str) -> None:
    # The lock keeps a webhook that is being deleted from failing the caller's transaction.
    query = f"""
        INSERT INTO deliveries (webhook_id, recipient, type, alert_id, severity, body, due_at)
        SELECT id, recipient, :type, :alert, :level, :body, greatest(now(), CASE WHEN :may_wait THEN quiet_until END)
        FROM (
            SELECT * FROM webhooks
            WHERE alerts AND min_severity <= :level AND (fleets IS NULL OR :fleet = ANY(fleets)) FOR KEY SHARE
        ) AS wanting {_EACH_RECIPIENT}
    """
    run(
        connection,
        query,
        type=change,
        alert=alert_id,
        level=level,
        may_wait=level < _CRITICAL,
        body=body,
        fleet=fleet_id,
    )


def add(connection: Connection, webhook_id: str, kind: str, body: str) -> Record:
    """A test or a digest. Gives the first recipient's."""
    query = f"""
        INSERT INTO deliveries (webhook_id, recipient, type, severity, body)
        SELECT id, recipient, :type, :level, :body FROM webhooks {_EACH_RECIPIENT} WHERE id = :id RETURNING {_SHOWN}
    """
    return run(connection, query, id=webhook_id, type=kind, level=_LEVELS[kind], body=body).all()[0]


def page(connection: Connection, webhook_id: str, before: int, limit: int) -> list[Record]:
    query = f"SELECT {_SHOWN} FROM deliveries WHERE webhook_id = :id AND id < :before ORDER BY id DESC LIMIT :limit"
    return list(run(connection, query, id=webhook_id, before=before, limit=limit))


def make_due(connection: Connection, webhook_id: str) -> int:
    """Try at once all that has not been delivered, with a fresh count of attempts."""
    query = """
        UPDATE deliveries SET due_at = now(), attempts = 0
        WHERE webhook_id = :id AND error IS NOT NULL AND type <> 'test'
    """
    return run(connection, query, id=webhook_id).rowcount


def most_urgent(connection: Connection, webhook_id: str) -> Record | None:
    query = f"""
        SELECT {_TO_SEND} FROM deliveries WHERE webhook_id = :id AND due_at <= now() ORDER BY severity DESC, id LIMIT 1
    """
    return run(connection, query, id=webhook_id).first()


def waiting_with(connection: Connection, webhook_id: str, first: Record, limit: int) -> list[Record]:
    """The other alerts for the same recipient, due or not."""
    query = f"""
        SELECT {_TO_SEND} FROM deliveries WHERE webhook_id = :id AND due_at IS NOT NULL AND alert_id IS NOT NULL
        AND recipient IS NOT DISTINCT FROM CAST(:recipient AS text) AND id <> :first
        ORDER BY severity DESC, id LIMIT :limit
    """
    return list(run(connection, query, id=webhook_id, recipient=first.recipient, first=first.id, limit=limit))


def record_attempt(
    connection: Connection, retries: Sequence[tuple[int, float | None]], http_status: int | None, error: str | None
) -> None:
    """For each delivery's id, how long until it is tried again, if it is."""
    query = """
        UPDATE deliveries SET attempts = attempts + 1, attempted_at = now(), http_status = :status, error = :error,
            due_at = now() + make_interval(secs => retry_s)
        FROM unnest(CAST(:id AS bigint[]), CAST(:retry_s AS float8[])) AS tried (id, retry_s)
        WHERE deliveries.id = tried.id
    """
    run(connection, query, status=http_status, error=error, **columns(retries, "id retry_s"))


def drop_old(connection: Connection, webhook_id: str, days: int) -> None:
    query = """
        DELETE FROM deliveries
        WHERE webhook_id = :id AND due_at IS NULL AND attempted_at < now() - make_interval(days => :days)
    """
    run(connection, query, id=webhook_id, days=days)
