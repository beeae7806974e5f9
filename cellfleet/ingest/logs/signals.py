"""Reads the currents, voltages or temperatures of a block, in our units and sign."""

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Flags, Floats
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.columns import Column, number_in
from cellfleet.ingest.logs.layouts import GBT32960, LEAFSPY
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers, matches
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Block
from cellfleet.ingest.logs.units import UNITS, Quantity, unit_in_values

LARGEST_READING = 1e9

_LIST = r"^\s*\[|\d[~_|;]\s*-?\d|\d[, ]+-?\d[\d.]*[, ]+-?\d[\d.]*[, ]+-?\d|\.\d+[, ]+\d+\.|\d{4}[, ]\d{4}"
_MAX_LISTED_VALUES = 5_000_000  # in a block; full lists come to a tenth of it


def places(numbers: list[int | None]) -> list[int] | None:
    """Where numbered cells or probes go, if their numbers count from 0 or 1 with few left out."""
    known = [number for number in numbers if number is not None]
    if len(set(known)) < len(numbers) or not known or min(known) > 1 or max(known) > 2 * len(known):
        return None
    return [number - min(known) for number in known]


class Signal:
    """One quantity: in a column, in a column per cell or probe, or as a list in each field."""

    def __init__(
        self,
        quantity: Quantity,
        columns: list[Column],
        mapping: Mapping,
        first: Block,
        options: LogOptions,
        summary: LogSummary,
    ) -> None:
        self.quantity, self.columns = quantity, columns
        self.usual = 0.0  # the size of its first readings, in our unit
        self._mapping, self._options, self._summary = mapping, options, summary
        count = len(self.columns)
        lone = first.fields[self.columns[0].key] if count == 1 else pl.Series(dtype=pl.String)
        self.listed = matches(lone, _LIST) > lone.count() / 2
        if self.listed:
            count = max(self._lists(first).list.len().fill_null(0))
        numbered = (
            None
            if self.listed or getattr(options, quantity)
            else places([number_in(each.name) for each in self.columns])
        )
        self._places = numbered or list(range(count))
        self.width = max(self._places, default=-1) + 1
        if self.width > MAX_CELLS:
            raise InputError(f"it has {self.width:,} columns of {quantity}; the limit is {MAX_CELLS:,}")
        stated = {column.unit for column in self.columns if column.unit and UNITS[column.unit].quantity == quantity}
        chosen: str | None = getattr(options, f"{quantity}_unit")
        if stated and columns == mapping.totals.get(PACK_VOLTAGE) and len(mapping.totals) > 1:
            chosen = None  # the flag is for the cells, which are often in mV beside a total in V
        if len(stated) > 1 and not chosen:
            raise InputError(
                f"the {quantity} columns mix {' and '.join(sorted(stated))}: choose those of one unit with --{quantity}"
            )
        self.unit = chosen or next(iter(stated), None) or unit_in_values(self.text(first), quantity)
        self._count, self._unreadable, self._example = 0, 0, ""

    def text(self, block: Block) -> pl.Series:
        """The block's fields, one column after another."""
        if not self.listed:
            return pl.concat([pl.Series(dtype=pl.String), *(block.fields[each.key] for each in self.columns)])
        if len(block.fields) * self.width > _MAX_LISTED_VALUES:
            raise InputError(f"most lists of {self.quantity} are far shorter than the longest, of {self.width}")
        lists = self._lists(block)
        longer = (lists.list.len() > self.width).arg_true()
        if len(longer):
            raise InputError(
                f"row {block.first_row + longer[0]} lists more values of {self.quantity} than the first rows"
            )
        return pl.concat([lists.list.get(index, null_on_oob=True) for index in range(self.width)])

    def _lists(self, block: Block) -> pl.Series:
        """Fleet platforms write [3.9, 3.9], 3.9~3.9 or, with the subsystem's number, 1:3900_3900."""
        text = block.fields[self.columns[0].key].str.replace_all(r"\d+:", "").str.strip_chars("[]{} ~_|;,")
        return text.str.replace_all(r"[\]\s]*[~_|;,][\[\s]*|\s+", ",").str.split(",")

    def settle_unit(self, first: Block, numbers: Numbers) -> None:
        """Where the file states no unit, take the one that the values fit, and say so."""
        if not self.columns:
            return
        values = numbers.read(self.text(first), self.unit)[0]
        real = values[(np.abs(values) < 65000) & (values != 0)]
        usual = float(np.median(np.abs(real))) if len(real) else 0.0
        layout, flag = self._mapping.layout, f"--{self.quantity}-unit"
        if self.quantity == "temperature" and layout is GBT32960 and not self._options.temperature_unit:
            self.unit = self._fleet_temperature_unit(first, numbers, values)
        elif self.unit is None:
            self.unit = self._fitting_unit(usual)
            if not layout.usual_units or self.unit == "gbt32960":
                self._summary.assume(f"{self.quantity} states no unit and is read as {self.unit} ({flag})")
        self.usual = usual * UNITS[self.unit].scale

    def check_cell_voltage(self, in_series: int = 1) -> None:
        volts = self.usual / in_series
        if volts and not 0.1 < volts < 100:
            remedy = "set --voltage-unit or --decimal"
            if in_series > 1:
                remedy = f"check --cells, or {remedy}"
            elif 100 <= volts < 1000:
                remedy = "choose the cells' columns with --voltage, or give the count in series with --cells"
            raise InputError(f"voltages are about {volts:.4g} V, which is no cell or 12 V battery: {remedy}")

    def _fitting_unit(self, usual: float) -> str:
        if self.quantity == "voltage":
            return "mV" if usual > 1000 else "V"
        if self.quantity == "current":
            return "gbt32960" if self._mapping.layout is GBT32960 and usual > 5000 else "A"
        return "C"

    def _fleet_temperature_unit(self, first: Block, numbers: Numbers, values: Floats) -> str:
        """Platforms differ in whether they take off the standard's offset, even between columns."""
        probes = np.where(values < 200, values, np.nan).reshape(-1, len(first.fields))
        hottest = np.fmax.reduce(probes, axis=0)
        if np.isnan(hottest).all():
            return self.unit or "C"
        for column in self._mapping.hottest:
            excess = hottest - numbers.read(first.fields[column.key], "C")[0]
            if (np.abs(excess - 40) < 5).sum() > np.isfinite(excess).sum() / 2:
                return "C+40"
        if self.unit:
            return self.unit
        unit = "C+40" if np.nanmedian(probes) >= 50 else "C"
        self._summary.assume(f"temperatures may or may not have 40 added, and are read as {unit} (--temperature-unit)")
        return unit

    def read(self, block: Block, numbers: Numbers, timed: Flags) -> Floats:
        """The readings of the rows that have a time, as (rows, width)."""
        readings = np.full((int(timed.sum()), self.width), np.nan)
        if self.unit is None or not self.width:
            return readings
        text = self.text(block)
        values, unreadable = numbers.read(text, self.unit)
        unreadable = (unreadable | (np.abs(values) > LARGEST_READING)) & np.tile(timed, len(self._places))
        if unreadable.any():
            self._note(block, text, unreadable)
            values[unreadable] = np.nan
        values = values.reshape(-1, len(timed)).T[timed]
        self._count += int(np.isfinite(values).sum())
        if self.quantity == "voltage" and self._mapping.layout is LEAFSPY:
            values = np.abs(values)  # a minus sign marks a cell that is being balanced
        readings[:, self._places] = values * UNITS[self.unit].scale + UNITS[self.unit].offset
        return readings

    def _note(self, block: Block, text: pl.Series, unreadable: Flags) -> None:
        index, count = int(unreadable.argmax()), int(unreadable.sum())
        reason = f"{self.quantity} values that are no number, read as missing"
        self._summary.skip(reason, count, block.first_row + index % len(block.fields), text[index])
        if not self._unreadable:
            self._example = text[index][:40]
        self._unreadable += count

    def check_read(self) -> None:
        """After the last block: a column that is mostly no numbers was misunderstood."""
        flag = f"--{self.quantity}"
        if self._unreadable > self._count:
            raise InputError(
                f"most {self.quantity} values, such as {self._example!r}, are no numbers: "
                f"choose other columns with {flag}"
            )
        if not self._count and self.quantity == "voltage":
            raise InputError(f"the voltage columns are empty: choose others with {flag}")
        if not self._count and self.quantity == "current":
            self._summary.assume(f"the current column is empty, so no charge can be counted ({flag})")
