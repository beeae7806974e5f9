"""The signals of a table together: which there are, in what units, and whether its voltage is a cell's or a sum."""

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Flags, Floats
from cellfleet.ingest.logs.clock import time_text
from cellfleet.ingest.logs.columns import Column
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.rows import Shape
from cellfleet.ingest.logs.signals import Signal
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Block
from cellfleet.ingest.logs.units import Quantity


class Readings:
    def __init__(
        self, mapping: Mapping, first: Block, numbers: Numbers, options: LogOptions, summary: LogSummary
    ) -> None:
        self._mapping, self._numbers, self._options, self._summary = mapping, numbers, options, summary
        self._examples = mapping.table.examples(first)
        self.signals: dict[str, Signal] = {name: self._signal(name, some) for name, some in mapping.signals.items()}
        self._check_shape()
        self.learn_decimal_mark(self._examples)
        for signal in self.signals.values():
            signal.settle_unit(self._examples, numbers)
        totals = self._totals()
        if totals:
            self.signals["voltage"] = self._signal("voltage", [])
        self.signals["voltage"].check_cell_voltage()
        currents, cells, probes = (signal.width for signal in self.signals.values())
        self.shape = Shape(currents, cells, probes, tuple(totals))
        self.signals |= {name.removesuffix("_v"): signal for name, signal in totals.items()}

    def read(self, block: Block, kept: Flags) -> list[Floats]:
        """In the order of `shape`. Probes that are on another sheet are missing here."""
        tables = {role: signal.read(block, self._numbers, kept) for role, signal in self.signals.items()}
        if not self.signals["temperature"].width:
            tables["temperature"] = np.full((int(kept.sum()), self.shape.probes), np.nan)
        return list(tables.values())

    def check_read(self) -> None:
        for role, signal in self.signals.items():
            if signal.width and not role.startswith("cell_"):  # the extremes may well be empty
                signal.check_read()

    def learn_decimal_mark(self, block: Block) -> None:
        if self._numbers.decimal is not None:
            return
        voltage = self.signals["voltage"]
        texts = [signal.text(block) for signal in self.signals.values()]
        volts = texts[1] if voltage.unit == "V" else texts[1].clear()
        if not voltage.width:
            totals = [some[0] for some in self._mapping.totals.values()]
            texts += [block.fields[column.key] for column in totals]
            volts = pl.concat([volts, *(block.fields[column.key] for column in totals if column.unit == "V")])
        self._numbers.learn(pl.concat([*texts, time_text(block, self._mapping.time)]), volts)

    def _signal(self, quantity: Quantity, columns: list[Column]) -> Signal:
        return Signal(quantity, columns, self._mapping, self._examples, self._options, self._summary)

    def _check_shape(self) -> None:
        currents, cells = self.signals["current"].width, self.signals["voltage"].width
        if currents not in (1, cells):
            raise InputError(
                f"it has {currents} currents for {cells} cells: choose one, or one for each cell, with --current"
            )
        if self._mapping.cell and max(signal.width for signal in self.signals.values()) > 1:
            raise InputError(
                "a log with a row per cell has one column each of voltage and temperature: "
                "choose them with --voltage and --temperature, or give --cell-column none"
            )

    def _totals(self) -> dict[str, Signal]:
        """One column of voltage is a single cell's, unless --cells or the extremes beside it show it to be a sum."""
        options, voltage = self._options, self.signals["voltage"]
        may_be_sum = voltage.width == 1 and not self._mapping.cell and options.cells != 1
        if voltage.width and not (may_be_sum and (options.cells or not options.voltage)):
            return {}
        totals = {name: self._signal("voltage", columns) for name, columns in self._mapping.totals.items()}
        for signal in totals.values():
            signal.settle_unit(self._examples, self._numbers)
        extremes_v = [signal.usual for name, signal in totals.items() if name != PACK_VOLTAGE and signal.usual]
        if voltage.width:
            if not options.cells and not (len(extremes_v) == 2 and voltage.usual > 1.5 * max(extremes_v)):
                return {}
            if options.voltage or PACK_VOLTAGE not in totals:
                totals[PACK_VOLTAGE] = voltage
        if PACK_VOLTAGE in totals and options.cells:
            totals[PACK_VOLTAGE].check_cell_voltage(options.cells)
        elif PACK_VOLTAGE not in totals and not options.cells:
            raise InputError("it has only the lowest and the highest cell: say how many are in series with --cells")
        return totals
