"""Turns a flickering condition into episodes: slow to open, slower to close."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.samples import Floats, Integers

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
    """See the rows of a state array as named fields. This takes a tenth of the time of `view`."""
    return np.frombuffer(values, fields)


# An alarm opens after `looks` in a row that span `open_s`, and closes when `close_s` have been clear.
RULE = layout("looks", "open_s", "close_s")

# A pack has five for each cell, so they are packed into the room of four floats.
LATCH = np.dtype(
    [
        ("since_s", np.float64),  # of the last change of level
        ("run_since_s", np.float64),  # the run is the latest looks, if all were clear or all above `level`
        ("run_looks", np.int32),
        ("size", np.float32),  # of the fault when it was last reported
        ("run_level", np.int16),  # the mildest of the run
        ("level", np.int16),  # CLEAR while it is closed
        ("changed", np.int16),
        ("repeats", np.int16),  # episodes that each began within a week of the one before
    ]
)

_CLEAR_LOOKS = 3.0
_GROWTH = 1.5  # a fault that has grown by this much is described again
# What keeps coming back is one problem. From its third episode on, it takes a clear week to close,
# or a clear day if it is critical.
_CHRONIC_REPEATS, _CHRONIC_S = 3, 7 * DAY_S


@helper
def look(latch: Record, rule: Record, time_s: float, level: int, size: float) -> bool:
    """Take one look. True, with `changed` set, if the alarm opened, grew or closed."""
    if level == UNKNOWN:
        return False
    worse, clearing = level > max(latch.level, LINGERS), level == CLEAR and latch.level != CLEAR
    if not (worse or clearing):
        latch.run_looks = 0
        if level == latch.level != CLEAR and size > _GROWTH * latch.size:
            latch.changed, latch.size = 1, size
        return bool(latch.changed)
    if latch.run_looks == 0 or clearing != (latch.run_level == CLEAR):
        latch.run_looks, latch.run_level, latch.run_since_s = 0, level, time_s
    latch.run_looks, latch.run_level = latch.run_looks + 1, min(latch.run_level, level)
    looks, span_s = (rule.looks, rule.open_s) if worse else (_CLEAR_LOOKS, _closing_s(latch, rule))
    if latch.run_looks >= looks and time_s - latch.run_since_s >= span_s:
        if latch.level == CLEAR:
            latch.repeats = min(latch.repeats + 1, _CHRONIC_REPEATS) if time_s - latch.since_s < _CHRONIC_S else 1
        latch.level, latch.since_s, latch.size = latch.run_level, latch.run_since_s, size
        latch.changed, latch.run_looks = 1, 0
    return bool(latch.changed)


@helper
def _closing_s(latch: Record, rule: Record) -> float:
    chronic_s = _CHRONIC_S if latch.level < CRITICAL else DAY_S
    return float(max(rule.close_s, chronic_s) if latch.repeats == _CHRONIC_REPEATS else rule.close_s)


@kernel
def look_at_each(latches: Records, rules: Records, time_s: float, levels: Integers, sizes: Floats) -> bool:
    """A look for each latch, all by the first rule."""
    changed = False
    for index in range(len(latches)):
        changed |= look(latches[index], rules[0], time_s, levels[index], sizes[index])
    return changed
