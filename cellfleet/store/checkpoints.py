"""Saved tracker states. They are a cache: without them a pack is replayed from its record and frames."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import columns, fetch, run
from cellfleet.store.frames import Span
from cellfleet.store.partitions import WEEK_MS

_AT_ONCE = 32  # the largest pack's takes a few megabytes


class Checkpoint(NamedTuple):
    pack_id: str
    time_ms: int  # the state has taken everything up to and including this time
    samples: int
    state: bytes


def newest_before(connection: Connection, pack_id: str, time_ms: int) -> Checkpoint | None:
    query = """
        SELECT pack_id, time_ms, samples, state FROM checkpoints
        WHERE pack_id = :id AND time_ms < :time_ms ORDER BY time_ms DESC LIMIT 1
    """
    return next((Checkpoint(*row) for row in fetch(connection, query, id=pack_id, time_ms=time_ms)), None)


def without_past(connection: Connection, pack_ids: Sequence[str]) -> set[str]:
    """Those with neither a checkpoint nor a record to start from."""
    query = """
        SELECT id FROM unnest(CAST(:ids AS text[])) AS id WHERE NOT EXISTS (SELECT FROM checkpoints WHERE pack_id = id)
        AND NOT EXISTS (SELECT FROM pack_records WHERE pack_id = id)
    """
    return set(run(connection, query, ids=list(pack_ids)).scalars()) if pack_ids else set()


def delete(connection: Connection, span: Span) -> None:
    query = "DELETE FROM checkpoints WHERE pack_id = :pack_id AND time_ms > :after_ms AND time_ms <= :until_ms"
    run(connection, query, **span._asdict())


def add(connection: Connection, checkpoints: Sequence[Checkpoint]) -> None:
    if not checkpoints:
        return
    query = """
        INSERT INTO checkpoints (pack_id, time_ms, samples, state) SELECT * FROM unnest(
            CAST(:pack AS text[]), CAST(:time AS bigint[]), CAST(:samples AS bigint[]), CAST(:state AS bytea[])
        )
        ON CONFLICT (pack_id, time_ms) DO UPDATE SET samples = excluded.samples, state = excluded.state
    """
    distinct = list({saved[:2]: saved for saved in checkpoints}.values())
    for first in range(0, len(distinct), _AT_ONCE):
        run(connection, query, **columns(distinct[first : first + _AT_ONCE], "pack time samples state"))
    _thin(connection, checkpoints)


def _thin(connection: Connection, newest: Sequence[Checkpoint]) -> None:
    """Keep checkpoints further apart the older they are, and the last of each week.

    A rewind must replay from the late frame to the present anyway, so a gap of about twice a
    checkpoint's age costs a bounded multiple of that. A week's last one is where retention will cut.
    Those beyond the newest are left over from before a rewind, which deletes them as it passes.
    """
    query = """
        SELECT pack_id, array_agg(time_ms ORDER BY time_ms DESC), array_agg(samples ORDER BY time_ms DESC)
        FROM unnest(CAST(:ids AS text[]), CAST(:times AS bigint[])) AS newest (pack_id, newest_ms)
        JOIN checkpoints USING (pack_id) WHERE time_ms <= newest_ms GROUP BY pack_id
    """
    spare, newest_ms = [], {saved.pack_id: saved.time_ms for saved in newest}
    for pack_id, times_ms, samples in run(connection, query, ids=list(newest_ms), times=list(newest_ms.values())):
        kept = 0
        for place in range(1, len(times_ms)):
            ends_week = times_ms[place] // WEEK_MS != times_ms[kept] // WEEK_MS
            samples_before = samples[place + 1] if place + 1 < len(samples) else 0
            if ends_week or samples[kept] - samples_before > 3 * (samples[0] - samples[kept]):
                kept = place
            else:
                spare.append((pack_id, times_ms[place]))
    if spare:
        query = """
            DELETE FROM checkpoints
            WHERE (pack_id, time_ms) IN (SELECT * FROM unnest(CAST(:pack AS text[]), CAST(:time AS bigint[])))
        """
        run(connection, query, **columns(spare, "pack time"))
