"""A saved set as a new pack, into which its cells bring their history."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection

from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.services.reuse import candidates, identity, sets
from cellfleet.app.services.reuse.inventory import Inventory
from cellfleet.estimators.reuse import evidence
from cellfleet.store import cell_sets, packs, placements, reuse
from cellfleet.store.cell_sets import CellSet
from cellfleet.store.database import Scope
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

_KEPT_SETTINGS = {"voltage_min_v", "voltage_max_v", "nominal_voltage_v", "construction"}


def hold_for_building(
    connection: Connection, inventory: Inventory, scope: Scope, set_id: str
) -> tuple[CellSet, list[Placement]]:
    """The set, and its cells' newest placements in the order of its wiring."""
    placements.hold_all(connection)
    saved = sets.up_to_date(connection, inventory, sets.unbuilt(connection, scope, set_id))
    if warnings := saved.document["warnings"]:
        raise ConflictError(f"{warnings[0]} Break the set up, and save another.")
    return saved, identity.hold(connection, scope, sets.cell_ids(saved))


def as_pack(connection: Connection, saved: CellSet, held: Sequence[Placement]) -> dict[str, Any]:
    """What to enrol it with. A group in parallel is one cell to the pack."""
    sources, wiring = list(packs.by_id(connection, {stay.pack_id for stay in held}).values()), saved.document
    is_alike = len({source.model_id for source in sources}) == 1
    return sources[0].spec.model_dump(include=_KEPT_SETTINGS) | {
        "fleet": saved.fleet_id,
        "model": (is_alike and sources[0].model_id) or wiring["chemistry"],
        "cells": len(wiring["groups"]),
        "capacity_ah": wiring["rated_capacity_ah"] and wiring["rated_capacity_ah"] * wiring["parallel"],
    }


def build(
    connection: Connection,
    inventory: Inventory,
    by: str,
    saved: CellSet,
    held: Sequence[Placement],
    pack: Pack,
    time_ms: int,
) -> None:
    """Move the cells into the pack that was just enrolled for them."""
    identity.check_have_left_by(held, time_ms)
    table = candidates.table_of(candidates.of_placements(connection, inventory, held))
    gone = {stay.cell_id: stay for stay in identity.take_from_retired(connection, held, time_ms)}
    placements.put(connection, list(gone.values()))
    parallel, size, arrived = saved.document["parallel"], saved.document["cells_per_module"], []
    for position in placements.in_pack(connection, pack):
        start = (position.cell - 1) * parallel
        brought = evidence.to_figures(evidence.in_parallel(table[:, start : start + parallel]))
        stay = replace(held[start], pack_id=pack.id, cell=position.cell, set_id=None) if parallel == 1 else position
        stay = replace(stay, from_ms=time_ms, until_ms=None, arrived_with=brought, left_with=None)
        arrived.append(replace(stay, recorded_by=by, note=f"Built as the set {saved.name}."))
    identity.save(connection, pack.fleet_id, arrived)
    if size > 1:
        reuse.put_modules(connection, pack.id, [str(position // size + 1) for position in range(pack.spec.cells)])
    cell_sets.mark_built(connection, saved._replace(pack_id=pack.id, built_ms=time_ms))


def with_group(connection: Connection, scope: Scope, stays: Sequence[Placement]) -> list[Placement]:
    """A cell's placements and, if it is now wired in parallel, that of its group."""
    saved = cell_sets.get(connection, scope, stays[-1].set_id) if stays[-1].set_id else None
    if saved is None or saved.pack_id is None:
        return list(stays)
    cell_id, groups = stays[-1].cell_id, saved.document["groups"]
    position = next(cell for cell, group in enumerate(groups, 1) if any(item["cell_id"] == cell_id for item in group))
    ended = (stay for stay, _ in placements.departed(connection, [saved.pack_id]) if stay.cell == position)
    until_ms = next((stay.until_ms for stay in ended), None)
    note = f"In parallel with {len(groups[0]) - 1} more, in the set {saved.name}. The figures are the group's."
    return [*stays, Placement(saved.pack_id, position, cell_id, saved.built_ms or 0, until_ms, note=note)]
