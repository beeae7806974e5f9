"""Which few capacity tests are likely to settle the most grades. See docs/methods/reuse.md."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.estimators.health.knowledge import TEST_SD
from cellfleet.estimators.reuse.evidence import ROW, Table, capacity_errors
from cellfleet.estimators.reuse.grading import CAPACITY, NEEDS_TEST, Verdict, grade, sds_of
from cellfleet.estimators.reuse.measured import shared_error_after
from cellfleet.estimators.reuse.policy import Policy

# A used cell that has no estimate yet: its likely SOH_C, and how far it and its whole pack may be from that.
_UNSEEN_SOH_C, _UNSEEN_OWN_SD, _UNSEEN_SHARED_SD = 0.85, 0.03, 0.1
_LEAST_WORTH = 0.25  # grades that a test must be expected to settle
_MOST_TRIED = 12  # cells of one batch, spread over its range of capacities


class Batch(NamedTuple):
    """Cells that were estimated together."""

    table: Table
    is_final: bool  # no estimator will see them again, so one without an estimate learns nothing from the others


class Suggestion(NamedTuple):
    batch: int
    cell: int  # a column of its table
    settles: float  # grades, expected, beyond what the suggestions before it do


def in_doubt(table: Table, policy: Policy) -> Flags:
    """The cells that need a test of their capacity, and have not just had one."""
    grading = grade(table, policy)
    doubtful: Flags = (grading.grades == NEEDS_TEST) & (grading.verdicts[CAPACITY] != Verdict.PASS)
    doubtful &= ~(table[ROW["capacity_tested"]] > 0)
    return doubtful


def suggest(batches: Sequence[Batch], policy: Policy, count: int) -> list[Suggestion]:
    """The best first. What a test teaches other packs of the type is not counted."""
    plans = (_plan(number, batch, policy) for number, batch in enumerate(batches))
    return list(islice(heapq.merge(*plans, key=lambda suggestion: -suggestion.settles), count))


def _plan(number: int, batch: Batch, policy: Policy) -> Iterator[Suggestion]:
    table = batch.table[:, cells := np.flatnonzero(in_doubt(batch.table, policy))].copy()
    soh_c = table[ROW["soh_c"]].astype(np.float64)
    own_sd, shared_sd = capacity_errors(table)
    unseen = ~np.isfinite(soh_c + own_sd + shared_sd) | (soh_c <= 0)
    soh_c[unseen], own_sd[unseen], shared_sd[unseen] = _UNSEEN_SOH_C, _UNSEEN_OWN_SD, _UNSEEN_SHARED_SD
    if batch.is_final:
        own_sd[unseen], shared_sd[unseen] = np.hypot(_UNSEEN_OWN_SD, _UNSEEN_SHARED_SD), 0
    table[ROW["soh_c"]], table[ROW["soh_c_sd"]] = 1, 0
    may_pass = grade(table, policy.model_copy(update={"min_soh_c": 0.0})).grades != NEEDS_TEST
    margin, sds = np.log(soh_c / policy.min_soh_c), sds_of(policy)

    def settled(tested: list[int]) -> float:
        _, variance = shared_error_after(shared_sd[tested], own_sd[tested], np.full(len(tested), TEST_SD))
        before = own_sd**2 + shared_sd**2
        after: Floats = own_sd**2 + shared_sd**2 * variance
        after[tested] = np.minimum(after[tested], TEST_SD**2)
        # An estimate is going to move by as much variance as it loses.
        move, reach = np.sqrt(np.maximum(before - after, 1e-12)), sds * np.sqrt(after)
        return float(np.sum(may_pass * ndtr((margin - reach) / move) + ndtr((-margin - reach) / move)))

    chosen, so_far, left = list[int](), 0.0, np.argsort(margin, kind="stable").tolist()
    while left:
        tried = left[:: 1 + (len(left) - 1) // _MOST_TRIED]
        total, best = max((settled([*chosen, cell]), -cell) for cell in tried)
        if total - so_far < _LEAST_WORTH:
            return
        yield Suggestion(number, int(cells[-best]), total - so_far)
        chosen.append(-best)
        left.remove(-best)
        so_far = total
