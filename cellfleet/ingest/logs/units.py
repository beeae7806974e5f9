"""The units that logs use, how people spell them, and how they convert to ours."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeAlias

import polars as pl

Quantity: TypeAlias = Literal["time", "current", "voltage", "temperature"]


@dataclass(frozen=True, slots=True)
class Unit:
    quantity: Quantity
    scale: float
    offset: float = 0.0
    spellings: str = ""  # a pattern for lower-case text


# A degree sign read in the wrong code page can turn into any character or two.
_DEGREES = r"(?:deg(?:rees?)?[ _.]?|o|\?|[^\x00-\x7f]{1,2} ?)?"

UNITS = {
    "s": Unit("time", 1.0, spellings=r"s|secs?|seconds?|秒|(?:hours in )?h+:m+(?:in)?:s+(?:[.:]\w+){0,2}"),
    "ms": Unit("time", 1e-3, spellings="ms|msec|millis|milliseconds?"),
    "us": Unit("time", 1e-6, spellings="[uμ]s|microseconds?"),
    "ns": Unit("time", 1e-9, spellings="ns|nanoseconds?"),
    "min": Unit("time", 60.0, spellings="mins?|minutes?"),
    "h": Unit("time", 3600.0, spellings="h|hrs?|(?:decimal )?hours?"),
    "d": Unit("time", 86400.0, spellings="d|days?"),
    "excel": Unit("time", 86400.0, -25569 * 86400.0),
    "A": Unit("current", 1.0, spellings="a|а|amps?|amperes?"),
    "mA": Unit("current", 1e-3, spellings="ma|mamps?|milliamps?|milliamperes?"),
    "uA": Unit("current", 1e-6, spellings="[uμ]a"),
    "kA": Unit("current", 1e3, spellings="ka"),
    "gbt32960": Unit("current", 0.1, -1000.0),
    "V": Unit("voltage", 1.0, spellings="v|в|volts?"),
    "mV": Unit("voltage", 1e-3, spellings="mv|mvolts?|millivolts?"),
    "uV": Unit("voltage", 1e-6, spellings="[uμ]v"),
    "C": Unit("temperature", 1.0, spellings=_DEGREES + "(?:c|с|celsius)"),
    "F": Unit("temperature", 5 / 9, -160 / 9, _DEGREES + "(?:f|fahrenheit)"),
    "K": Unit("temperature", 1.0, -273.15, "k|kelvin"),
    "C+40": Unit("temperature", 1.0, -40.0),
}

_NAMES = [name for name, unit in UNITS.items() if unit.spellings]
_ANY_UNIT = re.compile("|".join(f"(?P<{name}>{UNITS[name].spellings})" for name in _NAMES))


def plain(text: str) -> str:
    """Text without differences of case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unit_named(text: str) -> str | None:
    match = _ANY_UNIT.fullmatch(plain(text).strip("[]() "))
    return match.lastgroup if match else None


def unit_in_values(text: pl.Series, quantity: Quantity) -> str | None:
    """The unit typed beside the first value, as in "3.91 V"."""
    for value in text.drop_nulls().head(1):
        suffix = re.fullmatch(r"[-+−\d\s.,]*\d\s*(\D{1,12})", value.strip()[:60])
        unit = unit_named(suffix[1]) if suffix else None
        if unit and UNITS[unit].quantity == quantity:
            return unit
    return None
