"""Small CSV files whose rows are records, such as a pattern's steps or labelled batteries."""

import csv
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from cellfleet.estimators.errors import InputError, describe

Record = TypeVar("Record", bound=BaseModel)


def read_records(path: Path, kind: type[Record], most: int) -> list[Record]:
    """The header names the fields. Other columns are ignored, and an empty value is a missing one."""
    records: list[Record] = []
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.DictReader(file, skipinitialspace=True)
        try:
            for row in reader:
                if len(records) == most:
                    raise InputError(f"{path} has more than {most:,} rows")
                records.append(kind.model_validate({name: row[name] for name in kind.model_fields if row.get(name)}))
        except ValidationError as error:
            raise InputError(f"{path}, line {reader.line_num}: {describe(error)}") from None
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV file: {error}") from None
    if not records:
        raise InputError(f"{path} has no rows; its columns should be {', '.join(kind.model_fields)}")
    return records
