"""Giving disk space back, a week's partition at a time. Hourly history and events always stay."""

from sqlalchemy import Connection

from cellfleet.store import partitions
from cellfleet.store.database import run
from cellfleet.store.partitions import WEEK_MS


def drop_estimates(connection: Connection, before_ms: int) -> int:
    """Drop the 30 s estimates of the weeks that ended by `before_ms`. Returns the count of weeks."""
    weeks = partitions.weeks_before(connection, "history", before_ms)
    for week in weeks:
        partitions.drop(connection, "history", week)
    return len(weeks)


def raw_kept_from_ms(connection: Connection) -> int:
    """Frames from before this must be refused. It stays true until the transaction ends."""
    # One let in too late would rewind its pack into the dropped weeks, and wipe what they taught.
    run(connection, "LOCK TABLE ONLY frames IN ACCESS SHARE MODE")
    return int(run(connection, "SELECT raw_kept_from_ms FROM installation").scalar_one())


def drop_raw(connection: Connection, before_ms: int) -> int:
    """Drop the frames of the weeks that ended by `before_ms`, once all of them have been estimated."""
    if not partitions.weeks_before(connection, "frames", before_ms):
        return 0
    # With workers and receivers held off, no frame can slip in between the check and the drop.
    run(connection, "SET LOCAL lock_timeout = '5s'")
    run(connection, "LOCK TABLE progress IN EXCLUSIVE MODE")
    run(connection, "LOCK TABLE frames IN ACCESS EXCLUSIVE MODE")
    # A pack that is being replayed, as after an upgrade, still needs the frames ahead of it.
    query = """
        SELECT least(
            CAST(:before_ms AS bigint),
            (SELECT min(first_ms) FROM pending),
            (SELECT min(position_ms) FROM progress WHERE position_ms < reached_ms)
        )
    """
    weeks = partitions.weeks_before(connection, "frames", run(connection, query, before_ms=before_ms).scalar_one())
    if not weeks or unsaved(connection, (weeks[-1] + 1) * WEEK_MS):
        return 0
    kept_from_ms = (weeks[-1] + 1) * WEEK_MS
    for week in weeks:
        partitions.drop(connection, "frames", week)
    run(connection, "UPDATE installation SET raw_kept_from_ms = :ms", ms=kept_from_ms)
    _rebase(connection, kept_from_ms)
    return len(weeks)


def _rebase(connection: Connection, kept_from_ms: int) -> None:
    """Make each pack's last checkpoint in the dropped weeks its first, and count samples from there."""
    query = """
        WITH base AS (
            SELECT DISTINCT ON (pack_id) pack_id, time_ms, samples FROM checkpoints
            WHERE time_ms < :ms ORDER BY pack_id, time_ms DESC
        ), older AS (
            DELETE FROM checkpoints c USING base WHERE c.pack_id = base.pack_id AND c.time_ms < base.time_ms
        ), newer AS (
            UPDATE checkpoints c SET samples = c.samples - base.samples
            FROM base WHERE c.pack_id = base.pack_id AND c.time_ms >= base.time_ms
        )
        UPDATE progress SET samples = progress.samples - base.samples, turn = gen_random_uuid()
        FROM base WHERE progress.pack_id = base.pack_id
    """
    run(connection, query, ms=kept_from_ms)


def unsaved(connection: Connection, before_ms: int) -> list[str]:
    """Packs that fell silent in a week before that of `before_ms`, after their newest checkpoint."""
    query = """
        SELECT pack_id FROM progress WHERE position_ms >= (SELECT raw_kept_from_ms FROM installation)
        AND position_ms < :ms AND NOT EXISTS (
            SELECT FROM checkpoints WHERE pack_id = progress.pack_id AND time_ms = position_ms
        )
    """
    return list(run(connection, query, ms=before_ms // WEEK_MS * WEEK_MS).scalars())


def drop_set_aside(connection: Connection, before_ms: int) -> None:
    run(connection, "DELETE FROM set_aside WHERE received_at < to_timestamp(:ms / 1000.0)", ms=before_ms)
