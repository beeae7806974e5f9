"""Cells as the API shows them for reuse: identity, grade, reasons and figures."""

import bisect
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.cell_states import rounded
from cellfleet.app.services.refusals import ConflictError
from cellfleet.app.services.reuse import lots
from cellfleet.app.services.reuse.inventory import Inventory, Stock
from cellfleet.app.services.reuse.lots import Lot
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.evidence import FIELDS, ROW, Table
from cellfleet.estimators.reuse.grading import Codes
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.estimators.reuse.reasons import explain
from cellfleet.store import cell_sets, packs, placements, reuse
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
    lot: Lot
    column: Table

    @property
    def time_ms(self) -> int | None:
        """Of its evidence."""
        return self.lot.time_ms


def at_places(connection: Connection, stock: Stock, places: Integers) -> list[Cell]:
    located = stock.locate(places)
    enrolled = packs.by_id(connection, {lot.pack_id for lot, _ in located})
    found = [(enrolled[lot.pack_id], lot, column) for lot, column in located if lot.pack_id in enrolled]
    positions = [(pack, lot.cells[column]) for pack, lot, column in found if not lot.stays]
    installed = iter(placements.installed(connection, positions))
    return [
        Cell(lot.stays[column] if lot.stays else next(installed), pack, lot, lot.table[:, column])
        for pack, lot, column in found
    ]


def of_placements(connection: Connection, inventory: Inventory, listed: Sequence[Placement]) -> list[Cell]:
    """An installed cell has its pack's newest evidence; a removed one, what it left with."""
    enrolled = packs.by_id(connection, {stay.pack_id for stay in listed})
    hosts = {stay.pack_id for stay in listed if stay.until_ms is None} & enrolled.keys()
    found = list(inventory.stock(connection, None, hosts).snapshots) if hosts else []
    if silent := hosts - {lot.pack_id for lot in found}:
        found += lots.in_packs(connection, [lots.without_evidence(connection, enrolled[name]) for name in silent])
    if left := {stay.pack_id for stay in listed if stay.until_ms}:
        found += lots.departed(connection, left, only_shelved=False)
    columns = {
        (lot.pack_id, lot.time_ms if lot.stays else None, cell): (lot, lot.table[:, column])
        for lot in found
        for column, cell in enumerate(lot.cells)
    }
    return [
        Cell(stay, enrolled[stay.pack_id], *columns[key])
        for stay in listed
        if (key := (stay.pack_id, stay.until_ms, stay.cell)) in columns
    ]


def of_life(connection: Connection, inventory: Inventory, stays: Sequence[Placement]) -> Cell:
    """A cell as its newest placement shows it."""
    return _still_there(of_placements(connection, inventory, stays[-1:]))[0]


def _still_there(cells: list[Cell]) -> list[Cell]:
    if not cells:
        raise InputError("the pack has just been changed or deleted; ask again")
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
    built = cell_sets.built(connection, {cell.placement.set_id for cell in cells if cell.placement.set_id})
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
            "in_stock": lot.in_stock and placement.set_id not in built,
            "set": placement.set_id,
            "time": moment(lot.time_ms / 1000) if lot.time_ms else None,
            "tested": bool(column[ROW["capacity_tested"]] > 0),
            **explained._asdict(),
            "decision": placement.decision,
            "allotted_to": placement.allotted_to,
            **dict(zip(FIGURES, row, strict=True)),
        }
        for (placement, pack, lot, column), explained, row in zip(cells, explain(table, policy), rows, strict=True)
    ]


def with_decision(connection: Connection, stock: Stock, wanted: Collection[str]) -> Flags:
    """Flag the cells whose standing decision is one of those wanted, among which "none" may be."""
    standings = set(get_args(Standing)).difference(wanted) if "none" in wanted else wanted
    shelved = {
        lot.key: [stay.cell for stay in lot.stays if stay.decision in standings] for lot in stock.snapshots if lot.stays
    }
    flags = stock.flags(placements.decided(connection, standings) | shelved)
    return ~flags if "none" in wanted else flags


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
        ((lot, column),) = self._stock.locate(np.array([place]))
        return f"{self._ranks[place]}.{lot.key}.{lot.cells[column]}"

    def _key_after(self, cursor: str) -> int:
        parts = cursor.split(".")
        if len(parts) != 3 or not all(part.isascii() and part.isdecimal() and len(part) < 9 for part in parts[::2]):
            raise InputError("the cursor is not one that this list gave")
        listed = self._stock.snapshots
        owner = bisect.bisect_left(listed, parts[1], key=lambda lot: lot.key)
        place = self._stock.starts[owner]
        if owner < len(listed) and listed[owner].key == parts[1]:
            place += bisect.bisect_right(listed[owner].cells, int(parts[2]))
        return int(parts[0]) * self._cells + int(place)
