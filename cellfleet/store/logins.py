"""Who may log in to the broker, and which of them have changed since a revision."""

from collections.abc import Collection

from sqlalchemy import Connection

from cellfleet.store.database import Record, run

_CHANGES_KEPT = 10_000


def note_change(connection: Connection, names: Collection[str]) -> int:
    """Gives the new revision. Without names, any login may have changed.

    The row stays locked until the commit, so revisions become visible in their order.
    """
    query = f"""
        WITH new AS (
            UPDATE installation SET credentials_revision = credentials_revision + 1
            RETURNING credentials_revision AS revision
        ), noted AS (
            INSERT INTO login_changes SELECT revision, CAST(:names AS text[]) FROM new
            WHERE cardinality(CAST(:names AS text[])) > 0
        ), forgotten AS (
            DELETE FROM login_changes WHERE revision = ANY(ARRAY(
                SELECT revision FROM login_changes WHERE revision <= (SELECT revision - {_CHANGES_KEPT} FROM new)
                ORDER BY revision LIMIT 10 FOR UPDATE SKIP LOCKED
            ))
        )
        SELECT revision FROM new
    """
    return int(run(connection, query, names=list(names)).scalar_one())


def changed(connection: Connection, after: int | None) -> tuple[int, set[str] | None]:
    """The newest revision, and the names that have changed after the given one: None if that is not known."""
    query = """
        SELECT credentials_revision, names FROM installation
        LEFT JOIN login_changes ON revision > CAST(:after AS bigint)
    """
    rows = run(connection, query, after=after).all()
    newest, changes = rows[0].credentials_revision, [row.names for row in rows if row.names]
    is_whole = after is not None and len(changes) == newest - after
    return newest, {name for names in changes for name in names} if is_whole else None


def named(connection: Connection, names: Collection[str] | None, hash_kind: str) -> list[Record]:
    """`name`, `password_hash`, a pack's `fleet_id` and a device's `prefix`, of those that have a password.

    None names them all.
    """
    query = """
        SELECT name, password_hashes ->> CAST(:kind AS text) AS password_hash, fleet_id, prefix FROM (
            SELECT id AS name, password_hashes, fleet_id, (SELECT prefix FROM devices WHERE id = packs.id) FROM packs
            UNION ALL SELECT id, password_hashes, NULL, prefix FROM devices WHERE pack_id IS NULL
        ) logins WHERE (CAST(:names AS text[]) IS NULL OR name = ANY(CAST(:names AS text[])))
        AND password_hashes ->> CAST(:kind AS text) IS NOT NULL
    """
    return list(run(connection, query, names=None if names is None else list(names), kind=hash_kind))
