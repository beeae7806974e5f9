"""Each pack's newest evidence for reuse. Grades are not stored, so an edited policy applies at once."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.estimators.reuse.evidence import FIELDS, ROW, Table
from cellfleet.store import arrays
from cellfleet.store.database import IN_SCOPE, Scope, columns, json_text, run

_VERSION = b"\2"
_FIRST_VERSION, _NOT_IN_FIRST = b"\1", "relative_capacity_sd"


class Snapshot(NamedTuple):
    pack_id: str
    time_ms: int
    rating_ah: float | None
    replacements: list[tuple[float, int]]  # the time and cell of those that it reflects
    table: Table
    revision: str = ""  # given by the database


def put(connection: Connection, snapshots: Sequence[Snapshot]) -> None:
    query = """
        INSERT INTO cell_evidence (pack_id, time_ms, rating_ah, replacements, payload) SELECT * FROM unnest(
            CAST(:pack AS text[]), CAST(:time AS bigint[]), CAST(:rating AS double precision[]),
            CAST(:replacements AS jsonb[]), CAST(:payload AS bytea[])
        )
        ON CONFLICT (pack_id) DO UPDATE SET revision = excluded.revision, time_ms = excluded.time_ms,
            rating_ah = excluded.rating_ah, replacements = excluded.replacements, payload = excluded.payload
    """
    rows = (
        (*new[:3], json_text(new.replacements), _VERSION + arrays.compress(new.table.astype("<f4").tobytes()))
        for new in snapshots
    )
    run(connection, query, **columns(rows, "pack time rating replacements payload"))


def delete(connection: Connection, pack_id: str) -> None:
    run(connection, "DELETE FROM cell_evidence WHERE pack_id = :id", id=pack_id)


def touch(connection: Connection, pack_id: str) -> None:
    """Make those who keep a copy read it again. Call `packs.hold` first."""
    run(connection, "UPDATE cell_evidence SET revision = DEFAULT WHERE pack_id = :id", id=pack_id)


def revisions(
    connection: Connection, scope: Scope, pack_ids: Collection[str] | None, fleet_id: str | None, chemistry: str | None
) -> dict[str, str]:
    """By pack, in order. A filter that is None lets all through."""
    query = f"""
        SELECT pack_id, revision FROM cell_evidence JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE}
        AND (CAST(:ids AS text[]) IS NULL OR pack_id = ANY(:ids))
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (CAST(:chemistry AS text) IS NULL OR chemistry = :chemistry)
        ORDER BY pack_id
    """
    ids = None if pack_ids is None else list(pack_ids)
    rows = run(connection, query, scope=scope, ids=ids, fleet=fleet_id, chemistry=chemistry).all()
    return {pack_id: revision for pack_id, revision in rows}  # noqa: C416 (a row is no pair to a type checker)


def read(connection: Connection, pack_ids: Collection[str]) -> list[Snapshot]:
    query = """
        SELECT pack_id, time_ms, rating_ah, replacements, payload, revision FROM cell_evidence
        WHERE pack_id = ANY(:ids)
    """
    return [
        Snapshot(pack_id, time_ms, rating_ah, [(time_s, cell) for time_s, cell in changes], _decode(payload), revision)
        for pack_id, time_ms, rating_ah, changes, payload, revision in run(connection, query, ids=list(pack_ids))
    ]


def _decode(payload: bytes) -> Table:
    is_first = payload.startswith(_FIRST_VERSION)
    version = _FIRST_VERSION if is_first else _VERSION
    body = arrays.open_versioned(payload, version, "evidence for reuse", 4 * len(FIELDS) * MAX_CELLS)
    table = np.frombuffer(body, "<f4").reshape(len(FIELDS) - is_first, -1).astype(np.float32)
    return np.insert(table, ROW[_NOT_IN_FIRST], np.nan, axis=0) if is_first else table
