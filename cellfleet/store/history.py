"""Estimates over time: a row per pack for every 30 s, and a rollup of one for every hour."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.store import arrays, history_rows, makers, partitions
from cellfleet.store.database import array, columns, fetch, run
from cellfleet.store.frames import Span
from cellfleet.store.history_rows import FIELDS as FIELDS
from cellfleet.store.makers import Maker

Table: TypeAlias = Literal["history", "hourly_history"]

_Row: TypeAlias = tuple[int, bool, int | None, str | None, bytes]

# A range with more 30 s rows than this is served from the hourly ones.
_MOST_ROWS_SCANNED = 20_000
_PIECE_ROWS = 256


class Point(NamedTuple):
    pack_id: str
    time_ms: int
    maker: Maker
    table: NDArray[np.float32]  # (FIELDS, cells)


@dataclass(frozen=True, slots=True)
class History:
    time_s: Floats
    makers: list[Maker]
    values: dict[str, Floats]  # each (rows, cells), with one column if one cell was asked for


def points_of(pack_id: str, estimates: Estimates, maker: Maker) -> list[Point]:
    if not len(estimates):
        return []
    table = np.empty((len(estimates), len(FIELDS), estimates.values["soc"].shape[1]), np.float32)
    for place, name in enumerate(FIELDS):
        table[:, place] = estimates.values.get(name, np.nan)
    times_ms = np.rint(estimates.time_s * 1000).astype(np.int64).tolist()
    return [Point(pack_id, time_ms, maker, row) for time_ms, row in zip(times_ms, table, strict=True)]


def _encoded(points: Sequence[Point]) -> Iterator[tuple[object, ...]]:
    for places in arrays.alike([point.table.shape for point in points]):
        some = [points[place] for place in places]
        for point, payload in zip(some, history_rows.pack(np.array([point.table for point in some])), strict=True):
            yield point.pack_id, point.time_ms, *point.maker, payload


def add(connection: Connection, table: Table, points: Sequence[Point]) -> None:
    if not points:
        return
    if table == "history":
        partitions.ensure(connection, table, (point.time_ms for point in points))
    query = f"""
        INSERT INTO {table} (pack_id, time_ms, on_board, estimator, model, payload) SELECT * FROM unnest(
            CAST(:pack AS text[]), CAST(:time AS bigint[]), CAST(:on_board AS boolean[]),
            CAST(:estimator AS smallint[]), CAST(:model AS text[]), CAST(:payload AS bytea[])
        )
    """
    run(connection, query, **columns(_encoded(points), "pack time on_board estimator model payload"))


_COLUMNS = "time_ms, on_board, estimator, model, payload"
_IN_SPAN = "pack_id = :pack_id AND time_ms > :after_ms AND time_ms <= :until_ms"


def delete(connection: Connection, span: Span) -> None:
    for table in ("history", "hourly_history"):
        run(connection, f"DELETE FROM {table} WHERE {_IN_SPAN}", **span._asdict())


def read(
    connection: Connection,
    span: Span,
    cells: int,
    limit: int,
    table: Table = "history",
    cell: int | None = None,
) -> History:
    """The first `limit` rows of a span, unthinned."""
    query = f"SELECT {_COLUMNS} FROM {table} WHERE {_IN_SPAN} ORDER BY time_ms LIMIT :limit"
    return _decode([tuple(row) for row in fetch(connection, query, limit=limit, **span._asdict())], cells, cell)


def last_hour(connection: Connection, pack_id: str, cells: int, before_ms: int) -> History:
    """The newest hourly row before a time, if there is one."""
    query = f"SELECT {_COLUMNS} FROM hourly_history WHERE pack_id = :id AND time_ms < :ms ORDER BY time_ms DESC LIMIT 1"
    return _decode([tuple(row) for row in run(connection, query, id=pack_id, ms=before_ms)], cells, None)


def thinned(connection: Connection, span: Span, cells: int, points: int, cell: int | None = None) -> History:
    """At most `points` rows of a span, spread evenly over the rows that there are. None is an average."""
    return _decode(_rows_at(connection, span.pack_id, *_spread(connection, span, points)), cells, cell)


def thinned_pieces(connection: Connection, span: Span, cells: int, points: int) -> Iterator[History]:
    """The same rows with every cell, a few at a time."""
    times_ms, is_hourly = _spread(connection, span, points)
    for start in range(0, len(times_ms), _PIECE_ROWS):
        piece = slice(start, start + _PIECE_ROWS)
        yield _decode(_rows_at(connection, span.pack_id, times_ms[piece], is_hourly[piece]), cells, None)


def _spread(connection: Connection, span: Span, points: int) -> tuple[Integers, Flags]:
    """The times of the rows to show, and which of them are hourly."""
    hourly = _times(connection, "hourly_history", span, None)
    fine = [] if len(hourly) >= 2 * points else _times(connection, "history", span, _MOST_ROWS_SCANNED)
    if len(fine) == _MOST_ROWS_SCANNED:
        fine = []
    # Retention may have taken the 30 s rows of the early part, and left its hours.
    times_ms = np.union1d(hourly, fine).astype(np.int64)
    if len(times_ms) > points:
        times_ms = times_ms[np.linspace(0, len(times_ms) - 1, points).round().astype(np.int64)]
    return times_ms, np.isin(times_ms, hourly)


def _rows_at(connection: Connection, pack_id: str, times_ms: Integers, is_hourly: Flags) -> list[_Row]:
    rows = _at(connection, "hourly_history", pack_id, times_ms[is_hourly].tolist())
    return sorted(rows + _at(connection, "history", pack_id, times_ms[~is_hourly].tolist()))


def _times(connection: Connection, table: Table, span: Span, limit: int | None) -> list[int]:
    query = f"SELECT ARRAY(SELECT time_ms FROM {table} WHERE {_IN_SPAN} ORDER BY time_ms LIMIT :limit)"
    return list(fetch(connection, query, limit=limit, **span._asdict())[0][0])


def _at(connection: Connection, table: Table, pack_id: str, times_ms: list[int]) -> list[_Row]:
    if not times_ms:
        return []
    query = f"""
        SELECT {_COLUMNS} FROM {table}
        WHERE pack_id = :id AND time_ms BETWEEN :first AND :last AND time_ms = ANY(CAST(:times AS bigint[]))
    """
    rows = fetch(connection, query, id=pack_id, first=times_ms[0], last=times_ms[-1], times=array(times_ms))
    return [tuple(row) for row in rows]


def _decode(rows: Sequence[_Row], cells: int, cell: int | None) -> History:
    table = np.empty((len(rows), len(FIELDS), cells if cell is None else 1))
    # In pieces, so that one cell's history never holds every cell's in memory.
    for start in range(0, len(rows), _PIECE_ROWS):
        payloads = [payload for *_, payload in rows[start : start + _PIECE_ROWS]]
        table[start : start + _PIECE_ROWS] = history_rows.unpack(payloads, cells, cell)
    return History(
        np.array([row[0] for row in rows], np.float64) / 1000,
        [makers.stored(*row[1:4]) for row in rows],
        {name: table[:, place] for place, name in enumerate(FIELDS)},
    )
