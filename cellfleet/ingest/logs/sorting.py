"""Sorts more rows than fit in memory by their first column, the time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import IO

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats

MAX_ROWS_AT_ONE_TIME = 100_000

_VALUES_PER_WINDOW = 400_000
_PAGE_ROWS = 128
_STAGGER = 79


@dataclass(frozen=True, slots=True)
class _Run:
    """Sorted rows in the file."""

    offset: int
    rows: int
    page_starts_s: Floats
    last_s: float


class Sorter:
    """Keeps sorted runs in a file, and gives them back in windows of time."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        self._file, self._width = file, width
        self._runs: list[_Run] = []
        self._marks_s: list[Floats] = []  # the time of one row in each page, to cut windows of even size by

    def add(self, rows: Floats) -> None:
        if np.any(rows[1:, 0] < rows[:-1, 0]):
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
        self._runs.append(_Run(self._file.tell(), len(rows), rows[::_PAGE_ROWS, 0].copy(), rows[-1, 0]))
        # Staggered, or the marks of shuffled runs would all fall at the same few times.
        self._marks_s.append(rows[len(self._marks_s) * _STAGGER % _PAGE_ROWS :: _PAGE_ROWS, 0].copy())
        self._file.write(np.ascontiguousarray(rows).data)

    @property
    def span_s(self) -> tuple[float, float]:
        return float(min(run.page_starts_s[0] for run in self._runs)), float(max(run.last_s for run in self._runs))

    def windows(self) -> Iterator[Floats]:
        """All rows of a time are in one window, and windows rise. Within one, rows are in no order."""
        starts_s, pages = np.unique(np.concatenate(self._marks_s), return_counts=True)
        if (pages.max() - 1) * _PAGE_ROWS > MAX_ROWS_AT_ONE_TIME:
            raise InputError(f"over {MAX_ROWS_AT_ONE_TIME:,} rows share one time: choose another column with --time")
        window_of_page = np.cumsum(pages) // max(1, _VALUES_PER_WINDOW // (self._width * _PAGE_ROWS))
        edges_s = starts_s[np.unique(window_of_page, return_index=True)[1]]
        return (self._window(from_s, until_s) for from_s, until_s in pairwise([-np.inf, *edges_s[1:], np.inf]))

    def _window(self, from_s: float, until_s: float) -> Floats:
        runs = [run for run in self._runs if run.page_starts_s[0] < until_s and run.last_s >= from_s]
        return np.concatenate([self._read(run, from_s, until_s) for run in runs])

    def _read(self, run: _Run, from_s: float, until_s: float) -> Floats:
        first_page, end_page = np.searchsorted(run.page_starts_s, [from_s, until_s])
        start, end = max(0, first_page - 1) * _PAGE_ROWS, min(run.rows, end_page * _PAGE_ROWS)
        row_bytes = 8 * self._width
        self._file.seek(run.offset + start * row_bytes)
        rows = np.frombuffer(self._file.read((end - start) * row_bytes)).reshape(-1, self._width)
        return rows[(rows[:, 0] >= from_s) & (rows[:, 0] < until_s)].copy()
