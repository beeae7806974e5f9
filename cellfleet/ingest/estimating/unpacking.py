"""`arrays.sum_up`, compiled. On a live frame NumPy's calls take ten times as long as the sums."""

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.samples import Floats


@kernel
def sum_up(planes: NDArray[np.uint8], origin: int, step: int, scale: float) -> Floats:
    width, rows, columns = planes.shape
    values, above = np.empty((rows, columns)), np.zeros(columns, np.int64)
    for row in range(rows):
        along = np.int64(0)
        for column in range(columns):
            lowest = np.int64(planes[0, row, column])
            difference = (lowest >> 1) ^ -(lowest & 1)
            for place in range(1, width):
                difference ^= np.int64(planes[place, row, column]) << (8 * place - 1)
            along += difference
            above[column] += along
            values[row, column] = (above[column] * step + origin) / scale
    return values
