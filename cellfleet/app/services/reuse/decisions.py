"""Recording what operators decide about cells, with the evidence as it stood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.services.reuse.candidates import Item
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.store import placements, reuse
from cellfleet.store.database import Record
from cellfleet.store.placements import Placement, Standing


class Ruling(NamedTuple):
    decision: Standing | Literal["release"]
    decided_by: str
    policy_name: str
    policy: Policy
    note: str | None = None
    allotted_to: str | None = None
    set_id: str | None = None


def record(connection: Connection, held: Sequence[Placement], items: Sequence[Item], ruling: Ruling) -> list[Record]:
    for stay in held:
        _check_open(stay, ruling)
    common = {name: getattr(ruling, name) for name in ("decision", "decided_by", "note", "allotted_to")}
    common["policy"] = {"name": ruling.policy_name} | dict(ruling.policy)
    rows = [
        {"pack_id": item["pack"], "cell": item["cell"], "cell_id": item["cell_id"], "evidence": item} | common
        for item in items
    ]
    standing = None if ruling.decision == "release" else ruling.decision
    changed = [replace(stay, decision=standing, allotted_to=ruling.allotted_to, set_id=ruling.set_id) for stay in held]
    placements.put(connection, changed)
    return reuse.add_decisions(connection, rows)


def _check_open(stay: Placement, ruling: Ruling) -> None:
    if stay.set_id:
        raise ConflictError(f"cell {stay.cell_id} belongs to the saved set {stay.allotted_to}; break that up first")
    if ruling.decision == "release" and stay.decision is None:
        raise ConflictError(f"cell {stay.cell_id} has no decision to release")
    if ruling.decision != "release" and stay.decision == "accept":
        purpose = f" to {stay.allotted_to}" if stay.allotted_to else ""
        raise ConflictError(f"cell {stay.cell_id} is already allotted{purpose}; release it first")
