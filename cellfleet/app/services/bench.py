"""Bench tests: recording one, and handing a pack's tests to its estimator and to its siblings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import CapacityTest
from cellfleet.estimators.health.knowledge import TEST_SD
from cellfleet.ingest.estimating import runs
from cellfleet.store import bench_tests, latest, pack_records, packs, rewinds
from cellfleet.store.bench_tests import BenchTest
from cellfleet.store.database import to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

MAX_TESTS_PER_PACK = 2000
_MOST_OF_RATING = 1.5
_ONE_SESSION_S = 86_400
_SETTLED_BY_TEST = ("capacity_ah", "capacity_sd_ah", "soh_c", "soh_c_sd", "soh_c_evidence", "relative_capacity_sd")


def record(connection: Connection, pack: Pack, test: BenchTest) -> None:
    pack = packs.hold(connection, pack)
    rating_ah = runs.model_of(connection, pack).rating_ah(pack.spec)
    if rating_ah and test.capacity_ah > _MOST_OF_RATING * rating_ah:
        raise InputError(
            f"{test.capacity_ah:g} Ah is far more than the cell's rating of {rating_ah:g} Ah: check both, and the unit"
        )
    if len(pack.spec.tests) >= MAX_TESTS_PER_PACK:
        raise InputError(f"a pack may have at most {MAX_TESTS_PER_PACK:,} tests")
    bench_tests.add(connection, test)
    apply(connection, pack)


def take_back(connection: Connection, pack: Pack, test_id: str) -> None:
    pack = packs.hold(connection, pack)
    bench_tests.delete(connection, pack.id, test_id)
    apply(connection, pack)


def apply(connection: Connection, held: Pack) -> None:
    """Bring the tests in the pack's spec into line with the records, and recompute from the first that differs."""
    bench_tests.place(connection, held.id)
    tests = tuple(
        CapacityTest(
            time_s=(test.applied_ms or 0) / 1000,
            cell=0 if held.spec.totals_only else test.cell,
            capacity_ah=test.capacity_ah,
            capacity_sd_ah=test.capacity_sd_ah,
        )
        for test in bench_tests.of_pack(connection, held.id)
        if test.cell <= held.spec.cells
    )
    differing = [test for test in {*tests, *held.spec.tests} if tests.count(test) != held.spec.tests.count(test)]
    if not differing:
        return
    packs.update(connection, replace(held, spec=held.spec.model_copy(update={"tests": tests})))
    from_ms = to_ms(min(test.time_s for test in differing))
    if from_ms <= pack_records.edge_ms(connection, held.id):
        rewinds.start_afresh(connection, held.id)
    else:
        rewinds.recompute(connection, held.id, from_ms)


def stay_at(stays: Sequence[Placement], time_ms: int) -> Placement:
    """Where a cell was at a time, or had last been. Before it was anywhere, where it went first."""
    return next((stay for stay in reversed(stays) if stay.from_ms <= time_ms), stays[0])


def with_shelf_test(connection: Connection, pack: Pack, stay: Placement) -> Placement:
    """A removed cell is graded on what it left with, and no estimator will see it again: so its newest test stands."""
    if not stay.left_with:
        return stay
    # The estimate is kept beside the test, for when that is taken back.
    estimated = {name: stay.left_with.get(f"estimated_{name}", stay.left_with.get(name)) for name in _SETTLED_BY_TEST}
    figures = stay.left_with | estimated | {f"estimated_{name}": value for name, value in estimated.items()}
    tests = [test for test in bench_tests.of_cell(connection, None, stay.cell_id) if test.pack_id == pack.id]
    if not tests or tests[-1].time_ms < (stay.until_ms or 0):
        return replace(stay, left_with=figures)
    test, rating_ah = tests[-1], runs.model_of(connection, pack).rating_ah(pack.spec)
    sd_ah = test.capacity_sd_ah or TEST_SD * test.capacity_ah
    measured = {
        "capacity_ah": test.capacity_ah,
        "capacity_sd_ah": sd_ah,
        "soh_c": rating_ah and test.capacity_ah / rating_ah,
        "soh_c_sd": rating_ah and sd_ah / rating_ah,
        "relative_capacity_sd": None,
        "soh_c_evidence": float(Evidence.SUFFICIENT if rating_ah else Evidence.NO_RATING),
    }
    return replace(stay, left_with=figures | measured)


def of_mean_cell(connection: Connection, pack: Pack) -> list[CapacityTest]:
    """What the pack's tests say of its mean cell, those of one day as one. A cell that has left says nothing."""
    newest, by_day = latest.get(connection, pack.id), dict[float, list[tuple[float, float, float]]]()
    for test in pack.spec.tests:
        share, share_sd = 1.0, 0.0
        if test.cell and pack.spec.cells > 1:
            gone = any(each.cell == test.cell and each.time_s > test.time_s for each in pack.spec.replacements)
            if gone or newest is None or "relative_capacity" not in newest.values:
                continue
            relative = newest.values["relative_capacity"]
            share = relative[test.cell - 1] / relative.mean()
            share_sd = newest.values["relative_capacity_sd"][test.cell - 1]
        own_sd = test.capacity_sd_ah / test.capacity_ah if test.capacity_sd_ah else TEST_SD
        if share > 0:
            found = test.time_s, test.capacity_ah / share, math.hypot(own_sd, share_sd)
            by_day.setdefault(test.time_s // _ONE_SESSION_S, []).append(found)
    # The tests of one day share their bench's error, so their mean is taken as no surer than one of them.
    means = [[fmean(column) for column in zip(*found, strict=True)] for found in by_day.values()]
    return [
        CapacityTest(time_s=time_s, cell=0, capacity_ah=capacity_ah, capacity_sd_ah=capacity_ah * sd)
        for time_s, capacity_ah, sd in means
    ]
