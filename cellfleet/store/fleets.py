"""Fleets: the groups of packs that keys can be limited to."""

from sqlalchemy import Connection

from cellfleet.store.database import Record, Scope, run

_SELECT = """
    SELECT id, name, created_at, soh_limit, (SELECT count(*) FROM packs WHERE fleet_id = fleets.id) AS packs
    FROM fleets WHERE (CAST(:scope AS text[]) IS NULL OR id = ANY(CAST(:scope AS text[])))
"""


def add(connection: Connection, fleet_id: str, name: str | None = None) -> bool:
    """False if it was there already."""
    query = "INSERT INTO fleets (id, name) VALUES (:id, :name) ON CONFLICT DO NOTHING"
    return run(connection, query, id=fleet_id, name=name).rowcount == 1


def get(connection: Connection, scope: Scope, fleet_id: str) -> Record | None:
    return run(connection, f"{_SELECT} AND id = :id", scope=scope, id=fleet_id).first()


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"{_SELECT} AND id > :after ORDER BY id LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def soh_limit(connection: Connection, fleet_id: str) -> float:
    return float(run(connection, "SELECT soh_limit FROM fleets WHERE id = :id", id=fleet_id).scalar_one())


def change(connection: Connection, fleet_id: str, name: str | None, limit: float) -> None:
    query = "UPDATE fleets SET name = :name, soh_limit = :limit WHERE id = :id"
    run(connection, query, id=fleet_id, name=name, limit=limit)


def delete(connection: Connection, fleet_id: str) -> None:
    run(connection, "DELETE FROM fleets WHERE id = :id", id=fleet_id)
