"""Each pack's newest evidence for reuse. Grades are not stored, so an edited policy applies at once."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.estimators.reuse.concerns import CONCERNS
from cellfleet.estimators.reuse.evidence import ADDED_FIELDS, FIELDS, ROW, Table, blank
from cellfleet.store import arrays
from cellfleet.store.alerts import OPEN
from cellfleet.store.database import IN_SCOPE, Record, Scope, columns, json_text, run

_VERSION = b"\2"
_FIRST_VERSION, _NOT_IN_FIRST = b"\1", "relative_capacity_sd"
_KINDS = [concern.kind for concern in CONCERNS]


class Snapshot(NamedTuple):
    pack_id: str
    time_ms: int
    rating_ah: float | None
    replacements: list[tuple[float, int]]  # the time and cell of those that it reflects
    table: Table


def put(connection: Connection, snapshots: Sequence[Snapshot]) -> None:
    query = """
        INSERT INTO cell_evidence (pack_id, time_ms, rating_ah, replacements, payload) SELECT * FROM unnest(
            CAST(:pack AS text[]), CAST(:time AS bigint[]), CAST(:rating AS double precision[]),
            CAST(:replacements AS jsonb[]), CAST(:payload AS bytea[])
        )
        ON CONFLICT (pack_id) DO UPDATE SET revision = excluded.revision, time_ms = excluded.time_ms,
            rating_ah = excluded.rating_ah, replacements = excluded.replacements, payload = excluded.payload
    """
    rows = ((*new[:3], json_text(new.replacements), _encode(new.table)) for new in snapshots)
    run(connection, query, **columns(rows, "pack time rating replacements payload"))


def delete(connection: Connection, pack_id: str) -> None:
    run(connection, "DELETE FROM cell_evidence WHERE pack_id = :id", id=pack_id)


def touch(connection: Connection, pack_id: str) -> None:
    """Make those who keep a copy read it again. Call `packs.hold` first."""
    run(connection, "UPDATE cell_evidence SET revision = DEFAULT WHERE pack_id = :id", id=pack_id)


def revisions(
    connection: Connection, scope: Scope, pack_ids: Collection[str] | None, fleet_id: str | None, chemistry: str | None
) -> dict[str, str]:
    """By pack, in order. Each changes with its open alerts too. A filter that is None lets all through."""
    query = f"""
        SELECT pack_id, concat(revision, mark) FROM cell_evidence JOIN packs ON packs.id = pack_id LEFT JOIN (
            SELECT pack_id, string_agg(id || '.' || revision, ' ' ORDER BY id) AS mark FROM alerts
            WHERE {OPEN} AND kind = ANY(:kinds) GROUP BY pack_id
        ) AS alerted USING (pack_id) WHERE {IN_SCOPE}
        AND (CAST(:ids AS text[]) IS NULL OR pack_id = ANY(:ids))
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (CAST(:chemistry AS text) IS NULL OR chemistry = :chemistry)
        ORDER BY pack_id
    """
    ids = None if pack_ids is None else list(pack_ids)
    rows = run(connection, query, scope=scope, ids=ids, fleet=fleet_id, chemistry=chemistry, kinds=_KINDS).all()
    return {pack_id: revision for pack_id, revision in rows}  # noqa: C416 (a row is no pair to a type checker)


def read(connection: Connection, pack_ids: Collection[str]) -> list[Snapshot]:
    query = "SELECT pack_id, time_ms, rating_ah, replacements, payload FROM cell_evidence WHERE pack_id = ANY(:ids)"
    return [
        Snapshot(pack_id, time_ms, rating_ah, [(time_s, cell) for time_s, cell in changes], _decode(payload))
        for pack_id, time_ms, rating_ah, changes, payload in run(connection, query, ids=list(pack_ids))
    ]


def alerts_at(connection: Connection, pack_ids: Collection[str], time_ms: int) -> list[Record]:
    """`pack_id`, `kind`, `cells` and `started_ms` of the alerts that bear on grades at a time.

    Those are the open ones, and any thermal runaway: cells are no safer for having cooled down.
    """
    query = """
        SELECT pack_id, kind, cells, started_ms FROM alerts
        WHERE pack_id = ANY(:ids) AND kind = ANY(:kinds) AND NOT withdrawn AND started_ms < :time_ms
        AND (ended_ms IS NULL OR ended_ms >= :time_ms OR kind = 'thermal_runaway')
    """
    return list(run(connection, query, ids=list(pack_ids), kinds=_KINDS, time_ms=time_ms))


def _encode(table: Table) -> bytes:
    return _VERSION + arrays.compress(table[len(ADDED_FIELDS) :].astype("<f4").tobytes())


def _decode(payload: bytes) -> Table:
    is_first = payload.startswith(_FIRST_VERSION)
    version = _FIRST_VERSION if is_first else _VERSION
    body = arrays.open_versioned(payload, version, "evidence for reuse", 4 * len(FIELDS) * MAX_CELLS)
    rows = [row for row in range(len(ADDED_FIELDS), len(FIELDS)) if not (is_first and row == ROW[_NOT_IN_FIRST])]
    stored = np.frombuffer(body, "<f4").reshape(len(rows), -1)
    table = blank(stored.shape[1])
    table[rows] = stored
    return table
