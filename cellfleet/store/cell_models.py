"""Uploaded cell models. One never changes, so that the estimates made with it stay true to it."""

import hashlib

from sqlalchemy import Connection

from cellfleet.store.database import Record, Scope, run

_SELECT = """
    SELECT id, chemistry, digest, fleets, created_at, EXISTS (SELECT FROM packs WHERE model_id = m.id) AS in_use
    FROM cell_models m WHERE (CAST(:scope AS text[]) IS NULL OR fleets IS NULL OR fleets && CAST(:scope AS text[]))
"""


def digest_of(document: str) -> str:
    return hashlib.sha256(document.encode()).hexdigest()


def add(connection: Connection, scope: Scope, model_id: str, chemistry: str, document: str) -> bool:
    """Keep a model for the uploader's fleets. False if the id is taken."""
    query = """
        INSERT INTO cell_models (id, chemistry, digest, document, fleets)
        VALUES (:id, :chemistry, :digest, :document, :scope) ON CONFLICT DO NOTHING
    """
    values = {"id": model_id, "chemistry": chemistry, "digest": digest_of(document), "document": document}
    return run(connection, query, scope=scope, **values).rowcount == 1


def get(connection: Connection, scope: Scope, model_id: str) -> Record | None:
    return run(connection, f"{_SELECT} AND id = :id", scope=scope, id=model_id).first()


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"{_SELECT} AND id > :after ORDER BY id LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def document(connection: Connection, digest: str) -> str:
    """Of an uploaded model or a learned one."""
    query = """
        SELECT document FROM cell_models WHERE digest = :digest
        UNION ALL SELECT document FROM type_models WHERE digest = :digest LIMIT 1
    """
    return str(run(connection, query, digest=digest).scalar_one())


def delete(connection: Connection, model_id: str) -> None:
    run(connection, "DELETE FROM cell_models WHERE id = :id", id=model_id)
