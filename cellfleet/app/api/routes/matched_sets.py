"""Proposals of cells that are alike enough to be wired together."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, Page, plain_json
from cellfleet.app.api.reuse_shapes import KeptInventory, Selection, policy_named
from cellfleet.app.services.reuse import candidates
from cellfleet.app.services.reuse.inventory import Stock
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.reuse import grading
from cellfleet.estimators.reuse.evidence import ROW
from cellfleet.estimators.reuse.matching import MatchedSet, Pool, match
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store import packs

MAX_SET_CELLS = 1000
MAX_SETS = 20
_MOST_KINDS = 10
_MEMBER_FIELDS = ("cell_id", "serial", "pack", "cell", "soh_c", "capacity_ah", "resistance_ohm")

router = APIRouter(prefix="/v1", tags=["reuse"])


class Member(BaseModel):
    cell_id: str
    serial: str | None
    pack: str
    cell: int
    soh_c: float
    capacity_ah: float
    resistance_ohm: float | None


class ProposedSet(BaseModel):
    chemistry: Chemistry
    rated_capacity_ah: float | None
    groups: list[list[Member]] = Field(description="In series. The cells of a group are in parallel.")
    capacity_spread: float = Field(description="The range of the estimates over their mean.")
    resistance_spread: float | None
    usable_ah: float = Field(description="The smallest group's capacity, expected given each cell's uncertainty.")
    usable_low_ah: float = Field(description="Exceeded 19 times in 20.")
    random_usable_ah: float = Field(description="Expected of a random pick from the same available cells.")


class ProposedSets(Page[ProposedSet]):
    available: int = Field(description="Cells that are fit and have no decision.")
    notice: str


@router.get("/matched-sets", response_model=ProposedSets)
def propose_sets(
    caller: Viewer,
    selection: Selection,
    inventory: KeptInventory,
    db: Db,
    series: Annotated[int, Query(ge=1, le=MAX_SET_CELLS, description="For a plain set of N cells, N.")],
    parallel: Annotated[int, Query(ge=1, le=MAX_SET_CELLS)] = 1,
    sets: Annotated[int, Query(ge=1, le=MAX_SETS, description="At most this many, which share no cell.")] = 3,
) -> Response:
    """Sets with the least spread, each of one chemistry and rating. Nothing is reserved until cells are accepted."""
    if series * parallel > MAX_SET_CELLS:
        raise InputError(f"a set may have {MAX_SET_CELLS:,} cells, not {series * parallel:,}")
    policy = policy_named(db, selection.policy)
    stock = inventory.stock(db, caller.scope, selection.pack, selection.fleet, selection.chemistry)
    free = grading.grade(stock.table, policy).grades == grading.FIT
    free &= candidates.with_decision(db, stock, ["none"]) & (stock.table[ROW["capacity_ah"]] > 0)
    free &= np.isfinite(stock.table[ROW["capacity_sd_ah"]])
    proposals = []
    for places in _kinds(db, stock, free):
        pool = Pool.of(stock.table[:, places], np.searchsorted(stock.starts, places, "right"))
        proposals += [(found, places) for found in match(pool, series, parallel, sets)]
    proposals.sort(key=lambda proposal: proposal[0].spread)
    items = [_shown(db, stock, policy, found, places) for found, places in proposals[:sets]]
    return plain_json({"items": items, "next": None, "available": int(free.sum()), "notice": grading.NOTICE})


def _kinds(db: Db, stock: Stock, free: Flags) -> list[Integers]:
    """The places of the free cells of each chemistry and rating, for the most plentiful kinds."""
    enrolled = packs.by_id(db, [snapshot.pack_id for snapshot in stock.snapshots])
    numbers: dict[object, int] = {}
    of_packs = [
        numbers.setdefault((pack and pack.chemistry, snapshot.rating_ah), len(numbers))
        for snapshot in stock.snapshots
        for pack in [enrolled.get(snapshot.pack_id)]
    ]
    kinds = np.repeat(np.array(of_packs, np.int64), np.diff(stock.starts))
    plentiful = np.argsort(-np.bincount(kinds[free]), kind="stable")[:_MOST_KINDS]
    return [np.flatnonzero(free & (kinds == kind)) for kind in plentiful]


def _shown(db: Db, stock: Stock, policy: Policy, found: MatchedSet, places: Integers) -> dict[str, object]:
    places, parallel = places[found.groups.ravel()], found.groups.shape[1]
    items = candidates.items(db, candidates.at_places(db, stock, places), policy)
    if len(items) < len(places):
        raise InputError("a pack has just been deleted; ask again")
    members = [{name: item[name] for name in _MEMBER_FIELDS} for item in items]
    figures = ("capacity_spread", "resistance_spread", "usable_ah", "usable_low_ah", "random_usable_ah")
    return {
        "chemistry": items[0]["chemistry"],
        "rated_capacity_ah": stock.locate(places[:1])[0][0].rating_ah,
        "groups": [members[start : start + parallel] for start in range(0, len(members), parallel)],
    } | {name: float(f"{getattr(found, name):.5g}") for name in figures}
