"""What each cell has been through: throughput, harmful conditions, self-discharge and fade.

Only logged time counts, so every total is a lower bound.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import Estimates, Event, Evidence, State
from cellfleet.estimators.core.samples import Codes, Flags, Floats, Samples, Screened
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict
from cellfleet.estimators.monitors import self_discharge
from cellfleet.estimators.monitors.alarms.limits import limits_of
from cellfleet.estimators.monitors.quality import GAP_S

HOT_C, COLD_C = 45.0, 0.0
YEAR_S = 365.25 * 86_400

# These add up over a cell's life, from pack to pack.
TOTALS = (
    *("logged_h", "charged_ah", "discharged_ah", "charged_wh", "discharged_wh", "cold_charged_ah"),
    *("hot_h", "cold_h", "hot_charging_h", "cold_charging_h", "over_voltage_h", "under_voltage_h"),
    *("temperature_logged_h", "degree_hours", "extreme_readings"),
)
_LOGGED, _CHARGED_AH, _DISCHARGED_AH, _CHARGED_WH, _DISCHARGED_WH, _COLD_CHARGED_AH = range(6)
_HOT, _COLD, _HOT_CHARGING, _COLD_CHARGING, _OVER_VOLTAGE, _UNDER_VOLTAGE = range(6, 12)
_TEMPERATURE_LOGGED, _DEGREE_HOURS, _EXTREME = range(12, 15)
_HIGHEST_C, _LOWEST_C, _LAST_C, _LAST_V, _UNREAD_H, _WAS_EXTREME = range(6)
_READINGS = ("temperature_max_c", "temperature_min_c", "last_c", "last_v", "unread_h", "was_extreme")
_LAST_S, _REVIEW_DUE_S, _VOLTAGE_READ = range(3)
_OLDER, _NEWER = range(2)
_MARK_S, _MARK_SOH, _MARK_SD = range(3)

_UNDER_SHARE = 0.96  # of the limit: 100 mV under 2.5 V
_CHARGING_C = 0.05
_PLATING_C = 0.1

_REVIEW_EVERY_S = 86_400.0
_MARK_EVERY_S = YEAR_S / 2
_SHORTEST_FADE_S = 14 * 86_400.0
_STILL_LEARNING = 0.8  # an sd that has shrunk to this share makes the earlier estimate a poor baseline
_UNSHARED = 0.5  # of an estimate's sd: the rest is the model's error, and the same at both ends


class UsageMonitor:
    def __init__(self, model: CellModel, spec: PackSpec) -> None:
        self._cells, self._leaks = spec.cells, self_discharge.LeakWatch(model, spec)
        alarms = limits_of(model, spec)  # what raises no alert must not count against a cell
        self._limits = (
            float(model.rating_ah(spec) or 0),
            min(alarms.min_v * _UNDER_SHARE, alarms.low_v),
            alarms.high_v,
            COLD_C if alarms.lithium else -math.inf,
        )

    def start(self) -> State:
        readings = np.zeros((6, self._cells))
        readings[[_LAST_C, _LAST_V]] = np.nan
        readings[_HIGHEST_C], readings[_LOWEST_C] = -np.inf, np.inf
        return self._leaks.start() | {
            "clock": np.array([-np.inf, -np.inf, 0.0]),
            "totals": np.zeros((len(TOTALS), self._cells)),
            "readings": readings,
            "marks": np.full((2, 3, self._cells), np.nan),
        }

    def observe(self, state: State, raw: Samples, screened: Screened, history: Estimates) -> list[Event]:
        clock, (_, of_voltage, of_temperature) = state["clock"], screened.verdicts
        rows = screened.time_s, screened.current_a, screened.voltage_v, screened.temperature_c
        _count(state["totals"], state["readings"], clock, self._limits, *rows, of_voltage, of_temperature)
        self._leaks.observe(state, screened)
        while len(history.time_s) and history.time_s[-1] >= clock[_REVIEW_DUE_S]:
            row = int(np.searchsorted(history.time_s, clock[_REVIEW_DUE_S]))
            _mark_health(state["marks"], history, row)
            clock[_REVIEW_DUE_S] = history.time_s[row] + _REVIEW_EVERY_S
        return []

    def replace_cells(self, state: State, cells: Flags) -> None:
        for name, new in self.start().items():
            if not name.endswith("clock"):
                state[name][..., cells] = new[..., cells]


def usage(state: State) -> dict[str, Floats]:
    """`TOTALS`, the extremes of temperature, and self-discharge, each (cells,) with NaN where unknown."""
    extremes = state["readings"][[_HIGHEST_C, _LOWEST_C]]
    highest_c, lowest_c = np.where(np.isfinite(extremes), extremes, np.nan)
    rate, sd = self_discharge.rate_per_month(state["leads"])
    return dict(zip(TOTALS, state["totals"].copy(), strict=True)) | {
        "unread_h": state["readings"][_UNREAD_H].copy(),
        "temperature_max_c": highest_c,
        "temperature_min_c": lowest_c,
        "self_discharge_per_month": rate,
        "self_discharge_per_month_sd": sd,
        "lagging_share": self_discharge.lagging_share(state["leads"]),
    }


def last_sample_s(state: State) -> float:
    """Minus infinity before the first."""
    return float(state["clock"][_LAST_S])


def has_read_a_voltage(state: State) -> bool:
    return bool(state["clock"][_VOLTAGE_READ])


def _recorded(state: State) -> dict[str, Floats]:
    """Views of all that outlives an estimator. Stored records go by these names, so none may change its meaning."""
    named = dict(zip((*TOTALS, *_READINGS), (*state["totals"], *state["readings"]), strict=True))
    clocks = {"last_s": state["clock"][_LAST_S, ...], "voltage_read": state["clock"][_VOLTAGE_READ, ...]}
    return named | clocks | self_discharge.recorded(state)


def to_record(state: State) -> dict[str, Any]:
    return {name: np.where(np.isfinite(values), values, np.nan).tolist() for name, values in _recorded(state).items()}


def from_record(state: State, record: Mapping[str, Any], sign_changed: bool) -> None:
    """Fill a freshly started state. What the record lacks stays as it is."""
    for name, values in _recorded(state).items():
        kept = np.array(record.get(name), np.float64)
        np.copyto(values, kept, where=~np.isnan(kept))
    if sign_changed:
        charged, discharged = [_CHARGED_AH, _CHARGED_WH], [_DISCHARGED_AH, _DISCHARGED_WH]
        state["totals"][charged + discharged] = state["totals"][discharged + charged]


def fade_per_year(state: State, soh_c: Floats, soh_c_sd: Floats) -> tuple[Floats, Floats]:
    """The SOH_C lost a year, over at most the last one, and its sd. NaN where unknown."""
    then = state["marks"][_OLDER]
    span_s = state["clock"][_LAST_S] - then[_MARK_S]
    years = np.where(span_s >= _SHORTEST_FADE_S, span_s / YEAR_S, np.nan)
    # A belief that narrows moves by as much variance as it loses, without any fade.
    learned = np.abs(then[_MARK_SD] ** 2 - soh_c_sd**2)
    variance = learned + _UNSHARED**2 * (then[_MARK_SD] ** 2 + soh_c_sd**2)
    return (then[_MARK_SOH] - soh_c) / years, np.sqrt(variance) / years


@helper
def _count_extremes(totals: Floats, readings: Floats, of_voltage: Codes, of_temperature: Codes, row: int) -> None:
    """Screening hides what only a failing cell or sensor reads. Such a temperature taints the whole pack."""
    tainted = False
    for probe in range(of_temperature.shape[1]):
        tainted |= of_temperature[row, probe] == Verdict.EXTREME.value
    for cell in range(totals.shape[1]):
        extreme = tainted | (of_voltage[row, cell] == Verdict.EXTREME.value)
        totals[_EXTREME, cell] += extreme * readings[_WAS_EXTREME, cell]
        readings[_WAS_EXTREME, cell] = extreme


def _mark_health(marks: Floats, history: Estimates, row: int) -> None:
    """Keep two earlier estimates of each cell, so that the older is always six to twelve months back."""
    soh_c, sd = history.values["soh_c"][row], history.values["soh_c_sd"][row]
    now = np.array([np.full(len(sd), history.time_s[row]), soh_c, sd])
    known = history.values["soh_c_evidence"][row] == Evidence.SUFFICIENT
    young = ~(now[_MARK_S] - marks[_OLDER, _MARK_S] >= _MARK_EVERY_S / 2)
    restart = known & young & ~(sd >= _STILL_LEARNING * marks[_OLDER, _MARK_SD])
    marks[:, :, restart] = now[:, restart]
    due = known & (now[_MARK_S] - marks[_NEWER, _MARK_S] >= _MARK_EVERY_S)
    marks[_OLDER][:, due], marks[_NEWER][:, due] = marks[_NEWER][:, due], now[:, due]


@kernel
def _count(
    totals: Floats,
    readings: Floats,
    clock: Floats,
    limits: tuple[float, float, float, float],
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    of_voltage: Codes,
    of_temperature: Codes,
) -> None:
    """A harmful condition counts only between two readings that both show it, so a glitch does not."""
    rating_ah, lowest_v, highest_v, plating_below_c = limits
    per_cell = int(current_a.shape[1] > 1)
    for row in range(len(time_s)):
        step_s, clock[_LAST_S] = time_s[row] - clock[_LAST_S], time_s[row]
        _count_extremes(totals, readings, of_voltage, of_temperature, row)
        for cell in range(0 if clock[_VOLTAGE_READ] else totals.shape[1]):
            clock[_VOLTAGE_READ] = clock[_VOLTAGE_READ] or 1.0 * math.isfinite(voltage_v[row, cell])
        hours = step_s / 3600 if step_s <= GAP_S else 0.0
        for cell in range(totals.shape[1]):
            amps, volts, celsius = current_a[row, cell * per_cell], voltage_v[row, cell], temperature_c[row, cell]
            last_v, last_c = readings[_LAST_V, cell], readings[_LAST_C, cell]
            readings[_LAST_V, cell], readings[_LAST_C, cell] = volts, celsius
            readings[_UNREAD_H, cell] = readings[_UNREAD_H, cell] + hours if math.isnan(volts) else 0.0
            totals[_LOGGED, cell] += hours
            moved_wh = amps * hours * volts if volts > 0 else 0.0
            if amps > 0:
                totals[_CHARGED_AH, cell] += amps * hours
                totals[_CHARGED_WH, cell] += moved_wh
            elif amps < 0:
                totals[_DISCHARGED_AH, cell] -= amps * hours
                totals[_DISCHARGED_WH, cell] -= moved_wh
            if volts > highest_v and last_v > highest_v:
                totals[_OVER_VOLTAGE, cell] += hours
            if volts < lowest_v and last_v < lowest_v:
                totals[_UNDER_VOLTAGE, cell] += hours
            if math.isnan(celsius + last_c):
                continue
            cooler_c, warmer_c = min(celsius, last_c), max(celsius, last_c)
            readings[_HIGHEST_C, cell] = max(readings[_HIGHEST_C, cell], cooler_c)
            readings[_LOWEST_C, cell] = min(readings[_LOWEST_C, cell], warmer_c)
            totals[_TEMPERATURE_LOGGED, cell] += hours
            totals[_DEGREE_HOURS, cell] += hours * celsius
            if cooler_c > HOT_C:
                totals[_HOT, cell] += hours
                totals[_HOT_CHARGING, cell] += hours * (amps > _CHARGING_C * rating_ah)
            if warmer_c < COLD_C:
                totals[_COLD, cell] += hours
                totals[_COLD_CHARGING, cell] += hours * (amps > _CHARGING_C * rating_ah)
                if warmer_c < plating_below_c and amps > _PLATING_C * rating_ah:
                    totals[_COLD_CHARGED_AH, cell] += amps * hours
