"""Chooses what to learn from: a few visits to each pack, each a few swings at one age."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.spec import CapacityTest
from cellfleet.estimators.health import swings
from cellfleet.estimators.health.knowledge import TEST_SD
from cellfleet.estimators.health.swings import Swing

MOST_VISITS, MOST_VISITS_PER_PACK = 48, 14
_LEAST_SPAN = 0.1
_MOST_JOINED_POINTS, _MOST_VISIT_POINTS = 90, 110
# A visit is short enough for the pack not to age during it.
_VISIT_S, _VISIT_TRAVEL, _LONGEST_SILENCE_S, _VISIT_FADE = 45 * 86400.0, 60.0, 3 * 86400.0, 0.01
_UNTESTED_FADE_SD_PER_DAY = 0.0003


@dataclass(frozen=True, slots=True)
class Life:
    """All that one pack has to teach, in time order."""

    swings: Sequence[Swing]
    tests: Sequence[CapacityTest] = ()

    def until(self, time_s: float) -> "Life":
        return Life([s for s in self.swings if s.end_s <= time_s], [t for t in self.tests if t.time_s <= time_s])


class Tested(NamedTuple):
    capacity_ah: float
    share_sd: float


class Visit(NamedTuple):
    swings: list[Swing]
    test: Tested | None


def choose_visits(lives: Sequence[Life], nominal_ah: float) -> list[list[Visit]]:
    """By pack. Where there are too many, tests and deep swings come first, and each pack's are spread over its life."""
    found = [visits for life in lives if (visits := list(_visits(life, nominal_ah)))]
    if len(found) > MOST_VISITS:
        found = sorted(found, key=lambda visits: max(map(_worth, visits)))[-MOST_VISITS:]
    share = min(MOST_VISITS // max(len(found), 1), MOST_VISITS_PER_PACK)
    return [
        [
            max((visits[k] for k in part), key=_worth)
            for part in np.array_split(range(len(visits)), min(share, len(visits)))
        ]
        for visits in found
    ]


def most_telling(some: Sequence[Swing], most_points: int) -> list[Swing]:
    """In turn the swing that goes lowest, the widest charge and the widest discharge; then in time order."""
    left, chosen = list(range(len(some))), list[int]()
    orders = (
        lambda k: -_lowest_v(some[k]),
        lambda k: some[k].totals[swings.NET_AH] + some[k].span_ah,
        lambda k: some[k].span_ah - some[k].totals[swings.NET_AH],
    )
    while left and sum(len(some[k].points) for k in chosen) < most_points:
        chosen.append(max(left, key=orders[len(chosen) % len(orders)]))
        left.remove(chosen[-1])
    return [some[k] for k in sorted(chosen)]


def _lowest_v(swing: Swing) -> float:
    return float(swing.points[swing.points[:, swings.NET_AH].argmin(), swings.VOLTAGE_V])


def _worth(visit: Visit) -> tuple[float, float]:
    return -round(visit.test.share_sd, 2) if visit.test else -1.0, max(swing.span_ah for swing in visit.swings)


def _visits(life: Life, nominal_ah: float) -> Iterator[Visit]:
    group, travel_ah = list[Swing](), 0.0
    for swing in _joined(life.swings):
        if swing.span_ah < _LEAST_SPAN * nominal_ah:
            continue
        if group and (travel_ah > _VISIT_TRAVEL * nominal_ah or _has_aged(life, group, swing)):
            yield _visit(life, group)
            group, travel_ah = [], 0.0
        group.append(swing)
        travel_ah += swing.totals[swings.TRAVEL_AH]
    if group:
        yield _visit(life, group)


def _has_aged(life: Life, group: list[Swing], swing: Swing) -> bool:
    before, now = _tested(life, group[0].end_s), _tested(life, swing.end_s)
    if before and now and abs(now.capacity_ah / before.capacity_ah - 1) > _VISIT_FADE:
        return True
    return swing.end_s - group[0].end_s > _VISIT_S or swing.end_s - group[-1].end_s > _LONGEST_SILENCE_S


def _visit(life: Life, group: list[Swing]) -> Visit:
    chosen = most_telling(group, _MOST_VISIT_POINTS)
    return Visit(chosen, _tested(life, float(np.mean([swing.end_s for swing in chosen]))))


def _joined(some: Sequence[Swing]) -> list[Swing]:
    """Swings that follow each other without a break say more as one."""
    joined = list[Swing]()
    for swing in some:
        if joined and swing.follows(joined[-1]) and len(joined[-1].points) + len(swing.points) <= _MOST_JOINED_POINTS:
            joined[-1] = joined[-1].followed_by(swing)
        else:
            joined.append(swing)
    return joined


def _tested(life: Life, time_s: float) -> Tested | None:
    """The mean cell's capacity at a time, between the tests or near one."""
    if not life.tests:
        return None
    tests = sorted(life.tests, key=lambda test: test.time_s)
    times_s, capacities_ah = np.array([(test.time_s, test.capacity_ah) for test in tests]).T
    nearest = tests[int(np.abs(times_s - time_s).argmin())]
    own_sd = nearest.capacity_sd_ah / nearest.capacity_ah if nearest.capacity_sd_ah else TEST_SD / 2
    drift_sd = _UNTESTED_FADE_SD_PER_DAY * abs(nearest.time_s - time_s) / 86400
    return Tested(float(np.interp(time_s, times_s, capacities_ah)), float(np.hypot(own_sd, drift_sd)))
