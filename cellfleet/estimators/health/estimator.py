"""The estimator of a lithium-ion pack: health from each swing as it ends, and charge from the fast filter."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.contract import Estimates, Event, RestReading, State, join_estimates
from cellfleet.estimators.core.samples import Capture, Flags, Samples
from cellfleet.estimators.core.spec import CapacityTest, PackSpec
from cellfleet.estimators.core.table import FieldTable
from cellfleet.estimators.health import summariser, whole_discharge
from cellfleet.estimators.health.belief import CAPACITY, Belief
from cellfleet.estimators.health.cells import Cells
from cellfleet.estimators.health.figures import HealthReport, cell_health, health_report
from cellfleet.estimators.health.knowledge import Knowledge, Memory
from cellfleet.estimators.health.population import population_of
from cellfleet.estimators.health.swings import Swing
from cellfleet.estimators.health.visits import most_telling
from cellfleet.estimators.lithium import LithiumFilter, LithiumModel

_KEPT_SPAN = 0.05  # of the capacity: a shorter swing is used, but not worth a record
_PREVIEW_SPAN, _PREVIEW_STEP, _FIRST_SWINGS, _SURE_SD = 0.1, 0.06, 4, 0.012
_SPAN, _SLICES = range(2)  # of the open swing, when it was last looked at
_TINY_AH = 1e-9
_RECALLED_SWINGS, _RECALLED_POINTS = 60, 400
_KEYS = ("health_mean", "health_covariance", "cell_information", "cell_stranger", "health_memory")


class LithiumEstimator:
    """See docs/methods/health.md."""

    def __init__(self, model: LithiumModel, spec: PackSpec) -> None:
        self._filter, self._population = LithiumFilter(model, spec), population_of(model)
        self._rating_ah, self._fallback_ah = model.rating_ah(spec), model.capacity_ah
        self._cells, self._current_sign = spec.cells, spec.current_sign

    def start(self) -> State:
        known = Knowledge.before_any(self._population, self._rating_ah, self._cells)
        state = self._filter.start() | summariser.start(self._cells, self._rating_ah)
        state |= {key: np.array(values) for key, values in zip(_KEYS, _arrays(known), strict=True)}
        state["preview"] = np.zeros(2)
        self._filter.show(state, cell_health(known, self._rating_ah, self._fallback_ah))
        return state

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        parts, done = [], 0
        for row, ended in summariser.scan(state, samples):
            if not (ended or self._takes_a_look(state)):
                continue
            swing, known = summariser.so_far(state), self._known(state)
            parts.append(self._filter.advance(state, samples[done:row], report[done:row]))
            done = row
            if ended:
                # A long drive fills its summary before it ends, and is no time to change the filter's curve.
                self._keep(state, known.after(swing), adopt=len(swing.points) < summariser.MOST_SLICES)
                if swing.span_ah >= _KEPT_SPAN * summariser.scale_ah(state) > 0:
                    parts[-1].events.append(swing.to_event(samples.time_s[row], self._current_sign))
            else:
                self._filter.show(state, cell_health(known.after(swing), self._rating_ah, self._fallback_ah))
        if not parts:
            return self._filter.advance(state, samples, report)
        return join_estimates([*parts, self._filter.advance(state, samples[done:], report[done:])])

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        self._filter.absorb_rest(state, reading)

    def absorb_capture(self, state: State, capture: Capture) -> list[Event]:
        """Waveforms are for lead-acid batteries. They say nothing that this model uses."""
        return []

    def absorb_test(self, state: State, test: CapacityTest) -> None:
        self._keep(state, self._finished(state).tested(test))

    def believe(self, state: State) -> FieldTable:
        return self._filter.believe(state)

    def replace_cells(self, state: State, cells: Flags) -> None:
        known = self._finished(state).with_new_cells(cells, self._rating_ah)
        self._filter.replace_cells(state, cells)
        self._keep(state, known)

    def recall(self, state: State, swings: Sequence[Swing]) -> None:
        """Take recorded swings in place of samples that are gone."""
        self._keep(state, self._known(state).after_each(_worth_recalling(swings)))

    def report(self, state: State) -> HealthReport:
        known, looked_at = self._known(state), int(state["preview"][_SLICES])
        if looked_at:
            known = known.after(summariser.so_far(state).first(looked_at))
        return health_report(known, self._rating_ah)

    def _takes_a_look(self, state: State) -> bool:
        """At an unfinished swing, while it may be news: one of the first few, the widest yet, or a whole discharge."""
        preview, span = state["preview"], summariser.span_ah(state) / max(summariser.scale_ah(state), _TINY_AH)
        if span < _PREVIEW_SPAN or span <= preview[_SPAN]:
            return False
        known, swing = self._known(state), summariser.so_far(state)
        early = known.memory.swings < _FIRST_SWINGS and known.belief.sd(CAPACITY) > _SURE_SD
        widest = span > (known.memory.widest + _KEPT_SPAN) * math.exp(known.belief.mean[CAPACITY])
        emptying = whole_discharge.is_ending(swing, self._population.limits_v)
        # The last slices before a rest tell most: they hold the knee, or the end of a charge.
        if not (emptying or ((early or widest) and (span >= preview[_SPAN] + _PREVIEW_STEP or swing.has_eased()))):
            return False
        preview[:] = span, len(swing.points)
        return True

    def _finished(self, state: State) -> Knowledge:
        return self._known(state).after(summariser.finish(state))

    def _known(self, state: State) -> Knowledge:
        mean, covariance, information, stranger, memory = (state[key] for key in _KEYS)
        cells = Cells.unpacked(information, stranger)
        return Knowledge(self._population, Belief(mean, covariance), cells, Memory(*memory.tolist()))

    def _keep(self, state: State, known: Knowledge, adopt: bool = True) -> None:
        for key, values in zip(_KEYS, _arrays(known), strict=True):
            state[key][...] = values
        state["preview"][:] = 0
        health = cell_health(known, self._rating_ah, self._fallback_ah)
        self._filter.show(state, health)
        if adopt and known.memory.widest > _PREVIEW_SPAN:
            self._filter.adopt(state, health)
        if known.memory.nominal_ah and not self._rating_ah:
            summariser.set_scale(state, known.memory.nominal_ah)


def _worth_recalling(swings: Sequence[Swing]) -> list[Swing]:
    """The latest, and the most telling of the others: older ones have been forgotten anyway."""
    return [*most_telling(swings[:-_RECALLED_SWINGS], _RECALLED_POINTS), *swings[-_RECALLED_SWINGS:]]


def _arrays(known: Knowledge) -> tuple[NDArray[np.floating], ...]:
    return *known.belief, known.cells.packed(), known.cells.stranger, np.array(known.memory, float)
