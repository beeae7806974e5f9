"""All that a grade rests on, as one table per pack: a row for each field and a column for each cell."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.contract import Evidence, State
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.monitors import usage
from cellfleet.estimators.monitors.self_discharge import FEWEST_CELLS

Table: TypeAlias = NDArray[np.float32]  # (fields, cells), NaN where unknown
Figures: TypeAlias = dict[str, float | None]  # one cell's column

# From alerts and bench results. They are laid over the stored evidence as it is read.
ADDED_FIELDS = ("alerts", "alerts_since_day", "alerts_answered", "capacity_tested", "resistance_tested", "inspected")
# What grading and matching read. These come first, so that a whole fleet is graded without the others.
GRADED_FIELDS = (
    *ADDED_FIELDS,
    *("soh_c", "soh_c_sd", "capacity_ah", "capacity_sd_ah", "soh_r", "soh_r_sd", "resistance_ohm"),
    *("resistance_ratio", "resistance_ratio_sd", "self_discharge_per_month", "self_discharge_per_month_sd"),
    *("lagging_share", "fade_per_year", "fade_per_year_sd"),
    *("hot_h", "temperature_max_c", "cold_charge_cycles", "over_voltage_h", "under_voltage_h"),
    *("extreme_readings", "unread_h", "relative_capacity_sd"),
)
# But for the added ones, the layout of stored evidence. Another list needs another version there.
FIELDS = (
    *GRADED_FIELDS,
    *("resistance_sd_ohm", "full_energy_wh", "new_energy_wh", "energy_health", "full_cycles"),
    *("logged_h", "charged_ah", "discharged_ah", "charged_wh", "discharged_wh"),
    *("cold_h", "hot_charging_h", "cold_charging_h", "temperature_min_c", "temperature_logged_h", "degree_hours"),
    *("soh_c_evidence", "soh_r_evidence"),
)
ROW = {name: row for row, name in enumerate(FIELDS)}

_BY_THERMOMETER = ("hot_h", "cold_h", "hot_charging_h", "cold_charging_h", "cold_charge_cycles")
_ADDED_UP = [ROW[name] for name in (*usage.TOTALS, "full_cycles", "cold_charge_cycles") if name in ROW]
_THROUGHPUT = [ROW[name] for name in ("charged_ah", "discharged_ah", "charged_wh", "discharged_wh")]
_TRAITS = [row for name, row in ROW.items() if name.startswith(("self_discharge", "fade"))]
_LARGEST = 1e15  # an on-board unit can send anything


def gather(beliefs: Mapping[str, Floats], usage_state: State | None, rating_ah: float | None) -> Table:
    """From the estimator's beliefs and the usage monitor, which a pack that estimates on board lacks."""
    with np.errstate(all="ignore"):
        found = _health(beliefs)
        if usage_state is not None:
            found |= _usage(usage_state, found, rating_ah or beliefs["capacity_ah"])
        table = blank(len(beliefs["soh_c"]))
        for name, values in found.items():
            if name in ROW:
                table[ROW[name]] = values
    table[np.abs(table) > _LARGEST] = np.nan
    return table


def blank(cells: int) -> Table:
    return np.full((len(FIELDS), cells), np.nan, np.float32)


def _health(beliefs: Mapping[str, Floats]) -> dict[str, Floats]:
    found = {name: beliefs[name] for name in ("soh_c_evidence", "soh_r_evidence", "new_energy_wh") if name in beliefs}
    for relative, absolute in (
        ("soh_c", ("capacity_ah", "capacity_sd_ah", "relative_capacity_sd", "full_energy_wh")),
        ("soh_r", ("resistance_ohm", "resistance_sd_ohm")),
    ):
        evidence = beliefs[f"{relative}_evidence"]
        sufficient = evidence == Evidence.SUFFICIENT
        measured = sufficient | (evidence == Evidence.NO_RATING)
        found |= {name: np.where(sufficient, beliefs[name], np.nan) for name in (relative, f"{relative}_sd")}
        found |= {name: np.where(measured, beliefs.get(name, np.nan), np.nan) for name in absolute}
    found["new_energy_wh"] = np.where(np.isnan(found["soh_c"]), np.nan, found.get("new_energy_wh", np.nan))
    found["energy_health"] = found["full_energy_wh"] / found["new_energy_wh"]
    peers_ohm = np.sort(found["resistance_ohm"][np.isfinite(found["resistance_ohm"])])
    if len(peers_ohm) >= FEWEST_CELLS:
        median_ohm = peers_ohm[(len(peers_ohm) - 1) // 2]
        found["resistance_ratio"] = found["resistance_ohm"] / median_ohm
        found["resistance_ratio_sd"] = found["resistance_sd_ohm"] / median_ohm
    return found


def _usage(state: State, health: Mapping[str, Floats], cycle_ah: float | Floats) -> dict[str, Floats]:
    found = usage.usage(state)
    found["fade_per_year"], found["fade_per_year_sd"] = usage.fade_per_year(state, health["soh_c"], health["soh_c_sd"])
    found["full_cycles"] = np.maximum(found["charged_ah"], found["discharged_ah"]) / cycle_ah
    found["cold_charge_cycles"] = found["cold_charged_ah"] / cycle_ah
    # Where nothing was watching, "never" would be a made-up answer.
    unwatched = np.isnan(found["temperature_max_c"])
    return found | {name: np.where(unwatched, np.nan, found[name]) for name in _BY_THERMOMETER}


def carry_over(column: Table, earlier: Table) -> None:
    """Add to a cell's column, in place, what it went through in earlier packs."""
    now, before = column[_ADDED_UP], earlier[_ADDED_UP]
    column[_ADDED_UP] = np.where(np.isnan(now + before), np.fmax(now, before), now + before)
    column[_TRAITS] = np.where(np.isnan(column[_TRAITS]), earlier[_TRAITS], column[_TRAITS])
    for name, extreme in (("temperature_max_c", np.fmax), ("temperature_min_c", np.fmin)):
        column[ROW[name]] = extreme(column[ROW[name]], earlier[ROW[name]])
    column[ROW["alerts_since_day"]] = np.fmax(column[ROW["alerts_since_day"]], earlier[ROW["alerts_since_day"]])
    column[ROW["alerts"]] = int(np.nan_to_num(column[ROW["alerts"]])) | int(np.nan_to_num(earlier[ROW["alerts"]]))


def in_parallel(table: Table) -> Table:
    """What cells that are wired as one bring to it: the worst harm of any, and the throughput of all."""
    column: Table = np.fmax.reduce(table, axis=1)
    column[ROW["temperature_min_c"]] = np.fmin.reduce(table[ROW["temperature_min_c"]])
    column[ROW["alerts"]] = np.bitwise_or.reduce(np.nan_to_num(table[ROW["alerts"]]).astype(np.int64))
    column[_THROUGHPUT] = table[_THROUGHPUT].sum(axis=1)
    return column


def capacity_errors(table: Table) -> tuple[Floats, Floats]:
    """The sd that is each cell's own, and the one that it shares with its pack, as shares of its capacity.

    Where a cell is not known against its pack, half of the variance is its own.
    """
    with np.errstate(all="ignore"):
        sd = np.abs(table[ROW["capacity_sd_ah"]].astype(np.float64) / table[ROW["capacity_ah"]])
        relative_sd = table[ROW["relative_capacity_sd"]]
        own_sd = np.where(np.isnan(relative_sd), np.sqrt(0.5) * sd, np.minimum(relative_sd, sd))
        return own_sd, np.sqrt(np.maximum(sd**2 - own_sd**2, 0))


def to_figures(column: Table) -> Figures:
    return {name: None if np.isnan(value) else float(value) for name, value in zip(FIELDS, column, strict=True)}


def from_figures(figures: Figures) -> Table:
    return np.array([figures.get(name) for name in FIELDS], np.float32)
