"""Says which columns under a header hold the time, the current, the voltages and the temperatures."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

from cellfleet.estimators.core.samples import PACK_VOLTAGE
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, find, select
from cellfleet.ingest.logs.headers import field_of, is_data
from cellfleet.ingest.logs.layouts import CAR_SCANNER, LEAFSPY, MACCOR, NEWARE, PEC, Layout, recognise
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.text import Table
from cellfleet.ingest.logs.units import Quantity

_ROWS_JUDGED = 20
_DAY_WITH_CLOCK = re.compile(r"\d[ T]+(?!00:00:00$)\d\d?:\d\d|^\d{5}[.,]0*[1-9]")  # or a spreadsheet's day and fraction


@dataclass(frozen=True)
class Mapping:
    table: Table
    skipped_rows: int  # titles, the header and units
    columns: list[Column]
    layout: Layout
    positive: str | None  # what a positive current means, if that is known
    time: list[Column]  # one, or a day and a time of day
    dates: list[Column]  # says when a log of elapsed times was made
    cell: list[Column]
    battery: list[Column]  # shows whether the table mixes batteries
    hottest: list[Column]  # shows whether the probes carry an offset
    signals: dict[Quantity, list[Column]]
    totals: dict[str, list[Column]]  # by their names in `Samples.whole`; only where there is no column per cell

    @property
    def readings(self) -> list[Column]:
        return [each for some in (*self.signals.values(), *self.totals.values()) for each in some]

    @property
    def used(self) -> list[Column]:
        return [*self.time, *self.dates, *self.cell, *self.readings]

    @property
    def absent(self) -> list[str]:
        voltage = self.signals["voltage"] or PACK_VOLTAGE in self.totals or len(self.totals) == 2
        needed = {"time": self.time, "current": self.signals["current"], "voltage": voltage}
        return [name for name, columns in needed.items() if not columns]

    @property
    def first_rows(self) -> list[list[str]]:
        return self.table.head[self.skipped_rows :]

    @cached_property
    def heads_data(self) -> bool:
        """Most rows below look as this header says. A line of settings may name a time and a current too."""
        rows = list(islice(filter(any, self.first_rows), _ROWS_JUDGED))
        return len(self.columns) > 1 and 2 * sum(map(self._fits, rows)) > len(rows)

    def _fits(self, row: list[str]) -> bool:
        if not self.time:
            return is_data(row) and len(self.columns) / 2 <= len(row) <= len(self.columns) + 1
        if len(row) <= min((column.index for column in self.readings), default=0):
            return False
        readings = "".join(field_of(row, column) for column in self.readings)
        return all(re.search(r"\d", text) for text in (field_of(row, self.time[0]), readings or "0"))


def map_columns(
    table: Table, skipped_rows: int, columns: list[Column], options: LogOptions, layout: Layout | None = None
) -> Mapping:
    layout, rows = layout or recognise(columns), table.head[skipped_rows:]
    signals = {quantity: _signal(columns, quantity, layout, options) for quantity in words.SIGNALS}
    if not options.temperature:
        signals["temperature"] = _probes(signals["temperature"], columns, rows, layout)
    totals = _totals(columns, signals["voltage"], options)
    if options.cells == 1 and not signals["voltage"]:
        signals["voltage"], totals = totals.get(PACK_VOLTAGE, []), {}
    time, dates = _times(columns, rows, options)
    named_cell = find(columns, words.CELL, None) if len(signals["voltage"]) == 1 else []
    named_cell = _filled(named_cell, rows) or named_cell[:1]
    # The cells of one PEC test are tested side by side, and are no pack.
    cell = select(columns, options.cell_column) if options.cell_column else [] if layout is PEC else named_cell
    battery = find(columns, words.VEHICLE, None)[:1] + ([] if cell else find(columns, words.DEVICE, None))
    if layout is PEC and not cell:
        battery += named_cell[:1]
    elif layout is LEAFSPY:  # it logs one car, and garbles its VIN at times
        battery = []
    # A layout's sign is that of its own current column, and says nothing of another that the user picks.
    own_current = not options.current or signals["current"] == find(columns, words.SIGNALS["current"], "current")
    positive = options.positive or (layout.positive if own_current else None)
    hottest = find(columns, words.HOTTEST, "temperature")[:1]
    return Mapping(table, skipped_rows, columns, layout, positive, time, dates, cell, battery, hottest, signals, totals)


def _totals(columns: list[Column], voltages: list[Column], options: LogOptions) -> dict[str, list[Column]]:
    if len(voltages) > 1:
        return {}
    chosen = {name: getattr(options, name.removesuffix("_v")) for name in words.TOTALS}
    found = {
        name: select(columns, chosen[name]) if chosen[name] else find(columns, patterns, "voltage")[:1]
        for name, patterns in words.TOTALS.items()
    }
    return {name: some for name, some in found.items() if some}


def _signal(columns: list[Column], quantity: Quantity, layout: Layout, options: LogOptions) -> list[Column]:
    if chosen := getattr(options, quantity):
        return [] if chosen.lower() == "none" else select(columns, chosen)
    if quantity == "voltage" and options.pack_voltage:
        return []
    if quantity == "voltage" and layout is NEWARE:  # V1, V2 and so on are auxiliary inputs
        columns = [each for each in columns if not re.fullmatch(r"v\d+", each.name)]
    found = find(columns, words.SIGNALS[quantity], quantity)
    # LeafSpy gives each probe in both scales.
    celsius = {column.name for column in found if column.unit == "C"}
    return [column for column in found if column.unit == "C" or column.name not in celsius]


def _probes(named: list[Column], columns: list[Column], rows: list[list[str]], layout: Layout) -> list[Column]:
    if layout is CAR_SCANNER:
        return named or find(columns, words.COLDEST_AND_HOTTEST, "temperature")
    if layout is MACCOR and rows:  # each auxiliary input has its unit in the next column, and reads -2500 when open
        named = named or [
            replace(each, unit="C")
            for each, unit in pairwise(columns)
            if re.fullmatch(r"aux\d+", each.name)
            and (unit.name, field_of(rows[0], unit)) == ("units", "C")
            and re.fullmatch(r"-?\d\d?(?:[.,]\d*)?", field_of(rows[0], each))
        ]
    if not layout.tester or len(rows) < _ROWS_JUDGED:
        return named
    # A channel with no probe writes a flat zero, which no real probe does.
    zero = re.compile(r"0(?:[.,]0*)?(?:[eE]\+0+)?")
    records = [row for row in rows if len(row) <= len(columns) + 1]
    return [
        each for each in named if sum(bool(zero.fullmatch(field_of(row, each))) for row in records) < 0.8 * len(rows)
    ]


def _times(columns: list[Column], rows: list[list[str]], options: LogOptions) -> tuple[list[Column], list[Column]]:
    """The time columns, and those that date them. A tester's elapsed time is finer than its dates."""
    if options.time:
        return select(columns, options.time), []
    elapsed, dates, time, day = (
        find(_filled(columns, rows), patterns, "time")
        for patterns in (words.ELAPSED, words.DATES, words.TIME, words.DAY)
    )
    clock = time or dates
    day_has_clock = day and any(_DAY_WITH_CLOCK.search(field_of(row, day[0])) for row in rows)
    if day and clock and not day_has_clock and any(re.match(r"\d\d?:\d\d", field_of(row, clock[0])) for row in rows):
        dates, time = [day[0], clock[0]], []
    else:
        dates = dates[:1] or day[:1]
    if day_has_clock and not elapsed and time and any(":" in field_of(row, time[0]) for row in rows):
        return day[:1], []  # a time of day or of a step adds nothing to a whole date
    return (elapsed or time, dates) if elapsed or time else (dates, [])


def _filled(columns: list[Column], rows: list[list[str]]) -> list[Column]:
    return [each for each in columns if not rows or any(field_of(row, each) for row in rows)]
