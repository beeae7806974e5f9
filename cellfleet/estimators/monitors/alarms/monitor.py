"""The monitor that raises a pack's alarms, as events."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.contract import Estimates, Event, State
from cellfleet.estimators.core.samples import TOTALS, Flags, Floats, Samples, Screened, Verdicts
from cellfleet.estimators.core.spec import MAX_CELLS, PackSpec
from cellfleet.estimators.core.validity import MEAN, Screen, Verdict, plain
from cellfleet.estimators.lead_acid import LeadAcidModel
from cellfleet.estimators.monitors import chemistry
from cellfleet.estimators.monitors.alarms import review, watch
from cellfleet.estimators.monitors.alarms.kinds import RESET_EVENT, SEVERITIES, Alarm, Finding, MonitoredKind
from cellfleet.estimators.monitors.alarms.latch import (
    CLEAR,
    DAY_S,
    INFO,
    LATCH,
    LINGERS,
    RULE,
    Record,
    Records,
    look_at_each,
    records,
)
from cellfleet.estimators.monitors.alarms.limits import LEAD_ACID_RULES, LITHIUM_RULES, limits_of
from cellfleet.estimators.monitors.alarms.readings import CELL, PROBE
from cellfleet.estimators.monitors.alarms.review import Looks
from cellfleet.estimators.monitors.alarms.wording import ALARMS, Account, Row
from cellfleet.estimators.monitors.self_discharge import LeakWatch

_FEWEST_PROBES_FOLLOWED = 64
# Reviews come quickly for a new pack, and then once in each hour that is logged.
_FIRST_REVIEW_S, _LITHIUM_REVIEW_S, _LITHIUM_REVIEW_WITHIN_S = 300.0, 3600.0, DAY_S
_LEAD_ACID_REVIEW_S, _LEAD_ACID_REVIEW_WITHIN_S = 900.0, 3 * 3600.0
_MEMORY_S = 1800.0  # of rows at light load, over which the cells' offsets are averaged
_LEAST_WEIGHT_S = 10.0
_MOST_OPEN_OF_A_KIND = 5  # more is a matter for the whole pack
# A fault of a cell shows at some states of charge and hides at others, so it takes days to clear.
_REVIEW_RULE = np.array([(2, 0, 3 * DAY_S)], RULE)

_limits_of = lru_cache(maxsize=256)(limits_of)


class AlarmMonitor:
    def __init__(self, model: CellModel, spec: PackSpec) -> None:
        # Between only two cells, the extremes always lie equally far out.
        self._totals, self._has_wires = Screen(model, spec) if spec.totals_only else None, spec.cells > 2
        spec = spec.followed
        self._model, self._spec, self._limits = model, spec, _limits_of(model, spec)
        self._rules = LITHIUM_RULES if self._limits.lithium else LEAD_ACID_RULES
        self._leaks = LeakWatch(model, spec)
        self._plain_limits = tuple(self._limits)  # a kernel is quicker to call with a plain tuple

    def start(self) -> State:
        cells = self._spec.cells
        columns = len(TOTALS) if self._totals else cells
        shapes = {
            "pack": (1, watch.PACK),
            "cells": (columns, CELL),
            "probes": (max(cells, _FEWEST_PROBES_FOLLOWED), PROBE),
            "watches": (len(ALARMS) + columns - 1, LATCH),  # and then each sense wire
        }
        slow = {"may_not_start": cells}
        if self._limits.lithium:
            slow = dict.fromkeys(("weak_cell", "high_resistance", "self_discharge"), cells)
            slow |= {"sense_wire": cells - 1, "imbalance": 1}
        shapes |= {kind: (count, LATCH) for kind, count in slow.items()}
        state = {name: np.zeros((count, fields.itemsize // 8)) for name, (count, fields) in shapes.items()}
        pack = records(state["pack"], watch.PACK)
        pack["time_s"] = pack["marked_s"] = -np.inf
        pack["review_after_s"], pack["review_within_s"] = _FIRST_REVIEW_S, np.inf
        records(state["probes"], PROBE)["mark_c"] = np.nan
        state |= {"memory": np.zeros((3, columns)), "families": chemistry.start()}
        return state | {"replaced": np.zeros(cells, np.bool_)} | self._leaks.start()

    def observe(self, state: State, raw: Samples, screened: Screened, history: Estimates) -> list[Event]:
        pack, events = records(state["pack"], watch.PACK), list[Event]()
        if state["pack"][0, 0] == -np.inf:  # its time
            events.append(Event(RESET_EVENT, float(screened.time_s[0]), {}))
        if np.count_nonzero(state["replaced"]):
            first_s = float(screened.time_s[0])
            events += [alarm.event(first_s) for alarm in self._forget_replaced(state, first_s)]
        of_current, of_voltage, of_temperature = screened.verdicts
        if self._totals:
            voltage_v, of_totals = self._totals.judge_totals(raw, self._has_wires)
            of_totals[:, MEAN] = of_voltage[:, 0]
            raw, of_voltage = replace(raw, voltage_v=voltage_v), of_totals
        # The scan marks the readings beside a loose wire, which is not for the other monitors to see.
        verdicts = of_current, of_voltage.copy(), of_temperature
        arguments = (
            pack,
            state["families"],
            records(state["cells"], CELL),
            records(state["probes"], PROBE),
            records(state["watches"], LATCH),
            self._rules,
            self._plain_limits,
            (screened.time_s, screened.current_a, plain(raw.voltage_v), plain(raw.temperature_c)),
            verdicts,
        )
        row, reviewed, rows = -1, 0, len(raw.time_s)
        while (row := watch.scan(*arguments, row + 1)) < rows:
            time_s = float(screened.time_s[row])
            alarms = list(self._describe_watches(state, raw, screened, Verdicts(*verdicts), row))
            if pack["review_due"][0]:
                self._leaks.observe(state, screened[reviewed : row + 1])
                alarms += self._review(state, time_s, _beliefs_at(history, time_s, self._spec.cells))
                reviewed = row + 1
            events += [(_without_cells(alarm) if self._totals else alarm).event(time_s) for alarm in alarms]
        if reviewed < rows:
            self._leaks.observe(state, screened[reviewed:] if reviewed else screened)
        return events

    def replace_cells(self, state: State, cells: Flags) -> None:
        """Their alarms close with the next sample. Those of the wiring and the pack stand until they clear."""
        state["replaced"] |= cells
        state["cells"][cells], state["memory"][:, cells], state["leads"][:, cells] = 0.0, 0.0, 0.0

    def _forget_replaced(self, state: State, time_s: float) -> Iterator[Alarm]:
        kinds: tuple[MonitoredKind, ...] = ("weak_cell", "high_resistance", "self_discharge", "may_not_start")
        for kind in kinds:
            if kind in state:
                for index in np.flatnonzero(_is_open(state, kind) & state["replaced"]).tolist():
                    yield Alarm(kind=kind, channel=index + 1, finding=None, since_s=time_s)
                state[kind][state["replaced"]] = 0.0
        state["replaced"][:] = False

    def _describe_watches(
        self, state: State, raw: Samples, screened: Samples, verdicts: Verdicts, row: int
    ) -> Iterator[Alarm]:
        current_a = float(screened.current_a[row, 0])
        for index, latch in _changed(records(state["watches"], LATCH)):
            seen = Row(
                self._limits,
                *(self._model.chemistry, state["families"]),
                *(None if np.isnan(current_a) else current_a, Verdict(verdicts.current[row, 0])),
                *(raw.voltage_v[row], verdicts.voltage[row], raw.temperature_c[row], verdicts.temperature[row]),
                *(records(state["cells"], CELL), records(state["probes"], PROBE)),
            )
            if index < len(ALARMS):
                which = list(ALARMS)[index]
                yield _alarm(*ALARMS[which], latch, seen.account(which) if latch["level"] else None)
            else:
                cell = index - len(ALARMS) + 1
                yield _alarm("sense_wire", cell, latch, seen.sense_wire(cell) if latch["level"] else None)

    def _review(self, state: State, time_s: float, beliefs: dict[str, Floats]) -> list[Alarm]:
        pack: Record = records(state["pack"], watch.PACK)[0]
        pack["reviewed_s"], pack["logged_s"] = time_s, 0.0
        if isinstance(self._model, LeadAcidModel):
            pack["review_after_s"], pack["review_within_s"] = _LEAD_ACID_REVIEW_S, _LEAD_ACID_REVIEW_WITHIN_S
            looks = review.weak_starts(beliefs, self._model.blocks(self._spec))
            return _judge(state, "may_not_start", time_s, looks)
        pack["review_after_s"] = min(1.5 * pack["review_after_s"], _LITHIUM_REVIEW_S)
        pack["review_within_s"] = _LITHIUM_REVIEW_WITHIN_S
        steepness = self._limits.steepness
        if self._totals:
            return _judge(state, "imbalance", time_s, review.spread_of_extremes(*_average_offsets(state), steepness))
        return _compare_cells(state, time_s, beliefs, steepness) if self._spec.cells > 1 else []


def _without_cells(alarm: Alarm) -> Alarm:
    """Nothing says which cell is the lowest or the highest."""
    finding = alarm.finding and alarm.finding.model_copy(update={"cell": None, "cells": []})
    return alarm.model_copy(update={"finding": finding})


def _compare_cells(state: State, time_s: float, beliefs: dict[str, Floats], steepness: float) -> list[Alarm]:
    """One fault gets one alarm: a cell that an earlier check explains is excused from the later ones."""
    offset_v, rate = _average_offsets(state)
    low = review.low_voltages(offset_v, rate, steepness)
    wires = review.resistive_wires(low)
    alarms = _judge(state, "sense_wire", time_s, wires, first_channel=MAX_CELLS + 1)
    miswired = _is_open(state, "sense_wire") | (wires.levels > LINGERS)
    excused = np.append(miswired, False) | np.append(False, miswired)
    alarms += _judge(state, "high_resistance", time_s, review.high_resistances(beliefs))
    alarms += _judge(state, "self_discharge", time_s, review.leaks(state["leads"]))
    excused |= records(state["self_discharge"], LATCH)["level"] > INFO
    weak = review.weak_cells(low, beliefs, excused)
    alarms += _judge(state, "weak_cell", time_s, weak)
    excused |= _is_open(state, "weak_cell") | (weak.levels > LINGERS)
    return alarms + _judge(state, "imbalance", time_s, review.imbalance(low, rate, steepness, excused))


def _average_offsets(state: State) -> tuple[Floats, float]:
    """Fold the sums since the last review into each cell's mean offset. Also gives the mean C-rate behind it."""
    pack, cells = records(state["pack"], watch.PACK)[0], records(state["cells"], CELL)
    weight_s, offset_vs, rate_s = state["memory"]
    fresh = cells["weight_s"] > 0
    state["memory"] *= np.exp(-pack["weight_s"] / _MEMORY_S)
    weight_s += cells["weight_s"]
    offset_vs += cells["offset_vs"]
    if pack["weight_s"]:
        rate_s += cells["weight_s"] * (pack["rate_s"] / pack["weight_s"])
    cells["weight_s"] = cells["offset_vs"] = pack["weight_s"] = pack["rate_s"] = 0.0
    known = fresh & (weight_s >= _LEAST_WEIGHT_S)
    rate = float(rate_s.sum() / weight_s.sum()) if known.any() else 0.0
    return offset_vs / np.where(known, weight_s, np.nan), rate


def _judge(state: State, kind: MonitoredKind, time_s: float, looks: Looks, first_channel: int = 1) -> list[Alarm]:
    latches, levels = records(state[kind], LATCH), looks.levels.copy()
    is_open = latches["level"] != CLEAR
    newcomers = np.flatnonzero((levels > LINGERS) & ~is_open)
    if len(newcomers):
        worst_first = newcomers[np.argsort(-looks.sizes[newcomers], kind="stable")]
        levels[worst_first[max(_MOST_OPEN_OF_A_KIND - is_open.sum(), 0) :]] = LINGERS
    look_at_each(latches, _REVIEW_RULE, time_s, levels, looks.sizes)
    if looks.restated_at:
        moved = np.abs(looks.sizes - latches["size"]) > looks.restated_at * latches["size"]
        restated = is_open & (levels == latches["level"]) & moved
        latches["size"][restated], latches["changed"][restated] = looks.sizes[restated], 1
    return [
        _alarm(kind, first_channel + index, latch, looks.account(index) if latch["level"] else None)
        for index, latch in _changed(latches)
    ]


def _is_open(state: State, kind: MonitoredKind) -> Flags:
    is_open: Flags = records(state[kind], LATCH)["level"] != CLEAR
    return is_open


def _changed(latches: Records) -> Iterator[tuple[int, Record]]:
    for index in np.flatnonzero(latches["changed"]).tolist():
        latches["changed"][index] = 0
        yield index, latches[index]


def _alarm(kind: MonitoredKind, channel: int, latch: Record, account: Account | None) -> Alarm:
    finding = account and Finding(
        severity=SEVERITIES[int(latch["level"]) - INFO],
        message=account.message,
        cell=account.cells[0] if account.cells else None,
        cells=sorted(account.cells),
        evidence=account.evidence,
    )
    return Alarm(kind=kind, channel=channel, finding=finding, since_s=float(latch["since_s"]))


def _beliefs_at(history: Estimates, time_s: float, cells: int) -> dict[str, Floats]:
    """Reviews fall on rows that the history keeps. A caller who thins it further gets no alarms from estimates."""
    row = int(np.searchsorted(history.time_s, time_s))
    if row == len(history) or history.time_s[row] != time_s:
        return defaultdict(lambda: np.full(cells, np.nan))
    return {name: values[row] for name, values in history.values.items()}
