"""API keys and browser sessions. Only digests are stored; the secrets are too long to guess from them."""

from sqlalchemy import Connection

from cellfleet.store.database import Record, Scope, run

_SHOWN = "id, name, role, fleets, created_at, revoked_at"
# An admin who is limited to fleets manages only the keys, people and webhooks that reach no further.
WITHIN = "(CAST(:scope AS text[]) IS NULL OR fleets <@ CAST(:scope AS text[]))"


def add(connection: Connection, key_id: str, name: str, role: str, fleets: Scope, digest: str) -> Record:
    query = f"""
        INSERT INTO api_keys (id, name, role, fleets, digest) VALUES (:id, :name, :role, :fleets, :digest)
        RETURNING {_SHOWN}
    """
    return run(connection, query, id=key_id, name=name, role=role, fleets=fleets, digest=digest).one()


def find(connection: Connection, digest: str) -> Record | None:
    query = f"SELECT {_SHOWN} FROM api_keys WHERE digest = :digest AND revoked_at IS NULL"
    return run(connection, query, digest=digest).first()


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"SELECT {_SHOWN} FROM api_keys WHERE {WITHIN} AND id > :after ORDER BY id LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def revoke(connection: Connection, scope: Scope, key_id: str) -> bool:
    query = f"UPDATE api_keys SET revoked_at = coalesce(revoked_at, now()) WHERE {WITHIN} AND id = :id"
    return run(connection, query, scope=scope, id=key_id).rowcount == 1


def add_session(
    connection: Connection, digest: str, key_digest: str | None, person_id: str | None, lifetime_s: int
) -> None:
    query = """
        WITH expired AS (
            DELETE FROM sessions WHERE digest IN (
                SELECT digest FROM sessions WHERE expires_at < now() FOR UPDATE SKIP LOCKED
            )
        )
        INSERT INTO sessions (digest, key_digest, person_id, expires_at)
        VALUES (:digest, :key_digest, :person_id, now() + make_interval(secs => :lifetime_s))
    """
    run(connection, query, digest=digest, key_digest=key_digest, person_id=person_id, lifetime_s=lifetime_s)


def session(connection: Connection, digest: str) -> Record | None:
    """It has either a `key_digest` or a `person_id`."""
    query = "SELECT key_digest, person_id FROM sessions WHERE digest = :digest AND expires_at > now()"
    return run(connection, query, digest=digest).first()


def delete_session(connection: Connection, digest: str) -> None:
    run(connection, "DELETE FROM sessions WHERE digest = :digest", digest=digest)
