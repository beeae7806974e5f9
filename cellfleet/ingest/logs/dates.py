"""Reads dates in their many spellings, and turns local times into Unix seconds."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.ingest.logs.numbers import tidy
from cellfleet.ingest.logs.options import fixed_offset_s

LARGEST_S = 1e11

_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?<a>[0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?<mark>[-/. 年년]) ?"
    r"(?<b>[0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., 月월]{1,2}(?<c>[0-9]{1,4})[日일.]?"
    r"(?:[t ,_-]{0,3}(?<early_half>上午|下午|午前|午後|오전|오후)? ?"
    r"(?<hour>[0-9]{1,2})[:.时時-](?<minute>[0-9]{1,2})分?(?:[:.-]?(?<second>[0-9]{1,2}(?:[.,:][0-9]+)?)秒?)?)?"
    r" ?(?<half>[ap])?(?:\.?m\.?)? ?(?<utc>z|utc|gmt)?"
    r"(?:(?<sign>[-+])(?<zone_h>[0-9]{1,2}):?(?<zone_min>[0-9]{2})?)?$"
)
_COMPACT = r"^([12]\d{3})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)"
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}
_AFTERNOON = ("p", "下午", "午後", "오후")
_ORDERS = ("dmy", "mdy", "ymd")


class AmbiguousDates(InputError):
    pass


def split_dates(text: pl.Series) -> pl.DataFrame:
    """Each date's parts as text, null where it is no date."""
    spaced = tidy(text).str.replace_all(r"\s+", " ").str.replace(_COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}")
    return spaced.str.extract_groups(_DATE).struct.unnest()


def find_order(blocks: Iterable[pl.Series]) -> str:
    """The order of day, month and year under which the dates exist. It reads on until they show it."""
    misfits, example, dotted = dict.fromkeys(_ORDERS, 0), None, False
    for text in blocks:
        parts = split_dates(text)
        days = np.array([_days(parts, order) for order in _ORDERS])
        differing = (np.nanmax(days, axis=0, initial=-np.inf) > np.nanmin(days, axis=0, initial=np.inf)).nonzero()[0]
        if example is None and len(differing):
            example, dotted = text[int(differing[0])], parts["mark"][int(differing[0])] == "."
        for order, missing in zip(_ORDERS, np.isnan(days) & ~np.isnan(days).all(axis=0), strict=True):
            misfits[order] += int(missing.sum())
        best, second, _ = sorted(misfits, key=misfits.__getitem__)
        if misfits[second] > 10 * misfits[best]:
            return best
        if example is None and not parts["a"].str.contains(r"^\d\d?$").any():
            return best  # years come first or months have names, so the order is never used
    if not misfits["dmy"] and (dotted or (example is None and not misfits["mdy"])):
        return "dmy"  # nobody writes the month first with dots
    fitting = [order for order in _ORDERS if not misfits[order]]
    if example is None and fitting:
        return fitting[0]
    flags = " or ".join(f"--date-order {order}" for order in fitting or _ORDERS)
    problem = (
        f"the date {example!r} can be read in more than one way"
        if fitting
        else "the dates mix day-first and month-first"
    )
    raise AmbiguousDates(f"{problem}: settle it with {flags}")


def _days(parts: pl.DataFrame, order: str) -> Floats:
    """Days since 1970, NaN for a date that does not exist. `order` applies where the date shows none."""
    a, b, c = (_number(parts[name]) for name in "abc")
    a_month, b_month = (
        parts[name].str.head(3).replace_strict(_MONTHS, default=None, return_dtype=pl.Float64).to_numpy()
        for name in "ab"
    )
    a_named, b_named = ~np.isnan(a_month), ~np.isnan(b_month)
    year_first = (a > 99) | ((order == "ymd") & ~a_named & ~b_named)
    month_first = a_named | ((order == "mdy") & ~year_first & ~b_named)
    year = np.where(year_first, a, c)
    month = np.where(month_first, np.fmax(a, a_month), np.fmax(b, b_month))
    day = np.where(year_first, c, np.where(month_first, b, a))
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    exists = (year >= 1899) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(exists, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(np.int64) for each in (months, months + 1))
    return np.where(exists & (day <= following - first), first + day - 1, np.nan)


def _number(text: pl.Series, default: float = np.nan) -> Floats:
    return text.cast(pl.Float64, strict=False).fill_null(default).to_numpy()


def local_seconds(parts: pl.DataFrame, order: str) -> tuple[Floats, Floats]:
    """Seconds since 1970 on the wall clock, and the offset from UTC where a date states one."""
    hour, minute = _number(parts["hour"], 0), _number(parts["minute"], 0)
    second = _number(parts["second"].str.replace("[,:]", "."), 0)
    half = parts["half"].fill_null(parts["early_half"])
    afternoon = half.is_in(_AFTERNOON).fill_null(False).to_numpy()
    hour = np.where(half.is_null().to_numpy() | (hour > 12), hour, hour % 12 + 12 * afternoon)
    clock_s = np.where((hour <= 24) & (minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)
    offset_s = 3600 * _number(parts["zone_h"]) + 60 * _number(parts["zone_min"], 0)
    offset_s = np.where((parts["sign"] == "-").fill_null(False).to_numpy(), -offset_s, offset_s)
    offset_s[np.isnan(offset_s) & parts["utc"].is_not_null().to_numpy()] = 0.0
    return 86400 * _days(parts, order) + clock_s, offset_s


class Zone:
    """Turns wall-clock times, in the order logged, into Unix seconds."""

    def __init__(self, name: str) -> None:
        self._name, self._offset_s = name, fixed_offset_s(name)
        self._previous_s = -np.inf

    def unix_seconds(self, local_s: Floats) -> Floats:
        if self._offset_s is not None:
            return local_s - self._offset_s
        local_s = np.where(np.abs(local_s) < LARGEST_S, local_s, np.nan)
        local_ms = pl.Series(np.round(local_s * 1e3)).cast(pl.Int64, strict=False).cast(pl.Datetime("ms"))
        try:
            early_s, late_s = (
                local_ms.dt.replace_time_zone(self._name, ambiguous=choice, non_existent="null")
                .dt.epoch("ms")
                .cast(pl.Float64)
                .to_numpy()
                / 1e3
                for choice in ("earliest", "latest")
            )
        except pl.exceptions.ComputeError:
            raise InputError(f"the time zone {self._name!r} is not known: give --timezone as an offset") from None
        # When summer time ends an hour is logged twice. The second pass begins where the clock steps back.
        for row in np.flatnonzero(late_s > early_s):
            if early_s[row] < self._previous_s - 60 and self._previous_s - early_s[row] <= 7200:
                early_s[row] = late_s[row]
            self._previous_s = early_s[row]
        return np.asarray(early_s)
