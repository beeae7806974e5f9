"""Moments that tell the filter more than the voltage model does: such as a full cell or no current."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import clear_counts, fading, usable_soc
from cellfleet.estimators.lithium.drift import has_seen_load, is_at_top, is_precise
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import EARLIER_RATE, FAST_SCALE, LITHIUM_LOSS, OFFSET, SOC, SOC_GAIN, STATES
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, Record, clip, soc_at

_KNEE_V = 0.3  # above the voltage limit
_STEADY_RATE_C = 1.7  # of today's capacity
_MILD_C = 15.0
_EMPTY_SOC, _NEARLY_EMPTY_SOC = 0.04, 0.4
_TAPERED_C = 0.07
_TAPER_H = 0.1  # times the C-rate, this is about what a tapering charge has still to put in


@helper
def compare_landmarks(block: Record, work: Record, clock: Record, settings: Record, tables: Record) -> bool:
    """Set up the measurement of each cell that is at a landmark, and say whether any is. This ends the window."""
    due, window_s = False, clock.window_s
    for c in range(int(block.cells)):
        per_hour = block.mean[SOC_GAIN, c] * 3600 / window_s
        rate = block.window.charge[c] * per_hour
        zero = _has_fallen_quiet(block, c, block.window.travel[c] * per_hour, window_s)
        empty_soc = _soc_at_cut_off(block, c, settings, tables, rate)
        full = _has_tapered(block, c, settings, rate)
        if has_seen_load(block, clock, c):
            usual = block.pair_rate[-1, c] / (1 - clock.earlier_share[-1])
            sd = tuning.JOIN_DOUBT * abs(usual) + tuning.PARKED_RATE_SD_C / block.mean[SOC_GAIN, c]
            _measure(block, work, c, EARLIER_RATE, tuning.JOIN_SHARE * usual, sd)
            block.joined[c] = 0.0
        elif zero:
            _measure(block, work, c, OFFSET, rate, tuning.ZERO_READING_C)
        elif full:
            _measure(block, work, c, SOC, 1 - _TAPER_H * rate, tuning.FULL_SD + _TAPER_H * rate)
        elif empty_soc < _EMPTY_SOC:
            _measure(block, work, c, SOC, 1 - (1 - empty_soc) * (1 - block.mean[LITHIUM_LOSS, c]), tuning.EMPTY_SD)
            work.jacobian[LITHIUM_LOSS, c] = empty_soc - 1
        else:
            _measure(block, work, c, SOC, block.mean[SOC, c], math.inf)
        due |= work.variance[c] < math.inf
        _weigh_evidence(block, c, settings, window_s)
        clear_counts(block, c)
    return due


@inlined
def _weigh_evidence(block: Record, c: int, settings: Record, window_s: float) -> None:
    """Follow how far the charge has swung, and how much the capacity's estimate wobbles."""
    gain = block.mean[SOC_GAIN, c]
    moved = gain * block.window.charge[c] - block.mean[OFFSET, c] * window_s / 3600
    kept, travel = fading(window_s / tuning.SWING_MEMORY_S), gain * block.window.travel[c]
    block.drawn[c] = max(kept * block.drawn[c] - moved, 0.0)
    block.charged[c] = max(kept * block.charged[c] + moved, 0.0)
    widest = fading(travel / tuning.WIDEST_SWING_MEMORY_SOC) * block.widest_swing[c]
    block.widest_swing[c] = max(widest, block.drawn[c], block.charged[c])
    at_most = usable_soc(block, c, block.mean[SOC, c] + math.sqrt(block.covariance[pair(SOC, SOC), c]))
    # A rough model cannot follow the loss of lithium between deep discharges, so what one showed goes stale.
    stale = 0.0 if is_precise(settings) else travel / tuning.DEEPEST_MEMORY_SOC
    block.deepest[c] = max(fading(stale) * block.deepest[c], 1 - at_most)
    health = (1 - block.mean[LITHIUM_LOSS, c]) / gain
    share = min(travel / tuning.SCATTER_MEMORY_SOC, 1.0)
    wobble = clip(block.usual_health[c] / health - 1, -tuning.LARGEST_WOBBLE, tuning.LARGEST_WOBBLE)
    block.usual_health[c] = health * (1 + (1 - share) * wobble)
    block.health_scatter[c] += share * (wobble**2 - block.health_scatter[c])


@inlined
def _has_fallen_quiet(block: Record, c: int, rate: float, window_s: float) -> bool:
    """A sensor that reads next to nothing for a while has next to no offset. Each such spell counts once."""
    before_s = block.quiet_s[c]
    block.quiet_s[c] = before_s + min(window_s, tuning.ZERO_READING_S / 2) if rate < tuning.ZERO_READING_C else 0.0
    return before_s < tuning.ZERO_READING_S <= block.quiet_s[c]  # type: ignore[no-any-return]


@inlined
def _has_tapered(block: Record, c: int, settings: Record, rate: float) -> bool:
    """Whether a charge has dwindled at the top voltage, which is what full means."""
    dwindled = 0 < rate < _TAPERED_C and 0 < block.pair_rate[-2, c] * block.mean[SOC_GAIN, c] < 2 * _TAPERED_C
    return is_at_top(block, c, settings) and dwindled and block.temperature_c[c] > _MILD_C


@inlined
def _soc_at_cut_off(block: Record, c: int, settings: Record, tables: Record, rate: float) -> float:
    """Near the end of a steady discharge, the SOC at which a new cell would show this voltage. Otherwise 1.

    Capacity is rated by such a discharge, so charge that an aged cell can no longer give in it does not count.
    """
    window, readings = block.window, block.window.readings[c]
    if not window.voltage_v[c] < (settings.voltage_min_v + _KNEE_V) * readings:
        return 1.0
    slow_rate = block.pair_rate[-1, c] * block.mean[SOC_GAIN, c]
    steady = -_STEADY_RATE_C < rate < 0 and abs(rate - slow_rate) < -0.15 * rate
    if not steady or block.temperature_c[c] < _MILD_C or usable_soc(block, c, block.mean[SOC, c]) > _NEARLY_EMPTY_SOC:
        return 1.0
    fast_v = min(block.mean[FAST_SCALE, c], 1.0) * window.fast_v[c]
    surface_v = (window.voltage_v[c] - fast_v - window.slow_v[c]) / readings
    soc = soc_at(tables, surface_v + block.surface[HYSTERESIS_V, c]) - window.lag[c] / readings
    return soc + block.mean[SOC, c] - window.soc[c] / readings if soc > -0.08 else 1.0


@inlined
def _measure(block: Record, work: Record, c: int, state: int, value: float, sd: float) -> None:
    for other in range(STATES):
        work.jacobian[other, c] = other == state
    work.innovation[c], work.variance[c] = value - block.mean[state, c], sd**2
