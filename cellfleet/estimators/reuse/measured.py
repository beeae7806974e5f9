"""What a bench found, laid over the evidence of cells that were estimated together. See docs/methods/reuse.md."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.monitors.self_discharge import FEWEST_CELLS
from cellfleet.estimators.reuse import concerns
from cellfleet.estimators.reuse.concerns import DAY_MS
from cellfleet.estimators.reuse.evidence import ROW, Table, capacity_errors
from cellfleet.estimators.reuse.policy import Subject

Inspection: TypeAlias = Literal["passed", "failed"]

OWN_TEST, MODULES_TEST = 1.0, 2.0  # values of `capacity_tested`
FRESH_MS = 30 * DAY_MS  # a month of use costs less capacity than a test's own error

_PULSE_SD = 0.05  # of a resistance, from the clamps and the cell's temperature
_OTHER_METHOD_SD = 0.1  # between a bench's pulse and an estimate, which includes the bus bars
_LEAST_OF_MEDIAN = 0.7  # no cell is this much better than its neighbours: it was measured otherwise, as at 1 kHz
_LEAK_SD_PER_MONTH = 0.003  # 1 mV read over two weeks, on a nickel cell's curve
_SURPRISING_SDS = 2.0
_NORMAL = NormalDist()


class Result(NamedTuple):
    """One test. That of a module, whose cells are in series, shows the capacity of its weakest."""

    cell: int | None  # a column of the table; None if that cell is elsewhere now
    time_ms: int
    capacity_ah: float
    capacity_sd_ah: float
    resistance_ohm: float | None = None
    self_discharge_per_month: float | None = None
    inspection: Inspection | None = None
    module: Sequence[int] = ()

    @property
    def cells(self) -> Sequence[int]:
        return self.module or ([] if self.cell is None else [self.cell])


def take_in(table: Table, rating_ah: float | None, results: Sequence[Result], time_ms: int, unseen_ms: float) -> None:
    """Change, in place, the evidence of `time_ms` by results in time order.

    An estimator passes a test on to the cell's neighbours by itself. It has not seen those from `unseen_ms` on.
    """
    for result in results:
        if result.inspection == "failed" or (result.inspection and _is_fresh(result, time_ms)):
            table[ROW["inspected"], result.cells] = 1 if result.inspection == "passed" else -1
        elif result.inspection:
            table[ROW["inspected"], result.cells] = np.nan
    fresh = [result for result in results if _is_fresh(result, time_ms)]
    newest = {result.cell: result for result in fresh if result.cell is not None}
    _teach_neighbours(table, rating_ah, {cell: new for cell, new in newest.items() if new.time_ms >= unseen_ms})
    for result in fresh:
        for cell in result.module:
            if cell not in newest:
                _hold_at_least(table[:, cell], rating_ah, result)
    for cell, result in newest.items():
        _take_capacity(table[:, cell], rating_ah, result)
    own = [(result.cell, result) for result in fresh if result.cell is not None and not result.module]
    _take_resistances(table, {cell: result.resistance_ohm for cell, result in own if result.resistance_ohm})
    for cell, result in own:
        if (rate := result.self_discharge_per_month) is not None:
            _put(table[:, cell], self_discharge_per_month=rate, self_discharge_per_month_sd=_LEAK_SD_PER_MONTH)
            table[ROW["lagging_share"], cell] = 0
    for result in fresh:
        for cell in result.cells:
            concerns.answer(table[:, cell], _subjects(result), result.time_ms)


def _is_fresh(result: Result, time_ms: int) -> bool:
    return result.time_ms >= time_ms - FRESH_MS


def _subjects(result: Result) -> list[Subject]:
    found: dict[Subject, bool] = {
        "capacity": True,
        "resistance": result.resistance_ohm is not None and not result.module,
        "self-discharge": result.self_discharge_per_month is not None and not result.module,
        "temperature": result.inspection == "passed",
        "voltage": result.inspection == "passed",
    }
    return [subject for subject, is_found in found.items() if is_found]


def _put(column: Table, **figures: float) -> None:
    column[[ROW[name] for name in figures]] = list(figures.values())


def _put_capacity(column: Table, rating_ah: float | None, capacity_ah: float, sd_ah: float) -> None:
    column[[ROW["full_energy_wh"], ROW["energy_health"]]] *= capacity_ah / max(column[ROW["capacity_ah"]], 1e-9)
    rated_ah, evidence = rating_ah or math.nan, Evidence.SUFFICIENT if rating_ah else Evidence.NO_RATING
    _put(column, capacity_ah=capacity_ah, capacity_sd_ah=sd_ah, soh_c_evidence=evidence)
    _put(column, soh_c=capacity_ah / rated_ah, soh_c_sd=sd_ah / rated_ah)


def _take_capacity(column: Table, rating_ah: float | None, result: Result) -> None:
    _put_capacity(column, rating_ah, result.capacity_ah, result.capacity_sd_ah)
    _put(column, relative_capacity_sd=result.capacity_sd_ah / result.capacity_ah)
    _put(column, capacity_tested=MODULES_TEST if result.module else OWN_TEST)


def _hold_at_least(column: Table, rating_ah: float | None, result: Result) -> None:
    """No cell of a module holds less than the module. One that has no estimate is taken to hold just that."""
    capacity_ah, sd_ah = float(column[ROW["capacity_ah"]]), float(column[ROW["capacity_sd_ah"]])
    if not (capacity_ah >= result.capacity_ah and sd_ah > 0):
        _take_capacity(column, rating_ah, result)
        return
    # The mean and the sd of a normal distribution that is cut off below a bound, which has an error of its own.
    both_ah = math.hypot(sd_ah, result.capacity_sd_ah)
    margin = (capacity_ah - result.capacity_ah) / both_ah
    pull = _NORMAL.pdf(margin) / _NORMAL.cdf(margin)
    left = 1 - (sd_ah / both_ah) ** 2 * pull * (pull + margin)
    _put_capacity(column, rating_ah, capacity_ah + pull * sd_ah**2 / both_ah, sd_ah * math.sqrt(left))


def shared_error_after(shared_sd: Floats, own_sd: Floats, test_sd: Floats) -> tuple[Floats, float]:
    """What tests of some cells show of the error that all share, which counts in sds and starts as N(0, 1).

    Returns the weight of each test's departure from its estimate, and the variance that is left.
    Tests may share their bench's error, so that of their mean is taken as no smaller than that of one.
    """
    noise = own_sd**2 + len(test_sd) * test_sd**2
    variance = 1 / (1 + float(np.sum(shared_sd**2 / noise)))
    return variance * shared_sd / noise, variance


def _teach_neighbours(table: Table, rating_ah: float | None, results: dict[int, Result]) -> None:
    capacity_ah = table[ROW["capacity_ah"]].astype(np.float64)
    own_sd, shared_sd = capacity_errors(table)
    known = (capacity_ah > 0) & np.isfinite(own_sd + shared_sd)
    tested = [cell for cell in results if known[cell]]
    if not tested:
        return
    measured_ah, sd_ah = np.array([(results[cell].capacity_ah, results[cell].capacity_sd_ah) for cell in tested]).T
    departure, test_sd = np.log(measured_ah / capacity_ah[tested]), sd_ah / measured_ah
    # A cell far from its estimate may be the odd one out, so it says that much less of the others.
    surprise = np.abs(departure) / np.sqrt(own_sd[tested] ** 2 + shared_sd[tested] ** 2 + test_sd**2)
    strain = np.maximum(surprise / _SURPRISING_SDS, 1)
    weights, variance = shared_error_after(shared_sd[tested], own_sd[tested], test_sd)
    capacity_ah *= np.exp(shared_sd * (weights @ departure))
    left_sd = np.sqrt(own_sd**2 + shared_sd**2 * (variance + ((weights * (1 - 1 / strain)) @ np.abs(departure)) ** 2))
    for cell in np.flatnonzero(known):
        _put_capacity(table[:, cell], rating_ah, capacity_ah[cell], capacity_ah[cell] * left_sd[cell])
    table[ROW["relative_capacity_sd"], known] = own_sd[known]


def _take_resistances(table: Table, measured_ohm: dict[int, float]) -> None:
    """Against the other cells from the same bench if there are enough, and otherwise against the estimates."""
    with np.errstate(all="ignore"):
        medians_ohm = table[ROW["resistance_ohm"]] / table[ROW["resistance_ratio"]]
        new_ohm = table[ROW["resistance_ohm"]] / table[ROW["soh_r"]]
        new_sd = table[ROW["soh_r_sd"]] / table[ROW["soh_r"]]
    peers_ohm = sorted(measured_ohm.values())
    for cell, ohm in measured_ohm.items():
        median_ohm, ratio_sd = float(medians_ohm[cell]), _OTHER_METHOD_SD
        is_comparable = not ohm < _LEAST_OF_MEDIAN * median_ohm
        # Those that were picked for a test may all be bad ones, so the lower of the two medians counts.
        if len(peers_ohm) >= FEWEST_CELLS and not peers_ohm[(len(peers_ohm) - 1) // 2] > median_ohm:
            median_ohm, ratio_sd = peers_ohm[(len(peers_ohm) - 1) // 2], _PULSE_SD
        elif not is_comparable:
            continue
        column = table[:, cell]
        _put(column, resistance_ohm=ohm, resistance_sd_ohm=_PULSE_SD * ohm)
        if median_ohm > 0:
            _put(column, resistance_ratio=ohm / median_ohm, resistance_ratio_sd=ratio_sd * ohm / median_ohm)
        if is_comparable and new_ohm[cell] > 0:
            soh_r = ohm / new_ohm[cell]
            _put(column, soh_r=soh_r, soh_r_sd=soh_r * max(new_sd[cell], _PULSE_SD), resistance_tested=1)
