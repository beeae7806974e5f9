"""Where two of a pack's frames give different readings for one time."""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection

from cellfleet.store.database import columns, run
from cellfleet.store.frames import Span
from cellfleet.store.partitions import HOUR_MS


def add(connection: Connection, times: Sequence[tuple[str, int]]) -> None:
    """Note (pack, time_ms) pairs."""
    if times:
        query = f"""
            INSERT INTO conflicts SELECT pack, time / {HOUR_MS}, min(time), max(time)
            FROM unnest(CAST(:pack AS text[]), CAST(:time AS bigint[])) AS found (pack, time) GROUP BY 1, 2
            ON CONFLICT (pack_id, hour) DO UPDATE
            SET first_ms = least(conflicts.first_ms, excluded.first_ms),
                last_ms = greatest(conflicts.last_ms, excluded.last_ms)
        """
        run(connection, query, **columns(times, "pack time"))


def forget(connection: Connection, span: Span) -> None:
    """Of each hour that the span touches. A recompute from the first of them finds those that remain."""
    query = "DELETE FROM conflicts WHERE pack_id = :pack_id AND last_ms > :after_ms AND first_ms <= :until_ms"
    run(connection, query, **span._asdict())


def extents(connection: Connection, pack_ids: Collection[str]) -> dict[str, tuple[int, int]]:
    query = "SELECT pack_id, min(first_ms), max(last_ms) FROM conflicts WHERE pack_id = ANY(:ids) GROUP BY pack_id"
    return {row[0]: (row[1], row[2]) for row in run(connection, query, ids=list(pack_ids))}
