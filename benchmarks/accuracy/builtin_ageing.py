"""Teach the built-in lithium models how cells age and differ, from every measured type that has capacity tests.

python -m benchmarks.accuracy.builtin_ageing DATA
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.builtin_models import ANODES, write_model
from benchmarks.accuracy.measured import CellType, cell_types
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health.errors import Noise
from cellfleet.estimators.health.learning import learn
from cellfleet.estimators.health.population import AGEING, MAKES, untaught, with_covariance
from cellfleet.estimators.health.visits import choose_visits
from cellfleet.estimators.lithium import LithiumModel, builtin

# Of the spread that is assumed with no data, this much is kept for makes that are like none of those seen.
UNSEEN_SHARE = 0.7
# The measured types are small cells, and say little of a vehicle's resistance.
UNSEEN = MAKES.times(UNSEEN_SHARE)._replace(resistance=0.9)
# An unknown make also strays in ways that no mode holds.
UNSEEN_NOISE = Noise(at_rest=1.6, under_load=1.25)
SAME_CHEMISTRY_WEIGHT = 3.0
# Layered oxides on graphite age alike, and teach each other. Titanate and sodium-ion have no data of their own.
FAMILIES = (("nmc", "nca", "lco", "lmo"), ("lfp",), ("lto",), ("sodium-ion",))


class Lesson(NamedTuple):
    chemistry: str
    departure: Floats  # (2, TRAITS): from the untaught model of its chemistry


def lesson_of(kind: CellType) -> Lesson:
    start = untaught(builtin(kind.chemistry), ANODES[kind.chemistry])
    # A type that is tested over part of its range keeps its health, on the scale of its rating.
    by_pack = choose_visits([cell.life(kind.rated_ah / kind.new_ah) for cell in kind.cells], kind.rated_ah)
    learned = learn(start, [visit for visits in by_pack for visit in visits], kind.rated_ah, len(by_pack))
    return Lesson(kind.chemistry, learned.mean - start.mean)


def taught(model: LithiumModel, lessons: Mapping[str, Lesson]) -> LithiumModel:
    family = next(family for family in FAMILIES if model.chemistry in family)
    kin = [lesson for lesson in lessons.values() if lesson.chemistry in family]
    population = untaught(model, ANODES[model.chemistry])
    if kin:
        departures = np.array([lesson.departure for lesson in kin])
        weights = np.array([SAME_CHEMISTRY_WEIGHT if lesson.chemistry == model.chemistry else 1.0 for lesson in kin])
        usual = np.tensordot(weights, departures, 1) / (weights.sum() + 1)
        own = weights > 1  # a new cell says little of another chemistry's
        usual[0] = departures[own, 0].sum(axis=0) / (own.sum() + 1)
        apart = (departures - usual).reshape(len(kin), -1)
        covariance = population.spread(UNSEEN, AGEING.times(UNSEEN_SHARE)) + apart.T * weights @ apart / weights.sum()
        population = with_covariance(population, covariance, mean=population.mean + usual, noise=UNSEEN_NOISE)
    return model.model_copy(
        update={"format_version": 2, "ageing": population.to_ageing(ANODES[model.chemistry], len(kin))}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    lessons = {name: lesson_of(kind) for name, kind in cell_types(parser.parse_args().data).items()}
    for family in FAMILIES:
        for chemistry in family:
            write_model(taught(builtin(chemistry), lessons))


if __name__ == "__main__":
    main()
