"""The cell's voltage equation, and the filter's two steps around it."""

import math

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.kalman import pair, project, propagate
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    PAIRS,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
)
from cellfleet.estimators.lithium.model import TRANSFER_KNEE_C
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    LAG_120S,
    LAG_800S,
    OCV_SD,
    OCV_SHIFT,
    OVERPOTENTIAL_SD,
    PAIR_3S,
    PAIR_20S,
    PAIR_120S,
    PAIR_800S,
    SERIES,
    SURFACES,
    TRANSFER,
    Record,
    clip,
    locate,
    read_curve,
    read_surface,
)

LOWEST_SOC, HIGHEST_SOC = -0.1, 1.005
LEAST_SCALE, MOST_SCALE = 0.02, 500.0


@inlined
def saturation(rate: float) -> float:
    """The share of the charge-transfer resistance that is left at a C-rate."""
    return 1 / math.sqrt(1 + (rate * (1 / TRANSFER_KNEE_C)) ** 2)


@inlined
def fading(amount: float) -> float:
    """Close to exp(-amount), and cheap enough for every cell and sample."""
    return 1 / (1 + amount * (1 + 0.5 * amount))


@inlined
def pair_rate(block: Record, clock: Record, c: int, surface: int) -> float:
    """The C-rate through the resistor of a pair, with what is left from before the samples."""
    k = surface - PAIR_3S
    return block.pair_rate[k, c] + clock.earlier_share[k] * block.mean[EARLIER_RATE, c]  # type: ignore[no-any-return]


@inlined
def resting_offset_v(block: Record, c: int) -> float:
    """How far the settled voltage lies from the OCV curve."""
    surface, mean = block.surface, block.mean
    known_v = surface[OCV_SHIFT, c] + surface[HYSTERESIS_V, c] * mean[BRANCH, c]
    return known_v + surface[OCV_SD, c] * mean[OCV_ERROR, c]  # type: ignore[no-any-return]


@kernel
def read_surfaces(block: Record, tables: Record) -> None:
    for c in range(int(block.cells)):
        at = locate(block.temperature_c[c], block.mean[SOC, c])
        for surface in range(SURFACES):
            block.surface[surface, c] = read_surface(tables, at, surface)


@kernel
def predict(block: Record, work: Record, clock: Record, settings: Record, counted_s: float) -> None:
    """Carry the belief over one step, of which the sensor counted all or, in a gap, nothing."""
    mean, step_s = block.mean, clock.step_s
    step_h, counted_h, flowing = step_s / 3600, counted_s / 3600, counted_s / step_s
    # Between spot readings far apart, the current may have done anything.
    unsampled_h = max(counted_s - tuning.AVERAGED_STEP_S, 0.0) / 3600
    smoothing = 1 - fading(step_s / max(tuning.RESTLESS_MEMORY_S, 3 * clock.usual_step_s))
    offset_kept = fading(step_s / tuning.OFFSET_MEMORY_S)
    load_kept = fading(step_s / tuning.LOAD_ERROR_MEMORY_S)
    for c in range(int(block.cells)):
        rate, gain = flowing * work.rate[c], mean[SOC_GAIN, c]
        moved = (gain * rate - mean[OFFSET, c]) * counted_h
        travel = abs(gain * rate) * step_h
        block.restlessness[c] += smoothing * (flowing * (rate - block.rate[c]) ** 2 - block.restlessness[c])
        for k in range(PAIRS):
            block.pair_rate[k, c] = rate + clock.pair_decay[k] * (block.pair_rate[k, c] - rate)

        branch = mean[BRANCH, c] + 2 * moved / settings.hysteresis_span
        branch_kept = fading(max(abs(branch) - 1, 0.0) * tuning.BRANCH_FORGETTING)
        net_travel = abs(gain * block.pair_rate[PAIR_120S - PAIR_3S, c]) * counted_h
        ocv_kept = fading(net_travel / tuning.OCV_ERROR_SPAN + step_s / tuning.OCV_ERROR_MEMORY_S)
        mean[SOC, c] += moved
        mean[OFFSET, c] *= offset_kept
        mean[BRANCH, c] = clip(branch, -1.0, 1.0)
        mean[OCV_ERROR, c] *= ocv_kept
        mean[LOAD_ERROR, c] *= load_kept

        work.moved[c] = rate * step_h
        work.kept[OFFSET, c], work.kept[BRANCH, c] = offset_kept, branch_kept
        work.kept[OCV_ERROR, c], work.kept[LOAD_ERROR, c] = ocv_kept, load_kept
        miscount = tuning.SPOT_ERROR * block.restlessness[c] * (gain * unsampled_h) ** 2
        strain = max(abs(mean[OCV_ERROR, c]) - tuning.STRAINED_SD, 0.0)
        work.added[SOC, c] = (
            miscount + tuning.COUNTING_DRIFT**2 * travel + tuning.STRAIN_DRIFT**2 * strain * counted_h
        )
        work.added[SOC_GAIN, c] = gain**2 * (
            tuning.CYCLE_AGEING**2 * travel + tuning.CALENDAR_AGEING**2 * step_h
        )
        work.added[OFFSET, c] = tuning.OFFSET_SD_C**2 * (1 - offset_kept**2)
        work.added[FAST_SCALE, c] = (tuning.FAST_SCALE_DRIFT * mean[FAST_SCALE, c]) ** 2 * travel
        work.added[SLOW_SCALE, c] = (tuning.SLOW_SCALE_DRIFT * mean[FAST_SCALE, c]) ** 2 * travel
        work.added[BRANCH, c] = tuning.BRANCH_DRIFT**2 * travel
        work.added[OCV_ERROR, c], work.added[LOAD_ERROR, c] = 1 - ocv_kept**2, 1 - load_kept**2
    propagate(block, work, counted_h)


@kernel
def overpotentials(block: Record, work: Record, clock: Record) -> None:
    """The parts of the voltage that the current causes, in a cell with the model's resistances."""
    surface = block.surface
    for c in range(int(block.cells)):
        rate = work.rate[c]
        rate_3s, rate_20s = pair_rate(block, clock, c, PAIR_3S), pair_rate(block, clock, c, PAIR_20S)
        rate_120s, rate_800s = pair_rate(block, clock, c, PAIR_120S), pair_rate(block, clock, c, PAIR_800S)
        transfer = surface[TRANSFER, c] * saturation(rate * block.mean[SOC_GAIN, c])
        work.instant_v[c] = (surface[SERIES, c] + transfer) * rate
        work.delayed_v[c] = surface[PAIR_3S, c] * rate_3s + surface[PAIR_20S, c] * rate_20s
        work.slow_v[c] = surface[PAIR_120S, c] * rate_120s + surface[PAIR_800S, c] * rate_800s
        work.lag[c] = surface[LAG_120S, c] * rate_120s + surface[LAG_800S, c] * rate_800s


@kernel
def read_ocv(block: Record, work: Record, tables: Record) -> None:
    """The OCV at the particles' surface, and its slope over the range in which the SOC may lie."""
    for c in range(int(block.cells)):
        soc = block.mean[SOC, c] + block.mean[SLOW_SCALE, c] * work.lag[c]
        reach = tuning.SLOPE_REACH + tuning.SLOPE_REACH_SD * math.sqrt(block.covariance[pair(SOC, SOC), c])
        ocv_v = read_curve(tables.ocv_v, soc)
        below_v = ocv_v - read_curve(tables.ocv_v, soc - reach)
        above_v = read_curve(tables.ocv_v, soc + reach) - ocv_v
        work.ocv_v[c] = ocv_v
        # The harmonic mean leans to the flatter side, so a knee nearby lends no false certainty.
        work.slope_v[c] = 2 * below_v * above_v / ((below_v + above_v) * reach)


@kernel
def compare_voltage(block: Record, work: Record, clock: Record) -> None:
    """Set the measured voltage against the model's: the innovation, its Jacobian and its noise."""
    mean, surface, share = block.mean, block.surface, clock.earlier_share
    load_smoothing = 1 - fading(clock.step_s / tuning.LOAD_MEMORY_S)
    crowding = max(1 / clock.step_s, 1.0)  # samples under a second apart share their errors
    for c in range(int(block.cells)):
        slope_v, fast, slow = work.slope_v[c], mean[FAST_SCALE, c], mean[SLOW_SCALE, c]
        fast_v, diffusion_v = work.instant_v[c] + work.delayed_v[c], work.slow_v[c] + slope_v * work.lag[c]
        load_v2 = (fast * fast_v + slow * diffusion_v) ** 2
        block.load_v2[c] += load_smoothing * (load_v2 - block.load_v2[c])
        load_sd_v = (
            tuning.LOAD_ERROR_SCALE
            * surface[OVERPOTENTIAL_SD, c]
            * math.sqrt(block.load_v2[c] + (slow * diffusion_v) ** 2)
        )
        model_v = work.ocv_v[c] + resting_offset_v(block, c) + fast * fast_v + slow * work.slow_v[c]
        innovation_v = work.voltage_v[c] - model_v - load_sd_v * mean[LOAD_ERROR, c]

        work.jacobian[SOC, c] = slope_v
        work.jacobian[SOC_GAIN, c] = work.jacobian[OFFSET, c] = 0.0
        work.jacobian[FAST_SCALE, c], work.jacobian[SLOW_SCALE, c] = fast_v, diffusion_v
        work.jacobian[BRANCH, c] = surface[HYSTERESIS_V, c]
        work.jacobian[EARLIER_RATE, c] = fast * (
            surface[PAIR_3S, c] * share[0] + surface[PAIR_20S, c] * share[1]
        ) + slow * (
            (surface[PAIR_120S, c] + slope_v * surface[LAG_120S, c]) * share[2]
            + (surface[PAIR_800S, c] + slope_v * surface[LAG_800S, c]) * share[3]
        )
        work.jacobian[OCV_ERROR, c], work.jacobian[LOAD_ERROR, c] = surface[OCV_SD, c], load_sd_v

        seen = innovation_v == innovation_v
        jump_v2 = min((innovation_v - block.last_innovation_v[c]) ** 2 / 2, tuning.LARGEST_NOISE_V**2)
        noise_v2 = block.noise_v2[c] + tuning.NOISE_SMOOTHING * (jump_v2 - block.noise_v2[c])
        block.noise_v2[c] = noise_v2 if seen else block.noise_v2[c]
        block.last_innovation_v[c] = innovation_v if seen else block.last_innovation_v[c]
        variance = (
            tuning.VOLTAGE_NOISE_V**2
            + tuning.NOISE_WEIGHT * noise_v2
            + (tuning.WHITE_SHARE * surface[OVERPOTENTIAL_SD, c]) ** 2 * load_v2
        )
        work.innovation[c] = innovation_v if seen else 0.0
        work.variance[c] = variance * crowding if seen else math.inf


@kernel
def constrain(block: Record) -> None:
    """Keep the states where they have a meaning."""
    mean = block.mean
    for c in range(int(block.cells)):
        if not LOWEST_SOC <= mean[SOC, c] <= HIGHEST_SOC:
            project(block, c, SOC, clip(mean[SOC, c], LOWEST_SOC, HIGHEST_SOC))
    for c in range(int(block.cells)):
        fast = clip(mean[FAST_SCALE, c], LEAST_SCALE, MOST_SCALE)
        mean[FAST_SCALE, c] = fast
        mean[SLOW_SCALE, c] = clip(mean[SLOW_SCALE, c], fast / 5, fast * 5)
        mean[SOC_GAIN, c] = clip(mean[SOC_GAIN, c], fast / 20, MOST_SCALE)
        mean[BRANCH, c] = clip(mean[BRANCH, c], -1.0, 1.0)
