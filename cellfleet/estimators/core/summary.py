"""Figures for a whole pack, from those of its cells in series."""

from collections.abc import Mapping

import numpy as np

from cellfleet.estimators.core.samples import Floats

_TINY = 1e-12


def pack_summary(values: Mapping[str, Floats]) -> dict[str, float | int | None]:
    """Sum up one row of fields, each (cells,). A figure that the fields cannot give is None.

    The same charge flows through every cell, so the first to run empty ends a discharge, and the first
    to fill ends a charge. Cells count from 1.
    """
    soc, capacity_ah = values["soc"], values["capacity_ah"]
    held_ah, room_ah = soc * capacity_ah, (1 - soc) * capacity_ah
    pack_soc, soc_sd, pack_ah = pack_charge(values)
    out_ah, in_ah = values.get("dischargeable_ah", held_ah), values.get("chargeable_ah", room_ah)
    summary: dict[str, float | int | None] = {
        "soc": pack_soc,
        "soc_sd": soc_sd,
        "soc_imbalance": float(np.ptp(soc)),
        "capacity_ah": pack_ah,
        "discharge_limiting_cell": int(np.argmin(out_ah)) + 1,
        "charge_limiting_cell": int(np.argmin(in_ah)) + 1,
        "energy_wh": _limited_energy_wh(values["energy_wh"], out_ah, out_ah.min()),
        "energy_sd_wh": _total(values.get("energy_sd_wh")),
        "full_energy_wh": None,
        "new_energy_wh": _total(values.get("new_energy_wh")),
    }
    if "full_energy_wh" in values:
        summary["full_energy_wh"] = _limited_energy_wh(values["full_energy_wh"], capacity_ah, pack_ah)
    for way in ("discharge", "charge"):
        for seconds in (2, 10, 30):
            summary[f"{way}_power_{seconds}s_w"] = _power_w(values, way, seconds)
        summary[f"{way}_power_10s_sd_w"] = _total(values.get(f"{way}_power_10s_sd_w"))
    return summary


def pack_charge(values: Mapping[str, Floats]) -> tuple[float, float, float]:
    """The pack's SOC, its sd, and the pack's capacity in Ah."""
    held_ah, room_ah = values["soc"] * values["capacity_ah"], (1 - values["soc"]) * values["capacity_ah"]
    emptiest, fullest = held_ah.argmin(), room_ah.argmin()
    pack_ah = max(held_ah[emptiest] + room_ah[fullest], _TINY)
    soc = held_ah[emptiest] / pack_ah
    # The cells' errors come mostly from the sensor and model that they share, so they do not average out.
    soc_sd = (1 - soc) * values["soc_sd"][emptiest] + soc * values["soc_sd"][fullest]
    return float(soc), float(soc_sd), float(pack_ah)


def _total(values: Floats | None) -> float | None:
    return None if values is None else float(values.sum())


def _limited_energy_wh(energy_wh: Floats, charge_ah: Floats, shared_ah: float) -> float:
    """Each cell gives the shared charge at its own mean voltage."""
    return float(np.sum(energy_wh * np.minimum(shared_ah / np.maximum(charge_ah, _TINY), 1.0)))


def _power_w(values: Mapping[str, Floats], way: str, seconds: int) -> float | None:
    """The power at the weakest cell's current, at which the others stay nearer to their OCV."""
    power_w, current_a = values.get(f"{way}_power_{seconds}s_w"), values.get(f"{way}_current_{seconds}s_a")
    if power_w is None:
        return None
    if current_a is None:
        return float(power_w.min() * len(power_w))
    shared_a, own_a = current_a.min(), np.maximum(current_a, _TINY)
    voltage_v = values["ocv_v"] + (power_w / own_a - values["ocv_v"]) * shared_a / own_a
    return float(shared_a * voltage_v.sum())
