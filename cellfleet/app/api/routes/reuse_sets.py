"""Saved sets: their papers, and enrolling one as a pack."""

from datetime import datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Depends, Request, Response
from pydantic import AwareDatetime, ConfigDict, Field, model_validator

from cellfleet.app.api import credentials
from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, IdInPath, Label, Page, Paging, example, plain_json, site_of
from cellfleet.app.api.pack_shapes import EnrolledPack, NewPack
from cellfleet.app.api.pdfs import PDF, as_pdf
from cellfleet.app.api.reuse_shapes import (
    Candidate,
    CellId,
    KeptInventory,
    Note,
    SetFigures,
    past_ms,
    policy_named,
)
from cellfleet.app.api.routes.packs import enrol
from cellfleet.app.services.reuse import second_life, sets
from cellfleet.app.services.reuse.decisions import Ruling
from cellfleet.app.services.reuse.proposals import MAX_SET_CELLS
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.spec import Checked
from cellfleet.store import cell_sets, packs
from cellfleet.store.cell_sets import CellSet

router = APIRouter(prefix="/v1/sets", tags=["reuse"])


class NewSet(Checked):
    model_config = ConfigDict(
        json_schema_extra=example({"name": "Shed battery", "groups": [["van-17.5.3fa9c1"], ["van-17.6.3fa9c1"]]})
    )

    name: Label
    groups: list[Annotated[list[CellId], Field(min_length=1, max_length=MAX_SET_CELLS)]] = Field(
        min_length=1, max_length=MAX_SET_CELLS, description="As /v1/matched-sets has them, from the minus end."
    )
    cells_per_module: int = Field(1, ge=1, le=MAX_SET_CELLS, description="As /v1/matched-sets has it.")
    policy: Id = Field("default", description="The one that its cells are graded by from now on.")
    note: Note | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({len(group) for group in self.groups}) > 1:
            raise ValueError("all groups must have the same number of cells")
        if len(self.groups) * len(self.groups[0]) > MAX_SET_CELLS:
            raise ValueError(f"a set may have {MAX_SET_CELLS:,} cells")
        if len(self.groups) % self.cells_per_module:
            raise ValueError(f"{len(self.groups)} groups do not make whole modules of {self.cells_per_module}")
        return self


class ListedSet(SetFigures):
    id: str
    name: str
    fleet: str
    by: str
    at: datetime
    note: str | None
    pack: str | None = Field(description="That it has been enrolled as.")
    built_at: datetime | None
    cell_voltage_min_v: float
    cell_voltage_max_v: float
    policy: dict[str, Any] = Field(description="Its name and thresholds when the set was saved.")


class SavedSet(ListedSet):
    groups: list[list[Candidate]] = Field(description="As the cells are now; once it is a pack, as they were then.")
    warnings: list[str] = Field(description="Why it should no longer be built.")


class SetAsPack(Checked):
    """Its fleet, chemistry, cells and capacity follow from the set. Change the rest as for any pack."""

    model_config = ConfigDict(json_schema_extra=example({"id": "shed-1", "name": "Shed battery"}))

    id: Id
    name: Label | None = Field(None, description="Default: the set's.")
    time: AwareDatetime | None = Field(None, description="When it was built. Default: now.")


def _shown(saved: CellSet) -> dict[str, Any]:
    return {name: value for name, value in saved.document.items() if name != "format_version"} | {
        "id": saved.id,
        "name": saved.name,
        "fleet": saved.fleet_id,
        "by": saved.saved_by,
        "at": saved.saved_at,
        "pack": saved.pack_id,
        "built_at": moment(saved.built_ms / 1000) if saved.pack_id and saved.built_ms else None,
    }


def _found(caller: Viewer, set_id: IdInPath, inventory: KeptInventory, db: Db) -> CellSet:
    return sets.up_to_date(db, inventory, sets.find(db, caller.scope, set_id))


_PathSet = Annotated[CellSet, Depends(_found, scope="function")]


@router.post("", status_code=201, response_model=SavedSet)
def save_set(caller: Operator, new: NewSet, inventory: KeptInventory, db: Db) -> dict[str, Any]:
    """Its cells must be in stock, of one kind, and not unfit. They are accepted, and allotted to it."""
    ruling = Ruling("accept", caller.name, new.policy, policy_named(db, new.policy), new.note, new.name)
    saved = sets.save(db, inventory, caller.scope, new.groups, new.cells_per_module, ruling)
    return _shown(sets.up_to_date(db, inventory, saved))


@router.get("")
def list_sets(caller: Viewer, paging: Paging, db: Db) -> Page[ListedSet]:
    """Newest first, with their figures as they were saved or built."""
    after = paging.number(0)
    found = cell_sets.page(db, caller.scope, after, paging.fetch)
    return paging.page([ListedSet(**_shown(saved)) for saved in found], lambda _: after + paging.limit)


@router.get("/{id}", response_model=SavedSet)
def get_set(saved: _PathSet) -> Response:
    return plain_json(_shown(saved))


@router.delete("/{id}", status_code=204)
def break_up_set(caller: Operator, set_id: IdInPath, inventory: KeptInventory, db: Db) -> None:
    """Its cells are released to stock. A set that has become a pack cannot be broken up."""
    sets.break_up(db, inventory, caller, set_id)


@router.post("/{id}/pack", status_code=201)
def enrol_set_as_pack(
    caller: Operator, set_id: IdInPath, new: SetAsPack, inventory: KeptInventory, db: Db
) -> EnrolledPack:
    """Its cells move in with their ids and history. The MQTT credential in the answer is not shown again."""
    saved, held = second_life.hold_for_building(db, inventory, caller.scope, set_id)
    wanted = NewPack(id=new.id, name=new.name or saved.name, **second_life.as_pack(db, saved, held))
    (enrolled,) = enrol(db, caller, [wanted])
    second_life.build(db, inventory, caller.name, saved, held, packs.by_id(db, [new.id])[new.id], past_ms(new.time))
    credentials.commit_and_apply(db, new.id, are_new=True)
    return enrolled


@router.get("/{id}/wiring.pdf", response_class=Response, responses=PDF)
def wiring_sheet(saved: _PathSet) -> Response:
    """Which cell goes where, and the voltage to expect after each step."""
    from cellfleet.app.services.reuse import set_papers

    return as_pdf(set_papers.wiring_sheet(saved), f"wiring-{saved.id}")


@router.get("/{id}/certificate.pdf", response_class=Response, responses=PDF)
def set_certificate(saved: _PathSet) -> Response:
    """What the set holds, the evidence on each cell, and what that does not prove."""
    from cellfleet.app.services.reuse import set_papers

    return as_pdf(set_papers.certificate(saved), f"certificate-{saved.id}")


@router.get("/{id}/labels.pdf", response_class=Response, responses=PDF)
def set_labels(saved: _PathSet, request: Request) -> Response:
    """One for the set and one for each cell or module, with QR codes that lead to their pages."""
    from cellfleet.app.services.reuse import labels

    return as_pdf(labels.of_set(saved, site_of(request)), f"labels-{saved.id}")
