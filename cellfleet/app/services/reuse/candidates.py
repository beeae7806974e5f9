"""Cells as the API shows them for reuse: identity, grade, reasons and figures."""

import bisect
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.cell_states import rounded
from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.services.reuse.inventory import Inventory, Stock
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.evidence import FIELDS, ROW, Table
from cellfleet.estimators.reuse.grading import Codes
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.estimators.reuse.reasons import explain
from cellfleet.store import packs, placements, reuse
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement, Standing

Item: TypeAlias = dict[str, Any]
Order: TypeAlias = Literal["position", "best"]

FIGURES = (
    *("soh_c", "soh_c_sd", "capacity_ah", "capacity_sd_ah", "energy_health"),
    *("soh_r", "soh_r_sd", "resistance_ohm", "resistance_sd_ohm", "resistance_ratio", "resistance_ratio_sd"),
    *("self_discharge_per_month", "self_discharge_per_month_sd", "fade_per_year", "fade_per_year_sd"),
    *("logged_h", "full_cycles", "charged_ah", "discharged_ah", "charged_wh", "discharged_wh"),
    *("hot_h", "cold_charge_cycles", "over_voltage_h", "under_voltage_h"),
    *("temperature_min_c", "temperature_mean_c", "temperature_max_c"),
)
_RANKS_PER_GRADE = 1_000_000


class Cell(NamedTuple):
    placement: Placement
    pack: Pack
    column: Table
    time_ms: int | None  # of its evidence


def at_places(connection: Connection, stock: Stock, places: Integers) -> list[Cell]:
    located = stock.locate(places)
    enrolled = packs.by_id(connection, {snapshot.pack_id for snapshot, _ in located})
    positions = [(pack, cell) for snapshot, cell in located if (pack := enrolled.get(snapshot.pack_id))]
    located = [(snapshot, cell) for snapshot, cell in located if snapshot.pack_id in enrolled]
    return [
        Cell(placement, enrolled[snapshot.pack_id], snapshot.table[:, cell - 1], snapshot.time_ms)
        for (snapshot, cell), placement in zip(located, placements.installed(connection, positions), strict=True)
    ]


def of_placements(connection: Connection, inventory: Inventory, listed: Sequence[Placement]) -> list[Cell]:
    """An installed cell has its pack's newest evidence; a removed one, what it left with."""
    enrolled = packs.by_id(connection, {placement.pack_id for placement in listed})
    snapshots = {snapshot.pack_id: snapshot for snapshot in inventory.stock(connection, None, enrolled).snapshots}
    cells = []
    for placement in listed:
        if pack := enrolled.get(placement.pack_id):
            if placement.until_ms is None and (snapshot := snapshots.get(pack.id)):
                cells.append(Cell(placement, pack, snapshot.table[:, placement.cell - 1], snapshot.time_ms))
                continue
            column = evidence.from_figures(placement.left_with or {})
            if placement.until_ms is None:
                evidence.carry_over(column, evidence.from_figures(placement.arrived_with or {}))
            cells.append(Cell(placement, pack, column, placement.until_ms))
    return cells


def of_life(connection: Connection, inventory: Inventory, stays: Sequence[Placement]) -> Cell:
    """A cell as its newest placement shows it."""
    return _still_there(of_placements(connection, inventory, stays[-1:]))[0]


def _still_there(cells: list[Cell]) -> list[Cell]:
    if not cells:
        raise InputError("the pack has just been deleted")
    return cells


def of_pack(connection: Connection, inventory: Inventory, pack: Pack) -> list[Cell]:
    if pack.spec.totals_only:
        raise ConflictError(f"pack {pack.id} reports only totals, so it has no cells to grade")
    return _still_there(of_placements(connection, inventory, placements.in_pack(connection, pack)))


def table_of(cells: Sequence[Cell]) -> Table:
    return np.column_stack([evidence.blank(0), *(cell.column for cell in cells)])


def items(connection: Connection, cells: Sequence[Cell], policy: Policy) -> list[Item]:
    modules = reuse.modules(connection, {cell.pack.id: cell.pack for cell in cells}.values())
    table = table_of(cells)
    fields = dict(zip(FIELDS, table, strict=True))
    with np.errstate(invalid="ignore"):
        fields["temperature_mean_c"] = fields["degree_hours"] / fields["temperature_logged_h"]
    figures = rounded(np.array([fields[name] for name in FIGURES], np.float64).T)
    rows = np.where(np.isnan(figures), None, figures).tolist()  # type: ignore[call-overload]
    return [
        {
            "pack": pack.id,
            "cell": placement.cell,
            "cell_id": placement.cell_id,
            "serial": placement.serial,
            "module": modules[pack.id][placement.cell - 1],
            "fleet": pack.fleet_id,
            "chemistry": pack.chemistry,
            "installed": placement.until_ms is None,
            "time": moment(time_ms / 1000) if time_ms else None,
            **explained._asdict(),
            "decision": placement.decision,
            "allotted_to": placement.allotted_to,
            **dict(zip(FIGURES, row, strict=True)),
        }
        for (placement, pack, _, time_ms), explained, row in zip(cells, explain(table, policy), rows, strict=True)
    ]


def with_decision(connection: Connection, stock: Stock, wanted: Collection[str]) -> Flags:
    """Flag the cells whose standing decision is one of those wanted, among which "none" may be."""
    if "none" in wanted:
        return ~stock.flags(placements.decided(connection, set(get_args(Standing)).difference(wanted)))
    return stock.flags(placements.decided(connection, wanted))


class Ranking:
    """An order of places that a cursor can resume, even if packs come and go between pages."""

    def __init__(self, stock: Stock, grades: Codes, order: Order) -> None:
        self._stock, self._cells = stock, len(grades)
        self._ranks = np.zeros(self._cells, np.int64)
        if order == "best":
            lost = 1 - np.clip(np.nan_to_num(stock.table[ROW["soh_c"]]) / 2, 0, 1)
            self._ranks = grades.astype(np.int64) * _RANKS_PER_GRADE + (lost * (_RANKS_PER_GRADE - 1)).astype(np.int64)

    def first(self, chosen: Flags, count: int, cursor: str = "") -> Integers:
        places = np.flatnonzero(chosen)
        keys = self._ranks[places] * self._cells + places
        if cursor:
            keys = keys[keys >= self._key_after(cursor)]
        if len(keys) > count:
            keys = np.partition(keys, count)[:count]
        return np.sort(keys) % max(self._cells, 1)

    def cursor(self, place: int) -> str:
        ((snapshot, cell),) = self._stock.locate(np.array([place]))
        return f"{self._ranks[place]}.{snapshot.pack_id}.{cell}"

    def _key_after(self, cursor: str) -> int:
        parts = cursor.split(".")
        if len(parts) != 3 or not all(part.isascii() and part.isdecimal() and len(part) < 9 for part in parts[::2]):
            raise InputError("the cursor is not one that this list gave")
        snapshots, starts = self._stock.snapshots, self._stock.starts
        owner = bisect.bisect_left(snapshots, parts[1], key=lambda snapshot: snapshot.pack_id)
        still_there = owner < len(snapshots) and snapshots[owner].pack_id == parts[1]
        place = min(starts[owner] + int(parts[2]), starts[owner + 1]) if still_there else starts[owner]
        return int(parts[0]) * self._cells + int(place)
