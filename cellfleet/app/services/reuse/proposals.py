"""Proposes matched sets from the free cells or modules, in a given layout or for a voltage and an energy."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.reuse import candidates
from cellfleet.app.services.reuse.inventory import Stock
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Integers
from cellfleet.estimators.lithium.model import LithiumModel
from cellfleet.estimators.reuse import grading
from cellfleet.estimators.reuse.evidence import ROW
from cellfleet.estimators.reuse.matching import MatchedSet, Pool, match
from cellfleet.estimators.reuse.modules import by_module
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.ingest.estimating import runs
from cellfleet.store import packs, reuse
from cellfleet.store.packs import Pack

Unit: TypeAlias = Literal["cell", "module"]

MAX_SET_CELLS = 1000
_MOST_KINDS = 10
_MOST_OFF_VOLTAGE = 0.15  # about what an inverter's range leaves, beside the cells' own swing
_ROUNDED_UP_FROM = 0.25  # so that 24 V is the customary 7 nickel cells or 8 of LFP, and 12 V is 3 or 4
_MEMBER_FIELDS = ("cell_id", "serial", "pack", "cell", "module", "soh_c", "capacity_ah", "resistance_ohm")


class Wanted(NamedTuple):
    """One of `series` and `volts`, and one of `parallel` and `kwh`."""

    unit: Unit
    series: int | None
    volts: float | None
    parallel: int | None
    kwh: float | None
    sets: int
    one_fleet: bool


class Kind(NamedTuple):
    """Cells or modules that may be wired together."""

    pack: Pack  # one that they come from
    rating_ah: float | None
    members: Integers  # places in the stock, (units, cells of one)

    @property
    def noun(self) -> str:
        return "cells" if self.members.shape[1] == 1 else f"modules of {self.members.shape[1]} cells"


class _ShortfallError(Exception):
    """Why a kind gives no set."""


def nominal_v(connection: Connection, pack: Pack) -> float:
    """One cell's mean voltage over a slow discharge; for lead-acid, the customary one."""
    model = runs.model_of(connection, pack)
    if not isinstance(model, LithiumModel):
        return float(pack.spec.nominal_voltage_v or model.nominal_voltage_v)
    return round(float(np.interp(np.linspace(0.005, 0.995, 100), model.ocv.soc, model.ocv.voltage_v).mean()), 2)


def pool_of(cells: Pool, members: Integers) -> Pool:
    """Of the cells in the order of `members`, as they are or as modules."""
    return cells if members.shape[1] == 1 else cells.of_modules(np.arange(members.size).reshape(members.shape))


def figures(cell_v: float, in_series: int, assessed: tuple[float, float, float, float]) -> dict[str, float | None]:
    """From what `matching.assess` gives."""
    found = dict(zip(("capacity_spread", "resistance_spread", "usable_ah", "usable_low_ah"), assessed, strict=True))
    volts = found["nominal_voltage_v"] = cell_v * in_series
    found |= {"usable_kwh": volts * found["usable_ah"] / 1000, "usable_low_kwh": volts * found["usable_low_ah"] / 1000}
    return {name: float(f"{value:.5g}") if math.isfinite(value) else None for name, value in found.items()}


def propose(connection: Connection, stock: Stock, policy: Policy, wanted: Wanted) -> dict[str, Any]:
    """`items`, `available` and `shortfalls`."""
    free = grading.grade(stock.table, policy).grades == grading.FIT
    free &= candidates.with_decision(connection, stock, ["none"]) & (stock.table[ROW["capacity_ah"]] > 0)
    free &= np.isfinite(stock.table[ROW["capacity_sd_ah"]])
    kinds, proposals, shortfalls = _kinds(connection, stock, free, wanted), [], []
    for kind in kinds[:_MOST_KINDS]:
        places, cell_v = kind.members.ravel(), nominal_v(connection, kind.pack)
        pool = pool_of(Pool.of(stock.table[:, places], stock.owners(places)), kind.members)
        try:
            proposals += [(found, kind, cell_v) for found in _sets_of(pool, kind, cell_v, wanted)]
        except _ShortfallError as error:
            rating = f" of {kind.rating_ah:g} Ah" if kind.rating_ah else ""
            shortfalls.append(f"{kind.pack.chemistry.upper()}{rating}: {error}.")
    proposals.sort(key=lambda proposal: proposal[0].spread)
    items = [_shown(connection, stock, policy, *proposal) for proposal in proposals[: wanted.sets]]
    return {"items": items, "available": sum(kind.members.size for kind in kinds), "shortfalls": shortfalls}


def _kinds(connection: Connection, stock: Stock, free: Flags, wanted: Wanted) -> list[Kind]:
    """The most plentiful first."""
    enrolled = packs.by_id(connection, {lot.pack_id for lot in stock.snapshots})
    layouts = reuse.modules(connection, enrolled.values()) if wanted.unit == "module" else {}
    found: dict[object, tuple[Pack, float | None, list[Integers]]] = {}
    for start, lot in zip(stock.starts.tolist(), stock.snapshots, strict=False):
        places = start + np.flatnonzero(free[start : start + len(lot.cells)])
        if len(places) and (pack := enrolled.get(lot.pack_id)):
            by_cell = {lot.cells[place - start]: place for place in places.tolist()} if layouts else {}
            for units in _whole_modules(layouts[pack.id], by_cell) if layouts else [places[:, None]]:
                key = kind_of(pack, lot.rating_ah), units.shape[1], wanted.one_fleet and pack.fleet_id
                found.setdefault(key, (pack, lot.rating_ah, []))[2].append(units)
    kinds = [Kind(pack, rating_ah, np.concatenate(units)) for pack, rating_ah, units in found.values()]
    return sorted(kinds, key=lambda kind: -kind.members.size)


def kind_of(pack: Pack, rating_ah: float | None) -> object:
    return pack.chemistry, rating_ah, pack.chemistry == "lead-acid" and (pack.spec.nominal_voltage_v or 12)


def _whole_modules(names: list[str], places: dict[int, int]) -> Iterator[Integers]:
    for cells in by_module(names).values():
        if all(cell in places for cell in cells):
            yield np.array([[places[cell] for cell in cells]])


def _sets_of(pool: Pool, kind: Kind, cell_v: float, wanted: Wanted) -> list[MatchedSet]:
    """With an energy, the fewest in parallel that give it at the cautious end."""
    units, size = kind.members.shape
    series = wanted.series or _in_series(wanted.volts or 0, cell_v * size, kind.noun)
    needed_ah = 1000 * (wanted.kwh or 0) / (series * size * cell_v)
    parallel = wanted.parallel or max(math.ceil(needed_ah / pool.capacity_ah.max()), 1)
    while True:
        if series * parallel * size > MAX_SET_CELLS:
            raise _ShortfallError(
                f"that takes {series * parallel * size:,} cells, and a set may have {MAX_SET_CELLS:,}"
            )
        if series * parallel > units:
            raise _ShortfallError(f"that takes at least {series * parallel} {kind.noun}, with {units} fit and free")
        found = match(pool, series, parallel, wanted.sets)
        if enough := [each for each in found if each.usable_low_ah >= needed_ah or not needed_ah]:
            return enough
        best_ah = max(max(each.usable_low_ah for each in found), 1e-9)
        parallel = max(parallel + 1, math.floor(parallel * needed_ah / best_ah))


def _in_series(volts: float, unit_v: float, noun: str) -> int:
    count = volts / unit_v
    for series in (math.ceil(count - _ROUNDED_UP_FROM), round(count)):
        if abs(series / count - 1) <= _MOST_OFF_VOLTAGE:
            return series
    near = " or ".join(f"{series * unit_v:.0f} V" for series in (math.floor(count), math.ceil(count)) if series)
    raise _ShortfallError(f"{noun} give {near}, which is too far from {volts:g} V")


def _shown(
    connection: Connection, stock: Stock, policy: Policy, found: MatchedSet, kind: Kind, cell_v: float
) -> dict[str, Any]:
    (series, parallel), size = found.groups.shape, kind.members.shape[1]
    # The cells at one place of modules that are in parallel are at one voltage, and so form a group.
    places = kind.members[found.groups].transpose(0, 2, 1).ravel()
    items = candidates.items(connection, candidates.at_places(connection, stock, places), policy)
    if len(items) < len(places):
        raise InputError("a pack has just been deleted; ask again")
    members = [{name: item[name] for name in _MEMBER_FIELDS} for item in items]
    assessed = found.capacity_spread, found.resistance_spread, found.usable_ah, found.usable_low_ah
    return figures(cell_v, series * size, assessed) | {
        "chemistry": kind.pack.chemistry,
        "rated_capacity_ah": kind.rating_ah,
        "series": series,
        "parallel": parallel,
        "cells_per_module": size,
        "in_stock": all(item["in_stock"] for item in items),
        "groups": [members[start : start + parallel] for start in range(0, len(members), parallel)],
        "random_usable_ah": float(f"{found.random_usable_ah:.5g}"),
    }
