"""Stored frames: the raw record. None crosses an hour, which keeps every range read short."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store import partitions
from cellfleet.store.database import columns, fetch, run
from cellfleet.store.partitions import HOUR_MS


class Block(NamedTuple):
    """A frame, or a piece of one, in the packed binary form."""

    pack_id: str
    first_ms: int
    last_ms: int
    kind: int
    readings: int
    payload: bytes


class Span(NamedTuple):
    """A stretch of one pack's clock: after `after_ms`, up to and including `until_ms`."""

    pack_id: str
    after_ms: int
    until_ms: int


class Extent(NamedTuple):
    last_ms: int
    readings: int


class Origin(NamedTuple):
    """The uploads that bring some blocks."""

    uploads: list[str]
    adopts: bool = False  # whether a block that came as a frame before becomes theirs


def add(connection: Connection, blocks: Sequence[Block], origin: Origin | None = None) -> None:
    """Store the blocks that are new, and queue them for a worker: a row for each pack and hour."""
    if not blocks:
        return
    partitions.ensure(connection, "frames", (block.last_ms for block in blocks))
    query = f"""
        WITH added AS (
            INSERT INTO frames (pack_id, first_ms, last_ms, kind, readings, payload, digest, uploads)
            SELECT *, CAST(:uploads AS text[]) FROM unnest(
                CAST(:pack AS text[]), CAST(:first AS bigint[]), CAST(:last AS bigint[]), CAST(:kind AS smallint[]),
                CAST(:readings AS integer[]), CAST(:payload AS bytea[]), CAST(:digest AS bigint[])
            )
            ON CONFLICT DO NOTHING RETURNING pack_id, first_ms, last_ms
        )
        INSERT INTO pending (pack_id, first_ms, last_ms, frames)
        SELECT pack_id, min(first_ms), max(last_ms), count(*) FROM added GROUP BY pack_id, last_ms / {HOUR_MS}
    """
    # Sorted, so that two senders of the same frames take their locks in one order.
    rows = ((*block, _digest(block.payload)) for block in sorted(blocks))
    values = columns(rows, "pack first last kind readings payload digest")
    run(connection, query, uploads=origin and origin.uploads, **values)
    if origin:
        query = """
            UPDATE frames SET uploads = uploads || CAST(:uploads AS text[])
            WHERE pack_id = :pack AND last_ms = ANY(CAST(:last AS bigint[])) AND digest = ANY(CAST(:digest AS bigint[]))
            AND coalesce(NOT uploads @> CAST(:uploads AS text[]), :adopts)
        """
        run(connection, query, pack=blocks[0].pack_id, last=values["last"], digest=values["digest"], **origin._asdict())


def _digest(payload: bytes) -> int:
    return int.from_bytes(hashlib.sha256(payload).digest()[:8], signed=True)


# `earliest` and `latest` repeat the spans' bounds as constants, so that planning skips other weeks.
_OVERLAPPING = f"""
    FROM unnest(CAST(:pack AS text[]), CAST(:after AS bigint[]), CAST(:until AS bigint[]))
        AS span (pack_id, after_ms, until_ms),
    LATERAL (
        SELECT * FROM frames
        WHERE frames.pack_id = span.pack_id AND first_ms <= until_ms
        AND last_ms > after_ms AND last_ms < (until_ms / {HOUR_MS} + 1) * {HOUR_MS}
        AND last_ms > :earliest AND last_ms < :latest
        ORDER BY last_ms LIMIT :limit
    ) block
"""


def _parameters(spans: Sequence[Span]) -> dict[str, object]:
    return {
        **columns(spans, "pack after until"),
        "earliest": min(span.after_ms for span in spans),
        "latest": (max(span.until_ms for span in spans) // HOUR_MS + 1) * HOUR_MS,
    }


def extents(connection: Connection, spans: Sequence[Span], limit: int) -> dict[str, list[Extent]]:
    """The ends and sizes of the first `limit` blocks that overlap each pack's span."""
    found: dict[str, list[Extent]] = {span.pack_id: [] for span in spans}
    if spans:
        query = f"SELECT span.pack_id, last_ms, readings {_OVERLAPPING} ORDER BY last_ms"
        for pack_id, last_ms, readings in fetch(connection, query, limit=limit, **_parameters(spans)):
            found[pack_id].append(Extent(last_ms, readings))
    return found


def tail(connection: Connection, span: Span, most_blocks: int, most_readings: int) -> Span:
    """As much of a span's end as so many blocks or readings cover."""
    query = """
        SELECT min(first_ms) - 1 FROM (
            SELECT first_ms, sum(readings) OVER (ORDER BY last_ms DESC, digest) - readings AS later FROM (
                SELECT first_ms, last_ms, digest, readings FROM frames
                WHERE pack_id = :pack_id AND last_ms > :after_ms AND last_ms <= :until_ms
                ORDER BY last_ms DESC LIMIT :blocks
            ) newest
        ) counted WHERE later < :readings
    """
    after_ms = run(connection, query, blocks=most_blocks, readings=most_readings, **span._asdict()).scalar()
    return span._replace(after_ms=max(span.after_ms, -1 if after_ms is None else after_ms))


def payloads(connection: Connection, spans: Sequence[Span]) -> dict[str, list[bytes]]:
    """Every block that overlaps each pack's span, in an order that does not depend on their arrival."""
    found: dict[str, list[bytes]] = {span.pack_id: [] for span in spans}
    if spans:
        query = f"SELECT span.pack_id, last_ms, digest, payload {_OVERLAPPING}"
        for pack_id, _, _, payload in sorted(map(tuple, fetch(connection, query, limit=None, **_parameters(spans)))):
            found[pack_id].append(payload)
    return found


def of_kind(connection: Connection, span: Span, kind: int, limit: int, newest_first: bool = False) -> list[bytes]:
    """The blocks of a rare kind, such as captures, that end in a span."""
    query = f"""
        SELECT payload FROM frames
        WHERE pack_id = :pack_id AND kind <> 1 AND kind = :kind AND last_ms > :after_ms AND last_ms <= :until_ms
        ORDER BY last_ms {"DESC" if newest_first else "ASC"}, digest LIMIT :limit
    """
    return list(run(connection, query, kind=kind, limit=limit, **span._asdict()).scalars())
