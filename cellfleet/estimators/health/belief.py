"""What is believed of a pack's median cell, and how a swing's readings depend on it."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import errors, traits
from cellfleet.estimators.health.course import Course
from cellfleet.estimators.health.population import Population
from cellfleet.estimators.health.voltage import respond

(
    CAPACITY,  # the log of today's capacity over the nominal one
    FADE,  # the log of the cell's new capacity over today's
    OFFSET,  # of the current sensor, as a C-rate
    BIAS,  # what a test would find beyond CAPACITY, for reasons that the voltage does not show
    SOC,  # where a swing begins; this and the next two belong to one swing
    EARLIER_RATE,
    FIRST_BRANCH,
    SCORES,  # the first of the cell's places along the population's modes
) = range(8)

FADE_RANGE = (-0.05, 0.8)  # beyond it, a cell's shape is taken to change no further
OFFSET_SD_C = 0.003
BIAS_SD = 0.01


class Belief(NamedTuple):
    mean: Floats
    covariance: Floats

    def sd(self, state: int) -> float:
        return float(np.sqrt(self.covariance[state, state]))

    def capacity(self) -> tuple[float, float]:
        """The log of what a test would find over the nominal capacity, and its sd."""
        tested = [CAPACITY, BIAS]
        return float(self.mean[tested].sum()), float(np.sqrt(self.covariance[tested][:, tested].sum()))

    def tested(self, log_capacity: float, variance: float) -> "Belief":
        (mean, sd), shared = self.capacity(), self.covariance[CAPACITY] + self.covariance[BIAS]
        gain = shared / (sd**2 + variance)
        return Belief(self.mean + gain * (log_capacity - mean), self.covariance - np.outer(gain, shared))

    def faded(self, fade: float, variance: float) -> "Belief":
        along = np.zeros(len(self.mean))
        along[[CAPACITY, FADE]] = -1, 1
        return Belief(self.mean + fade * along, self.covariance + variance * np.outer(along, along))


def first_belief(population: Population, size_sd: float) -> Belief:
    """`size_sd` is the doubt of the nominal capacity as the new cell's."""
    variances = np.ones(SCORES + population.modes.shape[2])
    variances[[CAPACITY, FADE, OFFSET, BIAS]] = size_sd**2, 0, OFFSET_SD_C**2, BIAS_SD**2
    return Belief(np.zeros(len(variances)), np.diag(variances)).faded(population.fade[0], population.fade[1] ** 2)


def traits_of(population: Population, states: Floats) -> tuple[Floats, Floats]:
    """The traits of cells with these states, each (cells, TRAITS), and their change with fade."""
    new, ageing = population.mean[:, None] + states[:, SCORES:] @ population.modes.transpose(0, 2, 1)
    own = new + np.clip(states[:, FADE, None], *FADE_RANGE) * ageing
    own[:, traits.RESISTANCES] -= states[:, [CAPACITY, FADE]].sum(axis=1, keepdims=True)  # a larger cell has less
    return own, ageing


def by_states(population: Population, states: Floats, ageing: Floats, by_traits: Floats) -> Floats:
    """Turn derivatives by the traits, (cells, readings, TRAITS), into those by the states."""
    fade = np.clip(states[:, FADE], *FADE_RANGE)
    derivatives = np.zeros((*by_traits.shape[:2], states.shape[1]))
    new, aged = (by_traits.reshape(-1, traits.TRAITS) @ population.modes).reshape(2, *by_traits.shape[:2], -1)
    derivatives[..., SCORES:] = new + fade[:, None, None] * aged
    derivatives[..., FADE] = (by_traits @ ageing[..., None])[..., 0] * (fade == states[:, FADE])[:, None]
    derivatives[..., [CAPACITY, FADE]] -= by_traits[..., traits.RESISTANCES].sum(axis=2, keepdims=True)
    return derivatives


def moved_soc(net: Floats, hours: Floats, states: Floats, own: Floats) -> tuple[Floats, Floats]:
    """How far the SOC has come at each point, and the SOC of a unit of nominal capacity."""
    per_nominal = np.exp(-states[:, CAPACITY, None] - own[:, traits.UNTESTED, None])
    return (net - states[:, OFFSET, None] * hours) * per_nominal, per_nominal


class Linearised(NamedTuple):
    """A swing's voltages, for several cells: each (cells, readings, ...)."""

    error: Floats
    by_states: Floats  # by those before SCORES, with the traits held
    by_traits: Floats
    noise: Floats


def linearise(course: Course, electrodes_v: Floats, noise: errors.Noise, states: Floats, own: Floats) -> Linearised:
    moved, per_nominal = moved_soc(course.net, course.hours, states, own)
    soc = states[:, SOC, None] + moved
    response = respond(course, electrodes_v, own, soc, states[:, EARLIER_RATE:SCORES])
    slope_v, by = response.slope_v, np.zeros((*soc.shape, SCORES))
    by[..., CAPACITY], by[..., OFFSET], by[..., SOC] = -slope_v * moved, -slope_v * course.hours * per_nominal, slope_v
    by[..., EARLIER_RATE], by[..., FIRST_BRANCH] = response.by_earlier_rate, response.by_first_branch
    response.by_traits[..., traits.UNTESTED] = by[..., CAPACITY]
    covariance = errors.outer(slope_v) * errors.miscount(course) + errors.model_errors(course, response, soc, noise)
    return Linearised(course.voltage_v - response.voltage_v, by, response.by_traits, covariance)


def counted_on(population: Population, belief: Belief, net: float, hours: float, variance: float) -> Belief:
    """Move the SOC to the end of a swing, where the next begins."""
    states = belief.mean[None]
    own, ageing = traits_of(population, states)
    moved, per_nominal = (value.item() for value in moved_soc(np.array([net]), np.array([hours]), states, own))
    by_traits = -moved * np.eye(1, traits.TRAITS, traits.UNTESTED)[None]
    change = np.eye(len(belief.mean))
    change[SOC] += by_states(population, states, ageing, by_traits)[0, 0]
    change[SOC, [CAPACITY, OFFSET]] = -moved, -hours * per_nominal
    mean, covariance = belief.mean.copy(), change @ belief.covariance @ change.T
    mean[SOC] += moved
    covariance[SOC, SOC] += variance
    return Belief(mean, covariance)
