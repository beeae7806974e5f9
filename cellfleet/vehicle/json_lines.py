"""Reads JSON lines from a pipe: on each line a frame, or a single sample."""

import io
from collections.abc import Iterator

from pydantic_core import from_json, to_json

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Samples
from cellfleet.ingest.formats.frames import MAX_FRAME_BYTES, MAX_FRAME_VALUES, decode_frame

_READ_BYTES = 1 << 18


def arriving_lines(stream: io.BufferedIOBase) -> Iterator[list[bytes]]:
    """The whole lines that each read brings, without waiting for more. An endless line is cut short."""
    unfinished = bytearray()
    while chunk := stream.read1(_READ_BYTES):
        *ends, rest = chunk.split(b"\n")
        if ends:
            yield [bytes(unfinished + ends[0]), *ends[1:]]
            unfinished.clear()
        if len(unfinished) <= MAX_FRAME_BYTES:
            unfinished += rest
    if unfinished:
        yield [bytes(unfinished)]


def parse_line(line: bytes) -> Samples | Capture:
    frame = decode_frame(_as_frame(line))
    if not isinstance(frame, Samples | Capture):
        raise InputError("a line must hold samples or a capture")
    return frame


def _as_frame(line: bytes) -> bytes:
    """A single sample becomes a frame of one. All else is left for the frame decoder to judge."""
    if len(line) > MAX_FRAME_BYTES or line.count(b",") > MAX_FRAME_VALUES:
        return line
    try:
        document = from_json(line.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None
    if isinstance(document, dict) and not isinstance(document.get("time", []), list):
        return to_json({name: [value] for name, value in document.items()})
    return line
