"""Turns the blocks of a mapped table into rows of numbers, and notes what it leaves out."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats, Samples
from cellfleet.ingest.logs.batteries import OneBattery, chosen_blocks
from cellfleet.ingest.logs.cell_rows import CellLabels, widen
from cellfleet.ingest.logs.clock import Clock, time_text
from cellfleet.ingest.logs.columns import Column, listed, number_in
from cellfleet.ingest.logs.direction import Direction
from cellfleet.ingest.logs.gauges import Gauges
from cellfleet.ingest.logs.headers import outer_columns
from cellfleet.ingest.logs.layouts import LEAFSPY
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.probe_sheet import open_probe_sheet
from cellfleet.ingest.logs.readings import Readings
from cellfleet.ingest.logs.summary import ColumnsRead, LogSummary
from cellfleet.ingest.logs.tables import Tables
from cellfleet.ingest.logs.text import Block

# A row of totals may have a number where the time belongs.
_TOTALS = r"^\s*(?i:(?:grand |sub)?totals?|sum|summe|average|mean|合计|总计|合計):?\s*$"
_COARSE_S = 60.0  # as when a spreadsheet has saved the times without their seconds


class Parser:
    """A row holds what its `Shape` says, then perhaps the current's direction, then gauges or a cell's code."""

    def __init__(self, tables: Tables, options: LogOptions, summary: LogSummary) -> None:
        self._mappings, self._options, self._summary = tables.log, options, summary
        self._mapping = mapping = tables.log[0]
        self.layout, self._numbers = mapping.layout, Numbers(options.decimal)
        self._overflow = str(len(mapping.columns))
        self._outer = outer_columns(mapping.table.head, mapping.skipped_rows, mapping.columns)
        self._battery = OneBattery(mapping, options)
        self._direction = Direction(mapping, self._numbers, options, summary)
        self._gauges = Gauges(mapping, self._numbers)
        beside = [*mapping.battery, *mapping.hottest, *self._direction.columns, *self._gauges.columns.values()]
        self._rest = self._blocks([mapping.columns[0], *mapping.used, *beside], overflow=self.layout is not LEAFSPY)
        first = next((block for block in self._rest if time_text(block, mapping.time).count()), None)
        if first is None:
            raise InputError("it has a header but no rows with a time")
        self._first = first
        self._readings = Readings(mapping, first, self._numbers, options, summary)
        self._labels = CellLabels() if mapping.cell else None
        self._places: list[int] = []
        self._clock = Clock(mapping, self._blocks, first, self._numbers, options, summary)
        self._probes = open_probe_sheet(tables.probes, self._clock, options, summary)
        if self._probes:
            self._readings.shape = self._readings.shape._replace(probes=self._probes.signal.width)
        self.width = self._readings.shape.width + bool(self._direction.columns)
        self.width += len(self._gauges.columns) + len(mapping.cell)
        self._lost_rows = self._clashing_rows = 0
        self._finest_step_s = np.inf
        self._describe()

    def rows(self) -> Iterator[tuple[Floats, float]]:
        for block in chain([self._first], self._rest):
            rows = self._parse(block)
            if len(rows):
                self._summary.rows += len(rows)
                yield rows, block.done
        self._check_losses()
        self._readings.check_read()
        self._direction.settle()
        self._count_cells()
        for time_s, temperature_c in self._probes.rows() if self._probes else ():
            yield self._with_probes(np.full((len(time_s), self.width), np.nan), time_s, temperature_c), 1.0

    def samples(self, rows: Floats) -> Iterator[Samples]:
        shape = self._readings.shape
        current_a = rows[:, 1 : 1 + shape.currents]
        turned = rows[:, shape.width] < 0 if self._direction.unsigned else self._summary.positive == "discharge"
        np.subtract(0.0, current_a, out=current_a, where=np.reshape(turned, (-1, 1)))
        if self._direction.columns:
            rows = np.delete(rows, shape.width, axis=1)
        if self._places:
            return widen(rows, self._places)
        return iter([shape._replace(totals=(*shape.totals, *self._gauges.columns)).samples(rows)])

    def witnesses(self) -> list[Samples]:
        return []

    def origin_s(self) -> float | None:
        return self._clock.origin_s()

    def _blocks(self, columns: list[Column], overflow: bool = False) -> Iterator[Block]:
        # A table with a row per reading has applied --where before it was spread out.
        options = LogOptions() if self._mapping.table.is_spread else self._options
        for number, mapping in enumerate(self._mappings):
            for block in chosen_blocks(mapping, columns + self._outer, options, *[int(self._overflow)] * overflow):
                fields = block.fields
                if self._outer:  # rows of cycles and steps sum up the records, and are no samples
                    outer = pl.any_horizontal(pl.col(each.key).str.contains(r"\S") for each in self._outer)
                    fields = fields.select(pl.when(~outer.fill_null(False)).then(pl.all()))
                yield Block(block.first_row, fields, (number + block.done) / len(self._mappings))

    def _parse(self, block: Block) -> Floats:
        self._readings.learn_decimal_mark(block)
        text, time_s = time_text(block, self._mapping.time), self._clock.read(block)
        kept = self._timed_rows(block, time_s, text)
        codes = []
        if self._labels:
            code = self._labels.encode(block.fields[self._mapping.cell[0].key].scatter(np.flatnonzero(~kept), None))
            self._skip("rows that name no cell, left out", block, kept & np.isnan(code), text)
            self._lost_rows += int((kept & np.isnan(code)).sum())
            kept &= ~np.isnan(code)
            codes = [code[kept]]
        self._check_overflow(block, kept)
        self._battery.check(block, kept)
        rows = np.column_stack([time_s[kept], *self._readings.read(block, kept)])
        self._clock.check(rows, block, kept)
        self._count_clashes(rows)
        directions = [self._direction.read(block, kept, rows[:, 0], rows[:, 1])] if self._direction.columns else []
        # An app that polls a car logs much else, each in a row of its own.
        wanted = ~np.isnan(rows[:, 1:]).all(axis=1) if self.layout.polled else slice(None)
        more = [*directions, *self._gauges.read(block, kept, rows[:, 0], rows[:, 1]), *codes]
        return np.column_stack([rows, *more])[wanted] if more else rows[wanted]

    def _timed_rows(self, block: Block, time_s: Floats, text: pl.Series) -> Flags:
        is_total = block.fields["0"].str.contains(_TOTALS).fill_null(False).to_numpy()
        kept: Flags = np.isfinite(time_s) & ~is_total
        if not kept.all():
            filled = _any(block, pl.all().str.contains(r"[^\s\x1a]"))
            self._skip("rows without a readable time, left out", block, ~kept & filled, text)
            numbers = pl.col([each.key for each in self._mapping.readings]).str.contains(r"^\s*[-+]?[\d.,]+\s*$")
            self._lost_rows += int((~kept & ~is_total & _any(block, numbers)).sum())
        strays = self._clock.strays(np.where(kept, time_s, np.nan))
        self._skip("rows with a time of 0 amid later ones, left out", block, strays, text)
        return kept & ~strays

    def _with_probes(self, rows: Floats, time_s: Floats, temperature_c: Floats) -> Floats:
        shape = self._readings.shape
        start = 1 + shape.currents + shape.cells
        rows[:, 0], rows[:, start : start + shape.probes] = time_s, temperature_c
        return rows

    def _count_clashes(self, rows: Floats) -> None:
        """Of rows that share a time, only the higher readings are kept."""
        steps_s = np.abs(np.diff(rows[:, 0]))
        self._finest_step_s = min(self._finest_step_s, steps_s[steps_s > 0].min(initial=np.inf))
        if not self._labels and len(same := np.flatnonzero(steps_s == 0)):
            self._clashing_rows += int((np.abs(rows[same + 1] - rows[same]) > 0).any(axis=1).sum())

    def _check_losses(self) -> None:
        summary, label = self._summary, self._mapping.time[0].label
        if not summary.rows:
            raise InputError("no row has a readable time: " + "; ".join(summary.warnings()))
        if self._lost_rows > summary.rows:
            causes = "; ".join(str(each) for each in summary.skipped if "left out" in each.reason)
            raise InputError(f"only {summary.rows:,} rows could be read, so check --time ({label!r}): {causes}")
        if 2 * self._clashing_rows > summary.rows:
            problem = f"most rows have the same {label!r} as another, with other readings"
            if self._finest_step_s >= _COARSE_S:
                raise InputError(f"{problem}: choose a finer clock with --time, or one battery with --where")
            summary.assume(f"{problem}, and the highest readings of each time are kept (--time, --where)")

    def _count_cells(self) -> None:
        shape, summary = self._readings.shape, self._summary
        summary.cells, summary.probes, summary.totals_only = shape.cells, shape.probes, bool(shape.totals)
        if self._labels is None:
            return
        places = self._labels.places()
        self._places = list(places.values())
        summary.cells = max(self._places) + 1
        summary.probes *= summary.cells
        if summary.cells > 1 and any(label != str(place + 1) for label, place in places.items()):
            summary.assume(f"cells are numbered from 1 in this order: {listed(sorted(places, key=places.__getitem__))}")

    def _check_overflow(self, block: Block, kept: Flags) -> None:
        """Rows longer than the header may be shifted, as by decimal commas in a file separated by commas."""
        if self._overflow not in block.fields.columns:
            return
        extra = block.fields[self._overflow]
        longer = kept & extra.str.contains(r"\S").fill_null(False).to_numpy()
        if block is self._first and 2 * longer.sum() > kept.sum() and self._may_be_split(block, extra):
            raise InputError(
                f"most rows, such as row {block.first_row + longer.argmax()}, have more fields than the "
                "header. If decimal commas split them, save the file with semicolons; if not, "
                "give --time, --current and --voltage as '#N'"
            )
        self._skip("rows longer than the header, read without their extra fields", block, longer, extra)

    def _may_be_split(self, block: Block, extra: pl.Series) -> bool:
        """Novonix writes more fields than it names, and its decimal points show that no number was split."""
        readings = pl.col([each.key for each in self._mapping.readings])
        if self.layout.tester and _any(block, readings.str.contains(r"^\s*-?\d+\.\d+\s*$")).any():
            return False
        return bool(extra.str.contains(r"^\s*-?\d[\d.]*$").any())

    def _skip(self, reason: str, block: Block, rows: Flags, text: pl.Series) -> None:
        if rows.any():
            index = int(rows.argmax())
            self._summary.skip(reason, int(rows.sum()), block.first_row + index, text[index] or "")

    def _describe(self) -> None:
        mapping, summary, probes = self._mapping, self._summary, self._probes
        summary.format, summary.layout = mapping.table.description, self.layout.name
        summary.sheets = [each.table.source.sheet for each in self._mappings if each.table.source.sheet]
        summary.dated, summary.positive = self._clock.dated, mapping.positive or ""
        roles = [("time", mapping.time, self._clock.unit), ("start", mapping.dates, "date"), ("cell", mapping.cell, "")]
        roles += [(role, signal.columns, signal.unit or "") for role, signal in self._readings.signals.items()]
        roles += [(name, [column], "") for name, column in self._gauges.columns.items()]
        used = {column for _, columns, _ in roles for column in columns}
        if probes:
            summary.sheets.append(probes.name)
            roles.append(("temperature", probes.signal.columns, probes.signal.unit or ""))
        summary.columns = [
            ColumnsRead(role=role, names=[column.label for column in columns], unit=unit)
            for role, columns, unit in roles
            if columns
        ]
        summary.ignored_columns = [each.header for each in mapping.columns if each.header and each not in used]
        numbered = [each for each in mapping.columns if each not in used and number_in(each.name) is not None]
        like_cells = [each.label for each in numbered if each.unit in ("V", "mV") or "cell" in each.name]
        if self._readings.shape.totals and len(like_cells) > 2 and not self._options.pack_voltage:
            summary.assume(f"only totals are read, though {listed(like_cells, 2)} may be the cells (--voltage)")
        unread = [name for name in summary.ignored_columns if "temp" in name.lower()]
        if unread and not self._readings.shape.probes and not self._options.temperature:
            summary.assume(f"no temperature is read, though {unread[0]!r} may be one (--temperature)")


def _any(block: Block, tests: pl.Expr) -> Flags:
    return block.fields.select(pl.any_horizontal(tests)).to_series().fill_null(False).to_numpy()
