"""Saved sets: cells that are kept for one build, with their wiring."""

from collections.abc import Collection
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import Scope, json_text, run


class CellSet(NamedTuple):
    id: str
    fleet_id: str
    name: str
    saved_by: str
    saved_at: datetime
    pack_id: str | None
    built_ms: int | None
    document: dict[str, Any]


_HEAD = f"SELECT {', '.join(CellSet._fields[:-1])}"
_IN_SCOPE = "(CAST(:scope AS text[]) IS NULL OR fleet_id = ANY(CAST(:scope AS text[])))"


def add(connection: Connection, new: CellSet) -> None:
    query = """
        INSERT INTO cell_sets (id, fleet_id, name, saved_by, saved_at, document)
        VALUES (:id, :fleet_id, :name, :saved_by, :saved_at, CAST(:document AS jsonb))
    """
    run(connection, query, **new._asdict() | {"document": json_text(new.document)})


def get(connection: Connection, scope: Scope, set_id: str) -> CellSet | None:
    query = f"{_HEAD}, document FROM cell_sets WHERE id = :id AND {_IN_SCOPE}"
    row = run(connection, query, id=set_id, scope=scope).first()
    return CellSet(*row) if row else None


def page(connection: Connection, scope: Scope, after: int, limit: int) -> list[CellSet]:
    """Newest first, without their cells."""
    query = f"""
        {_HEAD}, document - 'groups' FROM cell_sets WHERE {_IN_SCOPE}
        ORDER BY saved_at DESC, id OFFSET :after LIMIT :limit
    """
    return [CellSet(*row) for row in run(connection, query, scope=scope, after=after, limit=limit)]


def built(connection: Connection, set_ids: Collection[str]) -> set[str]:
    """Those of them that have become a pack."""
    query = "SELECT id FROM cell_sets WHERE id = ANY(:ids) AND pack_id IS NOT NULL"
    return set(run(connection, query, ids=list(set_ids)).scalars()) if set_ids else set()


def mark_built(connection: Connection, built: CellSet) -> None:
    query = "UPDATE cell_sets SET pack_id = :pack, built_ms = :time_ms, document = CAST(:text AS jsonb) WHERE id = :id"
    run(connection, query, id=built.id, pack=built.pack_id, time_ms=built.built_ms, text=json_text(built.document))


def delete(connection: Connection, set_id: str) -> None:
    run(connection, "DELETE FROM cell_sets WHERE id = :id", id=set_id)
