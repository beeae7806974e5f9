"""Many small normal equations at once. LAPACK's overhead for each is twenty times the arithmetic."""

import numpy as np

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.samples import Floats


@kernel
def solve_each(information: Floats, first_mean: Floats, variances: Floats, values: Floats, doubt: Floats) -> None:
    """Add an independent prior to each (matrix, vector), and write the means and the first unknown's variance.

    The prior's mean is zero but for the first unknown. That is eliminated last, so its pivot is its precision.
    """
    size = values.shape[1]
    work = np.empty((size, size + 1))
    for each in range(len(values)):
        for row in range(size):
            for column in range(size + 1):
                work[row, column] = information[each, row, column]
            work[row, row] += 1 / variances[each, row]
        work[0, size] += first_mean[each] / variances[each, 0]
        for pivot in range(size - 1, 0, -1):
            for row in range(pivot):
                factor = work[row, pivot] / work[pivot, pivot]
                work[row, size] -= factor * work[pivot, size]
                for column in range(pivot):
                    work[row, column] -= factor * work[pivot, column]
        for row in range(size):
            left = work[row, size]
            for column in range(row):
                left -= work[row, column] * values[each, column]
            values[each, row] = left / work[row, row]
        doubt[each] = 1 / work[0, 0]
