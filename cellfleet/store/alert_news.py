"""Each change of an alert, in an order that a reader can leave and come back to.

Workers commit in any order, so a reader who went by `id` could pass one that is yet to appear. A change gets its
`position` only once it can be seen, from one numberer at a time.
"""

from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store.alerts import Alert
from cellfleet.store.database import Record, Scope, json_text, lock, run


class Kept(NamedTuple):
    """A reader at any position from `after` to `until` can go on with nothing missed."""

    after: int
    until: int


def add(connection: Connection, change: str, alert: Alert) -> None:
    query = "INSERT INTO alert_news (fleet_id, pack_id, type, body) VALUES (:fleet, :pack, :type, :body)"
    run(connection, query, fleet=alert.fleet, pack=alert.pack, type=change, body=json_text(alert))


def number(connection: Connection) -> Kept:
    """Commit soon after it: other numberers wait until then."""
    if run(connection, "SELECT EXISTS (SELECT FROM alert_news WHERE position IS NULL)").scalar():
        lock(connection, "alert_news")
        query = """
            UPDATE alert_news SET position = place + (SELECT coalesce(max(position), 0) FROM alert_news)
            FROM (SELECT id, row_number() OVER (ORDER BY id) AS place FROM alert_news WHERE position IS NULL) AS new
            WHERE alert_news.id = new.id
        """
        run(connection, query)
    return Kept(
        *run(connection, "SELECT coalesce(min(position) - 1, 0), coalesce(max(position), 0) FROM alert_news").one()
    )


def read(connection: Connection, scope: Scope, pack_id: str | None, span: Kept, limit: int) -> list[Record]:
    query = """
        SELECT position, type, body FROM alert_news WHERE position > :after AND position <= :until AND body IS NOT NULL
        AND (CAST(:scope AS text[]) IS NULL OR fleet_id = ANY(CAST(:scope AS text[])))
        AND (CAST(:pack AS text) IS NULL OR pack_id = :pack) ORDER BY position LIMIT :limit
    """
    return list(run(connection, query, scope=scope, pack=pack_id, limit=limit, **span._asdict()))


def erase(connection: Connection, pack_id: str) -> None:
    """The rows stay, so that no position is given twice."""
    lock(connection, "alert_news")
    run(connection, "UPDATE alert_news SET pack_id = NULL, body = NULL WHERE pack_id = :id", id=pack_id)


def drop_old(connection: Connection, days: int) -> None:
    """The newest stays, so that positions never start again."""
    lock(connection, "alert_news")
    query = """
        DELETE FROM alert_news WHERE position < coalesce(
            (SELECT min(position) FROM alert_news WHERE at > now() - make_interval(days => :days)), :newest
        )
    """
    run(connection, query, days=days, newest=number(connection).until)
