"""The extended Kalman filter's model of drift, and its measurements."""

import math

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import clear_readings, curve_soc, fading, own_ocv_v, resting_offset_v, warp
from cellfleet.estimators.lithium.kalman import pair, project
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LITHIUM_LOSS,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    STATES,
    VARIETY,
)
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    LAG_120S,
    LAG_800S,
    OCV_SD,
    OVERPOTENTIAL_SD,
    PAIR_3S,
    PAIR_20S,
    PAIR_120S,
    PAIR_800S,
    Record,
    clip,
    read_curve,
)

LOWEST_SOC, HIGHEST_SOC = -0.1, 1.005
LEAST_SCALE, MOST_SCALE = 0.02, 500.0
_LEAST_RISE_V = 1e-5


@kernel
def drift(block: Record, work: Record, settings: Record, elapsed_s: float) -> None:
    """Say how much of each state is `kept` over a window, and what variance is `added`."""
    mean, window, kept, added = block.mean, block.window, work.kept, work.added
    offset_kept = fading(elapsed_s / tuning.OFFSET_MEMORY_S)
    load_kept = fading(elapsed_s / tuning.LOAD_ERROR_MEMORY_S)
    for c in range(int(block.cells)):
        gain, fast = mean[SOC_GAIN, c], mean[FAST_SCALE, c]
        travel, moved = window.travel[c] * gain, window.charge[c] * gain
        for state in range(STATES):
            added[state, c] = 0.0
        # Pushing on along a branch of the hysteresis leaves no doubt about being on it.
        pushed = max(moved * mean[BRANCH, c], 0.0) * mean[BRANCH, c] ** 2 / settings.hysteresis_span
        kept[BRANCH, c] = fading(2 * pushed)
        kept[OFFSET, c], kept[LOAD_ERROR, c] = offset_kept, load_kept
        kept[OCV_ERROR, c] = fading(abs(moved) / tuning.OCV_ERROR_SPAN + elapsed_s / tuning.OCV_ERROR_MEMORY_S)
        _fade(block, work, c, OFFSET, tuning.OFFSET_SD_C)
        _fade(block, work, c, OCV_ERROR, 1.0)
        _fade(block, work, c, LOAD_ERROR, 1.0)

        # A model error far beyond its size means that the SOC is wrong.
        strain = max(abs(mean[OCV_ERROR, c]) - tuning.STRAINED_SD, 0.0) * min(elapsed_s, 60.0) / 3600
        added[SOC, c] = (
            window.miscount[c] * gain**2 + tuning.COUNTING_DRIFT**2 * travel + tuning.STRAIN_DRIFT**2 * strain
        )
        ageing = tuning.CYCLE_AGEING**2 * travel + tuning.CALENDAR_AGEING**2 * elapsed_s / 3600
        added[SOC_GAIN, c] = gain**2 * ageing
        added[LITHIUM_LOSS, c] = settings.lithium_loss_share**2 * ageing * (1 + tuning.LOSS_SHARE_SD**2)
        work.shared_ageing[c] = gain * settings.lithium_loss_share * ageing
        added[FAST_SCALE, c] = (tuning.FAST_SCALE_DRIFT * fast) ** 2 * travel
        added[SLOW_SCALE, c] = (tuning.SLOW_SCALE_DRIFT * fast) ** 2 * travel
        added[BRANCH, c] = tuning.BRANCH_DRIFT**2 * travel


@inlined
def _fade(block: Record, work: Record, c: int, state: int, sd: float) -> None:
    """Let a state fall back towards 0, and its standard deviation towards `sd`."""
    block.mean[state, c] *= work.kept[state, c]
    work.added[state, c] = sd**2 * (1 - work.kept[state, c] ** 2)


@inlined
def linearise_ocv(block: Record, work: Record, c: int, tables: Record, soc: float) -> None:
    """The OCV at an SOC, and its slope over the range in which the SOC may lie."""
    soc = curve_soc(block, c, soc)
    reach = tuning.SLOPE_REACH + tuning.SLOPE_REACH_SD * math.sqrt(block.covariance[pair(SOC, SOC), c])
    ocv_v = own_ocv_v(block, c, tables, soc)
    below_v = max(ocv_v - own_ocv_v(block, c, tables, soc - reach), _LEAST_RISE_V)
    above_v = max(own_ocv_v(block, c, tables, soc + reach) - ocv_v, _LEAST_RISE_V)
    work.ocv_v[c], work.variety_v[c] = ocv_v, read_curve(tables.variety_v, soc)
    # The harmonic mean leans to the flatter side, so a knee nearby lends no false certainty.
    block.slope_v[c] = 2 * below_v * above_v / ((below_v + above_v) * reach)


@inlined
def rest_jacobian(block: Record, work: Record, c: int) -> None:
    """The derivatives of the settled voltage."""
    for state in range(STATES):
        work.jacobian[state, c] = 0.0
    work.jacobian[SOC, c] = block.slope_v[c]
    work.jacobian[LITHIUM_LOSS, c] = block.slope_v[c] * warp(block.mean[SOC, c])
    work.jacobian[VARIETY, c] = work.variety_v[c]
    work.jacobian[BRANCH, c] = block.surface[HYSTERESIS_V, c]
    work.jacobian[OCV_ERROR, c] = block.surface[OCV_SD, c]


@inlined
def earlier_rate_v(block: Record, clock: Record, c: int) -> float:
    """The voltage that a unit of C-rate before the samples still causes."""
    surface, share, slope_v = block.surface, clock.earlier_share, block.slope_v[c]
    fast_v = surface[PAIR_3S, c] * share[0] + surface[PAIR_20S, c] * share[1]
    slow_v = (surface[PAIR_120S, c] + slope_v * surface[LAG_120S, c]) * share[2]
    slow_v += (surface[PAIR_800S, c] + slope_v * surface[LAG_800S, c]) * share[3]
    return block.mean[FAST_SCALE, c] * fast_v + block.mean[SLOW_SCALE, c] * slow_v  # type: ignore[no-any-return]


@kernel
def compare_voltage(block: Record, work: Record, clock: Record, tables: Record) -> None:
    """Set the window's mean voltage against the model's: the innovation, its Jacobian and its noise."""
    mean, window = block.mean, block.window
    for c in range(int(block.cells)):
        surface_soc = window.soc[c] + mean[SLOW_SCALE, c] * window.lag[c]
        linearise_ocv(block, work, c, tables, surface_soc / window.readings[c] if window.readings[c] else mean[SOC, c])
    load_smoothing = 1 - fading(clock.window_s / tuning.LOAD_MEMORY_S)
    for c in range(int(block.cells)):
        seen, share = window.readings[c] > 0, 1 / max(window.readings[c], 1.0)
        fast, slow, doubt = mean[FAST_SCALE, c], mean[SLOW_SCALE, c], block.surface[OVERPOTENTIAL_SD, c]
        fast_v, slow_v = share * window.fast_v[c], share * window.slow_v[c]
        diffusion_v = slow_v + block.slope_v[c] * share * window.lag[c]
        load_v2 = (fast * fast_v + slow * diffusion_v) ** 2
        block.load_v2[c] += load_smoothing * (load_v2 - block.load_v2[c])
        load_sd_v = tuning.LOAD_ERROR_SCALE * doubt * math.sqrt(block.load_v2[c] + (slow * diffusion_v) ** 2)
        model_v = work.ocv_v[c] + resting_offset_v(block, c) + fast * fast_v + slow * slow_v
        innovation_v = share * window.voltage_v[c] - model_v - load_sd_v * mean[LOAD_ERROR, c]

        rest_jacobian(block, work, c)
        work.jacobian[FAST_SCALE, c], work.jacobian[SLOW_SCALE, c] = fast_v, diffusion_v
        work.jacobian[EARLIER_RATE, c] = earlier_rate_v(block, clock, c)
        work.jacobian[LOAD_ERROR, c] = load_sd_v

        jump_v2 = min((innovation_v - block.last_innovation_v[c]) ** 2 / 2, tuning.LARGEST_NOISE_V**2)
        noise_v2 = block.noise_v2[c] + tuning.NOISE_SMOOTHING * (jump_v2 - block.noise_v2[c])
        block.noise_v2[c] = noise_v2 if seen else block.noise_v2[c]
        block.last_innovation_v[c] = innovation_v if seen else block.last_innovation_v[c]
        variance = (
            tuning.VOLTAGE_NOISE_V**2 + tuning.NOISE_WEIGHT * noise_v2 + (tuning.WHITE_SHARE * doubt) ** 2 * load_v2
        )
        work.innovation[c] = innovation_v if seen else 0.0
        work.variance[c] = variance if seen else math.inf


@kernel
def compare_zero(block: Record, work: Record, window_s: float) -> bool:
    """A sensor that reads next to nothing for a while has next to no offset. Each such spell counts once.

    Returns whether any cell has that to learn now. This is the last use of the window's counts, and clears them.
    """
    due = False
    for c in range(int(block.cells)):
        per_hour = block.mean[SOC_GAIN, c] * 3600 / window_s
        before_s, quiet = block.quiet_s[c], block.window.travel[c] * per_hour < tuning.ZERO_READING_C
        block.quiet_s[c] = before_s + min(window_s, tuning.ZERO_READING_S / 2) if quiet else 0.0
        now = (before_s < tuning.ZERO_READING_S) & (block.quiet_s[c] >= tuning.ZERO_READING_S)
        work.innovation[c] = block.window.charge[c] * per_hour - block.mean[OFFSET, c]
        work.variance[c] = tuning.ZERO_READING_C**2 if now else math.inf
        for state in range(STATES):
            work.jacobian[state, c] = state == OFFSET
        due |= now
        block.window.charge[c] = block.window.travel[c] = block.window.miscount[c] = 0.0
    return due


@kernel
def constrain(block: Record) -> None:
    """Keep the states where they have a meaning, and drop the readings that led to them."""
    mean = block.mean
    for c in range(int(block.cells)):
        if not LOWEST_SOC <= mean[SOC, c] <= HIGHEST_SOC:
            project(block, c, SOC, clip(mean[SOC, c], LOWEST_SOC, HIGHEST_SOC))
    for c in range(int(block.cells)):
        fast = clip(mean[FAST_SCALE, c], LEAST_SCALE, MOST_SCALE)
        mean[FAST_SCALE, c] = fast
        mean[SLOW_SCALE, c] = clip(mean[SLOW_SCALE, c], fast / 5, fast * 5)
        mean[SOC_GAIN, c] = clip(mean[SOC_GAIN, c], fast / 20, MOST_SCALE)
        mean[VARIETY, c] = clip(mean[VARIETY, c], -2.0, 2.0)
        mean[BRANCH, c] = clip(mean[BRANCH, c], -1.0, 1.0)
        mean[LITHIUM_LOSS, c] = clip(mean[LITHIUM_LOSS, c], -0.08, 0.5)
        clear_readings(block, c)
