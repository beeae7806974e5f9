"""A cheap way to see which packs have newer estimates."""

from sqlalchemy import Connection

from cellfleet.store.database import IN_SCOPE, Scope, run


def read(connection: Connection, scope: Scope, pack_id: str | None) -> dict[str, int]:
    """By pack. A mark changes whenever the pack's latest estimates may have."""
    query = f"""
        SELECT packs.id, hashtextextended(concat(turn, latest_ms), 0) FROM packs JOIN progress ON pack_id = packs.id
        WHERE {IN_SCOPE} AND (CAST(:pack AS text) IS NULL OR packs.id = :pack) ORDER BY packs.id
    """
    return dict(run(connection, query, scope=scope, pack=pack_id).all())
