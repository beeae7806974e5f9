"""A CAN frame."""

from typing import NamedTuple


class Frame(NamedTuple):
    time_s: float
    bus: str
    id: int
    data: bytes
    row: int = 0  # in its file
