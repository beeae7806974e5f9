"""Where in a device's topics and messages its readings are."""

import re
from functools import lru_cache
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from cellfleet.estimators.core.spec import MAX_CELLS, Checked

Quantity: TypeAlias = Literal[
    "current_a",
    "voltage_v",
    "temperature_c",
    "pack_voltage_v",
    "cell_min_v",
    "cell_max_v",
    "vehicle_soc",
    "vehicle_soh",
    "vehicle_capacity_ah",
    "odometer_km",
]
# There is one of these for each cell or probe.
NUMBERED: tuple[Quantity, ...] = ("voltage_v", "temperature_c")

MAX_ADDRESS_CHARS = 256
_MOST_WILDCARDS = 2  # each more would multiply the time that a match can take
_MARKS = re.compile(r"(\{n\}|\{battery\}|[*+#])")

_Pattern: TypeAlias = Annotated[str, Field(max_length=MAX_ADDRESS_CHARS, pattern=r"^[^\x00-\x1f]*$")]


class Signal(Checked):
    """In `topic` and `path`, `{n}` is a cell's or probe's number, `*` any text within a level, and `#` any at all."""

    quantity: Quantity = Field(description="As in a JSON frame. `voltage_v` is a cell's.")
    topic: _Pattern = Field("#", description="After the prefix. `{battery}` in it tells batteries or vehicles apart.")
    path: _Pattern = Field("", description="Keys joined by dots; a list's items count from 1. Default: the message.")
    scale: float = Field(1.0, ge=-1e6, le=1e6, description="Negative for a current that is positive in discharge.")
    offset: float = Field(0.0, ge=-1e6, le=1e6, description="Added after scaling.")
    first: int = Field(1, ge=0, le=1, description="What `{n}` is for the first cell or probe.")
    number: int = Field(1, ge=1, le=MAX_CELLS, description="The cell or probe at which this reading or list starts.")
    unchanged_s: float = Field(0.0, ge=0, le=86_400, description="For so long, silence means that it has not changed.")
    resent: bool = Field(False, description="The device now and then sends its last value again, however old.")
    fallback: bool = Field(False, description="Used only if no other signal gives this quantity.")

    @model_validator(mode="after")
    def _check_marks(self) -> Self:
        marks = [_MARKS.findall(self.topic), _MARKS.findall(self.path)]
        if "{" in _MARKS.sub("", self.topic + self.path) or "{battery}" in marks[1]:
            raise ValueError("a topic may hold {n} and {battery}, and a path only {n}")
        numbers = (marks[0] + marks[1]).count("{n}")
        if numbers > (self.quantity in NUMBERED) or marks[0].count("{battery}") > 1:
            raise ValueError("{battery} may stand once, and {n} once in a signal of voltage_v or temperature_c")
        if any(len(each) - each.count("{n}") > _MOST_WILDCARDS for each in marks):
            raise ValueError(f"a topic or a path may hold at most {_MOST_WILDCARDS} of *, # and {{battery}}")
        if not self.scale:
            raise ValueError("scale cannot be 0")
        return self


class Mapping(Checked):
    """A message is a number, numbers with commas, or JSON. A JSON list of objects is so many messages."""

    signals: tuple[Signal, ...] = Field(min_length=1, max_length=300)
    battery_path: _Pattern | None = Field(None, description="Where a message names its battery or vehicle.")
    time_path: _Pattern | None = Field(
        None, description="Where it has its own time: Unix seconds or ms, or RFC 3339. Default: when it arrives."
    )


@lru_cache(maxsize=4096)
def compiled(pattern: str, separator: str) -> re.Pattern[str]:
    within = f"[^{separator}]*"
    # A wildcard takes as little as it can, so that it leaves {n} all of its digits.
    marks = {"{n}": "(?P<n>[0-9]{1,4})", "{battery}": f"(?P<battery>{within}?)", "#": ".*?"}
    marks["*"] = marks["+"] = f"{within}?"
    return re.compile("".join(marks.get(part) or re.escape(part) for part in _MARKS.split(pattern)))


def is_literal(pattern: str) -> bool:
    return not _MARKS.search(pattern)
