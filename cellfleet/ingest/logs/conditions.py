"""The `--where` option: which rows of a table, or which CAN frames, are the battery's."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import polars as pl

from cellfleet.ingest.logs.numbers import tidy
from cellfleet.ingest.logs.units import plain

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "!=": operator.ne,
    ">=": operator.ge,
    "<=": operator.le,
    "=": operator.eq,
    ">": operator.gt,
    "<": operator.lt,
}


@dataclass(frozen=True, slots=True)
class Condition:
    name: str
    comparison: str
    text: str
    number: float | None

    @classmethod
    def parse(cls, words: str) -> Self:
        parts = [part.strip() for part in re.split(f"({'|'.join(_COMPARISONS)})=?", words, maxsplit=1)]
        if len(parts) != 3 or not all(parts):
            raise ValueError("not a condition such as DeviceName=LEFT or Page>2")
        name, comparison, text = parts
        number = float(text) if re.fullmatch(r"-?[0-9]{1,15}(?:\.[0-9]+)?", text) else None
        if number is None and comparison not in ("=", "!="):
            raise ValueError(f"{comparison} needs a number")
        return cls(name, comparison, plain(text), number)

    def holds(self, value: float) -> bool:
        return self.number is not None and bool(_COMPARISONS[self.comparison](value, self.number))

    def holds_text(self, text: str) -> bool:
        return (plain(text) == self.text) != (self.comparison == "!=")

    def blank_others(self, fields: pl.DataFrame, key: str) -> pl.DataFrame:
        """Empty the rows that fail, so that the rest keep their numbers."""
        text = tidy(fields[key])
        sides = (text, self.text) if self.number is None else (text.cast(pl.Float64, strict=False), self.number)
        return fields.select(pl.when(_COMPARISONS[self.comparison](*sides)).then(pl.all()))
