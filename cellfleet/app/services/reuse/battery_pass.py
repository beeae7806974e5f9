"""The condition attributes of the Battery Pass data model, 1.2.1, that telemetry can support."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.reuse.candidates import Cell, table_of
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.summary import pack_summary
from cellfleet.estimators.reuse.evidence import FIELDS
from cellfleet.store import latest

NOTICE = (
    "A partial export, and no battery passport: the model requires every condition attribute. The values are "
    "estimates. Totals count logged time only. Energy is stated against the cell model's new energy at C/3, "
    "not against a certified test. Extreme temperatures are those above 45 °C and below 0 °C."
)
_UNSUPPORTED = {
    "negativeEvents": "accidents are not in the telemetry",
    "remainingPowerCapability": "the model asks for a share of the original power at set states of charge",
    "remainingRoundTripEnergyEfficiency": "it needs a reference cycle",
    "currentSelfDischargingRate": "telemetry shows it only against the pack's other cells",
    "evolutionOfSelfDischarge": "telemetry shows it only against the pack's other cells",
}
# The export has no place for an interval, and a built-in model knows a new cell's resistance only roughly.
_VAGUEST_SOH_R = 0.2
_TEMPERATURE_TIMES = {
    "timeExtremeHighTemp": "hot_h",
    "timeExtremeLowTemp": "cold_h",
    "timeExtremeHighTempCharging": "hot_charging_h",
    "timeExtremeLowTempCharging": "cold_charging_h",
}


def condition(connection: Connection, cells: Sequence[Cell], whole_pack: bool) -> dict[str, Any]:
    """Of a pack's cells in series, or of one cell."""
    figures = dict(zip(FIELDS, table_of(cells).astype(np.float64), strict=True))
    soc, share = _charge(connection, cells[0], whole_pack)
    energy_wh = share * figures["full_energy_wh"].sum() if whole_pack else figures["full_energy_wh"][0]
    soh_r = np.where(figures["soh_r_sd"] <= _VAGUEST_SOH_R * figures["soh_r"], figures["soh_r"], np.nan)
    values = {
        "stateOfCharge": 100 * soc,
        "stateOfCertifiedEnergy": 100 * energy_wh / max(figures["new_energy_wh"].sum(), 1e-9),
        "capacityFade": 100 * np.maximum(1 - figures["soh_c"].min(), 0),
        "remainingEnergy": energy_wh / 1000,
        # The model has this in kWh too. It is what the cells could give if they were balanced.
        "remainingCapacity": _at_equal_charge(figures) / 1000,
        "energyThroughput": figures["discharged_wh"].sum() / 1000,
        "capacityThroughput": figures["discharged_ah"].max(),
        "numberOfFullCycles": np.floor(figures["full_cycles"].max()),
        "internalResistanceIncrease": 100 * (soh_r.mean() - 1),
    }
    stamp = {"lastUpdate": moment((cells[0].time_ms or 0) / 1000)}
    found: dict[str, Any] = {
        name: {f"{name}Value": _plain(value)} | stamp for name, value in values.items() if math.isfinite(value)
    }
    if increase := found.get("internalResistanceIncrease"):
        found["internalResistanceIncrease"] = [increase | {"batteryComponent": "pack" if whole_pack else "cell"}]
    minutes = {name: round(60 * np.fmax.reduce(figures[field]), 1) for name, field in _TEMPERATURE_TIMES.items()}
    if all(map(math.isfinite, minutes.values())):
        found["temperatureInformation"] = minutes | stamp
    unknown = {name: "not known well enough" for name in (*values, "temperatureInformation") if name not in found}
    return {"partial": True, "notice": NOTICE, "batteryCondition": found, "missing": unknown | _UNSUPPORTED}


def _plain(value: float) -> float:
    """Whole numbers stay whole, as the count of cycles must."""
    return int(value) if value == int(value) else float(f"{value:.5g}")


def _at_equal_charge(figures: dict[str, Floats]) -> float:
    capacity_ah = np.maximum(figures["capacity_ah"], 1e-9)
    return float((figures["full_energy_wh"] * capacity_ah.min() / capacity_ah).sum())


def _charge(connection: Connection, cell: Cell, whole_pack: bool) -> tuple[float, float]:
    """The SOC, and the share of the cells' energy that the pack can use. NaN where unknown."""
    newest = latest.get(connection, cell.pack.id)
    if newest is None:
        return math.nan, math.nan
    if not whole_pack:
        is_there = cell.placement.until_ms is None and newest.time_s * 1000 >= cell.placement.from_ms
        return newest.values["soc"][cell.placement.cell - 1] if is_there else math.nan, 1.0
    summary = pack_summary(newest.values)
    soc, usable_wh = summary["soc"], summary["full_energy_wh"]
    share = usable_wh / newest.values["full_energy_wh"].sum() if usable_wh else math.nan
    return math.nan if soc is None else soc, share
