"""Reads the temperatures that a workbook keeps on a sheet of their own."""

from collections.abc import Iterator

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.ingest.logs.clock import Clock, time_text
from cellfleet.ingest.logs.columns import Column, listed
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.signals import Signal
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Block


class ProbeSheet:
    def __init__(self, mapping: Mapping, log_clock: Clock, options: LogOptions, summary: LogSummary) -> None:
        self._mapping, self._numbers, self.name = mapping, Numbers("point"), mapping.table.source.sheet
        first = next((each for each in self._blocks(mapping.used) if time_text(each, mapping.time).count()), None)
        if first is None:
            raise InputError("it has no rows")
        self.signal = Signal("temperature", mapping.signals["temperature"], mapping, first, options, summary)
        self.signal.settle_unit(first, self._numbers)
        self._clock = Clock(mapping, self._blocks, first, self._numbers, options, LogSummary())
        origins_s = [0.0 if clock.dated else clock.origin_s() for clock in (self._clock, log_clock)]
        if self._clock.dated == log_clock.dated:
            self._shift_s = 0.0
        elif origins_s[0] is None or origins_s[1] is None:
            raise InputError("its clock is not the log's")
        else:
            self._shift_s = origins_s[0] - origins_s[1]

    def rows(self) -> Iterator[tuple[Floats, Floats]]:
        """Times on the log's clock, and the temperatures."""
        for block in self._blocks(self._mapping.used):
            time_s = self._clock.read(block)
            if (timed := np.isfinite(time_s)).any():
                yield np.round(time_s[timed] + self._shift_s, 3), self.signal.read(block, self._numbers, timed)

    def _blocks(self, columns: list[Column]) -> Iterator[Block]:
        return self._mapping.table.blocks(self._mapping.skipped_rows, [column.index for column in columns])


def open_probe_sheet(
    mappings: list[Mapping], log_clock: Clock, options: LogOptions, summary: LogSummary
) -> ProbeSheet | None:
    """The sheet with the most probes. Any that is left out is named."""
    if not mappings:
        return None
    best, *others = sorted(mappings, key=lambda mapping: -len(mapping.signals["temperature"]))
    if others:
        names = listed([each.table.source.sheet for each in others])
        summary.assume(f"the temperatures on {names} are left out (--temperature)")
    try:
        return ProbeSheet(best, log_clock, options, summary)
    except InputError as error:
        summary.assume(f"the temperatures on the sheet {best.table.source.sheet!r} are left out: {error}")
        return None
