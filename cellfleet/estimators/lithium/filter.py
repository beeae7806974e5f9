"""The extended Kalman filter's measurement: the voltage."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import clear_readings, fading, own_ocv_v, resting_offset_v
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair, project
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LOAD_ERROR,
    OCV_ERROR,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    STATES,
    Block,
    Pack,
    Work,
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
    clip,
)

_BEYOND_EMPTY_SOC = 0.15
_LEAST_SCALE, _MOST_SCALE = 0.02, 500.0
_LEAST_RISE_V = 1e-5


@inlined
def linearise_ocv(block: Block, work: Work, c: int, pack: Pack, soc: float) -> None:
    """The OCV at an SOC, and its slope over the range in which the SOC may lie."""
    reach = tuning.SLOPE_REACH + tuning.SLOPE_REACH_SD * math.sqrt(block.covariance[pair(SOC, SOC), c])
    ocv_v = own_ocv_v(block, c, pack, soc)
    below_v = max(ocv_v - own_ocv_v(block, c, pack, soc - reach), _LEAST_RISE_V)
    above_v = max(own_ocv_v(block, c, pack, soc + reach) - ocv_v, _LEAST_RISE_V)
    work.ocv_v[c] = ocv_v
    # Unlimited, a wide doubt that reaches the fall to empty would shut out the voltages that could end it.
    work.bend_v[c] = min(abs(above_v - below_v) / 2, tuning.LARGEST_BEND_V)
    # The harmonic mean leans to the flatter side, so a knee nearby lends no false certainty.
    block.slope_v[c] = 2 * below_v * above_v / ((below_v + above_v) * reach)


@inlined
def rest_jacobian(block: Block, work: Work, c: int) -> None:
    """The derivatives of the settled voltage."""
    for state in range(STATES):
        work.jacobian[state, c] = 0.0
    work.jacobian[SOC, c] = block.slope_v[c]
    work.jacobian[BRANCH, c] = block.surface[HYSTERESIS_V, c]
    work.jacobian[OCV_ERROR, c] = block.surface[OCV_SD, c]


@inlined
def earlier_rate_v(block: Block, pack: Pack, c: int) -> float:
    """The voltage that a unit of C-rate before the samples still causes."""
    surface, share, slope_v = block.surface, pack.earlier_share, block.slope_v[c]
    fast_v = surface[PAIR_3S, c] * share[0] + surface[PAIR_20S, c] * share[1]
    slow_v = (surface[PAIR_120S, c] + slope_v * surface[LAG_120S, c]) * share[2]
    slow_v += (surface[PAIR_800S, c] + slope_v * surface[LAG_800S, c]) * share[3]
    return block.mean[FAST_SCALE, c] * fast_v + block.mean[SLOW_SCALE, c] * slow_v


@helper
def compare_voltage(block: Block, work: Work, pack: Pack) -> None:
    """Set the window's mean voltage against the model's: the innovation, its Jacobian and its noise."""
    mean, window = block.mean, block.window
    for c in range(int(block.cells)):
        surface_soc = window.soc[c] + mean[SLOW_SCALE, c] * window.lag[c]
        linearise_ocv(block, work, c, pack, surface_soc / window.readings[c] if window.readings[c] else mean[SOC, c])
    load_smoothing = 1 - fading(pack.window_s / tuning.LOAD_MEMORY_S)
    for c in range(int(block.cells)):
        seen, share = window.readings[c] > 0, 1 / max(window.readings[c], 1.0)
        fast, slow, doubt = mean[FAST_SCALE, c], mean[SLOW_SCALE, c], block.surface[OVERPOTENTIAL_SD, c]
        fast_v, slow_v = share * window.fast_v[c], share * window.slow_v[c]
        diffusion_v = slow_v + block.slope_v[c] * share * window.lag[c]
        load_v2 = (fast * fast_v + slow * diffusion_v) ** 2
        block.load_v2[c] += load_smoothing * (load_v2 - block.load_v2[c])
        load_sd_v = doubt * math.sqrt(block.load_v2[c] + (slow * diffusion_v) ** 2)
        model_v = work.ocv_v[c] + resting_offset_v(block, c) + fast * fast_v + slow * slow_v
        innovation_v = share * window.voltage_v[c] - model_v - load_sd_v * mean[LOAD_ERROR, c]

        rest_jacobian(block, work, c)
        work.jacobian[FAST_SCALE, c], work.jacobian[SLOW_SCALE, c] = fast_v, diffusion_v
        work.jacobian[EARLIER_RATE, c] = earlier_rate_v(block, pack, c)
        work.jacobian[LOAD_ERROR, c] = load_sd_v

        jump_v2 = min((innovation_v - block.last_innovation_v[c]) ** 2 / 2, tuning.LARGEST_NOISE_V**2)
        noise_v2 = block.noise_v2[c] + tuning.NOISE_SMOOTHING * (jump_v2 - block.noise_v2[c])
        block.noise_v2[c] = noise_v2 if seen else block.noise_v2[c]
        block.last_innovation_v[c] = innovation_v if seen else block.last_innovation_v[c]
        variance = (
            tuning.VOLTAGE_NOISE_V**2 + tuning.NOISE_WEIGHT * noise_v2 + (tuning.LOAD_WEIGHT * doubt) ** 2 * load_v2
        )
        variance += tuning.BEND_WEIGHT * work.bend_v[c] ** 2
        _judge_holding(block, c)
        work.innovation[c] = innovation_v if seen else 0.0
        work.variance[c] = variance if seen else math.inf


@inlined
def _judge_holding(block: Block, c: int) -> None:
    """Between spot readings the load moves unseen, and the pairs' voltages scatter. Held currents explain them."""
    pairs_ohm_ah = block.mean[FAST_SCALE, c] * (block.surface[PAIR_3S, c] + block.surface[PAIR_20S, c])
    scatter = block.noise_v2[c] / (block.restlessness[c] * pairs_ohm_ah**2 + 1e-18)
    held = clip((tuning.SPOT_SCATTER - scatter) / (tuning.SPOT_SCATTER - tuning.HELD_SCATTER), 0.0, 1.0)
    telling = block.restlessness[c] * block.mean[SOC_GAIN, c] ** 2 > tuning.RESTLESS_C**2
    block.held[c] += tuning.HOLDING_SMOOTHING * (held - block.held[c]) if telling else 0.0


@helper
def constrain(block: Block) -> None:
    """Keep the states where they have a meaning, and drop the readings that led to them."""
    mean = block.mean
    for c in range(int(block.cells)):
        soc = clip(mean[SOC, c], -_BEYOND_EMPTY_SOC, block.top_soc[c] + tuning.FULL_SD)
        if soc != mean[SOC, c]:
            project(block, c, SOC, soc)
    for c in range(int(block.cells)):
        fast = clip(mean[FAST_SCALE, c], _LEAST_SCALE, _MOST_SCALE)
        mean[FAST_SCALE, c] = fast
        mean[SLOW_SCALE, c] = clip(mean[SLOW_SCALE, c], fast / 5, fast * 5)
        mean[SOC_GAIN, c] = clip(mean[SOC_GAIN, c], fast / 20, _MOST_SCALE)
        mean[BRANCH, c] = clip(mean[BRANCH, c], -1.0, 1.0)
        clear_readings(block, c)
