"""What was measured on a bench, of a cell, a module or a whole pack; and what is worth measuring next."""

from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Label, Page, Paging, PathPack, example, plain_json
from cellfleet.app.api.reuse_shapes import Candidate, CellIdInPath, KeptInventory, Selection, policy_named
from cellfleet.app.services import bench
from cellfleet.app.services.ageing.report import SURE_SDS
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.reuse import bench_files, bench_results, candidates, identity
from cellfleet.app.services.reuse.bench_results import Entry, Findings
from cellfleet.app.services.times import moment
from cellfleet.estimators.reuse import next_tests
from cellfleet.estimators.reuse.measured import Inspection
from cellfleet.estimators.reuse.next_tests import Batch
from cellfleet.ingest.logs import LogOptions
from cellfleet.store import bench_tests, placements
from cellfleet.store.bench_tests import BenchTest

MAX_FILE_BYTES = 100_000_000
MAX_SUGGESTIONS = 50

_MOST_LOTS = 100
_FILE: dict[str, Any] = {"schema": {"type": "string", "format": "binary"}}
_BODY = {"requestBody": {"required": True, "content": {"application/octet-stream": _FILE}}}

router = APIRouter(prefix="/v1", tags=["reuse"])


class NewTest(Findings):
    model_config = ConfigDict(json_schema_extra=example({"capacity_ah": 41.3, "note": "C/3 at 25 °C"}))

    whole_module: bool = Field(False, description="It is of the module that this cell is in, or was taken out with.")


class NewPackTest(Findings):
    model_config = ConfigDict(json_schema_extra=example({"capacity_ah": 41.3}))

    module: Label | None = Field(None, description="It is of this module only.")


class TesterOptions(LogOptions):
    whole_module: bool = Field(False, description="The log is of this cell's whole module.")
    was_full: bool = Field(False, description="The cell was full at the start, though the log does not show it.")


class ShownTest(BaseModel):
    id: str
    pack: str
    cell: int = Field(description="Its position in that pack. 0: the whole pack. Of a module: its weakest cell.")
    cell_id: str | None
    module: str | None = Field(description="If a whole one was tested.")
    time: datetime
    capacity_ah: float
    capacity_sd_ah: float | None
    resistance_ohm: float | None
    self_discharge_per_month: float | None
    inspection: Inspection | None
    note: str | None
    recorded_by: str
    estimated_ah: float | None = Field(description="What cellfleet said just before the test was recorded.")
    estimated_sd_ah: float | None


class AddedTests(Page[ShownTest]):
    repeated: int = Field(description="Results that were there already, and are not counted twice.")


class Comparison(BaseModel):
    tests: int
    compared: int = Field(description="Those for which there was an estimate.")
    packs: int = Field(description="That those are from. The cells of one pack share most of their error.")
    within: int = Field(description="Those inside their estimate's 90 % interval.")
    mean_error: float | None = Field(description="As a share of the test. Positive: the estimates were too high.")
    typical_error: float | None = Field(description="The mean of its size.")


class ComparedTests(Page[ShownTest]):
    comparison: Comparison = Field(description="Over all pages.")


class SuggestedTest(Candidate):
    model_config = ConfigDict(json_schema_extra=None)

    settles: float = Field(description="The grades that it is expected to settle, after the tests before it.")


class SuggestedTests(Page[SuggestedTest]):
    in_doubt: int = Field(description="Cells that need a test of their capacity.")


async def _file(_: Operator, request: Request) -> bytes:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "send the file itself as the body, as `curl --data-binary @FILE` does, not a form")
    request.state.max_body_bytes = MAX_FILE_BYTES
    return await request.body()


# Put it before `Db`, so that a slow sender holds no connection.
_File = Annotated[bytes, Depends(_file)]


def _shown(test: BenchTest) -> ShownTest:
    return ShownTest.model_validate(asdict(test) | {"pack": test.pack_id, "time": moment(test.time_ms / 1000)})


@router.post("/cells/{cell_id}/tests", status_code=201)
def record_cell_test(
    caller: Operator, cell_id: CellIdInPath, new: NewTest, inventory: KeptInventory, db: Db
) -> ShownTest:
    """It decides the cell's grade. A lithium cell's also narrows its pack's SOH_C, and that of all of its type."""
    return _shown(bench_results.record(db, inventory, caller, [Entry(cell_id, new.whole_module, new)]).tests[0])


@router.post("/cells/{cell_id}/test-logs", status_code=201, openapi_extra=_BODY)
def record_test_from_log(
    caller: Operator,
    cell_id: CellIdInPath,
    options: Annotated[TesterOptions, Query()],
    content: _File,
    inventory: KeptInventory,
    db: Db,
) -> AddedTests:
    """The body is a tester's log, in any format that `cellfleet inspect` reads. Its last full discharge counts."""
    entry = bench_files.log_entry(db, caller.scope, cell_id, options.whole_module, options.was_full, content, options)
    tests, repeated = bench_results.record(db, inventory, caller, [entry], from_file=True)
    return AddedTests(items=list(map(_shown, tests)), repeated=repeated)


@router.post("/test-tables", status_code=201, openapi_extra=_BODY)
def record_tests_from_table(caller: Operator, content: _File, inventory: KeptInventory, db: Db) -> AddedTests:
    """The body is a CSV file or a workbook with a row for each test: all are recorded, or none.

    A row has `capacity_ah`, any other field of a test, and `cell_id`, or `serial`, or `pack` with `cell` or `module`.
    """
    entries = bench_files.table_entries(db, caller.scope, content)
    tests, repeated = bench_results.record(db, inventory, caller, entries, from_file=True)
    return AddedTests(items=list(map(_shown, tests)), repeated=repeated)


@router.get("/cells/{cell_id}/tests")
def list_cell_tests(caller: Viewer, cell_id: CellIdInPath, db: Db) -> Page[ShownTest]:
    """Its own and its module's, oldest first."""
    identity.life(db, caller.scope, cell_id)
    return Page(items=[_shown(test) for test in bench_tests.of_cell(db, caller.scope, cell_id)])


@router.post("/packs/{id}/tests", status_code=201)
def record_pack_test(caller: Operator, pack: PathPack, new: NewPackTest, inventory: KeptInventory, db: Db) -> ShownTest:
    """A test of the whole pack is taken as its mean cell's, which suits a pack that reports only totals."""
    if new.module is None:
        return _shown(bench_results.record_of_pack(db, caller, pack, new))
    entry = Entry(bench_results.first_of_module(db, pack, new.module).cell_id, True, new)
    return _shown(bench_results.record(db, inventory, caller, [entry]).tests[0])


@router.get("/packs/{id}/tests")
def list_pack_tests(pack: PathPack, db: Db) -> Page[ShownTest]:
    """Of the pack and of its cells, oldest first."""
    return Page(items=[_shown(test) for test in bench_tests.of_pack(db, pack.id)])


@router.delete("/packs/{id}/tests/{test}", status_code=204)
def take_back_test(
    _: Operator, pack: PathPack, test_id: Annotated[str, Path(alias="test", max_length=200)], db: Db
) -> None:
    """For a mistake. The pack is recomputed without it."""
    placements.hold_all(db)
    test = next((test for test in bench_tests.of_pack(db, pack.id) if test.id == test_id), None)
    if test is None:
        raise NotFoundError(f"such test of pack {pack.id}")
    bench.take_back(db, pack, test)


@router.get("/tests")
def list_tests(
    caller: Viewer,
    paging: Paging,
    db: Db,
    pack: Annotated[Id | None, Query()] = None,
    fleet: Annotated[Id | None, Query()] = None,
) -> ComparedTests:
    """Newest first, and how the estimates that stood before them compare."""
    after = paging.number(0)
    tests = bench_tests.page(db, caller.scope, pack, fleet, after, paging.fetch)
    compared = bench_tests.against_estimates(db, caller.scope, pack, fleet, SURE_SDS)
    page = paging.page(list(map(_shown, tests)), lambda _: after + paging.limit)
    return ComparedTests(**dict(page), comparison=Comparison(**compared._mapping))


@router.get("/suggested-tests", response_model=SuggestedTests)
def suggest_tests(
    caller: Viewer,
    selection: Selection,
    inventory: KeptInventory,
    db: Db,
    count: Annotated[int, Query(ge=1, le=MAX_SUGGESTIONS)] = 5,
) -> Response:
    """The cells whose capacity tests are expected to settle the most grades, best first."""
    policy, stock = policy_named(db, selection.policy), selection.stock(db, caller, inventory)
    doubts = np.bincount(stock.owners(np.flatnonzero(next_tests.in_doubt(stock.table, policy))))
    # Without a rating, no test can say what share of its capacity a cell has kept.
    worst = [lot for lot in np.argsort(-doubts, kind="stable") if doubts[lot] and stock.snapshots[lot].rating_ah]
    batches = [Batch(stock.snapshots[lot].table, stock.snapshots[lot].is_final) for lot in worst[:_MOST_LOTS]]
    found = next_tests.suggest(batches, policy, count)
    places = np.array([stock.starts[worst[each.batch]] + each.cell for each in found], np.int64)
    items = candidates.items(db, candidates.at_places(db, stock, places), policy)
    items = [item | {"settles": round(each.settles, 1)} for item, each in zip(items, found, strict=False)]
    return plain_json({"items": items, "next": None, "in_doubt": int(doubts.sum())})
