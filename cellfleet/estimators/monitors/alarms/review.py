"""The slow alarms: each cell against the others in its pack, and a starter battery against its task.

Cells are compared with each other and not with the model, whose errors they share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.estimators.core.validity import HIGHEST, LOWEST
from cellfleet.estimators.lead_acid.outlook import NEEDED_V, WIDEST_SOC_SD, YES_FROM
from cellfleet.estimators.lead_acid.physics import REFERENCE_C
from cellfleet.estimators.lead_acid.report import COLD_C
from cellfleet.estimators.monitors import self_discharge
from cellfleet.estimators.monitors.alarms.kinds import Facts
from cellfleet.estimators.monitors.alarms.latch import CLEAR, INFO, LINGERS, UNKNOWN, WARNING
from cellfleet.estimators.monitors.alarms.wording import Account

LOW_V = 0.020
_LOW_V_PER_RATE = 0.040  # under load, sound cells differ by their resistance too
_FEW_CELLS = 8  # too few to show what is usual, so the floor of voltage is raised by half
_OUTLIER_SDS = 5.0
_CAPACITY_SDS = 3.5  # old packs spread widely, and their smallest cell still sets the range
SMALL_CAPACITY, ALWAYS_SMALL_CAPACITY = 0.10, 0.15
HIGH_RESISTANCE, ALWAYS_HIGH_RESISTANCE = 0.30, 0.45
LEAK_PER_MONTH = 0.03
_LEAK_RESTATED_AT = 0.02  # a grade shows the same rate to a tenth of a point, and the two must agree
IMBALANCE_V = 0.050
_SURE_SDS = NormalDist().inv_cdf(YES_FROM)
_COLDER_K = 15.0


@dataclass(frozen=True, slots=True)
class Looks:
    """A level and a size for each latch of one kind, and a way to describe any of them."""

    levels: Integers
    sizes: Floats
    account: Callable[[int], Account]
    restated_at: float | None = None  # the share by which a size must move for an open alarm to be described anew


@dataclass(frozen=True, slots=True)
class Standing:
    """How far each cell is on the bad side of the median cell. NaN where that is unknown."""

    excess: Floats
    severity: Floats  # over the threshold: from 1 on it is a fault
    median: float


def standing(badness: Floats, floor: float, sds: float = _OUTLIER_SDS, ceiling: float = np.inf) -> Standing:
    """A fault is beyond both a physical floor and the spread of the sound cells on that side, or beyond the ceiling."""
    ordered = np.sort(badness[~np.isnan(badness)])
    count = len(ordered)
    if count < 2:
        return Standing(np.full(len(badness), np.nan), np.full(len(badness), np.nan), np.nan)
    median = float(ordered[(count - 1) // 2])
    # The fifth of a normal distribution that is furthest out starts at 0.84 sd.
    fifth = max(1, count // 5)
    good, bad = ordered[min(fifth, (count - 1) // 2)], ordered[count - 1 - fifth]
    # Where whole modules stand apart, a cell must stand out by more than they do.
    usual = max(sds * (bad - median) / 0.84, bad - good)
    threshold = min(max(floor, usual), ceiling)
    return Standing(badness - median, (badness - median) / threshold, median)


def _levels(severity: Floats, excused: Flags | bool = False) -> Integers:
    """An excused cell has another alarm that explains it, and opens no new one."""
    levels = np.where(severity >= 0.5, LINGERS, CLEAR)
    levels[(severity >= 1) & np.logical_not(excused)] = WARNING
    levels[np.isnan(severity)] = UNKNOWN
    return levels


def _log_of(name: str, beliefs: dict[str, Floats], known: Flags) -> Floats:
    """A cell that gives no reading keeps an old estimate, which cannot be set beside the others' new ones."""
    return np.log(np.where(known & ~np.isnan(beliefs["voltage_v"]), beliefs[name], np.nan))


def low_voltages(offset_v: Floats, rate: float, steepness: float) -> Standing:
    floor_v = steepness * LOW_V + _LOW_V_PER_RATE * rate
    return standing(-offset_v, floor_v * (1.5 if len(offset_v) < _FEW_CELLS else 1.0))


def resistive_wires(low: Standing) -> Looks:
    """Neighbours that sit off by equal and opposite amounts share a bad wire."""
    first_v, second_v = low.excess[:-1], low.excess[1:]
    error_v = np.minimum(np.abs(first_v), np.abs(second_v))
    severity = np.minimum(np.abs(low.severity[:-1]), np.abs(low.severity[1:]))
    severity[np.abs(first_v + second_v) > 0.25 * error_v] = 0.0
    if len(low.excess) < 4:
        severity[:] = 0.0

    def account(index: int) -> Account:
        message = (
            f"Cells {index + 1} and {index + 2} read {1000 * error_v[index]:.0f} mV off in opposite directions: "
            "the sense wire between them probably has a bad contact."
        )
        return Account(message, [index + 1, index + 2], {"error_v": _round(error_v[index])})

    return Looks(_levels(severity), severity, account)


def weak_cells(low: Standing, beliefs: dict[str, Floats], excused: Flags) -> Looks:
    known = beliefs["soh_c_evidence"] != Evidence.SMALL_SOC_SWING
    floor, ceiling = -np.log(1 - SMALL_CAPACITY), -np.log(1 - ALWAYS_SMALL_CAPACITY)
    # While the estimates are wide, cells that have settled sooner than the rest seem smaller than they are.
    floor = float(np.fmax(floor, 3 * np.median(beliefs["capacity_sd_ah"] / beliefs["capacity_ah"])))
    small = standing(-_log_of("capacity_ah", beliefs, known), floor, _CAPACITY_SDS, ceiling)
    severity = np.fmax(low.severity, small.severity)

    def account(index: int) -> Account:
        share, below_v = 1 - np.exp(-small.excess[index]), low.excess[index]
        signs = [f"sits {1000 * below_v:.0f} mV below the others"] if low.severity[index] >= 0.5 else []
        signs += [f"holds about {100 * share:.0f} % less than the others"] if small.severity[index] >= 0.5 else []
        evidence: Facts = {"below_median_v": _round(below_v), "capacity_shortfall": _round(share)}
        return Account(f"Cell {index + 1} {' and '.join(signs)}.", [index + 1], evidence)

    return Looks(_levels(severity, excused), severity, account)


def high_resistances(beliefs: dict[str, Floats]) -> Looks:
    resistance_ohm = beliefs["resistance_ohm"]
    known = np.isin(beliefs["soh_r_evidence"], (Evidence.SUFFICIENT, Evidence.NO_RATING))
    floor, ceiling = np.log1p(HIGH_RESISTANCE), np.log1p(ALWAYS_HIGH_RESISTANCE)
    high = standing(_log_of("resistance_ohm", beliefs, known), floor, ceiling=ceiling)

    def account(index: int) -> Account:
        message = f"Cell {index + 1} has {100 * np.expm1(high.excess[index]):.0f} % more resistance than the others."
        evidence: Facts = {"resistance_ohm": _round(resistance_ohm[index]), "median_ohm": _round(np.exp(high.median))}
        return Account(message, [index + 1], evidence)

    return Looks(_levels(high.severity), high.severity, account)


def leaks(leads: Floats) -> Looks:
    rate, sd = self_discharge.rate_per_month(leads)
    found = standing(rate, LEAK_PER_MONTH)
    severity = np.minimum(found.severity, np.maximum(found.excess - 3 * sd, 0.0) / (LEAK_PER_MONTH * 2 / 3))
    levels = _levels(severity)
    # A cell that keeps on leaking is not cleared by a spell of poor readings.
    levels[(levels == CLEAR) & (found.severity >= 0.5)] = LINGERS
    # On LFP's plateau a leak has no measurable rate. All that shows is a cell that no longer gets full.
    lagging_share = self_discharge.lagging_share(leads)
    lagging = standing(lagging_share, self_discharge.MOST_LAGGING).severity
    levels = np.where(lagging >= 0.5, np.maximum(levels, np.minimum(_levels(lagging), INFO)), levels)

    def account(index: int) -> Account:
        if not severity[index] >= 1:
            message = f"Cell {index + 1} keeps falling short of full when the others get there, and may be leaking."
            return Account(message, [index + 1], {"lagging_share": _round(lagging_share[index])})
        message = f"Cell {index + 1} loses {100 * rate[index]:.1f} % of its charge a month more than the others."
        return Account(
            message, [index + 1], {"soc_per_month": _round(rate[index]), "soc_per_month_sd": _round(sd[index])}
        )

    return Looks(
        levels, np.where(severity >= 1, rate / LEAK_PER_MONTH, np.fmax(severity, lagging)), account, _LEAK_RESTATED_AT
    )


def _grade_spread(spread_v: float, rate: float, steepness: float) -> tuple[Integers, Floats]:
    severity = np.array([spread_v / (steepness * IMBALANCE_V + 2 * _LOW_V_PER_RATE * rate)])
    levels = _levels(severity)
    levels[(levels == WARNING) & (severity < 2)] = INFO
    return levels, severity


def spread_of_extremes(offset_v: Floats, rate: float, steepness: float) -> Looks:
    """The imbalance of a pack that reports only its extreme cells, from their offsets from the mean cell."""
    spread_v = float(offset_v[HIGHEST] - offset_v[LOWEST])

    def account(_: int) -> Account:
        message = f"The lowest and the highest cell are {1000 * spread_v:.0f} mV apart."
        return Account(message, [], {"spread_v": _round(spread_v), "below_mean_v": _round(-offset_v[LOWEST])})

    return Looks(*_grade_spread(spread_v, rate, steepness), account)


def imbalance(low: Standing, rate: float, steepness: float, excused: Flags) -> Looks:
    """The spread of the cells that have no alarm of their own."""
    offset_v = np.where(excused, np.nan, -low.excess)
    spread_v = np.fmax.reduce(offset_v) - np.fmin.reduce(offset_v)
    levels, severity = _grade_spread(spread_v, rate, steepness)

    def account(_: int) -> Account:
        lowest, highest = int(np.nanargmin(offset_v)) + 1, int(np.nanargmax(offset_v)) + 1
        message = (
            f"The cells are {1000 * spread_v:.0f} mV apart: cell {lowest} is the lowest and {highest} the highest."
        )
        furthest_first = sorted((lowest, highest), key=lambda cell: -abs(offset_v[cell - 1]))
        return Account(message, furthest_first, {"spread_v": _round(spread_v)})

    return Looks(levels, severity, account)


def weak_starts(beliefs: dict[str, Floats], blocks: int) -> Looks:
    """A start is in doubt now, or would be on a colder morning. A battery that has never cranked is not judged."""
    now_v, now_sd_v = beliefs["crank_voltage_v"], beliefs["crank_voltage_sd_v"]
    above_cold_k = np.nan_to_num(beliefs["temperature_c"], nan=REFERENCE_C) - COLD_C
    colder = _COLDER_K / np.maximum(above_cold_k, _COLDER_K) * (above_cold_k > 0)
    colder_v = now_v + colder * (beliefs["cold_crank_voltage_v"] - now_v)
    needed_v = NEEDED_V * blocks
    margin_v = np.minimum(now_v - _SURE_SDS * now_sd_v, colder_v) - needed_v
    known = (beliefs["crank_evidence"] == Evidence.SUFFICIENT) & (beliefs["soc_sd"] <= WIDEST_SOC_SD)
    severity = np.where(known, 1 - margin_v / blocks, np.nan)

    def account(index: int) -> Account:
        message = (
            f"The battery may not start the engine, which needs {needed_v:.1f} V. When this was noted, at "
            f"{100 * beliefs['soc'][index]:.0f} % charge, a start was expected to pull it down to "
            f"{now_v[index]:.1f} ± {_SURE_SDS * now_sd_v[index]:.1f} V, and on a colder morning to "
            f"about {colder_v[index]:.1f} V."
        )
        names = ("crank_voltage_v", "crank_voltage_sd_v", "temperature_c", "soc", "soh_r")
        evidence: Facts = {name: _round(beliefs[name][index]) for name in names}
        evidence |= {"colder_crank_voltage_v": _round(colder_v[index]), "needed_v": needed_v}
        return Account(message, [index + 1], evidence)

    return Looks(_levels(severity), severity, account)


def _round(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None
