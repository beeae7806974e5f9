"""Packs that are out of service, and whose cells are therefore in stock."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Scope, run


class Retirement(NamedTuple):
    pack_id: str
    time_ms: int
    recorded_by: str
    note: str | None


_SELECT = f"SELECT {', '.join(Retirement._fields)} FROM retirements"


def of_packs(connection: Connection, pack_ids: Collection[str]) -> dict[str, Retirement]:
    rows = run(connection, f"{_SELECT} WHERE pack_id = ANY(:ids)", ids=list(pack_ids))
    return {row.pack_id: Retirement(*row) for row in rows}


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Retirement]:
    query = f"{_SELECT} JOIN packs ON id = pack_id WHERE {IN_SCOPE} AND pack_id > :after ORDER BY pack_id LIMIT :limit"
    return [Retirement(*row) for row in run(connection, query, scope=scope, after=after, limit=limit)]


def put(connection: Connection, retirement: Retirement) -> None:
    query = """
        INSERT INTO retirements VALUES (:pack_id, :time_ms, :recorded_by, :note)
        ON CONFLICT (pack_id) DO UPDATE SET time_ms = :time_ms, recorded_by = :recorded_by, note = :note
    """
    run(connection, query, **retirement._asdict())


def delete(connection: Connection, pack_id: str) -> None:
    run(connection, "DELETE FROM retirements WHERE pack_id = :id", id=pack_id)
