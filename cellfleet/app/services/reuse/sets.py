"""Saved sets: cells from stock that are kept for one build."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.services.reuse import candidates, decisions, identity, proposals
from cellfleet.app.services.reuse.candidates import Cell, Item
from cellfleet.app.services.reuse.decisions import Ruling
from cellfleet.app.services.reuse.inventory import Inventory
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Integers
from cellfleet.estimators.reuse.matching import Pool, assess
from cellfleet.estimators.reuse.modules import by_module
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.ingest.estimating import runs
from cellfleet.store import cell_sets, placements, reuse
from cellfleet.store.cell_sets import CellSet
from cellfleet.store.database import Scope

_FORMAT_VERSION = 1


def find(connection: Connection, scope: Scope, set_id: str) -> CellSet:
    if found := cell_sets.get(connection, scope, set_id):
        return found
    raise NotFoundError(f"set {set_id}")


def save(
    connection: Connection,
    inventory: Inventory,
    scope: Scope,
    groups: Sequence[Sequence[str]],
    module_cells: int,
    ruling: Ruling,
) -> CellSet:
    """Accept the cells for the set that `ruling` allots them to. Groups are in series, and all of one size."""
    held = identity.hold(connection, scope, [cell_id for group in groups for cell_id in group])
    cells = candidates.of_placements(connection, inventory, held)
    items = candidates.items(connection, cells, ruling.policy)
    if len(cells) < len(held):
        raise InputError("a pack has just been deleted; ask again")
    _check_cells(cells, items)
    first, parallel = cells[0], len(groups[0])
    if module_cells > 1:
        modules = _members(len(cells), parallel, module_cells)
        _check_modules(connection, [[cells[place] for place in module] for module in modules])
    lowest_v, highest_v = runs.model_of(connection, first.pack).voltage_limits_v(first.pack.spec)
    document = _assessed(connection, cells, items, parallel, module_cells) | {
        "format_version": _FORMAT_VERSION,
        "chemistry": first.pack.chemistry,
        "rated_capacity_ah": first.lot.rating_ah,
        "series": len(groups) // module_cells,
        "parallel": parallel,
        "cells_per_module": module_cells,
        "cell_voltage_min_v": lowest_v,
        "cell_voltage_max_v": highest_v,
        "note": ruling.note,
        "policy": {"name": ruling.policy_name} | dict(ruling.policy),
    }
    name, now = ruling.allotted_to or "", datetime.now(UTC)
    new = CellSet(secrets.token_hex(6), first.pack.fleet_id, name, ruling.decided_by, now, None, None, document)
    decisions.record(connection, held, items, ruling._replace(set_id=new.id))
    cell_sets.add(connection, new)
    return new


def _members(cells: int, parallel: int, module_cells: int) -> Integers:
    """Of cells that are listed group by group, the places of each module's."""
    return np.arange(cells).reshape(-1, module_cells, parallel).transpose(0, 2, 1).reshape(-1, module_cells)


def _assessed(
    connection: Connection, cells: Sequence[Cell], items: list[Item], parallel: int, module_cells: int
) -> dict[str, Any]:
    members = _members(len(cells), parallel, module_cells)
    _, lots = np.unique([cell.lot.key for cell in cells], return_inverse=True)
    pool = proposals.pool_of(Pool.of(candidates.table_of(cells)[:, members.ravel()], lots[members.ravel()]), members)
    assessed = assess(pool, np.arange(len(members)).reshape(-1, parallel))
    groups = [items[start : start + parallel] for start in range(0, len(items), parallel)]
    return proposals.figures(proposals.nominal_v(connection, cells[0].pack), len(groups), assessed) | {"groups": groups}


def policy_of(saved: CellSet) -> tuple[str, Policy]:
    limits = dict(saved.document["policy"])
    return limits.pop("name"), Policy.model_validate(limits)


def cell_ids(saved: CellSet) -> list[str]:
    return [item["cell_id"] for group in saved.document["groups"] for item in group]


def up_to_date(connection: Connection, inventory: Inventory, saved: CellSet) -> CellSet:
    """Until it is built a set follows its cells' evidence, and has `warnings` of what has gone wrong since."""
    if saved.pack_id:
        return saved
    kept, wiring = {stay.cell_id: stay for stay in placements.of_set(connection, saved.id)}, saved.document
    cells = candidates.of_placements(connection, inventory, [kept[name] for name in cell_ids(saved) if name in kept])
    items = candidates.items(connection, cells, policy_of(saved)[1])
    warnings = [fault for item in items if (fault := _fault(item))]
    if len(cells) < len(cell_ids(saved)):
        warnings.append("Some of its cells were deleted with their pack.")
    elif all(map(_has_capacity, items)):
        wiring = wiring | _assessed(connection, cells, items, wiring["parallel"], wiring["cells_per_module"])
    return saved._replace(document=wiring | {"warnings": warnings})


def _has_capacity(item: Item) -> bool:
    return (item["capacity_ah"] or 0) > 0 and item["capacity_sd_ah"] is not None


def _fault(item: Item) -> str | None:
    name = f"Cell {item['cell']} from pack {item['pack']}"
    if not item["in_stock"]:
        return f"{name} is still in use: retire its pack, or record its replacement."
    if item["grade"] == "unfit":
        return f"{name} is unfit. {item['reasons'][0]}"
    return None if _has_capacity(item) else f"{name} has no known capacity: test it first."


def _check_cells(cells: Sequence[Cell], items: Sequence[Item]) -> None:
    first = cells[0]
    for cell, item in zip(cells, items, strict=True):
        if fault := _fault(item):
            raise ConflictError(fault)
        if cell.pack.fleet_id != first.pack.fleet_id:
            raise InputError(f"cells {item['cell_id']} and {first.placement.cell_id} are of different fleets")
        if proposals.kind_of(cell.pack, cell.lot.rating_ah) != proposals.kind_of(first.pack, first.lot.rating_ah):
            raise InputError(f"cells {item['cell_id']} and {first.placement.cell_id} differ in chemistry or rating")


def _check_modules(connection: Connection, modules: Sequence[Sequence[Cell]]) -> None:
    layouts = reuse.modules(connection, {cells[0].pack.id: cells[0].pack for cells in modules}.values())
    for cells in modules:
        first, names = cells[0], layouts[cells[0].pack.id]
        whole = [(first.lot.key, position) for position in by_module(names)[names[first.placement.cell - 1]]]
        if [(cell.lot.key, cell.placement.cell) for cell in cells] != whole:
            raise InputError(f"cell {first.placement.cell_id} and those in series after it are not one whole module")


def break_up(connection: Connection, inventory: Inventory, caller: Caller, set_id: str) -> None:
    """Release its cells to stock."""
    placements.hold_all(connection)
    saved = unbuilt(connection, caller.scope, set_id)
    held = placements.of_set(connection, saved.id)
    ruling = Ruling("release", caller.name, *policy_of(saved), f"The set {saved.name} was broken up.")
    items = candidates.items(connection, candidates.of_placements(connection, inventory, held), ruling.policy)
    decisions.record(connection, [replace(stay, set_id=None) for stay in held], items, ruling)
    cell_sets.delete(connection, saved.id)


def unbuilt(connection: Connection, scope: Scope, set_id: str) -> CellSet:
    saved = find(connection, scope, set_id)
    if saved.pack_id:
        raise ConflictError(f"the set {saved.name} has become pack {saved.pack_id}")
    return saved
