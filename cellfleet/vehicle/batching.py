"""Cuts samples and captures into pieces that each fit a frame, in the order in which they happened."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from cellfleet.estimators.core.samples import Capture, Samples, merge

# Even incompressible values then stay under 1 MB, the least that common brokers carry.
FRAME_VALUES = 100_000

# The backend refuses a frame that spans years, as one would when a gateway's clock is first set.
_SEASON_S = 100 * 86_400.0


def in_time_order(parts: Sequence[Samples | Capture], values_per_cell: int) -> Iterator[Samples | Capture]:
    """Samples are cut at each capture too: anything that arrived out of order would cost a rewind."""
    captures = sorted((part for part in parts if isinstance(part, Capture)), key=lambda part: part.time_s)
    tables = (part for part in parts if isinstance(part, Samples) and len(part))
    for _, alike in groupby(tables, lambda part: part.cells):
        samples = merge(list(alike))
        for piece in _cut(samples, captures, values_per_cell):
            while captures and captures[0].time_s < piece.time_s[0]:
                yield captures.pop(0)
            yield piece
    yield from captures


def rows_per_frame(samples: Samples, values_per_cell: int) -> int:
    cells = max(samples.cells, 1)  # a pack of totals is estimated as one
    width = (
        1 + samples.current_a.shape[1] + cells * values_per_cell + samples.temperature_c.shape[1] + len(samples.whole)
    )
    return max(FRAME_VALUES // width, 1)


def _cut(samples: Samples, captures: Sequence[Capture], values_per_cell: int) -> Iterator[Samples]:
    after_captures = np.searchsorted(samples.time_s, [capture.time_s for capture in captures], "right")
    new_seasons = np.flatnonzero(np.diff(samples.time_s // _SEASON_S)) + 1
    rows = rows_per_frame(samples, values_per_cell)
    for start, end in pairwise(sorted({0, *after_captures, *new_seasons, len(samples)})):
        for first in range(start, end, rows):
            yield samples[first : min(first + rows, end)]
