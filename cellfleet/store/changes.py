"""The log of who changed what. Entries are only ever added."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import Record, Scope, json_text, run
from cellfleet.store.keys import WITHIN

_OF_PACK = "packs.id, ARRAY[packs.fleet_id]"
# By the resource in a path: its name for people, its pack and its fleets.
_SUBJECTS = {
    "packs": f"SELECT NULL, {_OF_PACK} FROM packs WHERE id = :id",
    "fleets": "SELECT coalesce(name, id), NULL, ARRAY[id] FROM fleets WHERE id = :id",
    "alerts": f"""
        SELECT message, {_OF_PACK} FROM alerts JOIN packs ON packs.id = pack_id
        WHERE alerts.id = CAST(substring(:id FROM '^[0-9]{{1,18}}$') AS bigint)
    """,
    "cells": f"""
        SELECT 'cell ' || coalesce(serial, cell_id), {_OF_PACK} FROM placements JOIN packs ON packs.id = pack_id
        WHERE cell_id = :id ORDER BY from_ms DESC LIMIT 1
    """,
    "keys": "SELECT name, NULL, fleets FROM api_keys WHERE id = :id",
    "people": "SELECT name || ' (' || email || ')', NULL, fleets FROM people WHERE id = :id",
    "webhooks": """
        SELECT coalesce(name, array_to_string(recipients, ', '), initcap(kind)), NULL, fleets FROM webhooks
        WHERE id = :id
    """,
}


class Subject(NamedTuple):
    name: str | None = None
    pack: str | None = None
    fleets: list[str] | None = None


class Entry(NamedTuple):
    by_kind: str
    by_id: str
    by_name: str
    address: str | None
    action: str
    method: str
    path: str
    subject: str | None
    pack: str | None
    fleets: list[str] | None
    details: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Filter:
    after_ms: int
    until_ms: int
    pack: str | None
    fleet: str | None
    search: str


def subject(connection: Connection, resource: str, thing_id: str) -> Subject:
    row = run(connection, _SUBJECTS[resource], id=thing_id).first() if resource in _SUBJECTS else None
    return Subject(*row) if row else Subject()


def has_written(connection: Connection) -> bool:
    return run(connection, "SELECT pg_current_xact_id_if_assigned()").scalar() is not None


def add(connection: Connection, entry: Entry) -> None:
    query = """
        INSERT INTO changes (by_kind, by_id, by_name, address, action, method, path, subject, pack_id, fleets, details)
        VALUES (:by_kind, :by_id, :by_name, :address, :action, :method, :path, :subject, :pack, :fleets,
            CAST(:details AS jsonb))
    """
    run(connection, query, **entry._asdict() | {"details": json_text(entry.details)})


def page(connection: Connection, scope: Scope, wanted: Filter, before: int, limit: int) -> list[Record]:
    """Newest first."""
    query = f"""
        SELECT *, pack_id AS pack FROM changes WHERE id < :before AND {WITHIN}
        AND floor(1000 * extract(epoch FROM at)) BETWEEN :after_ms + 1 AND :until_ms
        AND (CAST(:pack AS text) IS NULL OR pack_id = :pack)
        AND (CAST(:fleet AS text) IS NULL OR :fleet = ANY(fleets))
        AND strpos(lower(concat_ws(' ', by_name, action, path, subject, pack_id, details)), lower(:search)) > 0
        ORDER BY id DESC LIMIT :limit
    """
    return list(run(connection, query, scope=scope, before=before, limit=limit, **asdict(wanted)))
