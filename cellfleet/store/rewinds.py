"""Asking for a pack's estimates to be made again, or undone. Call `packs.hold` first."""

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import ESTIMATOR_VERSION
from cellfleet.store import checkpoints, events, history
from cellfleet.store.database import BEGINNING_MS, END_MS, run
from cellfleet.store.frames import Span
from cellfleet.store.pack_records import EDGE_MS
from cellfleet.store.queue import DUE


def start_afresh(connection: Connection, pack_id: str) -> None:
    """After a change of settings, model or estimator: recompute from the pack's records and retained frames."""
    checkpoints.delete(connection, Span(pack_id, BEGINNING_MS - 1, END_MS))
    query = "UPDATE progress SET estimator = :version WHERE pack_id = :id"
    run(connection, query, id=pack_id, version=ESTIMATOR_VERSION)
    recompute(connection, pack_id, BEGINNING_MS)


def recompute(connection: Connection, pack_id: str, from_ms: int) -> None:
    """Make again, in the background, what was derived from `from_ms` on. The old figures stand until then."""
    query = f"""
        WITH bounds AS (SELECT greatest(CAST(:from_ms AS bigint), {EDGE_MS}) AS first_ms, {EDGE_MS} AS edge_ms),
        dropped AS (DELETE FROM checkpoints USING bounds WHERE pack_id = :id AND time_ms >= first_ms),
        reset AS (
            UPDATE progress SET turn = gen_random_uuid(), failures = 0,
                reached_ms = CASE WHEN reached_ms >= 0 THEN greatest(reached_ms, edge_ms) ELSE reached_ms END
            FROM bounds WHERE pack_id = :id RETURNING reached_ms
        )
        INSERT INTO pending (pack_id, first_ms, last_ms, background)
        SELECT :id, first_ms, reached_ms, true FROM reset, bounds WHERE reached_ms >= first_ms
    """
    run(connection, query, id=pack_id, from_ms=from_ms)


def pull_back(connection: Connection, pack_id: str, until_ms: int) -> None:
    """End the pack's estimates with its last frame up to a time. Later frames are estimated when their time comes."""
    query = f"SELECT greatest(max(last_ms), {EDGE_MS}) FROM frames WHERE pack_id = :id AND last_ms <= :until_ms"
    last_ms = run(connection, query, id=pack_id, until_ms=until_ms).scalar_one()
    beyond = Span(pack_id, last_ms, END_MS)
    history.delete(connection, beyond)
    events.delete(connection, beyond)
    checkpoints.delete(connection, beyond)
    query = """
        WITH moved AS (
            UPDATE progress SET turn = gen_random_uuid(), position_ms = least(position_ms, :last_ms),
                reached_ms = :last_ms, latest_ms = CASE WHEN latest_ms > :last_ms THEN :last_ms ELSE latest_ms END
            WHERE pack_id = :id
        ), passed AS (DELETE FROM pending WHERE pack_id = :id AND first_ms > :last_ms),
        clipped AS (
            UPDATE pending SET last_ms = :last_ms WHERE pack_id = :id AND first_ms <= :last_ms AND last_ms > :last_ms
        )
        INSERT INTO pending (pack_id, first_ms, last_ms, queued_at)
        SELECT pack_id, first_ms, last_ms, to_timestamp(last_ms / 1000.0) FROM frames
        WHERE pack_id = :id AND last_ms > :last_ms
        UNION ALL SELECT :id, :last_ms, :last_ms, clock_timestamp()  -- which makes the latest estimate again
    """
    run(connection, query, id=pack_id, last_ms=last_ms)


def has_frames_put_off(connection: Connection, pack_id: str) -> bool:
    query = f"SELECT EXISTS (SELECT FROM pending WHERE pack_id = :id AND NOT {DUE})"
    return bool(run(connection, query, id=pack_id).scalar_one())
