"""Weekly partitions of the two large tables, made when a row first needs one."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from sqlalchemy import Connection

from cellfleet.store.database import lock, run

Parent: TypeAlias = Literal["frames", "history"]

HOUR_MS = 3_600_000
WEEK_MS = 7 * 24 * HOUR_MS


def ensure(connection: Connection, parent: Parent, times_ms: Iterable[int]) -> None:
    weeks = {time_ms // WEEK_MS for time_ms in times_ms}
    if not _lacking(connection, parent, weeks):
        return
    lock(connection, f"partitions of {parent}")
    for week in _lacking(connection, parent, weeks):
        name = f"{parent}_week_{week}"
        # Attaching does not block readers and writers of the parent; CREATE ... PARTITION OF would.
        run(connection, f"CREATE TABLE {name} (LIKE {parent} INCLUDING STORAGE)")
        bounds = f"FROM ({week * WEEK_MS}) TO ({(week + 1) * WEEK_MS})"
        run(connection, f"ALTER TABLE {parent} ATTACH PARTITION {name} FOR VALUES {bounds}")
        run(connection, "INSERT INTO partitions VALUES (:parent, :week)", parent=parent, week=week)


def _lacking(connection: Connection, parent: Parent, weeks: set[int]) -> list[int]:
    query = "SELECT week FROM partitions WHERE parent = :parent AND week = ANY(:weeks)"
    return sorted(weeks - set(run(connection, query, parent=parent, weeks=list(weeks)).scalars()))


def weeks_before(connection: Connection, parent: Parent, time_ms: int) -> list[int]:
    """The partitions that hold nothing from `time_ms` on."""
    query = "SELECT week FROM partitions WHERE parent = :parent AND week < :week ORDER BY week"
    return list(run(connection, query, parent=parent, week=time_ms // WEEK_MS).scalars())


def drop(connection: Connection, parent: Parent, week: int) -> None:
    # Dropping needs the whole parent for a moment. Give up rather than queue every writer behind a long read.
    run(connection, "SET LOCAL lock_timeout = '2s'")
    run(connection, f"DROP TABLE {parent}_week_{week:d}")
    run(connection, "DELETE FROM partitions WHERE parent = :parent AND week = :week", parent=parent, week=week)
