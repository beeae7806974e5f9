"""What was measured on a bench. These rows are the record; a pack's spec has the capacities, for the estimator."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields

from sqlalchemy import Connection

from cellfleet.estimators.reuse.measured import Inspection
from cellfleet.store.database import IN_SCOPE, Record, Scope, json_text, run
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
    self_discharge_per_month: float | None = None
    inspection: Inspection | None = None
    module: str | None = None
    members: list[str] | None = None  # a module's cells. `cell_id` is then the one that seemed weakest
    estimated_ah: float | None = None
    estimated_sd_ah: float | None = None

    @property
    def cell_ids(self) -> list[str]:
        return self.members or ([self.cell_id] if self.cell_id else [])


_NAMES = [field.name for field in fields(BenchTest)]
_SELECT = f"SELECT {', '.join(f't.{name}' for name in _NAMES)} FROM bench_tests t"
_OF_CELLS = "(cell_id = ANY(:cells) OR members && CAST(:cells AS text[]))"
_CHOSEN = f"""
    JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE}
    AND (CAST(:pack AS text) IS NULL OR pack_id = :pack) AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
"""
# An estimate needs a sample, so a test that is later than the last one is applied there, and moves on with it.
# It never leaves the time for which its cell was in the pack.
_APPLIED_MS = """(
    SELECT greatest(from_ms + 1, least(t.time_ms, until_ms - 1, progress.latest_ms)) FROM (SELECT) AS one
    LEFT JOIN placements p ON (p.pack_id, p.cell, p.cell_id) = (t.pack_id, t.cell, t.cell_id)
    ORDER BY from_ms > t.time_ms, abs(from_ms - t.time_ms) LIMIT 1
)"""


def add(connection: Connection, tests: Sequence[BenchTest]) -> set[str]:
    """Returns the ids of those that were not there yet."""
    query = """
        INSERT INTO bench_tests SELECT * FROM jsonb_populate_recordset(CAST(NULL AS bench_tests), CAST(:rows AS jsonb))
        ON CONFLICT DO NOTHING RETURNING id
    """
    return set(run(connection, query, rows=json_text(tests)).scalars())


def delete(connection: Connection, pack_id: str, test_id: str) -> None:
    run(connection, "DELETE FROM bench_tests WHERE pack_id = :pack AND id = :id", pack=pack_id, id=test_id)


def of_pack(connection: Connection, pack_id: str) -> list[BenchTest]:
    query = f"{_SELECT} WHERE pack_id = :id ORDER BY time_ms, id"
    return [BenchTest(*row) for row in run(connection, query, id=pack_id)]


def of_cell(connection: Connection, scope: Scope, cell_id: str) -> list[BenchTest]:
    query = f"{_SELECT} JOIN packs ON packs.id = pack_id WHERE {_OF_CELLS} AND {IN_SCOPE} ORDER BY time_ms, t.id"
    return [BenchTest(*row) for row in run(connection, query, cells=[cell_id], scope=scope)]


def of_any(connection: Connection, pack_ids: Collection[str], cell_ids: Collection[str]) -> list[BenchTest]:
    """The tests of cells in these packs, and of these cells anywhere, oldest first."""
    query = f"{_SELECT} WHERE (pack_id = ANY(:packs) AND cell > 0) OR {_OF_CELLS} ORDER BY time_ms, id"
    return [BenchTest(*row) for row in run(connection, query, packs=list(pack_ids), cells=list(cell_ids))]


def page(
    connection: Connection, scope: Scope, pack_id: str | None, fleet_id: str | None, after: int, limit: int
) -> list[BenchTest]:
    """Newest first."""
    query = f"{_SELECT} {_CHOSEN} ORDER BY time_ms DESC, pack_id, cell, t.id OFFSET :after LIMIT :limit"
    rows = run(connection, query, scope=scope, pack=pack_id, fleet=fleet_id, after=after, limit=limit)
    return [BenchTest(*row) for row in rows]


def against_estimates(
    connection: Connection, scope: Scope, pack_id: str | None, fleet_id: str | None, sds: float
) -> Record:
    """`tests`; and of those that had an estimate: `compared`, `packs`, `within`, `mean_error` and `typical_error`."""
    query = f"""
        SELECT count(*) AS tests, count(estimated_ah) AS compared,
            count(DISTINCT pack_id) FILTER (WHERE estimated_ah IS NOT NULL) AS packs,
            count(*) FILTER (WHERE abs(estimated_ah - capacity_ah) <= :sds * estimated_sd_ah) AS within,
            avg(estimated_ah / capacity_ah - 1) AS mean_error, avg(abs(estimated_ah / capacity_ah - 1)) AS typical_error
        FROM bench_tests t {_CHOSEN}
    """
    return run(connection, query, scope=scope, pack=pack_id, fleet=fleet_id, sds=sds).one()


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
