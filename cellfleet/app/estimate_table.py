"""Estimates as a table with a row per time and cell."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from cellfleet.estimators.contract import Estimates


def estimate_table(estimates: Estimates, fields: Iterable[str]) -> pl.DataFrame:
    rows, cells = estimates.values["soc"].shape
    columns = {
        "time_s": pl.Series(np.repeat(estimates.time_s, cells)),
        "cell": pl.Series(np.tile(np.arange(1, cells + 1, dtype=np.int16), rows)),
    }
    for name in fields:
        # Single precision holds more digits than any estimate deserves, and prints in half the space.
        values = pl.Series(estimates.values[name].astype(np.float32).ravel(), nan_to_null=True)
        columns[name] = values.cast(pl.Int8, strict=False) if name.endswith("_evidence") else values
    return pl.DataFrame(columns)
