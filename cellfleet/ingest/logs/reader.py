"""Reads a whole log, in bounded memory, before it gives the first sample: a bad file changes nothing."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryDirectory
from typing import IO, TypeAlias

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples, merge
from cellfleet.ingest.logs.cell_rows import widen
from cellfleet.ingest.logs.dates import Zone
from cellfleet.ingest.logs.mapping import listed, map_sources
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.pairing import NEAR_S, paired
from cellfleet.ingest.logs.parser import Parser
from cellfleet.ingest.logs.sorting import Sorter
from cellfleet.ingest.logs.sources import TOO_EXPANSIVE, expansion_limit, open_sources
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.totals import inferred_cells, with_total

Progress: TypeAlias = Callable[[float], None]

# Never the present, so that importing a file twice puts it in the same place.
DEFAULT_START = datetime(2020, 1, 1, tzinfo=UTC)

_DEFAULTS = LogOptions()
_SORTED_IN_MEMORY_BYTES = 8_000_000
_PARSING_SHARE = 0.3  # of the progress; the rest passes as the samples are taken
_RESTART_ROWS = 10
_JITTER_S = 10.0
_COUNT_DOUBT = 0.01  # the pack's and the cells' sensors differ by less

_logger = logging.getLogger(__name__)


class Log:
    """A log that has been read and checked."""

    def __init__(self, path: Path, options: LogOptions, scratch: Path, spool: IO[bytes], progress: Progress) -> None:
        self.summary = LogSummary()
        self._options, self._progress = options, progress
        self._parser = Parser(map_sources(open_sources(path, scratch), options), options, self.summary)
        self._sorter = Sorter(spool, self._parser.width)
        self._lacks_currents = False
        self._take_rows(expansion_limit(path.stat().st_size))
        self._windows = self._sorter.windows()
        self._places = self._place_cells()
        self._count_cells()
        self._shift_s = 0.0
        if options.start is not None:
            if self.summary.dated:
                raise InputError("it has dates of its own: leave out --start, which is for logs of elapsed times")
            self._shift_s = _unix_seconds(options.start, options.timezone)

    @property
    def span_s(self) -> tuple[float, float]:
        first_s, last_s = self._sorter.span_s
        return first_s + self._shift_s, last_s + self._shift_s

    def place_on_clock(self) -> bool:
        """Make the times Unix seconds. Returns whether only the default start could place them."""
        if self.summary.dated or self._options.start is not None:
            return False
        origin_s = self._parser.origin_s()
        self._shift_s = DEFAULT_START.timestamp() if origin_s is None else origin_s
        if origin_s is None:
            self.summary.assume(f"it has no dates, so time 0 is put at {DEFAULT_START:%Y-%m-%dT%H:%M:%SZ} (--start)")
        return origin_s is None

    def pieces(self) -> Iterator[Samples]:
        """The samples in strictly rising time, rounded as the store keeps them. They can be taken once."""
        for samples in self._samples(self._reported(self._windows)):
            readings = map(np.ascontiguousarray, (samples.current_a, samples.voltage_v, samples.temperature_c))
            yield Samples(samples.time_s + self._shift_s, *readings, whole=samples.whole).rounded()

    def _reported(self, windows: Iterator[Floats]) -> Iterator[Floats]:
        taken = 0
        for rows in windows:
            yield rows
            taken += len(rows)
            self._progress(_PARSING_SHARE + (1 - _PARSING_SHARE) * taken / self.summary.rows)

    def _samples(self, windows: Iterator[Floats]) -> Iterator[Samples]:
        pieces = (
            samples
            for rows in windows
            for samples in (widen(rows, self._places) if self._places else [merge([self._split(rows)])])
        )
        return (with_total(each, self._options.cells) for each in (paired(pieces) if self._lacks_currents else pieces))

    def _count_cells(self) -> None:
        summary, stated = self.summary, self._options.cells
        summary.totals_only = bool(self._parser.totals)
        if not summary.totals_only and stated not in (None, summary.cells):
            raise InputError(f"it has the voltages of {summary.cells} cells, but --cells says {stated}")
        if not (summary.totals_only or self._lacks_currents):
            return
        first = next(self._samples(self._sorter.windows()))
        has_voltage = ~np.isnan(np.column_stack([first.voltage_v, *first.whole.values()])).all(axis=1)
        if 2 * (has_voltage & np.isnan(first.current_a).all(axis=1)).sum() > has_voltage.sum():
            summary.assume(f"most voltages have no current within {NEAR_S:g} s, and say little of charge (--current)")
        if summary.totals_only:
            inferred = inferred_cells(first)
            summary.cells = stated or inferred or 0
            if inferred and not stated:
                summary.assume(f"the pack's voltage is that of {inferred} cells in series (--cells)")
            elif inferred and abs(inferred - summary.cells) > _COUNT_DOUBT * inferred:
                summary.assume(f"the pack's voltage is that of {inferred} cells, and not of {stated} (--cells)")

    def _take_rows(self, max_values: int) -> None:
        recent = np.empty((0, self._parser.width))
        first = None
        for rows, done in self._parser.rows():
            if self.summary.rows * self._parser.width > max_values:
                raise InputError(TOO_EXPANSIVE)
            first = rows[0].copy() if first is None else first
            if not self.summary.dated and self._parser.labels is None:
                recent = np.concatenate([recent[-2 * _RESTART_ROWS :], rows])
                _refuse_restart(recent, first)
                if np.any(recent[1:, 0] < recent[:-1, 0] - _JITTER_S):
                    self.summary.assume("its time goes backwards in places, and the rows are sorted by it (--time)")
            self._lacks_currents |= bool(np.isnan(rows[:, 1]).any())
            self._sorter.add(rows)
            self._progress(_PARSING_SHARE * done)

    def _place_cells(self) -> list[int]:
        parser, summary = self._parser, self.summary
        summary.cells, summary.probes = parser.voltage.width, parser.temperature.width
        if parser.labels is None:
            return []
        places = parser.labels.places()
        summary.cells = max(places.values()) + 1
        summary.probes *= summary.cells
        if summary.cells > 1 and any(label != str(place + 1) for label, place in places.items()):
            summary.assume(f"cells are numbered from 1 in this order: {listed(sorted(places, key=places.__getitem__))}")
        return list(places.values())

    def _split(self, rows: Floats) -> Samples:
        parser = self._parser
        edges = np.cumsum([parser.current.width, parser.voltage.width, parser.temperature.width])
        *readings, totals = np.split(rows[:, 1:], edges, axis=1)
        return Samples(rows[:, 0], *readings, whole=dict(zip(parser.totals, totals.T, strict=True)))


def _refuse_restart(rows: Floats, first: Floats) -> None:
    """Sorting would shuffle together two tests whose clocks both start at zero."""
    steps_s = np.diff(rows[:, 0])
    falls = np.concatenate(([0], np.cumsum(steps_s < 0)))
    back = np.flatnonzero(steps_s < 0)
    back = back[(back >= _RESTART_ROWS - 1) & (back + _RESTART_ROWS < len(rows))]
    for row in back[falls[back + _RESTART_ROWS] - falls[back - _RESTART_ROWS + 1] == 1]:
        before_s, after_s, later_s = rows[[row, row + 1, row + _RESTART_ROWS], 0]
        near_start = abs(after_s - first[0]) <= 0.05 * (before_s - first[0]) or abs(after_s) <= 0.01 * before_s
        overlaps = first[0] < later_s <= before_s
        if near_start and overlaps and not np.array_equal(rows[row + 1], first, equal_nan=True):
            raise InputError(
                f"its time starts again, from {before_s:g} s back to {after_s:g} s: "
                "split the file there, or choose a column that keeps rising with --time"
            )


def _unix_seconds(moment: datetime, zone: str | None) -> float:
    if moment.tzinfo is not None:
        return round(moment.timestamp(), 3)
    unix_s = Zone(zone or "+00:00").unix_seconds(np.array([moment.replace(tzinfo=UTC).timestamp()]))[0]
    if np.isnan(unix_s):
        raise InputError(f"--start {moment} does not exist in {zone}")
    return round(float(unix_s), 3)


@contextmanager
def open_log(path: Path, options: LogOptions = _DEFAULTS, progress: Progress | None = None) -> Iterator[Log]:
    """Read a log. `progress` is given the fraction done."""
    with (
        TemporaryDirectory(prefix="cellfleet-") as folder,
        SpooledTemporaryFile(_SORTED_IN_MEMORY_BYTES) as spool,
    ):
        if not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe, (path := Path(folder, "piped")).open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        yield Log(path, options, Path(folder), spool, progress or (lambda _: None))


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
            log.place_on_clock()
        for warning in log.summary.warnings():
            _logger.warning("%s: %s", path, warning)
        yield from log.pieces()


def read_log(path: Path, options: LogOptions = _DEFAULTS) -> Samples:
    """All of a log's samples, in rising time."""
    return merge(list(stream_log(path, options)))
