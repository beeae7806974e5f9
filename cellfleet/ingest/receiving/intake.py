"""The one write path for telemetry: check a frame, then store it or set it aside with the reason."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias, overload

import numpy as np
from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import TIME_DECIMALS, Capture, Flags, Floats, Samples, merge
from cellfleet.ingest.estimating.stored import highest_cell_v
from cellfleet.ingest.formats import gbt32960
from cellfleet.ingest.formats.frames import KINDS, Frame, decode_frame, encode_frame, is_compressed, skim
from cellfleet.ingest.receiving import fitting, topics
from cellfleet.store import frames, packs, retention, set_aside, vehicle_gauges
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Block, Origin
from cellfleet.store.packs import Pack
from cellfleet.store.partitions import HOUR_MS
from cellfleet.store.set_aside import Cause

Dialect: TypeAlias = Literal["cellfleet", "gbt32960", "device"]

EARLIEST_S = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
MOST_AHEAD_S = 86_400
LONGEST_FRAME_DAYS = 1000
_BLOCK_READINGS = 65_536

_log = logging.getLogger(__name__)


class Message(NamedTuple):
    fleet_id: str | None  # None where the topic names no fleet
    pack_id: str
    payload: bytes
    dialect: Dialect = "cellfleet"


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of a frame. One with a few impossible times is stored but for those samples.

    A `reason` without a `cause` is a remark on a frame that was stored.
    """

    samples: int = 0
    cause: Cause | None = None
    reason: str | None = None
    set_aside_id: int | None = None


@dataclass(frozen=True, slots=True)
class _Checked:
    blocks: list[Block]
    outcome: Outcome
    refused: bytes | None = None  # the part to set aside, where it is not the whole payload
    gauges: Sequence[vehicle_gauges.Reading] = ()


def take(connection: Connection, messages: Sequence[Message], origin: Origin | None = None) -> list[Outcome]:
    """Store what can be stored and set the rest aside. Acknowledge only after the caller's commit."""
    kept_from_s = retention.raw_kept_from_ms(connection) / 1000
    enrolled = packs.for_frames(connection, {message.pack_id for message in messages})
    checked = [_check_message(connection, message, enrolled, kept_from_s) for message in messages]
    frames.add(connection, [each for result in checked for each in result.blocks], origin)
    vehicle_gauges.put(connection, [each for result in checked for each in result.gauges])
    return [
        _record(connection, message, enrolled.get(message.pack_id), result)
        for message, result in zip(messages, checked, strict=True)
    ]


def take_frame(connection: Connection, pack: Pack, frame: Frame, origin: Origin | None = None) -> Outcome:
    """The same for a frame that is already decoded, such as a piece of an uploaded log."""
    return take(connection, [Message(pack.fleet_id, pack.id, encode_frame(frame))], origin)[0]


def takes(connection: Connection, times_s: Floats) -> Flags:
    """Which times would be stored, and not set aside."""
    return _possible(times_s, retention.raw_kept_from_ms(connection) / 1000)


def _record(connection: Connection, message: Message, pack: Pack | None, checked: _Checked) -> Outcome:
    cause, reason = checked.outcome.cause, checked.outcome.reason
    if cause is None or reason is None:
        return checked.outcome
    payload, dialect = (checked.refused, "cellfleet") if checked.refused else (message.payload, message.dialect)
    fleet_id = message.fleet_id or (pack.fleet_id if pack else "")
    reason = reason.replace("\0", "")[:1000]
    refusal = set_aside.Refusal(
        fleet_id[:100], message.pack_id[:100], dialect, topics.frame_id(payload), cause, reason, payload
    )
    return replace(checked.outcome, reason=reason, set_aside_id=set_aside.add(connection, refusal))


def _refuse(cause: Cause, reason: str) -> _Checked:
    return _Checked([], Outcome(0, cause, reason))


def _check_message(connection: Connection, message: Message, enrolled: dict[str, Pack], kept_from_s: float) -> _Checked:
    pack, remarks = enrolled.get(message.pack_id), list[str]()
    if pack is None or message.fleet_id not in (None, pack.fleet_id):
        where = f" in fleet {message.fleet_id}" if message.fleet_id else ""
        return _refuse("unknown_pack", f"no pack {message.pack_id} is enrolled{where}")
    try:
        if message.dialect == "cellfleet" and (plain := _as_it_came(pack, message.payload, kept_from_s)):
            return plain
        sent = _decode(connection, message, pack, remarks)
        if sent is None:
            return _Checked([], Outcome())
        frame = sent
        if message.dialect == "device" and isinstance(frame, Samples):
            pack, frame = fitting.fit_device(connection, pack, frame)
            enrolled[pack.id] = pack
        frame = fitting.placed(pack, frame) if isinstance(frame, Samples) else frame
        brings_totals = isinstance(frame, Samples) and not frame.cells and not pack.spec.totals_only
        if brings_totals and _possible(_times_s(frame), kept_from_s).any():
            pack = enrolled[pack.id] = fitting.adopt_totals(connection, pack)
        checked = _check_frame(pack, frame, message.payload if frame is sent else b"", kept_from_s)
        if remarks and not checked.outcome.reason:
            return replace(checked, outcome=replace(checked.outcome, reason="; ".join(remarks)))
        return checked
    except SQLAlchemyError:
        raise
    except InputError as error:
        return _refuse("malformed", str(error))
    except Exception as error:
        # A fault of ours must not stall the frames behind this one, or lose it.
        _log.exception("could not read a frame", extra={"pack": pack.id})
        return _refuse("malformed", f"the frame could not be read ({type(error).__name__})")


def _as_it_came(pack: Pack, payload: bytes, kept_from_s: float) -> _Checked | None:
    """The usual live frame: one block with every cell and a good clock. Its readings can wait for the worker."""
    cells = pack.spec.cells
    if cells == 1 or pack.spec.totals_only or (samples := skim(payload)) is None or samples.cells != cells:
        return None
    first_s, last_s, rows = samples.time_s.item(0), samples.time_s.item(-1), len(samples.time_s)
    if not (_is_a_block(samples, payload) and _possible(first_s, kept_from_s) and _possible(last_s, kept_from_s)):
        return None
    return _Checked(
        [Block(pack.id, to_ms(first_s), to_ms(last_s), KINDS[Samples], rows * cells, payload)], Outcome(rows)
    )


def _decode(connection: Connection, message: Message, pack: Pack, remarks: list[str]) -> Frame | None:
    if message.dialect != "gbt32960":
        return decode_frame(message.payload, remarks)
    samples = gbt32960.decode_report(
        message.payload, pack.spec.cells, pack.id, lambda vin: packs.get(connection, None, vin) is not None
    )
    return samples if len(samples) else None  # a report may hold only a position


def _check_frame(pack: Pack, frame: Frame, payload: bytes, kept_from_s: float) -> _Checked:
    times_s = _times_s(frame)
    possible = _possible(times_s, kept_from_s)
    if possible.any() and (mismatch := fitting.mismatch(pack, frame)):
        return _refuse("mismatch", mismatch)
    outcome, refused = Outcome(len(times_s)), None
    if not possible.all():
        reason = _clock_fault(times_s[~possible])
        if not isinstance(frame, Samples) or not possible.any():
            return _refuse("clock", reason)
        outcome, refused = Outcome(int(possible.sum()), "clock", reason), encode_frame(frame[~possible])
        frame = frame[possible]
    elif isinstance(frame, Samples) and _is_a_block(frame, payload):
        return _Checked([block(pack, frame, payload)], outcome, None, _gauges(pack, [frame]))
    if np.ptp(times_s[possible]) > LONGEST_FRAME_DAYS * 86_400:
        return _refuse("clock", f"a frame may span at most {LONGEST_FRAME_DAYS:,} days")
    pieces = list(_pieces(pack, frame))
    blocks = [block(pack, piece, encode_frame(piece)) for piece in pieces]
    return _Checked(blocks, outcome, refused, _gauges(pack, pieces))


def _gauges(pack: Pack, pieces: list[Frame]) -> list[vehicle_gauges.Reading]:
    samples = (piece for piece in pieces if isinstance(piece, Samples))
    return [reading for piece in samples for reading in vehicle_gauges.readings_of(pack.id, piece)]


@overload
def _possible(times_s: float, kept_from_s: float) -> bool: ...
@overload
def _possible(times_s: Floats, kept_from_s: float) -> Flags: ...
def _possible(times_s: float | Floats, kept_from_s: float) -> bool | Flags:
    return (times_s >= max(EARLIEST_S, kept_from_s)) & (times_s <= time.time() + MOST_AHEAD_S)


def _times_s(frame: Frame) -> Floats:
    events_s = [event.time_s for event in frame.events] if isinstance(frame, Estimates) else []
    return np.round(np.append(frame.time_s, events_s), TIME_DECIMALS)


def _clock_fault(times_s: Floats) -> str:
    dated = f"{len(times_s)} sample(s) dated from {np.datetime64(int(times_s[0]), 's')}Z"
    if times_s[0] < EARLIEST_S:
        return f"{dated}, before the year 2000: is the vehicle's clock set, and is time in Unix seconds?"
    if times_s[0] > time.time():
        return f"{dated}, more than a day ahead of the server's clock"
    return f"{dated}, older than the raw telemetry that is still retained"


def _most_rows(samples: Samples) -> int:
    return int(_BLOCK_READINGS // max(samples.cells, len(samples.whole), samples.temperature_c.shape[1]))


def _is_a_block(samples: Samples, payload: bytes) -> bool:
    """Whether the payload can be stored as it came, which saves packing it again. A unit's usually can."""
    time_s = samples.time_s
    return bool(
        is_compressed(payload)
        and len(samples) <= _most_rows(samples)
        and to_ms(time_s[0]) // HOUR_MS == to_ms(time_s[-1]) // HOUR_MS
        and (time_s[1:] > time_s[:-1]).all()
    )


def _pieces(pack: Pack, frame: Frame) -> Iterator[Frame]:
    """Cut a frame at each full hour, and into pieces of bounded size."""
    if isinstance(frame, Capture):
        yield frame
    elif isinstance(frame, Samples):
        samples = merge([replace(frame, time_s=_times_s(frame))], highest_cell_v(pack))
        hours = samples.time_s // (HOUR_MS / 1000)
        edges = [0, *(np.flatnonzero(np.diff(hours)) + 1).tolist(), len(samples)]
        most_rows = _most_rows(samples)
        for start, end in pairwise(edges):
            for row in range(start, end, most_rows):
                yield samples[row : min(row + most_rows, end)]
    else:
        hours = _times_s(frame) // (HOUR_MS / 1000)
        for hour in np.unique(hours):
            inside = hours == hour
            events = [frame.events[place] for place in np.flatnonzero(inside[len(frame) :])]
            yield replace(frame.rows(inside[: len(frame)]), events=events)


def block(pack: Pack, piece: Frame, payload: bytes) -> Block:
    times_s = _times_s(piece)
    readings = len(piece.voltage_v) if isinstance(piece, Capture) else len(times_s) * pack.spec.followed.cells
    first_ms, last_ms = to_ms(times_s.min()), to_ms(times_s.max())
    return Block(pack.id, first_ms, last_ms, KINDS[type(piece)], readings, payload)
