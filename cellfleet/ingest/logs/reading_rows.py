"""Shows a table with a row per reading (time, name, value) as one with a column per name."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.batteries import chosen_blocks
from cellfleet.ingest.logs.columns import Column, find, parse_header
from cellfleet.ingest.logs.headers import MAX_COLUMNS
from cellfleet.ingest.logs.layouts import CAR_SCANNER, HOME_ASSISTANT, ROW_PER_READING
from cellfleet.ingest.logs.mapping import Mapping, map_columns
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.text import Block, Table
from cellfleet.ingest.logs.units import unit_named

_FIELDS_PER_BLOCK = 2_000_000
_EXAMPLES = 20
_JOINT = "\x1f"


class _Roles(NamedTuple):
    """The columns of the table as it is written."""

    name: Column
    value: Column
    unit: list[Column]
    tags: list[Column]  # tell apart readings of one name, such as the cells of InfluxDB's `cell_voltage`

    def series(self) -> pl.Expr:
        parts = (
            pl.col(each.key).fill_null("").str.head(200).str.strip_chars().str.replace_all(r"\s+", " ")
            for each in (self.name, *self.tags)
        )
        return pl.concat_str(parts, separator=_JOINT)


@dataclass(frozen=True, slots=True)
class _Spread(Table):
    """Column 0 is empty, the time columns follow, and then there is one for each series. Rows keep their numbers."""

    written: Mapping
    roles: _Roles
    series: list[str]
    options: LogOptions

    @property
    def is_spread(self) -> bool:
        return True

    def blocks(self, skipped_rows: int, columns: list[int]) -> Iterator[Block]:
        times, roles = self.written.time, self.roles
        first = 1 + len(times)
        wanted = {str(at): self.series[at - first] for at in columns if first <= at < first + len(self.series)}
        ours = pl.col("series").is_in(list(wanted.values())) if wanted else pl.col("series").is_in(self.series)
        fields = [
            pl.lit(None, pl.String).alias("0"),
            *(pl.when(ours).then(each.key).alias(str(at)) for at, each in enumerate(times, 1)),
            *(pl.when(pl.col("series") == name).then(roles.value.key).alias(key) for key, name in wanted.items()),
        ]
        rows = _FIELDS_PER_BLOCK // len(fields)
        for block in chosen_blocks(self.written, [*times, roles.name, roles.value, *roles.tags], self.options):
            named = block.fields.with_columns(series=roles.series())
            for start in range(0, len(named), rows):
                yield Block(block.first_row + start, named[start : start + rows].select(fields), block.done)

    def examples(self, first: Block) -> Block:
        """Such tables are often sorted by name, so their first rows show only one."""
        columns = {key: [row[int(key)] or None for row in self.head[1:]] for key in first.fields.columns}
        return replace(first, fields=pl.DataFrame(columns, schema=first.fields.schema))


def spread_out(written: Mapping, options: LogOptions) -> Mapping | None:
    """None unless the table has a row per reading."""
    if not written.time or not (roles := _roles(written)):
        return None
    found = _scan(written, roles, options)
    columns = [Column(0, "", "", None), *(replace(each, index=at) for at, each in enumerate(written.time, 1))]
    labels = _labels(list(found), roles)
    owner = _owner(labels)
    for label, (unit, _) in zip(labels, found.values(), strict=True):
        column = parse_header(len(columns), label.removeprefix(owner))
        columns.append(replace(column, header=label[:120], unit=unit_named(unit[:40]) or column.unit))
        if unit.isascii() and unit and not unit_named(unit[:40]):  # such as "Cell 3" in per cent
            columns[-1] = replace(columns[-1], name=f"{column.name}in{unit[:40]}")
    examples = [[values[row] if row < len(values) else "" for _, values in found.values()] for row in range(_EXAMPLES)]
    head = [[each.header for each in columns], *(["", *("0" for _ in written.time), *row] for row in examples)]
    table = written.table
    spread = _Spread(
        table.source, table.encoding, table.delimiter, head, table.preamble, written, roles, [*found], options
    )
    layout = {"pid": CAR_SCANNER, "entityid": HOME_ASSISTANT}.get(roles.name.name, ROW_PER_READING)
    mapping = map_columns(spread, 1, columns, options, layout)
    return replace(mapping, time=columns[1 : 1 + len(written.time)], dates=[], cell=[], battery=[])


def _roles(written: Mapping) -> _Roles | None:
    columns = written.columns
    names, values = find(columns, words.READING_NAME, None), find(columns, words.READING_VALUE, None)
    if not names or len(values) != 1:
        return None
    units = find(columns, words.READING_UNIT, None)[:1]
    tags = [*written.battery, *find(columns, words.CELL, None)]
    if values[0].header == "_value":  # InfluxDB, whose other columns are all tags
        ours = (names[0].header, "_start", "_stop", "_time", "_value", "result", "table", "")
        tags = [each for each in columns if each.header not in ours]
        if names[0].name == "entityid":  # Home Assistant files each reading under its unit
            units = [each for each in columns if each.header == "_measurement"]
    return _Roles(names[0], values[0], units, [each for each in tags if each != names[0]])


def _scan(written: Mapping, roles: _Roles, options: LogOptions) -> dict[str, tuple[str, list[str]]]:
    """Each series that has numbers, with its unit and its first values."""
    found: dict[str, tuple[str, list[str]]] = {}
    unit = pl.col(roles.unit[0].key) if roles.unit else pl.lit("")
    value = pl.col(roles.value.key)
    for block in chosen_blocks(written, [roles.name, roles.value, *roles.unit, *roles.tags], options):
        rows = block.fields.filter(value.str.contains(r"^\s*[-+−(]?[.,]?\d"), pl.col(roles.name.key).is_not_null())
        rows = rows.select(series=roles.series(), unit=unit.fill_null(""), value=value.str.head(200))
        groups = rows.group_by("series", maintain_order=True).agg(pl.first("unit"), pl.col("value").head(_EXAMPLES))
        for name, stated, values in groups.head(MAX_COLUMNS + 1).iter_rows():
            examples = found.setdefault(name, (stated.strip(), []))[1]
            examples += values[: _EXAMPLES - len(examples)]
        if len(found) > MAX_COLUMNS:
            raise InputError(f"it names over {MAX_COLUMNS:,} kinds of reading, which is the limit")
    return found


def _labels(series: list[str], roles: _Roles) -> list[str]:
    """Each name, with those of its tags that differ from another series' of that name."""
    rows = [each.split(_JOINT, len(roles.tags)) for each in series]
    seen: dict[tuple[str, int], set[str]] = {}
    for name, *tags in rows:
        for place, tag in enumerate(tags):
            seen.setdefault((name, place), set()).add(tag)
    return [
        " ".join([name, *(tag for place, tag in enumerate(tags) if len(seen[name, place]) > 1)]).strip()
        for name, *tags in rows
    ]


def _owner(labels: list[str]) -> str:
    """What stands before every current and voltage, as the device does in `sensor.jk_bms_current`."""
    electrical = [label for label in labels if re.search(r"(?i)current|volt|cell", label)]
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*electrical, strict=False))
    shared = re.split(r"(?i)current|volt|cell|(?:total|pack|min|max)[_ ]", "".join(each[0] for each in alike))[0]
    return re.sub(r"[^._/: ]*$", "", shared) if len(electrical) > 1 and not shared.startswith("[") else ""
