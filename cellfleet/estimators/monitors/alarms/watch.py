"""Judges every row of readings against the limits, until something needs describing."""

import math
from typing import Any

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.samples import Codes, Floats
from cellfleet.estimators.core.validity import Verdict
from cellfleet.estimators.monitors import chemistry
from cellfleet.estimators.monitors.alarms.latch import (
    CLEAR,
    CRITICAL,
    INFO,
    LINGERS,
    UNKNOWN,
    WARNING,
    Record,
    Records,
    layout,
    look,
)
from cellfleet.estimators.monitors.alarms.limits import Limits, Watch
from cellfleet.estimators.monitors.alarms.readings import (
    BOILING_C,
    FAILED_S,
    FROZEN,
    SENSE_WIRE,
    VALID,
    Temperatures,
    Voltages,
    comparison_weight,
    failed_time_s,
    follow_cells,
    is_open_wire,
    sum_up_temperatures,
    sum_up_voltages,
)
from cellfleet.estimators.monitors.chemistry import TITANATE_LOWEST_V, Family
from cellfleet.estimators.tracker import HISTORY_STEP_S

PACK = layout(
    "time_s",
    "marked_s",  # when the probes' rise was last measured
    "current_failed_s",
    "wires_open",
    "review_due",
    "reviewed_s",
    "review_after_s",  # of logged time
    "review_within_s",  # of the clock
    "logged_s",  # this and the next two: sums since the last review
    "weight_s",
    "rate_s",
)

HOT_SPOT_K = 12.0
_LONGEST_STEP_S = 30.0  # what one row can count for, so that no verdict rests on a few
_SHORTEST_RISE_S = 2.0  # over less, one step of a probe's resolution would pass for a fast rise
_LINGERS_K = 4.0
_CHEMISTRY_S = 3600.0  # of logged time, lest a pack that is first met overcharged be taken for another
_MISWIRED_V, _MOST_MISWIRED_V = 0.5, 10.0  # between the two readings. More is a logger's code.
_FREEZING_RATE = 0.3  # the C-rate that a cell takes at 0 °C without plating. It halves every 10 K below.


@helper
def _grade(excess: float, warning: float, critical: float, lingers: float) -> int:
    if not math.isfinite(excess):
        return UNKNOWN
    return CRITICAL if excess > critical else WARNING if excess > warning else LINGERS if excess > lingers else CLEAR


@helper
def _runaway(volts: Voltages, heat: Temperatures, cells: int, limits: Limits) -> int:
    """Any one sensor can lie. Two kinds that agree, or a probe that is seen to climb, do not."""
    hot = heat.boiling > 0 or heat.hottest_c > limits.critical_hot_c
    burnt = heat.over_range > 0 and 0 < volts.pinned < cells
    if heat.racing or (limits.lithium and ((hot and volts.failing > 0) or burnt)):
        return CRITICAL
    if hot or volts.pinned:
        return LINGERS
    return CLEAR if heat.valid else UNKNOWN


@helper
def _over_voltage(volts: Voltages, limits: Limits) -> tuple[int, float]:
    if volts.pinned:
        # When every cell reads so, the logger is the likelier cause.
        return CRITICAL if volts.valid else WARNING, limits.critical_high_v - limits.max_v
    over_v = volts.highest_v - limits.max_v
    warning_v = limits.high_v - limits.max_v
    return _grade(over_v, warning_v, limits.critical_high_v - limits.max_v, warning_v / 2), over_v


@helper
def _under_voltage(volts: Voltages, limits: Limits, seen: int) -> tuple[int, float]:
    # Cells that seem to be LTO have an alarm that says so, and are held to LTO's limit.
    under_v = (TITANATE_LOWEST_V if seen == Family.TITANATE.value else limits.min_v) - volts.lowest_v
    level = _grade(under_v, limits.min_v - limits.low_v, limits.min_v - limits.critical_low_v, 0.0)
    # A cell that really collapses passes the critical limit on its way, or gets hot.
    return (max(level, WARNING), limits.min_v) if volts.collapsed else (level, under_v)


@helper
def _over_temperature(heat: Temperatures, limits: Limits) -> tuple[int, float]:
    over_k = (BOILING_C if heat.boiling else heat.hottest_c) - limits.hot_c
    level = _grade(over_k, 0.0, limits.critical_hot_c - limits.hot_c, -_LINGERS_K)
    if heat.boiling and not heat.proven and heat.hottest_c <= limits.critical_hot_c:
        level = WARNING
    return level, over_k + _LINGERS_K


@helper
def _cold_charging(heat: Temperatures, rate: float, limits: Limits) -> tuple[int, float]:
    if not (limits.lithium and limits.rated and heat.valid) or math.isnan(rate):
        return UNKNOWN, 0.0
    if limits.family == Family.TITANATE.value:  # its anode stays far above the potential at which lithium plates
        return CLEAR, 0.0
    excess = rate / (_FREEZING_RATE * 2 ** (heat.mean_c / 10)) if heat.mean_c < 0 else 0.0
    return _grade(excess, 1.0, math.inf, 0.7), excess


@helper
def _hot_spot(heat: Temperatures, limits: Limits) -> tuple[int, float]:
    if not limits.lithium or heat.valid < 3:
        return UNKNOWN, 0.0
    # The coldest is left out too, so that a probe that reads low does not accuse the others.
    above_k = heat.hottest_c - (heat.valid * heat.mean_c - heat.hottest_c - heat.coldest_c) / (heat.valid - 2)
    return _grade(above_k, HOT_SPOT_K, math.inf, HOT_SPOT_K - _LINGERS_K), above_k


@helper
def _current_sensor(pack: Record, verdict: int, step_s: float) -> tuple[int, float]:
    """The screen has waited for evidence before it names a fault, so those count at once."""
    pack.current_failed_s = failed_time_s(pack.current_failed_s, verdict, step_s)
    if verdict == Verdict.DEAD_BAND.value:
        pack.current_failed_s = 0.0
        return INFO, 1.0
    if verdict >= FROZEN:
        return WARNING, 2.0
    return WARNING if pack.current_failed_s >= FAILED_S else CLEAR, 1.0


@helper
def _chemistry(families: Floats, seen: int) -> tuple[int, float]:
    sure = seen == Family.TITANATE.value or families[chemistry.LOGGED_S] >= _CHEMISTRY_S
    return WARNING if seen and sure else CLEAR, 1.0


@helper
def _wire(voltage_v: Floats, verdicts: Codes, row: int, first: int, limits: Limits) -> int:
    """How the wire between a cell and the next stands."""
    if is_open_wire(voltage_v, verdicts, row, first, limits):
        return WARNING
    if verdicts[row, first] == VALID and verdicts[row, first + 1] == VALID:
        return CLEAR
    if verdicts[row, first] != SENSE_WIRE or verdicts[row, first + 1] != SENSE_WIRE:
        return UNKNOWN
    # Blocks of cells that are read at different moments meet in such a step too, but their neighbours follow.
    one_v, other_v = voltage_v[row, first], voltage_v[row, first + 1]
    for outer in (first - 1, first + 2):
        valid = 0 <= outer < voltage_v.shape[1] and verdicts[row, outer] == VALID
        if valid and abs(voltage_v[row, outer] - (one_v + other_v) / 2) > abs(one_v - other_v) / 4:
            return UNKNOWN
    return WARNING


@helper
def _keep_miswired(wires: Records, voltage_v: Floats, verdicts: Codes, row: int) -> None:
    """Near empty or full a pair's errors no longer seem to cancel, but a wire that was loose still is."""
    for first in range(len(wires)):
        wire: Record = wires[first]
        if (
            wire.level != CLEAR
            and _MISWIRED_V < abs(voltage_v[row, first] - voltage_v[row, first + 1]) < _MOST_MISWIRED_V
        ):
            verdicts[row, first] = verdicts[row, first + 1] = SENSE_WIRE


@helper
def _pass_time(pack: Record, time_s: float) -> tuple[float, float]:
    """Returns what the row counts for, and the time since the probes' last mark if a new one is due."""
    step_s, marked_s = min(time_s - pack.time_s, _LONGEST_STEP_S), time_s - pack.marked_s
    has_estimates = math.floor(time_s / HISTORY_STEP_S) * HISTORY_STEP_S > pack.time_s
    pack.time_s, pack.logged_s = time_s, pack.logged_s + step_s
    late = time_s - pack.reviewed_s >= pack.review_within_s
    pack.review_due = has_estimates and (late or pack.logged_s >= pack.review_after_s)
    if marked_s < _SHORTEST_RISE_S:
        return step_s, 0.0
    pack.marked_s = time_s
    return step_s, marked_s


@kernel
def scan(
    packs: Records,
    families: Floats,
    cells: Records,
    probes: Records,
    latches: Records,
    rules: Records,
    plain_limits: tuple[Any, ...],
    readings: tuple[Floats, Floats, Floats, Floats],
    verdicts: tuple[Codes, Codes, Codes],
    first_row: int,
) -> int:
    """Returns the first row at which a latch changes or a review is due, or else the count of rows."""
    times_s, current_a, voltage_v, probe_c = readings
    of_current, of_voltage, of_temperature = verdicts
    pack: Record = packs[0]
    limits, wires = Limits(*plain_limits), latches[Watch.SENSE_WIRE.value :]
    for row in range(first_row, len(times_s)):
        time_s, rate = times_s[row], current_a[row, 0] / limits.capacity_ah
        step_s, marked_s = _pass_time(pack, time_s)
        if pack.wires_open:
            _keep_miswired(wires, voltage_v, of_voltage, row)
        volts = sum_up_voltages(voltage_v, of_voltage, row, limits)
        heat = sum_up_temperatures(probes, probe_c, of_temperature, row, step_s, marked_s, limits)
        weight_s = step_s * comparison_weight(volts.mean_v, rate, limits)
        if weight_s:
            pack.weight_s, pack.rate_s = pack.weight_s + weight_s, pack.rate_s + weight_s * abs(rate)
        failed = follow_cells(cells, voltage_v, of_voltage, row, volts.mean_v, step_s, weight_s, limits)
        if of_current[row, 0] == FROZEN:  # one alarm says that the whole row is
            failed = 0
        chemistry.follow(families, time_s, rate, voltage_v, of_voltage, row)
        seen = chemistry.other_family(families, limits.family)
        looks = (  # in the order of `Watch`
            (_runaway(volts, heat, len(cells), limits), 1.0 + (heat.boiling > 0) + 2 * (volts.failing > 0)),
            _over_voltage(volts, limits),
            _under_voltage(volts, limits, seen),
            _over_temperature(heat, limits),
            _cold_charging(heat, rate, limits),
            _hot_spot(heat, limits),
            (WARNING if failed else CLEAR, float(failed)),
            (WARNING if heat.failed > heat.never_worked else INFO if heat.failed else CLEAR, float(heat.failed)),
            _current_sensor(pack, of_current[row, 0], step_s),
            _chemistry(families, seen),
        )
        changed = False
        for watch, (level, size) in enumerate(looks):
            changed |= look(latches[watch], rules[watch], time_s, level, size)
        if volts.suspects or pack.wires_open:
            pack.wires_open = 0
            for first in range(len(wires)):
                latch: Record = wires[first]
                level = _wire(voltage_v, of_voltage, row, first, limits)
                changed |= look(latch, rules[Watch.SENSE_WIRE.value], time_s, level, 1.0)
                pack.wires_open += latch.level != CLEAR
        if changed or pack.review_due:
            return row
    return len(times_s)
