"""Joins the frames of an ISO-TP answer (ISO 15765-2) that some other tester asked for. It never sends."""

from typing import NamedTuple

_SINGLE, _FIRST, _CONSECUTIVE = 0, 1, 2
_TIMEOUT_S = 1.5  # the standard allows 1 s between frames, and some loggers' clocks have only whole seconds


class Answer(NamedTuple):
    time_s: float  # of its first frame, by when its values had been read
    payload: bytes


class Joiner:
    """For the frames of one id."""

    def __init__(self) -> None:
        self.broken = 0
        self._payload: bytearray | None = None
        self._length = self._sequence = self._full_frame = 0
        self._first_s = self._last_s = 0.0

    def take(self, time_s: float, data: bytes) -> Answer | None:
        kind, low = divmod(data[0], 16) if len(data) > 1 else (-1, 0)
        if kind in (_SINGLE, _FIRST):
            self._give_up()
        if kind == _SINGLE:
            start, length = (1, low) if low else (2, data[1])  # CAN FD has the length in a byte of its own
            return Answer(time_s, data[start : start + length]) if len(data) >= start + length else None
        if kind == _FIRST:
            self._payload, self._length, self._sequence = bytearray(data[2:]), low * 256 + data[1], 1
            self._first_s = self._last_s = time_s
            self._full_frame = len(data)
        elif kind == _CONSECUTIVE and self._payload is not None:
            return self._go_on(self._payload, time_s, low, data)
        return None

    def _go_on(self, payload: bytearray, time_s: float, sequence: int, data: bytes) -> Answer | None:
        payload += data[1:]
        whole = len(payload) >= self._length
        # A frame that is cut short would shift every value after it.
        cut = self._full_frame < 8 or (len(data) != self._full_frame and not whole)
        if cut or sequence != self._sequence % 16 or abs(time_s - self._last_s) > _TIMEOUT_S:
            self._give_up()
            return None
        self._sequence, self._last_s = self._sequence + 1, time_s
        if not whole:
            return None
        self._payload = None
        return Answer(self._first_s, bytes(payload[: self._length]))

    def _give_up(self) -> None:
        self.broken += self._payload is not None
        self._payload = None
