"""Cells by their own id, which they keep when they are removed or moved to another pack."""

from dataclasses import replace
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.cell_shapes import Beliefs, CellState
from cellfleet.app.api.common import Db, Id, Label, Page, Paging, TimeRange, example, plain_json
from cellfleet.app.api.reuse_shapes import Candidate, CellIdInPath, KeptInventory, PolicyName, policy_named
from cellfleet.app.api.routes.cells import Points, history_items
from cellfleet.app.services.reuse import candidates, identity, lives, second_life
from cellfleet.app.services.reuse.lives import Forecast
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.reuse.grading import NOTICE
from cellfleet.store import placements

router = APIRouter(prefix="/v1/cells", tags=["reuse"])


class Stay(BaseModel):
    pack: str
    cell: int
    since: datetime | None = Field(alias="from", description="Null: since the pack began.")
    to: datetime | None
    by: str | None = Field(description="Who recorded the arrival.")
    note: str | None


class PhysicalCell(Candidate):
    model_config = ConfigDict(json_schema_extra=None)

    placements: list[Stay] = Field(description="Oldest first.")
    notice: str


class CellChange(Checked):
    model_config = ConfigDict(json_schema_extra=example({"serial": "04QCB2Z1900452"}))

    serial: Label | None


@router.get("", response_model=Page[Candidate])
def list_recorded_cells(
    caller: Viewer,
    paging: Paging,
    inventory: KeptInventory,
    db: Db,
    policy: PolicyName = "default",
    pack: Annotated[Id | None, Query(description="Where the cell is, or was last.")] = None,
    serial: Annotated[Label | None, Query()] = None,
    removed: Annotated[bool | None, Query(description="True: those that are in no pack now.")] = None,
) -> Response:
    """Cells about which something has been recorded: a serial number, a decision or a replacement."""
    found = placements.page(db, caller.scope, paging.cursor, paging.fetch, pack, serial, removed)
    items = candidates.items(db, candidates.of_placements(db, inventory, found), policy_named(db, policy))
    return plain_json(paging.page(items, lambda item: item["cell_id"]))


@router.get("/{cell_id}", response_model=PhysicalCell)
def get_cell(
    caller: Viewer, cell_id: CellIdInPath, inventory: KeptInventory, db: Db, policy: PolicyName = "default"
) -> Response:
    """A removed cell is graded on the evidence that it left its pack with."""
    stays = identity.life(db, caller.scope, cell_id)
    (item,) = candidates.items(db, [candidates.of_life(db, inventory, stays)], policy_named(db, policy))
    shown = lives.shown_stays(second_life.with_group(db, caller.scope, stays))
    return plain_json(item | {"placements": shown, "notice": NOTICE})


@router.patch("/{cell_id}", response_model=PhysicalCell)
def change_cell(
    caller: Operator, cell_id: CellIdInPath, change: CellChange, inventory: KeptInventory, db: Db
) -> Response:
    """A serial number is unique within a fleet."""
    held = identity.hold(db, caller.scope, [cell_id])
    identity.save(db, candidates.of_life(db, inventory, held).pack.fleet_id, [replace(held[0], serial=change.serial)])
    return get_cell(caller, cell_id, inventory, db)


@router.get("/{cell_id}/history", response_model=Page[CellState])
def physical_cell_history(
    caller: Viewer,
    cell_id: CellIdInPath,
    times: TimeRange,
    db: Db,
    points: Points = 1000,
    beliefs: Beliefs = False,
) -> Response:
    """The estimates of this cell alone, in every pack that it has been in. Each item names its `pack`."""
    items: list[dict[str, object]] = []
    stretches = list(
        lives.spans(db, second_life.with_group(db, caller.scope, identity.life(db, caller.scope, cell_id)))
    )
    for place, (pack, cell, stay) in enumerate(stretches):
        asked = times.span(pack.id)
        span = stay._replace(after_ms=max(stay.after_ms, asked.after_ms), until_ms=min(stay.until_ms, asked.until_ms))
        if share := (points - len(items)) // (len(stretches) - place):
            items += [item | {"pack": pack.id} for item in history_items(db, pack, cell, span, share, beliefs)]
    return plain_json({"items": items, "next": None})


@router.get("/{cell_id}/forecast")
def forecast_cell(
    caller: Viewer,
    cell_id: CellIdInPath,
    db: Db,
    soh: Annotated[float, Query(ge=0.1, le=1.5, description="The SOH_C to reach.")] = 0.7,
) -> Forecast:
    return lives.forecast(db, second_life.with_group(db, caller.scope, identity.life(db, caller.scope, cell_id)), soh)
