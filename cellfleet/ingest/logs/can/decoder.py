"""Reads the chosen signals from frames, in our units, and counts what it cannot use."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from cantools.database import Message

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import TOTALS
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.can.bits import Field
from cellfleet.ingest.logs.can.choice import Choice, Source
from cellfleet.ingest.logs.can.frames import Frame
from cellfleet.ingest.logs.can.isotp import Joiner
from cellfleet.ingest.logs.conditions import Condition
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.ingest.logs.rows import Shape
from cellfleet.ingest.logs.signals import LARGEST_READING
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.units import UNITS, Quantity, plain

CURRENT = 1  # its place in a row

_CLASSIC_BYTES = 8
_USUAL_AFTER_FRAMES = 3
_PGN_MASK, _ANY_SENDER = 0x03FF_FF00, 0xFE  # J1939


class Reading(NamedTuple):
    time_s: float
    values: dict[int, float]  # by their places in a row


class _Wanted(NamedTuple):
    field: Field
    place: int
    scale: float
    offset: float
    validity: Field | None  # a flag of its own, as foxBMS sends


@dataclass
class _Listener:
    """What is wanted of one message, and what has been seen of it."""

    message: Message
    wanted: list[_Wanted] = field(default_factory=list)
    pages: list[Field] = field(default_factory=list)  # a signal of each page that the DBC knows
    condition: Field | None = None
    joiner: Joiner = field(default_factory=Joiner)
    lengths: Counter[int] = field(default_factory=Counter)
    buses: set[str] = field(default_factory=set)


class Decoder:
    """Its rows have a place for all that is chosen, and for every cell number that a frame could carry."""

    def __init__(self, choice: Choice, options: SignalOptions, summary: LogSummary) -> None:
        self._options, self._summary = options, summary
        self._listeners: dict[int, _Listener] = {}
        self._by_id: dict[int, list[_Listener]] = {}
        self._number = choice.cell_number and Field(choice.cell_number.message, choice.cell_number.signal)
        cells = min(1 << choice.cell_number.signal.length, MAX_CELLS + 1) if choice.cell_number else len(choice.cells)
        self.shape = Shape(1, cells, len(choice.probes), TOTALS)
        self.cell_places = range(CURRENT + 1, CURRENT + 1 + cells)
        self.probe_places = range(self.cell_places.stop, self.cell_places.stop + len(choice.probes))
        self.total_places = dict(zip(TOTALS, range(self.probe_places.stop, self.shape.width), strict=True))
        self._want(choice.current, CURRENT, "current")
        for source, place in zip(choice.cells, self.cell_places, strict=False):
            self._want(source, place, "voltage")
        for source, place in zip(choice.probes, self.probe_places, strict=True):
            self._want(source, place, "temperature")
        for name, source in choice.totals.items():
            self._want(source, self.total_places[name], "voltage")
        self._condition = Condition.parse(options.where) if options.where else None
        self._bus = self._condition if self._condition and plain(self._condition.name) == "bus" else None
        if self._condition and not self._bus:
            self._apply(self._condition)

    @property
    def id_masks(self) -> dict[int, int]:
        """The ids that it listens to, each with the bits that count."""
        return {key: _PGN_MASK if _from_anyone(some[0].message) else 0x1FFF_FFFF for key, some in self._by_id.items()}

    def take(self, frame: Frame) -> list[Reading]:
        listeners = self._by_id.get(frame.id) or self._by_id.get(_any_sender(frame.id))
        if not listeners or (self._bus and not self._bus.holds_text(frame.bus)):
            return []
        return [reading for listener in listeners if (reading := self._read(listener, frame))]

    def _want(self, source: Source, place: int, quantity: Quantity) -> None:
        message, signal = source.message, source.signal
        if id(message) not in self._listeners:
            pages = {(each.multiplexer_signal, *(each.multiplexer_ids or ())): each for each in message.signals}
            known = [Field(message, each) for each in pages.values() if each.multiplexer_signal and each.length <= 64]
            self._listeners[id(message)] = listener = _Listener(message, pages=known)
            key = _any_sender(message.frame_id) if _from_anyone(message) else message.frame_id
            self._by_id.setdefault(key, []).append(listener)
        unit = UNITS[unit_of(source, quantity, self._options)]
        offset = unit.offset + (self._options.current_offset_a or 0) * (place == CURRENT)
        flags = [each for each in message.signals if each.name.startswith(f"{signal.name}_") and each.length == 1]
        validity = next((Field(message, each) for each in flags if each.choices), None)
        self._listeners[id(message)].wanted.append(_Wanted(Field(message, signal), place, unit.scale, offset, validity))

    def _apply(self, condition: Condition) -> None:
        for listener in self._listeners.values():
            for signal in listener.message.signals:
                if plain(signal.name) == plain(condition.name):
                    listener.condition = Field(listener.message, signal)
        if condition.number is None or not any(each.condition for each in self._listeners.values()):
            raise InputError(
                f"--where compares 'bus', or a signal beside those read with a number; not {condition.name!r}"
            )

    def _read(self, listener: _Listener, frame: Frame) -> Reading | None:
        time_s, payload = frame.time_s, frame.data
        if frame.bus not in listener.buses and len(listener.buses) < 2:
            listener.buses.add(frame.bus)
            if len(listener.buses) == 2:
                self._summary.assume(
                    f"id {frame.id:#x} comes on several buses, and all are read (--where bus={frame.bus})"
                )
        # What is too long for one frame comes over ISO-TP, unless CAN FD carries it whole.
        if _CLASSIC_BYTES < listener.message.length != len(payload):
            broken = listener.joiner.broken
            answer = listener.joiner.take(time_s, payload)
            if listener.joiner.broken > broken:
                self._skip("ISO-TP answers that lack a frame, left out", frame)
            if answer is None:
                return None
            time_s, payload = answer
        elif _is_cut(listener, len(payload)):
            self._skip("frames that are cut short, left out", frame)
            return None
        if listener.condition and self._condition and listener.condition.is_in(payload):
            value = listener.condition.value(payload)
            if value is None or not self._condition.holds(value):
                return None
        if listener.pages and not any(page.is_in(payload) for page in listener.pages):
            self._skip("frames of pages that the DBC does not have, left out", frame)
        values = self._values(listener, payload, frame)
        return Reading(time_s, values) if values else None

    def _values(self, listener: _Listener, payload: bytes, frame: Frame) -> dict[int, float]:
        values = {}
        for source, place, scale, offset, validity in listener.wanted:
            if not source.is_in(payload):
                continue
            if (value := source.value(payload)) is None:
                self._skip("values beyond the end of their frame, read as missing", frame)
                continue
            is_voltage = place != CURRENT and place not in self.probe_places
            if validity and math.isnan(validity.value(payload) or 0):
                value = math.nan
            if not abs(value) < LARGEST_READING or (is_voltage and value == 0):  # unused slots read 0 V
                self._skip("codes for no reading, read as missing", frame)
                continue
            if self._number and place in self.cell_places:
                number = self._number.value(payload)
                if number is None or not 0 <= number < len(self.cell_places):
                    self._skip("readings that name no cell, left out", frame)
                    continue
                place += int(number)
            values[place] = value * scale + offset
        return values

    def _skip(self, reason: str, frame: Frame) -> None:
        self._summary.skip(reason, 1, frame.row, f"{frame.id:X}#{frame.data.hex().upper()}")


def unit_of(source: Source, quantity: Quantity, options: SignalOptions) -> str:
    stated = source.unit if source.is_of(quantity) else None
    counts_millivolts = quantity == "voltage" and source.signal.scale == 1 and source.signal.length >= 12
    usual = "mV" if counts_millivolts else {"current": "A", "voltage": "V"}.get(quantity, "C")
    return str(getattr(options, f"{quantity}_unit") or stated or usual)


def _from_anyone(message: Message) -> bool:
    return message.is_extended_frame and message.frame_id & 0xFF == _ANY_SENDER


def _any_sender(frame_id: int) -> int:
    """A key that no frame's own id equals, and that all senders of one J1939 group share."""
    return frame_id & _PGN_MASK | 1 << 31


def _is_cut(listener: _Listener, length: int) -> bool:
    """A logger that cuts a frame may have lost any of its bytes. But some senders' are all shorter than in the DBC."""
    listener.lengths[length] += 1
    is_usual = length == max(listener.lengths) and listener.lengths[length] >= _USUAL_AFTER_FRAMES
    return length < listener.message.length and not is_usual
