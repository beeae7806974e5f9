"""Reads a whole log, in bounded memory, before it gives the first sample: a bad file changes nothing."""

import logging
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain, islice
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryDirectory
from typing import IO, TypeAlias

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples, merge
from cellfleet.ingest.logs.can.files import FrameFile
from cellfleet.ingest.logs.clock import TimeIsOfSteps
from cellfleet.ingest.logs.dates import Zone
from cellfleet.ingest.logs.layouts import BDF, OWN
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.pairing import NEAR_S, mostly_unpaired, paired
from cellfleet.ingest.logs.parser import Parser
from cellfleet.ingest.logs.polarity import settle_sign
from cellfleet.ingest.logs.rows import Rows
from cellfleet.ingest.logs.sorting import Sorter
from cellfleet.ingest.logs.sources import TOO_EXPANSIVE, expansion_limit, open_sources
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.tables import Tables, find_tables
from cellfleet.ingest.logs.totals import count_cells, with_total

Progress: TypeAlias = Callable[[float], None]

# Never the present, so that importing a file twice puts it in the same place.
DEFAULT_START = datetime(2020, 1, 1, tzinfo=UTC)

_DEFAULTS = LogOptions()
_SORTED_IN_MEMORY_BYTES = 8_000_000
_PARSING_SHARE = 0.3  # of the progress; the rest passes as the samples are taken
_PIECES_JUDGED = 4
_DAY_S = 86_400
_NAMED_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[ _](\d\d)-(\d\d)-(\d\d)")

_logger = logging.getLogger(__name__)


class Log:
    """A log that has been read and checked."""

    def __init__(self, path: Path, options: LogOptions, scratch: Path, spool: IO[bytes], progress: Progress) -> None:
        self.summary = LogSummary()
        self._options, self._progress, self._spool = options, progress, spool
        self._most_values = expansion_limit(path.stat().st_size)
        sources = open_sources(path, scratch)
        frames = FrameFile(sources[0], options)
        if frames.format:
            self._read_frames(frames)
        elif options.dbc or options.current_offset_a is not None:
            raise InputError("it is no log of CAN frames with times in a known format, so it takes no --dbc or offset")
        else:
            self._read_tables(find_tables(sources, options))
        self._windows = self._sorter.windows()
        self._check_against_itself()
        self._shift_s = 0.0
        if options.start is not None:
            if self.summary.dated:
                raise InputError("it has dates of its own: leave out --start, which is for logs of elapsed times")
            self._shift_s = _unix_seconds(options.start, options.timezone)

    @property
    def span_s(self) -> tuple[float, float]:
        first_s, last_s = self._sorter.span_s
        return first_s + self._shift_s, last_s + self._shift_s

    def place_on_clock(self, file_name: str | None = None) -> bool:
        """Make the times Unix seconds. Returns whether only the default start could place them."""
        if self.summary.dated or self._options.start is not None:
            return False
        origin_s = self._source.origin_s()
        if origin_s is None and self._source.layout.time_of_day:
            origin_s = self._midnight_s(file_name or "")
        self._shift_s = DEFAULT_START.timestamp() if origin_s is None else origin_s
        if origin_s is None:
            self.summary.assume(f"it has no dates, so time 0 is put at {DEFAULT_START:%Y-%m-%dT%H:%M:%SZ} (--start)")
        return origin_s is None

    def _midnight_s(self, file_name: str) -> float | None:
        """Car Scanner names a file after the local time at which it began."""
        try:
            began = datetime.fromisoformat("{}T{}:{}:{}".format(*_NAMED_TIME.findall(file_name)[0]))
        except (IndexError, ValueError):
            return None
        zone = self._options.timezone
        self.summary.assume(f"its day is taken from its name, in the time zone {zone or 'UTC'} (--start, --timezone)")
        clock_s = (began - began.replace(hour=0, minute=0, second=0)).total_seconds()
        days = round((clock_s - self._sorter.span_s[0]) / _DAY_S)  # its first row may come just after midnight
        return _unix_seconds(began, zone) - clock_s + days * _DAY_S

    def pieces(self) -> Iterator[Samples]:
        """The samples in strictly rising time, rounded as the store keeps them. They can be taken once."""
        for samples in self._samples(self._reported(self._windows)):
            readings = map(np.ascontiguousarray, (samples.current_a, samples.voltage_v, samples.temperature_c))
            yield Samples(samples.time_s + self._shift_s, *readings, whole=samples.whole).rounded()

    def _read_frames(self, frames: FrameFile) -> None:
        if self._options.dbc is None:
            raise InputError(
                f"it holds raw CAN frames ({frames.format}): give the vehicle's DBC file with --dbc to decode them"
            )
        from cellfleet.ingest.logs.can.log import CanLog  # cantools is slow to import

        self._take_rows(CanLog(frames, self._options.dbc, self._options, self.summary))

    def _read_tables(self, tables: Tables) -> None:
        try:
            self._take_rows(Parser(tables, self._options, self.summary))
        except TimeIsOfSteps:
            time, dates = tables.log[0].time[0].label, tables.log[0].dates[0].label
            self.summary = LogSummary()
            self.summary.assume(f"{time!r} starts again in places, so the time is taken from {dates!r} (--time)")
            by_dates = tables._replace(log=[replace(each, time=each.dates, dates=[]) for each in tables.log])
            self._take_rows(Parser(by_dates, self._options.model_copy(update={"time_unit": None}), self.summary))

    def _take_rows(self, source: Rows) -> None:
        self._source, self._rows, self._lacks_currents = source, 0, False
        self._spool.seek(0)
        self._sorter = Sorter(self._spool, source.width)
        for rows, done in source.rows():
            self._rows += len(rows)
            if self._rows * source.width > self._most_values:
                raise InputError(TOO_EXPANSIVE)
            self._lacks_currents |= bool(np.isnan(rows[:, 1]).any())
            self._sorter.add(rows)
            self._progress(_PARSING_SHARE * done)

    def _reported(self, windows: Iterator[Floats]) -> Iterator[Floats]:
        taken = 0
        for rows in windows:
            yield rows
            taken += len(rows)
            self._progress(_PARSING_SHARE + (1 - _PARSING_SHARE) * taken / self._rows)

    def _samples(self, windows: Iterator[Floats]) -> Iterator[Samples]:
        pieces: Iterator[Samples] = chain.from_iterable(map(self._source.samples, windows))
        if self._lacks_currents:
            pieces = paired(pieces, self._source.layout.on_change)
        return (with_total(each, self._options.cells) for each in pieces)

    def _check_against_itself(self) -> None:
        summary, options, layout = self.summary, self._options, self._source.layout
        if not summary.totals_only and options.cells not in (None, summary.cells):
            raise InputError(f"it has the voltages of {summary.cells} cells, but --cells says {options.cells}")
        sign_is_fixed = layout in (OWN, BDF) and summary.positive
        if sign_is_fixed and not (summary.totals_only or self._lacks_currents):
            return
        first = list(islice(self._samples(self._sorter.windows()), _PIECES_JUDGED))
        if mostly_unpaired(first):
            summary.assume(f"most voltages have no current within {NEAR_S:g} s, and say little of charge (--current)")
        if summary.totals_only:
            count_cells(first[0], options, summary)
        if not sign_is_fixed:
            settle_sign(first + self._source.witnesses(), layout, options, summary)


def _unix_seconds(moment: datetime, zone: str | None) -> float:
    if moment.tzinfo is not None:
        return round(moment.timestamp(), 3)
    unix_s = Zone(zone or "+00:00").unix_seconds(np.array([moment.replace(tzinfo=UTC).timestamp()]))[0]
    if np.isnan(unix_s):
        raise InputError(f"--start {moment} does not exist in {zone}")
    return round(float(unix_s), 3)


@contextmanager
def open_log(
    path: Path, options: LogOptions = _DEFAULTS, progress: Progress | None = None, *, to_inspect: bool = False
) -> Iterator[Log]:
    """Read a log. `progress` is given the fraction done. Implausible readings are refused, unless `to_inspect`."""
    with (
        TemporaryDirectory(prefix="cellfleet-") as folder,
        SpooledTemporaryFile(_SORTED_IN_MEMORY_BYTES) as spool,
    ):
        if not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe, (path := Path(folder, "piped")).open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        log = Log(path, options, Path(folder), spool, progress or (lambda _: None))
        if log.summary.implausible and not to_inspect:
            raise InputError("; ".join(log.summary.implausible))
        yield log


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def stream_log(
    path: Path, options: LogOptions = _DEFAULTS, progress: Progress | None = None, *, on_clock: bool = False
) -> Iterator[Samples]:
    """A log's samples in rising pieces of bounded size. What was assumed or skipped is logged as warnings."""
    with naming(path), open_log(Path(path), options, progress) as log:
        if on_clock:
            log.place_on_clock(Path(path).name)
        for warning in log.summary.warnings():
            _logger.warning("%s: %s", path, warning)
        yield from log.pieces()


def read_log(path: Path, options: LogOptions = _DEFAULTS) -> Samples:
    """All of a log's samples, in rising time."""
    return merge(list(stream_log(path, options)))
