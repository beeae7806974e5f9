"""Finds the rows of a table that may be its header."""

import re
from collections.abc import Iterator
from dataclasses import replace

from cellfleet.ingest.logs.columns import Column, by_number, parse_header
from cellfleet.ingest.logs.layouts import missing_leafspy_header
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.text import Table
from cellfleet.ingest.logs.units import unit_named

MAX_COLUMNS = 5000

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")
_LAYER = re.compile(r"(?i)(?:step|cycle|工步|循环)[\W_]*(?:id|index|no\.?|number|序?号)?")


def possible_headers(table: Table, options: LogOptions) -> Iterator[tuple[int, list[Column]]]:
    """Each row that may be the header, with the count of rows before the data."""
    numbered = all(map(by_number, (options.time, options.current, options.voltage or options.pack_voltage)))
    budget = 2 * MAX_COLUMNS
    for index, row in enumerate(table.head):
        if not 0 < len(row) <= min(MAX_COLUMNS, budget):
            continue
        budget -= len(row)
        if not is_data(row):
            if not numbered and any(row):
                yield _with_units(table.head, index)
        elif header := missing_leafspy_header(row):
            yield index, [parse_header(*each) for each in enumerate(header)]
        elif numbered:
            above = table.head[index - 1] if index else []
            yield index, [parse_header(*each) for each in enumerate(above + [""] * (len(row) - len(above)))]
        elif options.voltage and row[0][:1].isalpha():  # the cells' columns may be headed 1, 2, 3
            yield _with_units(table.head, index)


def is_data(row: list[str]) -> bool:
    numbers = sum(1 for field in row if _NUMBER.match(field))
    return numbers >= 2 and 3 * numbers > sum(1 for field in row if field)


def field_of(row: list[str], column: Column) -> str:
    return row[column.index].strip() if column.index < len(row) else ""


def outer_columns(head: list[list[str]], skipped_rows: int, columns: list[Column]) -> list[Column]:
    """Neware indents steps under cycles and records under steps, each kind with a header of its own.

    Returns the columns that only the outer kinds fill: those that number the cycles and the steps.
    """
    above, below = head[:skipped_rows], head[skipped_rows:]
    # Under both headers, any column that the records leave unnamed is theirs, wherever it was moved.
    has_both = sum(any(_LAYER.fullmatch(name.strip()) for name in row) for row in above) > 1
    return [
        column
        for column in columns
        if not column.header
        and (has_both or any(_LAYER.fullmatch(field_of(row, column)) for row in above))
        and not all(field_of(row, column) for row in below if any(row))
    ]


def _with_units(head: list[list[str]], index: int) -> tuple[int, list[Column]]:
    columns = [parse_header(*each) for each in enumerate(head[index])]
    below = next((row for row in range(index + 1, len(head)) if any(head[row])), None)
    if below is None or is_data(head[below]):
        return index + 1, columns
    units = [unit_named(field[:40]) for field in head[below][: len(columns)]]
    for column, unit in zip(columns, units, strict=False):
        columns[column.index] = replace(column, unit=column.unit or unit)
    return (below if any(units) else index) + 1, columns
