"""The frames of a log file, in whichever format. Lines that are cut or garbled are counted and passed over."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import Any

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs.can.frames import Frame
from cellfleet.ingest.logs.dates import LARGEST_S
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.sources import CAN_CONTAINERS, Source
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Lines, encodings_of
from cellfleet.ingest.logs.units import UNITS

MAX_FRAMES_A_SECOND = 100_000
NO_FRAME = "lines that are no frame, left out"

_HEAD_LINES = 60
_TIME, _ID, _BYTES = r"(?P<time>-?\d{1,19}(?:\.\d{1,12})?)", r"(?P<id>[0-9a-f]{1,8})", r"(?: +[0-9a-f]{2}){0,64}"
_LINES = {
    "candump": re.compile(
        rf"\s*\({_TIME}\) +(?P<bus>\S{{1,40}}) +(?:[rt]x +\S +\S +)?{_ID}"
        rf"(?:#(?:#[0-9a-f])?(?P<packed>(?:[0-9a-f]{{2}}){{0,64}})(?:_.)?(?: [rt])?"
        rf"| +\[\d\d?\](?P<data>{_BYTES})(?: +'.*)?)\s*"
    ),
    "CRTD": re.compile(rf"{_TIME} (?P<bus>\d?)[rt](?:11|29) {_ID}(?P<data>{_BYTES})\s*"),
}
_UNTIMED = re.compile(
    r"\s*(?:[a-z]+\d+ +[0-9a-f]{3,8}(?:#[0-9a-f]*| +\[\d\])|[0-7][0-9a-f]{2}(?: ?[0-9a-f]{2}){8}\s*$)"
)
_NOTE = re.compile(r"\s*(?:$|#|\S+ \d?c[a-z]{2}\b|.*(?:#r\d?|remote request|errorframe)\b)")
_TABLE_NAMES = {
    "time": r"time(?: ?stamp)?(?: ?\((?P<unit>[mu]?s)\))?|timestampepoch",
    "id": r"(?:can|frame|arbitration|message)?[ _]?id(?: ?\(hex\))?|identifier",
    "data": r"d[01]|data(?: ?bytes)?(?: ?\(hex\))?|payload",
    "length": r"len|dlc|(?:data)?length",
    "bus": r"bus(?:channel)?|ch|channel",
}


class FrameFile:
    """A log of frames. `format` is None if the source is something else."""

    def __init__(self, source: Source, options: LogOptions) -> None:
        self._source, self._options = source, options
        is_text = not source.unpacked or source.format in CAN_CONTAINERS
        self._encoding = encodings_of(source, options.encoding)[0] if is_text else "utf-8"
        self.lines = Lines(source, self._encoding)
        head = [line.lower() for line in islice(self.lines, _HEAD_LINES)] if is_text else []
        self._table = next(filter(None, map(_table_of, head[:5])), None)
        self.format = source.format if source.format in CAN_CONTAINERS else _format_of(head, bool(self._table))

    def frames(self, summary: LogSummary) -> Iterator[Frame]:
        """In the order written."""
        frames = (frame for frame in self._as_written(summary) if abs(frame.time_s) < LARGEST_S)
        first = list(islice(frames, _HEAD_LINES))
        seconds = {frame.time_s for frame in first}
        if 2 * len(seconds) < len(first) == _HEAD_LINES and all(each.is_integer() for each in seconds):
            summary.assume("its times are whole seconds, and the frames of each are spread evenly over it")
            return _spread(chain(first, frames))
        return chain(first, frames)

    def _as_written(self, summary: LogSummary) -> Iterator[Frame]:
        self.lines = Lines(self._source, self._encoding)
        if self.format in ("ASC", "PCAN trace"):
            return self._by_python_can(summary)
        if self._table and self.format == "a table of frames":
            return self._from_table(*self._table, summary)
        return self._by_pattern(_LINES.get(self.format or "", _LINES["candump"]), summary)

    def _by_pattern(self, pattern: re.Pattern[str], summary: LogSummary) -> Iterator[Frame]:
        for row, line in enumerate(self.lines, 1):
            if match := pattern.fullmatch(text := line[:1000].lower()):
                data = bytes.fromhex(match["data"] or match.groupdict().get("packed") or "")
                yield Frame(float(match["time"]), match["bus"], int(match["id"], 16), data, row)
            elif not _NOTE.match(text):
                _skip(summary, row, line)

    def _from_table(self, separator: str, names: list[str], at: dict[str, int], summary: LogSummary) -> Iterator[Frame]:
        """SavvyCAN has a column for each byte, and other tools one for all."""
        scale, by_byte = None, names[at["data"]] in ("d0", "d1")
        for row, line in enumerate(self.lines, 1):
            fields = [field.strip(' "') for field in line.split(separator)]
            try:
                text, time = fields[at["data"]], fields[at["time"]]
                if by_byte:
                    text = "".join(each.zfill(2) for each in fields[at["data"] :][: int(fields[at["length"]])] if each)
                data = bytes.fromhex(text.lower().replace("0x", ""))
                time_s, frame_id = float(time.replace(",", ".")), int(fields[at["id"]], 16)
            except (ValueError, IndexError):
                if line.strip() and not _table_of(line.lower()):
                    _skip(summary, row, line)
                continue
            scale = scale or self._time_scale(names[at["time"]], time, by_byte, summary)
            bus = "".join(fields[at["bus"] : at["bus"] + 1]) if "bus" in at else ""
            yield Frame(time_s * scale, bus, frame_id, data, row)

    def _time_scale(self, name: str, first: str, is_savvycan: bool, summary: LogSummary) -> float:
        stated = re.fullmatch(_TABLE_NAMES["time"], name)
        unit = self._options.time_unit or (stated and stated["unit"])
        if not unit:
            unit = "s" if re.search("[.,]", first) else "us" if is_savvycan else "ms"
            if unit == "ms":
                summary.assume(f"{name!r} states no unit and is read as ms (--time-unit)")
        return UNITS[unit].scale

    def _by_python_can(self, summary: LogSummary) -> Iterator[Frame]:
        """Its readers stop at a bad line. Another then gets the header again, and goes on from the next."""
        import can

        feed = _Feed(iter(self.lines))
        if self.format == "ASC":
            if any("timestamps relative" in line for line in feed.header):
                raise InputError("its times count from the frame before: save the ASC file with absolute times")
            summary.assume("an ASC file's date names no time zone, and is read in this computer's")
        while True:
            row = feed.restart()
            reader = can.ASCReader(feed, relative_timestamp=False) if self.format == "ASC" else can.TRCReader(feed)
            with suppress(ValueError, IndexError, KeyError, OverflowError, NotImplementedError):
                for each in reader:
                    if not (each.is_error_frame or each.is_remote_frame):
                        yield Frame(each.timestamp, str(each.channel), each.arbitration_id, bytes(each.data), feed.row)
                return
            if feed.row == row:
                raise InputError(f"the header of the {self.format} file cannot be read")
            _skip(summary, feed.row, feed.line)


class _Feed(io.StringIO):
    """Lines for python-can's readers. After each failure the header comes again."""

    def __init__(self, lines: Iterator[str]) -> None:
        super().__init__()
        self.header: list[str] = []
        self.row, self.line = 0, ""
        for line in islice(lines, _HEAD_LINES):
            if re.match(r"\s*\d", line):
                lines = chain([line], lines)
                break
            self.header.append(line)
        self._lines, self.row = lines, len(self.header)
        self._pending: list[str] = []

    def restart(self) -> int:
        """Returns the number of the last line given."""
        self._pending = self.header[::-1]
        return self.row

    def __next__(self) -> Any:
        if self._pending:
            return self._pending.pop()
        self.line = next(self._lines)
        self.row += 1
        return self.line

    def close(self) -> None:
        """A reader closes its file, and the next one needs it."""


def _spread(frames: Iterator[Frame]) -> Iterator[Frame]:
    for second, group in groupby(frames, attrgetter("time_s")):
        if len(some := list(islice(group, MAX_FRAMES_A_SECOND + 1))) > MAX_FRAMES_A_SECOND:
            raise InputError(f"over {MAX_FRAMES_A_SECOND:,} frames share one time, so its clock does not run")
        yield from (frame._replace(time_s=second + place / len(some)) for place, frame in enumerate(some))


def _format_of(head: list[str], is_table: bool) -> str | None:
    for name, pattern in _LINES.items():
        if 2 * sum(1 for line in head if pattern.fullmatch(line[:1000])) > len([line for line in head if line]) / 2:
            return name
    if 2 * sum(1 for line in head if _UNTIMED.match(line)) > len(head):
        raise InputError("it holds raw CAN frames with no times: log them with `candump -l`, and decode with --dbc")
    if any(re.match(r"base +(?:hex|dec) +timestamps", line) for line in head[:5]):
        return "ASC"
    if any(re.match(r";\$fileversion|;.*pcan", line) for line in head[:15]):
        return "PCAN trace"
    return "a table of frames" if is_table else None


def _table_of(line: str) -> tuple[str, list[str], dict[str, int]] | None:
    """The separator, the names and the places of a header that has a time, an id, a length and bytes."""
    separator = max("\t;,", key=line.count)
    names = [name.strip(' "') for name in line[:2000].split(separator)]
    at = {
        role: places[0]
        for role, pattern in _TABLE_NAMES.items()
        if (places := [place for place, name in enumerate(names) if re.fullmatch(pattern, name)])
    }
    has_readings = any(re.search("volt|curr", name) for name in names)
    return (separator, names, at) if {"time", "id", "length", "data"} <= set(at) and not has_readings else None


def _skip(summary: LogSummary, row: int, line: str) -> None:
    summary.skip(NO_FRAME, 1, row, line)
