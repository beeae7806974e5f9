"""What the reuse routes share: parameters, and the shape of a graded cell."""

import time
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Literal, TypeAlias

from fastapi import Depends, Path, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.common import Db, Id, example
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.reuse.inventory import Inventory, Stock, Where
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.reuse.grading import Grade
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.ingest.receiving.intake import EARLIEST_S, MOST_AHEAD_S
from cellfleet.store import reuse
from cellfleet.store.database import to_ms
from cellfleet.store.placements import Standing

CellId: TypeAlias = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,100}$", examples=["van-17.5.3fa9c1"])]
CellIdInPath: TypeAlias = Annotated[str, Path(max_length=200, pattern=r"^[^\x00]*$")]
Note: TypeAlias = Annotated[str, Field(max_length=2000, pattern=r"^[^\x00-\x08\x0b\x0c\x0e-\x1f]*$")]


async def _inventory(request: Request) -> Inventory:
    if not hasattr(request.app.state, "inventory"):
        request.app.state.inventory = Inventory()
    inventory: Inventory = request.app.state.inventory
    return inventory


KeptInventory: TypeAlias = Annotated[Inventory, Depends(_inventory)]
PolicyName: TypeAlias = Annotated[Id, Query(description="One of /v1/reuse-policies.")]


def policy_named(db: Db, name: str) -> Policy:
    known = reuse.policies(db)
    if name not in known:
        raise InputError(f"there is no policy {name}; /v1/reuse-policies lists those that there are")
    return known[name]


def past_ms(given: datetime | None) -> int:
    """When something was done: by default, now."""
    time_s = given.timestamp() if given else time.time()
    if not EARLIEST_S <= time_s <= time.time() + MOST_AHEAD_S:
        raise InputError("the time must be after the year 2000, and at most a day ahead")
    return to_ms(time_s)


_WHERE = "`packs`: installed cells. `stock`: those of retired packs, and those that were taken out. `all`: both."


@dataclass
class _Selection:
    policy: PolicyName = "default"
    pack: Annotated[list[Id] | None, Query(max_length=1000, description="It can be repeated.")] = None
    fleet: Annotated[Id | None, Query()] = None
    chemistry: Annotated[Chemistry | None, Query()] = None
    where: Annotated[Where, Query(description=_WHERE)] = "packs"

    def stock(self, db: Db, caller: Caller, inventory: Inventory) -> Stock:
        return inventory.stock(db, caller.scope, self.pack, self.fleet, self.chemistry, self.where)


Selection: TypeAlias = Annotated[_Selection, Depends()]

_EXAMPLE = {
    "pack": "van-17",
    "cell": 5,
    "cell_id": "van-17.5.3fa9c1",
    "serial": None,
    "module": "1",
    "fleet": "depot",
    "chemistry": "nmc",
    "installed": True,
    "in_stock": False,
    "set": None,
    "tested": False,
    "time": "2026-12-20T00:00:01Z",
    "grade": "needs-test",
    "reasons": ["Capacity is 81.0 ± 2.1 % of new, too close to call against the limit of 80 %."],
    "tests": ["Capacity test: charge fully, rest for an hour, and empty it over about three hours."],
    "verdicts": {"soh_c": "borderline"},
    "decision": None,
    "allotted_to": None,
    "soh_c": 0.81,
    "soh_c_sd": 0.013,
}


class Candidate(BaseModel):
    """A graded cell. It also has figures of resistance, self-discharge, fade and use; null is unknown."""

    model_config = ConfigDict(extra="allow", json_schema_extra=example(_EXAMPLE))

    pack: str
    cell: int
    cell_id: str = Field(description="The physical cell. It keeps this id wherever it goes.")
    serial: str | None
    module: str
    fleet: str
    chemistry: Chemistry
    installed: bool = Field(description="False once it has been taken out of `pack`.")
    in_stock: bool = Field(False, description="It is on the shelf, or in a retired pack.")
    set: str | None = Field(None, description="The saved set that it is kept for, or is wired in parallel in.")
    tested: bool = Field(False, description="Its capacity is from a bench test, and not an estimate.")
    time: datetime | None = Field(description="Of the evidence, on the vehicle's clock.")
    grade: Grade
    reasons: list[str] = Field(description="The gravest first.")
    tests: list[str] = Field(description="What would settle the grade `needs-test`.")
    verdicts: dict[str, Literal["pass", "unknown", "borderline", "fail"]]
    decision: Standing | None
    allotted_to: str | None
    soh_c: float | None
    soh_c_sd: float | None


class SetFigures(BaseModel):
    chemistry: Chemistry
    rated_capacity_ah: float | None
    series: int = Field(description="Cells, or modules if `cells_per_module` is over 1.")
    parallel: int
    cells_per_module: int = Field(description="So many groups running are one step of modules. 1: loose cells.")
    capacity_spread: float = Field(description="The range of the estimates over their mean.")
    resistance_spread: float | None
    usable_ah: float = Field(description="The smallest group's capacity, expected given each cell's uncertainty.")
    usable_low_ah: float = Field(description="Exceeded 19 times in 20.")
    nominal_voltage_v: float = Field(description="The mean over a slow discharge.")
    usable_kwh: float = Field(description="From full to empty, slowly.")
    usable_low_kwh: float
