"""A model learned from packs of one type, and the measure of whether it predicts other packs better."""

from collections.abc import Sequence

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.health import traits
from cellfleet.estimators.health.knowledge import Knowledge
from cellfleet.estimators.health.learning import learn
from cellfleet.estimators.health.population import Population, anode_of, population_of
from cellfleet.estimators.health.visits import Life, Visit, choose_visits
from cellfleet.estimators.health.voltage import own_electrodes_v
from cellfleet.estimators.lithium.model import LithiumModel, OcvCurve
from cellfleet.estimators.lithium.tables import CURVE_SOCS

_FOLDS = 2
_LEAST_RISE_V = 2e-5


def learn_model(lives: Sequence[Life], start: LithiumModel, capacity_ah: float) -> LithiumModel:
    """`start` is the chemistry's built-in model, and `capacity_ah` a new cell's."""
    by_pack = choose_visits(lives, capacity_ah)
    if not by_pack:
        raise InputError(
            f"no charge or drive moves a tenth of {capacity_ah:g} Ah without a break: "
            "check the capacity and the current's unit, or log for longer"
        )
    learned = _learned(by_pack, start, capacity_ah)
    if learned is None:
        raise InputError(f"no {start.chemistry} cell of {capacity_ah:g} Ah fits these logs: check both, and the sign")
    swings, tests = (
        sum(len(visit.swings) for visits in by_pack for visit in visits),
        sum(len(life.tests) for life in lives),
    )
    return start.model_copy(
        update={
            "format_version": 2,
            "capacity_ah": capacity_ah,
            "generic": False,
            "source": f"Learned from {swings} charges and drives of {len(by_pack)} packs, and {tests} capacity tests.",
            "ocv": _new_curve(learned),
            "capacity_sd": 0.0,
            "ageing": learned.to_ageing(anode_of(start), len(by_pack)),
        }
    )


def left_out_gain(
    lives: Sequence[Life], start: LithiumModel, capacity_ah: float, until_s: float = np.inf
) -> float | None:
    """How much better than `start` a learned model predicts packs that it has not seen, in log evidence per pack.

    It learns from what was known by `until_s`, and is judged on everything. None if fewer than two packs can teach.
    """
    lives = [life for life in lives if choose_visits([life], capacity_ah)]
    if len(lives) < _FOLDS:
        return None
    gain = 0.0
    for fold in range(_FOLDS):
        teachers = [life.until(until_s) for place, life in enumerate(lives) if place % _FOLDS != fold]
        if learned := _learned(choose_visits(teachers, capacity_ah), start, capacity_ah):
            for visits in choose_visits(lives[fold::_FOLDS], capacity_ah):
                for population, sign in ((learned, 1), (population_of(start), -1)):
                    gain += sign * float(np.mean([log_evidence(population, visit, capacity_ah) for visit in visits]))
    return gain / len(lives)


def log_evidence(population: Population, visit: Visit, rating_ah: float | None) -> float:
    """How well a model predicts a pack's swings, and then its tested capacity."""
    known = Knowledge.before_any(population, rating_ah).after_each(visit.swings)
    if not (visit.test and rating_ah):
        return known.memory.log_evidence
    expected, sd = known.belief.capacity()
    error, variance = np.log(visit.test.capacity_ah / rating_ah) - expected, sd**2 + visit.test.share_sd**2
    return known.memory.log_evidence - float(error**2 / variance + np.log(variance)) / 2


def _learned(by_pack: list[list[Visit]], start: LithiumModel, capacity_ah: float) -> Population | None:
    return learn(population_of(start), [visit for visits in by_pack for visit in visits], capacity_ah, len(by_pack))


def _new_curve(population: Population) -> OcvCurve:
    soc, new = np.linspace(-0.1, 1.02, 113), population.mean[0]
    cathode_v, anode_v = own_electrodes_v(population.electrodes_v, new)
    cathode_stretch, anode_stretch = np.exp(new[traits.STRETCHES])
    ocv_v = np.interp(1 - (1 - soc) * cathode_stretch, CURVE_SOCS, cathode_v)
    ocv_v -= np.interp(soc * anode_stretch, CURVE_SOCS, anode_v)
    ocv_v = np.clip(ocv_v, 0, 5.9) + _LEAST_RISE_V * np.arange(len(soc))
    return OcvCurve(soc=tuple(soc.round(3)), voltage_v=tuple(ocv_v.round(6)))
