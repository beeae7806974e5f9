"""The compiled loop over samples, and the other things that change a pack's state."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.records import Many
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import add_to_window, count_charge, read_surfaces, resting_offset_v
from cellfleet.estimators.lithium.drift import drift
from cellfleet.estimators.lithium.filter import (
    compare_voltage,
    constrain,
    linearise_ocv,
    rest_jacobian,
)
from cellfleet.estimators.lithium.gaps import cross_gap, find_track
from cellfleet.estimators.lithium.inlining import inlined, merged
from cellfleet.estimators.lithium.kalman import correct, propagate
from cellfleet.estimators.lithium.landmarks import compare_landmarks
from cellfleet.estimators.lithium.layout import (
    LANES,
    PAIRS,
    SOC,
    WORK,
    WORK_FLOATS,
    Block,
    Pack,
    Settings,
    Work,
    lined_up,
)
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.report import report_pack
from cellfleet.estimators.lithium.resistance import track_resistance, watch_timing
from cellfleet.estimators.lithium.sampling import AVERAGED_STEP_S, LONGEST_STEP_S, is_gap
from cellfleet.estimators.lithium.tables import Tables

# Not a whole number of milliseconds, so that the rounding of a time never decides where a window ends.
_TIMING_SLACK_S = 0.5005


@kernel
def run(
    blocks: Many[Block],
    packs: Many[Pack],
    constants: tuple[Many[Settings], Many[Tables]],
    readings: tuple[Floats, Floats, Floats, Floats],
    report: Flags,
    out: Floats,
) -> None:
    """Take every row of the readings, and write the beliefs after the flagged ones to `out`."""
    pack, settings, tables = packs[0], constants[0][0], constants[1][0]
    time_s, current_a, voltage_v, temperature_c = readings
    works, reported = lined_up(len(blocks) * WORK_FLOATS).view(WORK), np.int64(0)
    for row in range(len(time_s)):
        has_current = False
        for b in range(len(blocks)):
            has_current |= _load(blocks[b], works[b], b * LANES, row, current_a, voltage_v, temperature_c, settings)
        if has_current:
            _take_sample(blocks, works, pack, settings, tables, time_s[row])
        else:  # the next current will stand for this time too, or show it to be a gap
            pack.unseen_s = time_s[row] - pack.time_s
        if report[row]:
            report_pack(blocks, packs, constants, out, int(reported))
            reported += 1


@inlined
def _load(
    block: Block,
    work: Work,
    first: int,
    row: int,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    settings: Settings,
) -> bool:
    """Copy one row's readings to a block, and say whether it has any current. Missing ones are held."""
    per_cell, has_current, per_ah = current_a.shape[1] > 1, False, 1 / settings.nominal_ah
    for c in range(int(block.cells)):
        cell = np.uint64(first + c)
        rate = (current_a[row, cell] if per_cell else current_a[row, 0]) * per_ah
        celsius, seen = temperature_c[row, cell], rate == rate
        work.rate[c] = rate if seen else block.rate[c]
        work.voltage_v[c] = voltage_v[row, cell] if seen else math.nan
        block.temperature_c[c] = celsius if celsius == celsius else block.temperature_c[c]
        has_current |= seen
    return has_current


@merged
def _take_sample(
    blocks: Many[Block], works: Many[Work], pack: Pack, settings: Settings, tables: Tables, time_s: float
) -> None:
    step_s = time_s - pack.time_s if pack.time_s > -math.inf else LONGEST_STEP_S + 1
    pack.time_s, pack.unseen_s = time_s, 0.0
    if is_gap(step_s, pack.usual_step_s):
        cross_gap(blocks, works, pack, step_s)
        step_s = AVERAGED_STEP_S
    else:
        pack.usual_step_s += 0.2 * (step_s - pack.usual_step_s)
    _set_step(pack, step_s)

    lost = False
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        count_charge(block, work, pack, settings)
        if pack.window_s == 0:
            read_surfaces(block, tables)
        add_to_window(block, work, pack)
        watch_timing(block, work)
        track_resistance(block, work, step_s)
        for c in range(int(block.cells)):
            lost |= (block.lost[c] > 0) & (work.voltage_v[c] > 0)
    pack.window_s += step_s
    if lost:
        find_track(blocks, works, pack, tables)
    if lost or pack.window_s > tuning.WINDOW_S - _TIMING_SLACK_S:
        _update(blocks, works, pack, settings)


@inlined
def _set_step(pack: Pack, step_s: float) -> None:
    for k in range(PAIRS):
        if step_s != pack.step_s:
            pack.pair_decay[k] = math.exp(-step_s / TIME_CONSTANTS_S[k])
        share = pack.earlier_share[k] * pack.pair_decay[k]
        pack.earlier_share[k] = share if share > 1e-9 else 0.0
    pack.step_s = step_s


@merged
def _update(blocks: Many[Block], works: Many[Work], pack: Pack, settings: Settings) -> None:
    """Run the filter on the window so far."""
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        drift(block, work, pack, settings)
        propagate(block, work, pack.window_s / 3600)
        compare_voltage(block, work, pack)
        correct(block, work, tuning.OUTLIER_SD)
        if compare_landmarks(block, work, pack):
            correct(block, work, tuning.OUTLIER_SD)
        constrain(block)
    pack.window_s = pack.gap_s = 0.0


@kernel
def absorb_ocv(
    blocks: Many[Block],
    packs: Many[Pack],
    ocv_v: Floats,
    ocv_sd_v: Floats,
) -> None:
    """Use a rest's predicted settled voltage, with only the weight that its earlier readings have not had."""
    works, pack = lined_up(len(blocks) * WORK_FLOATS).view(WORK), packs[0]
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        for c in range(int(block.cells)):
            linearise_ocv(block, work, c, pack, block.mean[SOC, c])
            rest_jacobian(block, work, c)
            innovation_v = ocv_v[b * LANES + c] - work.ocv_v[c] - resting_offset_v(block, c)
            weight = 1 / (ocv_sd_v[b * LANES + c] ** 2 + tuning.VOLTAGE_NOISE_V**2) - block.rest_weight[c]
            news = weight > 0 and innovation_v == innovation_v and block.lost[c] == 0
            work.innovation[c], work.variance[c] = (innovation_v, 1 / weight) if news else (0.0, math.inf)
            block.rest_weight[c] += weight if news else 0.0
        correct(block, work, tuning.OUTLIER_SD)
        constrain(block)
