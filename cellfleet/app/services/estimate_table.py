"""Estimates as a table with a row per time and cell."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.samples import Floats

# By binary exponent: the power of ten that leaves five or six digits before the point.
_LEAST_EXPONENT = -40
_SCALES = 10.0 ** (4 - np.floor(np.arange(_LEAST_EXPONENT - 1, 14) * np.log10(2)))


def estimate_table(estimates: Estimates, fields: Iterable[str], first_cell: int = 1) -> pl.DataFrame:
    """The mean cell of a pack that reports only totals is cell 0."""
    rows, cells = estimates.values["soc"].shape
    columns = {
        "time_s": pl.Series(np.repeat(estimates.time_s, cells)),
        "cell": pl.Series(np.tile(np.arange(first_cell, first_cell + cells, dtype=np.int16), rows)),
    }
    for name in fields:
        values = pl.Series(_shortened(estimates.values[name].ravel()), nan_to_null=True)
        columns[name] = values.cast(pl.Int8, strict=False) if name.endswith("_evidence") else values
    return pl.DataFrame(columns)


def _shortened(values: Floats) -> NDArray[np.float32]:
    """More digits would only make the file longer."""
    scale = _SCALES.take(np.frexp(values)[1] - _LEAST_EXPONENT, mode="clip")
    short: NDArray[np.float32] = (np.rint(values * scale) / scale).astype(np.float32)
    return short
