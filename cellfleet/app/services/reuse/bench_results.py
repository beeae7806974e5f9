"""Bench results as users give them: of a cell, of its module or of a pack, singly or many at once."""

import hashlib
import secrets
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import AwareDatetime, Field, model_validator
from sqlalchemy import Connection

from cellfleet.app.services import bench
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.cell_states import known
from cellfleet.app.services.refusals import ConflictError, NotFoundError
from cellfleet.app.services.reuse import candidates
from cellfleet.app.services.reuse.candidates import Cell
from cellfleet.app.services.reuse.inventory import Inventory
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.reuse.evidence import ROW
from cellfleet.estimators.reuse.measured import FRESH_MS, Inspection
from cellfleet.estimators.reuse.modules import by_module
from cellfleet.store import cell_sets, latest, packs, placements, reuse
from cellfleet.store.bench_tests import BenchTest
from cellfleet.store.database import Scope, to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

_CLOCK_ERROR_S = 86_400


class Findings(Checked):
    capacity_ah: float = Field(ge=0.001, le=100_000, description="From full to empty.")
    time: AwareDatetime | None = Field(None, description="Default: now.")
    capacity_sd_ah: float | None = Field(None, ge=1e-6, le=100_000, description="Default: 1 % of the capacity.")
    resistance_ohm: float | None = Field(
        None, gt=0, le=1000, description="Over a 10 s pulse. It counts in a cell's grade; a module's is only kept."
    )
    self_discharge_per_month: float | None = Field(
        None, ge=0, le=1, description="The share of its charge that a cell loses in 30 days, beyond a sound one."
    )
    inspection: Inspection | None = Field(None, description="For swelling, leaks and heat damage.")
    note: str | None = Field(None, max_length=2000, pattern=r"^[^\x00]*$")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.time and not 0 < self.time.timestamp() < time.time() + _CLOCK_ERROR_S:
            raise ValueError("a test's time must be after 1970, and not in the future")
        if (self.capacity_sd_ah or 0) > self.capacity_ah:
            raise ValueError("capacity_sd_ah must not be above capacity_ah")
        return self

    @property
    def time_ms(self) -> int:
        return to_ms(self.time.timestamp() if self.time else time.time())


class Entry(NamedTuple):
    cell_id: str
    whole_module: bool
    findings: Findings
    source: str = ""  # put before a complaint about it


class Recorded(NamedTuple):
    tests: list[BenchTest]
    repeated: int


def tested_cells(
    connection: Connection, scope: Scope, entries: Sequence[tuple[str, bool, int]]
) -> list[list[Placement]]:
    """For each cell's id, whether its whole module is meant, and a time: the stays of the cells on the bench."""
    lives = placements.of_cells(connection, {cell_id for cell_id, _, _ in entries})
    visible = packs.by_id(connection, {stay.pack_id for stays in lives.values() for stay in stays}, scope)
    built = cell_sets.built(connection, {stays[-1].set_id for stays in lives.values() if stays[-1].set_id})
    found = []
    for cell_id, whole_module, time_ms in entries:
        if not (stays := [stay for stay in lives.get(cell_id, ()) if stay.pack_id in visible]):
            raise NotFoundError(f"cell {cell_id}")
        if stays[-1].set_id in built:
            raise ConflictError(f"cell {cell_id} is wired in parallel now: record the test for its group")
        stay = bench.stay_at(stays, time_ms)
        found.append(_module_of(connection, visible[stay.pack_id], stay) if whole_module else [stay])
    return found


def _module_of(connection: Connection, pack: Pack, stay: Placement) -> list[Placement]:
    """The cells that it is in a module with, or left with."""
    names = reuse.modules(connection, [pack])[pack.id]
    positions = by_module(names)[names[stay.cell - 1]]
    ended = (each for each, _ in placements.departed(connection, [pack.id]))
    there = ended if stay.until_ms else placements.in_pack(connection, pack)
    members = [each for each in there if each.cell in positions and each.until_ms == stay.until_ms]
    if len(members) < len(positions):
        raise ConflictError(f"module {names[stay.cell - 1]} of pack {pack.id} has been taken apart: test its cells")
    return members


def record(
    connection: Connection, inventory: Inventory, caller: Caller, entries: Sequence[Entry], from_file: bool = False
) -> Recorded:
    """All or none. What comes from a file is recorded once, however often that is sent."""
    placements.hold_all(connection)
    wanted = [(entry.cell_id, entry.whole_module, entry.findings.time_ms) for entry in entries]
    tested = tested_cells(connection, caller.scope, wanted)
    stays = list({(stay.cell_id, stay.from_ms): stay for members in tested for stay in members}.values())
    # All estimates are read first, so that none has learned from a result that it is compared with.
    graded = candidates.of_placements(connection, inventory, stays)
    cells = {(cell.placement.cell_id, cell.placement.from_ms): cell for cell in graded}
    if len(cells) < len(stays):
        raise InputError("a pack has just been deleted")
    tests = []
    for entry, members in zip(entries, tested, strict=True):
        on_bench = [cells[stay.cell_id, stay.from_ms] for stay in members]
        try:
            bench.check_capacity(entry.findings.capacity_ah, on_bench[0].lot.rating_ah)
        except InputError as error:
            raise InputError(f"{entry.source}{error}") from None
        test = _of_cells(connection, caller, entry, on_bench)
        tests.append(replace(test, id=_digest(entry, members[0].cell_id)) if from_file else test)
    added = bench.record(connection, tests)
    return Recorded(added, len(tests) - len(added))


def _digest(entry: Entry, cell_id: str) -> str:
    when = entry.findings.time and entry.findings.time_ms
    figures = entry.findings.model_dump_json(exclude={"time", "note"})
    return hashlib.sha256(f"{cell_id} {entry.whole_module} {when} {figures}".encode()).hexdigest()[:16]


def _made(caller: Caller, findings: Findings, pack_id: str, cell: int, cell_id: str | None, **more: Any) -> BenchTest:
    more |= findings.model_dump(include=Findings.model_fields.keys() - {"time"})
    return BenchTest(pack_id, secrets.token_hex(8), cell, cell_id, findings.time_ms, recorded_by=caller.name, **more)


def _of_cells(connection: Connection, caller: Caller, entry: Entry, cells: Sequence[Cell]) -> BenchTest:
    more: dict[str, Any] = {}
    weakest = _weakest(connection, cells)
    stay, column = weakest.placement, weakest.column
    if entry.whole_module:
        more["module"] = reuse.modules(connection, [weakest.pack])[stay.pack_id][stay.cell - 1]
        more["members"] = [cell.placement.cell_id for cell in cells]
    # A figure that is itself a test, or is from long after this one, would say nothing of how well we estimate.
    if not column[ROW["capacity_tested"]] > 0 and entry.findings.time_ms >= (weakest.time_ms or 0) - FRESH_MS:
        more |= _estimate(column[ROW["capacity_ah"]], column[ROW["capacity_sd_ah"]])
    return _made(caller, entry.findings, stay.pack_id, stay.cell, stay.cell_id, **more)


def _estimate(capacity_ah: float, sd_ah: float) -> dict[str, float]:
    figures = {"estimated_ah": capacity_ah, "estimated_sd_ah": sd_ah}
    return {name: float(f"{value:.5g}") for name, value in figures.items()} if capacity_ah + sd_ah > 0 else {}


def _weakest(connection: Connection, cells: Sequence[Cell]) -> Cell:
    """Cells are known against each other sooner than in Ah."""
    sizes = candidates.table_of(cells)[ROW["capacity_ah"]].astype(np.float64)
    if len(cells) > 1 and np.isnan(sizes).any() and cells[0].placement.until_ms is None:
        newest = latest.get(connection, cells[0].pack.id)
        if newest and "relative_capacity" in newest.values:
            sizes = newest.values["relative_capacity"][[cell.placement.cell - 1 for cell in cells]]
    return cells[int(np.nan_to_num(sizes, nan=np.inf).argmin())]


def record_of_pack(connection: Connection, caller: Caller, pack: Pack, findings: Findings) -> BenchTest:
    placements.hold_all(connection)
    newest, more = latest.get(connection, pack.id), {}
    is_retest = any(abs(to_ms(test.time_s) - to_ms(newest.time_s)) < FRESH_MS for test in pack.spec.tests if newest)
    if newest and not is_retest and findings.time_ms >= to_ms(newest.time_s) - FRESH_MS:
        values = known(newest.values)
        more = _estimate(values["capacity_ah"].mean(), values["capacity_sd_ah"].mean())
    return bench.record(connection, [_made(caller, findings, pack.id, 0, None, **more)])[0]


def first_of_module(connection: Connection, pack: Pack, module: str) -> Placement:
    """The first cell of a module that is in the pack."""
    positions = None if pack.spec.totals_only else by_module(reuse.modules(connection, [pack])[pack.id]).get(module)
    if not positions:
        raise InputError(f"pack {pack.id} has no module {module}")
    return placements.installed(connection, [(pack, positions[0])])[0]
