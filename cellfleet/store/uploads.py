"""The logs that were uploaded to each pack, and taking stored frames back."""

from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.store.database import Record, run
from cellfleet.store.frames import Span
from cellfleet.store.partitions import HOUR_MS


class Upload(NamedTuple):
    pack_id: str
    id: str
    name: str | None
    uploaded_by: str
    first_ms: int
    last_ms: int
    samples: int
    conflicting_samples: int


def put(connection: Connection, upload: Upload) -> None:
    query = f"""
        INSERT INTO uploads ({", ".join(Upload._fields)}) VALUES ({", ".join(f":{name}" for name in Upload._fields)})
        ON CONFLICT (pack_id, id) DO UPDATE SET name = coalesce(excluded.name, uploads.name),
            first_ms = least(uploads.first_ms, excluded.first_ms),
            last_ms = greatest(uploads.last_ms, excluded.last_ms),
            samples = excluded.samples, conflicting_samples = excluded.conflicting_samples
    """
    run(connection, query, **upload._asdict())


def page(connection: Connection, pack_id: str, skipped: int, limit: int) -> list[Record]:
    """Newest first."""
    query = "SELECT * FROM uploads WHERE pack_id = :id ORDER BY uploaded_at DESC, id OFFSET :skipped LIMIT :limit"
    return list(run(connection, query, id=pack_id, skipped=skipped, limit=limit))


def span_of(connection: Connection, pack_id: str, upload_id: str) -> Span | None:
    query = "SELECT pack_id, first_ms - 1, last_ms FROM uploads WHERE pack_id = :pack AND id = :id"
    row = run(connection, query, pack=pack_id, id=upload_id).first()
    return Span(*row) if row else None


_INSIDE = "pack_id = :pack_id AND first_ms > :after_ms AND last_ms > :after_ms AND last_ms <= :until_ms"


def delete_frames_of(connection: Connection, span: Span, upload_id: str) -> None:
    """A frame that another upload brought too stays."""
    query = f"UPDATE frames SET uploads = array_remove(uploads, :id) WHERE {_INSIDE} AND :id = ANY(uploads)"
    run(connection, query, id=upload_id, **span._asdict())
    run(connection, f"DELETE FROM frames WHERE {_INSIDE} AND cardinality(uploads) = 0", **span._asdict())


def delete_frames_in(connection: Connection, span: Span, but_of: str | None) -> list[Record]:
    """Returns `payload` and `uploads` of those that reached out of the span, whose other parts must be stored again."""
    others = "(:spared = ANY(uploads)) IS NOT TRUE"
    run(connection, f"DELETE FROM frames WHERE {_INSIDE} AND {others}", spared=but_of or "", **span._asdict())
    query = f"""
        DELETE FROM frames WHERE pack_id = :pack_id AND last_ms > :after_ms AND first_ms <= :until_ms
        AND last_ms <= CAST(:until_ms AS bigint) + {HOUR_MS} AND {others} RETURNING payload, uploads
    """
    return list(run(connection, query, spared=but_of or "", **span._asdict()))


def forget_emptied(connection: Connection, span: Span) -> None:
    """Unlist the uploads that overlap a span and have no frame left."""
    query = """
        DELETE FROM uploads WHERE pack_id = :pack_id AND last_ms > :after_ms AND first_ms <= :until_ms AND NOT EXISTS (
            SELECT FROM frames WHERE frames.pack_id = uploads.pack_id AND uploads.id = ANY(frames.uploads)
            AND frames.last_ms BETWEEN uploads.first_ms AND uploads.last_ms
        )
    """
    run(connection, query, **span._asdict())
