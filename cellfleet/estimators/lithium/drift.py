"""The extended Kalman filter's process model: what fades, and what becomes uncertain, over one window."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import fading, usable_soc
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    INSTANT,
    LITHIUM_LOSS,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    VARIETY,
)
from cellfleet.estimators.lithium.tables import Record, clip


@helper
def drift(block: Record, work: Record, clock: Record, settings: Record) -> None:
    """Say how much of each state is `kept`, and what variance is `added`."""
    mean, window, added, elapsed_s = block.mean, block.window, work.added, clock.window_s + clock.gap_s
    share = settings.lithium_loss_share if is_precise(settings) else 0.0
    loss_per_fade, loss_doubt = share / (1 - share), proneness_to_loss(settings)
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
        added[SOC, c] = _soc_drift(block, clock, settings, c, travel, moved)
        added[FAST_SCALE, c] = (tuning.FAST_SCALE_DRIFT * fast) ** 2 * travel
        added[SLOW_SCALE, c] = (tuning.SLOW_SCALE_DRIFT * fast) ** 2 * travel
        added[VARIETY, c] = added[EARLIER_RATE, c] = 0.0

        # Lost lithium shows only near empty. Elsewhere it is inferred from the fade that does show.
        ageing = tuning.CYCLE_AGEING**2 * travel + tuning.CALENDAR_AGEING**2 * elapsed_s / 3600
        added[SOC_GAIN, c], work.shared_ageing[c] = gain**2 * ageing, gain * loss_per_fade * ageing
        # Without a rating the first guess may be far off, so an estimate that is still moving is set free.
        added[SOC_GAIN, c] += (1 - settings.rated) * tuning.UNRATED_FREEDOM * block.health_scatter[c] * gain**2 * travel
        unforeseen = _loss_drift(block, c) * travel + _allow_loss(block, c, settings, travel)
        added[LITHIUM_LOSS, c] = loss_per_fade**2 * ageing + loss_doubt**2 * unforeseen


@inlined
def has_seen_load(block: Record, clock: Record, c: int) -> bool:
    """Whether a cell that was joined under load has now shown a few minutes of it."""
    return (block.joined[c] > 0) & (clock.earlier_share[-2] < tuning.JOIN_LEFT)  # type: ignore[no-any-return]


@inlined
def is_at_top(block: Record, c: int, settings: Record) -> bool:
    """Whether the voltage is the one that a charger holds."""
    return block.window.voltage_v[c] > (settings.full_v - tuning.AT_TOP_V) * block.window.readings[c]  # type: ignore[no-any-return]


@inlined
def is_precise(settings: Record) -> bool:
    """Whether the model knows the new cell under load. A rough one would take its own errors for lost lithium."""
    return settings.resistance_sd < tuning.KNOWN_RESISTANCE_SD  # type: ignore[no-any-return]


@inlined
def proneness_to_loss(settings: Record) -> float:
    """1 for a usual cell, and less for one whose fade is seldom hidden lost lithium."""
    return min(settings.lithium_loss_share / tuning.USUAL_LOSS_SHARE, 1.0)


@inlined
def _fade(block: Record, work: Record, c: int, state: int, kept: float, sd: float) -> None:
    """Let a state fall back towards 0, and its standard deviation towards `sd`."""
    block.mean[state, c] *= kept
    work.kept[state, c], work.added[state, c] = kept, sd**2 * (1 - kept**2)


@inlined
def _soc_drift(block: Record, clock: Record, settings: Record, c: int, travel: float, moved: float) -> float:
    variance: float = block.window.miscount[c] * block.mean[SOC_GAIN, c] ** 2
    topping = clip((block.mean[SOC, c] - tuning.TOPPING_SOC) / (1 - tuning.TOPPING_SOC), 0.0, 1.0)
    charging_drift = tuning.CHARGING_DRIFT + (tuning.TOPPING_DRIFT * topping if is_at_top(block, c, settings) else 0.0)
    variance += tuning.COUNTING_DRIFT**2 * travel + charging_drift**2 * max(moved, 0.0)
    # A model error far beyond its size means that the SOC is wrong.
    strain = max(abs(block.mean[OCV_ERROR, c]) - tuning.STRAINED_SD, 0.0)
    variance += tuning.STRAIN_DRIFT**2 * strain * min(clock.window_s, 60.0) / 3600
    # The first minutes were judged with resistances that were not yet known, so the SOC gets a second chance.
    return variance + (tuning.REJOIN_SD**2 if has_seen_load(block, clock, c) else 0.0)


@inlined
def _loss_drift(block: Record, c: int) -> float:
    at_knee = clip(1 - usable_soc(block, c, block.mean[SOC, c]) / tuning.KNEE_SOC, 0.0, 1.0)
    room = clip(1 - block.covariance[pair(LITHIUM_LOSS, LITHIUM_LOSS), c] / tuning.WIDEST_LOSS_SD**2, 0.0, 1.0)
    return tuning.LOSS_DRIFT**2 * room + tuning.KNEE_DRIFT**2 * at_knee


@inlined
def _allow_loss(block: Record, c: int, settings: Record, travel: float) -> float:
    """The variance to add now for lithium that was lost before the first sample.

    Some is allowed over the first cycles, and more if the resistance has risen further than the visible fade
    explains.
    """
    surely = block.rls.mean[INSTANT, c] - 2 * math.sqrt(max(block.rls.covariance[pair(INSTANT, INSTANT), c], 0.0))
    fade = block.mean[SOC_GAIN, c] + 2 * math.sqrt(block.covariance[pair(SOC_GAIN, SOC_GAIN), c]) - 1
    unexplained = surely - 1 - 2 * settings.resistance_sd - tuning.RESISTANCE_PER_FADE * max(fade, 0.0)
    suspected, allowed = (tuning.LOSS_PER_RESISTANCE * clip(unexplained, 0.0, 0.3)) ** 2, block.loss_allowed[c]
    usual = min(allowed + tuning.LATER_LOSS_SD**2 * travel / tuning.LATER_LOSS_SOC, tuning.LATER_LOSS_SD**2)
    wanted = max(allowed, usual, suspected) if is_precise(settings) else 0.0
    block.loss_allowed[c] = wanted
    return wanted - allowed  # type: ignore[no-any-return]
