"""Learns what packs of one type share, and how far they differ, from their swings and any capacity tests.

It is one hierarchical least-squares problem. The type's traits, new and per unit of fade, are common to all. Each
visit has its own capacity, its own departure from the type, and a start for each swing; those are integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import traits
from cellfleet.estimators.health.belief import (
    EARLIER_RATE,
    FADE,
    FADE_RANGE,
    SCORES,
    SOC,
    first_belief,
    linearise,
)
from cellfleet.estimators.health.course import Course, lay_out
from cellfleet.estimators.health.electrodes import is_flat
from cellfleet.estimators.health.errors import Noise
from cellfleet.estimators.health.inference import beginnings, learn_from
from cellfleet.estimators.health.knowledge import LOW_SOC, Knowledge
from cellfleet.estimators.health.population import AGEING, MAKES, USED_FADE, Population, with_covariance
from cellfleet.estimators.health.traits import TRAITS
from cellfleet.estimators.health.visits import Tested, Visit

_TYPE_FREEDOM = 1.5  # a type may be further from the chemistry than the usual make
_TEST_FREEDOM = 0.06  # and its tests may use another range of voltage than the model's
_SIBLINGS = (
    MAKES.times(0.12)._replace(resistance=0.08, each_resistance=0.05, contact_v=0.005),
    AGEING.times(0.1)._replace(cathode_stretch=0.08, anode_stretch=0.08),
)
# With no test, only physics can tell fade from a curve that changes: the electrodes may stretch, but keep their shapes.
_UNTESTED_AGEING = AGEING._replace(
    cathode_stretch=0.15, anode_stretch=0.2, untested=0.01, cathode_v=0.005, anode_v=0.005, knee_soc=0.01
)
_WIDENING_RANGE = (0.9, 3)  # in one step
_SIBLING_VISITS = 30.0  # that guess of how siblings differ weighs as much as this many visits
_SIZE_SD = 0.01
_NOISE_RANGE = ((0.6, 0.6, 0.2), 3.0)
_TAIL = 8.0
_ANCHOR_FACTORS = {True: 0.3, False: 3.0}  # on the sd of a visit that went low, and of one that did not
_LOW_SIBLING_SHARE, _FEW_TESTS_SD = 0.8, 0.03
_STEPS = (3, 6)  # with the swings placed by the chemistry's model, and then by the first result
_NOISE_STEPS = 2
_WORST_MISFIT = 10.0
_OWN = SCORES - SOC  # states of each swing


@dataclass(slots=True)
class _Fit:
    """One visit's unknowns: the states before SOC, then `_OWN` for each swing."""

    courses: list[Course]
    prior: Floats
    prior_covariance: Floats
    states: Floats
    departure: Floats  # (2 * TRAITS,)
    strain: float = 1.0


class _Equations(NamedTuple):
    by_states: Floats
    by_traits: Floats  # (readings, 2 * TRAITS)
    error: Floats  # against the priors' means
    precision: Floats  # of that error, given the type
    noise: Floats  # in all, and then the part of each of `Noise`'s fields


def learn(start: Population, visits: Sequence[Visit], nominal_ah: float, packs: int) -> Population | None:
    """None if the starting model explains none of the visits."""
    tested = any(visit.test for visit in visits)
    level_sd, hidden_sd = 0.0, _FEW_TESTS_SD / sum(bool(visit.test) for visit in visits) if tested else 0.0
    if not tested:
        visits, level_sd, hidden_sd = _anchored(start, visits, nominal_ah)
    if is_flat(start.electrodes_v[0]):  # a plateau looks the same at every age, however many siblings were tested
        hidden_sd = start.hidden_sd
    prior = start.spread(MAKES, AGEING if tested else _UNTESTED_AGEING) * _TYPE_FREEDOM**2
    prior[traits.UNTESTED, traits.UNTESTED] += _TEST_FREEDOM**2 * tested
    root, usual = np.linalg.cholesky(prior + 1e-12 * np.eye(len(prior))), start.spread(*_SIBLINGS)
    known = with_covariance(start, prior, limits_v=None if tested else start.limits_v, size_sd=_SIZE_SD)
    scatter, noise = usual, np.ones(len(Noise._fields))
    for steps in _STEPS:
        fits = [fit for visit in visits if (fit := _place(known, visit, nominal_ah))]
        if not fits:
            return None
        common = np.mean([fit.departure for fit in fits], axis=0)
        mean = known.mean.ravel() + common
        for fit in fits:
            fit.departure -= common
        for step in range(steps):
            equations = [_equations(fit, known, mean - start.mean.ravel(), mean, scatter, noise) for fit in fits]
            by_traits = np.vstack([each.by_traits for each in equations])
            weighted = np.vstack([each.precision @ each.by_traits for each in equations])
            doubt = root @ np.linalg.solve(np.eye(len(root)) + root.T @ (by_traits.T @ weighted) @ root, root.T)
            shift = doubt @ (weighted.T @ np.concatenate([each.error for each in equations]))
            share = 0.8 / (1 + step / 4)  # shorter and shorter steps, since the curves have corners
            pulls = [_move(fit, each, shift, scatter, share) for fit, each in zip(fits, equations, strict=True)]
            mean += share * (start.mean.ravel() + shift - mean)
            if step:
                scatter, usual = _scatter(scatter, usual, equations, pulls, doubt)
                noise = _noise(noise, equations, pulls)
        # Visits of one pack cannot show how far another pack lies from it.
        covariance = doubt / 2 + scatter + usual / (2 * packs)
        covariance[traits.UNTESTED, traits.UNTESTED] += level_sd**2 * (steps == _STEPS[-1])
        known = with_covariance(known, covariance, mean=mean.reshape(2, TRAITS), noise=Noise(*noise.tolist()))
    # What the few modes that are kept cannot hold is noise to the estimator.
    for _ in range(_NOISE_STEPS):
        equations = [_equations(fit, known, 0 * mean, mean, known.covariance, noise) for fit in fits]
        noise = _noise(noise, equations, [each.precision @ each.error for each in equations])
    known = replace(known, noise=Noise(*noise.tolist()))
    return replace(known, hidden_sd=hidden_sd, is_one_type=True, fade=_fades([fit.states[FADE] for fit in fits], packs))


def _anchored(start: Population, visits: Sequence[Visit], nominal_ah: float) -> tuple[list[Visit], float, float]:
    """With no test, the voltages alone would let the whole type's capacity slide. So the chemistry's answers stand in.

    Also gives the doubt that all those answers share, and what stays hidden of a pack that has not gone low.
    """
    anchored, sds, any_low = [], [], False
    for visit in visits:
        known = Knowledge.before_any(start, nominal_ah).after_each(visit.swings)
        (log_capacity, sd), low = known.belief.capacity(), known.memory.lowest < LOW_SOC
        anchored.append(visit._replace(test=Tested(nominal_ah * np.exp(log_capacity), sd * _ANCHOR_FACTORS[low])))
        sds.append(sd)
        any_low |= low
    return anchored, min(sds), start.hidden_sd * (_LOW_SIBLING_SHARE if any_low else 1)


def _place(known: Population, visit: Visit, nominal_ah: float) -> _Fit | None:
    """Where the pack's own estimator puts a visit: the start for the joint solution."""
    belief = prior = first_belief(known, known.size_sd)
    if visit.test:
        belief = prior = prior.tested(np.log(visit.test.capacity_ah / nominal_ah), visit.test.share_sd**2)
    courses, states, means, sds = [], [], list[float](), list[float]()
    for swing in visit.swings:
        course = lay_out(swing, known.grid, nominal_ah)
        lesson = learn_from(known, belief, course, known.noise, first=True)
        if lesson.misfit < _WORST_MISFIT:
            belief = lesson.belief
            before, before_sd = min(beginnings(course), key=lambda way: abs(way[0][0] - belief.mean[EARLIER_RATE]))
            courses.append(course)
            states += [*belief.mean[SOC:SCORES]]
            means, sds = [*means, belief.mean[SOC], *before], [*sds, 0.1, *before_sd]
    if not courses:
        return None
    covariance = linalg.block_diag(prior.covariance[:SOC, :SOC], np.diag(np.square(sds)))
    departure = (known.modes @ belief.mean[SCORES:]).ravel()
    return _Fit(courses, np.r_[prior.mean[:SOC], means], covariance, np.r_[belief.mean[:SOC], states], departure)


def _equations(fit: _Fit, known: Population, shift: Floats, mean: Floats, scatter: Floats, noise: Floats) -> _Equations:
    (new, ageing), fade = (mean + fit.departure).reshape(2, TRAITS), np.clip(fit.states[FADE], *FADE_RANGE)
    each_states = [np.r_[fit.states[:SOC], own][None] for own in fit.states[SOC:].reshape(-1, _OWN)]
    lines = [
        [
            linearise(course, known.electrodes_v, Noise(*(noise * kept)), states, (new + fade * ageing)[None])
            for course, states in zip(fit.courses, each_states, strict=True)
        ]
        for kept in 1 - np.eye(len(noise) + 1, len(noise), -1)
    ]
    noises = fit.strain * np.array([linalg.block_diag(*(line.noise[0] for line in some)) for some in lines])
    noises[1:] = noises[0] - noises[1:]
    by_own = np.vstack([line.by_traits[0] for line in lines[0]])
    shared = np.vstack([line.by_states[0, :, :SOC] for line in lines[0]])
    # Only the type's ageing tells the fade. With a visit's own in it, any misfit would pass for great age.
    shared[:, FADE] = by_own @ mean[TRAITS:]
    by_states = np.hstack([shared, linalg.block_diag(*(line.by_states[0, :, SOC:] for line in lines[0]))])
    by_traits = np.hstack([by_own, fade * by_own])
    error = np.concatenate([line.error[0] for line in lines[0]])
    error += by_states @ (fit.states - fit.prior) + by_traits @ (shift + fit.departure)
    total = noises[0] + by_states @ fit.prior_covariance @ by_states.T + by_traits @ scatter @ by_traits.T
    return _Equations(by_states, by_traits, error, np.linalg.inv(total), noises)


def _move(fit: _Fit, equations: _Equations, shift: Floats, scatter: Floats, share: float) -> Floats:
    """Step a visit's unknowns towards the solution. One that fits badly is given wider errors."""
    pull = equations.precision @ (equations.error - equations.by_traits @ shift)
    fit.states += share * (fit.prior + fit.prior_covariance @ (equations.by_states.T @ pull) - fit.states)
    fit.departure += share * (scatter @ (equations.by_traits.T @ pull) - fit.departure)
    left, expected = pull @ equations.noise[0] @ pull, np.sum(equations.precision * equations.noise[0])
    fit.strain = max((_TAIL + fit.strain * left) / (_TAIL + expected) / 1.5, 1)
    return np.asarray(pull)


def _scatter(
    scatter: Floats, usual: Floats, equations: list[_Equations], pulls: list[Floats], doubt: Floats
) -> tuple[Floats, Floats]:
    """One step of expectation-maximisation, and the first guess in its new proportions.

    A few visits cannot show a whole covariance, but they do show which groups of traits differ more than was guessed.
    """
    found, expected = np.zeros((2, *scatter.shape))
    for each, pull in zip(equations, pulls, strict=True):
        by_traits, information = each.by_traits.T @ pull, each.by_traits.T @ each.precision @ each.by_traits
        found += np.outer(by_traits, by_traits)
        expected += information - information @ doubt @ information
    shown = len(pulls) * scatter + scatter @ (found - expected) @ scatter
    widening = np.ones((2, TRAITS))
    for group in traits.GROUPS:
        sums = [(each * scatter).reshape(2, TRAITS, 2, TRAITS)[:, group, :, group].sum() for each in (found, expected)]
        widening[:, group] = np.clip(np.sqrt((sums[0] + 1) / (sums[1] + 1)), *_WIDENING_RANGE)
    factors = np.outer(widening, widening)
    return (_SIBLING_VISITS * usual * factors + shown) / (_SIBLING_VISITS + len(pulls)), usual * factors


def _noise(noise: Floats, equations: list[_Equations], pulls: list[Floats]) -> Floats:
    found = sum(each.noise[1:] @ pull @ pull for each, pull in zip(equations, pulls, strict=True))
    expected = sum((each.precision * each.noise[1:]).sum(axis=(1, 2)) for each in equations)
    return np.asarray(np.clip(noise * np.sqrt((found + 2) / (expected + 2)), *_NOISE_RANGE))


def _fades(fades: list[float], packs: int) -> tuple[float, float]:
    """The next pack is like those seen, if they are many. It may always be newer or older than any of them."""
    share = packs / (packs + _TAIL)
    mean = USED_FADE[0] + share * (float(np.mean(fades)) - USED_FADE[0])
    return float(np.clip(mean, 0, 0.5)), float(np.clip(np.sqrt(share) * np.std(fades), USED_FADE[1], 0.3))
