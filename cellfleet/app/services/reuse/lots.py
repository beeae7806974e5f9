"""Lots: cells that were estimated together, with what alerts and bench tests add to their evidence."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.health.knowledge import TEST_SD
from cellfleet.estimators.reuse import concerns, evidence, measured
from cellfleet.estimators.reuse.evidence import ROW, Table
from cellfleet.estimators.reuse.measured import Result
from cellfleet.ingest.estimating import runs
from cellfleet.store import bench_tests, cell_evidence, packs, placements, retirements
from cellfleet.store.bench_tests import BenchTest
from cellfleet.store.cell_evidence import Snapshot
from cellfleet.store.database import END_MS, Record, to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement


@dataclass(frozen=True, slots=True)
class Lot:
    """Those that are in one pack, or those that left it at one time."""

    pack_id: str
    time_ms: int | None  # of the evidence
    rating_ah: float | None
    cells: Sequence[int]  # the position of each column, rising
    table: Table
    in_stock: bool
    stays: Sequence[Placement] = ()  # of those that have left

    @property
    def key(self) -> str:
        return f"{self.pack_id}~{self.time_ms}" if self.stays else self.pack_id

    @property
    def is_final(self) -> bool:
        """Whether no estimator will take in a test: the cells have left, or their vehicle makes its own estimates."""
        return bool(self.stays) or _is_unwatched(self.table)

    def only(self, columns: Sequence[int]) -> "Lot":
        stays = [self.stays[column] for column in columns] if self.stays else ()
        cells = [self.cells[column] for column in columns]
        return replace(self, cells=cells, table=self.table[:, columns], stays=stays)


def _is_unwatched(table: Table) -> bool:
    return bool(np.isnan(table[ROW["logged_h"]]).any())


def for_present_cells(
    snapshot: Snapshot, pack: Pack, arrivals: Sequence[Placement], alerts: Sequence[Record], time_ms: int = END_MS
) -> None:
    """Blank, in place, the positions that have changed cell since, and add alerts and what moved cells brought."""
    changes = {(change.time_s, change.cell) for change in pack.spec.replacements if to_ms(change.time_s) < time_ms}
    for _, cell in changes.symmetric_difference(snapshot.replacements):
        snapshot.table[:, cell - 1] = np.nan
    for alert in alerts:
        newer = [cell for time_s, cell in changes if to_ms(time_s) > alert.started_ms]
        concerns.mark(snapshot.table, alert.kind, alert.cells, alert.started_ms, newer)
    for placement in arrivals:
        if placement.arrived_with:
            evidence.carry_over(snapshot.table[:, placement.cell - 1], evidence.from_figures(placement.arrived_with))


def without_evidence(connection: Connection, pack: Pack) -> Snapshot:
    changes = [(change.time_s, change.cell) for change in pack.spec.replacements]
    rating_ah = runs.model_of(connection, pack).rating_ah(pack.spec)
    return Snapshot(pack.id, 0, rating_ah, changes, evidence.blank(pack.spec.cells))


def in_packs(connection: Connection, snapshots: Sequence[Snapshot]) -> list[Lot]:
    """A lot for each pack that is still enrolled. The snapshots are changed."""
    enrolled = packs.by_id(connection, [snapshot.pack_id for snapshot in snapshots])
    retired, arrivals = retirements.of_packs(connection, enrolled), placements.arrivals(connection, enrolled)
    vacated = placements.vacated(connection, retired)
    alerts, arrived, tests = dict[str, list[Record]](), dict[str, list[Placement]](), dict[str, list[BenchTest]]()
    for alert in cell_evidence.alerts_at(connection, enrolled, END_MS):
        alerts.setdefault(alert.pack_id, []).append(alert)
    for placement in arrivals:
        arrived.setdefault(placement.pack_id, []).append(placement)
    hosts = {placement.cell_id: placement.pack_id for placement in arrivals}
    for test in bench_tests.of_any(connection, enrolled, hosts):
        for pack_id in {test.pack_id, *(hosts[cell_id] for cell_id in test.cell_ids if cell_id in hosts)}:
            tests.setdefault(pack_id, []).append(test)
    found = []
    for snapshot in snapshots:
        if pack := enrolled.get(snapshot.pack_id):
            for_present_cells(snapshot, pack, arrived.get(pack.id, ()), alerts.get(pack.id, ()))
            cells = range(1, snapshot.table.shape[1] + 1)
            lot = Lot(pack.id, snapshot.time_ms or None, snapshot.rating_ah, cells, snapshot.table, pack.id in retired)
            if pack.id in tests:
                stays = placements.in_pack(connection, pack)
                _take_in(lot, stays, tests[pack.id], snapshot.time_ms or to_ms(pack.created_at.timestamp()), math.inf)
            gone = vacated.get(pack.id)
            found.append(lot.only([cell - 1 for cell in cells if cell not in gone]) if gone else lot)
    return found


def departed(connection: Connection, pack_ids: Collection[str], only_shelved: bool) -> list[Lot]:
    """The cells that have left these packs, graded on what they left with and on their tests."""
    enrolled, tests = packs.by_id(connection, pack_ids), dict[str, list[BenchTest]]()
    ended = placements.departed(connection, enrolled)
    for test in bench_tests.of_any(connection, (), [stay.cell_id for stay, _ in ended]):
        for cell_id in test.cell_ids:
            tests.setdefault(cell_id, []).append(test)
    found = []
    for (pack_id, until_ms), group in groupby(ended, lambda each: (each[0].pack_id, each[0].until_ms or 0)):
        stays, shelved = zip(*group, strict=True)
        if only_shelved and not any(shelved):
            continue
        rating_ah = runs.model_of(connection, enrolled[pack_id]).rating_ah(enrolled[pack_id].spec)
        table = np.column_stack([evidence.from_figures(stay.left_with or {}) for stay in stays])
        lot = Lot(pack_id, until_ms, rating_ah, [stay.cell for stay in stays], table, True, stays)
        own = {(test.time_ms, test.id): test for stay in stays for test in tests.get(stay.cell_id, ())}
        _take_in(lot, stays, [own[key] for key in sorted(own)], until_ms, until_ms)
        found.append(lot.only([column for column, is_there in enumerate(shelved) if is_there]) if only_shelved else lot)
    return found


def _take_in(lot: Lot, stays: Sequence[Placement], tests: Sequence[BenchTest], time_ms: int, unseen_ms: float) -> None:
    columns, results = {stay.cell_id: column for column, stay in enumerate(stays[: len(lot.cells)])}, []

    def column_of(cell_id: str | None, test: BenchTest) -> int | None:
        """A test from a cell's life in a later pack says nothing of what it was here."""
        column = columns.get(cell_id or "")
        is_later = column is not None and test.time_ms > (stays[column].until_ms or END_MS)
        return None if is_later and test.pack_id != lot.pack_id else column

    for test in tests:
        module = [column for cell_id in test.members or () if (column := column_of(cell_id, test)) is not None]
        found = {name: getattr(test, name) for name in Result._fields if name not in ("cell", "module")}
        found["capacity_sd_ah"] = test.capacity_sd_ah or TEST_SD * test.capacity_ah
        results.append(Result(column_of(test.cell_id, test), module=module, **found))
    measured.take_in(lot.table, lot.rating_ah, results, time_ms, -math.inf if _is_unwatched(lot.table) else unseen_ms)
