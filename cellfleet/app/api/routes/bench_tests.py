"""Capacities that were measured on a bench, of one cell or of a whole pack."""

import secrets
import time
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Self

from fastapi import APIRouter, Path
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Page, PathPack, example
from cellfleet.app.api.reuse_shapes import CellIdInPath
from cellfleet.app.services import bench
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.reuse import identity
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import bench_tests, packs, placements
from cellfleet.store.bench_tests import BenchTest
from cellfleet.store.database import to_ms

_CLOCK_ERROR_S = 86_400

router = APIRouter(prefix="/v1", tags=["reuse"])


class NewTest(Checked):
    model_config = ConfigDict(json_schema_extra=example({"capacity_ah": 41.3, "note": "C/3 at 25 °C"}))

    capacity_ah: float = Field(ge=0.001, le=100_000, description="From full to empty.")
    time: AwareDatetime | None = Field(None, description="Default: now.")
    capacity_sd_ah: float | None = Field(None, ge=1e-6, le=100_000, description="Default: 1 % of the capacity.")
    resistance_ohm: float | None = Field(None, gt=0, le=1000, description="Kept as a record. No estimate uses it.")
    note: str | None = Field(None, max_length=2000, pattern=r"^[^\x00]*$")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.time and not 0 < self.time.timestamp() < time.time() + _CLOCK_ERROR_S:
            raise ValueError("a test's time must be after 1970, and not in the future")
        if (self.capacity_sd_ah or 0) > self.capacity_ah:
            raise ValueError("capacity_sd_ah must not be above capacity_ah")
        return self


class ShownTest(BaseModel):
    id: str
    pack: str
    cell: int = Field(description="Its position in that pack. 0: the whole pack.")
    cell_id: str | None
    time: datetime
    capacity_ah: float
    capacity_sd_ah: float | None
    resistance_ohm: float | None
    note: str | None
    recorded_by: str


def _shown(test: BenchTest) -> ShownTest:
    return ShownTest.model_validate(asdict(test) | {"pack": test.pack_id, "time": moment(test.time_ms / 1000)})


def _time_ms(new: NewTest) -> int:
    return to_ms(new.time.timestamp() if new.time else time.time())


def _made(caller: Caller, new: NewTest, pack_id: str, cell: int, cell_id: str | None) -> BenchTest:
    measured = new.model_dump(exclude={"time"})
    return BenchTest(pack_id, secrets.token_hex(8), cell, cell_id, _time_ms(new), recorded_by=caller.name, **measured)


@router.post("/cells/{cell_id}/tests", status_code=201)
def record_cell_test(caller: Operator, cell_id: CellIdInPath, new: NewTest, db: Db) -> ShownTest:
    """A lithium cell's test narrows its own SOH_C, its pack's, and that of every pack of its type."""
    placements.hold_all(db)
    stay = bench.stay_at(identity.life(db, caller.scope, cell_id), _time_ms(new))
    pack, test = packs.by_id(db, [stay.pack_id])[stay.pack_id], _made(caller, new, stay.pack_id, stay.cell, cell_id)
    bench.record(db, pack, test)
    if stay.until_ms:
        placements.put(db, [bench.with_shelf_test(db, pack, stay)])
    return _shown(test)


@router.get("/cells/{cell_id}/tests")
def list_cell_tests(caller: Viewer, cell_id: CellIdInPath, db: Db) -> Page[ShownTest]:
    """Oldest first."""
    identity.life(db, caller.scope, cell_id)
    return Page(items=[_shown(test) for test in bench_tests.of_cell(db, caller.scope, cell_id)])


@router.post("/packs/{id}/tests", status_code=201)
def record_pack_test(caller: Operator, pack: PathPack, new: NewTest, db: Db) -> ShownTest:
    """A test of the whole pack, which is taken as its mean cell's. It suits a pack that reports only totals."""
    test = _made(caller, new, pack.id, 0, None)
    bench.record(db, pack, test)
    return _shown(test)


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
    bench.take_back(db, pack, test.id)
    for stay in placements.of_cells(db, [test.cell_id]).get(test.cell_id, []) if test.cell_id else []:
        if stay.until_ms and stay.pack_id == pack.id:
            placements.put(db, [bench.with_shelf_test(db, pack, stay)])
