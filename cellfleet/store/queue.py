"""The work queue, and each pack's progress through its frames.

A pending row is a stretch of a pack's clock whose estimates are out of date: new frames, or all
that follows a change of settings. Long stretches are `background` work. A row that is queued
for a time to come waits for it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import ESTIMATOR_VERSION
from cellfleet.store.database import Record, array, columns, fetch, run

# A worker that has a pack's state in memory gets this long before another replays it from a checkpoint.
AFFINITY_S = 3
LONGEST_RETRY_WAIT_S = 600
MOST_PENDING_ROWS = 1024
DUE = "queued_at <= clock_timestamp()"
# Of a row of `progress`: no rewind, recompute or backlog is under way, so the pack's events are whole.
CAUGHT_UP = """(progress.position_ms >= progress.reached_ms
    AND NOT EXISTS (SELECT FROM pending WHERE pending.pack_id = progress.pack_id AND background))"""


class Pending(NamedTuple):
    pack_id: str
    first_ms: int
    id: UUID
    last_ms: int
    background: bool


@dataclass(slots=True)
class Claim:
    pack_id: str
    turn: UUID
    position_ms: int
    reached_ms: int
    samples: int
    latest_ms: int | None
    estimator: int
    failures: int
    unfinished: int  # turns in a row that were begun and never ended
    pending: list[Pending] = field(default_factory=list)

    @property
    def until_ms(self) -> int:
        """The end of all that is out of date."""
        return max(self.reached_ms, *(row.last_ms for row in self.pending))

    @property
    def is_trusted(self) -> bool:
        """A pack whose last turn went wrong takes the next alone, where it can harm no other."""
        return not (self.unfinished or self.failures)

    @property
    def is_from_older_version(self) -> bool:
        return self.estimator < ESTIMATOR_VERSION and self.position_ms >= 0

    @property
    def in_background(self) -> bool:
        return any(row.background for row in self.pending)


class Advance(NamedTuple):
    pack_id: str
    turn: UUID
    position_ms: int
    samples: int


def claim(connection: Connection, worker: str, limit: int, background: bool = False) -> list[Claim]:
    """Lock the packs that have waited longest. One that was just served goes to the back."""
    query = f"""
        SELECT pack_id, turn, position_ms, reached_ms, samples, latest_ms, estimator, failures,
            coalesce((SELECT unfinished FROM attempts WHERE attempts.pack_id = progress.pack_id), 0)
        FROM (
            SELECT pack_id, min(queued_at) AS queued_at FROM pending
            WHERE {"background" if background else "NOT background"} GROUP BY pack_id
        ) waiting
        JOIN progress USING (pack_id),
        LATERAL (
            SELECT greatest(queued_at, served_at) + make_interval(secs => CASE
                WHEN failures > 0 THEN least(power(4, least(failures, 20)), {LONGEST_RETRY_WAIT_S})
                WHEN worker <> :worker THEN {AFFINITY_S} ELSE 0 END) AS due_at
        ) due
        WHERE due_at <= clock_timestamp()
        ORDER BY due_at LIMIT :limit FOR NO KEY UPDATE OF progress SKIP LOCKED
    """
    claims = {row[0]: Claim(*row) for row in fetch(connection, query, worker=worker, limit=limit)}
    read_pending(connection, claims.values())
    return [claimed for claimed in claims.values() if claimed.pending]


def read_pending(connection: Connection, claims: Collection[Claim]) -> None:
    by_id = {claimed.pack_id: claimed for claimed in claims}
    query = f"""
        SELECT pack_id, first_ms, id, last_ms, background FROM unnest(CAST(:ids AS text[])) AS claimed, LATERAL (
            SELECT * FROM pending WHERE pack_id = claimed AND {DUE} ORDER BY first_ms LIMIT {MOST_PENDING_ROWS}
        ) p
    """
    for claimed in claims:
        claimed.pending.clear()
    for row in fetch(connection, query, ids=array(by_id)) if by_id else ():
        by_id[row[0]].pending.append(Pending(*row))


def read_position(connection: Connection, claimed: Claim) -> None:
    query = "SELECT position_ms, reached_ms, latest_ms FROM progress WHERE pack_id = :id"
    row = run(connection, query, id=claimed.pack_id).one()
    claimed.position_ms, claimed.reached_ms, claimed.latest_ms = row


def remove(connection: Connection, done: Sequence[Pending]) -> None:
    query = """
        DELETE FROM pending
        USING unnest(CAST(:pack AS text[]), CAST(:first AS bigint[]), CAST(:id AS uuid[])) AS done (pack, first, id)
        WHERE (pack_id, first_ms, pending.id) = (pack, first, done.id)
    """
    run(connection, query, **columns(done, "pack first id"))


def add(connection: Connection, stretches: Sequence[tuple[str, int, int, bool]]) -> None:
    """Queue (pack, first_ms, last_ms, background) stretches."""
    if stretches:
        query = """
            INSERT INTO pending (pack_id, first_ms, last_ms, background) SELECT * FROM unnest(
                CAST(:pack AS text[]), CAST(:first AS bigint[]), CAST(:last AS bigint[]),
                CAST(:background AS boolean[])
            )
        """
        run(connection, query, **columns(stretches, "pack first last background"))


def advance(connection: Connection, worker: str, advances: Sequence[Advance]) -> None:
    query = """
        UPDATE progress SET turn = new.turn, position_ms = new.position_ms, samples = new.samples,
            reached_ms = greatest(reached_ms, new.position_ms), estimator = :estimator,
            worker = :worker, served_at = clock_timestamp(), failures = 0, error = NULL
        FROM unnest(CAST(:pack AS text[]), CAST(:turn AS uuid[]), CAST(:position AS bigint[]),
            CAST(:samples AS bigint[])) AS new (pack_id, turn, position_ms, samples)
        WHERE progress.pack_id = new.pack_id
    """
    run(
        connection, query, worker=worker, estimator=ESTIMATOR_VERSION, **columns(advances, "pack turn position samples")
    )


def reach(connection: Connection, worker: str, reached: Sequence[tuple[str, int]]) -> None:
    """Note how far (pack, time_ms) have been looked at, ahead of their positions."""
    query = """
        UPDATE progress SET reached_ms = new.reached_ms, worker = :worker
        FROM unnest(CAST(:pack AS text[]), CAST(:reached AS bigint[])) AS new (pack_id, reached_ms)
        WHERE progress.pack_id = new.pack_id
    """
    run(connection, query, worker=worker, **columns(reached, "pack reached"))


def begin_attempts(connection: Connection, pack_ids: Sequence[str]) -> None:
    query = """
        INSERT INTO attempts SELECT unnest(CAST(:ids AS text[])), 1
        ON CONFLICT (pack_id) DO UPDATE SET unfinished = attempts.unfinished + 1
    """
    run(connection, query, ids=array(pack_ids))


def end_attempts(connection: Connection, pack_ids: Sequence[str]) -> None:
    run(connection, "UPDATE attempts SET unfinished = 0 WHERE pack_id = ANY(:ids)", ids=array(pack_ids))


def fail(connection: Connection, claimed: Claim, error: str) -> None:
    """Note why a pack could not be estimated. Its frames stay queued, and it is tried again ever later."""
    # The claim's lock is gone, so another worker may have served the pack since.
    query = """
        UPDATE progress SET failures = failures + 1, error = :error, served_at = clock_timestamp()
        WHERE pack_id = :id AND turn = :turn
    """
    run(connection, query, id=claimed.pack_id, turn=claimed.turn, error=error.replace("\0", "")[:1000])
    end_attempts(connection, [claimed.pack_id])


def release(connection: Connection, worker: str) -> None:
    """Let any worker take this one's packs at once."""
    query = """
        UPDATE progress SET worker = NULL WHERE pack_id IN (
            SELECT pack_id FROM progress WHERE worker = :worker FOR NO KEY UPDATE SKIP LOCKED
        )
    """
    run(connection, query, worker=worker)


def statuses(connection: Connection, pack_ids: Collection[str]) -> dict[str, Record]:
    """Each pack's progress row, with `frames_pending`, `outdated_from_ms` and, in the background, `recomputed`."""
    query = f"""
        SELECT progress.*, frames_pending, outdated_from_ms, CASE
            WHEN background AND estimator < {ESTIMATOR_VERSION} AND position_ms >= 0 THEN 0 WHEN background THEN (
            SELECT CAST(greatest(0, outdated_from_ms - min(last_ms)) AS float8)
                / greatest(1, reached_ms - min(last_ms), outdated_from_ms - min(last_ms))
            FROM frames WHERE pack_id = progress.pack_id
        ) END AS recomputed
        FROM progress, LATERAL (
            SELECT coalesce(sum(frames), 0) AS frames_pending, min(first_ms) AS outdated_from_ms,
                bool_or(background) AS background
            FROM pending WHERE pack_id = progress.pack_id AND {DUE}
        ) waiting WHERE pack_id = ANY(:ids)
    """
    return {row.pack_id: row for row in run(connection, query, ids=list(pack_ids))}
