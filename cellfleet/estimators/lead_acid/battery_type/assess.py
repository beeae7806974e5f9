"""What a battery's captures say over time: its type, and whether it has been swapped for another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import ValidationError

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid.battery_type.classifier import BatteryType, Classifier, classifier_for
from cellfleet.estimators.lead_acid.battery_type.pulse import CORRECTION_DOUBT, Pulse, Traits

EVENT_KINDS = ("crank", "pulse")

_YOUNG_CAPTURES = 30
_BEST_CAPTURES = 5
_REPEATABILITY = 0.02
_COMPARED_BEFORE, _COMPARED_AFTER = 5, 2
_SWAP_IN_SD = 4.5
_WORSE = np.array([1, 1, -1])  # wear raises both resistances, and shrinks the double layer with the plates' area
_AGEING_PER_S = 0.4 / (365 * 86_400)  # what any battery may do
_FAILING_PER_S = np.log(2) / (14 * 86_400)  # one that is failing can double its resistance in a fortnight
_UNEVEN = 1.5  # by which one trait may then outrun another
_TREND_CAPTURES = 8


@dataclass(frozen=True, slots=True)
class Assessment:
    type: BatteryType | None = None
    unknown: str | None = None  # why there is no type
    wrong_type: bool = False  # an ordinary battery in a start-stop vehicle
    warning: str | None = None  # to be shown wherever the type is
    traits: Traits | None = None  # at 25 °C and full charge
    relative_sd: tuple[float, ...] | None = None
    captures: int = 0  # of the present battery
    since_s: float | None = None  # its first capture
    swapped_s: float | None = None  # the same, if it seems to have replaced another with no record of that


def assess(events: Sequence[Event], spec: PackSpec, trained: Iterable[Classifier] = (), cell: int = 1) -> Assessment:
    """From a pack's crank and pulse events, oldest first."""
    fitted_s = fitted_at_s(spec, cell)
    found = [(event.time_s, pulse) for event in events if event.time_s >= fitted_s and (pulse := _pulse(event, cell))]
    if not found:
        return Assessment(unknown="no crank or pulse has been captured fast and cleanly enough yet")
    time_s, pulses = np.array([time_s for time_s, _ in found]), [pulse for _, pulse in found]
    first = last_swap(time_s, pulses)
    # A worn start-stop battery looks like an ordinary one, so the type is judged from its youth.
    traits, relative_sd = combine(pulses[first : first + _YOUNG_CAPTURES])
    battery_type, unknown, warning = judge(traits, relative_sd, spec.case_width_mm, trained)
    return Assessment(
        type=battery_type,
        unknown=unknown,
        wrong_type=spec.start_stop and battery_type == "ordinary",
        warning=warning,
        traits=Traits.of(traits),
        relative_sd=tuple(relative_sd.round(4).tolist()),
        captures=len(pulses) - first,
        since_s=float(time_s[first]),
        swapped_s=float(time_s[first]) if first else None,
    )


def fitted_at_s(spec: PackSpec, cell: int) -> float:
    """When the battery was last replaced, by the operator's record."""
    return max((change.time_s for change in spec.replacements if change.cell == cell), default=-np.inf)


def judge(
    traits: Floats, relative_sd: Floats, case_width_mm: int | None, trained: Iterable[Classifier]
) -> tuple[BatteryType | None, str | None, str | None]:
    """The type, why it is unknown, and the classifier's warning."""
    if case_width_mm is None:
        return None, "the battery's case_width_mm is not given", None
    classifier = classifier_for(case_width_mm, trained)
    if classifier is None:
        return None, f"no classifier has been trained for a case width of {case_width_mm} mm", None
    return *classifier.classify(traits, relative_sd), classifier.warning


def combine(pulses: Sequence[Pulse]) -> tuple[Floats, Floats]:
    """The traits by the surest few captures. Their errors are mostly shared, so the sd does not shrink."""
    variances = np.array([_variance(pulse, pulse.log_correction()) for pulse in pulses])
    best = np.argsort(variances.sum(axis=1), kind="stable")[:_BEST_CAPTURES]
    traits = np.median([pulses[index].corrected.array() for index in best], axis=0)
    return traits, np.sqrt(np.median(variances[best], axis=0))


def last_swap(time_s: Floats, pulses: Sequence[Pulse]) -> int:
    """The first capture of the present battery: after the last jump that lasted and that nothing explains."""
    logs = np.log([pulse.corrected.array() for pulse in pulses])
    corrections = np.array([pulse.log_correction() for pulse in pulses])
    first = 0
    for change in (1 + np.flatnonzero(np.abs(np.diff(logs, axis=0)).max(axis=1) > 3 * _REPEATABILITY)).tolist():
        before, after = slice(max(first, change - _COMPARED_BEFORE), change), range(change, change + _COMPARED_AFTER)
        if change - first < 2 or after.stop > len(pulses):
            continue
        jumps = logs[after] - np.median(logs[before], axis=0)
        apart_s = time_s[after] - np.median(time_s[before])
        usual = np.median(corrections[before], axis=0)
        sds = np.sqrt([_variance(pulses[index], corrections[index] - usual) for index in after])
        # An ordinary battery differs from a start-stop one as a worn one does. But only a failing one goes on changing.
        earlier, later = logs[max(first, change - _TREND_CAPTURES) : change], logs[change : change + _TREND_CAPTURES]
        is_steady = len(later) == _TREND_CAPTURES and not (_is_worsening(earlier) or _is_worsening(later))
        sizes = (jumps - _wear(jumps, apart_s, may_be_failing=not is_steady)) / sds
        if np.linalg.norm(sizes, axis=1).min() > _SWAP_IN_SD and sizes[0] @ sizes[-1] > 0:
            first = change
    return first


def _is_worsening(logs: Floats) -> bool:
    half = len(logs) // 2
    return bool((_WORSE * (np.median(logs[-half:], axis=0) - np.median(logs[:half], axis=0))).min() >= _REPEATABILITY)


def _wear(jumps: Floats, apart_s: Floats, may_be_failing: bool) -> Floats:
    """The part of each jump that wear explains. A failing battery worsens in all three traits."""
    worse = _WORSE * jumps
    failing = np.minimum(_UNEVEN * worse.min(axis=1), _FAILING_PER_S * apart_s) * may_be_failing
    wear: Floats = _WORSE * worse.clip(0, np.maximum(failing, _AGEING_PER_S * apart_s)[:, None])
    return wear


def _variance(pulse: Pulse, log_correction: Floats) -> Floats:
    return np.square(pulse.relative_sd) + (CORRECTION_DOUBT * log_correction) ** 2 + _REPEATABILITY**2


def _pulse(event: Event, cell: int) -> Pulse | None:
    """Events may come from a vehicle, so nothing in them is taken on trust."""
    try:
        return Pulse.model_validate(event.data.get("pulse")) if event.data.get("cell") == cell else None
    except ValidationError:
        return None
