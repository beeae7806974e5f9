"""Finding the SOC at the start, and again after time in which the current was not seen."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.core.records import Many
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import (
    add_to_window,
    clear_readings,
    own_ocv_v,
    read_surfaces,
    resting_offset_v,
)
from cellfleet.estimators.lithium.filter import earlier_rate_v, linearise_ocv, rest_jacobian
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair, restart
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LOAD_ERROR,
    OCV_ERROR,
    PAIRS,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    STATES,
    Block,
    Pack,
    Work,
)
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.sampling import LONGEST_STEP_S, PARKED_RATE_C
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    OCV_SD,
    OCV_SHIFT,
    Tables,
    clip,
    locate,
    read_surface,
)

UNKNOWN_SOC_VARIANCE = 1.0
_SEARCH_POINTS = 201
_WELL_CHARGED_SOC = 0.8
_LOAD_DOUBT = 0.3  # one sample's overpotential is a rough thing


@helper
def cross_gap(blocks: Many[Block], works: Many[Work], pack: Pack, gap_s: float) -> None:
    """Let the cells rest through a gap. The next voltage will show whether they did."""
    for b in range(len(blocks)):
        block = blocks[b]
        for c in range(int(block.cells)):
            hidden_soc = math.sqrt(block.lost[c]) + tuning.UNSEEN_RATE_C * gap_s / 3600
            block.lost[c] = min(hidden_soc**2, UNKNOWN_SOC_VARIANCE)
            block.rate[c], block.rls.anchor_age_s[c], block.rls.last_v[c] = works[b].rate[c], math.inf, math.nan
            block.load_v2[c] *= math.exp(-gap_s / tuning.LOAD_MEMORY_S)
            for k in range(PAIRS):
                block.pair_rate[k, c] += pack.earlier_share[k] * block.mean[EARLIER_RATE, c]
                block.pair_rate[k, c] *= math.exp(-gap_s / TIME_CONSTANTS_S[k])
            restart(block, c, EARLIER_RATE, 0.0, 0.0)
            clear_readings(block, c)
    pack.gap_s += gap_s
    for k in range(PAIRS):
        pack.earlier_share[k] = 1.0 if gap_s > LONGEST_STEP_S else 1 - math.exp(-gap_s / TIME_CONSTANTS_S[k])
    # A logger that has slowed down for good is believed after a few steps.
    pack.usual_step_s = min(1.5 * pack.usual_step_s, gap_s)


@helper
def find_track(blocks: Many[Block], works: Many[Work], pack: Pack, tables: Tables) -> None:
    """Settle each lost cell that has a voltage. Cells in series share a fate, so they vote on it."""
    surprise, voters = 0.0, 0
    for b in range(len(blocks)):
        for c in range(int(blocks[b].cells)):
            if blocks[b].lost[c] > 0 and works[b].voltage_v[c] > 0:
                surprise += min(_surprise(blocks[b], works[b], c, pack), 3 * tuning.PARKED_SD)
                voters += 1
    parked = surprise < tuning.PARKED_SD * voters
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        for c in range(int(block.cells)):
            if block.lost[c] > 0 and work.voltage_v[c] > 0:
                _settle(block, work, c, pack, tables, parked)
            clear_readings(block, c)
        read_surfaces(block, tables)
        add_to_window(block, work, pack)


@inlined
def _load_v(block: Block, c: int) -> float:
    """The overpotential at a lost cell's first reading, which is the only one in its window."""
    diffusion_v = block.window.slow_v[c] + block.slope_v[c] * block.window.lag[c]
    return block.mean[FAST_SCALE, c] * block.window.fast_v[c] + block.mean[SLOW_SCALE, c] * diffusion_v


@inlined
def _surprise(block: Block, work: Work, c: int, pack: Pack) -> float:
    """How many standard deviations the voltage is from that of a cell that was left alone."""
    linearise_ocv(block, work, c, pack, block.mean[SOC, c])
    rest_jacobian(block, work, c)
    load_v = _load_v(block, c)
    variance = tuning.HIDDEN_V**2 + (_LOAD_DOUBT * load_v) ** 2
    for a in range(STATES):
        for b in range(STATES):
            variance += work.jacobian[a, c] * block.covariance[pair(a, b), c] * work.jacobian[b, c]
    error_v = work.voltage_v[c] - work.ocv_v[c] - resting_offset_v(block, c) - load_v
    return abs(error_v) / math.sqrt(variance)


@inlined
def _settle(block: Block, work: Work, c: int, pack: Pack, tables: Tables, parked: bool) -> None:
    p, gain = block.covariance, block.mean[SOC_GAIN, c]
    first = p[pair(SOC, SOC), c] >= UNKNOWN_SOC_VARIANCE
    # A car that wakes with next to no current has been resting. A log may start anywhere, even at the lights.
    woke = abs(work.rate[c] * gain) < PARKED_RATE_C and not first
    earlier = 0.0 if woke else tuning.EARLIER_SHARE * clip(work.rate[c], -1 / gain, 1 / gain)
    earlier_sd = (tuning.PARKED_RATE_SD_C if woke else tuning.EARLIER_RATE_SD_C) / gain
    if parked and not first:
        # A change too small to show in the voltage may still have happened.
        hidden_soc = (tuning.HIDDEN_V + (0.0 if woke else 0.02 + _LOAD_DOUBT * abs(_load_v(block, c)))) / block.slope_v[
            c
        ]
        p[pair(SOC, SOC), c] += min(block.lost[c], hidden_soc**2, 0.01)
        earlier_sd = 0.0 if woke else earlier_sd
    else:
        per_rate_v = earlier_rate_v(block, pack, c)
        soc, variance, full_odds = _search(block, work, c, pack, tables, earlier * per_rate_v, earlier_sd * per_rate_v)
        if full_odds > 1:
            restart(block, c, SOC, block.top_soc[c], tuning.FULL_SD**2)
            restart(block, c, BRANCH, 1.0, 0.05)
            earlier, earlier_sd = 0.0, tuning.PARKED_RATE_SD_C / gain
        else:  # the filter is about to use the same voltage, so this is only where it starts from
            branch = _likely_branch(earlier * gain, soc - (_WELL_CHARGED_SOC if first else block.mean[SOC, c]))
            restart(block, c, SOC, soc, min(tuning.WIDEN * variance, 0.09))
            restart(block, c, BRANCH, branch, 0.4)
        restart(block, c, OCV_ERROR, 0.0, 1.0)
        restart(block, c, LOAD_ERROR, 0.0, 1.0)
    restart(block, c, EARLIER_RATE, earlier, earlier_sd**2)
    block.joined[c] = earlier_sd * gain > 2 * tuning.PARKED_RATE_SD_C and (first or not parked)
    block.lost[c] = block.last_innovation_v[c] = 0.0
    block.noise_v2[c] = tuning.HIDDEN_V**2


@inlined
def _likely_branch(earlier_rate: float, gained_soc: float) -> float:
    """A cell was most likely discharged last, unless it has gained charge. One reading of charge may be braking."""
    return clip(-0.6 + 8 * max(gained_soc, 0.0) + min(3 * earlier_rate, 0.5), -0.8, 0.8)


@inlined
def _search(
    block: Block, work: Work, c: int, pack: Pack, tables: Tables, earlier_v: float, earlier_sd_v: float
) -> tuple[float, float, float]:
    """The SOC's mean and variance given one voltage, over the whole curve; and the odds of being just full."""
    surface, load_v = block.surface, _load_v(block, c)
    load_doubt2 = _LOAD_DOUBT**2 + block.covariance[pair(FAST_SCALE, FAST_SCALE), c] / block.mean[FAST_SCALE, c] ** 2
    sensed_v2 = tuning.HIDDEN_V**2 + load_doubt2 * load_v**2
    variance_v2 = sensed_v2 + surface[OCV_SD, c] ** 2 + surface[HYSTERESIS_V, c] ** 2 / 2 + earlier_sd_v**2
    ocv_v = work.voltage_v[c] - load_v - earlier_v - surface[OCV_SHIFT, c]
    top = block.top_soc[c]
    full_v = own_ocv_v(block, c, pack, top)
    ocv_v = clip(ocv_v, own_ocv_v(block, c, pack, 0.0), full_v)
    prior_variance = block.covariance[pair(SOC, SOC), c] + block.lost[c]
    total = first = second = 0.0
    for point in range(_SEARCH_POINTS):
        soc = top * point / (_SEARCH_POINTS - 1)
        weight = _density(own_ocv_v(block, c, pack, soc) - ocv_v, variance_v2)
        weight /= 1 + (soc - block.mean[SOC, c]) ** 2 / prior_variance
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2

    at = locate(block.temperature_c[c], 1.0)
    short_v = max(full_v + read_surface(tables, at, OCV_SHIFT) - (work.voltage_v[c] - load_v), 0.0)
    full = _density(short_v, sensed_v2 + read_surface(tables, at, OCV_SD) ** 2)
    # Voltage under a heavy charge says too little to call a cell full.
    odds = (
        tuning.FULL_ODDS * full * _SEARCH_POINTS / total
        if work.rate[c] * block.mean[SOC_GAIN, c] < PARKED_RATE_C
        else 0.0
    )
    soc = first / total
    return soc, max(second / total - soc**2, 0.0) + _SEARCH_POINTS**-2.0, odds


@inlined
def _density(error: float, variance: float) -> float:
    """Near the normal density, but never quite 0."""
    return (1 + error**2 / variance / 15) ** -8 / math.sqrt(variance)
