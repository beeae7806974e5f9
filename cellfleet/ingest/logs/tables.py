"""Chooses among a file's sheets, separators, encodings and header rows, and explains it if none holds a log."""

import re
from typing import NamedTuple

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, listed, number_in
from cellfleet.ingest.logs.headers import MAX_COLUMNS, is_data, possible_headers
from cellfleet.ingest.logs.mapping import Mapping, map_columns
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.reading_rows import spread_out
from cellfleet.ingest.logs.sources import Source
from cellfleet.ingest.logs.text import HEAD_ROWS, readings_of
from cellfleet.ingest.logs.units import UNITS

_COLUMNS_SHOWN = 24
_CANDIDATES_SHOWN = 6


class Tables(NamedTuple):
    log: list[Mapping]  # the table that holds the log, followed by any that continue it
    probes: list[Mapping]  # other sheets, with temperatures


def find_tables(sources: list[Source], options: LogOptions) -> Tables:
    if len(sources) > 1 and not options.sheet:
        # Arbin's statistics have the columns of the time series, but a row per cycle.
        sources = [source for source in sources if "statistic" not in source.sheet.lower()] or sources
    tried = every = [mapping for source in sources if (mapping := _best_mapping(source, options))]
    if options.sheet and sources[0].sheet:
        if options.sheet.casefold() not in (source.sheet.casefold() for source in sources):
            raise InputError(f"it has no sheet {options.sheet!r}, only {listed([each.sheet for each in sources])}")
        tried = [each for each in every if each.table.source.sheet.casefold() == options.sheet.casefold()]
    if all(mapping.absent for mapping in tried):
        tried = [spread_out(mapping, options) or mapping for mapping in tried]
    whole = [mapping for mapping in tried if not mapping.absent]
    whole = [mapping for mapping in whole if mapping.signals["voltage"]] or whole
    if not whole:
        raise InputError(_explain_absence(tried, sources, options))
    # A tester that runs out of rows goes on in Channel_1_2 after Channel_1_1, or in Detail_1_1 after Detail_1.
    first, *later = (mapping.table.source.sheet for mapping in whole)
    stems = (first, re.sub(r"(?<=\d)_\d+$", "", first))
    if any(re.sub(r"_\d+$", "", name) not in stems for name in later) or any(
        mapping.used != whole[0].used for mapping in whole
    ):
        raise InputError(f"several sheets hold a log ({listed([first, *later])}): choose one with --sheet")
    probes = [each for each in every if each.absent and each.time and each.signals["temperature"]]
    if whole[0].signals["temperature"] or whole[0].cell or not first:
        probes = []
    _check_choices(whole[0], options, bool(probes))
    return Tables(whole, probes)


def _best_mapping(source: Source, options: LogOptions) -> Mapping | None:
    best = None
    for tables in readings_of(source, options.encoding):
        for table in tables:
            for skipped_rows, columns in possible_headers(table, options):
                mapping = map_columns(table, skipped_rows, columns, options)
                if best is None or _merit(mapping) > _merit(best):
                    best = mapping
                if mapping.heads_data and not mapping.absent:
                    break
        if best and best.heads_data and not best.absent:
            break
    return best


def _merit(mapping: Mapping) -> tuple[int, ...]:
    """A header that lacks one name, over rows that fit it, beats a line of settings that has them all."""
    understood = sum(1 + (column.unit is not None) for column in mapping.used)
    known = len(mapping.absent)
    width = len(mapping.columns) if known else 0
    return 2 * mapping.heads_data - known, mapping.heads_data, understood, width


def _check_choices(mapping: Mapping, options: LogOptions, has_probe_sheet: bool) -> None:
    totals = {name.removesuffix("_v"): mapping.totals.get(name, []) for name in words.TOTALS}
    singles = {"cell_column": mapping.cell, **totals}
    for name, columns in (
        singles | ({} if has_probe_sheet else {"temperature": mapping.signals["temperature"]})
    ).items():
        if (chosen := getattr(options, name)) and chosen.lower() != "none" and not columns:
            raise InputError(f"no column matches {_flag(name)} {chosen!r}. {_columns_seen(mapping)}")
    rivals = dict(singles)
    if len(mapping.time) > 2 or len({column.name for column in mapping.time if column.name}) == 1:
        rivals["time"] = mapping.time
    for quantity, columns in mapping.signals.items():
        numbers = [number_in(column.name) for column in columns]
        if not getattr(options, quantity) and (None in numbers or len(set(numbers)) < len(numbers)):
            rivals[quantity] = columns
    for name, columns in rivals.items():
        if len(columns) > 1:
            names = listed([f"#{column.index + 1} {column.header}" for column in columns])
            raise InputError(f"several columns could be meant ({names}): choose by number with {_flag(name)} '#N'")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _explain_absence(tried: list[Mapping], sources: list[Source], options: LogOptions) -> str:
    heads = [tables[0].head for source in sources for tables in readings_of(source, options.encoding)]
    best = max(tried, key=_merit, default=None)
    widest = max((len(row) for head in heads for row in head), default=0)
    if widest > MAX_COLUMNS and not (best and best.heads_data and best.used):
        return f"it has {widest:,} columns; the limit is {MAX_COLUMNS:,}"
    has_data = any(is_data(row) for head in heads for row in head)
    if best is None or (not best.used and not has_data and any(len(head) == HEAD_ROWS for head in heads)):
        return (
            f"no header was found in the first {HEAD_ROWS} rows, which is the limit. If it has none, give the "
            "columns by number: --time '#1' --current '#2' --voltage '#3'"
        )
    faults = [
        f"no column matches --{name} {chosen!r}"
        if (chosen := getattr(options, name))
        else f"no {name} column is known by its name: give it with --{name}{_candidates(best, name)}"
        for name in best.absent
    ]
    if not best.heads_data and len(best.table.head) == HEAD_ROWS:
        faults.append(f"the limit for rows above the header is {HEAD_ROWS}")
    return f"{'; '.join(faults)}. {_columns_seen(best)}"


def _candidates(mapping: Mapping, quantity: str) -> str:
    def may_be(column: Column) -> bool:
        if column.unit:
            return UNITS[column.unit].quantity == quantity
        return bool(re.search(words.HINTS[quantity], column.name))

    used = set(mapping.used)
    names = [each.header[:40] for each in mapping.columns if each not in used and may_be(each)]
    return f", perhaps from {listed(names, _CANDIDATES_SHOWN)}" if names else ""


def _columns_seen(mapping: Mapping) -> str:
    return f"The columns are {listed([each.header[:40] for each in mapping.columns if each.header], _COLUMNS_SHOWN)}"
