"""The Kalman filter's algebra, for every cell of a block. Covariances are packed lower triangles."""

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    SOC,
    SOC_GAIN,
    STATES,
    Block,
    Work,
)


@inlined
def pair(a: int, b: int) -> int:
    """Where the covariance of two states is kept."""
    return (a * (a + 1) >> 1) + b if a >= b else (b * (b + 1) >> 1) + a


@helper
def propagate(block: Block, work: Work, step_h: float) -> None:
    """P = F P F' + Q over a window, of which `step_h` was counted.

    F is diag(`kept`), but for SOC += charge·gain - step·offset. Q is diag(`added`).
    """
    p, charge, cells = block.covariance, block.window.charge, int(block.cells)
    for c in range(cells):
        for a in range(STATES + 1):  # the SOC's row; then its own entry again, for its column
            other = a if a < STATES else SOC
            p[pair(other, SOC), c] += charge[c] * p[pair(other, SOC_GAIN), c] - step_h * p[pair(other, OFFSET), c]
    for c in range(cells):
        _scale(block, c, OFFSET, work.kept[OFFSET, c])
        _scale(block, c, BRANCH, work.kept[BRANCH, c])
        _scale(block, c, OCV_ERROR, work.kept[OCV_ERROR, c])
        _scale(block, c, LOAD_ERROR, work.kept[LOAD_ERROR, c])
        for a in range(STATES):
            p[pair(a, a), c] += work.added[a, c]


@inlined
def _scale(block: Block, c: int, state: int, factor: float) -> None:
    for other in range(STATES):
        block.covariance[pair(state, other), c] *= factor**2 if other == state else factor


@helper
def correct(block: Block, work: Work, outlier_sd: float) -> None:
    """Use one measurement per cell: `innovation`, with its `jacobian` and `variance` (infinite for none).

    An innovation beyond `outlier_sd` standard deviations counts as if its noise were just large enough.
    """
    p, cells, total = block.covariance, int(block.cells), work.variance
    for a in range(STATES):
        for c in range(cells):
            spread = 0.0
            for b in range(STATES):
                spread += p[pair(a, b), c] * work.jacobian[b, c]
            work.spread[a, c] = spread
            total[c] += work.jacobian[a, c] * spread
    for c in range(cells):
        work.weight[c] = 1 / max(total[c], (work.innovation[c] / outlier_sd) ** 2)
    for a in range(STATES):
        for c in range(cells):
            work.gain[c] = work.spread[a, c] * work.weight[c]
            block.mean[a, c] += work.gain[c] * work.innovation[c]
        for b in range(a + 1):
            entry = pair(a, b)
            for c in range(cells):
                p[entry, c] -= work.gain[c] * work.spread[b, c]


@inlined
def restart(block: Block, c: int, state: int, mean: float, variance: float) -> None:
    """Replace the belief about one state of one cell with one that owes nothing to the others."""
    for other in range(STATES):
        block.covariance[pair(state, other), c] = 0.0
    block.mean[state, c], block.covariance[pair(state, state), c] = mean, variance


@inlined
def project(block: Block, c: int, state: int, value: float) -> None:
    """Move one state to a value, and the others as far as their errors go with its error."""
    shift = (value - block.mean[state, c]) / block.covariance[pair(state, state), c]
    for other in range(STATES):
        block.mean[other, c] += shift * block.covariance[pair(state, other), c]


@inlined
def rebase(block: Block, c: int, state: int, mean: float, variance: float) -> None:
    """Replace the belief about one state of one cell. The others stay as tied to it as they were."""
    p = block.covariance
    own = p[pair(state, state), c]
    project(block, c, state, mean)
    for a in range(STATES):
        for b in range(a + 1):
            if a != state and b != state:
                p[pair(a, b), c] += p[pair(a, state), c] * p[pair(b, state), c] * (variance - own) / own**2
    for a in range(STATES):
        p[pair(a, state), c] *= variance / own
