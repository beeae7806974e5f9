"""Reads a time column, which may hold numbers, durations or dates."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, find
from cellfleet.ingest.logs.dates import LARGEST_S, Zone, find_order, local_seconds, split_dates
from cellfleet.ingest.logs.layouts import UNKNOWN, Layout
from cellfleet.ingest.logs.numbers import Numbers, matches, tidy
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.units import UNITS, unit_in_values

_DAY_S = 86400.0
_NEVER_S = 2 * LARGEST_S
UNIX_RANGE_S = (6e8, 4e9)  # 1989 to 2096: no test runs so long that its elapsed time gets here
_SERIAL_RANGE_D = (32874, 73051)  # 1990 to 2100, as spreadsheets count days
_SAMPLE_ROWS = 500
_DURATION = (
    r"^:?(?:(?<days>\d+)(?: ?d(?:ays?)?,? ?|[ .:-]))??"
    r"(?:(?<hours>\d+):)?(?<minutes>\d+):(?<seconds>\d\d?(?:[.,]\d+)?)$"
)
_MILLISECONDS = r"(:\d\d:\d\d)[:.](\d{3})(?:[:.]\d{3})?$"  # Neware's h:m:s:ms:us
# A spreadsheet shows a duration as a date in the first days of its calendar.
_SPREADSHEET_ZERO_S = -25568 * _DAY_S


class Times:
    """Decides from a first block what the column holds, then reads every block that way."""

    def __init__(
        self,
        column: Column,
        blocks: Callable[[], Iterator[pl.Series]],
        first: pl.Series,
        numbers: Numbers,
        layout: Layout,
        options: LogOptions,
        summary: LogSummary,
        of_day: bool = True,
    ) -> None:
        self._column, self._numbers, self._summary = column, numbers, summary
        self._time_unit, self._numbers_turn = options.time_unit, layout.time_of_day
        self._zone_given = options.timezone is not None
        self._zone_name = options.timezone or layout.timezone or "+00:00"
        self._zone = Zone(self._zone_name)
        self._last_clock_s, self._turns, self._turn_s = np.nan, 0, _DAY_S if of_day else _NEVER_S
        sample = first.drop_nulls()
        sample = sample.gather_every(max(1, len(sample) // _SAMPLE_ROWS))
        stated = options.time_unit or column.unit or unit_in_values(sample, "time")
        values = numbers.read(sample, stated)[0]
        count = int(np.isfinite(values).sum())
        if 2 * count > len(sample) and not _is_compact_date(values):
            if stated and not options.time_unit and np.nanmedian(values) * UNITS[stated].scale > LARGEST_S:
                summary.assume(f"{column.label!r} is too large to be in {stated} (--time-unit)")
                stated = None
            self.unit = stated or self._infer_unit(values[np.isfinite(values)], layout)
            self._read = self._read_numbers
            self.dated = self.unit == "excel" or bool(np.nanmedian(values) * UNITS[self.unit].scale > UNIX_RANGE_S[0])
        elif np.isfinite(_durations(sample)).sum() > split_dates(sample)["a"].count() / 2:
            self.unit, self._read, self.dated = "h:mm:ss", self._read_durations, False
            if not matches(sample, r":.*:"):
                self._settle_short_durations(sample)
        elif split_dates(sample)["a"].count():
            self._order = options.date_order or find_order(blocks())
            self.unit, self._read, self.dated = "date", self._read_dates, True
        elif count:
            self.unit, self._read, self.dated = stated or "s", self._read_numbers, False
        else:
            example = f", such as {sample[0][:40]!r}," if len(sample) else ""
            raise InputError(f"the values of {column.label!r}{example} are not times: choose others with --time")

    def read(self, text: pl.Series) -> Floats:
        """Seconds, NaN where a row has no time."""
        time_s = self._read(text)
        return np.where(np.abs(time_s) < LARGEST_S, time_s, np.nan)

    def _settle_short_durations(self, sample: pl.Series) -> None:
        """A spreadsheet that saves 6:47:47.7 writes 47:47.7, but 12:05 may as well be five past noon."""
        if self._time_unit == "h":
            self.unit = "h:mm"
        elif self._time_unit == "min" or matches(sample, "[.,]") or np.nanmax(_durations(sample)) >= 24 * 60:
            self.unit, self._turn_s = "mm:ss", 3600.0
            self._summary.assume(f"{self._column.label!r} has no hours: one is added whenever the minutes start again")
        else:
            raise InputError(
                f"times like {sample[0][:40]!r} could start with hours or minutes: "
                "say which with --time-unit h or --time-unit min"
            )

    def _infer_unit(self, values: Floats, layout: Layout) -> str:
        usual, label = float(np.median(values)), self._column.label
        for unit in ("s", "ms", "us", "ns"):
            if UNIX_RANGE_S[0] < usual * UNITS[unit].scale < UNIX_RANGE_S[1]:
                return unit
        if _SERIAL_RANGE_D[0] < usual < _SERIAL_RANGE_D[1] and np.any(values % 1):
            if "date" in self._column.name or (find([self._column], words.DATES, "time") and layout is not UNKNOWN):
                return "excel"
            if np.ptp(values) < 0.1 * len(values):
                raise InputError(
                    f"{label!r} holds numbers like {usual:.5f}, which could be a spreadsheet's dates or seconds: "
                    "say which with --time-unit excel or --time-unit s"
                )
        if not layout.usual_units or not find([self._column], words.ELAPSED, "time"):
            self._summary.assume(f"{label!r} states no unit and is read as seconds (--time-unit)")
        return "s"

    def _read_numbers(self, text: pl.Series) -> Floats:
        unit = UNITS[self.unit]
        time_s = self._numbers.read(text, self.unit)[0].clip(-1e30, 1e30) * unit.scale + unit.offset
        if self.unit == "excel":
            return self._from_local(np.round(time_s, 3))
        return self._unwrapped(time_s) if self._numbers_turn else time_s

    def _read_durations(self, text: pl.Series) -> Floats:
        return self._unwrapped(_durations(text) * (60 if self.unit == "h:mm" else 1))

    def _unwrapped(self, time_s: Floats) -> Floats:
        """A time of day falls back at midnight, and minutes without their hours at each hour."""
        known = np.flatnonzero(np.isfinite(time_s))
        if len(known):
            clock_s = np.concatenate(([self._last_clock_s], time_s[known]))
            crossings = (np.diff(clock_s) < -self._turn_s * 0.75) & (clock_s[:-1] < self._turn_s)
            time_s[known] += self._turn_s * (self._turns + np.cumsum(crossings))
            self._last_clock_s, self._turns = clock_s[-1], self._turns + int(crossings.sum())
        return time_s

    def _read_dates(self, text: pl.Series) -> Floats:
        local_s, offset_s = local_seconds(split_dates(text), self._order)
        time_s = local_s - offset_s
        unzoned = np.isnan(offset_s) & ~np.isnan(local_s)
        if unzoned.any():
            time_s[unzoned] = self._from_local(local_s[unzoned])
        return time_s

    def _from_local(self, local_s: Floats) -> Floats:
        if not self._zone_given:
            self._summary.assume(f"dates name no time zone and are read as UTC{self._zone_name} (--timezone)")
        return self._zone.unix_seconds(local_s)


def _is_compact_date(values: Floats) -> bool:
    return bool(1970e10 < np.median(values[np.isfinite(values)]) < 2100e10)


def _durations(text: pl.Series) -> Floats:
    text = tidy(text)
    pointed = text.str.replace(",", ".", literal=True).str.replace(_MILLISECONDS, "${1}.${2}")
    parts = pointed.str.extract_groups(_DURATION).struct.unnest()
    days, hours, minutes, seconds = parts.cast(pl.Float64, strict=False).to_numpy().T
    time_s: Floats = _DAY_S * np.nan_to_num(days) + 3600 * np.nan_to_num(hours) + 60 * minutes + seconds
    as_dates = text.str.contains("^(?:1899-12|1900-)").fill_null(False)
    if text.str.contains("^1900-03").any():  # the calendar has a 29 February 1900, which is lost here
        raise InputError("a workbook's durations of 60 days or more cannot be read: save it as CSV")
    if as_dates.any():
        time_s[as_dates.to_numpy()] = local_seconds(split_dates(text.filter(as_dates)), "ymd")[0] - _SPREADSHEET_ZERO_S
    return time_s
