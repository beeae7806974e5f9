"""A small log of two cells, and ways to read it back."""

import numpy as np

from cellfleet.estimators.core.samples import Samples
from cellfleet.ingest.logs import LogOptions, open_log, read_log

HEADER = ["time_s", "current_a", "cell_001_v", "cell_002_v", "temp_1_c"]
ROWS = [
    ["0", "-1203.5", "3.912", "3.915", "24.5"],
    ["1.5", "-40", "3.911", "", "24.5"],
    ["3", "12.25", "3.95", "3.951", "-2"],
]
EXPECTED = Samples(
    np.array([0, 1.5, 3]),
    np.array([[-1203.5], [-40], [12.25]]),
    np.array([[3.912, 3.915], [3.911, np.nan], [3.95, 3.951]]),
    np.array([[24.5], [24.5], [-2]]),
)


def table(rows=(HEADER, *ROWS), delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def save(folder, content):
    path = folder / "log"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, **options):
    return read_log(save(folder, content), LogOptions(**options))


def summarise(folder, content, **options):
    with open_log(save(folder, content), LogOptions(**options)) as log:
        return log.summary


def assert_same(samples, expected):
    np.testing.assert_equal(dict(samples.whole), dict(expected.whole))
    for name in ("time_s", "current_a", "voltage_v", "temperature_c"):
        np.testing.assert_array_equal(getattr(samples, name), getattr(expected, name), name, strict=True)
