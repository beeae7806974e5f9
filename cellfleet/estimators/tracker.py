"""The whole estimator for one pack. Workers, `cellfleet estimate` and the vehicle unit all run this."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from cellfleet.estimators.chemistries import CellModel, make_estimator
from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.contract import Estimates, Event, Monitor, State, join_estimates
from cellfleet.estimators.core.samples import Capture, Flags, Floats, Samples
from cellfleet.estimators.core.spec import CapacityTest, PackSpec, Replacement
from cellfleet.estimators.core.table import FieldTable
from cellfleet.estimators.core.validity import Screen
from cellfleet.estimators.health.estimator import LithiumEstimator
from cellfleet.estimators.health.figures import HealthReport
from cellfleet.estimators.health.swings import SWING_EVENT, Swing
from cellfleet.estimators.rest import RestTracker

HISTORY_STEP_S = 30.0
# Reported beside the estimates, as screened: NaN where the reading was missing or invalid.
READINGS = ("current_a", "voltage_v", "temperature_c")

# By part: "last" (the newest screened sample), "screen", "rest", "cells" (the estimator's), and one for each monitor.
TrackerState: TypeAlias = dict[str, State]
_Interruption: TypeAlias = Capture | Replacement | CapacityTest


class Tracker:
    """Screens raw samples, then passes them to the rest tracker, the estimator and the monitors."""

    def __init__(self, model: CellModel, spec: PackSpec, monitors: Mapping[str, Monitor] | None = None) -> None:
        self._in_series, spec = spec.cells, spec.followed
        self.model, self.spec = model, spec
        self._changes: tuple[Replacement | CapacityTest, ...] = (*spec.tests, *spec.replacements)
        self.estimator = make_estimator(model, spec)
        self.monitors, self._screen = monitors or {}, Screen(model, spec)
        capacity_ah = model.rating_ah(spec) or model.capacity_ah
        self._rests = RestTracker(model.rest, model.chemistry, spec, capacity_ah)

    def start(self) -> TrackerState:
        return {
            "last": {"time_s": np.array([-np.inf]), "readings": np.full((len(READINGS), self.spec.cells), np.nan)},
            "screen": self._screen.start(),
            "rest": self._rests.start(),
            "cells": self.estimator.start(),
        } | {name: monitor.start() for name, monitor in self.monitors.items()}

    def advance(
        self,
        state: TrackerState,
        samples: Samples,
        captures: Sequence[Capture] = (),
        every_s: float = HISTORY_STEP_S,
    ) -> Estimates:
        """Take raw samples in rising time, and captures, all later than those taken before.

        Returns the estimates at the first sample of each `every_s` of the clock; 0 gives every sample.
        """
        if self.spec.totals_only:
            samples = samples.mean_cell(self._in_series)
        parts, events, done = [], [], 0
        for row, interruption in self._interruptions(state, samples, captures):
            parts.append(self._run(state, samples[done:row], every_s))
            done = row
            if isinstance(interruption, Capture):
                events += self.estimator.absorb_capture(state["cells"], interruption)
            elif isinstance(interruption, CapacityTest):
                self._test(state, interruption)
            else:
                self._replace(state, interruption.cell)
        joined = join_estimates([*parts, self._run(state, samples[done:] if done else samples, every_s)])
        joined.events.extend(events)
        joined.events.sort(key=attrgetter("time_s"))
        return joined

    def believe(self, state: TrackerState) -> FieldTable:
        """Every field's present value for each cell."""
        own = FieldTable.of(self.estimator.believe(state["cells"]))
        return FieldTable(own.fields + READINGS, np.concatenate((own.array, state["last"]["readings"])))

    def health(self, state: TrackerState) -> HealthReport | None:
        """What the capacity rests on, and what would settle it. None for lead-acid."""
        return self.estimator.report(state["cells"]) if isinstance(self.estimator, LithiumEstimator) else None

    def recall(self, state: TrackerState, events: Sequence[Event], until_s: float) -> None:
        """Give a fresh state the health that samples up to `until_s` showed, from their recorded swings."""
        if not isinstance(self.estimator, LithiumEstimator):
            return
        swings = [Swing.from_event(event, self.spec.current_sign) for event in events if event.kind == SWING_EVENT]
        changes = sorted((change for change in self._changes if change.time_s <= until_s), key=lambda c: c.time_s)
        for change in changes:
            self.estimator.recall(state["cells"], [swing for swing in swings if swing.end_s < change.time_s])
            swings = [swing for swing in swings if swing.end_s >= change.time_s]
            if isinstance(change, CapacityTest):
                self._test(state, change)
            else:
                self.estimator.replace_cells(state["cells"], np.arange(1, self.spec.cells + 1) == change.cell)
        self.estimator.recall(state["cells"], swings)

    def _test(self, state: TrackerState, test: CapacityTest) -> None:
        if isinstance(self.estimator, LithiumEstimator):
            self.estimator.absorb_test(state["cells"], test)

    def _interruptions(
        self, state: TrackerState, samples: Samples, captures: Sequence[Capture]
    ) -> list[tuple[int, _Interruption]]:
        """Each capture, cell change and capacity test in time order, with the count of rows before it."""
        if not (captures or self._changes):
            return []
        time_s, last_sample_s = samples.time_s, state["last"]["time_s"][0]
        found: list[tuple[int, _Interruption]] = [
            (int(np.searchsorted(time_s, capture.time_s, "right")), capture) for capture in captures
        ]
        for change in self._changes:
            if len(samples) and last_sample_s < change.time_s <= time_s[-1]:
                found.append((int(np.searchsorted(time_s, change.time_s)), change))
        # A change takes effect with the first sample after it, so captures between two samples go first.
        found.sort(key=lambda item: (item[0], not isinstance(item[1], Capture), item[1].time_s))
        return found

    def _replace(self, state: TrackerState, cell: int) -> None:
        cells = np.arange(1, self.spec.cells + 1) == cell
        self.estimator.replace_cells(state["cells"], cells)
        self._rests.replace_cells(state["rest"], cells)
        for name, monitor in self.monitors.items():
            monitor.replace_cells(state[name], cells)

    def _run(self, state: TrackerState, raw: Samples, every_s: float) -> Estimates:
        if not len(raw):
            nothing = np.empty((0, self.spec.cells))
            return Estimates(np.empty(0), dict.fromkeys(self.believe(state), nothing))
        last, report = state["last"], np.empty(len(raw.time_s), np.bool_)
        screened = self._screen.advance(state["screen"], raw)
        readings = screened.current_a, screened.voltage_v, screened.temperature_c
        shown = _note_rows(last["time_s"], last["readings"], screened.time_s, readings, float(every_s), report)
        estimates = self._estimate(state, screened, report)
        estimates.values.update(zip(READINGS, shown, strict=True))
        for name, monitor in self.monitors.items():
            estimates.events.extend(monitor.observe(state[name], raw, screened, estimates))
        return estimates

    def _estimate(self, state: TrackerState, samples: Samples, report: Flags) -> Estimates:
        readings, events = self._rests.scan(state["rest"], samples)
        parts, start = [], 0
        for reading in readings:
            end = reading.row + 1
            part = self.estimator.advance(state["cells"], samples[start:end], report[start:end])
            self.estimator.absorb_rest(state["cells"], reading)
            if report[reading.row] and len(part):
                for name, values in self.estimator.believe(state["cells"]).items():
                    part.values[name][-1] = values
            parts.append(part)
            start = end
        if not start:
            parts.append(self.estimator.advance(state["cells"], samples, report))
        elif start < len(samples):
            parts.append(self.estimator.advance(state["cells"], samples[start:], report[start:]))
        estimates = join_estimates(parts)
        estimates.events.extend(events)
        return estimates


@kernel
def _note_rows(
    last_s: Floats, last: Floats, time_s: Floats, readings: tuple[Floats, Floats, Floats], step_s: float, report: Flags
) -> Floats:
    """Flag each time that is the first in its step of the clock, which needs no later sample, and keep the last row.

    Gives the readings of the flagged rows.
    """
    count = np.int64(0)
    for row in range(len(time_s)):
        report[row] = step_s <= 0 or np.floor(time_s[row] / step_s) > np.floor(last_s[0] / step_s)
        last_s[0], count = time_s[row], count + report[row]
    shown = np.empty((len(last), count, last.shape[1]))
    for which in range(len(last)):
        values, place = readings[which], np.int64(0)
        per_cell = int(values.shape[1] > 1)
        for row in range(len(time_s)):
            for cell in range(last.shape[1] if report[row] else 0):
                shown[which, place, cell] = values[row, cell * per_cell]
            place += report[row]
        for cell in range(last.shape[1]):
            last[which, cell] = values[-1, cell * per_cell]
    return shown
