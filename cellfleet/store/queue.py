"""The work queue, and each pack's progress through its frames.

A pending row is a stretch of a pack's clock whose estimates are out of date: a new frame, or all
that follows a change of settings.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection

from cellfleet.store.database import Record, columns, run

# A worker that has a pack's state in memory gets this long before another replays it from a checkpoint.
AFFINITY_S = 3
LONGEST_RETRY_WAIT_S = 600
_MOST_PENDING_ROWS = 1024


class Pending(NamedTuple):
    pack_id: str
    first_ms: int
    id: UUID
    last_ms: int


@dataclass(slots=True)
class Claim:
    pack_id: str
    turn: UUID
    position_ms: int
    reached_ms: int
    samples: int
    latest_ms: int | None
    failures: int
    unfinished: int  # turns in a row that were begun and never ended
    pending: list[Pending] = field(default_factory=list)


class Advance(NamedTuple):
    pack_id: str
    turn: UUID
    position_ms: int
    samples: int


def claim(connection: Connection, worker: str, limit: int) -> list[Claim]:
    """Lock the packs that have waited longest. One that was just served goes to the back."""
    query = f"""
        SELECT pack_id, turn, position_ms, reached_ms, samples, latest_ms, failures,
            coalesce((SELECT unfinished FROM attempts WHERE attempts.pack_id = progress.pack_id), 0)
        FROM (SELECT pack_id, min(queued_at) AS queued_at FROM pending GROUP BY pack_id) waiting
        JOIN progress USING (pack_id),
        LATERAL (
            SELECT greatest(queued_at, served_at) + make_interval(secs => CASE
                WHEN failures > 0 THEN least(power(4, least(failures, 20)), {LONGEST_RETRY_WAIT_S})
                WHEN worker <> :worker THEN {AFFINITY_S} ELSE 0 END) AS due_at
        ) due
        WHERE due_at <= clock_timestamp()
        ORDER BY due_at LIMIT :limit FOR NO KEY UPDATE OF progress SKIP LOCKED
    """
    claims = {row.pack_id: Claim(*row) for row in run(connection, query, worker=worker, limit=limit)}
    if claims:
        query = f"""
            SELECT pack_id, first_ms, id, last_ms
            FROM unnest(CAST(:ids AS text[])) AS claimed,
            LATERAL (SELECT * FROM pending WHERE pack_id = claimed ORDER BY first_ms LIMIT {_MOST_PENDING_ROWS}) p
        """
        for row in run(connection, query, ids=list(claims)):
            claims[row.pack_id].pending.append(Pending(*row))
    return [claimed for claimed in claims.values() if claimed.pending]


def remove(connection: Connection, done: Sequence[Pending]) -> None:
    query = """
        DELETE FROM pending
        USING unnest(CAST(:pack AS text[]), CAST(:first AS bigint[]), CAST(:id AS uuid[])) AS done (pack, first, id)
        WHERE (pack_id, first_ms, pending.id) = (pack, first, done.id)
    """
    run(connection, query, **columns(done, "pack first id"))


def add(connection: Connection, stretches: Sequence[tuple[str, int, int]]) -> None:
    """Queue (pack, first_ms, last_ms) stretches."""
    if stretches:
        query = """
            INSERT INTO pending (pack_id, first_ms, last_ms)
            SELECT * FROM unnest(CAST(:pack AS text[]), CAST(:first AS bigint[]), CAST(:last AS bigint[]))
        """
        run(connection, query, **columns(stretches, "pack first last"))


def advance(connection: Connection, worker: str, advances: Sequence[Advance]) -> None:
    query = """
        UPDATE progress SET turn = new.turn, position_ms = new.position_ms, samples = new.samples,
            reached_ms = greatest(reached_ms, new.position_ms),
            worker = :worker, served_at = clock_timestamp(), failures = 0, error = NULL
        FROM unnest(CAST(:pack AS text[]), CAST(:turn AS uuid[]), CAST(:position AS bigint[]),
            CAST(:samples AS bigint[])) AS new (pack_id, turn, position_ms, samples)
        WHERE progress.pack_id = new.pack_id
    """
    run(connection, query, worker=worker, **columns(advances, "pack turn position samples"))


def begin_attempts(connection: Connection, pack_ids: Sequence[str]) -> None:
    query = """
        INSERT INTO attempts SELECT unnest(CAST(:ids AS text[])), 1
        ON CONFLICT (pack_id) DO UPDATE SET unfinished = attempts.unfinished + 1
    """
    run(connection, query, ids=list(pack_ids))


def end_attempts(connection: Connection, pack_ids: Sequence[str]) -> None:
    run(connection, "UPDATE attempts SET unfinished = 0 WHERE pack_id = ANY(:ids)", ids=list(pack_ids))


def fail(connection: Connection, claimed: Claim, error: str) -> None:
    """Note why a pack could not be estimated. Its frames stay queued, and it is tried again ever later."""
    # The claim's lock is gone, so another worker may have served the pack since.
    query = """
        UPDATE progress SET failures = failures + 1, error = :error, served_at = clock_timestamp()
        WHERE pack_id = :id AND turn = :turn
    """
    run(connection, query, id=claimed.pack_id, turn=claimed.turn, error=error.replace("\0", "")[:1000])
    end_attempts(connection, [claimed.pack_id])


def recompute(connection: Connection, pack_id: str, from_ms: int) -> None:
    """Throw away what was derived from `from_ms` on, as far back as the raw frames are still kept.

    Call `packs.hold` first.
    """
    query = """
        WITH dropped AS (DELETE FROM checkpoints WHERE pack_id = :id AND time_ms >= :from_ms),
        reset AS (
            UPDATE progress SET turn = gen_random_uuid(), failures = 0 WHERE pack_id = :id RETURNING position_ms
        )
        INSERT INTO pending (pack_id, first_ms, last_ms)
        SELECT :id, greatest(:from_ms, raw_kept_from_ms), position_ms FROM reset, installation
        WHERE position_ms >= greatest(:from_ms, raw_kept_from_ms)
    """
    run(connection, query, id=pack_id, from_ms=from_ms)


def release(connection: Connection, worker: str) -> None:
    """Let any worker take this one's packs at once."""
    query = """
        UPDATE progress SET worker = NULL WHERE pack_id IN (
            SELECT pack_id FROM progress WHERE worker = :worker FOR NO KEY UPDATE SKIP LOCKED
        )
    """
    run(connection, query, worker=worker)


def statuses(connection: Connection, pack_ids: Collection[str]) -> dict[str, Record]:
    """Each pack's progress row, with `frames_pending`."""
    query = """
        SELECT progress.*, (SELECT count(*) FROM pending WHERE pack_id = progress.pack_id) AS frames_pending
        FROM progress WHERE pack_id = ANY(:ids)
    """
    return {row.pack_id: row for row in run(connection, query, ids=list(pack_ids))}
