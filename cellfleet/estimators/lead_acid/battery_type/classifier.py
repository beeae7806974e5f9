"""A cubic boundary between ordinary and start-stop batteries of one case width."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.battery_type.pulse import Traits

BatteryType: TypeAlias = Literal["ordinary", "start-stop"]
CaseWidth: TypeAlias = Annotated[int, Field(ge=1, le=2000)]

# The powers of Rohm, Rct1 and C1 that go with A0 to A19, in the published order.
POWERS = np.array(
    [
        [int(digit) for digit in term]
        for term in "000 300 030 003 210 201 120 102 021 012 111 200 020 002 110 101 011 100 010 001".split()  # noqa: SIM905
    ]
)
MAX_MODELS = 200
STARTER_WARNING = (
    "This is only a hint: it comes from a comparison with four published batteries of this size. "
    "Examples from your own fleet would make it surer."
)

_WIDTH_TOLERANCE_MM = 3  # data sheets give one case as 127 or 129 mm, and 173 or 175
_REACH = 0.3  # the distance in log traits beyond which a cubic is not to be trusted
_CORNERS = 1.2 * np.array(list(product((-1, 1), repeat=3)))  # each about 2 sd from the middle


class Validation(Checked):
    """How the batteries fared with classifiers that had seen none of their battery model."""

    right: int
    wrong: int
    abstained: int
    accuracy: float | None = Field(description="Of the answers given.")
    accuracy_if_forced: float | None = Field(description="Of the boundary alone, with no abstaining.")


class Classifier(Checked):
    case_width_mm: CaseWidth
    coefficients: tuple[float, ...] = Field(
        min_length=20, max_length=20, description="A0 to A19, for Ω and F. A positive sum is start-stop."
    )
    landmarks: tuple[Traits, ...] = Field(
        min_length=1, max_length=MAX_MODELS, description="The mean of each battery model trained on."
    )
    batteries: int
    training_errors: int
    cross_validation: Validation | None = None
    warning: str | None = None

    def decision(self, traits: Floats) -> Floats:
        values: Floats = (traits[..., None, :] ** POWERS).prod(axis=-1) @ self.coefficients
        return values

    def classify(self, traits: Floats, relative_sd: Floats) -> tuple[BatteryType | None, str | None]:
        """The type, or else why it is unknown."""
        landmarks = np.array([landmark.array() for landmark in self.landmarks])
        if np.linalg.norm(np.log(traits / landmarks), axis=1).min() > _REACH:
            return None, "the battery is unlike any that the classifier was trained on"
        sides = self.decision(traits * np.exp(_CORNERS * relative_sd)) > 0
        if sides.any() != sides.all():
            return None, "the battery is too near the boundary for so uncertain a measurement"
        return ("start-stop" if sides[0] else "ordinary"), None


class ClassifierFile(Checked):
    format_version: Literal[1] = 1
    classifiers: tuple[Classifier, ...]


@cache
def starters() -> tuple[Classifier, ...]:
    """Made by `python -m benchmarks.accuracy.battery_type --write-starter`."""
    return ClassifierFile.model_validate_json(files(__package__).joinpath("starter.json").read_bytes()).classifiers


def classifier_for(case_width_mm: int, trained: Iterable[Classifier] = ()) -> Classifier | None:
    """The operator's own for this width, or else the starter."""
    for choice in (trained, starters()):
        near = [one for one in choice if abs(one.case_width_mm - case_width_mm) <= _WIDTH_TOLERANCE_MM]
        if near:
            return min(near, key=lambda one: abs(one.case_width_mm - case_width_mm))
    return None
