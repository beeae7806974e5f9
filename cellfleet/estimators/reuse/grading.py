"""Grades for any number of cells at once, on the cautious end of each interval."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from statistics import NormalDist
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.samples import Flags
from cellfleet.estimators.monitors.self_discharge import MOST_LAGGING
from cellfleet.estimators.reuse.evidence import ROW, Table
from cellfleet.estimators.reuse.policy import Policy, Subject

Grade: TypeAlias = Literal["fit", "needs-test", "unfit"]
Codes: TypeAlias = NDArray[np.int8]

GRADES: tuple[Grade, ...] = get_args(Grade)
FIT, NEEDS_TEST, UNFIT = range(3)
MOST_CREDIBLE_SOH_C = 1.1  # above this, the rating, the current sensor or the cell model is wrong
_ROUGHEST_TEST_SD = 0.02  # of SOH_C: a test that is less sure than this counts as an estimate
NOTICE = (
    "This is pre-screening: a first sorting from the vehicles' data. It does not replace the physical tests "
    "that a standard such as UL 1974 asks for before a cell is reused."
)


class Verdict(IntEnum):
    PASS = 0  # even the cautious end of the interval is within the limit
    UNKNOWN = 1  # there is no estimate, or one too vague to say anything
    BORDERLINE = 2
    FAIL = 3  # even the hopeful end is beyond the limit


@dataclass(frozen=True)
class Criterion:
    field: str
    subject: Subject
    when_new: float = 0.0
    is_floor: bool = False
    condemns: bool = True  # False where a faulty sensor looks the same

    @cached_property
    def sd_field(self) -> str | None:
        return f"{self.field}_sd" if f"{self.field}_sd" in ROW else None

    def limit(self, policy: Policy) -> float | None:
        limit: float | None = getattr(policy, f"{'min' if self.is_floor else 'max'}_{self.field.replace('_max', '')}")
        return limit


CAPACITY = Criterion("soh_c", "capacity", 1.0, is_floor=True)
CRITERIA = (
    CAPACITY,
    Criterion("soh_r", "resistance", 1.0),
    Criterion("resistance_ratio", "resistance", 1.0),
    Criterion("self_discharge_per_month", "self-discharge"),
    Criterion("fade_per_year", "fade"),
    Criterion("hot_h", "temperature"),
    Criterion("temperature_max_c", "temperature"),
    Criterion("cold_charge_cycles", "temperature"),
    Criterion("over_voltage_h", "voltage"),
    Criterion("under_voltage_h", "voltage"),
    Criterion("extreme_readings", "voltage", condemns=False),
    Criterion("unread_h", "voltage", condemns=False),
)
# Once the test that a subject calls for has been made, there is no other to ask for.
_SEEN_ON_A_BENCH: dict[Subject, str] = {
    "resistance": "resistance_tested",
    "temperature": "inspected",
    "voltage": "inspected",
}


@dataclass(frozen=True, slots=True)
class Grading:
    grades: Codes  # places in GRADES
    verdicts: dict[Criterion, Codes]  # of the criteria that the policy checks
    missing: dict[Subject, Flags]  # what must be known, and is not


def sds_of(policy: Policy) -> float:
    """How many standard deviations the cautious end lies from the estimate."""
    return NormalDist().inv_cdf(policy.confidence)


def grade(table: Table, policy: Policy) -> Grading:
    verdicts = {
        criterion: _judge(table, criterion, limit, policy)
        for criterion in CRITERIA
        if (limit := criterion.limit(policy)) is not None
    }
    missing: dict[Subject, Flags] = {}
    for criterion, verdict in verdicts.items():
        # One known measure of a subject is enough: a generic model knows resistance only against the peers.
        if criterion.subject in ("capacity", *policy.must_be_known):
            missing[criterion.subject] = missing.get(criterion.subject, True) & (verdict == Verdict.UNKNOWN)
    for subject in missing.keys() & _SEEN_ON_A_BENCH.keys():
        missing[subject] &= ~(table[ROW[_SEEN_ON_A_BENCH[subject]]] > 0)
    worst = np.maximum.reduce(list(verdicts.values()))
    doubtful = np.logical_or.reduce([worst == Verdict.BORDERLINE, table[ROW["alerts"]] > 0, *missing.values()])
    unfit = (worst == Verdict.FAIL) | (table[ROW["inspected"]] < 0)
    return Grading(np.where(unfit, UNFIT, doubtful).astype(np.int8), verdicts, missing)


def _judge(table: Table, criterion: Criterion, limit: float, policy: Policy) -> Codes:
    value = table[ROW[criterion.field]]
    # An estimate that is better than new is off by at least that much, so it earns no margin.
    excess = limit - value if criterion.is_floor else np.maximum(value, criterion.when_new) - limit
    sd = np.abs(table[ROW[criterion.sd_field]]) if criterion.sd_field else np.float32(0)
    reach = sds_of(policy) * sd
    if criterion.subject == "capacity":
        # The limit is one on what a bench measures, and no further test could settle a close call.
        reach = np.where((table[ROW["capacity_tested"]] > 0) & (sd <= _ROUGHEST_TEST_SD), 0, reach)
    # An interval that spans most of the way from new to the limit would make every cell borderline.
    suspect = excess > (0 if criterion.subject in policy.must_be_known else sd)
    telling = (2 * reach < abs(limit - criterion.when_new)) | suspect | criterion.is_floor
    verdict = np.full(len(value), Verdict.UNKNOWN, np.int8)
    verdict[telling & (excess > -reach)] = Verdict.BORDERLINE
    verdict[excess <= -reach] = Verdict.PASS
    verdict[excess > reach] = Verdict.FAIL if criterion.condemns else Verdict.BORDERLINE
    if not criterion.condemns:
        verdict[table[ROW["inspected"]] > 0] = Verdict.PASS
    if criterion.subject == "capacity":
        verdict[value > MOST_CREDIBLE_SOH_C] = Verdict.BORDERLINE
    if criterion.subject == "self-discharge":
        verdict[table[ROW["lagging_share"]] >= MOST_LAGGING] = Verdict.BORDERLINE
    return verdict
