"""Gathers readings that arrive one by one into samples."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, TOTALS, Floats, Samples
from cellfleet.ingest.formats.devices.mapping import NUMBERED
from cellfleet.ingest.formats.devices.messages import Reader, Reading

# A device sends what it has read in a burst, and the quickest do so once a second.
_PAUSE_S, _LONGEST_BURST_S = 0.3, 2.0
# Bursts that follow closer than this were held up on the way, and only the last is of the present.
_BUNCHED_S = 0.05
# A device that is set to send everything each time does so more often than this.
_LONGEST_CYCLE_S = 30.0
_MOST_ROWS = 400  # in one piece, which a frame can then hold at any width
_ELECTRICAL = frozenset(("current_a", "voltage_v", *TOTALS))

_Channel: TypeAlias = tuple[str, int]
_Row: TypeAlias = dict[_Channel, float]


class _Held(NamedTuple):
    value: float
    from_s: float
    until_s: float


class _Sent(NamedTuple):
    values: list[float]
    time_s: float
    burst: int


class Assembler:
    """Of one battery. A sample is dated by the first message of its burst."""

    def __init__(self) -> None:
        self._rows = list[tuple[float, _Row]]()
        self._open: _Row | None = None
        self._first_s = self._last_s = -math.inf
        self._bursts, self._has_own_times = 0, False
        self._held = dict[_Channel, _Held]()
        self._sent = dict[_Channel, _Sent]()
        self._needs_no_fallback = set[str]()

    @property
    def is_idle(self) -> bool:
        return self._open is None and not self._rows

    def take(self, time_s: float, readings: list[Reading], is_own_time: bool = False) -> None:
        readings = self._wanted(readings)
        self._has_own_times = is_own_time
        if self._open is not None and self._ends_burst(self._open, time_s, readings):
            self._close()
        if self._open is None:
            self._open, self._first_s, self._bursts = {}, time_s, self._bursts + 1
        self._last_s = time_s
        for reading in readings:
            self._hold(time_s, reading)
            if not (reading.signal.resent and self._is_old(time_s, reading)):
                for place, value in enumerate(reading.values, reading.place):
                    self._open[reading.signal.quantity, place] = value

    def take_late(self, now_s: float, readings: list[Reading]) -> None:
        """Readings of an unknown time make no sample, but still say what has changed."""
        self._close()
        for reading in self._wanted(readings):
            self._hold(now_s, reading)

    def _wanted(self, readings: list[Reading]) -> list[Reading]:
        given = self._needs_no_fallback
        given.update(
            signal.quantity for signal, _, values in readings if not (signal.fallback or all(map(math.isnan, values)))
        )
        return [each for each in readings if not (each.signal.fallback and each.signal.quantity in given)]

    def _ends_burst(self, row: _Row, time_s: float, readings: list[Reading]) -> bool:
        if self._has_own_times:
            return time_s != self._first_s
        if not 0 <= time_s - self._last_s <= _PAUSE_S or time_s - self._first_s > _LONGEST_BURST_S:
            return True
        repeats = any((signal.quantity, place) in row for signal, place, _ in readings)
        return repeats and time_s - self._first_s > _BUNCHED_S

    def _hold(self, time_s: float, reading: Reading) -> None:
        if unchanged_s := reading.signal.unchanged_s:
            for place, value in enumerate(reading.values, reading.place):
                self._held[reading.signal.quantity, place] = _Held(value, time_s, time_s + unchanged_s)

    def _is_old(self, time_s: float, reading: Reading) -> bool:
        """The same values again, from a device that has meanwhile left them out as unchanged."""
        channel = reading.signal.quantity, reading.place
        before = self._sent.get(channel)
        if before and before.values == reading.values:  # noqa: SIM102
            if self._bursts > before.burst + 1 or time_s - before.time_s > _LONGEST_CYCLE_S:
                return True
        self._sent[channel] = _Sent(reading.values, time_s, self._bursts)
        return False

    def _close(self) -> None:
        fresh, self._open = self._open or {}, None
        quantities = {quantity for (quantity, _), value in fresh.items() if not math.isnan(value)}
        if not quantities:
            return
        # An odometer or a temperature does not show that the battery is still being read.
        holds = {} if quantities.isdisjoint(_ELECTRICAL) else self._held
        row = {channel: held.value for channel, held in holds.items() if held.from_s <= self._last_s <= held.until_s}
        self._rows.append((self._first_s, row | fresh))

    def samples(self, now_s: float) -> Iterator[Samples]:
        """Gives up those that are complete. Each piece is only as wide as the cells and probes that it names."""
        if self._has_own_times or abs(now_s - self._last_s) > _PAUSE_S:
            self._close()
        rows, self._rows = self._rows, []
        return (_samples(rows[start : start + _MOST_ROWS]) for start in range(0, len(rows), _MOST_ROWS))


def _samples(rows: list[tuple[float, _Row]]) -> Samples:
    widths = {"current_a": 1} | dict.fromkeys(NUMBERED, 0)
    for quantity, place in {channel for _, row in rows for channel in row}:
        widths[quantity] = max(widths.get(quantity, 0), place + 1)
    if not widths["voltage_v"]:
        widths[PACK_VOLTAGE] = 1  # a frame must have a voltage of some kind
    tables: dict[str, Floats] = {name: np.full((len(rows), width), np.nan) for name, width in widths.items()}
    for number, (_, row) in enumerate(rows):
        for (quantity, place), value in row.items():
            tables[quantity][number, place] = value
    readings = tables.pop("current_a"), tables.pop("voltage_v"), tables.pop("temperature_c")
    whole = {name: table[:, 0] for name, table in tables.items()}
    return Samples(np.array([time_s for time_s, _ in rows]), *readings, whole=whole)


class Interpreter:
    """Of one device, which may speak for several batteries."""

    def __init__(self, reader: Reader, most_batteries: int) -> None:
        self.reader, self._most_batteries = reader, most_batteries
        self._batteries, self._busy = dict[str, Assembler](), dict[str, Assembler]()

    @property
    def is_idle(self) -> bool:
        return not self._busy

    def take(self, topic: str, payload: bytes, arrived_s: float, is_late: bool = False) -> int:
        """Returns the count of readings. A late message waited for an unknown time before it arrived."""
        every = self.reader.read(topic, payload)
        for name, time_s, readings in every:
            if name not in self._batteries:
                if len(self._batteries) >= self._most_batteries:
                    raise InputError(f"this device may name at most {self._most_batteries:,} batteries")
                self._batteries[name] = Assembler()
            battery = self._busy[name] = self._batteries[name]
            if time_s is not None:
                battery.take(time_s, readings, is_own_time=True)
            elif is_late:
                battery.take_late(arrived_s, readings)
            else:
                battery.take(arrived_s, readings)
        return sum(len(said.readings) for said in every)

    def samples(self, now_s: float = math.inf) -> list[tuple[str, Samples]]:
        """Gives up those that are complete, by the battery's name."""
        complete = [(name, piece) for name, battery in self._busy.items() for piece in battery.samples(now_s)]
        self._busy = {name: battery for name, battery in self._busy.items() if not battery.is_idle}
        return complete
