"""Types of pack within a fleet, and the versions of the model that each has learned."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection

from cellfleet.store.cell_models import digest_of
from cellfleet.store.database import Record, Scope, json_text, run

# A rating that is further from the type's is of another cell, or a mistake.
RATING_TOLERANCE = 0.05

# The version that a row of `packs` should follow, or NULL.
WANTED_VERSION = f"""(
    SELECT version FROM pack_types t JOIN type_models m
        ON (m.fleet_id, m.type, m.version) = (t.fleet_id, t.name, coalesce(pinned, adopted))
    WHERE (t.fleet_id, t.name, m.chemistry) = (packs.fleet_id, packs.type, packs.chemistry)
    AND model_id IS NULL AND chosen_by <> 'nobody'
    AND coalesce(abs(CAST(spec ->> 'capacity_ah' AS float8) / m.capacity_ah - 1), 0) <= {RATING_TOLERANCE}
)"""
_IS = "fleet_id = :fleet_id AND name = :name"
_OF = "fleet_id = :fleet_id AND type = :name"
_VERSIONS = f"""
    SELECT version, chemistry, capacity_ah, gain, tests, taught_until_s, created_at FROM type_models WHERE {_OF}
"""


class Key(NamedTuple):
    fleet_id: str
    name: str


class NewVersion(NamedTuple):
    chemistry: str
    capacity_ah: float
    gain: float
    tests: int
    taught_until_s: Mapping[str, float]
    document: str


def add(connection: Connection, key: Key) -> None:
    query = "INSERT INTO pack_types (fleet_id, name) VALUES (:fleet_id, :name) ON CONFLICT DO NOTHING"
    run(connection, query, **key._asdict())


def get(connection: Connection, key: Key) -> Record | None:
    return run(connection, f"SELECT * FROM pack_types WHERE {_IS}", **key._asdict()).first()


def page(connection: Connection, scope: Scope, fleet_id: str | None, after: Key, limit: int) -> list[Record]:
    """Those that have packs or models."""
    query = """
        SELECT * FROM pack_types t WHERE (fleet_id, name) > (:fleet_id, :name)
        AND (CAST(:scope AS text[]) IS NULL OR fleet_id = ANY(CAST(:scope AS text[])))
        AND (CAST(:fleet AS text) IS NULL OR fleet_id = :fleet)
        AND (EXISTS (SELECT FROM packs WHERE (fleet_id, type) = (t.fleet_id, t.name))
            OR EXISTS (SELECT FROM type_models WHERE (fleet_id, type) = (t.fleet_id, t.name)))
        ORDER BY fleet_id, name LIMIT :limit
    """
    return list(run(connection, query, scope=scope, fleet=fleet_id, limit=limit, **after._asdict()))


def headcount(connection: Connection, key: Key) -> Record:
    """`packs`, and those `following` a learned model."""
    query = f"SELECT count(*) AS packs, count(type_version) AS following FROM packs WHERE {_OF}"
    return run(connection, query, **key._asdict()).one()


def pin(connection: Connection, key: Key, version: int | None) -> None:
    run(connection, f"UPDATE pack_types SET pinned = :version WHERE {_IS}", version=version, **key._asdict())


def versions(connection: Connection, key: Key, before: int, limit: int) -> list[Record]:
    """Newest first."""
    query = f"{_VERSIONS} AND version < CAST(:before AS bigint) ORDER BY version DESC LIMIT :limit"
    return list(run(connection, query, before=before, limit=limit, **key._asdict()))


def version(connection: Connection, key: Key, number: int | None) -> Record | None:
    return run(connection, f"{_VERSIONS} AND version = :number", number=number, **key._asdict()).first()


def document(connection: Connection, key: Key, number: int) -> str | None:
    query = f"SELECT document FROM type_models WHERE {_OF} AND version = :number"
    return run(connection, query, number=number, **key._asdict()).scalar()


def adopt(connection: Connection, key: Key, new: NewVersion) -> None:
    query = f"""
        WITH added AS (
            INSERT INTO type_models
                (fleet_id, type, version, chemistry, capacity_ah, gain, tests, taught_until_s, digest, document)
            VALUES (:fleet_id, :name, (SELECT coalesce(max(version), 0) + 1 FROM type_models WHERE {_OF}),
                :chemistry, :capacity_ah, :gain, :tests, CAST(:taught_until_s AS jsonb), :digest, :document)
            RETURNING version
        )
        UPDATE pack_types SET adopted = version FROM added WHERE {_IS}
    """
    values = new._asdict() | {"taught_until_s": json_text(new.taught_until_s), "digest": digest_of(new.document)}
    run(connection, query, **key._asdict(), **values)


def disown(connection: Connection, key: Key) -> None:
    run(connection, f"UPDATE pack_types SET adopted = NULL WHERE {_IS}", **key._asdict())


def follow(connection: Connection, pack_id: str) -> None:
    """Give a held pack the version that its type has for it."""
    run(connection, f"UPDATE packs SET type_version = {WANTED_VERSION} WHERE id = :id", id=pack_id)


def stragglers(connection: Connection, limit: int) -> list[str]:
    query = f"SELECT id FROM packs WHERE type IS NOT NULL AND type_version IS DISTINCT FROM {WANTED_VERSION} LIMIT :n"
    return list(run(connection, query, n=limit).scalars())


def want_study(connection: Connection, key: Key) -> None:
    run(connection, f"UPDATE pack_types SET wanted_since = coalesce(wanted_since, now()) WHERE {_IS}", **key._asdict())


def wanting_study(connection: Connection) -> list[Record]:
    """`fleet_id`, `name` and `waited_s`, the longest waiting first."""
    query = """
        SELECT fleet_id, name, date_part('epoch', now() - wanted_since) AS waited_s FROM pack_types
        WHERE wanted_since IS NOT NULL AND not_before <= now() ORDER BY wanted_since
    """
    return list(run(connection, query))


def begin_study(connection: Connection, key: Key) -> None:
    """A study that never ends, as after a kill, is tried again after 4 s, 16 s and so on, up to every hour."""
    query = f"""
        UPDATE pack_types SET attempts = attempts + 1,
        not_before = now() + make_interval(secs => least(power(4, least(attempts + 1, 10)), 3600)) WHERE {_IS}
    """
    run(connection, query, **key._asdict())


def end_study(connection: Connection, key: Key, studied: Mapping[str, Any], outcome: str, pause_s: float) -> None:
    query = f"""
        UPDATE pack_types SET studied = CAST(:studied AS jsonb), studied_at = now(), outcome = :outcome, attempts = 0,
        wanted_since = NULL, not_before = now() + make_interval(secs => :pause_s) WHERE {_IS}
    """
    run(connection, query, studied=json_text(studied), outcome=outcome, pause_s=pause_s, **key._asdict())
