"""Giving disk space back, a week's partition at a time. Hourly history and events always stay."""

from sqlalchemy import Connection

from cellfleet.store import partitions
from cellfleet.store.checkpoints import Checkpoint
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


def refuse_before(connection: Connection, before_ms: int) -> int:
    """Close the weeks that ended by `before_ms` to new frames. Returns the time from which frames are taken."""
    weeks = partitions.weeks_before(connection, "frames", before_ms)
    kept_from_ms = int(run(connection, "SELECT raw_kept_from_ms FROM installation").scalar_one())
    if weeks and (weeks[-1] + 1) * WEEK_MS > kept_from_ms:
        kept_from_ms = (weeks[-1] + 1) * WEEK_MS
        # This waits for the frames that were checked against the old time.
        run(connection, "SET LOCAL lock_timeout = '2s'")
        run(connection, "LOCK TABLE ONLY frames IN ACCESS EXCLUSIVE MODE")
        run(connection, "UPDATE installation SET raw_kept_from_ms = :ms", ms=kept_from_ms)
    return kept_from_ms


def _with_frames(connection: Connection, from_ms: int, before_ms: int) -> dict[str, bool]:
    """For each pack with frames in a stretch of time, whether its record holds what they taught."""
    query = """
        SELECT id, coalesce(until_ms, 0) >= :before_ms AS recorded
        FROM packs LEFT JOIN pack_records ON pack_id = id, LATERAL (
            SELECT FROM frames WHERE frames.pack_id = id AND last_ms >= :from_ms AND last_ms < :before_ms LIMIT 1
        ) AS any_frame ORDER BY id
    """
    return {row.id: row.recorded for row in run(connection, query, from_ms=from_ms, before_ms=before_ms)}


def unrecorded(connection: Connection, before_ms: int) -> list[str]:
    return [pack_id for pack_id, recorded in _with_frames(connection, 0, before_ms).items() if not recorded]


def drop_raw(connection: Connection, week: int) -> bool:
    """Drop a closed week's frames, but for those of packs whose records lack them. False if nothing could go."""
    found = _with_frames(connection, week * WEEK_MS, (week + 1) * WEEK_MS)
    held = [pack_id for pack_id, recorded in found.items() if not recorded]
    if held and len(held) == len(found):
        return False
    # With the packs' frames locked, nobody can take one back between the copy and the drop.
    run(connection, "SET LOCAL lock_timeout = '2s'")
    run(connection, "LOCK TABLE frames IN ACCESS EXCLUSIVE MODE")
    if held:
        run(connection, "CREATE TEMPORARY TABLE held (LIKE frames) ON COMMIT DROP")
        run(connection, f"INSERT INTO held SELECT * FROM frames_week_{week:d} WHERE pack_id = ANY(:ids)", ids=held)
    partitions.drop(connection, "frames", week)
    if held:
        partitions.ensure(connection, "frames", [week * WEEK_MS])
        run(connection, "INSERT INTO frames SELECT * FROM held")
    return True


def rebase(connection: Connection, first: Checkpoint, edge_ms: int) -> None:
    """Make a checkpoint the pack's first, and count its samples from there. Call `packs.hold` first."""
    query = """
        WITH older AS (DELETE FROM checkpoints WHERE pack_id = :id AND time_ms < :time_ms),
        newer AS (UPDATE checkpoints SET samples = samples - :samples WHERE pack_id = :id AND time_ms >= :time_ms),
        settled AS (DELETE FROM conflicts WHERE pack_id = :id AND last_ms < :edge_ms)
        UPDATE progress SET samples = samples - :samples, turn = gen_random_uuid() WHERE pack_id = :id
    """
    run(connection, query, id=first.pack_id, time_ms=first.time_ms, samples=first.samples, edge_ms=edge_ms)


def drop_set_aside(connection: Connection, before_ms: int) -> None:
    run(connection, "DELETE FROM set_aside WHERE received_at < to_timestamp(:ms / 1000.0)", ms=before_ms)
