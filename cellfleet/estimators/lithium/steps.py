"""The compiled loop over samples, and the other things that change a pack's state."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import (
    compare_voltage,
    constrain,
    overpotentials,
    predict,
    read_ocv,
    read_surfaces,
    resting_offset_v,
)
from cellfleet.estimators.lithium.gaps import find_track, is_gap, lose_track
from cellfleet.estimators.lithium.kalman import correct
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    LANES,
    OCV_ERROR,
    OFFSET,
    PAIRS,
    SOC,
    SOC_GAIN,
    STATES,
    WORK,
)
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.report import report_pack
from cellfleet.estimators.lithium.resistance import track_resistance, watch_timing
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, OCV_SD, Record
from cellfleet.estimators.samples import Flags, Floats


@kernel
def run(
    blocks: NDArray[Any],
    clocks: NDArray[Any],
    constants: tuple[NDArray[Any], NDArray[Any]],
    readings: tuple[Floats, Floats, Floats, Floats],
    report: Flags,
    out: Floats,
) -> None:
    """Take every row of the readings, and write the beliefs after the flagged ones to `out`."""
    clock, settings, tables = clocks[0], constants[0][0], constants[1][0]
    time_s, current_a, voltage_v, temperature_c = readings
    works, reported = _new_works(len(blocks)), 0
    for row in range(len(time_s)):
        has_current = False
        for b in range(len(blocks)):
            has_current |= _load(
                blocks[b], works[b], b * LANES, row, current_a, voltage_v, temperature_c, settings
            )
        if has_current:
            _take_sample(blocks, works, clock, settings, tables, time_s[row])
        else:  # the next current will stand for this time too, or show it to be a gap
            clock.unseen_s = time_s[row] - clock.time_s
        if report[row]:
            report_pack(blocks, clocks, constants, out, reported)
            reported += 1


@kernel
def _new_works(count: int) -> NDArray[Any]:
    works = np.empty(count, WORK)
    for b in range(count):
        for state in range(STATES):
            for c in range(LANES):
                works[b].kept[state, c], works[b].added[state, c] = 1.0, 0.0
    return works


@inlined
def _load(
    block: Record,
    work: Record,
    first: int,
    row: int,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    settings: Record,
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


@kernel
def _take_sample(
    blocks: NDArray[Any], works: NDArray[Any], clock: Record, settings: Record, tables: Record, time_s: float
) -> None:
    step_s = time_s - clock.time_s if clock.time_s > -math.inf else tuning.LONGEST_STEP_S + 1
    clock.time_s, clock.unseen_s = time_s, 0.0
    if is_gap(clock, step_s):
        _cross_gap(blocks, works, clock, settings, step_s)
        step_s = tuning.AVERAGED_STEP_S
    else:
        clock.usual_step_s += 0.2 * (step_s - clock.usual_step_s)
    _set_step(clock, step_s)
    clock.tables_read_s += step_s
    stale = clock.tables_read_s > tuning.TABLE_STEP_S - 0.0005
    if stale:
        clock.tables_read_s = 0.0

    lost = False
    for b in range(len(blocks)):
        block = blocks[b]
        predict(block, works[b], clock, settings, step_s)
        for c in range(int(block.cells)):
            lost |= (block.lost[c] > 0) & (works[b].voltage_v[c] > 0)
    if lost:
        find_track(blocks, works, clock, tables)
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        if stale:
            read_surfaces(block, tables)
        overpotentials(block, work, clock)
        read_ocv(block, work, tables)
        watch_timing(block, work)
        track_resistance(block, work, step_s)
        compare_voltage(block, work, clock)
        correct(block, work, tuning.OUTLIER_SD)
        _zero_sensor(block, work, step_s)
        constrain(block)


@kernel
def _set_step(clock: Record, step_s: float) -> None:
    for k in range(PAIRS):
        if step_s != clock.step_s:
            clock.pair_decay[k] = math.exp(-step_s / TIME_CONSTANTS_S[k])
        share = clock.earlier_share[k] * clock.pair_decay[k]
        clock.earlier_share[k] = share if share > 1e-9 else 0.0
    clock.step_s = step_s


@kernel
def _cross_gap(
    blocks: NDArray[Any], works: NDArray[Any], clock: Record, settings: Record, gap_s: float
) -> None:
    """Let the cells rest through a gap. The next voltage will show whether they did."""
    for b in range(len(blocks)):
        lose_track(blocks[b], clock, gap_s)
    _set_step(clock, gap_s)
    for b in range(len(blocks)):
        predict(blocks[b], works[b], clock, settings, 0.0)
    for k in range(PAIRS):
        clock.earlier_share[k] = 1.0
    # A logger that has slowed down for good is believed after a few steps.
    clock.usual_step_s = min(1.5 * clock.usual_step_s, gap_s)


@kernel
def _zero_sensor(block: Record, work: Record, step_s: float) -> None:
    """A sensor that reads next to nothing for a while has next to no offset. Each such spell counts once."""
    due = False
    for c in range(int(block.cells)):
        reading = work.rate[c] * block.mean[SOC_GAIN, c]
        before_s = block.quiet_s[c]
        quiet_s = (
            before_s + min(step_s, tuning.ZERO_READING_S / 2) if abs(reading) < tuning.ZERO_READING_C else 0.0
        )
        now = (before_s < tuning.ZERO_READING_S) & (quiet_s >= tuning.ZERO_READING_S)
        work.innovation[c] = reading - block.mean[OFFSET, c]
        work.variance[c] = tuning.ZERO_READING_C**2 if now else math.inf
        block.quiet_s[c], block.rate[c] = quiet_s, work.rate[c]
        due |= now
    if due:
        for state in range(STATES):
            for c in range(int(block.cells)):
                work.jacobian[state, c] = state == OFFSET
        correct(block, work, tuning.OUTLIER_SD)


@kernel
def absorb_ocv(
    blocks: NDArray[Any], constants: tuple[NDArray[Any], NDArray[Any]], ocv_v: Floats, ocv_sd_v: Floats
) -> None:
    """Use a rest's predicted settled voltage, with only the weight that its earlier readings have not had."""
    works, tables = _new_works(len(blocks)), constants[1][0]
    for b in range(len(blocks)):
        block, work = blocks[b], works[b]
        for c in range(int(block.cells)):
            work.lag[c] = 0.0
        read_ocv(block, work, tables)
        for c in range(int(block.cells)):
            innovation_v = ocv_v[b * LANES + c] - work.ocv_v[c] - resting_offset_v(block, c)
            weight = 1 / (ocv_sd_v[b * LANES + c] ** 2 + tuning.VOLTAGE_NOISE_V**2) - block.rest_weight[c]
            news = weight > 0 and innovation_v == innovation_v and block.lost[c] == 0
            for state in range(STATES):
                work.jacobian[state, c] = 0.0
            work.jacobian[SOC, c] = work.slope_v[c]
            work.jacobian[BRANCH, c] = block.surface[HYSTERESIS_V, c]
            work.jacobian[OCV_ERROR, c] = block.surface[OCV_SD, c]
            work.innovation[c], work.variance[c] = (innovation_v, 1 / weight) if news else (0.0, math.inf)
            block.rest_weight[c] += weight if news else 0.0
        correct(block, work, tuning.OUTLIER_SD)
        constrain(block)
