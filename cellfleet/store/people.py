"""People, and their ways in: a link, a password, or their company's sign-in. Only hashes of secrets are stored."""

import secrets

from sqlalchemy import Connection

from cellfleet.store.database import Record, Scope, run
from cellfleet.store.keys import WITHIN

# Whoever saw a link could use it, so it is void while the person reaches further than they did.
_LINK_WORKS = "link_expires_at > now() AND (link_fleets IS NULL OR fleets <@ link_fleets)"
_SHOWN = f"""
    id, email, name, role, fleets, created_at, signed_in_at,
    CASE WHEN oidc_subject IS NOT NULL THEN 'oidc' WHEN password_hash IS NOT NULL THEN 'password' END AS signs_in_by,
    CASE WHEN {_LINK_WORKS} THEN link_expires_at END AS link_expires_at
"""


def add(connection: Connection, email: str, name: str, role: str, fleets: Scope) -> Record | None:
    """None if the address is taken."""
    query = f"""
        INSERT INTO people (id, email, name, role, fleets) VALUES (:id, :email, :name, :role, :fleets)
        ON CONFLICT (email) DO NOTHING RETURNING {_SHOWN}
    """
    return run(connection, query, id=secrets.token_hex(6), email=email, name=name, role=role, fleets=fleets).first()


def exist(connection: Connection) -> bool:
    return bool(run(connection, "SELECT EXISTS (SELECT FROM people)").scalar())


def page(connection: Connection, scope: Scope, after: str, limit: int) -> list[Record]:
    query = f"SELECT {_SHOWN} FROM people WHERE {WITHIN} AND email > :after ORDER BY email LIMIT :limit"
    return list(run(connection, query, scope=scope, after=after, limit=limit))


def get(connection: Connection, person_id: str) -> Record | None:
    return run(connection, f"SELECT {_SHOWN} FROM people WHERE id = :id", id=person_id).first()


def _locked(connection: Connection, condition: str, **values: object) -> Record | None:
    """So that a link works once, and an old password opens no session while it is being changed."""
    query = f"SELECT {_SHOWN}, password_hash FROM people WHERE {condition} FOR NO KEY UPDATE"
    return run(connection, query, **values).first()


def lock(connection: Connection, scope: Scope, person_id: str) -> Record | None:
    return _locked(connection, f"id = :id AND {WITHIN}", id=person_id, scope=scope)


def by_email(connection: Connection, email: str) -> Record | None:
    return _locked(connection, "email = :email", email=email)


def by_link(connection: Connection, digest: str) -> Record | None:
    return _locked(connection, f"link_digest = :digest AND {_LINK_WORKS}", digest=digest)


def by_oidc_subject(connection: Connection, subject: str) -> Record | None:
    return _locked(connection, "oidc_subject = :subject", subject=subject)


def change(connection: Connection, person_id: str, name: str, role: str, fleets: Scope) -> Record:
    query = f"UPDATE people SET name = :name, role = :role, fleets = :fleets WHERE id = :id RETURNING {_SHOWN}"
    return run(connection, query, id=person_id, name=name, role=role, fleets=fleets).one()


def delete(connection: Connection, person_id: str) -> None:
    run(connection, "DELETE FROM people WHERE id = :id", id=person_id)


def put_link(connection: Connection, person_id: str, digest: str, lifetime_s: int, seen_by: Scope) -> Record:
    query = f"""
        UPDATE people SET link_digest = :digest, link_fleets = :fleets,
            link_expires_at = now() + make_interval(secs => :lifetime_s)
        WHERE id = :id RETURNING {_SHOWN}
    """
    return run(connection, query, id=person_id, digest=digest, lifetime_s=lifetime_s, fleets=seen_by).one()


def set_way_in(
    connection: Connection, person_id: str, password_hash: str | None = None, oidc_subject: str | None = None
) -> None:
    """It becomes the only one: their link, their other way in and their sessions end."""
    query = """
        WITH ended AS (DELETE FROM sessions WHERE person_id = :id)
        UPDATE people SET password_hash = :hash, oidc_subject = :subject, link_digest = NULL, link_expires_at = NULL
        WHERE id = :id
    """
    run(connection, query, id=person_id, hash=password_hash, subject=oidc_subject)


def note_sign_in(connection: Connection, person_id: str) -> None:
    run(connection, "UPDATE people SET signed_in_at = now() WHERE id = :id", id=person_id)
