"""What a pack is made of: its modules, its cells' serial numbers, and replacements."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Self

from fastapi import APIRouter, Depends
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import Db, Label, Page, PathPack, check_cell, example
from cellfleet.app.api.reuse_shapes import CellId, KeptInventory, Note, PolicyName, policy_named
from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.services.reuse import candidates, identity
from cellfleet.app.services.reuse.identity import Arrival
from cellfleet.app.services.reuse.modules import GradedModule, graded_modules
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import MAX_CELLS, Checked
from cellfleet.estimators.reuse.grading import NOTICE
from cellfleet.estimators.reuse.modules import by_module, by_position
from cellfleet.ingest.receiving.intake import EARLIEST_S, MOST_AHEAD_S
from cellfleet.store import placements, reuse
from cellfleet.store.database import to_ms
from cellfleet.store.packs import Pack

router = APIRouter(prefix="/v1/packs/{id}", tags=["reuse"])


def _pack_of_cells(pack: PathPack) -> Pack:
    if pack.spec.totals_only:
        raise ConflictError(f"pack {pack.id} reports only totals, so it has no cells of its own to name or replace")
    return pack


_PackOfCells = Annotated[Pack, Depends(_pack_of_cells, scope="function")]
_Positions = Annotated[list[Annotated[int, Field(ge=1, le=MAX_CELLS)]], Field(min_length=1, max_length=MAX_CELLS)]


class Modules(Page[GradedModule]):
    notice: str = NOTICE


class Layout(Checked):
    model_config = ConfigDict(json_schema_extra=example({"modules": {"front": [1, 2, 3], "rear": [4, 5, 6]}}))

    modules: dict[Label, _Positions] = Field(max_length=MAX_CELLS, description="Every cell is in exactly one.")


class Serials(Checked):
    model_config = ConfigDict(json_schema_extra=example({"serials": ["A0451", "A0452", None]}))

    serials: list[Label | None] = Field(max_length=MAX_CELLS, description="One for each cell, in order.")


class NewReplacement(Checked):
    model_config = ConfigDict(json_schema_extra=example({"cells": [5], "serials": ["B1187"], "note": "weak cell"}))

    cells: _Positions | None = Field(None, description="The positions. Or give `module`.")
    module: Label | None = None
    time: AwareDatetime | None = Field(None, description="On the vehicle's clock. Default: now.")
    serials: list[Label | None] | None = Field(None, max_length=MAX_CELLS, description="Of the cells put in.")
    cell_ids: list[CellId | None] | None = Field(
        None, max_length=MAX_CELLS, description="Known cells that are moved in. Null is a new cell."
    )
    note: Note | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.cells is None) == (self.module is None):
            raise ValueError("give either cells or module")
        if self.cells and len(set(self.cells)) < len(self.cells):
            raise ValueError("a position is listed twice")
        return self


class Replaced(BaseModel):
    pack: str
    cell: int
    removed: str = Field(description="The id of the cell taken out. Its history stays at /v1/cells.")
    installed: str


@router.get("/modules")
def list_modules(pack: PathPack, inventory: KeptInventory, db: Db, policy: PolicyName = "default") -> Modules:
    """Until a layout is given, modules are equal runs of neighbouring cells: twelve, where that divides the pack."""
    items = candidates.items(db, candidates.of_pack(db, inventory, pack), policy_named(db, policy))
    return Modules(items=graded_modules(items))


@router.put("/modules")
def put_modules(_: Operator, pack: _PackOfCells, layout: Layout, inventory: KeptInventory, db: Db) -> Modules:
    reuse.put_modules(db, pack.id, by_position(layout.modules, pack.spec.cells))
    return list_modules(pack, inventory, db)


@router.put("/serials", status_code=204)
def put_serials(_: Operator, pack: _PackOfCells, new: Serials, db: Db) -> None:
    """Name the cells that are in the pack now. To say that a cell was exchanged, record a replacement."""
    _check_count("serials", new.serials, pack.spec.cells)
    placements.hold_all(db)
    named = zip(placements.in_pack(db, pack), new.serials, strict=True)
    identity.save(db, pack.fleet_id, [replace(stay, serial=serial) for stay, serial in named if stay.serial != serial])


@router.post("/replacements", status_code=201)
def record_replacement(caller: Operator, pack: _PackOfCells, new: NewReplacement, db: Db) -> Page[Replaced]:
    """From `time` on these positions hold other cells, whose estimates start afresh. The old cells' history is kept.

    A cell that is moved in keeps its id, serial number, decision and harmful history. If it was still recorded in
    a pack, it leaves that at the same time, and the answer lists that position too.
    """
    time_s = new.time.timestamp() if new.time else time.time()
    if not EARLIEST_S <= time_s <= time.time() + MOST_AHEAD_S:
        raise InputError("the time must be after the year 2000, and at most a day ahead")
    changes = identity.install(db, caller, pack, _arrivals(db, pack, new), to_ms(time_s), new.note)
    return Page(
        items=[
            Replaced(pack=old.pack_id, cell=old.cell, removed=old.cell_id, installed=now.cell_id)
            for old, now in changes
        ]
    )


def _arrivals(db: Db, pack: Pack, new: NewReplacement) -> list[Arrival]:
    cells = new.cells or by_module(reuse.modules(db, [pack])[pack.id]).get(new.module or "")
    if not cells:
        raise InputError(f"pack {pack.id} has no module {new.module}")
    if max(cells) > pack.spec.cells:
        raise InputError(f"pack {pack.id} has cells 1 to {pack.spec.cells}, not {max(cells)}")
    unnamed = [None] * len(cells)
    cell_ids, serials = new.cell_ids or unnamed, new.serials or unnamed
    _check_count("cell_ids", cell_ids, len(cells))
    _check_count("serials", serials, len(cells))
    return [Arrival(*each) for each in zip(cells, cell_ids, serials, strict=True)]


def _check_count(name: str, values: Sequence[object], cells: int) -> None:
    if len(values) != cells:
        raise InputError(f"{name} has {len(values)} entries, and needs {cells}: one for each cell")


@router.delete("/replacements/{cell}", status_code=204)
def undo_replacement(_: Operator, pack: _PackOfCells, cell: int, db: Db) -> None:
    """Take back the newest replacement at a position, if it was recorded by mistake."""
    check_cell(pack, cell)
    identity.undo(db, pack, cell)
