"""Takes one signal's value from a payload.

cantools decodes a message whole or not at all. Real frames are shorter than their DBC says, or have pages and
overlapping signals that it refuses, and we want only a few of their signals.
"""

import math
import re
import struct

from cantools.database import Message, Signal

from cellfleet.estimators.core.errors import InputError

_NO_READING = re.compile(r"(?i)\bsna\b|invalid|error|fault|init|unavail|not.?avail|not.?valid|n/a")
_SHORTEST_WITH_CODES = 8  # bits


class Field:
    def __init__(self, message: Message, signal: Signal, depth: int = 0) -> None:
        self._signal, self._bits = signal, signal.length
        self._big_endian = signal.byte_order == "big_endian"
        # A big-endian signal is placed by its highest bit, and runs towards later bytes.
        first = signal.start // 8 * 8 + 7 - signal.start % 8 if self._big_endian else signal.start
        self._first_byte, self._end_byte = first // 8, (first + self._bits + 7) // 8
        self._shift = -(first + self._bits) % 8 if self._big_endian else first % 8
        self._pages = frozenset(signal.multiplexer_ids or ())
        self._selector: Field | None = None
        if self._bits > 64 or depth > 8 or (signal.is_float and self._bits not in (32, 64)):
            raise InputError(f"the DBC's signal {signal.name} is no number that can be read")
        if signal.multiplexer_signal:
            self._selector = Field(message, message.get_signal_by_name(signal.multiplexer_signal), depth + 1)
        self._codes = {int(raw) for raw, label in (signal.choices or {}).items() if _NO_READING.search(str(label))}
        if self._bits >= _SHORTEST_WITH_CODES and not signal.is_float:
            half = 1 << (self._bits - 1)
            self._codes |= {half - 1, -half} if signal.is_signed else {2 * half - 1}

    def is_in(self, payload: bytes) -> bool:
        """Whether the payload is of this signal's page."""
        selector = self._selector
        return selector is None or (selector.is_in(payload) and selector.raw(payload) in self._pages)

    def raw(self, payload: bytes) -> int | None:
        """None if the payload ends too soon."""
        if len(payload) < self._end_byte:
            return None
        whole = int.from_bytes(payload[self._first_byte : self._end_byte], "big" if self._big_endian else "little")
        raw = (whole >> self._shift) & ((1 << self._bits) - 1)
        negative = self._signal.is_signed and not self._signal.is_float and raw >> (self._bits - 1)
        return raw - (1 << self._bits) if negative else raw

    def value(self, payload: bytes) -> float | None:
        """NaN for a code that means no reading: the end of the signal's range, or one that the DBC so names."""
        if (raw := self.raw(payload)) is None:
            return None
        if raw in self._codes or raw % (1 << self._bits) in self._codes:
            return math.nan
        number: float = raw
        if self._signal.is_float:
            (number,) = struct.unpack(">f" if self._bits == 32 else ">d", raw.to_bytes(self._bits // 8))
        return float(number * self._signal.scale + self._signal.offset)
