"""What one swing teaches of a pack's median cell. Its curve can fit in several places, so many guesses are tried."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.estimators.health.belief import (
    CAPACITY,
    EARLIER_RATE,
    FADE,
    FIRST_BRANCH,
    SCORES,
    SOC,
    Belief,
    by_states,
    linearise,
    traits_of,
)
from cellfleet.estimators.health.course import Course
from cellfleet.estimators.health.errors import Noise
from cellfleet.estimators.health.population import Population
from cellfleet.estimators.health.swings import Link
from cellfleet.estimators.lithium.sampling import PARKED_RATE_C

# The voltage is nearly linear within these distances, so guesses lie this far apart and steps are no longer.
_CAPACITY_REACH, _SOC_REACH, _SCORE_REACH = 0.04, 0.07, 2.0
_MOST_GUESSES, _MOST_STEPS, _SETTLED = 10, 7, 0.15
_ABOVE_NEW_SD = 0.03  # cells lose capacity far more readily than they exceed their rating
_TAIL = 8.0  # Student's degrees of freedom for the size of a swing's errors
_ODD_ODDS, _ODD_SPREAD = 0.2, 2.5  # some packs are much further from their type than most
_HIDDEN_ODDS = 0.2  # that a vehicle which looked parked was used or charged
_IDLE_SD_C, _UNKNOWN_BRANCH_SD = 0.15, 0.6


class Lesson(NamedTuple):
    belief: Belief
    log_evidence: float
    misfit: float  # the mean square error over what was expected: about 1 at most, if the model explains the swing


@dataclass(frozen=True, slots=True)
class _Guesses:
    means: Floats
    covariances: Floats
    log_weights: Floats

    def __getitem__(self, which: Integers) -> "_Guesses":
        return _Guesses(self.means[which], self.covariances[which], self.log_weights[which])

    def restarted(self, states: list[int], means: Floats, sds: Sequence[float], log_odds: Floats | float) -> "_Guesses":
        new = self[np.arange(len(self.means))]
        new.means[:, states] = means
        new.covariances[:, states] = new.covariances[:, :, states] = 0
        new.covariances[:, states, states] = np.square(sds)
        new.log_weights[:] += log_odds
        return new


def _joined(parts: Sequence[_Guesses]) -> _Guesses:
    means, covariances, log_weights = zip(*((p.means, p.covariances, p.log_weights) for p in parts), strict=True)
    return _Guesses(np.concatenate(means), np.concatenate(covariances), np.concatenate(log_weights))


def beginnings(course: Course) -> list[tuple[Floats, tuple[float, float]]]:
    """What may have gone before a swing: each a mean and sd of the C-rate and the branch."""
    if course.link != Link.UNKNOWN:
        return [(np.zeros(2), (1e-3, _UNKNOWN_BRANCH_SD))]
    rested = np.zeros(2), (_IDLE_SD_C, _UNKNOWN_BRANCH_SD)
    if abs(course.rate[0]) < PARKED_RATE_C:
        return [rested]
    # A load that is on at the first sample has just been switched on, or has been on for long.
    usual = course.rate[:2].mean()
    return [
        rested,
        (np.array([usual, np.sign(usual)]), (0.05 * abs(usual) + course.scatter[:2].mean() / 2 + 0.01, 0.1)),
    ]


def learn_from(population: Population, belief: Belief, course: Course, noise: Noise, first: bool) -> Lesson:
    """The belief with the swing's evidence. Its SOC stays that at the swing's start."""
    guesses = _by_capacity(belief, first)
    if first and population.is_one_type:
        odd = guesses.covariances.copy()
        odd[:, SCORES:, SCORES:] *= _ODD_SPREAD**2
        guesses = _joined([guesses, _Guesses(guesses.means, odd, guesses.log_weights + np.log(_ODD_ODDS))])
    if first or course.link == Link.UNKNOWN:
        guesses = _anywhere(guesses, course, 0.0)
    elif course.link == Link.PARKED:
        guesses = _joined([guesses, _anywhere(guesses, course, np.log(_HIDDEN_ODDS))])
    ways = beginnings(course)
    begun = [guesses.restarted([EARLIER_RATE, FIRST_BRANCH], *way, -np.log(len(ways))) for way in ways]
    return _weigh(population, course, noise, _joined(begun))


def _by_capacity(belief: Belief, first: bool) -> _Guesses:
    """The belief as a sum of narrower ones."""
    sd = belief.sd(CAPACITY)
    if sd <= 1.2 * _CAPACITY_REACH:
        return _Guesses(belief.mean[None], belief.covariance[None], np.zeros(1))
    between_sd = np.sqrt(sd**2 - _CAPACITY_REACH**2)
    along = belief.covariance[CAPACITY] / sd**2 * between_sd
    steps = np.linspace(-3, 3, 2 * min(int(np.ceil(2 * between_sd / _CAPACITY_REACH)), 8) + 1)
    means, log_weights = belief.mean + steps[:, None] * along, -(steps**2) / 2
    if first:
        log_weights -= np.minimum((np.minimum(means[:, FADE], 0) / _ABOVE_NEW_SD) ** 2 / 2, 4)
    covariances = np.tile(belief.covariance - np.outer(along, along), (len(means), 1, 1))
    return _Guesses(means, covariances, log_weights - np.logaddexp.reduce(log_weights))


def _anywhere(guesses: _Guesses, course: Course, log_odds: float) -> _Guesses:
    """The same guesses, with the swing placed all over the range of SOC that has room for it."""
    per_nominal = np.exp(-guesses.means[:, CAPACITY])
    lowest, highest = 0.02 - course.net.min() * per_nominal, 1 - course.net.max() * per_nominal
    highest = np.maximum(highest, (lowest + highest) / 2)
    counts = np.ceil(np.maximum(highest - lowest, 0) / (1.7 * _SOC_REACH)).astype(int) + 1
    which = np.repeat(np.arange(len(counts)), counts)
    soc = np.concatenate([np.linspace(*each) for each in zip(highest, lowest, counts, strict=True)])
    return guesses[which].restarted([SOC], soc[:, None], [_SOC_REACH], log_odds - np.log(counts[which]))


def _weigh(population: Population, course: Course, noise: Noise, guesses: _Guesses) -> Lesson:
    """Gauss-Newton from every guess, dropping the hopeless ones. The rest are merged by their evidence."""
    states, strain = guesses.means, np.ones(len(guesses.means))
    for steps in range(_MOST_STEPS):
        own, ageing = traits_of(population, states)
        line = linearise(course, population.electrodes_v, noise, states, own)
        jacobian = by_states(population, states, ageing, line.by_traits)
        jacobian[..., :SCORES] += line.by_states
        error = line.error[..., None] + jacobian @ (states - guesses.means)[..., None]
        spread = jacobian @ guesses.covariances
        total = spread @ jacobian.mT + strain[:, None, None] * line.noise
        pull = np.linalg.solve(total, error)
        misfit = (error * pull).sum(axis=(1, 2))
        surprise = misfit + np.linalg.slogdet(total)[1] + _TAIL * (1 / strain + np.log(strain) - 1)
        log_weights = guesses.log_weights - surprise / 2

        step = guesses.means + (spread.mT @ pull)[..., 0] - states
        length = np.maximum(
            np.abs(step[:, [CAPACITY, SOC]]).max(axis=1) / _SOC_REACH,
            np.abs(step[:, SCORES:]).max(axis=1) / _SCORE_REACH,
        )
        # Later steps are shortened, or they would hop to and fro over a corner of the curve.
        states = states + step / np.maximum(length, 1)[:, None] * (1 if steps < 3 else 0.6)
        kept = np.argsort(-log_weights, kind="stable")[: _MOST_GUESSES * (1 if steps else 2)]
        kept = kept[log_weights[kept] >= log_weights[kept[0]] - (40 if steps < 2 else 10)]
        used, left = strain[kept], (strain**2 * (pull.mT @ line.noise @ pull)[:, 0, 0])[kept]
        guesses, states = guesses[kept], states[kept]
        strain = np.maximum((_TAIL + left) / (_TAIL + 0.7 * error.shape[1]), 1)
        if length[kept].max() < _SETTLED and np.all(strain < 1.2 * used):
            break
    log_evidence = float(np.logaddexp.reduce(log_weights[kept]))
    weights = np.exp(log_weights[kept] - log_evidence)
    covariances = guesses.covariances - spread[kept].mT @ np.linalg.solve(total[kept], spread[kept])
    mean = weights @ states
    covariance = np.tensordot(weights, covariances, 1) + (states - mean).T * weights @ (states - mean)
    belief = Belief(mean, (covariance + covariance.T) / 2)
    return Lesson(belief, log_evidence, float(misfit[kept[0]] * used[0] / error.shape[1]))
