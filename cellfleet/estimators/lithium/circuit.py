"""The equivalent circuit, which follows every sample and sums up a window of them for the filter."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    OCV_ERROR,
    OFFSET,
    PAIRS,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    Block,
    Pack,
    Settings,
    Work,
)
from cellfleet.estimators.lithium.model import TRANSFER_KNEE_C
from cellfleet.estimators.lithium.sampling import AVERAGED_STEP_S, counted_current, miscount
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    LAG_120S,
    LAG_800S,
    OCV_SD,
    OCV_SHIFT,
    PAIR_3S,
    PAIR_20S,
    PAIR_120S,
    PAIR_800S,
    SERIES,
    SURFACES,
    TRANSFER,
    Tables,
    clip,
    locate,
    read_curve,
    read_surface,
)


@inlined
def saturation(rate: float) -> float:
    """The share of the charge-transfer resistance that is left at a C-rate."""
    return 1 / math.sqrt(1 + (rate * (1 / TRANSFER_KNEE_C)) ** 2)


@inlined
def fading(amount: float) -> float:
    """Close to exp(-amount), and cheap enough for every cell."""
    return 1 / (1 + amount * (1 + 0.5 * amount))


@inlined
def own_ocv_v(block: Block, c: int, pack: Pack, soc: float) -> float:
    """The cathode is filled from the top and the anode from the bottom, each over the range that ageing has left."""
    cathode_v = read_curve(pack.cathode_v, 1 - (1 - soc) * block.cathode_stretch[c])
    return cathode_v - read_curve(pack.anode_v, soc * block.anode_stretch[c])


@inlined
def pair_rate(block: Block, pack: Pack, c: int, surface: int) -> float:
    """The C-rate through the resistor of a pair, with what is left from before the samples."""
    k = surface - PAIR_3S
    return block.pair_rate[k, c] + pack.earlier_share[k] * block.mean[EARLIER_RATE, c]


@inlined
def resting_offset_v(block: Block, c: int) -> float:
    """How far the settled voltage lies from the OCV curve."""
    surface, mean = block.surface, block.mean
    known_v = surface[OCV_SHIFT, c] + surface[HYSTERESIS_V, c] * mean[BRANCH, c]
    return known_v + surface[OCV_SD, c] * mean[OCV_ERROR, c]


@helper
def read_surfaces(block: Block, tables: Tables) -> None:
    for c in range(int(block.cells)):
        at = locate(block.temperature_c[c], block.mean[SOC, c])
        for surface in range(SURFACES):
            block.surface[surface, c] = read_surface(tables, at, surface)


@helper
def count_charge(block: Block, work: Work, pack: Pack, settings: Settings) -> None:
    """Move the SOC, the hysteresis and the RC pairs over one step, during which `work.rate` flowed."""
    mean, window, surface, step_h = block.mean, block.window, block.surface, pack.step_s / 3600
    # Between spot readings far apart, the current may have done anything.
    unsampled_share = 1 - AVERAGED_STEP_S / max(pack.step_s, AVERAGED_STEP_S)
    smoothing = 1 - fading(pack.step_s / max(tuning.RESTLESS_MEMORY_S, 3 * pack.usual_step_s))
    per_span = 2 / settings.hysteresis_span
    for c in range(int(block.cells)):
        rate, slope_v = work.rate[c], block.slope_v[c]
        charge = counted_current(rate, block.rate[c], pack.step_s) * step_h
        moved = mean[SOC_GAIN, c] * charge - mean[OFFSET, c] * step_h
        mean[SOC, c] += moved
        mean[BRANCH, c] = clip(mean[BRANCH, c] + moved * per_span, -1.0, 1.0)
        unseen_share = _restless_share(block, c, rate) * unsampled_share * (1 - block.held[c])
        steps_seen = min(((rate - block.rate[c]) * mean[SOC_GAIN, c]) ** 2, 1.0)
        block.spottiness[c] += tuning.HOLDING_SMOOTHING * steps_seen * (unseen_share - block.spottiness[c])
        block.restlessness[c] += smoothing * ((rate - block.rate[c]) ** 2 - block.restlessness[c])
        window.charge[c] += charge
        window.travel[c] += abs(rate) * step_h
        window.miscount[c] += miscount(block.restlessness[c], pack.step_s)

        before_120s, before_800s = block.pair_rate[2, c], block.pair_rate[3, c]
        to_earlier, to_usual = unseen_share * (block.rate[c] - rate), unseen_share * (before_120s - rate)
        for k in range(PAIRS):
            driving = rate + tuning.SPOT_EARLIER_SHARES[k] * to_earlier + tuning.SPOT_USUAL_SHARES[k] * to_usual
            block.pair_rate[k, c] = driving + pack.pair_decay[k] * (block.pair_rate[k, c] - driving)
        diffusion_v = (surface[PAIR_120S, c] + slope_v * surface[LAG_120S, c]) * (block.pair_rate[2, c] - before_120s)
        diffusion_v += (surface[PAIR_800S, c] + slope_v * surface[LAG_800S, c]) * (block.pair_rate[3, c] - before_800s)
        work.drift_v[c] = slope_v * moved + mean[SLOW_SCALE, c] * diffusion_v


@inlined
def _restless_share(block: Block, c: int, rate: float) -> float:
    """Near 1 if the current keeps changing between readings; near 0 if it is steady, or has just switched once.

    A spot reading of a restless load exaggerates what flowed since the last. Taken at its word, it makes the
    resistances look small and the capacity large.
    """
    step2, gain2 = (rate - block.rate[c]) ** 2, block.mean[SOC_GAIN, c] ** 2
    return gain2 * min(tuning.LONE_STEP * block.restlessness[c], step2) / (gain2 * step2 + tuning.SPOT_STEP_C**2)


@helper
def add_to_window(block: Block, work: Work, pack: Pack) -> None:
    """Work out the overpotentials of a cell with the model's resistances, and sum them with the voltage."""
    surface, window = block.surface, block.window
    for c in range(int(block.cells)):
        rate, voltage_v = work.rate[c], work.voltage_v[c]
        rate_3s, rate_20s = pair_rate(block, pack, c, PAIR_3S), pair_rate(block, pack, c, PAIR_20S)
        rate_120s, rate_800s = pair_rate(block, pack, c, PAIR_120S), pair_rate(block, pack, c, PAIR_800S)
        transfer = surface[TRANSFER, c] * saturation(rate * block.mean[SOC_GAIN, c])
        instant_v = (surface[SERIES, c] + transfer) * rate
        delayed_v = surface[PAIR_3S, c] * rate_3s + surface[PAIR_20S, c] * rate_20s
        work.instant_v[c], work.delayed_v[c] = instant_v, delayed_v

        seen = 1.0 if voltage_v == voltage_v else 0.0
        window.readings[c] += seen
        window.voltage_v[c] += voltage_v if seen else 0.0
        window.soc[c] += seen * block.mean[SOC, c]
        window.fast_v[c] += seen * (instant_v + delayed_v)
        window.slow_v[c] += seen * (surface[PAIR_120S, c] * rate_120s + surface[PAIR_800S, c] * rate_800s)
        window.lag[c] += seen * (surface[LAG_120S, c] * rate_120s + surface[LAG_800S, c] * rate_800s)


@inlined
def clear_readings(block: Block, c: int) -> None:
    window = block.window
    window.readings[c] = window.voltage_v[c] = window.soc[c] = 0.0
    window.fast_v[c] = window.slow_v[c] = window.lag[c] = 0.0


@inlined
def clear_counts(block: Block, c: int) -> None:
    block.window.charge[c] = block.window.travel[c] = block.window.miscount[c] = 0.0
