"""Moments that tell the filter more than the voltage model does: no current, or the load since joining."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import clear_counts
from cellfleet.estimators.lithium.drift import has_seen_load
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.layout import EARLIER_RATE, OFFSET, SOC, SOC_GAIN, STATES, Block, Pack, Work


@helper
def compare_landmarks(block: Block, work: Work, pack: Pack) -> bool:
    """Set up the measurement of each cell that is at a landmark, and say whether any is. This ends the window."""
    due, window_s = False, pack.window_s
    for c in range(int(block.cells)):
        per_hour = block.mean[SOC_GAIN, c] * 3600 / window_s
        rate = block.window.charge[c] * per_hour
        zero = _has_fallen_quiet(block, c, block.window.travel[c] * per_hour, window_s)
        if has_seen_load(block, pack, c):
            usual = block.pair_rate[-1, c] / (1 - pack.earlier_share[-1])
            sd = tuning.JOIN_DOUBT * abs(usual) + tuning.PARKED_RATE_SD_C / block.mean[SOC_GAIN, c]
            _measure(block, work, c, EARLIER_RATE, tuning.JOIN_SHARE * usual, sd)
            block.joined[c] = 0.0
        elif zero:
            _measure(block, work, c, OFFSET, rate, tuning.ZERO_READING_C)
        else:
            _measure(block, work, c, SOC, block.mean[SOC, c], math.inf)
        due |= work.variance[c] < math.inf
        clear_counts(block, c)
    return due


@inlined
def _has_fallen_quiet(block: Block, c: int, rate: float, window_s: float) -> bool:
    """A sensor that reads next to nothing for a while has next to no offset. Each such spell counts once."""
    before_s = block.quiet_s[c]
    block.quiet_s[c] = before_s + min(window_s, tuning.ZERO_READING_S / 2) if rate < tuning.ZERO_READING_C else 0.0
    return before_s < tuning.ZERO_READING_S <= block.quiet_s[c]


@inlined
def _measure(block: Block, work: Work, c: int, state: int, value: float, sd: float) -> None:
    for other in range(STATES):
        work.jacobian[other, c] = other == state
    work.innovation[c], work.variance[c] = value - block.mean[state, c], sd**2
