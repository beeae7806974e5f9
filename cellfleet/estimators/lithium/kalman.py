"""The Kalman filter's algebra, for every cell of a block. Covariances are packed lower triangles."""

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium.layout import LITHIUM_LOSS, OFFSET, SOC, SOC_GAIN, STATES
from cellfleet.estimators.lithium.tables import Record


@inlined
def pair(a: int, b: int) -> int:
    """Where the covariance of two states is kept."""
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@kernel
def propagate(block: Record, work: Record, step_h: float) -> None:
    """P = F P F' + Q over a window, of which `step_h` was counted.

    F is diag(`kept`), but for SOC += charge·gain - step·offset. Q is diag(`added`), but for `shared_ageing`.
    """
    p, cells = block.covariance, int(block.cells)
    for c in range(cells):
        moved = block.window.charge[c]
        own = p[pair(SOC, SOC), c] + moved * p[pair(SOC_GAIN, SOC), c] - step_h * p[pair(OFFSET, SOC), c]
        for a in range(1, STATES):
            p[pair(a, SOC), c] += moved * p[pair(a, SOC_GAIN), c] - step_h * p[pair(a, OFFSET), c]
        p[pair(SOC, SOC), c] = own + moved * p[pair(SOC_GAIN, SOC), c] - step_h * p[pair(OFFSET, SOC), c]
    for c in range(cells):
        for a in range(STATES):
            for b in range(STATES):
                if b <= a:
                    p[pair(a, b), c] *= work.kept[a, c] * work.kept[b, c]
            p[pair(a, a), c] += work.added[a, c]
        p[pair(LITHIUM_LOSS, SOC_GAIN), c] += work.shared_ageing[c]


@kernel
def correct(block: Record, work: Record, outlier_sd: float) -> None:
    """Use one measurement per cell: `innovation`, with its `jacobian` and `variance` (infinite for none).

    An innovation beyond `outlier_sd` standard deviations counts as if its noise were just large enough.
    """
    p, cells = block.covariance, int(block.cells)
    for c in range(cells):
        for a in range(STATES):
            spread = 0.0
            for b in range(STATES):
                spread += p[pair(a, b), c] * work.jacobian[b, c]
            work.spread[a, c] = spread
    for c in range(cells):
        total, innovation = work.variance[c], work.innovation[c]
        for a in range(STATES):
            total += work.jacobian[a, c] * work.spread[a, c]
        weight = 1 / max(total, (innovation / outlier_sd) ** 2)
        for a in range(STATES):
            gain = work.spread[a, c] * weight
            block.mean[a, c] += gain * innovation
            for b in range(STATES):
                if b <= a:
                    p[pair(a, b), c] -= gain * work.spread[b, c]


@inlined
def restart(block: Record, c: int, state: int, mean: float, variance: float) -> None:
    """Replace the belief about one state of one cell with one that owes nothing to the others."""
    for other in range(STATES):
        block.covariance[pair(state, other), c] = 0.0
    block.mean[state, c], block.covariance[pair(state, state), c] = mean, variance


@inlined
def project(block: Record, c: int, state: int, value: float) -> None:
    """Move one state to a value, and the others as far as their errors go with its error."""
    shift = (value - block.mean[state, c]) / block.covariance[pair(state, state), c]
    for other in range(STATES):
        block.mean[other, c] += shift * block.covariance[pair(state, other), c]
