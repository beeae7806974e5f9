"""What one row shows by itself: loggers' codes, impossible readings and loose sense wires."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.samples import CURRENT_CODES, TEMPERATURE_CODES, VOLTAGE_CODES, Codes, Floats
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.verdicts import Verdict


class Limits(NamedTuple):
    lowest_v: float
    highest_v: float
    extreme_v: float  # the most that a monitor chip reads when it is pinned
    wire_error_v: float  # the least error that is put down to a sense wire
    largest_a: float


_COLDEST_C, _HOTTEST_C, _FIRE_C = -60.0, 100.0, 1200.0
_LARGEST_C_RATE = 100.0
_LARGEST_UNRATED_A = 5000.0
_WIRE_MISMATCH = 0.25  # of the error: how far the two errors of a sense-wire pair may fail to cancel


def nominal_voltage_v(model: ModelBase, spec: PackSpec) -> float:
    """Of a lead-acid battery."""
    return float(spec.nominal_voltage_v or 12 * max(1, round(model.voltage_max_v / 14.5)))


def limits(model: ModelBase, spec: PackSpec) -> Limits:
    """The bounds of belief. They are far wider than the operating limits, whose breach must stay visible."""
    rating_ah = model.rating_ah(spec)
    largest_a = _LARGEST_UNRATED_A if rating_ah is None else _LARGEST_C_RATE * rating_ah
    if model.chemistry == "lead-acid":
        nominal_v = nominal_voltage_v(model, spec)
        return Limits(0.25 * nominal_v, 1.5 * nominal_v, 2.5 * nominal_v, 0.2 * nominal_v, largest_a)
    highest_v = max(model.voltage_max_v, spec.voltage_max_v or 0.0) + 0.6
    lowest_v = min(1.0, model.voltage_min_v / 2)  # LTO and sodium-ion cells work down to 1.5 V
    return Limits(lowest_v, highest_v, max(highest_v + 0.75, 5.55), 0.25, largest_a)


@helper
def _is_code(value: float, codes: Floats) -> bool:
    found = False
    for index in range(len(codes)):
        found |= abs(value - codes[index]) < 1e-4
    return found


@helper
def _current_verdict(current_a: float, bounds: Limits) -> int:
    if np.isnan(current_a):
        return Verdict.MISSING.value
    if abs(current_a) > CURRENT_CODES[0] - 1 and _is_code(abs(current_a), CURRENT_CODES):
        return Verdict.SENTINEL.value
    return Verdict.VALID.value if abs(current_a) <= bounds.largest_a else Verdict.IMPOSSIBLE.value


@helper
def _voltage_verdict(voltage_v: float, bounds: Limits) -> int:
    if bounds.lowest_v <= voltage_v <= bounds.highest_v:
        return Verdict.VALID.value
    if np.isnan(voltage_v):
        return Verdict.MISSING.value
    if _is_code(voltage_v, VOLTAGE_CODES):
        return Verdict.SENTINEL.value
    return Verdict.EXTREME.value if 0 < voltage_v <= bounds.extreme_v else Verdict.IMPOSSIBLE.value


@helper
def _temperature_verdict(temperature_c: float) -> int:
    if _COLDEST_C <= temperature_c < _HOTTEST_C and temperature_c != TEMPERATURE_CODES[0]:
        return Verdict.VALID.value
    if np.isnan(temperature_c):
        return Verdict.MISSING.value
    if _is_code(temperature_c, TEMPERATURE_CODES):
        return Verdict.SENTINEL.value
    return Verdict.EXTREME.value if 0 < temperature_c <= _FIRE_C else Verdict.IMPOSSIBLE.value


@helper
def _median_v(voltage_v: Floats, row: int, bounds: Limits) -> float:
    """The median of a row's plausible voltages, to a millivolt or so. Bisection needs no scratch space."""
    low_v, high_v = 0.0, bounds.extreme_v
    for _ in range(12):
        middle_v, excess_above = 0.5 * (low_v + high_v), 0
        for cell in range(voltage_v.shape[1]):
            value_v = voltage_v[row, cell]
            excess_above += (middle_v < value_v <= bounds.extreme_v) - (0 < value_v <= middle_v)
        low_v, high_v = (middle_v, high_v) if excess_above >= 0 else (low_v, middle_v)
    return middle_v


@helper
def _mark_sense_wires(voltage_v: Floats, row: int, bounds: Limits, verdicts: Codes) -> None:
    """A loose wire between two cells moves voltage from one reading to the other, and keeps their sum."""
    usual_v = _median_v(voltage_v, row, bounds)
    witnesses = 0
    for cell in range(voltage_v.shape[1]):
        witnesses += abs(voltage_v[row, cell] - usual_v) < bounds.wire_error_v
    for cell in range(voltage_v.shape[1] - 1 if witnesses else 0):
        first_v, second_v = voltage_v[row, cell] - usual_v, voltage_v[row, cell + 1] - usual_v
        error_v = min(abs(first_v), abs(second_v))
        if error_v >= bounds.wire_error_v and abs(first_v + second_v) <= _WIRE_MISMATCH * error_v:
            verdicts[row, cell] = verdicts[row, cell + 1] = Verdict.SENSE_WIRE.value


@helper
def _spread_temperature(probe_c: Floats, verdicts: Codes, row: int, cell_c: Floats) -> None:
    """Give each cell its own probe, or else the valid probes' mean without the hottest and the coldest."""
    count, reported, total_c, coldest_c, hottest_c = 0, 0, 0.0, np.inf, -np.inf
    for probe in range(probe_c.shape[1]):
        if verdicts[row, probe] != Verdict.MISSING.value:
            reported = probe + 1
        if verdicts[row, probe] == Verdict.VALID.value:
            value_c = probe_c[row, probe]
            count, total_c = count + 1, total_c + value_c
            coldest_c, hottest_c = min(coldest_c, value_c), max(hottest_c, value_c)
    if count > 2:
        count, total_c = count - 2, total_c - coldest_c - hottest_c
    pack_c = total_c / count if count else np.nan
    cells = cell_c.shape[1]
    for cell in range(cells):
        cell_c[row, cell] = pack_c
    # Merging pads rows with empty probes, so the array's width says nothing. The last few may be dead.
    if cells - cells // 10 <= reported <= cells:
        for cell in range(reported):
            if verdicts[row, cell] == Verdict.VALID.value:
                cell_c[row, cell] = probe_c[row, cell]


@helper
def _judge_voltages(voltage_v: Floats, row: int, bounds: Limits, verdicts: Codes) -> None:
    cells, jumps = voltage_v.shape[1], 0
    for cell in range(cells):
        verdicts[row, cell] = _voltage_verdict(voltage_v[row, cell], bounds)
    for cell in range(cells - 1):
        jumps += abs(voltage_v[row, cell + 1] - voltage_v[row, cell]) >= 2 * bounds.wire_error_v
    if jumps and cells > 2:
        _mark_sense_wires(voltage_v, row, bounds, verdicts)


@helper
def _keep_valid(readings: Floats, verdicts: Codes, row: int, sign: float, kept: Floats) -> None:
    for column in range(readings.shape[1]):
        value = sign * readings[row, column] + 0.0  # adding zero turns -0.0 into 0.0
        kept[row, column] = value if verdicts[row, column] == Verdict.VALID.value else np.nan


@kernel
def judge_rows(
    current_a: Floats,
    voltage_v: Floats,
    probe_c: Floats,
    plain_bounds: tuple[float, ...],
    sign: float,
    of_current: Codes,
    of_voltage: Codes,
    of_temperature: Codes,
    kept_a: Floats,
    kept_v: Floats,
    kept_c: Floats,
) -> None:
    bounds = Limits(*plain_bounds)
    for row in range(len(voltage_v)):
        for column in range(current_a.shape[1]):
            of_current[row, column] = _current_verdict(current_a[row, column], bounds)
        for probe in range(probe_c.shape[1]):
            of_temperature[row, probe] = _temperature_verdict(probe_c[row, probe])
        _judge_voltages(voltage_v, row, bounds, of_voltage)
        _keep_valid(current_a, of_current, row, sign, kept_a)
        _keep_valid(voltage_v, of_voltage, row, 1.0, kept_v)
        _spread_temperature(probe_c, of_temperature, row, kept_c)
