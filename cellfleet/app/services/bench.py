"""Bench tests: recording one, and handing a pack's tests to its estimator and to its siblings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from sqlalchemy import Connection

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import CapacityTest
from cellfleet.estimators.health.knowledge import TEST_SD
from cellfleet.ingest.estimating import runs
from cellfleet.store import bench_tests, cell_evidence, latest, pack_records, packs, placements, rewinds
from cellfleet.store.bench_tests import BenchTest
from cellfleet.store.database import to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

MAX_TESTS_PER_PACK = 2000
_MOST_OF_RATING = 1.5
_ONE_SESSION_S = 86_400


def check_capacity(capacity_ah: float, rating_ah: float | None) -> None:
    if rating_ah and capacity_ah > _MOST_OF_RATING * rating_ah:
        raise InputError(
            f"{capacity_ah:g} Ah is far more than the cell's rating of {rating_ah:g} Ah: check both, and the unit"
        )


def record(connection: Connection, tests: Sequence[BenchTest]) -> list[BenchTest]:
    """Returns those that were not there yet. Call `placements.hold_all` first."""
    added: dict[str, BenchTest] = {}
    for pack_id, pack in sorted(packs.by_id(connection, {test.pack_id for test in tests}).items()):
        pack, own = packs.hold(connection, pack), [test for test in tests if test.pack_id == pack_id]
        check_capacity(max(test.capacity_ah for test in own), runs.model_of(connection, pack).rating_ah(pack.spec))
        new = bench_tests.add(connection, own)
        if len(pack.spec.tests) + len(new) > MAX_TESTS_PER_PACK:
            raise InputError(f"a pack may have at most {MAX_TESTS_PER_PACK:,} tests")
        added |= {test.id: test for test in own if test.id in new}
        apply(connection, pack)
    if not added and not packs.by_id(connection, {test.pack_id for test in tests}):
        raise InputError("the pack has just been deleted")
    _regrade(connection, list(added.values()))
    return list(added.values())


def take_back(connection: Connection, pack: Pack, test: BenchTest) -> None:
    pack = packs.hold(connection, pack)
    bench_tests.delete(connection, pack.id, test.id)
    apply(connection, pack)
    _regrade(connection, [test])


def _regrade(connection: Connection, tests: Sequence[BenchTest]) -> None:
    """A test counts in its cell's grade at once, wherever that cell is now."""
    cell_ids = {cell_id for test in tests for cell_id in test.cell_ids}
    hosts = {stays[-1].pack_id for stays in placements.of_cells(connection, cell_ids).values()}
    for _, pack in sorted(packs.by_id(connection, hosts | {test.pack_id for test in tests}).items()):
        cell_evidence.touch(connection, packs.hold(connection, pack).id)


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


def of_mean_cell(connection: Connection, pack: Pack) -> list[CapacityTest]:
    """What the pack's tests say of its mean cell, those of one day as one."""
    newest, by_day = latest.get(connection, pack.id), dict[float, list[tuple[float, float, float]]]()
    departed = [stay for stay, _ in placements.departed(connection, [pack.id])] if pack.spec.tests else []
    for test in pack.spec.tests:
        share, share_sd = 1.0, 0.0
        if test.cell and pack.spec.cells > 1:
            later = (stay for stay in departed if stay.cell == test.cell and (stay.until_ms or 0) > to_ms(test.time_s))
            if gone := next(later, None):
                figures = gone.left_with or {}
                share, share_sd = figures.get("relative_capacity") or 0.0, figures.get("relative_capacity_sd") or 0.0
            elif newest and "relative_capacity" in newest.values:
                relative = newest.values["relative_capacity"]
                share = relative[test.cell - 1] / relative.mean()
                share_sd = newest.values["relative_capacity_sd"][test.cell - 1]
            else:
                continue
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
