"""A grade in words: why, and which test would settle a doubt."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.monitors.self_discharge import MOST_LAGGING
from cellfleet.estimators.reuse.concerns import named_by
from cellfleet.estimators.reuse.evidence import FIELDS, Table
from cellfleet.estimators.reuse.grading import (
    GRADES,
    MOST_CREDIBLE_SOH_C,
    UNFIT,
    Criterion,
    Grade,
    Verdict,
    grade,
    sds_of,
)
from cellfleet.estimators.reuse.measured import MODULES_TEST, OWN_TEST
from cellfleet.estimators.reuse.policy import Policy, Subject


class Explained(NamedTuple):
    grade: Grade
    reasons: list[str]  # the gravest first
    tests: list[str]
    verdicts: dict[str, str]


class _Wording(NamedTuple):
    name: str
    scale: float
    decimals: int
    unit: str
    measure: str = ""
    lacking: str = "no temperature was logged"


_NO_PEERS = "it needs the resistance of this cell and two others"
_TOO_SHORT = "the cell has not been followed for long enough"
_NO_VOLTAGES = "no cell voltages were logged"
_WORDINGS = {
    "soh_c": _Wording("Capacity", 100, 1, " %", " of new"),
    "soh_r": _Wording("Resistance against new", 1, 2, " times"),
    "resistance_ratio": _Wording("Resistance against the pack's typical cell", 1, 2, " times", "", _NO_PEERS),
    "self_discharge_per_month": _Wording(
        "Self-discharge",
        100,
        1,
        " %",
        " of its charge a month more than its neighbours'",
        "it takes a week or more with parked spells, beside two other cells",
    ),
    "fade_per_year": _Wording("Loss of capacity", 100, 1, " %", " a year", _TOO_SHORT),
    "hot_h": _Wording("Time above 45 °C", 1, 1, " h"),
    "temperature_max_c": _Wording("The highest temperature", 1, 0, " °C"),
    "cold_charge_cycles": _Wording("Charging below 0 °C", 1, 1, " full charges"),
    "over_voltage_h": _Wording("Time over the voltage limit", 60, 1, " min", "", _NO_VOLTAGES),
    "under_voltage_h": _Wording("Time under the voltage limit", 60, 1, " min", "", _NO_VOLTAGES),
    "extreme_readings": _Wording("The count of readings typical of a failing cell", 1, 0, "", "", _NO_VOLTAGES),
    "unread_h": _Wording("Time since the last valid voltage", 1, 1, " h", "", _NO_VOLTAGES),
}
_INSPECTION = "Inspection: look for swelling, leaks and heat damage, check the sensors, and read the BMS's fault log."
_TESTS: dict[Subject, str] = {
    "capacity": "Capacity test: charge fully, rest for an hour, and empty it over about three hours, at room "
    "temperature. In the vehicle, a trip from full to below 15 % helps too.",
    "resistance": "Pulse test: at half charge and room temperature, draw as many amps as the cell has Ah for 10 "
    "seconds, and divide the fall in voltage by the current.",
    "self-discharge": "Self-discharge test: charge fully, disconnect, and compare the voltage after 1 and 14 days.",
    "fade": "Cycling test: measure the capacity before and after 50 full cycles.",
    "temperature": _INSPECTION,
    "voltage": _INSPECTION,
}
_OUTCOMES = {
    Verdict.PASS: "within the limit of",
    Verdict.BORDERLINE: "too close to call against the limit of",
    Verdict.FAIL: "beyond the limit of",
}
_HEADS = ("hot_h", "over_voltage_h")
_LAGGING = "The cell stays behind when the others are full, which may be self-discharge."
_EVIDENCE_FIELDS = {"soh_c": "soh_c_evidence", "soh_r": "soh_r_evidence"}
_CAUSES = {float(evidence): evidence.reason for evidence in Evidence} | {
    float(Evidence.SMALL_SOC_SWING): "the charge has not yet moved far enough, between full and low, to measure it"
}
_BY_TEST = {OWN_TEST: " on the bench", MODULES_TEST: " on the bench, for its module as a whole"}


def explain(table: Table, policy: Policy) -> Iterator[Explained]:
    """For each cell of a table that has every field."""
    grading, sds = grade(table, policy), sds_of(policy)
    limits = [
        (criterion, criterion.limit(policy) or 0.0, codes.tolist()) for criterion, codes in grading.verdicts.items()
    ]
    for cell, column in enumerate(table.T.tolist()):
        figures, code = dict(zip(FIELDS, column, strict=True)), int(grading.grades[cell])
        missing = {subject for subject, flags in grading.missing.items() if flags[cell]}
        ranked, tests, verdicts = list(_findings(figures)), [], {}
        for criterion, limit, codes in limits:
            verdict = Verdict(codes[cell])
            verdicts[criterion.field] = verdict.name.lower()
            doubtful = verdict == Verdict.BORDERLINE or criterion.subject in missing
            if doubtful and code != UNFIT:
                tests.append(_TESTS[criterion.subject])
            # The criteria of one kind of harm are unknown together, so one of them says so for all.
            if (
                criterion.sd_field
                or verdict > Verdict.UNKNOWN
                or (verdict == Verdict.UNKNOWN and criterion.field in _HEADS)
            ):
                rank = 0 if verdict == Verdict.FAIL else 1 if doubtful else 2 if verdict == Verdict.PASS else 3
                ranked.append((rank, _sentence(criterion, verdict, figures, limit, sds)))
        history = [verdicts[criterion.field] for criterion, _, _ in limits if not criterion.sd_field]
        if history and set(history) == {"pass"} and not figures["alerts"] > 0:
            ranked.append((2, "Its past heat, cold charging and voltages are within the limits."))
        if code != UNFIT:
            tests += [_TESTS[concern.subject] for concern in named_by(figures["alerts"])]
        ranked.sort(key=lambda pair: pair[0])
        yield Explained(GRADES[code], [sentence for _, sentence in ranked], list(dict.fromkeys(tests)), verdicts)


def _findings(figures: dict[str, float]) -> Iterator[tuple[float, str]]:
    """What alerts and inspections say, each with its rank among the reasons."""
    if figures["inspected"] < 0:
        yield 0, "It failed its inspection."
    for concern in named_by(figures["alerts"]):
        yield 0.5, f"There is an alert for {concern.words}, and the cell has not been checked for it."
    for concern in named_by(figures["alerts_answered"]):
        yield 2.5, f"It had an alert for {concern.words}, and has been tested since."
    if figures["inspected"] > 0:
        yield 2.5, "It passed its inspection."


def _sentence(criterion: Criterion, verdict: Verdict, figures: dict[str, float], limit: float, sds: float) -> str:
    name, scale, decimals, unit, measure, lacking = _WORDINGS[criterion.field]
    if criterion.subject == "self-discharge" and figures["lagging_share"] >= MOST_LAGGING:
        return _LAGGING
    value = figures[criterion.field]
    reach = sds * figures[criterion.sd_field] if criterion.sd_field else 0.0
    if math.isnan(value + reach):
        return f"{name} is unknown: {_cause(criterion, figures) or lacking}."
    if verdict == Verdict.UNKNOWN:
        if criterion.field == "soh_r":
            return f"{name} is not known well enough: what these cells had when new is only roughly known."
        return f"{name} is not known well enough yet."
    if criterion.subject == "capacity":
        measure += _BY_TEST.get(figures["capacity_tested"], "")
    amount = f"{value * scale:z.{decimals}f}" + (f" ± {reach * scale:.{decimals}f}" if criterion.sd_field else "")
    if criterion.subject == "capacity" and value > MOST_CREDIBLE_SOH_C:
        return f"{name} is {amount}{unit}{measure}, which is not credible: check the pack's rating and cell model."
    outcome = _OUTCOMES[verdict]
    if verdict == Verdict.BORDERLINE and not criterion.condemns:
        outcome = _OUTCOMES[Verdict.FAIL]
    if criterion.is_floor:
        outcome = outcome.replace("within", "above").replace("beyond", "below")
    if verdict == Verdict.PASS and criterion.when_new == 0 and value < reach:
        # A rate within its own error of none may even be negative, which would only puzzle.
        amount = f"at most {(max(value, 0) + reach) * scale:.{decimals}f}"
    return f"{name} is {amount}{unit}{measure}, {outcome} {limit * scale:g}{unit}."


def _cause(criterion: Criterion, figures: dict[str, float]) -> str | None:
    if math.isnan(figures["soh_c_evidence"]):
        return "there are no estimates since the cell was installed"
    if criterion.field not in _EVIDENCE_FIELDS:
        on_board = math.isnan(figures["logged_h"]) and criterion.subject != "resistance"
        return "the vehicle sends estimates, not readings" if on_board else None
    return _CAUSES.get(figures[_EVIDENCE_FIELDS[criterion.field]]) or "the vehicle gave no reason"
