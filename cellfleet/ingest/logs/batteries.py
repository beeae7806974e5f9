"""Keeps the readings of two batteries in one table from being merged."""

import re
from collections.abc import Iterator
from dataclasses import replace

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags
from cellfleet.ingest.logs.columns import Column, listed, select
from cellfleet.ingest.logs.conditions import Condition
from cellfleet.ingest.logs.headers import field_of
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.text import Block

_LABEL_NAME = re.compile(r"(?:id|no|nr|num|number|indexn?|addr|address|channel|module|unit|bank|string|slot|battery)$")
_FEWEST_TIMES = 3


def chosen_blocks(mapping: Mapping, columns: list[Column], options: LogOptions, *more: int) -> Iterator[Block]:
    """The table's blocks, with the rows that `--where` leaves out emptied."""
    indices = [*(column.index for column in columns), *more]
    if not options.where:
        yield from mapping.table.blocks(mapping.skipped_rows, indices)
        return
    condition, found = Condition.parse(options.where), False
    if len(named := select(mapping.columns, condition.name)) != 1:
        names = listed([column.header[:40] for column in mapping.columns])
        raise InputError(f"--where must name one column, and {condition.name!r} does not. The columns are {names}")
    for block in mapping.table.blocks(mapping.skipped_rows, [*indices, named[0].index]):
        fields = condition.blank_others(block.fields, named[0].key)
        found = found or fields[named[0].key].count() > 0
        yield replace(block, fields=fields)
    if not found:
        raise InputError(f"no row matches --where {options.where!r}")


class OneBattery:
    """Refuses a table in which a column tells several batteries apart."""

    def __init__(self, mapping: Mapping, options: LogOptions) -> None:
        self._names: dict[Column, dict[str, str]] = {column: {} for column in mapping.battery}
        if not (mapping.cell or mapping.layout.polled or options.where):
            _check_first_rows(mapping)

    def check(self, block: Block, kept: Flags) -> None:
        for column, seen in self._names.items():
            for name in block.fields[column.key].filter(kept).str.strip_chars().drop_nulls().unique().sort().head(9):
                seen.setdefault(name.casefold(), name)
            seen.pop("", None)
            if len(seen) > 1:
                raise _several(column, list(seen.values()))


def _check_first_rows(mapping: Mapping) -> None:
    """Whatever it is called, a column names batteries if each time has a row for each of its labels."""
    by_time: dict[tuple[str, ...], list[list[str]]] = {}
    for row in mapping.first_rows:
        if field_of(row, mapping.signals["current"][0]):
            by_time.setdefault(tuple(field_of(row, column) for column in mapping.time), []).append(row)
    groups = [rows for rows in by_time.values() if len(rows) > 1]
    if len(groups) < max(_FEWEST_TIMES, len(by_time) / 2):
        return
    used = set(mapping.used)
    for column in (each for each in mapping.columns if each not in used):
        labels = [[field_of(row, column) for row in rows] for rows in groups]
        names = sorted({label for some in labels for label in some})
        one_each = all(len(set(some)) == len(some) for some in labels) and len(names) == max(map(len, labels))
        if one_each and (_LABEL_NAME.search(column.name) or all(re.match(r"[^\W\d]", name) for name in names)):
            raise _several(column, names)


def _several(column: Column, names: list[str]) -> InputError:
    names = [name[:40] for name in names]
    return InputError(
        f"the column {column.label!r} names several packs or batteries, such as {listed(names, 4)}: "
        f"choose one with --where '{column.label}={names[0]}'"
    )
