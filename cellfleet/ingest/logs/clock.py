"""Reads a table's time, and checks it against itself and against the dates beside it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import TIME_DECIMALS, Flags, Floats
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, find
from cellfleet.ingest.logs.dates import AmbiguousDates
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Block
from cellfleet.ingest.logs.times import Times
from cellfleet.ingest.logs.units import UNITS

_RESTART_ROWS = 10
_JITTER_S = 10.0
_SUMMER_TIME_S = 3700.0  # by which dates may honestly differ from elapsed time, with a margin
_ROWS_COMPARED = 20


class TimeIsOfSteps(Exception):
    """The time column starts again while the dates beside it go on. The table is to be read by its dates."""


class Clock:
    def __init__(
        self,
        mapping: Mapping,
        blocks: Callable[[list[Column]], Iterator[Block]],
        first: Block,
        numbers: Numbers,
        options: LogOptions,
        summary: LogSummary,
    ) -> None:
        self._mapping, self._blocks, self._first, self._numbers = mapping, blocks, first, numbers
        self._options, self._summary = options, summary
        self._dates_options = options.model_copy(update={"time_unit": None})
        if not (options.time_unit or mapping.time[0].unit) and (unit := self._unit_by_dates()):
            self._options = options.model_copy(update={"time_unit": unit})
        self._times = self._reader(mapping.time, self._options, summary)
        self.unit, self.dated = self._times.unit, self._times.dated
        self._in_order = not (self.dated or mapping.cell or mapping.layout.polled)
        self._stepped = bool(find(mapping.columns, words.STEP, None))
        self._recent: Floats | None = None  # the last rows that were checked
        self._first_row: Floats | None = None
        self._recent_dates = pl.Series(dtype=pl.String)

    def read(self, block: Block) -> Floats:
        """Seconds, NaN where a row has no time."""
        return np.round(self._times.read(time_text(block, self._mapping.time)), TIME_DECIMALS)

    def strays(self, time_s: Floats) -> Flags:
        """Neware's exports write 0 in the first row of each step, amid times that rise."""
        last_s = 0.0 if self._recent is None else self._recent[-1, 0]
        first_s = time_s[~np.isnan(time_s)][:1] if self._first_row is None else self._first_row[:1]
        rising = np.all(np.diff(time_s[np.abs(time_s) > 0], prepend=last_s) >= 0)
        if not (self._in_order and rising and np.all(first_s == 0)):
            return np.zeros(len(time_s), np.bool_)
        before_s = np.fmax.accumulate(np.concatenate([[last_s], time_s]))[:-1]
        return np.asarray((time_s == 0) & (before_s > 0))

    def check(self, rows: Floats, block: Block, kept: Flags) -> None:
        """Take a block's rows in the order written."""
        if not (self._in_order and len(rows)):
            return
        self._first_row = rows[0].copy() if self._first_row is None else self._first_row
        earlier = rows[:0] if self._recent is None else self._recent
        rows = np.concatenate([earlier, rows])
        steps_s = np.diff(rows[:, 0])
        if self._mapping.dates:
            dates = pl.concat([self._recent_dates, time_text(block, self._mapping.dates).filter(kept)])
            self._recent_dates = dates.tail(2 * _RESTART_ROWS)
            self._compare_with_dates(steps_s, dates)
        self._refuse_restart(rows, steps_s, self._first_row)
        if np.any(steps_s < -_JITTER_S):
            self._summary.assume("its time goes backwards in places, and the rows are sorted by it (--time)")
        self._recent = rows[-2 * _RESTART_ROWS :].copy()

    def origin_s(self) -> float | None:
        """When time 0 was, by the dates that a tester writes beside its elapsed time, or above the table."""
        mapping, options = self._mapping, self._dates_options
        if not mapping.dates:
            return self._start_in_preamble()
        try:
            dates = self._reader(mapping.dates, options, self._summary)
        except AmbiguousDates:
            if not (order := mapping.layout.usual_date_order):
                raise
            self._summary.assume(
                f"dates are read month first, as {mapping.layout.name} usually writes them (--date-order)"
            )
            dates = self._reader(mapping.dates, options.model_copy(update={"date_order": order}), self._summary)
        except InputError:
            return None
        elapsed_s = self._reader(mapping.time, self._options, self._summary).read(time_text(self._first, mapping.time))
        origins_s = dates.read(time_text(self._first, mapping.dates)) - elapsed_s
        origins_s = origins_s[np.isfinite(origins_s)]
        return round(float(origins_s[0]), TIME_DECIMALS) if dates.dated and len(origins_s) else None

    def _start_in_preamble(self) -> float | None:
        text = pl.Series([self._mapping.table.preamble.started])
        options = self._dates_options.model_copy(update={"date_order": self._options.date_order or "mdy"})
        with suppress(InputError):
            column, layout = self._mapping.time[0], self._mapping.layout
            dates = Times(column, lambda: iter([text]), text, self._numbers, layout, options, self._summary)
            if dates.dated and np.isfinite(start_s := dates.read(text)[0]):
                return float(start_s)
        return None

    def _reader(self, columns: list[Column], options: LogOptions, summary: LogSummary) -> Times:
        def blocks() -> Iterator[pl.Series]:
            return (time_text(block, columns) for block in self._blocks(columns))

        # Only a time of day starts again at midnight, and no tester's column of hours is one.
        of_day = not (self._mapping.layout.tester or find(columns, words.ELAPSED, "time"))
        first = time_text(self._first, columns)
        return Times(columns[0], blocks, first, self._numbers, self._mapping.layout, options, summary, of_day)

    @cached_property
    def _other_clock(self) -> Times | None:
        """The dates, for comparing rows that lie close together. The order of day and month hardly matters then."""
        for order in (self._options.date_order, "mdy") if self._mapping.dates else ():
            with suppress(InputError):
                options = self._dates_options.model_copy(update={"date_order": order})
                dates = self._reader(self._mapping.dates, options, LogSummary())
                return dates if dates.dated else None
        return None

    def _unit_by_dates(self) -> str | None:
        """Maccor's TestTime, for one, may be in minutes and not say so."""
        if not self._mapping.dates:
            return None
        rows = self._first.fields.gather_every(max(1, len(self._first.fields) // _ROWS_COMPARED))
        some = Block(0, rows, 0)
        steps = np.diff(self._numbers.read(time_text(some, self._mapping.time))[0])
        if (steps > 0).sum() < 3 or not (dates := self._other_clock):
            return None
        ratios = np.diff(dates.read(time_text(some, self._mapping.dates)))[steps > 0] / steps[steps > 0]
        units = ("s", "ms", "us", "min", "h", "d")
        return next((unit for unit in units if np.mean(np.abs(ratios / UNITS[unit].scale - 1) < 0.2) > 0.7), None)

    def _compare_with_dates(self, steps_s: Floats, text: pl.Series) -> None:
        odd = np.flatnonzero((steps_s < -1) | (steps_s > _SUMMER_TIME_S))
        if not len(odd) or not (dates := self._other_clock):
            return
        date_steps_s = np.diff(dates.read(text))
        for row in odd:
            around_s = date_steps_s[max(0, row - _ROWS_COMPARED) : row + _ROWS_COMPARED]
            dates_go_on = np.all(around_s >= 0) and np.any((around_s > 0) & (around_s % 86_400 > 0))
            if dates_go_on and (steps_s[row] < 0 or steps_s[row] > date_steps_s[row] + _SUMMER_TIME_S):
                raise TimeIsOfSteps

    def _refuse_restart(self, rows: Floats, steps_s: Floats, first: Floats) -> None:
        """Sorting would shuffle together two tests, or two steps of a test, whose clocks both start at zero."""
        run = 2 if self._stepped else _RESTART_ROWS
        falls = np.concatenate(([0], np.cumsum(steps_s < 0)))
        back = np.flatnonzero(steps_s < 0)
        back = back[(back >= run - 1) & (back + run < len(rows))]
        for row in back[falls[back + run] - falls[back - run + 1] == 1]:
            before_s, after_s, later_s = rows[[row, row + 1, row + run], 0]
            near_start = abs(after_s - first[0]) <= 0.05 * (before_s - first[0]) or abs(after_s) <= 0.01 * before_s
            overlaps = first[0] < later_s <= before_s
            if near_start and overlaps and not np.array_equal(rows[row + 1], first, equal_nan=True):
                raise InputError(
                    f"its time starts again, from {before_s:g} s back to {after_s:g} s: "
                    "split the file there, or choose a column that keeps rising with --time"
                )


def time_text(block: Block, columns: list[Column]) -> pl.Series:
    """A spreadsheet adds midnight to a day, and a day in 1899 to a time of day."""
    if len(columns) == 1:
        return block.fields[columns[0].key]
    day, clock = (block.fields[column.key].str.strip_chars() for column in columns)
    return day.str.replace(r"[ T]00:00:00$", "") + " " + clock.str.replace(r"^1899-12-3\d ", "")
