"""Logs of packs that report only their whole voltage, and perhaps their lowest and highest cell."""

from dataclasses import replace

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, PACK_VOLTAGE, Floats, Samples
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary

# From a flat LTO cell to a 48 V block. Codes for no reading, such as 0 and 65.535, lie outside.
CELL_RANGE_V = (0.5, 60.0)
_COUNT_DOUBT = 0.01  # the pack's and the cells' sensors differ by less


def cells_in_series(samples: Samples, options: LogOptions) -> int:
    """The pack's count of cells, from the first samples of its log.

    Where the log has only totals, that is `options.cells`, or else the whole voltage over the extreme cells'.
    """
    if count := samples.cells or options.cells or inferred_cells(samples):
        return count
    raise InputError("the log gives only the whole pack's voltage: say how many cells are in series with --cells")


def count_cells(first: Samples, options: LogOptions, summary: LogSummary) -> None:
    """Put the count in the summary of a log with only totals, and say where it is in doubt."""
    stated, inferred = options.cells, inferred_cells(first)
    summary.cells = stated or inferred or 0
    if inferred and not stated:
        summary.assume(f"the pack's voltage is that of {inferred} cells in series (--cells)")
    elif inferred and abs(inferred - summary.cells) > _COUNT_DOUBT * inferred:
        summary.assume(f"the pack's voltage is that of {inferred} cells, and not of {stated} (--cells)")


def inferred_cells(samples: Samples) -> int | None:
    ratios = samples.whole.get(PACK_VOLTAGE, np.nan) / _midpoint_v(samples)
    ratios = ratios[ratios > 0]
    count = round(float(np.median(ratios))) if len(ratios) else 0
    return count if 1 <= count <= MAX_CELLS else None


def with_total(samples: Samples, cells: int | None) -> Samples:
    """Where only the extremes are logged, the mean cell is taken to lie halfway between them."""
    if samples.cells or PACK_VOLTAGE in samples.whole or cells is None:
        return samples
    return replace(samples, whole={PACK_VOLTAGE: cells * _midpoint_v(samples), **samples.whole})


def _midpoint_v(samples: Samples) -> Floats:
    missing = np.full(len(samples), np.nan)
    lowest_v, highest_v = samples.whole.get(LOWEST_CELL, missing), samples.whole.get(HIGHEST_CELL, missing)
    real = (np.minimum(lowest_v, highest_v) > CELL_RANGE_V[0]) & (np.maximum(lowest_v, highest_v) < CELL_RANGE_V[1])
    return np.where(real, (lowest_v + highest_v) / 2, np.nan)
