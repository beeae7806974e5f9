"""What the running processes know of each other: heartbeats, and the installation's shared values."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Record, Scope, json_text, run
from cellfleet.store.queue import DUE

Kind: TypeAlias = Literal["receiver", "worker", "broker"]

BEAT_S = 2.0
ALIVE_S = 15


def beat(connection: Connection, kind: Kind, name: str, figures: Mapping[str, float]) -> None:
    query = """
        INSERT INTO services VALUES (:name, :kind, now(), CAST(:figures AS jsonb))
        ON CONFLICT (name) DO UPDATE SET seen_at = excluded.seen_at, figures = excluded.figures
    """
    run(connection, query, name=name, kind=kind, figures=json_text(figures))


def leave(connection: Connection, name: str) -> None:
    query = "DELETE FROM services WHERE name = :name OR seen_at < now() - interval '1 day'"
    run(connection, query, name=name)


def alive(connection: Connection, kind: Kind | None = None) -> list[Record]:
    query = f"""
        SELECT * FROM services WHERE seen_at > now() - interval '{ALIVE_S} seconds'
        AND (CAST(:kind AS text) IS NULL OR kind = :kind) ORDER BY kind, name
    """
    return list(run(connection, query, kind=kind))


def installation(connection: Connection) -> Record:
    """`secret` and `credentials_revision`."""
    return run(connection, "SELECT * FROM installation").one()


def backlog(connection: Connection, scope: Scope) -> Record:
    """`frames_pending`, `oldest_pending_s`, `packs` and `packs_failing`."""
    query = f"""
        SELECT * FROM (
            SELECT coalesce(sum(frames), 0) AS frames_pending,
                coalesce(date_part('epoch', clock_timestamp() - min(queued_at) FILTER (WHERE NOT background)), 0)
                    AS oldest_pending_s
            FROM pending JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE} AND {DUE}
        ) waiting, (
            SELECT count(*) AS packs, count(error) AS packs_failing
            FROM progress JOIN packs ON packs.id = pack_id WHERE {IN_SCOPE}
        ) enrolled
    """
    return run(connection, query, scope=scope).one()


def failing(connection: Connection, scope: Scope, limit: int) -> list[Record]:
    query = f"""
        SELECT pack_id AS pack, error, failures FROM progress JOIN packs ON packs.id = pack_id
        WHERE {IN_SCOPE} AND error IS NOT NULL ORDER BY pack_id LIMIT :limit
    """
    return list(run(connection, query, scope=scope, limit=limit))


def database_bytes(connection: Connection) -> int:
    return int(run(connection, "SELECT pg_database_size(current_database())").scalar_one())
