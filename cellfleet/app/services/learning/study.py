"""One study of a type's packs. It takes a core for many seconds, so it runs in a process of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cellfleet.estimators import lithium
from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import CapacityTest, LithiumChemistry
from cellfleet.estimators.health.siblings import learn_model, left_out_gain
from cellfleet.estimators.health.swings import Swing
from cellfleet.estimators.health.visits import Life

_TIE = 1.0  # in log evidence per pack


class Teacher(NamedTuple):
    swings: list[Event]
    current_sign: int
    tests: list[CapacityTest]  # of its mean cell
    taught_until_s: float  # how much of it the adopted version had


class Question(NamedTuple):
    chemistry: LithiumChemistry
    capacity_ah: float
    teachers: list[Teacher]
    has_rival: bool  # a version that was adopted before, which the new one must beat
    may_tie: bool


class Answer(NamedTuple):
    outcome: str
    gain: float = 0.0
    document: str | None = None  # of a model to adopt


@dataclass(frozen=True, slots=True)
class _Taught(Life):
    """Packs come with logs of the past, so the moment that a version was made is another time on each pack's clock."""

    taught_until_s: float = math.inf

    def until(self, time_s: float) -> Life:
        return Life.until(self, self.taught_until_s if math.isfinite(time_s) else time_s)


def answer(question: Question) -> Answer:
    start, capacity_ah = lithium.builtin(question.chemistry), question.capacity_ah
    lives: Sequence[Life] = [
        _Taught([Swing.from_event(event, sign) for event in swings], tests, until_s)
        for swings, sign, tests, until_s in question.teachers
    ]
    gain = left_out_gain(lives, start, capacity_ah)
    if gain is None:
        return Answer("Learning needs two packs that have each been charged or driven by a tenth of their capacity.")
    if not gain > 0:
        return Answer("A learned model did not predict other packs better than the built-in one.")
    if question.has_rival:
        until_s = max(0.0, *(teacher.taught_until_s for teacher in question.teachers))
        if gain <= (left_out_gain(lives, start, capacity_ah, until_s) or 0.0) - question.may_tie * _TIE:
            return Answer("The new data did not improve on the model that was learned before.", gain)
    try:
        model = learn_model(lives, start, capacity_ah)
    except InputError as error:
        return Answer(f"Nothing could be learned: {error}.")
    return Answer(model.source, gain, model.model_dump_json())
