"""Possible futures of many packs at once, and the replacements that they add up to."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.ageing.pace import Paces, Packs
from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.estimators.reuse.forecast import QUANTILES, RATE_CHANGE_SD, lost_after, wait_to_lose

_PATHS = 256
_SHARES = (np.arange(_PATHS) + 0.5) / _PATHS
_NORMAL = np.array([NormalDist().inv_cdf(share) for share in _SHARES])
_STRIDES = (39, 241, 183)  # Korobov's rule
_SHARED = 0.5  # of a forecast's variance: the model, the climate and the work are common to a fleet


@dataclass(frozen=True, slots=True)
class Futures:
    """Each (packs, paths). Years count from the time of each pack's health."""

    soh_c: Floats
    rate: Floats
    bend: Floats

    @classmethod
    def of(cls, packs: Packs, paces: Paces, rows: Integers) -> Self:
        of_level, of_change, of_bend = _draws()
        return cls(
            packs.soh_c[rows, None] + packs.soh_c_sd[rows, None] * of_level,
            paces.rates(_SHARES, rows) * np.exp(RATE_CHANGE_SD * of_change),
            paces.bend[rows, None] + paces.bend_sd[rows, None] * of_bend,
        )

    def years_to(self, soh_c: Floats | float) -> Floats:
        """When each path reaches a level, which may be one for each pack. Each pack's are in rising order."""
        to_lose = np.maximum(self.soh_c - np.reshape(soh_c, (-1, 1)), 0.0)
        return np.sort(wait_to_lose(to_lose, self.rate, self.bend), axis=1)

    def band(self, row: int, years: Floats) -> Floats:
        """One pack's low, likeliest and high SOH_C, as (3, years)."""
        lost = lost_after(years[:, None], self.rate[row], self.bend[row])
        return np.quantile(np.maximum(self.soh_c[row] - lost, 0.0), QUANTILES, axis=1)


def interval(ordered: Floats) -> Floats:
    """The earliest, likeliest and latest of `years_to`, as (3, packs)."""
    return ordered[:, (np.array(QUANTILES) * _PATHS).astype(int)].T


def count_by(ordered_s: Floats, ends_s: Floats) -> Integers:
    """How many packs have reached their limit by each time, in each of many futures of the fleet: (paths, times)."""
    ranks = _ranks(1 << len(ordered_s).bit_length())[: len(ordered_s)]
    reached = ((ordered_s < end_s).sum(axis=1, keepdims=True, dtype=np.int16) for end_s in ends_s)
    return np.array([(ranks < paths).sum(axis=0, dtype=np.int32) for paths in reached], np.int64).T


@cache
def _ranks(packs: int) -> NDArray[np.int16]:
    """Which of its ordered paths each pack takes in each future of the fleet, as (packs, paths)."""
    luck = _SHARED**0.5 * _NORMAL + (1 - _SHARED) ** 0.5 * np.random.default_rng(0).standard_normal((packs, _PATHS))
    return np.asarray(np.searchsorted((_NORMAL[1:] + _NORMAL[:-1]) / 2, luck), np.int16)


@cache
def _draws() -> Floats:
    """A lattice: it covers the four unknowns far more evenly than as many random draws, and is always the same."""
    return np.array([_NORMAL[(np.arange(_PATHS) * stride + _PATHS // 2) % _PATHS] for stride in _STRIDES])
