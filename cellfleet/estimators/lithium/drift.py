"""The extended Kalman filter's process model: what fades, and what becomes uncertain, over one window."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import fading
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    Block,
    Pack,
    Settings,
    Work,
)
from cellfleet.estimators.lithium.tables import OCV_SD, OVERPOTENTIAL_SD


@helper
def drift(block: Block, work: Work, pack: Pack, settings: Settings) -> None:
    """Say how much of each state is `kept`, and what variance is `added`."""
    mean, window, added, elapsed_s = block.mean, block.window, work.added, pack.window_s + pack.gap_s
    for c in range(int(block.cells)):
        gain, fast, branch = mean[SOC_GAIN, c], mean[FAST_SCALE, c], mean[BRANCH, c]
        travel, moved = window.travel[c] * gain, window.charge[c] * gain
        ocv_error_age = abs(moved) / tuning.OCV_ERROR_SPAN + elapsed_s / tuning.OCV_ERROR_MEMORY_S
        _fade(block, work, c, OCV_ERROR, fading(ocv_error_age), 1.0)
        _fade(block, work, c, LOAD_ERROR, fading(elapsed_s / tuning.LOAD_ERROR_MEMORY_S), 1.0)
        _fade(block, work, c, OFFSET, fading(elapsed_s / tuning.OFFSET_MEMORY_S), tuning.OFFSET_SD_C)
        # Pushing on along a branch of the hysteresis leaves no doubt about being on it.
        work.kept[BRANCH, c] = fading(2 * max(moved * branch, 0.0) * branch**2 / settings.hysteresis_span)
        added[BRANCH, c] = tuning.BRANCH_DRIFT**2 * travel
        added[SOC, c] = _soc_drift(block, pack, c, travel, moved)
        added[FAST_SCALE, c] = (tuning.FAST_SCALE_DRIFT * fast) ** 2 * travel
        added[SLOW_SCALE, c] = (tuning.SLOW_SCALE_DRIFT * fast) ** 2 * travel
        added[SOC_GAIN, c] = added[EARLIER_RATE, c] = 0.0


@inlined
def has_seen_load(block: Block, pack: Pack, c: int) -> bool:
    """Whether a cell that was joined under load has now shown a few minutes of it."""
    return (block.joined[c] > 0) & (pack.earlier_share[-2] < tuning.JOIN_LEFT)


@inlined
def _fade(block: Block, work: Work, c: int, state: int, kept: float, sd: float) -> None:
    """Let a state fall back towards 0, and its standard deviation towards `sd`."""
    block.mean[state, c] *= kept
    work.kept[state, c], work.added[state, c] = kept, sd**2 * (1 - kept**2)


@inlined
def _soc_drift(block: Block, pack: Pack, c: int, travel: float, moved: float) -> float:
    variance: float = block.window.miscount[c] * block.mean[SOC_GAIN, c] ** 2
    variance += tuning.COUNTING_DRIFT**2 * travel + tuning.CHARGING_DRIFT**2 * max(moved, 0.0)
    # Voltage that stays further from the curve than the model can err means that charge has moved uncounted.
    apart_v = abs(block.last_innovation_v[c] + block.surface[OCV_SD, c] * block.mean[OCV_ERROR, c])
    usual_v = block.surface[OCV_SD, c] + block.surface[OVERPOTENTIAL_SD, c] * math.sqrt(block.load_v2[c])
    excess_v = max(apart_v - tuning.STRAINED_SD * (usual_v + math.sqrt(block.noise_v2[c])), 0.0)
    variance += (excess_v / max(block.slope_v[c], 1.0)) ** 2 * min(pack.window_s / tuning.LOAD_MEMORY_S, 1.0)
    # The first minutes were judged with resistances that were not yet known, so the SOC gets a second chance.
    return variance + (tuning.REJOIN_SD**2 if has_seen_load(block, pack, c) else 0.0)
