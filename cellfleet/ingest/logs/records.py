"""Reads a small table whose rows are records, such as a pattern's steps, in any form that a log may take."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar, get_args

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.reader import naming
from cellfleet.ingest.logs.sources import open_sources
from cellfleet.ingest.logs.text import Block, Table, readings_of
from cellfleet.ingest.logs.units import plain

Record = TypeVar("Record", bound=BaseModel)


def read_records(path: Path, kind: type[Record], most: int) -> list[Record]:
    """The header names the fields, and an empty value is a missing one."""
    records: list[Record] = []
    with naming(path), TemporaryDirectory(prefix="cellfleet-") as scratch:
        table, header_row, names = _find_header(path, Path(scratch), kind)
        numbers = Numbers(None)
        for block in table.blocks(header_row + 1, list(range(len(names) + 1))):
            records += _records(block, names, kind, numbers)
            if len(records) > most:
                raise InputError(f"it has more than {most:,} rows")
        if not records:
            raise InputError("it has a header but no rows")
    return records


def _find_header(path: Path, scratch: Path, kind: type[BaseModel]) -> tuple[Table, int, list[str]]:
    fields = kind.model_fields
    required = [name for name, field in fields.items() if field.is_required()]
    tables = (table for source in open_sources(path, scratch) for some in readings_of(source, None) for table in some)
    for table in tables:
        for row, headers in enumerate(table.head):
            names = [re.sub(r"[\W_]+", "_", plain(header).replace("ω", "ohm")).strip("_") for header in headers]
            if set(required) <= set(names):
                _check_names(names, list(fields))
                return table, row, names
    raise InputError(f"it has no header with the columns {', '.join(required)}")


def _check_names(names: list[str], fields: list[str]) -> None:
    """A misspelt optional column must not pass for an absent one."""
    for field in fields:
        if names.count(field) > 1:
            raise InputError(f"it has two columns named {field}")
    strange = [name for name in names if name and name not in fields]
    if strange and (absent := [field for field in fields if field not in names]):
        raise InputError(f"the column {strange[0][:40]!r} is not known: remove it, or name it {' or '.join(absent)}")


def _records(block: Block, names: list[str], kind: type[Record], numbers: Numbers) -> list[Record]:
    *texts, beyond = (column.str.strip_chars(" \t\xa0\x1a").replace("", None) for column in block.fields)
    if beyond.count():
        row = block.first_row + beyond.is_not_null().arg_true()[0]
        raise InputError(f"line {row} has more fields than the header: with decimal commas, separate by semicolons")
    columns = {name: text for name, text in zip(names, texts, strict=True) if name in kind.model_fields}
    values = {name: text.to_list() for name, text in columns.items()}
    values |= _numbers({name: text for name, text in columns.items() if _is_number(kind, name)}, numbers)
    records = []
    for line, row_values in enumerate(zip(*values.values(), strict=True), block.first_row):
        if given := {name: value for name, value in zip(values, row_values, strict=True) if value is not None}:
            try:
                records.append(kind.model_validate(given))
            except ValidationError as error:
                raise InputError(f"line {line}: {describe(error)}") from None
    return records


def _is_number(kind: type[BaseModel], name: str) -> bool:
    annotation = kind.model_fields[name].annotation
    return bool({float, int} & {annotation, *get_args(annotation)})


def _numbers(columns: dict[str, pl.Series], numbers: Numbers) -> dict[str, list[float | str | None]]:
    """What is no number stays text, for the record to refuse."""
    every = pl.concat(columns.values())
    try:
        numbers.learn(every, every.clear())
    except InputError:
        raise InputError("its commas could mark decimals or thousands: write 1.25 or 1250") from None
    read = {}
    for name, text in columns.items():
        values, unreadable = numbers.read(text)
        read[name] = np.where(unreadable, text.to_numpy(), pl.Series(values, nan_to_null=True).to_list()).tolist()
    return read
