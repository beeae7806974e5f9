"""The evidence of every installed cell, kept in memory so that a whole fleet is graded in one pass."""

import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.reuse import lots
from cellfleet.app.services.reuse.lots import Lot
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.evidence import GRADED_FIELDS, Table
from cellfleet.store import cell_evidence, placements
from cellfleet.store.database import Scope

Where: TypeAlias = Literal["packs", "stock", "all"]

_PACKS_PER_READ = 500


@dataclass
class Stock:
    """The cells of some lots, end to end. A place is an index into that row of cells."""

    snapshots: list[Lot]  # by key

    @cached_property
    def starts(self) -> Integers:
        return np.cumsum([0, *(len(lot.cells) for lot in self.snapshots)])

    @cached_property
    def table(self) -> Table:
        """Only `GRADED_FIELDS`."""
        tables = [evidence.blank(0), *(lot.table for lot in self.snapshots)]
        return np.concatenate([table[: len(GRADED_FIELDS)] for table in tables], axis=1)

    def owners(self, places: Integers) -> Integers:
        """The number of each place's lot."""
        return np.searchsorted(self.starts, places, "right") - 1

    def locate(self, places: Integers) -> list[tuple[Lot, int]]:
        """Each place's lot, and its column there."""
        owners = self.owners(places)
        columns = places - self.starts[owners]
        return [
            (self.snapshots[owner], column) for owner, column in zip(owners.tolist(), columns.tolist(), strict=True)
        ]

    def flags(self, cells_by_key: Mapping[str, Collection[int]]) -> Flags:
        flags = np.zeros(self.starts[-1], np.bool_)
        for start, lot in zip(self.starts.tolist(), self.snapshots, strict=False):
            if cells := set(cells_by_key.get(lot.key, ())):
                flags[start : start + len(lot.cells)] = [cell in cells for cell in lot.cells]
        return flags


class Inventory:
    """Each use asks the database which packs have changed, and reads only those."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[str, Lot]] = {}
        self._lock = threading.Lock()

    def stock(
        self,
        connection: Connection,
        scope: Scope,
        pack_ids: Collection[str] | None = None,
        fleet_id: str | None = None,
        chemistry: str | None = None,
        where: Where = "packs",
    ) -> Stock:
        """A retired pack's cells are both in a pack and in stock. Those on the shelf are read each time."""
        filters = scope, pack_ids, fleet_id, chemistry
        revisions = cell_evidence.revisions(connection, *filters)
        with self._lock:
            kept = self._kept
            stale = [name for name, new in revisions.items() if name not in kept or kept[name][0] != new]
            # The revisions were read first: a change that commits meanwhile leaves a lot to be read again.
            for start in range(0, len(stale), _PACKS_PER_READ):
                snapshots = cell_evidence.read(connection, stale[start : start + _PACKS_PER_READ])
                kept |= {lot.pack_id: (revisions[lot.pack_id], lot) for lot in lots.in_packs(connection, snapshots)}
            if filters == (None,) * 4:
                for deleted in kept.keys() - revisions.keys():
                    del kept[deleted]
            found = [kept[pack_id][1] for pack_id in revisions if pack_id in kept]
        if where == "packs":
            return Stock(found)
        shelved = lots.departed(connection, placements.packs_with_shelved(connection, *filters), only_shelved=True)
        found = [lot for lot in (*found, *shelved) if lot.in_stock or where == "all"]
        return Stock(sorted(found, key=lambda lot: lot.key))
