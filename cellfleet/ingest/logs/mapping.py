"""Finds a table's header, and in it the columns of time, current, voltage and temperature."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, PACK_VOLTAGE
from cellfleet.ingest.logs import columns as words
from cellfleet.ingest.logs.columns import Column, by_number, find, number_in, parse_header, select
from cellfleet.ingest.logs.layouts import LEAFSPY, Layout, missing_leafspy_header, recognise
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.sources import Source
from cellfleet.ingest.logs.text import HEAD_ROWS, Table, readings_of
from cellfleet.ingest.logs.units import Quantity, unit_named

MAX_COLUMNS = 5000

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")
_NAMES_SHOWN = 12


@dataclass(frozen=True, slots=True)
class Mapping:
    table: Table
    skipped_rows: int  # titles, the header and units
    columns: list[Column]
    layout: Layout
    positive: str | None  # what a positive current means, if that is known
    time: list[Column]  # one, or a day and a time of day
    dates: list[Column]  # says when a log of elapsed times was made
    cell: list[Column]
    vehicle: list[Column]  # shows whether the table mixes vehicles
    hottest: list[Column]  # shows whether the probes carry an offset
    signals: dict[Quantity, list[Column]]
    totals: dict[str, list[Column]]  # by their names in `Samples.whole`; only where there is no column per cell

    @property
    def used(self) -> list[Column]:
        return [
            *self.time,
            *self.dates,
            *self.cell,
            *(each for some in (*self.signals.values(), *self.totals.values()) for each in some),
        ]

    @property
    def absent(self) -> list[str]:
        voltage = self.signals["voltage"] or PACK_VOLTAGE in self.totals or len(self.totals) == 2
        needed = {"time": self.time, "current": self.signals["current"], "voltage": voltage}
        return [name for name, columns in needed.items() if not columns]


def map_sources(sources: list[Source], options: LogOptions) -> list[Mapping]:
    """The table that holds the log, followed by any that continue it."""
    if options.sheet and sources[0].sheet:
        names = [source.sheet for source in sources]
        sources = [source for source in sources if source.sheet.casefold() == options.sheet.casefold()]
        if not sources:
            raise InputError(f"it has no sheet {options.sheet!r}, only {listed(names)}")
    elif len(sources) > 1:
        # Arbin's statistics have the columns of the time series, but a row per cycle.
        sources = [source for source in sources if "statistic" not in source.sheet.lower()] or sources
    tried = [mapping for source in sources if (mapping := _best_mapping(source, options))]
    whole = [mapping for mapping in tried if not mapping.absent]
    if not whole:
        raise InputError(_explain_absence(tried, sources, options))
    # A tester that runs out of rows goes on in Channel_1_2 after Channel_1_1.
    if len({re.sub(r"(?<=\d)_\d+$", "", mapping.table.source.sheet) for mapping in whole}) > 1 or any(
        mapping.used != whole[0].used for mapping in whole
    ):
        sheets = listed([mapping.table.source.sheet for mapping in whole])
        raise InputError(f"several sheets hold a log ({sheets}): choose one with --sheet")
    _check_choices(whole[0], options)
    return whole


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(repr(name) for name in names[:_NAMES_SHOWN]) + more


def _best_mapping(source: Source, options: LogOptions) -> Mapping | None:
    best = None
    for tables in readings_of(source, options.encoding):
        for table in tables:
            for skipped_rows, columns in _possible_headers(table, options):
                mapping = _map(table, skipped_rows, columns, options)
                if best is None or _merit(mapping) > _merit(best):
                    best = mapping
                if not mapping.absent:
                    break
        if best and not best.absent:
            break
    return best


def _merit(mapping: Mapping) -> tuple[int, int, int]:
    understood = sum(1 + (column.unit is not None) for column in mapping.used)
    return -len(mapping.absent), understood, len(mapping.columns) if mapping.absent else 0


def _possible_headers(table: Table, options: LogOptions) -> Iterator[tuple[int, list[Column]]]:
    """Each row that may be the header, with the count of rows before the data."""
    numbered = all(map(by_number, (options.time, options.current, options.voltage)))
    budget = 2 * MAX_COLUMNS
    for index, row in enumerate(table.head):
        if not 0 < len(row) <= min(MAX_COLUMNS, budget):
            continue
        budget -= len(row)
        if not _is_data(row):
            if not numbered and any(row):
                yield _with_units(table.head, index)
        elif header := missing_leafspy_header(row):
            yield index, [parse_header(*each) for each in enumerate(header)]
        elif numbered:
            above = table.head[index - 1] if index else []
            yield index, [parse_header(*each) for each in enumerate(above + [""] * (len(row) - len(above)))]
        elif options.voltage and row[0][:1].isalpha():  # the cells' columns may be headed 1, 2, 3
            yield _with_units(table.head, index)


def _is_data(row: list[str]) -> bool:
    numbers = sum(1 for field in row if _NUMBER.match(field))
    return numbers >= 2 and 3 * numbers > sum(1 for field in row if field)


def _with_units(head: list[list[str]], index: int) -> tuple[int, list[Column]]:
    columns = [parse_header(*each) for each in enumerate(head[index])]
    below = next((row for row in range(index + 1, len(head)) if any(head[row])), None)
    if below is None or _is_data(head[below]):
        return index + 1, columns
    units = [unit_named(field[:40]) for field in head[below][: len(columns)]]
    for column, unit in zip(columns, units, strict=False):
        columns[column.index] = replace(column, unit=column.unit or unit)
    return (below if any(units) else index) + 1, columns


def _map(table: Table, skipped_rows: int, columns: list[Column], options: LogOptions) -> Mapping:
    signals = {quantity: _signal(columns, quantity, options) for quantity in words.SIGNALS}
    totals = _totals(columns, signals["voltage"], options)
    if options.cells == 1 and not signals["voltage"]:
        signals["voltage"], totals = totals.get(PACK_VOLTAGE, []), {}
    time, dates = _times(columns, table.head[skipped_rows:], options)
    if options.cell_column:
        cell = select(columns, options.cell_column)
    else:
        cell = find(columns, words.CELL, None) if len(signals["voltage"]) == 1 else []
    # A layout's sign is that of its own current column, and says nothing of another that the user picks.
    own_current = not options.current or signals["current"] == find(columns, words.SIGNALS["current"], "current")
    layout = recognise(columns)
    positive = options.positive or (layout.positive if own_current else None)
    # LeafSpy logs one car, and garbles its VIN at times.
    vehicle = [] if layout is LEAFSPY else find(columns, words.VEHICLE, None)[:1]
    hottest = find(columns, words.HOTTEST, "temperature")[:1]
    return Mapping(table, skipped_rows, columns, layout, positive, time, dates, cell, vehicle, hottest, signals, totals)


def _totals(columns: list[Column], voltages: list[Column], options: LogOptions) -> dict[str, list[Column]]:
    if len(voltages) > 1:
        return {}
    chosen = {name: getattr(options, name.removesuffix("_v")) for name in words.TOTALS}
    found = {
        name: select(columns, chosen[name]) if chosen[name] else find(columns, patterns, "voltage")[:1]
        for name, patterns in words.TOTALS.items()
    }
    return {name: some for name, some in found.items() if some}


def _signal(columns: list[Column], quantity: Quantity, options: LogOptions) -> list[Column]:
    if chosen := getattr(options, quantity):
        return [] if chosen.lower() == "none" else select(columns, chosen)
    if quantity == "voltage" and options.pack_voltage:
        return []
    found = find(columns, words.SIGNALS[quantity], quantity)
    # LeafSpy gives each probe in both scales.
    celsius = {column.name for column in found if column.unit == "C"}
    return [column for column in found if column.unit == "C" or column.name not in celsius]


def _times(columns: list[Column], rows: list[list[str]], options: LogOptions) -> tuple[list[Column], list[Column]]:
    """The time columns, and those that date them. A tester's elapsed time is finer than its dates."""
    if options.time:
        return select(columns, options.time), []
    filled = [each for each in columns if not rows or any(_field(row, each) for row in rows)]
    elapsed, dates, time, day = (
        find(filled, patterns, "time") for patterns in (words.ELAPSED, words.DATES, words.TIME, words.DAY)
    )
    clock = time or dates
    if day and clock and any(re.match(r"\d\d?:\d\d", _field(row, clock[0])) for row in rows):
        dates, time = [day[0], clock[0]], []
    else:
        dates = dates[:1] or day[:1]
    return (elapsed or time, dates) if elapsed or time else (dates, [])


def _field(row: list[str], column: Column) -> str:
    return row[column.index].strip() if column.index < len(row) else ""


def _check_choices(mapping: Mapping, options: LogOptions) -> None:
    for flag, chosen, columns in (
        ("--temperature", options.temperature, mapping.signals["temperature"]),
        ("--cell-column", options.cell_column, mapping.cell),
        ("--pack-voltage", options.pack_voltage, mapping.totals.get(PACK_VOLTAGE)),
        ("--cell-min", options.cell_min, mapping.totals.get(LOWEST_CELL)),
        ("--cell-max", options.cell_max, mapping.totals.get(HIGHEST_CELL)),
    ):
        if chosen and chosen.lower() != "none" and not columns:
            raise InputError(f"no column matches {flag} {chosen!r}. {_columns_seen(mapping)}")
    rivals = {"--cell-column": mapping.cell}
    rivals |= {"--" + name.removesuffix("_v").replace("_", "-"): some for name, some in mapping.totals.items()}
    if len(mapping.time) > 2 or len({column.name for column in mapping.time if column.name}) == 1:
        rivals["--time"] = mapping.time
    for quantity, columns in mapping.signals.items():
        numbers = [number_in(column.name) for column in columns]
        if not getattr(options, quantity) and (None in numbers or len(set(numbers)) < len(numbers)):
            rivals[f"--{quantity}"] = columns
    for flag, columns in rivals.items():
        if len(columns) > 1:
            names = listed([f"#{column.index + 1} {column.header}" for column in columns])
            raise InputError(f"several columns could be meant ({names}): choose by number with {flag} '#N'")


def _explain_absence(tried: list[Mapping], sources: list[Source], options: LogOptions) -> str:
    heads = [tables[0].head for source in sources for tables in readings_of(source, options.encoding)]
    if (widest := max((len(row) for head in heads for row in head), default=0)) > MAX_COLUMNS:
        return f"it has {widest:,} columns; the limit is {MAX_COLUMNS:,}"
    best = max(tried, key=_merit, default=None)
    has_data = any(_is_data(row) for head in heads for row in head)
    if best is None or (not best.used and not has_data and any(len(head) == HEAD_ROWS for head in heads)):
        return (
            f"no header was found in the first {HEAD_ROWS} rows, which is the limit. If it has none, give the "
            "columns by number: --time '#1' --current '#2' --voltage '#3'"
        )
    faults = [
        f"no column matches --{name} {chosen!r}"
        if (chosen := getattr(options, name))
        else f"no {name} column is known by its name: give it with --{name}"
        for name in best.absent
    ]
    if len(best.absent) > 1 and len(best.table.head) == HEAD_ROWS:
        faults.append(f"the limit for rows above the header is {HEAD_ROWS}")
    return f"{'; '.join(faults)}. {_columns_seen(best)}"


def _columns_seen(mapping: Mapping) -> str:
    return f"The columns are {listed([column.header[:40] for column in mapping.columns])}"
