"""The evidence of every installed cell, kept in memory so that a whole fleet is graded in one pass."""

import threading
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.evidence import GRADED_FIELDS, Table
from cellfleet.store import cell_evidence, packs, placements
from cellfleet.store.cell_evidence import Snapshot
from cellfleet.store.database import Scope, to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

_PACKS_PER_READ = 500


def for_present_cells(
    snapshot: Snapshot, pack: Pack, arrivals: Sequence[Placement], time_ms: int | None = None
) -> None:
    """Blank, in place, the positions that have changed cell since, and add what moved cells brought with them."""
    changes = {
        (change.time_s, change.cell)
        for change in pack.spec.replacements
        if time_ms is None or to_ms(change.time_s) < time_ms
    }
    for _, cell in changes.symmetric_difference(snapshot.replacements):
        snapshot.table[:, cell - 1] = np.nan
    for placement in arrivals:
        if placement.arrived_with:
            evidence.carry_over(snapshot.table[:, placement.cell - 1], evidence.from_figures(placement.arrived_with))


@dataclass
class Stock:
    """The cells of some packs, end to end. A place is an index into that row of cells."""

    snapshots: list[Snapshot]  # by pack id

    @cached_property
    def starts(self) -> Integers:
        return np.cumsum([0, *(snapshot.table.shape[1] for snapshot in self.snapshots)])

    @cached_property
    def table(self) -> Table:
        """Only `GRADED_FIELDS`."""
        tables = [evidence.blank(0), *(snapshot.table for snapshot in self.snapshots)]
        return np.concatenate([table[: len(GRADED_FIELDS)] for table in tables], axis=1)

    def locate(self, places: Integers) -> list[tuple[Snapshot, int]]:
        """Each place's pack and cell number."""
        owners = np.searchsorted(self.starts, places, "right") - 1
        cells = places - self.starts[owners] + 1
        return [(self.snapshots[owner], cell) for owner, cell in zip(owners.tolist(), cells.tolist(), strict=True)]

    def flags(self, cells_by_pack: Mapping[str, Sequence[int]]) -> Flags:
        flags = np.zeros(self.starts[-1], np.bool_)
        for start, snapshot in zip(self.starts.tolist(), self.snapshots, strict=False):
            if cells := cells_by_pack.get(snapshot.pack_id):
                flags[start - 1 + np.array([cell for cell in cells if cell <= snapshot.table.shape[1]], int)] = True
        return flags


class Inventory:
    """Each use asks the database which packs have changed, and reads only those."""

    def __init__(self) -> None:
        self._snapshots: dict[str, Snapshot] = {}
        self._lock = threading.Lock()

    def stock(
        self,
        connection: Connection,
        scope: Scope,
        pack_ids: Collection[str] | None = None,
        fleet_id: str | None = None,
        chemistry: str | None = None,
    ) -> Stock:
        revisions = cell_evidence.revisions(connection, scope, pack_ids, fleet_id, chemistry)
        with self._lock:
            kept = self._snapshots
            stale = [name for name, new in revisions.items() if name not in kept or kept[name].revision != new]
            for start in range(0, len(stale), _PACKS_PER_READ):
                self._read(connection, stale[start : start + _PACKS_PER_READ])
            if (scope, pack_ids, fleet_id, chemistry) == (None,) * 4:
                for deleted in kept.keys() - revisions.keys():
                    del kept[deleted]
            return Stock([kept[pack_id] for pack_id in revisions if pack_id in kept])

    def _read(self, connection: Connection, pack_ids: list[str]) -> None:
        # The snapshots come first: a replacement that commits meanwhile then leaves them out of date, not wrong.
        snapshots = cell_evidence.read(connection, pack_ids)
        enrolled, arrivals = packs.by_id(connection, pack_ids), dict[str, list[Placement]]()
        for placement in placements.arrivals(connection, pack_ids):
            arrivals.setdefault(placement.pack_id, []).append(placement)
        for snapshot in snapshots:
            if pack := enrolled.get(snapshot.pack_id):
                for_present_cells(snapshot, pack, arrivals.get(pack.id, ()))
                self._snapshots[pack.id] = snapshot
