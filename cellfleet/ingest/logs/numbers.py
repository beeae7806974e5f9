"""Reads numbers as people and spreadsheets write them."""

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.ingest.logs.units import UNITS

# "1,234" and "1.234" are the only spellings whose value depends on the file's decimal mark.
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_COMMA_DECIMAL = r"^[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+),\d+(?:e[-+]?\d+)?$|^[-+]?[1-9]\d{0,2}(?:\.\d{3}){2,}$"
_POINT_DECIMAL = r"^[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{3})+)\.\d+(?:e[-+]?\d+)?$|^[-+]?[1-9]\d{0,2}(?:,\d{3}){2,}$"
_MISSING = r"^(?:|none|null|unavailable|unknown|invalid|nil|nan|nat|n\.?/?a\.?|<na>|\\n|-+|—|\?|#.*)$"


def tidy(text: pl.Series) -> pl.Series:
    """Without differences of case, width and padding, or a spreadsheet's ways to mark text."""
    return text.str.normalize("NFKC").str.to_lowercase().str.strip_chars(" \t'\"=\x1a")


def matches(text: pl.Series, pattern: str) -> int:
    return int(text.str.contains(pattern).sum())


def _bare(text: pl.Series, unit: str | None = None) -> pl.Series:
    """Only the sign, the digits and their marks."""
    text = tidy(text).str.replace_all("[−–]", "-")
    suffix = r"[^\d.,)-]*" if unit is None else f"(?:{UNITS[unit].spellings})"
    text = text.str.replace(rf"(\d) ?{suffix}$", "${1}")
    return text.str.replace_all(r"[ '’](\d{3})", "${1}").str.replace(r"^\((\d.*)\)$|^(\d.*)-$", "-${1}${2}")


class Numbers:
    """Holds the file's decimal mark, once some value has shown it."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal

    def learn(self, text: pl.Series, volts: pl.Series) -> None:
        """Look at a block's numbers. No cell has a thousand volts, so a comma in `volts` is a decimal one."""
        if self.decimal is not None:
            return
        if not text.str.contains(",", literal=True).any():
            if text.head(100_000).str.contains(r"\.(?:\d\d?|\d{4,})$").any():
                self.decimal = "point"
            return
        text = _bare(text)
        either = text.str.contains(_EITHER)
        clear = text.filter(~either)
        commas = matches(clear, _COMMA_DECIMAL) + matches(volts, ",")
        points = matches(clear, _POINT_DECIMAL) + matches(volts, r"\.")
        doubtful = text.filter(either)
        if max(commas, points) > 10 * min(commas, points):
            self.decimal = "comma" if commas > points else "point"
        elif doubtful.str.contains(",", literal=True).any():
            example = doubtful.filter(doubtful.str.contains(",", literal=True))[0]
            raise InputError(
                f"the comma in {example!r} could mark decimals or thousands: "
                "say which with --decimal comma or --decimal point"
            )

    def read(self, text: pl.Series, unit: str | None = None) -> tuple[Floats, Flags]:
        """The values, NaN where there is none; and which fields held something that is no number."""
        quick = text
        if self.decimal == "comma":
            quick = text.str.replace(".", "_", literal=True).str.replace(",", ".", literal=True)
        parsed = quick.cast(pl.Float64, strict=False)
        values = parsed.to_numpy(writable=True)
        unreadable = np.zeros(len(text), np.bool_)
        if parsed.null_count() > text.null_count():
            odd = (parsed.is_null() & text.is_not_null()).arg_true()
            spellings = text.gather(odd).unique()
            fields = text.gather(odd).replace_strict(spellings, pl.int_range(len(spellings), eager=True))
            careful = self._read_carefully(spellings, unit)
            failed = careful.is_null() & ~tidy(spellings).str.contains(_MISSING)
            values[odd.to_numpy()] = careful.gather(fields).to_numpy()
            unreadable[odd.to_numpy()] = failed.gather(fields).to_numpy()
        return values, unreadable

    def _read_carefully(self, text: pl.Series, unit: str | None) -> pl.Series:
        bare = pl.lit(_bare(text, unit or "s"))
        as_comma = bare.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
        as_point = bare.str.replace_all(",", "", literal=True)
        number = (
            pl.when(bare.str.contains(_EITHER))
            .then(as_comma if self.decimal == "comma" else as_point)
            .when(bare.str.contains(_COMMA_DECIMAL))
            .then(as_comma)
            .when(bare.str.contains(_POINT_DECIMAL))
            .then(as_point)
            .otherwise(bare)
        )
        return pl.select(number.cast(pl.Float64, strict=False)).to_series()
