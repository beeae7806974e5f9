"""Frames, the messages that vehicles send: the packed binary form, and the checks on both forms."""

import json
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, ValidationError
from pydantic_core import to_json

from cellfleet.estimators.core import samples as resolution
from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates, Event
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.samples import TOTALS, Capture, Floats, Samples
from cellfleet.estimators.core.spec import MAX_CELLS, MAX_PROBES, Checked
from cellfleet.ingest.formats.json_frames import decode_json
from cellfleet.store import arrays

Frame: TypeAlias = Samples | Capture | Estimates

MAX_FRAME_BYTES = 8_000_000
MAX_FRAME_VALUES = 2_000_000
MAX_FRAME_ROWS = 100_000
MAX_CAPTURE_RATE_HZ = 1_000_000
MAX_TIME_S = 1e12
MAX_WHOLE_COLUMNS = 64

MAGIC = b"CELF"
VERSION = 1
KINDS: dict[type[Frame], int] = {Samples: 1, Capture: 2, Estimates: 3}
# Samples, and then named columns of the pack as a whole. Without such columns they stay kind 1.
_SAMPLES_AND_WHOLE = 4

_MAX_BODY_BYTES = 20_000_000
_HEADER = struct.Struct("<4sBBB")
_LENGTH = struct.Struct("<I")
_PLAIN, _ZSTD = 0, 1

_Name = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]


class _CaptureHeader(Checked):
    time_s: float
    rate_hz: float
    temperature_c: float | None
    purpose: Literal["crank", "pulse"]
    cell: int


class _EventHeader(Checked):
    kind: _Name
    time_s: float
    data: dict[str, Any]


class _EstimatesHeader(Checked):
    cells: int = Field(ge=1, le=MAX_CELLS)
    fields: tuple[_Name, ...] = Field(max_length=200)
    events: list[_EventHeader] = Field(max_length=10_000, fail_fast=True)


_CAPTURE_HEADER = TypeAdapter(_CaptureHeader)
_ESTIMATES_HEADER = TypeAdapter(_EstimatesHeader)
_WHOLE_HEADER = TypeAdapter[list[str]](Annotated[list[_Name], Field(max_length=MAX_WHOLE_COLUMNS, fail_fast=True)])


def encode_frame(frame: Frame) -> bytes:
    """Write a frame in the packed binary form."""
    kind = KINDS[type(frame)]
    if isinstance(frame, Samples):
        body = _encode_samples(frame)
        if frame.whole:
            kind, body = _SAMPLES_AND_WHOLE, body + _encode_whole(frame)
    elif isinstance(frame, Capture):
        body = _encode_capture(frame)
    else:
        body = _encode_estimates(frame)
    return _HEADER.pack(MAGIC, VERSION, kind, _ZSTD) + arrays.compress(body, readings=not isinstance(frame, Estimates))


def decode_frame(payload: bytes, remarks: list[str] | None = None, summing: arrays.SumUp = arrays.sum_up) -> Frame:
    """Read a frame in either form. Anything else raises an `InputError` that says what is wrong.

    What the sender should know about a frame that can be read is added to `remarks`.
    """
    if len(payload) > MAX_FRAME_BYTES:
        raise InputError(f"a frame may take at most {MAX_FRAME_BYTES:,} bytes; send it in parts")
    try:
        is_packed = payload.startswith(MAGIC)
        frame = _decode_binary(payload, summing) if is_packed else decode_json(payload, MAX_FRAME_VALUES, remarks)
    except ValidationError as error:
        raise InputError(describe(error)) from None
    _check(frame)
    return frame


def skim(payload: bytes) -> Samples | None:
    """Check packed, compressed samples, but unpack only their times: all readings are NaN. None for other frames."""
    if not payload.startswith(_HEADER.pack(MAGIC, VERSION, KINDS[Samples], _ZSTD)):
        return None
    frame = decode_frame(payload, None, _times_only)
    return frame if isinstance(frame, Samples) else None


def _times_only(planes: NDArray[np.uint8], origin: int, step: int, scale: float) -> Floats:
    is_time = scale == 10.0**resolution.TIME_DECIMALS
    return arrays.sum_up(planes, origin, step, scale) if is_time else np.full(planes.shape[1:], np.nan)


def is_compressed(payload: bytes) -> bool:
    """Of a payload that `decode_frame` has accepted."""
    return payload.startswith(MAGIC) and _HEADER.unpack_from(payload)[3] == _ZSTD


def _encode_samples(samples: Samples) -> bytes:
    return (
        arrays.pack_fixed(samples.time_s[:, None], resolution.TIME_DECIMALS)
        + arrays.pack_fixed(samples.current_a, resolution.CURRENT_DECIMALS)
        + arrays.pack_fixed(samples.voltage_v, resolution.VOLTAGE_DECIMALS)
        + arrays.pack_fixed(samples.temperature_c, resolution.TEMPERATURE_DECIMALS)
    )


def _encode_whole(samples: Samples) -> bytes:
    names = sorted(samples.whole)
    columns = (arrays.pack_fixed(samples.whole[name][:, None], resolution.VOLTAGE_DECIMALS) for name in names)
    return _pack_json(names) + b"".join(columns)


def _encode_capture(capture: Capture) -> bytes:
    header = {name: getattr(capture, name) for name in _CaptureHeader.model_fields}
    header["time_s"] = np.round(capture.time_s, resolution.TIME_DECIMALS)
    return (
        _pack_json(header)
        + arrays.pack_fixed(capture.current_a[:, None], resolution.CURRENT_DECIMALS)
        + arrays.pack_fixed(capture.voltage_v[:, None], resolution.VOLTAGE_DECIMALS)
    )


def _encode_estimates(estimates: Estimates) -> bytes:
    fields = tuple(estimates.values)
    table = np.stack(list(estimates.values.values()), axis=1)
    header = {"cells": table.shape[2], "fields": fields, "events": estimates.events}
    times = arrays.pack_fixed(estimates.time_s[:, None], resolution.TIME_DECIMALS)
    return _pack_json(header) + times + b"".join(arrays.pack_rounded(table, fields))


def _pack_json(value: object) -> bytes:
    text = to_json(value, inf_nan_mode="null", fallback=lambda number: number.tolist())
    return _LENGTH.pack(len(text)) + text


def _take_json(reader: arrays.Reader) -> bytes:
    (length,) = _LENGTH.unpack(reader.take(_LENGTH.size))
    if length > MAX_FRAME_BYTES:
        raise InputError(f"a frame's JSON part may take at most {MAX_FRAME_BYTES:,} bytes")
    return bytes(reader.take(length))


def _decode_binary(payload: bytes, summing: arrays.SumUp) -> Frame:
    if len(payload) < _HEADER.size:
        raise InputError("the frame is cut short")
    _, version, kind, compression = _HEADER.unpack_from(payload)
    if version != VERSION:
        raise InputError(f"the frame is of version {version}, and this server reads version {VERSION}")
    if kind not in _DECODERS:
        raise InputError(f"there is no frame kind {kind}")
    if compression not in (_PLAIN, _ZSTD):
        raise InputError(f"there is no compression {compression}; use 0 for none or 1 for zstd")
    body = payload[_HEADER.size :]
    if compression == _ZSTD:
        body = arrays.decompress(body, _MAX_BODY_BYTES)
    reader = arrays.Reader(body, MAX_FRAME_VALUES, summing)
    frame = _DECODERS[kind](reader)
    reader.finish()
    return frame


def _unpack_column(reader: arrays.Reader, decimals: int, name: str) -> Floats:
    table = arrays.unpack_fixed(reader, decimals)
    if table.shape[1] != 1:
        raise InputError(f"{name} must have one column, not {table.shape[1]}")
    return table[:, 0]


def _decode_samples(reader: arrays.Reader) -> Samples:
    return Samples(
        _unpack_column(reader, resolution.TIME_DECIMALS, "time"),
        arrays.unpack_fixed(reader, resolution.CURRENT_DECIMALS),
        arrays.unpack_fixed(reader, resolution.VOLTAGE_DECIMALS),
        arrays.unpack_fixed(reader, resolution.TEMPERATURE_DECIMALS),
    )


def _decode_samples_and_whole(reader: arrays.Reader) -> Samples:
    samples, names = _decode_samples(reader), _WHOLE_HEADER.validate_json(_take_json(reader))
    if len(set(names)) < len(names):
        raise InputError("a column of the whole pack is named twice")
    return replace(samples, whole={name: _unpack_column(reader, resolution.VOLTAGE_DECIMALS, name) for name in names})


def _decode_capture(reader: arrays.Reader) -> Frame:
    header = _CAPTURE_HEADER.validate_json(_take_json(reader))
    return Capture(
        current_a=_unpack_column(reader, resolution.CURRENT_DECIMALS, "current_a"),
        voltage_v=_unpack_column(reader, resolution.VOLTAGE_DECIMALS, "voltage_v"),
        **dict(header),
    )


def _decode_estimates(reader: arrays.Reader) -> Frame:
    header = _ESTIMATES_HEADER.validate_json(_take_json(reader))
    if lacking := [name for name in CORE_FIELDS if name not in header.fields]:
        raise InputError(f"the estimates lack {', '.join(lacking)}")
    time_s = _unpack_column(reader, resolution.TIME_DECIMALS, "time")
    reader.spend(len(time_s) * len(header.fields) * header.cells)
    rows = [reader.take(arrays.rounded_size(len(header.fields), header.cells)) for _ in time_s]
    table = arrays.unpack_rounded(rows, header.fields, header.cells)
    events = [Event(event.kind, event.time_s, event.data) for event in header.events]
    return Estimates(time_s, dict(zip(header.fields, table.transpose(1, 0, 2), strict=True)), events)


_DECODERS: dict[int, Callable[[arrays.Reader], Frame]] = {
    1: _decode_samples,
    2: _decode_capture,
    3: _decode_estimates,
    _SAMPLES_AND_WHOLE: _decode_samples_and_whole,
}


def _check(frame: Frame) -> None:
    if not np.abs(frame.time_s).max(initial=0) < MAX_TIME_S:
        raise InputError("every time must be a number of Unix seconds (not milliseconds)")
    if isinstance(frame, Capture):
        _check_capture(frame)
        return
    if len(frame) > MAX_FRAME_ROWS:
        raise InputError(f"a frame may hold at most {MAX_FRAME_ROWS:,} samples, not {len(frame):,}")
    if isinstance(frame, Samples):
        _check_samples(frame)
    else:
        _check_events(frame)


def _check_samples(samples: Samples) -> None:
    if not (rows := len(samples)):
        raise InputError("the frame holds no samples")
    readings = {"current_a": samples.current_a, "voltage_v": samples.voltage_v, "temperature_c": samples.temperature_c}
    for name, values in (*readings.items(), *samples.whole.items()):
        if len(values) != rows:
            raise InputError(f"{name} has {len(values)} samples, but time has {rows}")
    if samples.cells > MAX_CELLS or not (samples.cells or samples.whole.keys() & TOTALS):
        raise InputError(f"voltage_v must hold 1 to {MAX_CELLS} cells, not {samples.cells}")
    if (currents := samples.current_a.shape[1]) not in (1, samples.cells or 1):
        raise InputError(f"current_a must hold one value or one for each of {samples.cells} cells, not {currents}")
    if samples.temperature_c.shape[1] > MAX_PROBES:
        raise InputError(f"temperature_c may hold at most {MAX_PROBES} probes")


def _check_capture(capture: Capture) -> None:
    if len(capture.current_a) != len(capture.voltage_v):
        raise InputError(f"current_a has {len(capture.current_a)} points, voltage_v {len(capture.voltage_v)}")
    if not 2 <= len(capture.voltage_v) <= MAX_FRAME_ROWS:
        raise InputError(f"a capture must hold 2 to {MAX_FRAME_ROWS:,} points")
    if not 1 <= capture.rate_hz <= MAX_CAPTURE_RATE_HZ:
        raise InputError(f"rate_hz must be between 1 and {MAX_CAPTURE_RATE_HZ:,}")
    if not 1 <= capture.cell <= MAX_CELLS:
        raise InputError(f"cell must be between 1 and {MAX_CELLS}")


def _check_events(estimates: Estimates) -> None:
    if not len(estimates) and not estimates.events:
        raise InputError("the frame holds no estimates")
    for event in estimates.events:
        if abs(event.time_s) >= MAX_TIME_S or "\\u0000" in json.dumps(event.data):
            raise InputError(f"an event of kind {event.kind} has an impossible time or a NUL character")
