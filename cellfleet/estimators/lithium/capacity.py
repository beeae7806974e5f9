"""The reported capacity, and the doubts about it that the filter's covariance leaves out."""

import math

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.drift import is_precise, proneness_to_loss
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import LITHIUM_LOSS, OFFSET, SOC_GAIN
from cellfleet.estimators.lithium.tables import Record, clip

_UNRATED_SOH_SD = 0.25
_LEAST_NARROWNESS, _MOST_NARROWNESS = 0.6, 2.5
_SUFFICIENT, _NO_RATING = float(Evidence.SUFFICIENT), float(Evidence.NO_RATING)
_SMALL_SOC_SWING, _BEYOND_RATING = float(Evidence.SMALL_SOC_SWING), float(Evidence.BEYOND_RATING)


@inlined
def with_loss(block: Record, c: int, state: int, by_state: float, by_loss: float) -> float:
    """The variance of something that depends on one state and on the lost lithium, with these derivatives."""
    p = block.covariance
    own, shared, loss = (
        p[pair(state, state), c],
        p[pair(state, LITHIUM_LOSS), c],
        p[pair(LITHIUM_LOSS, LITHIUM_LOSS), c],
    )
    return by_state**2 * own + 2 * by_state * by_loss * shared + by_loss**2 * loss  # type: ignore[no-any-return]


@inlined
def likeliest(block: Record, c: int, settings: Record, state: int) -> float:
    """A state's mean, less what goes with a capacity above the rating that is not yet well shown.

    The filter's prior is as wide above the rating as below. Only the report corrects that, so no evidence is lost.
    """
    p, excess = block.covariance, max(1 - block.mean[LITHIUM_LOSS, c] - block.mean[SOC_GAIN, c], 0.0)
    above_sd = tuning.ABOVE_NEW_SD + tuning.ABOVE_NEW_PER_CAPACITY_SD * settings.capacity_sd
    pull = settings.rated * excess / (p[pair(SOC_GAIN, SOC_GAIN), c] + above_sd**2)
    return block.mean[state, c] + pull * p[pair(state, SOC_GAIN), c]  # type: ignore[no-any-return]


@inlined
def _hidden_loss_sd(block: Record, c: int, settings: Record) -> float:
    """How much of the capacity may be missing below the lowest SOC seen. Near the knee the filter is too sure."""
    fade = settings.rated * max(1 - 1 / block.mean[SOC_GAIN, c], 0.0)
    per_soc = tuning.HIDDEN_LOSS_PER_SOC if is_precise(settings) else tuning.ROUGH_HIDDEN_LOSS_PER_SOC
    room = per_soc * max(1 - block.deepest[c] - tuning.REVEALING_SOC, 0.0)
    sd = min(tuning.HIDDEN_LOSS_SD + tuning.HIDDEN_LOSS_PER_FADE * fade, room)
    return sd * proneness_to_loss(settings)


@inlined
def report_capacity(block: Record, settings: Record, out: Record) -> None:
    for c in range(int(block.cells)):
        per_gain, left = 1 / likeliest(block, c, settings, SOC_GAIN), 1 - block.mean[LITHIUM_LOSS, c]
        health = left * per_gain
        # Going to and fro over a narrow range meets the same model error each time, and proves little.
        narrow_variance = (
            clip(tuning.SWING_ERROR * (1 / block.widest_swing[c] - 1 / tuning.WIDE_SWING), 0.0, tuning.CAPACITY_SD) ** 2
        )
        learned_variance = max(block.covariance[pair(SOC_GAIN, SOC_GAIN), c] * per_gain**2, narrow_variance)
        variance = max(with_loss(block, c, SOC_GAIN, per_gain, 1 / left), narrow_variance)
        # The further a cell has aged, the less its curve is the new cell's.
        aged_sd = tuning.AGED_CAPACITY_SD * max(1 - health, 0.0) * settings.rated
        narrowness = tuning.CURVE_ERROR_PER_UNSWUNG * (1 / block.widest_swing[c] - 1)
        curve_sd = settings.capacity_sd * clip(narrowness, _LEAST_NARROWNESS, _MOST_NARROWNESS)
        unseen_variance = max(variance, _hidden_loss_sd(block, c, settings) ** 2)
        sd = health * math.sqrt(unseen_variance + block.health_scatter[c] + curve_sd**2 + aged_sd**2)
        out.capacity_ah[c], out.capacity_sd_ah[c] = settings.nominal_ah * health, settings.nominal_ah * sd
        out.soh_c[c] = health if settings.rated else 1.0
        out.soh_c_sd[c] = sd if settings.rated else _UNRATED_SOH_SD
        known = _SUFFICIENT if health < tuning.MOST_CREDIBLE_SOH_C else _BEYOND_RATING
        known = known if settings.rated else _NO_RATING
        out.soh_c_evidence[c] = (
            known if max(learned_variance, variance / 4) < tuning.KNOWN_CAPACITY_SD**2 else _SMALL_SOC_SWING
        )
        out.current_offset_a[c] = block.mean[OFFSET, c] * settings.nominal_ah * health
