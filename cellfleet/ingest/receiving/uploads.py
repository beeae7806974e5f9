"""Stores a log file for a pack, by the same checks and write path as frames."""

import hashlib
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import Connection, Engine

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples, disagreeing_s
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.formats.frames import MAX_FRAME_ROWS
from cellfleet.ingest.logs import LogOptions, LogSummary, open_log
from cellfleet.ingest.logs.options import MAX_DBC_CHARS
from cellfleet.ingest.receiving import intake, taking_back
from cellfleet.store import uploads
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Origin, Span
from cellfleet.store.packs import Pack
from cellfleet.store.uploads import Upload

# One transaction's worth: it may have to make a partition for each week that it spans.
_FRAME_SPAN_S = 28 * 86_400
_FRAME_VALUES = 500_000


class SentOptions(LogOptions):
    name: str | None = Field(
        None, max_length=200, pattern=r"^[^\x00-\x1f]*$", description="The file's. Car Scanner's day is only there."
    )
    dbc_bytes: int = Field(
        0, ge=0, le=MAX_DBC_CHARS, description="For CAN frames: the body starts with so many bytes of their DBC."
    )


class UploadOptions(SentOptions):
    replace: bool = Field(
        False, description="Take back all else that the pack holds from the log's first to last time."
    )


class Imported(BaseModel):
    upload: str = Field(description="Its id, by which it can be taken back.")
    samples: int = Field(0, description="Stored, now or by an earlier import of the same rows.")
    set_aside_samples: int = Field(0, description="With impossible times. They are listed with the set-aside frames.")
    set_aside_reason: str | None = None
    conflicting_samples: int = Field(
        0, description="At times for which the pack held other readings. Without `replace` the higher of each is used."
    )
    first_at: datetime | None = Field(None, description="Of the file's samples, on the clock.")
    last_at: datetime | None = None
    log: LogSummary


def import_log(
    engine: Engine, pack: Pack, path: Path, asked: UploadOptions, by: str, progress: Callable[[float], None]
) -> Imported:
    """Frames commit one by one. After a failure, importing again completes the log and repeats nothing."""
    options = LogOptions(**asked.model_dump(include=set(LogOptions.model_fields), exclude_unset=True))
    origin = Origin([_upload_id(path, options)], adopts=asked.replace)
    if options.cells is None and pack.spec.totals_only:
        options = options.model_copy(update={"cells": pack.spec.cells})  # so one voltage column is read as the total
    with open_log(path, options, progress) as log:
        if not log.summary.totals_only and log.summary.cells not in (1, pack.spec.cells):  # one may be the total
            raise InputError(f"the log has {log.summary.cells} cells, but pack {pack.id} has {pack.spec.cells}")
        unchecked_default = log.place_on_clock(asked.name)
        result = Imported(upload=origin.uploads[0], log=log.summary)
        listed = Upload(pack.id, result.upload, asked.name, by, 0, 0, 0, 0)
        if pack.spec.current_sign < 0 and log.summary.positive == "discharge":
            log.summary.assume("the pack's current_sign of -1 turns this log's sign a second time (--positive charge)")
        result.first_at, result.last_at = map(_moment, log.span_s)
        for piece in log.pieces():
            if unchecked_default and not asked.replace:
                with engine.connect() as connection:
                    _refuse_another_log(connection, pack, piece)
                unchecked_default = False
            _store(engine, pack, piece, origin, listed, result)
    if not result.samples:
        raise InputError(f"every sample was set aside: {result.set_aside_reason}")
    if asked.replace:
        with engine.begin() as connection:
            # Only the times that were stored: one row with a wild date must not widen what is replaced.
            stored_span = uploads.span_of(connection, pack.id, result.upload)
            if stored_span:
                taking_back.take_back_span(connection, pack, stored_span, but_of_upload=result.upload)
    return result


def _upload_id(path: Path, options: LogOptions) -> str:
    """The same file, read in the same way, is the same upload."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(options.model_dump_json(exclude_none=True).encode())
    return digest.hexdigest()[:16]


def _moment(time_s: float) -> datetime | None:
    try:
        return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=to_ms(time_s))
    except OverflowError:
        return None


def _store(engine: Engine, pack: Pack, piece: Samples, origin: Origin, listed: Upload, result: Imported) -> None:
    width = piece.cells + len(piece.whole) + piece.current_a.shape[1] + piece.temperature_c.shape[1]
    most_rows = min(MAX_FRAME_ROWS, _FRAME_VALUES // width)
    while len(piece):
        rows = min(most_rows, int(np.searchsorted(piece.time_s, piece.time_s[0] + _FRAME_SPAN_S)))
        with engine.begin() as connection:
            taken = piece[:rows][intake.takes(connection, piece.time_s[:rows])]
            result.conflicting_samples += _count_conflicts(connection, pack, taken)
            outcome = intake.take_frame(connection, pack, piece[:rows], origin)
            if outcome.cause == "mismatch":
                raise InputError(str(outcome.reason).replace("the frame", "the log"))
            result.samples += outcome.samples
            if outcome.samples and len(taken):
                listed = listed._replace(first_ms=to_ms(taken.time_s[0]), last_ms=to_ms(taken.time_s[-1]))
                standing = 0 if origin.adopts else result.conflicting_samples
                uploads.put(connection, listed._replace(samples=result.samples, conflicting_samples=standing))
        result.set_aside_samples += rows - outcome.samples
        result.set_aside_reason = result.set_aside_reason or outcome.reason
        piece = piece[rows:]


def _count_conflicts(connection: Connection, pack: Pack, piece: Samples) -> int:
    if not len(piece):
        return 0
    span = Span(pack.id, to_ms(piece.time_s[0]) - 1, to_ms(piece.time_s[-1]))
    return sum(len(disagreeing_s(piece, held)) for held in stored.samples(connection, pack, span))


def _refuse_another_log(connection: Connection, pack: Pack, piece: Samples) -> None:
    """Every undated log gets the same default start, and two of them merged would be nonsense."""
    span = Span(pack.id, to_ms(piece.time_s[0]) - 1, to_ms(piece.time_s[-1]))
    for held in stored.samples(connection, pack, span):
        _, ours, theirs = np.intersect1d(piece.time_s, held.time_s, return_indices=True)
        differing = (np.abs(_voltages(pack, piece)[ours] - _voltages(pack, held)[theirs]) > 1e-6).any(axis=1)
        if len(ours) - differing.sum() < len(held) / 2 and len(held) > 1:
            raise InputError(
                f"the log has no dates, and pack {pack.id} holds other samples where it would be put: "
                "say when its time 0 was with --start"
            )


def _voltages(pack: Pack, samples: Samples) -> Floats:
    if samples.cells and not pack.spec.totals_only:
        return samples.voltage_v
    return samples.as_totals().mean_cell(1).voltage_v
