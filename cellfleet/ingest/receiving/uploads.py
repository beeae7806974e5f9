"""Stores a log file for a pack, by the same checks and write path as frames."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import Connection, Engine

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.formats.frames import MAX_FRAME_ROWS
from cellfleet.ingest.logs import LogOptions, LogSummary, open_log
from cellfleet.ingest.receiving import intake
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

# One transaction's worth: it may have to make a partition for each week that it spans.
_FRAME_SPAN_S = 28 * 86_400
_FRAME_VALUES = 500_000


class Imported(BaseModel):
    samples: int = Field(0, description="Stored, now or by an earlier import of the same rows.")
    set_aside_samples: int = Field(0, description="With impossible times. They are listed with the set-aside frames.")
    set_aside_reason: str | None = None
    first_at: datetime | None = Field(None, description="Of the file's samples, on the clock.")
    last_at: datetime | None = None
    log: LogSummary


def import_log(
    engine: Engine, pack: Pack, path: Path, options: LogOptions, progress: Callable[[float], None]
) -> Imported:
    """Frames commit one by one. After a failure, importing again completes the log and repeats nothing."""
    if options.cells is None and pack.spec.totals_only:
        options = options.model_copy(update={"cells": pack.spec.cells})  # so one voltage column is read as the total
    with open_log(path, options, progress) as log:
        if not log.summary.totals_only and log.summary.cells not in (1, pack.spec.cells):  # one may be the total
            raise InputError(f"the log has {log.summary.cells} cells, but pack {pack.id} has {pack.spec.cells}")
        unchecked_default = log.place_on_clock()
        result = Imported(log=log.summary)
        if pack.spec.current_sign < 0 and log.summary.positive == "discharge":
            log.summary.assume("the pack's current_sign of -1 turns this log's sign a second time (--positive charge)")
        result.first_at, result.last_at = map(_moment, log.span_s)
        for piece in log.pieces():
            if unchecked_default:
                with engine.connect() as connection:
                    _refuse_another_log(connection, pack, piece)
                unchecked_default = False
            _store(engine, pack, piece, result)
    if not result.samples:
        raise InputError(f"every sample was set aside: {result.set_aside_reason}")
    return result


def _moment(time_s: float) -> datetime | None:
    try:
        return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=to_ms(time_s))
    except OverflowError:
        return None


def _store(engine: Engine, pack: Pack, piece: Samples, result: Imported) -> None:
    width = piece.cells + len(piece.whole) + piece.current_a.shape[1] + piece.temperature_c.shape[1]
    most_rows = min(MAX_FRAME_ROWS, _FRAME_VALUES // width)
    while len(piece):
        rows = min(most_rows, int(np.searchsorted(piece.time_s, piece.time_s[0] + _FRAME_SPAN_S)))
        with engine.begin() as connection:
            outcome = intake.take_frame(connection, pack, piece[:rows])
            if outcome.cause == "mismatch":
                raise InputError(str(outcome.reason).replace("the frame", "the log"))
        result.samples += outcome.samples
        result.set_aside_samples += rows - outcome.samples
        result.set_aside_reason = result.set_aside_reason or outcome.reason
        piece = piece[rows:]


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
