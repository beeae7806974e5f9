"""What operators decided about cells, with the evidence as it stood."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, Label, Page, Paging, example
from cellfleet.app.api.reuse_shapes import Candidate, CellId, KeptInventory, Note, policy_named
from cellfleet.app.services.reuse import candidates, decisions, identity
from cellfleet.app.services.reuse.decisions import Ruling
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import MAX_CELLS, Checked
from cellfleet.store import reuse
from cellfleet.store.placements import Standing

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
    by: str = Field(description="The name of the person or the key.")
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
    items = candidates.items(db, candidates.of_placements(db, inventory, held), policy)
    ruling = Ruling(new.decision, caller.name, new.policy, policy, new.note, new.allotted_to)
    return Page(items=[Decision(**row._mapping) for row in decisions.record(db, held, items, ruling)])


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
