"""Frames that could not be stored, each with its reason, kept whole so that they can be tried again."""

from typing import Literal, NamedTuple, TypeAlias

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Record, Scope, run

Cause: TypeAlias = Literal["malformed", "unknown_pack", "mismatch", "clock", "wrong_topic"]


class Refusal(NamedTuple):
    fleet_id: str
    pack_id: str
    dialect: str
    frame_id: str
    cause: Cause
    reason: str
    payload: bytes


# The alias lets the usual test of scope apply to the fleet that the sender named.
_FROM = f"FROM set_aside AS packs WHERE {IN_SCOPE}"


def add(connection: Connection, refusal: Refusal) -> int:
    query = """
        INSERT INTO set_aside (fleet_id, pack_id, dialect, frame_id, cause, reason, payload)
        VALUES (:fleet_id, :pack_id, :dialect, :frame_id, :cause, :reason, :payload)
        ON CONFLICT (pack_id, fleet_id, frame_id) DO UPDATE SET cause = excluded.cause, reason = excluded.reason,
            received_at = CASE WHEN excluded.cause = 'wrong_topic' THEN now() ELSE set_aside.received_at END
        RETURNING id
    """
    return int(run(connection, query, **refusal._asdict()).scalar_one())


def page(connection: Connection, scope: Scope, pack_id: str | None, before: int, limit: int) -> list[Record]:
    """Newest first, without the payloads."""
    query = f"""
        SELECT id, fleet_id AS fleet, pack_id AS pack, cause, reason, received_at, length(payload) AS size_bytes
        {_FROM} AND id < :before AND (CAST(:pack AS text) IS NULL OR pack_id = :pack)
        ORDER BY id DESC LIMIT :limit
    """
    return list(run(connection, query, scope=scope, pack=pack_id, before=before, limit=limit))


def get(connection: Connection, scope: Scope, number: int) -> Refusal | None:
    query = f"SELECT {', '.join(Refusal._fields)} {_FROM} AND id = :id"
    row = run(connection, query, scope=scope, id=number).first()
    return Refusal(*row) if row else None


def counts(connection: Connection, scope: Scope, pack_id: str | None = None) -> dict[Cause, int]:
    query = f"SELECT cause, count(*) {_FROM} AND (CAST(:pack AS text) IS NULL OR pack_id = :pack) GROUP BY cause"
    return {row[0]: row[1] for row in run(connection, query, scope=scope, pack=pack_id)}


def delete(connection: Connection, number: int) -> None:
    run(connection, "DELETE FROM set_aside WHERE id = :id", id=number)
