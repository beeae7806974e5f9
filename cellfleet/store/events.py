"""Events that the trackers found, such as rests and cranks. A rewind deletes and regenerates them."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.health.swings import NET_AH, SWING_EVENT, TRAVEL_AH
from cellfleet.store.database import columns, json_text, run, to_ms
from cellfleet.store.frames import Span


class Encoded(NamedTuple):
    pack_id: str
    kind: str
    time_ms: int
    number: int  # among the pack's events of this kind and time
    data: str


def encode(pack_id: str, events: Iterable[Event]) -> list[Encoded]:
    rows, seen = [], Counter[tuple[str, int]]()
    for event in events:
        key = event.kind, to_ms(event.time_s)
        rows.append(Encoded(pack_id, *key, seen[key], json_text(event.data)))
        seen[key] += 1
    return rows


def add(connection: Connection, rows: Sequence[Encoded]) -> None:
    if rows:
        query = """
            INSERT INTO events (pack_id, kind, time_ms, number, data) SELECT * FROM unnest(
                CAST(:pack AS text[]), CAST(:kind AS text[]), CAST(:time AS bigint[]),
                CAST(:number AS integer[]), CAST(:data AS jsonb[])
            )
        """
        run(connection, query, **columns(rows, "pack kind time number data"))


_IN_SPAN = "pack_id = :pack_id AND time_ms > :after_ms AND time_ms <= :until_ms"


def delete(connection: Connection, span: Span) -> None:
    run(connection, f"DELETE FROM events WHERE {_IN_SPAN}", **span._asdict())


def read(
    connection: Connection, span: Span, kinds: Collection[str], limit: int | None, newest_first: bool = False
) -> list[Event]:
    order = "DESC" if newest_first else "ASC"
    query = f"""
        SELECT kind, time_ms, data FROM events WHERE {_IN_SPAN} AND kind = ANY(:kinds)
        ORDER BY time_ms {order}, number {order} LIMIT :limit
    """
    rows = run(connection, query, kinds=list(kinds), limit=limit, **span._asdict())
    return [Event(kind, time_ms / 1000, data) for kind, time_ms, data in rows]


def swings(connection: Connection, pack_id: str, until_ms: int, newest: int, widest: int) -> list[Event]:
    """So many of a pack's newest swings and so many of its widest, oldest first."""
    own = "SELECT time_ms, number, data FROM events WHERE pack_id = :id AND kind = :kind AND time_ms <= :until_ms"
    query = f"""
        SELECT DISTINCT ON (time_ms, number) time_ms, data FROM (
            ({own} ORDER BY time_ms DESC, number DESC LIMIT :newest)
            UNION ALL ({own} ORDER BY data -> 'span_ah' DESC, time_ms DESC LIMIT :widest)
        ) chosen ORDER BY time_ms, number
    """
    rows = run(connection, query, id=pack_id, kind=SWING_EVENT, until_ms=until_ms, newest=newest, widest=widest)
    return [Event(SWING_EVENT, time_ms / 1000, data) for time_ms, data in rows]


def charges(connection: Connection, span: Span, current_sign: int, limit: int) -> list[Event]:
    """The newest swings in which most of the charge that moved went in."""
    query = f"""
        SELECT time_ms, data FROM events WHERE {_IN_SPAN} AND kind = :kind
        AND CAST(data -> 'totals' ->> {NET_AH} AS float8) * CAST(data ->> 'current_sign' AS integer) * :sign
            > 0.5 * CAST(data -> 'totals' ->> {TRAVEL_AH} AS float8)
        ORDER BY time_ms DESC LIMIT :limit
    """
    rows = run(connection, query, kind=SWING_EVENT, sign=current_sign, limit=limit, **span._asdict())
    return [Event(SWING_EVENT, time_ms / 1000, data) for time_ms, data in rows]


def count_swings(connection: Connection, pack_id: str) -> int:
    query = "SELECT count(*) FROM events WHERE pack_id = :id AND kind = :kind"
    return int(run(connection, query, id=pack_id, kind=SWING_EVENT).scalar_one())
