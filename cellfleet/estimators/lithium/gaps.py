"""Finding the SOC at the start, and again after time in which the current was not seen."""

import math
from typing import Any

from numpy.typing import NDArray

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import (
    compare_voltage,
    overpotentials,
    read_ocv,
    read_surfaces,
    resting_offset_v,
)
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
)
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    OCV_SD,
    OVERPOTENTIAL_SD,
    PAIR_3S,
    Record,
    clip,
    read_curve,
)

UNKNOWN_SOC_VARIANCE = 1.0
_SEARCH_POINTS = 201


@inlined
def is_gap(clock: Record, step_s: float) -> bool:
    return step_s > clip(tuning.GAP_STEPS * clock.usual_step_s, tuning.SHORTEST_GAP_S, tuning.LONGEST_STEP_S)


@kernel
def lose_track(block: Record, clock: Record, unseen_s: float) -> None:
    """Note that the current went unseen for a while. What the pairs held from before becomes plain state."""
    for c in range(int(block.cells)):
        hidden_soc = math.sqrt(block.lost[c]) + tuning.UNSEEN_RATE_C * unseen_s / 3600
        block.lost[c] = min(hidden_soc**2, UNKNOWN_SOC_VARIANCE)
        block.anchor_age_s[c], block.last_v[c] = math.inf, math.nan
        for k in range(PAIRS):
            block.pair_rate[k, c] += clock.earlier_share[k] * block.mean[EARLIER_RATE, c]
        restart(block, c, EARLIER_RATE, 0.0, 0.0)


@kernel
def find_track(blocks: NDArray[Any], works: NDArray[Any], clock: Record, tables: Record) -> None:
    """Settle each lost cell that has a voltage. Cells in series share a fate, so they vote on it."""
    surprise, voters = 0.0, 0
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        read_surfaces(block, tables)
        overpotentials(block, work, clock)
        read_ocv(block, work, tables)
        compare_voltage(block, work, clock)
        for c in range(int(block.cells)):
            if block.lost[c] > 0 and work.variance[c] < math.inf:
                surprise += min(_surprise(block, work, c), 3 * tuning.PARKED_SD)
                voters += 1
    parked = surprise < tuning.PARKED_SD * voters
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        for c in range(int(block.cells)):
            if block.lost[c] > 0 and work.variance[c] < math.inf:
                _settle(block, work, c, tables, parked)
        read_surfaces(block, tables)


@inlined
def _surprise(block: Record, work: Record, c: int) -> float:
    """How many standard deviations the voltage is from that of a cell that was left alone."""
    variance = tuning.HIDDEN_V**2 + (0.3 * block.mean[FAST_SCALE, c] * work.instant_v[c]) ** 2
    for a in range(STATES):
        for b in range(STATES):
            variance += work.jacobian[a, c] * block.covariance[pair(a, b), c] * work.jacobian[b, c]
    return abs(work.innovation[c]) / math.sqrt(variance)  # type: ignore[no-any-return]


@kernel
def _settle(block: Record, work: Record, c: int, tables: Record, parked: bool) -> None:
    mean, p = block.mean, block.covariance
    gain = mean[SOC_GAIN, c]
    idle = abs(work.rate[c] * gain) < tuning.PARKED_RATE_C
    first = p[pair(SOC, SOC), c] >= UNKNOWN_SOC_VARIANCE
    earlier_sd = tuning.PARKED_RATE_SD_C if idle and not first else tuning.EARLIER_RATE_SD_C
    earlier = tuning.EARLIER_SHARE * clip(work.rate[c] * gain, -1.0, 1.0)
    if parked and not first:
        # A change too small to show in the voltage may still have happened.
        hidden_soc = min(tuning.HIDDEN_V / work.slope_v[c], 0.1)
        p[pair(SOC, SOC), c] += min(block.lost[c], hidden_soc**2 if idle else 25 * hidden_soc**2)
        if idle:
            earlier, earlier_sd = 0.0, 0.0
    else:
        restart(block, c, BRANCH, 0.0, 0.5)
        restart(block, c, OCV_ERROR, 0.0, 1.0)
        restart(block, c, LOAD_ERROR, 0.0, 1.0)
        soc, variance = _search(block, work, c, tables, earlier / gain, earlier_sd / gain)
        if soc > tuning.FULL_SOC:  # so it has been charged, and hardly driven since
            restart(block, c, BRANCH, 1.0, 0.1)
            earlier, earlier_sd = 0.0, tuning.PARKED_RATE_SD_C
            soc, variance = _search(block, work, c, tables, 0.0, earlier_sd / gain)
        # The filter is about to use the same voltage, so this is only where it starts from.
        restart(block, c, SOC, soc, min(tuning.WIDEN * variance, 0.09))
    restart(block, c, EARLIER_RATE, earlier / gain, (earlier_sd / gain) ** 2)
    block.lost[c] = block.last_innovation_v[c] = 0.0
    block.noise_v2[c] = tuning.HIDDEN_V**2


@kernel
def _search(
    block: Record, work: Record, c: int, tables: Record, earlier: float, earlier_sd: float
) -> tuple[float, float]:
    """The mean and variance of the SOC given one voltage, over the whole curve with its plateaus."""
    mean, p, surface = block.mean, block.covariance, block.surface
    fast_v = work.instant_v[c] + work.delayed_v[c]
    memory = 0.0
    for k in range(PAIRS):
        memory += mean[FAST_SCALE, c] * surface[PAIR_3S + k, c]
    load_v = mean[FAST_SCALE, c] * fast_v + mean[SLOW_SCALE, c] * work.slow_v[c] + memory * earlier
    ocv_v = work.voltage_v[c] - load_v - resting_offset_v(block, c)
    variance_v2 = (
        tuning.VOLTAGE_NOISE_V**2
        + surface[OCV_SD, c] ** 2
        + surface[HYSTERESIS_V, c] ** 2 * p[pair(BRANCH, BRANCH), c]
        + fast_v**2 * (p[pair(FAST_SCALE, FAST_SCALE), c] + surface[OVERPOTENTIAL_SD, c] ** 2)
        + (memory * earlier_sd) ** 2
    )
    ocv_v = clip(ocv_v, read_curve(tables.ocv_v, 0.0), read_curve(tables.ocv_v, 1.0))
    prior_variance = p[pair(SOC, SOC), c] + block.lost[c]
    total = first = second = 0.0
    for point in range(_SEARCH_POINTS):
        soc = point / (_SEARCH_POINTS - 1)
        misfit = (read_curve(tables.ocv_v, soc) - ocv_v) ** 2 / variance_v2
        # Heavy tails on both, so that one of the points always has some weight.
        weight = (1 + misfit / 15) ** -8 / (1 + (soc - mean[SOC, c]) ** 2 / prior_variance)
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    soc = first / total
    return soc, max(second / total - soc**2, 0.0) + _SEARCH_POINTS**-2.0
