"""What the reader needs of a kind of log, be it a table or CAN frames."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from cellfleet.estimators.core.samples import Floats, Samples, merge
from cellfleet.ingest.logs.layouts import Layout


class Shape(NamedTuple):
    """A row holds the time, and then so many of each."""

    currents: int
    cells: int
    probes: int
    totals: tuple[str, ...]

    @property
    def width(self) -> int:
        return 1 + self.currents + self.cells + self.probes + len(self.totals)

    def samples(self, rows: Floats) -> Samples:
        *readings, totals = np.split(rows[:, 1:], np.cumsum([self.currents, self.cells, self.probes]), axis=1)
        return merge([Samples(rows[:, 0], *readings, whole=dict(zip(self.totals, totals.T, strict=True)))])


class Rows(Protocol):
    layout: Layout
    width: int

    def rows(self) -> Iterator[tuple[Floats, float]]:
        """Blocks of rows in any order, with the fraction read. A row starts with its time and a current."""

    def samples(self, rows: Floats) -> Iterator[Samples]:
        """Of all the rows of a span of time, once `rows` has ended. Charge is positive, by the summary's sign."""

    def witnesses(self) -> list[Samples]:
        """Readings that the samples leave out, and that may show the current's sign."""

    def origin_s(self) -> float | None:
        """When time 0 was, if the log says."""
