"""The sessions that the broker keeps for each receiver's name, and the topic filters that each holds."""

from collections.abc import Collection

from sqlalchemy import Connection

from cellfleet.store.database import Record, run


def filters(connection: Connection, receiver: str) -> dict[int, list[str]]:
    query = "SELECT number, filters FROM broker_sessions WHERE receiver = :receiver"
    return {row.number: row.filters for row in run(connection, query, receiver=receiver)}


def put(connection: Connection, receiver: str, number: int, held: Collection[str]) -> None:
    query = """
        INSERT INTO broker_sessions (receiver, number, filters) VALUES (:receiver, :number, :held)
        ON CONFLICT (receiver, number) DO UPDATE SET filters = excluded.filters
    """
    run(connection, query, receiver=receiver, number=number, held=sorted(held))


def note_seen(connection: Connection, receiver: str) -> None:
    run(connection, "UPDATE broker_sessions SET seen_at = now() WHERE receiver = :receiver", receiver=receiver)


def note_lost(connection: Connection, receiver: str, number: int) -> None:
    query = """
        UPDATE broker_sessions SET lost_after = seen_at, lost_at = now() WHERE receiver = :receiver AND number = :number
    """
    run(connection, query, receiver=receiver, number=number)


def delete(connection: Connection, receiver: str) -> None:
    run(connection, "DELETE FROM broker_sessions WHERE receiver = :receiver", receiver=receiver)


def receivers(connection: Connection) -> list[Record]:
    """`name`, `filters` and `unseen_s`; and `lost_after` and `lost_at`, if a session was lost in the last week."""
    query = """
        SELECT receiver AS name, array_remove(array_agg(DISTINCT filter), NULL) AS filters,
            date_part('epoch', clock_timestamp() - max(seen_at)) AS unseen_s,
            min(lost_after) FILTER (WHERE is_recent) AS lost_after, max(lost_at) FILTER (WHERE is_recent) AS lost_at
        FROM (SELECT *, lost_at > now() - interval '7 days' AS is_recent FROM broker_sessions) sessions
        LEFT JOIN unnest(filters) AS filter ON true GROUP BY receiver ORDER BY receiver
    """
    return list(run(connection, query))


def fleets_with_packs(connection: Connection) -> list[str]:
    return list(run(connection, "SELECT DISTINCT fleet_id FROM packs ORDER BY 1").scalars())
