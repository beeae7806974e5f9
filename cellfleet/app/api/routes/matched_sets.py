"""Proposals of cells that are alike enough to be wired together."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Page, plain_json
from cellfleet.app.api.reuse_shapes import KeptInventory, Selection, SetFigures, policy_named
from cellfleet.app.services.reuse import proposals
from cellfleet.app.services.reuse.proposals import MAX_SET_CELLS, Unit, Wanted
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.reuse.grading import NOTICE

MAX_SETS = 20

router = APIRouter(prefix="/v1", tags=["reuse"])


class Member(BaseModel):
    cell_id: str
    serial: str | None
    pack: str
    cell: int
    module: str
    soh_c: float
    capacity_ah: float
    resistance_ohm: float | None


class ProposedSet(SetFigures):
    groups: list[list[Member]] = Field(description="In series. The cells of a group are in parallel.")
    in_stock: bool = Field(description="All its cells are, so it can be saved.")
    random_usable_ah: float = Field(description="Expected of a random pick from the same available cells.")


class ProposedSets(Page[ProposedSet]):
    available: int = Field(description="Cells that are fit and have no decision; for modules, those of whole ones.")
    shortfalls: list[str] = Field(description="Why each other kind of cell gives no set.")
    notice: str


@router.get("/matched-sets", response_model=ProposedSets)
def propose_sets(
    caller: Viewer,
    selection: Selection,
    inventory: KeptInventory,
    db: Db,
    series: Annotated[int | None, Query(ge=1, le=MAX_SET_CELLS, description="For a plain set of N cells, N.")] = None,
    parallel: Annotated[int, Query(ge=1, le=MAX_SET_CELLS)] = 1,
    sets: Annotated[int, Query(ge=1, le=MAX_SETS, description="At most this many, which share no cell.")] = 3,
    unit: Annotated[Unit, Query(description="What `series` and `parallel` count. Modules stay whole.")] = "cell",
    volts: Annotated[float | None, Query(ge=1, le=5000, description="In place of `series`: to within 15 %.")] = None,
    kwh: Annotated[float | None, Query(ge=0.001, le=1e5, description="In place of `parallel`: at least.")] = None,
) -> Response:
    """Sets with the least spread, each of one chemistry and rating. Nothing is reserved until one is saved."""
    if (series is None) == (volts is None):
        raise InputError("give either series or volts")
    if kwh and parallel > 1:
        raise InputError("give either parallel or kwh")
    if series and series * parallel > MAX_SET_CELLS:
        raise InputError(f"a set may have {MAX_SET_CELLS:,} cells, not {series * parallel:,}")
    wanted = Wanted(unit, series, volts, None if kwh else parallel, kwh, sets, one_fleet=selection.where != "packs")
    found = proposals.propose(db, selection.stock(db, caller, inventory), policy_named(db, selection.policy), wanted)
    return plain_json(found | {"next": None, "notice": NOTICE})
