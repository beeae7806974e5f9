"""What operators decided about cells, with the evidence as it stood."""

from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Label, Page, Paging, example
from cellfleet.app.api.reuse_shapes import Candidate, CellId, KeptInventory, Note, policy_named
from cellfleet.app.services.reuse import candidates, identity
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import MAX_CELLS, Checked
from cellfleet.store import placements, reuse
from cellfleet.store.placements import Placement, Standing

router = APIRouter(prefix="/v1/reuse-decisions", tags=["reuse"])


class NewDecision(Checked):
    model_config = ConfigDict(
        json_schema_extra=example({"cell_ids": ["van-17.5.3fa9c1"], "decision": "accept", "allotted_to": "rack 4"})
    )

    cell_ids: list[CellId] = Field(min_length=1, max_length=MAX_CELLS)
    decision: Standing | Literal["release"] = Field(description="`release` withdraws the decision that stands.")
    note: Note | None = None
    allotted_to: Label | None = Field(None, description="With `accept`: what the cells are for.")
    policy: Id = Field("default", description="The one that the recorded grade is by.")


class Decision(BaseModel):
    id: int
    cell_id: str
    pack: str
    cell: int
    decision: Standing | Literal["release"]
    by: str = Field(description="The name of the key.")
    at: datetime
    note: str | None
    allotted_to: str | None
    policy: dict[str, Any] = Field(description="Its name and thresholds at the time.")
    evidence: Candidate


@router.post("", status_code=201)
def decide(caller: Operator, new: NewDecision, inventory: KeptInventory, db: Db) -> Page[Decision]:
    """For all of the cells or none. An accepted cell is allotted: all but `release` is then refused with 409."""
    if new.allotted_to and new.decision != "accept":
        raise InputError("only the decision `accept` can allot cells")
    policy = policy_named(db, new.policy)
    held = identity.hold(db, caller.scope, new.cell_ids)
    for stay in held:
        _check_open(stay, new)
    rows = [
        {"pack_id": item["pack"], "cell": item["cell"], "cell_id": item["cell_id"], "evidence": item}
        | {"decided_by": caller.name, "policy": {"name": new.policy} | dict(policy)}
        | new.model_dump(include={"decision", "note", "allotted_to"})
        for item in candidates.items(db, candidates.of_placements(db, inventory, held), policy)
    ]
    standing = None if new.decision == "release" else new.decision
    placements.put(db, [replace(stay, decision=standing, allotted_to=new.allotted_to) for stay in held])
    return Page(items=[Decision(**row._mapping) for row in reuse.add_decisions(db, rows)])


def _check_open(stay: Placement, new: NewDecision) -> None:
    if new.decision == "release" and stay.decision is None:
        raise HTTPException(409, f"cell {stay.cell_id} has no decision to release")
    if new.decision != "release" and stay.decision == "accept":
        purpose = f" to {stay.allotted_to}" if stay.allotted_to else ""
        raise HTTPException(409, f"cell {stay.cell_id} is already allotted{purpose}; release it first")


@router.get("")
def list_decisions(
    caller: Viewer,
    paging: Paging,
    db: Db,
    pack: Annotated[Id | None, Query(description="Where the cell was, or had last been, at the time.")] = None,
    cell_id: Annotated[CellId | None, Query()] = None,
) -> Page[Decision]:
    """Newest first. Decisions are never changed; a later one takes over from an earlier."""
    rows = reuse.decisions(db, caller.scope, paging.number(0) or None, paging.fetch, pack, cell_id)
    return paging.page([Decision(**row._mapping) for row in rows], lambda decision: decision.id)
