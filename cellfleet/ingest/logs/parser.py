"""Turns the blocks of a mapped table into rows of numbers, and notes what it leaves out."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, TIME_DECIMALS, Flags, Floats
from cellfleet.ingest.logs.cell_rows import CellLabels
from cellfleet.ingest.logs.columns import Column
from cellfleet.ingest.logs.dates import AmbiguousDates
from cellfleet.ingest.logs.layouts import LEAFSPY
from cellfleet.ingest.logs.mapping import Mapping, listed
from cellfleet.ingest.logs.numbers import Numbers, tidy
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.signals import Signal
from cellfleet.ingest.logs.summary import ColumnsRead, LogSummary
from cellfleet.ingest.logs.text import Block
from cellfleet.ingest.logs.times import Times
from cellfleet.ingest.logs.units import Quantity

# A row of totals may have a number where the time belongs.
_TOTALS = r"^\s*(?i:(?:grand |sub)?totals?|sum|summe|average|mean|合计|总计|合計):?\s*$"


class Parser:
    """A row holds the time, the currents, the voltages, the temperatures, any totals and perhaps a cell's code."""

    def __init__(self, mappings: list[Mapping], options: LogOptions, summary: LogSummary) -> None:
        self._mappings, self._options, self._summary = mappings, options, summary
        self._mapping = mapping = mappings[0]
        self._overflow = str(len(mapping.columns))
        self._rest = self._blocks(
            [mapping.columns[0], *mapping.used, *mapping.vehicle, *mapping.hottest],
            overflow=mapping.layout is not LEAFSPY,
        )
        first = next((block for block in self._rest if _joined(block, mapping.time).count()), None)
        if first is None:
            raise InputError("it has a header but no rows with a time")
        self._first, self._vehicles = first, set[str]()
        self.current, self.voltage, self.temperature = self._signals = [
            self._signal(quantity, columns) for quantity, columns in mapping.signals.items()
        ]
        self.totals: dict[str, Signal] = {}
        self.labels = CellLabels() if mapping.cell else None
        self._check_shape()
        self._numbers = Numbers(options.decimal)
        self._learn_decimal_mark(first)
        for signal in self._signals:
            signal.settle_unit(first, self._numbers)
        self._settle_voltages()
        self._times = self._time_reader(mapping.time, options)
        self.width = 1 + sum(signal.width for signal in self._signals) + len(mapping.cell)
        self._describe()

    def rows(self) -> Iterator[tuple[Floats, float]]:
        """The rows of each block that has any, with the fraction read."""
        for block in chain([self._first], self._rest):
            rows = self._parse(block)
            if len(rows):
                self._summary.rows += len(rows)
                yield rows, block.done
        if not self._summary.rows:
            raise InputError("no row has a readable time: " + "; ".join(self._summary.warnings()))
        for signal in (self.current, self.totals.get(PACK_VOLTAGE, self.voltage), self.temperature):
            if signal.width:
                signal.check_read()

    def origin_s(self) -> float | None:
        """When time 0 was, by the dates that a tester writes beside its elapsed time."""
        mapping, options = self._mapping, self._options.model_copy(update={"time_unit": None})
        if not mapping.dates:
            return None
        try:
            dates = self._time_reader(mapping.dates, options)
        except AmbiguousDates:
            if not (order := mapping.layout.usual_date_order):
                raise
            self._summary.assume(
                f"dates are read month first, as {mapping.layout.name} usually writes them (--date-order)"
            )
            dates = self._time_reader(mapping.dates, options.model_copy(update={"date_order": order}))
        except InputError:
            return None
        elapsed_s = self._time_reader(mapping.time, self._options).read(_joined(self._first, mapping.time))
        origins_s = dates.read(_joined(self._first, mapping.dates)) - elapsed_s
        origins_s = origins_s[np.isfinite(origins_s)]
        return round(float(origins_s[0]), TIME_DECIMALS) if dates.dated and len(origins_s) else None

    def _signal(self, quantity: Quantity, columns: list[Column]) -> Signal:
        return Signal(quantity, columns, self._mapping, self._first, self._options, self._summary)

    def _settle_voltages(self) -> None:
        """One column of voltage is a single cell's, unless --cells or the extremes beside it show it to be a sum."""
        options, lone = self._options, self.voltage.width == 1 and not self.labels
        if not self.voltage.width or (lone and options.cells != 1 and (options.cells or not options.voltage)):
            totals = {name: self._signal("voltage", columns) for name, columns in self._mapping.totals.items()}
            for signal in totals.values():
                signal.settle_unit(self._first, self._numbers)
            extremes_v = [signal.usual for name, signal in totals.items() if name != PACK_VOLTAGE and signal.usual]
            is_sum = len(extremes_v) == 2 and self.voltage.usual > 1.5 * max(extremes_v)
            if lone and (is_sum or options.cells) and (options.voltage or PACK_VOLTAGE not in totals):
                totals[PACK_VOLTAGE] = self.voltage
            if not lone or is_sum or options.cells:
                self.totals, self.voltage = totals, self._signal("voltage", [])
                self._signals = [self.current, self.voltage, self.temperature, *totals.values()]
        self.voltage.check_cell_voltage()
        if PACK_VOLTAGE in self.totals and options.cells:
            self.totals[PACK_VOLTAGE].check_cell_voltage(options.cells)
        elif self.totals and PACK_VOLTAGE not in self.totals and not options.cells:
            raise InputError("it has only the lowest and the highest cell: say how many are in series with --cells")

    def _blocks(self, columns: list[Column], overflow: bool = False) -> Iterator[Block]:
        indices = [column.index for column in columns] + [int(self._overflow)] * overflow
        for number, mapping in enumerate(self._mappings):
            for block in mapping.table.blocks(mapping.skipped_rows, indices):
                yield Block(block.first_row, block.fields, (number + block.done) / len(self._mappings))

    def _time_reader(self, columns: list[Column], options: LogOptions) -> Times:
        def blocks() -> Iterator[pl.Series]:
            return (_joined(block, columns) for block in self._blocks(columns))

        first = _joined(self._first, columns)
        return Times(columns[0], blocks, first, self._numbers, self._mapping.layout, options, self._summary)

    def _check_shape(self) -> None:
        if self.current.width not in (1, self.voltage.width):
            raise InputError(
                f"it has {self.current.width} currents for {self.voltage.width} cells: "
                "choose one, or one for each cell, with --current"
            )
        if self.labels and max(signal.width for signal in self._signals) > 1:
            raise InputError(
                "a log with a row per cell has one column each of voltage and temperature: "
                "choose them with --voltage and --temperature, or give --cell-column none"
            )

    def _learn_decimal_mark(self, block: Block) -> None:
        if self._numbers.decimal is None:
            texts = [signal.text(block) for signal in self._signals]
            volts = texts[1] if self.voltage.unit == "V" else texts[1].clear()
            if not self.voltage.width:
                totals = [some[0] for some in self._mapping.totals.values()]
                texts += [block.fields[column.key] for column in totals]
                volts = pl.concat([volts, *(block.fields[column.key] for column in totals if column.unit == "V")])
            self._numbers.learn(pl.concat([*texts, _joined(block, self._mapping.time)]), volts)

    def _parse(self, block: Block) -> Floats:
        self._learn_decimal_mark(block)
        time_text = _joined(block, self._mapping.time)
        time_s = np.round(self._times.read(time_text), TIME_DECIMALS)
        kept = np.isfinite(time_s) & ~block.fields["0"].str.contains(_TOTALS).fill_null(False).to_numpy()
        if not kept.all():
            filled = block.fields.select(pl.any_horizontal(pl.all().str.contains(r"[^\s\x1a]"))).to_series()
            self._skip(
                "rows without a readable time, left out",
                block,
                ~kept & filled.fill_null(False).to_numpy(),
                time_text,
            )
        codes = []
        if self.labels:
            code = self.labels.encode(block.fields[self._mapping.cell[0].key].scatter(np.flatnonzero(~kept), None))
            self._skip("rows that name no cell, left out", block, kept & np.isnan(code), time_text)
            kept &= ~np.isnan(code)
            codes = [code[kept]]
        self._check_overflow(block, kept)
        self._check_one_vehicle(block, kept)
        current_a, *others = (signal.read(block, self._numbers, kept) for signal in self._signals)
        if self._summary.positive == "discharge":
            current_a = 0.0 - current_a
        return np.column_stack([time_s[kept], current_a, *others, *codes])

    def _check_overflow(self, block: Block, kept: Flags) -> None:
        """Rows longer than the header may be shifted, as by decimal commas in a file separated by commas."""
        if self._overflow not in block.fields.columns:
            return
        extra = block.fields[self._overflow]
        longer = kept & extra.str.contains(r"\S").fill_null(False).to_numpy()
        if block is self._first and 2 * longer.sum() > kept.sum() and extra.str.contains(r"^\s*-?\d[\d.]*$").any():
            raise InputError(
                f"most rows, such as row {block.first_row + longer.argmax()}, have more fields than the "
                "header. If decimal commas split them, save the file with semicolons; if not, "
                "give --time, --current and --voltage as '#N'"
            )
        self._skip("rows longer than the header, read without their extra fields", block, longer, extra)

    def _check_one_vehicle(self, block: Block, kept: Flags) -> None:
        for column in self._mapping.vehicle:
            names = tidy(block.fields[column.key].filter(kept)).replace("", None)
            self._vehicles.update(names.drop_nulls().unique().sort().head(2))
            if len(self._vehicles) > 1:
                raise InputError(
                    f"the column {column.header!r} names several packs, such as "
                    f"{listed([name[:40] for name in sorted(self._vehicles)])}: split the file into one for each"
                )

    def _skip(self, reason: str, block: Block, rows: Flags, text: pl.Series) -> None:
        if rows.any():
            index = int(rows.argmax())
            self._summary.skip(reason, int(rows.sum()), block.first_row + index, text[index] or "")

    def _describe(self) -> None:
        mapping, summary = self._mapping, self._summary
        summary.format, summary.layout = mapping.table.description, mapping.layout.name
        summary.sheets = [each.table.source.sheet for each in self._mappings if each.table.source.sheet]
        summary.dated = self._times.dated
        summary.positive = mapping.positive or "charge"
        if not mapping.positive:
            summary.assume("the current's sign is not known, and positive is read as charge (--positive)")
        roles = [
            ("time", mapping.time, self._times.unit),
            ("start", mapping.dates, "date"),
            ("cell", mapping.cell, ""),
        ]
        roles += [(signal.quantity, signal.columns, signal.unit or "") for signal in self._signals[:3]]
        roles += [(name.removesuffix("_v"), signal.columns, signal.unit or "") for name, signal in self.totals.items()]
        summary.columns = [
            ColumnsRead(role=role, names=[column.label for column in columns], unit=unit)
            for role, columns, unit in roles
            if columns
        ]
        used = {column for _, columns, _ in roles for column in columns}
        summary.ignored_columns = [each.header for each in mapping.columns if each.header and each not in used]
        unread = [name for name in summary.ignored_columns if "temp" in name.lower()]
        if unread and not self.temperature.columns and not self._options.temperature:
            summary.assume(f"no temperature is read, though {unread[0]!r} may be one (--temperature)")


def _joined(block: Block, columns: list[Column]) -> pl.Series:
    """A time's text. A spreadsheet adds midnight to a day, and a day in 1899 to a time of day."""
    if len(columns) == 1:
        return block.fields[columns[0].key]
    day, clock = (block.fields[column.key].str.strip_chars() for column in columns)
    return day.str.replace(r"[ T]00:00:00$", "") + " " + clock.str.replace(r"^1899-12-3\d ", "")
