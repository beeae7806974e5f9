"""What the screen can say of a reading."""

from enum import IntEnum


class Verdict(IntEnum):
    """Estimators use the valid readings, and currents that are `WRAPPED` or in a `DEAD_BAND`."""

    VALID = 0
    MISSING = 1
    SENTINEL = 2  # a logger's code for "no reading"
    IMPOSSIBLE = 3  # not even a failing cell gives it
    SENSE_WIRE = 4  # one of two neighbours that err by equal and opposite amounts
    EXTREME = 5  # true only of a failing cell, as in a thermal runaway: for the alarms to weigh
    # The rest show only against the rows before.
    FROZEN = 6  # an old reading, sent again
    STUCK = 7  # a current that stays put while the voltage shows a changing load
    WRAPPED = 8  # a current that overflowed its 16 bits, and has been put right
    DEAD_BAND = 9  # a current of zero that hides a small one
