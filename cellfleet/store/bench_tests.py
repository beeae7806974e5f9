"""Capacities that were measured on a bench. These rows are the record; a pack's spec has a copy for the estimator."""

from dataclasses import asdict, dataclass, fields

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Scope, run
from cellfleet.store.queue import CAUGHT_UP


@dataclass(frozen=True, slots=True)
class BenchTest:
    pack_id: str
    id: str
    cell: int
    cell_id: str | None
    time_ms: int
    capacity_ah: float
    capacity_sd_ah: float | None
    resistance_ohm: float | None
    note: str | None
    recorded_by: str
    applied_ms: int | None = None


_NAMES = [field.name for field in fields(BenchTest)]
_SELECT = f"SELECT {', '.join(f't.{name}' for name in _NAMES)} FROM bench_tests t"
# An estimate needs a sample, so a test that is later than the last one is applied there, and moves on with it.
# It never leaves the time for which its cell was in the pack.
_APPLIED_MS = """(
    SELECT greatest(from_ms + 1, least(t.time_ms, until_ms - 1, progress.latest_ms)) FROM (SELECT) AS one
    LEFT JOIN placements p ON (p.pack_id, p.cell, p.cell_id) = (t.pack_id, t.cell, t.cell_id)
    ORDER BY from_ms > t.time_ms, abs(from_ms - t.time_ms) LIMIT 1
)"""


def add(connection: Connection, test: BenchTest) -> None:
    query = f"INSERT INTO bench_tests ({', '.join(_NAMES)}) VALUES ({', '.join(f':{name}' for name in _NAMES)})"
    run(connection, query, **asdict(test))


def delete(connection: Connection, pack_id: str, test_id: str) -> None:
    run(connection, "DELETE FROM bench_tests WHERE pack_id = :pack AND id = :id", pack=pack_id, id=test_id)


def of_pack(connection: Connection, pack_id: str) -> list[BenchTest]:
    query = f"{_SELECT} WHERE pack_id = :id ORDER BY time_ms, id"
    return [BenchTest(*row) for row in run(connection, query, id=pack_id)]


def of_cell(connection: Connection, scope: Scope, cell_id: str) -> list[BenchTest]:
    query = f"{_SELECT} JOIN packs ON packs.id = pack_id WHERE cell_id = :id AND {IN_SCOPE} ORDER BY time_ms, t.id"
    return [BenchTest(*row) for row in run(connection, query, id=cell_id, scope=scope)]


def place(connection: Connection, pack_id: str) -> None:
    """Work out `applied_ms` for each test of a held pack."""
    query = f"""
        UPDATE bench_tests t SET applied_ms = {_APPLIED_MS}
        FROM progress WHERE progress.pack_id = t.pack_id AND t.pack_id = :id
    """
    run(connection, query, id=pack_id)


def misplaced(connection: Connection, limit: int) -> list[str]:
    """The packs whose samples or cells have changed so that a test belongs at another time."""
    query = f"""
        SELECT DISTINCT pack_id FROM bench_tests t JOIN progress USING (pack_id)
        WHERE applied_ms <> {_APPLIED_MS} AND {CAUGHT_UP} LIMIT :limit
    """
    return list(run(connection, query, limit=limit).scalars())
