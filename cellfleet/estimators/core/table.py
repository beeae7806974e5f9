"""Named fields of every cell, kept as one array. A worker passes them on after each frame, and reads few of them."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from cellfleet.estimators.core.samples import Floats


class FieldTable(Mapping[str, Floats]):
    __slots__ = ("array", "fields")

    def __init__(self, fields: tuple[str, ...], array: Floats) -> None:
        self.fields, self.array = fields, array  # (fields, cells)

    @staticmethod
    def of(values: Mapping[str, Floats]) -> "FieldTable":
        return values if type(values) is FieldTable else FieldTable(tuple(values), np.array(list(values.values())))

    def __getitem__(self, field: str) -> Floats:
        row: Floats = self.array[_rows(self.fields)[field]]
        return row

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    def __or__(self, more: Mapping[str, Floats]) -> dict[str, Floats]:
        return {**self, **more}


@lru_cache(maxsize=64)
def _rows(fields: tuple[str, ...]) -> dict[str, int]:
    return {field: row for row, field in enumerate(fields)}
