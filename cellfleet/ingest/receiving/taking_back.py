"""Takes stored samples back, by their time or by the upload that brought them, and has the pack recomputed."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Flags, Floats
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.formats.frames import Frame, decode_frame, encode_frame
from cellfleet.ingest.receiving import intake
from cellfleet.store import conflicts, frames, pack_records, packs, rewinds, uploads, vehicle_gauges
from cellfleet.store.database import END_MS
from cellfleet.store.frames import Origin, Span
from cellfleet.store.packs import Pack
from cellfleet.store.partitions import HOUR_MS


def take_back_span(connection: Connection, pack: Pack, span: Span, but_of_upload: str | None = None) -> None:
    span = _retained(connection, pack, span)
    for cut in uploads.delete_frames_in(connection, span, but_of_upload):
        if (rest := _outside(decode_frame(cut.payload), span)) is not None:
            frames.add(connection, [intake.block(pack, rest, encode_frame(rest))], cut.uploads and Origin(cut.uploads))
    _recompute(connection, pack, span)


def take_back_upload(connection: Connection, pack: Pack, span: Span, upload_id: str) -> None:
    span = _retained(connection, pack, span)
    uploads.delete_frames_of(connection, span, upload_id)
    _recompute(connection, pack, span)


def _retained(connection: Connection, pack: Pack, span: Span) -> Span:
    edge_ms = pack_records.edge_ms(connection, packs.hold(connection, pack).id)
    if span.until_ms < edge_ms:
        edge = datetime.fromtimestamp(edge_ms / 1000, UTC).isoformat()
        raise InputError(f"telemetry before {edge} is no longer kept, so what it taught cannot be taken back")
    return span._replace(after_ms=max(span.after_ms, edge_ms - 1))


def _outside(frame: Frame, span: Span) -> Frame | None:
    def stays(time_s: Floats) -> Flags:
        return (time_s <= span.after_ms / 1000) | (time_s > span.until_ms / 1000)

    if isinstance(frame, Capture):
        return None
    if isinstance(frame, Estimates):
        events = [event for event in frame.events if stays(np.array(event.time_s))]
        return replace(frame.rows(stays(frame.time_s)), events=events)
    return frame[stays(frame.time_s)]


def _recompute(connection: Connection, pack: Pack, span: Span) -> None:
    if emptied := vehicle_gauges.delete(connection, span):
        for samples in stored.samples(connection, pack, emptied):
            vehicle_gauges.put(connection, list(vehicle_gauges.readings_of(pack.id, samples)))
    uploads.forget_emptied(connection, span)
    conflicts.forget(connection, span)
    rewinds.recompute(connection, span.pack_id, (span.after_ms + 1) // HOUR_MS * HOUR_MS)
    rewinds.pull_back(connection, span.pack_id, END_MS)
