"""Sets of cells that are alike, and how to wire them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.estimators.reuse.evidence import ROW, Table, capacity_errors

_RESISTANCE_WEIGHT = 0.25  # 4 % of resistance matters as much as 1 % of capacity
_MOST_SEEDS = 200
_NEIGHBOURS = 8  # times the size of a set
_AS_GOOD = 1.05
_DRAWS, _MODULE_DRAWS = 200, 50
_MOST_SWAPS = 200


@dataclass(frozen=True, slots=True)
class Pool:
    """Cells, or modules, of one kind."""

    capacity_ah: Floats
    capacity_sd_ah: Floats
    resistance_ohm: Floats  # NaN where unknown
    own_sd_ah: Floats  # the part of the error that a cell does not share with the others of its pack
    pack: Integers

    @classmethod
    def of(cls, table: Table, pack: Integers) -> Self:
        """From the cells' evidence."""
        names = ("capacity_ah", "capacity_sd_ah", "resistance_ohm")
        capacity_ah, sd_ah, resistance_ohm = (table[ROW[name]].astype(np.float64) for name in names)
        return cls(capacity_ah, sd_ah, resistance_ohm, capacity_errors(table)[0] * capacity_ah, pack)

    def of_modules(self, members: Integers) -> Self:
        """The same cells, taken as (modules, cells in series). A module holds what its weakest cell does."""
        own_sd_ah, capacity_ah = self.own_sd_ah[members], self.capacity_ah[members]
        # Any cell near the weakest estimate may be the truly weakest, so a module holds less than that estimate.
        draws = np.random.default_rng(0).standard_normal((_MODULE_DRAWS, members.shape[1]))
        least_ah = np.array([(capacity_ah + own_sd_ah * draw).min(axis=1) for draw in draws])
        own_sd_ah, shared_sd_ah = least_ah.std(axis=0), self.shared_sd_ah[members].max(axis=1)
        sd_ah, resistance_ohm = np.hypot(own_sd_ah, shared_sd_ah), self.resistance_ohm[members].sum(axis=1)
        mean_ah = np.maximum(least_ah.mean(axis=0), 1e-9)
        return type(self)(mean_ah, sd_ah, resistance_ohm, own_sd_ah, self.pack[members[:, 0]])

    @property
    def shared_sd_ah(self) -> Floats:
        return np.sqrt(np.maximum(self.capacity_sd_ah**2 - self.own_sd_ah**2, 0))


@dataclass(frozen=True, slots=True)
class MatchedSet:
    groups: Integers  # (series, parallel) places in the pool
    spread: float  # what the search minimised
    capacity_spread: float  # the range over the mean
    resistance_spread: float
    usable_ah: float  # expected, given how well each capacity is known
    usable_low_ah: float  # exceeded 19 times in 20
    random_usable_ah: float  # expected of cells drawn from the pool and wired at random


def match(pool: Pool, series: int, parallel: int, most_sets: int) -> list[MatchedSet]:
    """Sets that share no cell, the most alike first. There are fewer if the pool runs out."""
    size, cells = series * parallel, len(pool.capacity_ah)
    if cells < size:
        return []
    random = np.random.default_rng(0)
    picks = np.array([random.choice(cells, (series, parallel), replace=False) for _ in range(_DRAWS)])
    random_ah = float(_usable_ah(pool, picks, random).mean())
    traits, left, found = _traits(pool), np.argsort(pool.capacity_ah, kind="stable"), list[MatchedSet]()
    while len(found) < most_sets and len(left) >= size:
        places, spread = _most_alike(traits[:, left], pool.pack[left], size)
        chosen, left = left[places], np.delete(left, places)
        groups = chosen[_wire(pool.capacity_ah[chosen], series, parallel)]
        found.append(MatchedSet(groups, spread, *assess(pool, groups), random_ah))
    return found


def assess(pool: Pool, groups: Integers) -> tuple[float, float, float, float]:
    """The spreads of capacity and resistance of one wiring, its usable capacity, and the low end of that."""
    usable_ah = _usable_ah(pool, np.broadcast_to(groups, (_DRAWS, *groups.shape)), np.random.default_rng(1))
    spreads = _range(pool.capacity_ah[groups]), _range(pool.resistance_ohm[groups])
    return *spreads, float(usable_ah.mean()), float(np.quantile(usable_ah, 0.05))


def _range(values: Floats) -> float:
    return float(np.ptp(values) / max(values.mean(), 1e-12))


def _traits(pool: Pool) -> Floats:
    """Capacity, resistance, and the capacity's own and shared variance, on one relative scale."""
    resistance = np.log(np.maximum(pool.resistance_ohm, 1e-12))
    known = resistance[np.isfinite(resistance)]
    resistance = np.nan_to_num(resistance, nan=np.median(known) if len(known) else 0.0)
    variances = (np.array([pool.own_sd_ah, pool.shared_sd_ah]) / pool.capacity_ah) ** 2
    return np.array([np.log(pool.capacity_ah), _RESISTANCE_WEIGHT * resistance, *variances])


def _most_alike(traits: Floats, pack: Integers, size: int) -> tuple[Integers, float]:
    """Among cells in order of capacity, grow a set around each of many seeds, and keep the tightest.

    Of sets that are about as tight, the one with the most capacity wins.
    """
    cells = traits.shape[1]
    width = min(cells, _NEIGHBOURS * size)
    sets, spreads = [], []
    for seed in np.unique(np.linspace(0, cells - 1, _MOST_SEEDS).astype(np.int64)):
        start = min(max(seed - width // 2, 0), cells - width)
        near, centre = traits[:, start : start + width], traits[:2, seed]
        packs = pack[start : start + width]
        # The error that two cells of one pack share cancels between them.
        doubt = near[2] + np.where(packs == pack[seed], 0, near[3] + traits[3, seed])
        for _ in range(2):
            # A capacity that is poorly known is likely to be further from the centre than it seems.
            distance = ((near[:2] - centre[:, None]) ** 2).sum(axis=0) + doubt
            members = np.argpartition(distance, size - 1)[:size]
            centre = near[:2, members].mean(axis=1)
        sets.append(start + members)
        _, places, counts = np.unique(packs[members], return_inverse=True, return_counts=True)
        unshared = near[2, members] + near[3, members] * (1 - counts[places] / size)
        spreads.append(np.sqrt(near[:2, members].var(axis=1).sum() + unshared.mean()))
    as_good = np.flatnonzero(np.array(spreads) <= _AS_GOOD * min(spreads))
    largest = max(as_good, key=lambda place: traits[0, sets[place]].min())
    return sets[largest], float(spreads[largest])


def _wire(capacity_ah: Floats, series: int, parallel: int) -> Integers:
    """Deal cells into parallel groups, each to the smallest so far; then swap while the smallest gains."""
    groups = np.empty((series, parallel), np.int64)
    for turn, hand in enumerate(np.argsort(-capacity_ah).reshape(parallel, series)):
        groups[np.argsort(capacity_ah[groups[:, :turn]].sum(axis=1), kind="stable"), turn] = hand
    for _ in range(_MOST_SWAPS):
        held_ah = capacity_ah[groups]
        sums_ah = held_ah.sum(axis=1)
        weakest = sums_ah.argmin()
        moved_ah = held_ah[:, :, None] - held_ah[weakest]
        gain_ah = np.minimum(moved_ah, (sums_ah - sums_ah[weakest])[:, None, None] - moved_ah)
        other, give, take = np.unravel_index(gain_ah.argmax(), gain_ah.shape)
        if gain_ah[other, give, take] <= 1e-6 * sums_ah[weakest]:
            break
        groups[other, give], groups[weakest, take] = groups[weakest, take], groups[other, give]
    return groups


def _usable_ah(pool: Pool, layouts: Integers, random: np.random.Generator) -> Floats:
    """The smallest group's capacity in each (series, parallel) layout, with the true capacities drawn at random."""
    packs, places = np.unique(pool.pack[layouts], return_inverse=True)
    shared = np.take_along_axis(random.standard_normal((len(layouts), len(packs))), places.reshape(len(layouts), -1), 1)
    error_ah = pool.own_sd_ah[layouts] * random.standard_normal(layouts.shape)
    error_ah += pool.shared_sd_ah[layouts] * shared.reshape(layouts.shape)
    usable_ah: Floats = (pool.capacity_ah[layouts] + error_ah).sum(axis=2).min(axis=1)
    return usable_ah
