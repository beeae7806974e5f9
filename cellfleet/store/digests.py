"""Counts for the weekly digest."""

from datetime import datetime

from sqlalchemy import Connection

from cellfleet.store.alerts import OPEN
from cellfleet.store.database import IN_SCOPE, Record, Scope, run


def alert_counts(connection: Connection, scope: Scope, since: datetime) -> Record:
    """Of warnings and critical alerts. `raised_at` is on the server's clock, so a late log counts when it came."""
    query = f"""
        SELECT count(*) FILTER (WHERE raised_at > :since) AS raised,
            count(*) FILTER (WHERE raised_at > :since AND severity = 3) AS raised_critical,
            count(*) FILTER (WHERE {OPEN}) AS open,
            count(*) FILTER (WHERE {OPEN} AND acknowledged_at IS NULL) AS unacknowledged
        FROM alerts JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE} AND severity > 1 AND NOT withdrawn
    """
    return run(connection, query, scope=scope, since=since).one()
