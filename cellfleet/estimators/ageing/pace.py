"""How fast a pack fades now: from its own history, its age, and the packs of its type. See docs/methods/ageing.md.

Each source is a likelihood over one grid of rates, so a history too short to show fade simply counts for nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.estimators.reuse.forecast import BEND, BEND_SD, fit_trend

# Of SOH_C a year: from a pack in cool storage to a cell on a test bench.
LOG_RATES = np.linspace(math.log(0.001), math.log(100), 96)
# A pack that loses 30 % in thirteen years, and a starter battery that does so in four.
USUAL_LITHIUM_RATE, USUAL_LEAD_ACID_RATE = 0.023, 0.08

_TINY = 1e-30  # where no rate on the grid fits a history, that history says nothing
_GRID_STEP = LOG_RATES[1] - LOG_RATES[0]
_USUAL_SD = 0.8  # of the logarithm, between types and their uses
_SIBLING_SDS = np.array([0.25, 0.5, 1.0])  # the same within a type. The data chooses among them
_MOST_SIBLINGS_WORTH = 8  # siblings share a model and a season, and so their errors: more do not average out
_TELLING_SD = 0.03  # a year: a history that pins the rate less than this says no more than what is usual
_TELLING_AGE_YEARS = 0.5
_NEW_SD = 0.02  # a new pack is not exactly at its rating
# Fade begins fast, so the mean rate since new lies between the present one and, by the root of time, twice that.
_LIFETIME_FACTOR, _LIFETIME_SD = 1.3, 0.45
_OWN_BEND_SD = 4.0  # the part of BEND_SD by which packs of one type differ
_TYPE_BEND_VARIANCE = BEND_SD**2 - _OWN_BEND_SD**2
_FURTHER_ON = 0.03  # of SOH_C: a sibling that is so much lower has shown what comes next


class Past(NamedTuple):
    """What one history shows. NaN where it shows nothing."""

    fade_per_year: float = math.nan
    fade_per_year_sd: float = math.nan
    paced_at: float = math.nan  # the SOH_C at which that rate held
    bend: float = math.nan  # as in the forecast of a cell
    bend_sd: float = math.nan


def read_past(time_s: Floats, soh_c: Floats, soh_c_sd: Floats) -> Past:
    """From a history in rising time, with NaN where SOH_C was unknown."""
    history = np.array([time_s, soh_c, soh_c_sd])[:, np.isfinite(soh_c + soh_c_sd)]
    whole = fit_trend(*history)
    if whole is None:
        return Past()
    found = Past(whole.fade_per_year, whole.fade_per_year_sd, whole.paced_at)
    is_early = history[0] < history[0, [0, -1]].mean()
    early, late = fit_trend(*history[:, is_early]), fit_trend(*history[:, ~is_early])
    if not (early and late and all(half.fade_per_year > 2 * half.fade_per_year_sd for half in (early, late))):
        return found
    if (lost := early.paced_at - late.paced_at) < _FURTHER_ON:
        return found
    doubt = math.hypot(*(half.fade_per_year_sd / half.fade_per_year for half in (early, late)))
    return found._replace(bend=math.log(late.fade_per_year / early.fade_per_year) / lost, bend_sd=doubt / lost)


@dataclass(frozen=True, slots=True)
class Packs:
    """Packs whose health is known. Each array has an entry for each."""

    soh_c: Floats
    soh_c_sd: Floats
    past: Floats  # (the fields of `Past`, packs)
    age_years: Floats  # NaN if unknown
    usual_rate: Floats
    family: Integers  # siblings share one


@dataclass(frozen=True, slots=True)
class Paces:
    weights: Floats  # (packs, LOG_RATES), each row summing to 1
    log_shift: Floats  # from the grid to the rate at the pack's present health
    bend: Floats
    bend_sd: Floats
    by_history: Flags
    by_age: Flags
    siblings: Integers  # those that had something to teach

    @property
    def is_founded(self) -> Flags:
        """Otherwise the belief is only what is usual, and no date should be given."""
        return self.by_history | self.by_age | (self.siblings > 0)

    def rates(self, shares: Floats, rows: Integers) -> Floats:
        """Quantiles of the present rate of these packs, as (packs, shares)."""
        # With each pack's distribution moved to a stretch of its own, one call inverts them all.
        offsets = 2.0 * np.arange(len(rows))[:, None]
        below = np.pad(self.weights[rows].cumsum(axis=1), ((0, 0), (1, 0))) + offsets
        edges = np.append(LOG_RATES, LOG_RATES[-1] + _GRID_STEP) - _GRID_STEP / 2
        found = np.interp(shares + offsets, below.ravel(), np.tile(edges, len(rows))) if len(rows) else shares + offsets
        rates: Floats = np.exp(found + self.log_shift[rows, None])
        return rates


def believe(packs: Packs) -> Paces:
    fade, fade_sd, paced_at, *_ = packs.past
    families = [np.flatnonzero(packs.family == each) for each in np.flatnonzero(np.bincount(packs.family) > 1)]
    by_history = (fade_sd < _TELLING_SD) | (fade > 2 * fade_sd)
    by_age = packs.age_years >= _TELLING_AGE_YEARS
    bend, bend_sd, seen_bend, reference = _bends(packs, families)

    def log_shift(soh_c: Floats) -> Floats:
        """Siblings are compared at one health, or one past its knee would alarm all the others."""
        return seen_bend * (reference - soh_c)

    rates = np.exp(LOG_RATES + log_shift(paced_at)[:, None])
    scale = np.hypot(fade_sd[:, None], _GRID_STEP * np.abs(fade[:, None]))
    own = np.nan_to_num(np.exp(-(((rates - fade[:, None]) / scale) ** 2) / 2), nan=1.0) + _TINY
    mean_rates = _LIFETIME_FACTOR * np.exp(LOG_RATES + log_shift((1 + packs.soh_c) / 2)[:, None])
    own[by_age] *= _of_lifetime(packs, mean_rates)[by_age]
    own /= own.max(axis=1, keepdims=True)

    expected, siblings = _expected(own, by_history | by_age, packs.usual_rate, families)
    weights = own * expected
    weights /= weights.sum(axis=1, keepdims=True)
    return Paces(weights, log_shift(packs.soh_c), bend, bend_sd, by_history, by_age, siblings)


def _heavy_tailed(z: Floats) -> Floats:
    """Student's t with four degrees of freedom, so that one odd pack or wrong date is outvoted."""
    base = 1 / (1 + z * z / 4)
    density: Floats = base * base * np.sqrt(base)
    return density


def _of_lifetime(packs: Packs, mean_rates: Floats) -> Floats:
    """With the cushion, the error is a share of a large loss, and that of the health itself for a small one."""
    cushion = (np.hypot(packs.soh_c_sd, _NEW_SD) / _LIFETIME_SD)[:, None]
    lost = np.maximum(1 - packs.soh_c, 0)[:, None]
    expected = mean_rates * np.fmax(packs.age_years, 0)[:, None]
    return _heavy_tailed(np.log((lost + cushion) / (expected + cushion)) / _LIFETIME_SD)


def _expected(own: Floats, telling: Flags, usual_rate: Floats, families: list[Integers]) -> tuple[Floats, Integers]:
    """Each pack's rate as its siblings alone would have it, and how many of them told anything."""
    spreads = _heavy_tailed((LOG_RATES[:, None] - LOG_RATES) / _SIBLING_SDS[:, None, None])
    spreads /= spreads.sum(axis=2, keepdims=True)
    # What each pack says of its type's mean rate and spread, as (spreads, packs, rates).
    votes = np.log(own @ spreads.swapaxes(1, 2)) * telling[:, None]
    others, siblings = np.zeros_like(votes), np.zeros(len(own), np.int64)
    for members in families:
        others[:, members] = votes[:, members].sum(axis=1, keepdims=True) - votes[:, members]
        siblings[members] = telling[members].sum() - telling[members]
    others *= (_MOST_SIBLINGS_WORTH / np.maximum(siblings, _MOST_SIBLINGS_WORTH))[:, None]
    usual = _heavy_tailed((LOG_RATES - np.log(usual_rate)[:, None]) / _USUAL_SD)
    of_type = usual * np.exp(others - others.max(axis=(0, 2), keepdims=True))
    return (of_type @ spreads).sum(axis=0), siblings


def _bends(packs: Packs, families: list[Integers]) -> tuple[Floats, Floats, Floats, Floats]:
    """The bend to come and its sd, by siblings that are further on; the bend that was seen; the type's mean health."""
    *_, bend, bend_sd = packs.past
    weight = np.nan_to_num(1 / (bend_sd**2 + _OWN_BEND_SD**2))
    sums = np.array([weight, weight * np.nan_to_num(bend)])
    seen, ahead, reference = sums.copy(), np.zeros_like(sums), packs.soh_c.copy()
    for members in families:
        seen[:, members], reference[members] = sums[:, members].sum(axis=1, keepdims=True), packs.soh_c[members].mean()
        rising = members[np.argsort(packs.soh_c[members])]
        lower = np.searchsorted(packs.soh_c[rising], packs.soh_c[members] - _FURTHER_ON)
        ahead[:, members] = np.pad(sums[:, rising].cumsum(axis=1), ((0, 0), (1, 0)))[:, lower]
    variance = 1 / (1 / _TYPE_BEND_VARIANCE + ahead[0])
    to_come = variance * (BEND / _TYPE_BEND_VARIANCE + ahead[1])
    return to_come, np.sqrt(variance + _OWN_BEND_SD**2), seen[1] / (1 / _TYPE_BEND_VARIANCE + seen[0]), reference
