"""Reads a log in cellfleet's own layout."""

from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from cellfleet.estimators.samples import Samples, merge
from cellfleet.ingest.logs.options import LogOptions

DEFAULT_START_S = 1_577_836_800.0
_DEFAULTS = LogOptions()


def read_log(path: Path, options: LogOptions = _DEFAULTS) -> Samples:
    table = pl.read_csv(path, infer_schema=False).cast(pl.Float64, strict=False)
    patterns = ("^current_a$", r"^(voltage_v|cell_\d+_v)$", r"^(temperature_c|temp_\d+_c)$")
    readings = [table.select(pattern).to_numpy(order="c").reshape(len(table), -1) for pattern in patterns]
    return merge([Samples(table["time_s"].to_numpy(), *readings).rounded()])


def stream_log(
    path: Path,
    options: LogOptions = _DEFAULTS,
    progress: Callable[[float], None] | None = None,
    *,
    on_clock: bool = False,
) -> Iterator[Samples]:
    samples = read_log(path, options)
    if on_clock and samples.time_s[0] < DEFAULT_START_S / 2:
        samples.time_s[:] += options.start.timestamp() if options.start else DEFAULT_START_S
    rows = 500_000 // samples.cells
    for start in range(0, len(samples), rows):
        yield samples[start : start + rows].rounded()
        if progress:
            progress(min(1.0, (start + rows) / len(samples)))
