"""Finding a cell by its own id, and recording that cells were replaced or moved."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.services.reuse import lots
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Replacement
from cellfleet.estimators.reuse.evidence import ROW, Figures, Table, to_figures
from cellfleet.ingest.estimating import evidence
from cellfleet.store import cell_evidence, packs, placements, retirements, rewinds
from cellfleet.store.cell_evidence import Snapshot
from cellfleet.store.database import Scope, to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

MAX_REPLACEMENTS_PER_PACK = 5000
MAX_SOURCE_PACKS = 50


class Arrival(NamedTuple):
    cell: int
    cell_id: str | None = None  # of a known cell; None for a new one
    serial: str | None = None


class Change(NamedTuple):
    removed: Placement
    installed: Placement


def life(connection: Connection, scope: Scope, cell_id: str) -> list[Placement]:
    """A cell's placements in the caller's fleets, oldest first."""
    stays = placements.of_cells(connection, [cell_id]).get(cell_id, [])
    visible = packs.by_id(connection, {stay.pack_id for stay in stays}, scope)
    if not visible:
        raise NotFoundError(f"cell {cell_id}")
    return [stay for stay in stays if stay.pack_id in visible]


def hold(connection: Connection, scope: Scope, cell_ids: Collection[str]) -> list[Placement]:
    """The newest placement of each cell, which nobody else can change until the transaction ends."""
    if len(set(cell_ids)) < len(cell_ids):
        raise InputError("a cell is listed twice")
    placements.hold_all(connection)
    newest = {cell_id: stays[-1] for cell_id, stays in placements.of_cells(connection, cell_ids).items()}
    visible = packs.by_id(connection, {stay.pack_id for stay in newest.values()}, scope)
    for cell_id in cell_ids:
        if cell_id not in newest or newest[cell_id].pack_id not in visible:
            raise NotFoundError(f"cell {cell_id}")
    return [newest[cell_id] for cell_id in cell_ids]


def save(connection: Connection, fleet_id: str, changed: Sequence[Placement]) -> None:
    """Store placements in one fleet, unless that gives two of its cells the same serial number."""
    placements.put(connection, changed)
    if shared := placements.shared_serial(connection, fleet_id, [stay.serial for stay in changed if stay.serial]):
        raise ConflictError(f"cells {' and '.join(shared[1])} would both have the serial number {shared[0]}")


def install(
    connection: Connection, caller: Caller, pack: Pack, arrivals: Sequence[Arrival], time_ms: int, note: str | None
) -> list[Change]:
    """Put cells into a pack. A position that one of them leaves, here or elsewhere, gets an unnamed new cell.

    In a retired pack it stays empty.
    """
    placements.hold_all(connection)
    if retirements.of_packs(connection, [pack.id]):
        raise ConflictError(f"pack {pack.id} is retired, so no cell can be put into it")
    moving = hold(connection, caller.scope, [arrival.cell_id for arrival in arrivals if arrival.cell_id])
    sources = packs.by_id(connection, {stay.pack_id for stay in moving})
    _check_moves(connection, pack, moving, sources, time_ms)
    drawn = {stay.cell_id: stay for stay in take_from_retired(connection, moving, time_ms)}
    moving = [drawn.get(stay.cell_id, stay) for stay in moving]
    emptied = {pack.id: {arrival.cell for arrival in arrivals}}
    for stay in moving:
        if stay.until_ms is None:
            emptied.setdefault(stay.pack_id, set()).add(stay.cell)
    if len(emptied) > MAX_SOURCE_PACKS + 1:
        raise InputError(f"one request may take cells out of at most {MAX_SOURCE_PACKS} other packs")
    involved = sources | {pack.id: pack}
    removed = [stay for name, cells in emptied.items() for stay in _remove(connection, involved[name], cells, time_ms)]
    known = {stay.cell_id: stay for stay in (*moving, *removed)}
    by_position = {(pack.id, arrival.cell): arrival for arrival in arrivals}
    changes = []
    for old in removed:
        new = Placement(old.pack_id, old.cell, placements.new_cell_id(old.pack_id, old.cell))
        arrival = by_position.get((old.pack_id, old.cell), Arrival(old.cell))
        if arrival.cell_id:
            was = known[arrival.cell_id]
            if was.cell_id == old.cell_id:
                raise ConflictError(f"cell {was.cell_id} is at that position already")
            new = replace(
                was, pack_id=pack.id, cell=old.cell, until_ms=None, arrived_with=was.left_with, left_with=None
            )
        new = replace(new, from_ms=time_ms, serial=arrival.serial or new.serial, recorded_by=caller.name, note=note)
        changes.append(Change(old, new))
    placements.put(connection, [*drawn.values(), *removed])
    save(connection, pack.fleet_id, [change.installed for change in changes])
    return changes


def _check_moves(
    connection: Connection, pack: Pack, moving: Sequence[Placement], sources: dict[str, Pack], time_ms: int
) -> None:
    _check_recomputable(connection, time_ms)
    for stay in moving:
        if (chemistry := sources[stay.pack_id].chemistry) != pack.chemistry:
            raise InputError(f"cell {stay.cell_id} is {chemistry}, and pack {pack.id} is {pack.chemistry}")
        if stay.set_id:
            raise ConflictError(f"cell {stay.cell_id} belongs to the saved set {stay.allotted_to}")
    check_have_left_by(moving, time_ms)


def check_have_left_by(stays: Sequence[Placement], time_ms: int) -> None:
    for stay in stays:
        if stay.until_ms and stay.until_ms > time_ms:
            raise ConflictError(f"cell {stay.cell_id} was in pack {stay.pack_id} until {_date(stay.until_ms)}")


def take_from_retired(connection: Connection, stays: Sequence[Placement], time_ms: int) -> list[Placement]:
    """End those of the stays that are in retired packs. Nothing takes their place, so nothing is recomputed."""
    retired = retirements.of_packs(connection, {stay.pack_id for stay in stays if stay.until_ms is None})
    ended = []
    for pack_id, pack in sorted(packs.by_id(connection, retired).items()):
        leaving = [stay for stay in stays if stay.pack_id == pack_id and stay.until_ms is None]
        if time_ms < retired[pack_id].time_ms or any(stay.from_ms >= time_ms for stay in leaving):
            raise ConflictError(f"pack {pack_id} was in service until {_date(retired[pack_id].time_ms)}")
        pack = packs.hold(connection, pack)
        (snapshot,) = cell_evidence.read(connection, [pack_id]) or [lots.without_evidence(connection, pack)]
        ended += _ended(connection, pack, snapshot, leaving, time_ms)
        cell_evidence.touch(connection, pack_id)
    return ended


def _ended(
    connection: Connection, pack: Pack, snapshot: Snapshot, leaving: Sequence[Placement], time_ms: int
) -> list[Placement]:
    lots.for_present_cells(snapshot, pack, leaving, cell_evidence.alerts_at(connection, [pack.id], time_ms), time_ms)
    return [replace(stay, until_ms=time_ms, left_with=_left_with(snapshot.table, stay.cell)) for stay in leaving]


def _left_with(table: Table, cell: int) -> Figures:
    """With its capacity over the pack's mean, by which a later test of it can teach the pack's type."""
    capacity_ah = table[ROW["capacity_ah"]].astype(np.float64)
    is_known = capacity_ah[cell - 1] > 0
    share = float(capacity_ah[cell - 1] / capacity_ah[capacity_ah > 0].mean()) if is_known else None
    return to_figures(table[:, cell - 1]) | {"relative_capacity": share}


def _check_recomputable(connection: Connection, time_ms: int) -> None:
    if time_ms < (kept_from_ms := placements.changeable_from_ms(connection)):
        raise InputError(f"telemetry before {_date(kept_from_ms)} is no longer kept, so that time cannot be recomputed")


def _remove(connection: Connection, pack: Pack, cells: Collection[int], time_ms: int) -> list[Placement]:
    """End the stays at these positions, with the evidence that each cell had by then."""
    pack = packs.hold(connection, pack)
    if len(pack.spec.replacements) + len(cells) > MAX_REPLACEMENTS_PER_PACK:
        raise InputError(f"a pack may have at most {MAX_REPLACEMENTS_PER_PACK:,} replacements")
    leaving = placements.installed(connection, [(pack, cell) for cell in sorted(cells)])
    for stay in leaving:
        if stay.from_ms >= time_ms:
            raise ConflictError(
                f"cell {stay.cell} of pack {pack.id} was replaced at {_date(stay.from_ms)}; give a later time"
            )
    ended = _ended(connection, pack, evidence.before(connection, pack, time_ms), leaving, time_ms)
    added = (Replacement(time_s=time_ms / 1000, cell=stay.cell) for stay in leaving)
    _set_replacements(connection, pack, (*pack.spec.replacements, *added), time_ms)
    return ended


def undo(connection: Connection, pack: Pack, cell: int) -> None:
    """Take back a position's newest replacement: the cell before is there again, as if it had never left."""
    placements.hold_all(connection)
    pack = packs.hold(connection, pack)
    (mistaken,) = placements.installed(connection, [(pack, cell)])
    former = placements.ended_at(connection, mistaken)
    if former is None:
        raise NotFoundError(f"replacement of cell {cell} in pack {pack.id}")
    if placements.of_cells(connection, [former.cell_id])[former.cell_id][-1] != former:
        raise ConflictError(f"cell {former.cell_id} has been installed elsewhere since; undo that first")
    if mistaken.until_ms:
        raise ConflictError(f"cell {mistaken.cell_id} has left pack {pack.id} since")
    if kept := next((stay for stay in (former, mistaken) if stay.set_id), None):
        raise ConflictError(f"cell {kept.cell_id} belongs to the saved set {kept.allotted_to}; break that up first")
    _check_recomputable(connection, mistaken.from_ms)
    placements.delete(connection, mistaken)
    restored = [replace(former, until_ms=None, left_with=None)]
    # A cell that was moved in goes back on the shelf, with whatever has been decided about it meanwhile.
    if mistaken.arrived_with and (stays := placements.of_cells(connection, [mistaken.cell_id]).get(mistaken.cell_id)):
        restored.append(replace(stays[-1], decision=mistaken.decision, allotted_to=mistaken.allotted_to))
    save(connection, pack.fleet_id, restored)
    others = (old for old in pack.spec.replacements if (old.cell, to_ms(old.time_s)) != (cell, mistaken.from_ms))
    _set_replacements(connection, pack, tuple(others), mistaken.from_ms)


def _set_replacements(connection: Connection, pack: Pack, replacements: tuple[Replacement, ...], from_ms: int) -> None:
    packs.update(connection, replace(pack, spec=pack.spec.model_copy(update={"replacements": replacements})))
    rewinds.recompute(connection, pack.id, from_ms)
    cell_evidence.touch(connection, pack.id)


def _date(time_ms: int) -> str:
    return moment(time_ms / 1000).isoformat()
