"""All that is known of one pack's health, and how swings, capacity tests and new cells change it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.estimators.core.spec import CapacityTest
from cellfleet.estimators.health import cells, swings, traits, whole_discharge
from cellfleet.estimators.health.belief import (
    BIAS,
    BIAS_SD,
    CAPACITY,
    OFFSET,
    OFFSET_SD_C,
    SCORES,
    SOC,
    Belief,
    counted_on,
    first_belief,
    moved_soc,
    traits_of,
)
from cellfleet.estimators.health.cells import Cells
from cellfleet.estimators.health.course import Course, lay_out
from cellfleet.estimators.health.errors import Noise
from cellfleet.estimators.health.inference import Lesson, learn_from
from cellfleet.estimators.health.population import Population
from cellfleet.estimators.health.swings import Link, Swing

LOW_SOC = 0.2  # below it the anode's knee shows how much lithium is left
TEST_SD = 0.01
_LEAST_TRAVEL = 0.01
_LEAST_SIZING_SPAN = 0.1  # of the largest current times an hour: a shorter swing says too little of an unknown size
_SIZES_TRIED = (0.1, 0.2, 0.4, 0.8)  # the share of the capacity that such a first swing may have covered
_UNRATED_SD = 0.3
_CYCLE_FADE, _CYCLE_FADE_SD = 5e-5, 0.0025  # per SOC moved, and per its root
_DAILY_FADE, _DAILY_FADE_SD = 4e-5, 0.0005
_SHAPE_MEMORY_SOC = 600.0  # a cell wanders off the way in which it has aged so far
_OFFSET_MEMORY_DAYS, _BIAS_MEMORY_SOC = 60.0, 100.0
_RECOVERY_SD = 0.01  # from one whole discharge to the next: a rest gives capacity back, and use takes it again
_PARKED_DRIFT = 0.004  # of the SOC, per √day
# Swing after swing meets the same faults of the model, so each counts for less by those as wide that went before.
_REPEAT_MEMORY_SOC, _REPEAT_SHARE = 30.0, 0.5
_TELLING_SPAN = 0.25  # a shorter swing shows more of the cell's slow polarisation than of its curve
_SURPRISING_MISFIT, _SURPRISING_SD, _UNEXPLAINED_MISFIT = 2.0, 3.0, 10.0
_CHANGE_LOG_ODDS = -10.0  # that all belief so far was wrong, or the rating is
_CONTRADICTING_SD = 4.5  # a swing that the model cannot quite explain pulls the capacity further than its sd allows
_CLEAR_SD, _DOUBT_SD, _EARLY_SWINGS = 0.06, 0.02, 4
_TOP_MEMORY_SOC, _AT_TOP_SOC = 400.0, 0.03
_CAPACITY_RANGE = math.log(0.02), math.log(50)


class Memory(NamedTuple):
    nominal_ah: float  # the rating; without one, 0 until a swing has shown the size
    swings: float = 0.0
    time_s: float = -math.inf
    link: float = Link.UNKNOWN  # the weakest since the last swing that was used
    repeats: float = 0.0  # the sum of the latest swings' squared spans
    widest: float = 0.0
    lowest: float = 1.0  # the SOC, or 0 after a capacity test
    top: float = 0.0  # the fullest that the cathode has lately been
    times_at_top: float = 0.0
    low_at_s: float = -math.inf
    full_at_s: float = -math.inf
    unexplained: float = 0.0  # the share of the latest swings that no cell of this model could have given
    log_evidence: float = 0.0
    drawn: float = math.nan  # these two are a `SinceFull`
    drawn_variance: float = math.nan


@dataclass(frozen=True, slots=True)
class Knowledge:
    population: Population
    belief: Belief
    cells: Cells
    memory: Memory

    @classmethod
    def before_any(cls, population: Population, rating_ah: float | None, cell_count: int = 1) -> "Knowledge":
        belief = first_belief(population, population.size_sd if rating_ah else _UNRATED_SD)
        return cls(population, belief, cells.unseen(cell_count), Memory(rating_ah or 0.0))

    def after(self, swing: Swing) -> "Knowledge":
        if not self.memory.nominal_ah:
            return self._sized(swing)
        counted_s, net, travel, miscount = swing.totals / [1, *[self.memory.nominal_ah] * 2, self.memory.nominal_ah**2]
        days = max(swing.end_s - self.memory.time_s, 0) / 86400 if self.memory.swings else 0.0
        swing = replace(swing, link=min(swing.link, Link(int(self.memory.link))))
        now = self._aged(travel, days)
        if len(swing.points) > 1 and travel >= _LEAST_TRAVEL:
            now = now._taught(swing)
        else:
            now = now._remembering(link=swing.link)
        now = now._counting_from_full(swing, abs(now.belief.mean[SOC] - self.belief.mean[SOC]), days)
        belief = counted_on(self.population, now.belief, net, counted_s / 3600, miscount + (TEST_SD * travel) ** 2)
        return replace(now, belief=belief)._remembering(time_s=swing.end_s)

    def after_each(self, some: Iterable[Swing]) -> "Knowledge":
        """For swings that were picked out or recorded, so that others may have lain between them."""
        known, earlier = self, None
        for swing in some:
            known = known.after(swing if earlier and swing.follows(earlier) else replace(swing, link=Link.UNKNOWN))
            earlier = swing
        return known

    def tested(self, test: CapacityTest) -> "Knowledge":
        nominal_ah = self.memory.nominal_ah or test.capacity_ah
        value = float(np.clip(math.log(test.capacity_ah / nominal_ah), *_CAPACITY_RANGE))
        variance = (test.capacity_sd_ah / test.capacity_ah if test.capacity_sd_ah else TEST_SD) ** 2
        departure = departure_variance = 0.0
        if one_of_many := test.cell and len(self.cells.stranger) > 1:
            found = cells.departures(self.cells)
            departure, departure_variance = (
                found.values[test.cell - 1, cells.CAPACITY],
                found.capacity_sd[test.cell - 1] ** 2,
            )
        each, (expected, sd) = self.cells, self.belief.capacity()
        if one_of_many:
            each = cells.measured(each, test.cell - 1, value - expected, variance + sd**2)
        belief = _after_test(self.belief, value - departure, variance + departure_variance)
        return replace(self, belief=belief, cells=each)._remembering(nominal_ah=nominal_ah, widest=1.0, lowest=0.0)

    def with_new_cells(self, which: Flags, rating_ah: float | None) -> "Knowledge":
        if which.all():
            return self.before_any(self.population, rating_ah, len(which))
        before = cells.departures(self.cells).values[:, cells.CAPACITY]
        each = cells.replaced(self.cells, which, -self.belief.mean[CAPACITY] if rating_ah else 0.0)
        # The others are what they were, so the median cell moves as far as they now stand off from it.
        gained = np.mean((before - cells.departures(each).values[:, cells.CAPACITY])[~which])
        belief = self.belief.faded(-float(gained), (which.mean() * self.population.fade[1]) ** 2)
        return replace(self, belief=belief, cells=each)._remembering(link=Link.UNKNOWN)

    def _remembering(self, **changes: float) -> "Knowledge":
        return replace(self, memory=self.memory._replace(**changes))

    def _sized(self, swing: Swing) -> "Knowledge":
        if not swing.span_ah > _LEAST_SIZING_SPAN * np.sqrt(swing.points[:, swings.SQUARE_A2].max(initial=0)):
            return self
        tried = [self._remembering(nominal_ah=swing.span_ah / share).after(swing) for share in _SIZES_TRIED]
        return max(tried, key=lambda known: known.memory.log_evidence)

    def _counting_from_full(self, swing: Swing, jump_soc: float, days: float) -> "Knowledge":
        memory, limits_v = self.memory, self.population.limits_v
        if not limits_v:
            return self
        unbroken = swing.link == Link.COUNTED or (swing.link == Link.PARKED and jump_soc < _AT_TOP_SOC)
        before = whole_discharge.SinceFull(
            memory.drawn if unbroken else math.nan, memory.drawn_variance + _PARKED_DRIFT**2 * days
        )
        since_full, found = whole_discharge.follow(before, swing, memory.nominal_ah, limits_v)
        belief = self.belief
        if found.drawn > _LEAST_SIZING_SPAN:
            belief = _after_test(belief, math.log(found.drawn), found.variance / found.drawn**2, _RECOVERY_SD)
        return replace(self, belief=belief)._remembering(drawn=since_full.drawn, drawn_variance=since_full.variance)

    def _aged(self, travel: float, days: float) -> "Knowledge":
        fade, variance = (
            _CYCLE_FADE * travel + _DAILY_FADE * days,
            _CYCLE_FADE_SD**2 * travel + _DAILY_FADE_SD**2 * days,
        )
        belief = self.belief.faded(fade, variance)
        kept, sd = np.ones(len(belief.mean)), np.ones(len(belief.mean))
        kept[SCORES:] = math.exp(-travel / _SHAPE_MEMORY_SOC)
        kept[OFFSET], sd[OFFSET] = math.exp(-days / _OFFSET_MEMORY_DAYS), OFFSET_SD_C
        kept[BIAS], sd[BIAS] = math.exp(-travel / _BIAS_MEMORY_SOC), BIAS_SD
        covariance = belief.covariance * np.outer(kept, kept) + np.diag(sd**2 * (1 - kept**2))
        covariance[SOC, SOC] += _PARKED_DRIFT**2 * days
        each = cells.drifted(self.cells, travel, days) if len(self.cells.stranger) > 1 else self.cells
        return replace(self, belief=Belief(belief.mean * kept, covariance), cells=each)

    def _taught(self, swing: Swing) -> "Knowledge":
        population, memory = self.population, self.memory
        course = lay_out(swing, population.grid, memory.nominal_ah)
        if course.miscount[-1] > np.ptp(course.net) ** 2:  # more may have gone uncounted than was counted
            return self._remembering(link=Link.UNKNOWN)
        lesson, weight = self._lesson(course), min(course.travel[-1], 0.5)
        explained = (
            lesson.misfit < _UNEXPLAINED_MISFIT
            and _CAPACITY_RANGE[0] < lesson.belief.mean[CAPACITY] < _CAPACITY_RANGE[1]
        )
        now = self._remembering(
            unexplained=memory.unexplained + weight * (float(not explained) - memory.unexplained),
            log_evidence=memory.log_evidence + lesson.log_evidence,
            link=Link.COUNTED if explained else Link.UNKNOWN,
        )
        if not explained:
            return now
        each = self.cells
        if len(each.stranger) > 1:
            each = cells.compared(
                each,
                population,
                lesson.belief,
                course,
                swing.cell_v,
                swing.cell_ah / memory.nominal_ah,
                self._repeated(course),
            )
        return replace(now, belief=lesson.belief, cells=each)._having_seen(course, swing.end_s)

    def _repeated(self, course: Course) -> float:
        """The factor on a swing's errors."""
        square = max(float(np.ptp(course.net)), _LEAST_TRAVEL) ** 2
        return math.sqrt(max(_TELLING_SPAN**2 / square, 1) + _REPEAT_SHARE * self.memory.repeats / square)

    def _lesson(self, course: Course) -> Lesson:
        """Where the swing is a surprise, starting afresh is tried too. So no belief outlasts evidence against it."""
        population, first = self.population, not self.memory.swings
        repeated = self._repeated(course)
        noise = Noise(*(repeated * factor for factor in population.noise))
        lesson = learn_from(population, self.belief, course, noise, first)
        moved_sd = abs(lesson.belief.mean[CAPACITY] - self.belief.mean[CAPACITY]) / self.belief.sd(CAPACITY)
        oddness = float(np.mean(lesson.belief.mean[SCORES:] ** 2)) if self.memory.swings < _EARLY_SWINGS else 0.0
        if max(lesson.misfit, oddness) < _SURPRISING_MISFIT and moved_sd < _SURPRISING_SD:
            return lesson
        afresh = learn_from(population, first_belief(population, _UNRATED_SD), course, noise, True)
        if afresh.log_evidence + _CHANGE_LOG_ODDS < lesson.log_evidence:
            return lesson
        (before, before_sd), (found, found_sd) = self.belief.capacity(), afresh.belief.capacity()
        if abs(found - before) < _CONTRADICTING_SD * math.hypot(before_sd, found_sd):  # only the shape was wrong
            kept = afresh.belief.tested(before, before_sd**2 + _DOUBT_SD**2)
            return Lesson(kept, afresh.log_evidence + _CHANGE_LOG_ODDS, afresh.misfit)
        if self.memory.swings < _EARLY_SWINGS or afresh.belief.sd(CAPACITY) < _CLEAR_SD:
            return afresh._replace(log_evidence=afresh.log_evidence + _CHANGE_LOG_ODDS)
        # It speaks against the belief, but is too short to take its place.
        return lesson._replace(belief=lesson.belief.faded(0, _DOUBT_SD**2))

    def _having_seen(self, course: Course, end_s: float) -> "Knowledge":
        states, memory, travel = self.belief.mean[None], self.memory, course.travel[-1]
        own = traits_of(self.population, states)[0]
        soc: Floats = states[0, SOC] + moved_soc(course.net, course.hours, states, own)[0][0]
        cathode = 1 - (1 - soc.max()) * math.exp(own[0, traits.CATHODE_STRETCH])
        if course.voltage_v.max() < self.population.top_v + whole_discharge.AT_TOP_V:
            cathode = min(cathode, 1.0)  # only a higher voltage can put more in, whatever the fit makes of the swing
        top = memory.top - travel / _TOP_MEMORY_SOC
        # A visit to the top counts once, however many swings begin or end there.
        arrived = cathode > top - _AT_TOP_SOC and (course.link == Link.UNKNOWN or soc[0] < soc.max() - _AT_TOP_SOC)
        return self._remembering(
            swings=memory.swings + 1,
            repeats=memory.repeats * math.exp(-travel / _REPEAT_MEMORY_SOC) + float(np.ptp(course.net)) ** 2,
            widest=max(memory.widest, float(np.ptp(soc))),
            lowest=min(memory.lowest + travel / _SHAPE_MEMORY_SOC, float(soc.min())),
            top=max(top, cathode),
            times_at_top=1.0 if cathode > top + _AT_TOP_SOC else memory.times_at_top + arrived,
            low_at_s=end_s if soc.min() < LOW_SOC else memory.low_at_s,
            full_at_s=end_s if cathode > max(top, 1 - LOW_SOC) - _AT_TOP_SOC else memory.full_at_s,
        )


def _after_test(belief: Belief, log_capacity: float, variance: float, passing_sd: float = 0.0) -> Belief:
    """A test that is far from the belief wins: it is the one direct measurement."""
    expected, sd = belief.capacity()
    excess = max((log_capacity - expected) ** 2 / _SURPRISING_MISFIT**2 - sd**2 - variance, passing_sd**2)
    belief = Belief(belief.mean, belief.covariance + excess * np.diag(np.arange(len(belief.mean)) == BIAS))
    return belief.tested(log_capacity, variance)
