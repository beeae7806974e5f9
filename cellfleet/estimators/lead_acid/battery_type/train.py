"""Trains a cubic-kernel SVM for each case width, and expands it into 20 coefficients."""

import warnings
from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.battery_type.classifier import (
    MAX_MODELS,
    POWERS,
    BatteryType,
    CaseWidth,
    Classifier,
    Validation,
)
from cellfleet.estimators.lead_acid.battery_type.pulse import Traits

MAX_BATTERIES = 5000
MAX_WIDTHS = 20

_GAMMA = 1 / 3
_PENALTY = 10.0
_MOST_FOLDS = 20
_MOST_ITERATIONS = 100_000
_MEASURING_SD = np.full(3, 0.02)


class BatteryLabel(Checked):
    model: str = Field(min_length=1, max_length=200, description="Maker and size. Validation leaves it out whole.")
    type: BatteryType
    case_width_mm: CaseWidth


class LabelledBattery(BatteryLabel, Traits):
    """A battery of known type, with its traits at 25 °C and full charge."""


def train(batteries: Sequence[LabelledBattery]) -> list[Classifier]:
    """One classifier for each case width among the batteries."""
    widths = sorted({battery.case_width_mm for battery in batteries})
    if not 0 < len(batteries) <= MAX_BATTERIES or len(widths) > MAX_WIDTHS:
        raise InputError(f"training takes 1 to {MAX_BATTERIES:,} batteries, of at most {MAX_WIDTHS} case widths")
    classifiers = []
    for width in widths:
        own = [battery for battery in batteries if battery.case_width_mm == width]
        _check(own)
        classifiers.append(_classifier(own).model_copy(update={"cross_validation": _cross_validate(own)}))
    return classifiers


def fit_svm(traits: Floats, start_stop: Sequence[bool]) -> Any:
    """A scikit-learn pipeline. It is imported here because only training needs it, and it loads slowly."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    svm = SVC(
        C=_PENALTY, kernel="poly", degree=3, gamma=_GAMMA, coef0=1, class_weight="balanced", max_iter=_MOST_ITERATIONS
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # validation shows the harm
        return make_pipeline(StandardScaler(), svm).fit(traits, start_stop)


def expand(pipeline: Any) -> Floats:
    """Each support vector adds a multiple of (slopes·traits + offset)³; collect the terms of their sum."""
    scaler, svm = pipeline
    slopes = _GAMMA * svm.support_vectors_ / scaler.scale_
    factors = np.column_stack([slopes, 1 - slopes @ scaler.mean_])
    powers = np.column_stack([POWERS, 3 - POWERS.sum(axis=1)])
    orderings = 6 / np.vectorize(factorial)(powers).prod(axis=1)
    coefficients: Floats = orderings * (svm.dual_coef_[0] @ (factors[:, None] ** powers).prod(axis=2))
    coefficients[0] += svm.intercept_[0]
    return coefficients


def _check(batteries: Sequence[LabelledBattery]) -> None:
    width = f"case width {batteries[0].case_width_mm} mm"
    if len({battery.type for battery in batteries}) < 2:
        raise InputError(f"{width} has only {batteries[0].type} batteries; training needs both types")
    types: dict[str, BatteryType] = {}
    for battery in batteries:
        if types.setdefault(battery.model, battery.type) != battery.type:
            raise InputError(f"the battery model {battery.model!r} is labelled as both types")
    if len(types) > MAX_MODELS:
        raise InputError(f"{width} has {len(types)} battery models; at most {MAX_MODELS} are allowed")


def _classifier(batteries: Sequence[LabelledBattery]) -> Classifier:
    traits = np.array([battery.array() for battery in batteries])
    start_stop = [battery.type == "start-stop" for battery in batteries]
    models = np.array([battery.model for battery in batteries])
    pipeline = fit_svm(traits, start_stop)
    return Classifier(
        case_width_mm=batteries[0].case_width_mm,
        coefficients=expand(pipeline).tolist(),
        landmarks=tuple(Traits.of(traits[models == model].mean(axis=0)) for model in np.unique(models)),
        batteries=len(batteries),
        training_errors=int((pipeline.predict(traits) != start_stop).sum()),
    )


def _cross_validate(batteries: Sequence[LabelledBattery]) -> Validation:
    """A battery whose model is the only one of its type cannot be judged, and counts as an abstention."""
    models = sorted({(battery.type, battery.model) for battery in batteries})
    fold_of = {model: place % _MOST_FOLDS for place, (_, model) in enumerate(models)}
    answers, forced = [], []
    for fold in set(fold_of.values()):
        seen = [battery for battery in batteries if fold_of[battery.model] != fold]
        if len({battery.type for battery in seen}) < 2:
            continue
        classifier = _classifier(seen)
        for battery in (battery for battery in batteries if fold_of[battery.model] == fold):
            forced.append(bool(classifier.decision(battery.array()) > 0) == (battery.type == "start-stop"))
            if answer := classifier.classify(battery.array(), _MEASURING_SD)[0]:
                answers.append(answer == battery.type)
    return Validation(
        right=sum(answers),
        wrong=len(answers) - sum(answers),
        abstained=len(batteries) - len(answers),
        accuracy=round(sum(answers) / len(answers), 4) if answers else None,
        accuracy_if_forced=round(sum(forced) / len(forced), 4) if forced else None,
    )
