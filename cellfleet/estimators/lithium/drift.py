"""The extended Kalman filter's process model: what fades, and what becomes uncertain, over one window."""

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
from cellfleet.estimators.lithium.tables import clip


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
        added[SOC, c] = _soc_drift(block, pack, settings, c, travel, moved)
        added[FAST_SCALE, c] = (tuning.FAST_SCALE_DRIFT * fast) ** 2 * travel
        added[SLOW_SCALE, c] = (tuning.SLOW_SCALE_DRIFT * fast) ** 2 * travel
        added[SOC_GAIN, c] = added[EARLIER_RATE, c] = 0.0


@inlined
def has_seen_load(block: Block, pack: Pack, c: int) -> bool:
    """Whether a cell that was joined under load has now shown a few minutes of it."""
    return (block.joined[c] > 0) & (pack.earlier_share[-2] < tuning.JOIN_LEFT)


@inlined
def is_at_top(block: Block, c: int, settings: Settings) -> bool:
    """Whether the voltage is the one that a charger holds."""
    return block.window.voltage_v[c] > (settings.full_v - tuning.AT_TOP_V) * block.window.readings[c]


@inlined
def _fade(block: Block, work: Work, c: int, state: int, kept: float, sd: float) -> None:
    """Let a state fall back towards 0, and its standard deviation towards `sd`."""
    block.mean[state, c] *= kept
    work.kept[state, c], work.added[state, c] = kept, sd**2 * (1 - kept**2)


@inlined
def _soc_drift(block: Block, pack: Pack, settings: Settings, c: int, travel: float, moved: float) -> float:
    variance: float = block.window.miscount[c] * block.mean[SOC_GAIN, c] ** 2
    topping = clip((block.mean[SOC, c] - tuning.TOPPING_SOC) / (1 - tuning.TOPPING_SOC), 0.0, 1.0)
    charging_drift = tuning.CHARGING_DRIFT + (tuning.TOPPING_DRIFT * topping if is_at_top(block, c, settings) else 0.0)
    variance += tuning.COUNTING_DRIFT**2 * travel + charging_drift**2 * max(moved, 0.0)
    # A model error far beyond its size means that the SOC is wrong.
    strain = max(abs(block.mean[OCV_ERROR, c]) - tuning.STRAINED_SD, 0.0)
    variance += tuning.STRAIN_DRIFT**2 * strain * min(pack.window_s, 60.0) / 3600
    # The first minutes were judged with resistances that were not yet known, so the SOC gets a second chance.
    return variance + (tuning.REJOIN_SD**2 if has_seen_load(block, pack, c) else 0.0)
