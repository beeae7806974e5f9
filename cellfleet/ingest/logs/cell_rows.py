"""Turns a log with a row per cell into samples with a row per time."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.columns import natural_order, number_in
from cellfleet.ingest.logs.numbers import tidy
from cellfleet.ingest.logs.signals import places

_CELL_SAMPLES_AT_ONCE = 400_000


class CellLabels:
    """Gives each cell's label a code as it appears. Their places are known only at the end of the file."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def encode(self, text: pl.Series) -> Floats:
        """NaN where a row names no cell."""
        labels = tidy(text).str.head(100).str.replace(r"^0*(\d+)(?:[.,]0+)?$", "${1}").replace("", None)
        for label in labels.drop_nulls().unique().head(MAX_CELLS + 1):
            self._codes.setdefault(label, len(self._codes))
        if len(self._codes) > MAX_CELLS:
            raise InputError(f"it names over {MAX_CELLS:,} cells: check --cell-column")
        return labels.replace_strict(self._codes, default=None, return_dtype=pl.Float64).to_numpy()

    def places(self) -> dict[str, int]:
        """Each label's place in the pack, from 0, in the order of the codes."""
        numbered = places([number_in(label) for label in self._codes])
        if numbered and max(numbered) < MAX_CELLS:
            return dict(zip(self._codes, numbered, strict=True))
        ranks = {label: rank for rank, label in enumerate(sorted(self._codes, key=natural_order))}
        return {label: ranks[label] for label in self._codes}


def widen(rows: Floats, place_of_code: list[int]) -> Iterator[Samples]:
    """Take rows of time, current, voltage, perhaps temperature, and the cell's code."""
    cells = max(place_of_code) + 1
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    time_s, row_of = np.unique(rows[:, 0], return_inverse=True)
    cell_of = np.array(place_of_code)[rows[:, -1].astype(np.int64)]
    step = _CELL_SAMPLES_AT_ONCE // cells
    for start in range(0, len(time_s), step):
        times = time_s[start : start + step]
        part = slice(*np.searchsorted(row_of, [start, start + step]))
        tables = np.full((rows.shape[1] - 2, len(times), cells), np.nan)
        for table, values in zip(tables, rows[part, 1:-1].T, strict=True):
            np.fmax.at(table, (row_of[part] - start, cell_of[part]), values)
        temperature_c = tables[2] if len(tables) > 2 else np.empty((len(times), 0))
        yield Samples(times, _share_current(tables[0]), tables[1], temperature_c)


def _share_current(current_a: Floats) -> Floats:
    """Where the cells that report a current agree, it is the pack's, and flows through the others too."""
    highest_a = np.fmax.reduce(current_a, axis=1, keepdims=True)
    differing = highest_a > np.fmin.reduce(current_a, axis=1, keepdims=True)
    return np.where(differing, current_a, highest_a) if differing.any() else highest_a
