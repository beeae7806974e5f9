"""Turns a flickering condition into episodes: slow to open, slower to close."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.compiled import helper, kernel
from cellfleet.estimators.samples import Floats, Integers

# One element of a structured array, and the array.
Record: TypeAlias = Any
Records: TypeAlias = NDArray[np.void]

DAY_S = 86_400.0


class Level(IntEnum):
    """What one look at a condition shows."""

    UNKNOWN = -1
    CLEAR = 0
    LINGERS = 1  # too little to open an alarm, too much to close one
    INFO = 2
    WARNING = 3
    CRITICAL = 4


UNKNOWN, CLEAR, LINGERS, INFO, WARNING, CRITICAL = map(int, Level)


def layout(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, float) for name in names])


def records(values: Floats, fields: np.dtype[np.void]) -> Records:
    """See the last axis of a state array as named fields."""
    return values.view(fields)[..., 0]


# An alarm opens after `looks` in a row that span `open_s`, and closes when `close_s` have been clear.
RULE = layout("looks", "open_s", "close_s")

LATCH = layout(
    "level",  # CLEAR while it is closed
    "changed",
    "size",  # of the fault when it was last reported
    "since_s",
    "worse_level",  # this and the next two: the run of looks above `level`
    "worse_looks",
    "worse_since_s",
    "clear_looks",
    "clear_since_s",
    "repeats",  # episodes that each began within a week of the one before
)

_CLEAR_LOOKS = 3
_GROWTH = 1.5  # a fault that has grown by this much is described again
# What keeps coming back is one problem. From its third episode on, it takes a clear week to close,
# or a clear day if it is critical.
_CHRONIC_REPEATS, _CHRONIC_S = 3, 7 * DAY_S


@helper
def look(latch: Record, rule: Record, time_s: float, level: int, size: float) -> bool:
    """Take one look. True, with `changed` set, if the alarm opened, grew or closed."""
    if level == UNKNOWN:
        return False
    if level > max(latch.level, LINGERS):
        if latch.worse_looks == 0:
            latch.worse_level, latch.worse_since_s = level, time_s
        latch.worse_level, latch.worse_looks = min(latch.worse_level, level), latch.worse_looks + 1
    else:
        latch.worse_looks = 0
    if latch.worse_looks >= rule.looks and time_s - latch.worse_since_s >= rule.open_s:
        if latch.level == CLEAR:
            latch.repeats = latch.repeats + 1 if time_s - latch.since_s < _CHRONIC_S else 1
        latch.level, latch.since_s, latch.size = latch.worse_level, latch.worse_since_s, size
        latch.changed, latch.worse_looks, latch.clear_looks = 1, 0, 0
    elif latch.level != CLEAR and level != CLEAR:
        latch.clear_looks = 0
        if level == latch.level and size > _GROWTH * latch.size:
            latch.changed, latch.size = 1, size
    elif latch.level != CLEAR:
        if latch.clear_looks == 0:
            latch.clear_since_s = time_s
        latch.clear_looks += 1
        chronic_s = _CHRONIC_S if latch.level < CRITICAL else DAY_S
        close_s = max(chronic_s, rule.close_s) if latch.repeats >= _CHRONIC_REPEATS else rule.close_s
        if latch.clear_looks >= _CLEAR_LOOKS and time_s - latch.clear_since_s >= close_s:
            latch.changed, latch.level, latch.since_s = 1, CLEAR, latch.clear_since_s
    return bool(latch.changed)


@kernel
def look_at_each(latches: Records, rules: Records, time_s: float, levels: Integers, sizes: Floats) -> bool:
    """A look for each latch, all by the first rule."""
    changed = False
    for index in range(len(latches)):
        changed |= look(latches[index], rules[0], time_s, levels[index], sizes[index])
    return changed
