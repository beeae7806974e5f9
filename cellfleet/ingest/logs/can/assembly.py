"""Makes rows of readings that come one by one and at very different rates.

A cell's voltage is never held: its row has the current of its moment, and nothing for the cells that were not read.
Holding a value for the seconds of a sweep leaves no trace of the cell's resistance.
"""

import math
from bisect import bisect_right
from operator import attrgetter

import numpy as np

from cellfleet.estimators.core.samples import PACK_VOLTAGE, TIME_DECIMALS, Floats
from cellfleet.ingest.logs.can.decoder import CURRENT, Decoder, Reading
from cellfleet.ingest.logs.pairing import NEAR_S

# Of a current that comes a hundred times a second, the lowest and the highest of each such span are kept.
CURRENT_SPAN_S = 0.5
VOLTAGE_STEP_S = 0.2

_CURRENTS_KEPT = 2000  # enough to look back over a slow ISO-TP answer
_time_of = attrgetter("time_s")


class Assembler:
    def __init__(self, decoder: Decoder) -> None:
        self._width, self._probes = decoder.shape.width, decoder.probe_places
        self._pack_voltage = decoder.total_places[PACK_VOLTAGE]
        self._rows: list[Reading] = []
        self._currents: list[Reading] = []
        self._peaks: list[Reading] = []  # the lowest and highest current of the open span
        self._temperatures: dict[int, float] = {}  # they change slowly, and wait for the next row
        self._last_s: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, reading: Reading) -> None:
        time_s, values = reading
        for place in [each for each in values if each in self._probes]:
            self._temperatures[place] = values.pop(place)
        voltages = [each for each in values if each != CURRENT]
        if CURRENT in values:
            self._add_current(reading)
            voltages = [each for each in voltages if each != self._pack_voltage]
        if any(abs(time_s - self._last_s.get(each, -math.inf)) >= VOLTAGE_STEP_S for each in voltages):
            self._last_s |= dict.fromkeys(voltages, time_s)
            self._emit(Reading(time_s, self._current_at(time_s) | values))

    def take(self, until_s: float = math.inf) -> Floats:
        """The rows before a time, in no order. Later ones may yet get rows before them."""
        if self._peaks and self._peaks[0].time_s < until_s - CURRENT_SPAN_S:
            self._close_span()
        ready = [row for row in self._rows if row.time_s < until_s]
        self._rows = [row for row in self._rows if row.time_s >= until_s]
        rows = np.full((len(ready), self._width), np.nan)
        for row, (time_s, values) in zip(rows, ready, strict=True):
            row[0], row[list(values)] = round(time_s, TIME_DECIMALS), list(values.values())
        return rows

    def _add_current(self, reading: Reading) -> None:
        if self._peaks and reading.time_s // CURRENT_SPAN_S != self._peaks[0].time_s // CURRENT_SPAN_S:
            self._close_span()
        lowest, highest = self._peaks or (reading, reading)
        current_a = reading.values[CURRENT]
        self._peaks = [
            reading if current_a < lowest.values[CURRENT] else lowest,
            reading if current_a > highest.values[CURRENT] else highest,
        ]
        if self._currents and reading.time_s < self._currents[-1].time_s - NEAR_S:  # the clock was set back
            self._currents.clear()
        self._currents.append(reading)
        if len(self._currents) > 2 * _CURRENTS_KEPT:
            del self._currents[:_CURRENTS_KEPT]

    def _close_span(self) -> None:
        lowest, highest = self._peaks
        for reading in (lowest,) if lowest is highest else (lowest, highest):
            self._emit(reading)
        self._peaks = []

    def _current_at(self, time_s: float) -> dict[int, float]:
        earlier = bisect_right(self._currents, time_s, key=_time_of)
        if earlier and time_s - self._currents[earlier - 1].time_s < NEAR_S:
            return {CURRENT: self._currents[earlier - 1].values[CURRENT]}
        return {}

    def _emit(self, reading: Reading) -> None:
        self._rows.append(Reading(reading.time_s, reading.values | self._temperatures))
        self._temperatures = {}
