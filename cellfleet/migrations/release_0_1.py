"""Turns what release 0.1.0 knew of frames that are gone into records of version 1.

Both layouts are frozen here, and nothing is taken from the estimators, which have moved on.
"""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, text

from cellfleet.estimators.core.compression import zstd

_TOTALS = (
    *("logged_h", "charged_ah", "discharged_ah", "charged_wh", "discharged_wh", "cold_charged_ah"),
    *("hot_h", "cold_h", "hot_charging_h", "cold_charging_h", "over_voltage_h", "under_voltage_h"),
    *("temperature_logged_h", "degree_hours", "extreme_readings"),
)
_READINGS = ("temperature_max_c", "temperature_min_c", "last_c", "last_v", "unread_h", "was_extreme")
_EVIDENCE = (
    *("soh_c", "soh_c_sd", "capacity_ah", "capacity_sd_ah", "soh_r", "soh_r_sd", "resistance_ohm"),
    *("resistance_ratio", "resistance_ratio_sd", "self_discharge_per_month", "self_discharge_per_month_sd"),
    *("lagging_share", "fade_per_year", "fade_per_year_sd"),
    *("hot_h", "temperature_max_c", "cold_charge_cycles", "over_voltage_h", "under_voltage_h"),
    *("extreme_readings", "unread_h"),
    *("resistance_sd_ohm", "full_energy_wh", "new_energy_wh", "energy_health", "full_cycles"),
    *("logged_h", "charged_ah", "discharged_ah", "charged_wh", "discharged_wh"),
    *("cold_h", "hot_charging_h", "cold_charging_h", "temperature_min_c", "temperature_logged_h", "degree_hours"),
    *("soh_c_evidence", "soh_r_evidence"),
)
_HARM = ("temperature_max_c", "hot_h", "cold_charged_ah", "over_voltage_h", "under_voltage_h", "extreme_readings")
_CHECKPOINT_HEADER_BYTES = 9

_PACKS = """
    SELECT packs.id, spec, raw_kept_from_ms AS edge_ms, (
        SELECT max(time_ms) FROM hourly_history WHERE pack_id = packs.id AND time_ms < raw_kept_from_ms
    ) AS last_hour_ms, EXISTS (SELECT FROM pending WHERE pack_id = packs.id AND first_ms <= raw_kept_from_ms) AS redone
    FROM packs, installation WHERE raw_kept_from_ms > 0
"""
_CHECKPOINT = "SELECT state FROM checkpoints WHERE pack_id = :id AND time_ms < :edge ORDER BY time_ms DESC LIMIT 1"


def make_records(connection: Connection) -> None:
    for pack in connection.execute(text(_PACKS)).all():
        if pack.last_hour_ms is None:
            continue
        state = connection.execute(text(_CHECKPOINT), {"id": pack.id, "edge": pack.edge_ms}).scalar()
        usage = _from_checkpoint(state, pack.spec["cells"]) if state else _from_evidence(connection, pack)
        record = {"current_sign": pack.spec.get("current_sign", 1), "on_board_s": None, "usage": _plain(usage)}
        connection.execute(
            text("INSERT INTO pack_records VALUES (:id, :edge, :payload)"),
            {"id": pack.id, "edge": pack.edge_ms, "payload": b"\1" + zstd.compress(json.dumps(record).encode())},
        )


def _from_checkpoint(state: bytes, cells: int) -> dict[str, Any]:
    """A checkpoint's arrays lie end to end in the order of their names, so the usage monitor's come last."""
    sizes = {"clock": 2, "leads": 12 * cells, "leak_clock": 4, "marks": 6 * cells, "readings": 6 * cells}
    count = sum(sizes.values()) + len(_TOTALS) * cells
    numbers = np.frombuffer(zstd.decompress(state[_CHECKPOINT_HEADER_BYTES:])[-8 * count :], "<f8")
    clock, leads, leak_clock, _, readings, totals = np.split(numbers, np.cumsum(list(sizes.values())))
    return (
        dict(zip(_TOTALS, totals.reshape(-1, cells), strict=True))
        | dict(zip(_READINGS, readings.reshape(-1, cells), strict=True))
        | {"last_s": clock[0], "voltage_read": 1.0, "leak_sums": leads.reshape(-1, cells), "leak_read_s": leak_clock[3]}
    )


def _from_evidence(connection: Connection, pack: Row[Any]) -> dict[str, Any]:
    """A recompute threw the checkpoint away. The evidence is still whole if that had no frames, or has not ended."""
    query = "SELECT time_ms, rating_ah, payload FROM cell_evidence WHERE pack_id = :id"
    kept = connection.execute(text(query), {"id": pack.id}).first()
    if kept is None or not (kept.time_ms < pack.edge_ms or pack.redone):
        return {}
    table = np.frombuffer(zstd.decompress(kept.payload[1:]), "<f4").reshape(len(_EVIDENCE), -1)
    found: dict[str, NDArray[Any]] = dict(zip(_EVIDENCE, table.astype(float), strict=True))
    found["cold_charged_ah"] = found["cold_charge_cycles"] * (kept.rating_ah or found["capacity_ah"])
    # Evidence that reaches into the retained frames is counted again with them. Of harm, that is the safe error.
    names = [name for name in (*_TOTALS, *_READINGS) if name in found] if kept.time_ms < pack.edge_ms else _HARM
    last_ms = kept.time_ms if kept.time_ms < pack.edge_ms else pack.last_hour_ms
    return {name: found[name] for name in names} | {"last_s": last_ms / 1000, "voltage_read": 1.0}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value]
    return float(value) if math.isfinite(value) else None
