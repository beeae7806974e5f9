"""The demo's stock: two retired packs. One has had a few tests and given a set, and the other waits for its tests."""

import threading
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cellfleet.app.services.client import Client
from cellfleet.app.services.times import moment
from cellfleet.vehicle.plant import Climate, Fault, LithiumPack, PackDesign, Routine, Sensors, join, live
from cellfleet.vehicle.plant.surroundings import DAY_S

_CELLS, _RATING_AH, _DAYS, _DAYS_SINCE = 36, 50.0, 12, 3
_ROUTINE = Routine(trip_s=2600, highway_share=0.6, idle_share=0, charging_sample_s=90, awake_s=900)
_TESTED, _WAITING = "old-van-01", "old-van-02"
_PACKS = {
    _TESTED: ((0.86, 0.89), [Fault("weak-cell", 31, 0.14)], "The van's bodywork rusted through."),
    _WAITING: ((0.79, 0.85), [], "Its range no longer covers a day's round."),
}
_TESTED_CELLS = (4, 17, 31)
_POLL_S = 1.0


def stock_the_shelf(api: Client, fleet: str, stopping: threading.Event) -> None:
    """Goes on where an interrupted run stopped, and leaves a finished one's work alone."""
    if api.exists(_TESTED) and api.call("GET", f"/v1/packs/{_TESTED}/tests")["items"]:
        return
    batteries = {pack_id: _retire(api, fleet, pack_id, seed) for seed, pack_id in enumerate(_PACKS)}
    if not _is_estimated(api, stopping):
        return
    cells = api.call("GET", f"/v1/reuse-candidates?pack={_TESTED}")["items"]
    for cell in (cell for cell in cells if cell["cell"] in _TESTED_CELLS):
        true_ah = _RATING_AH * float(batteries[_TESTED].cells["soh_c"][cell["cell"] - 1])
        result = {"capacity_ah": round(true_ah, 1), "inspection": "passed", "note": "Simulated."}
        api.call("POST", f"/v1/cells/{cell['cell_id']}/tests", result)
    if _is_estimated(api, stopping):
        for found in api.call("GET", f"/v1/matched-sets?where=stock&pack={_TESTED}&volts=24&kwh=2&sets=1")["items"]:
            groups = [[cell["cell_id"] for cell in group] for group in found["groups"]]
            api.call("POST", "/v1/sets", {"name": "Workshop lights", "groups": groups})


def _retire(api: Client, fleet: str, pack_id: str, seed: int) -> LithiumPack:
    from cellfleet.app.services.simulated_logs import log_table  # polars is slow to load

    soh_c, faults, note = _PACKS[pack_id]
    if not api.exists(pack_id):
        new = {"id": pack_id, "fleet": fleet, "model": "nmc", "cells": _CELLS, "capacity_ah": _RATING_AH}
        api.call("POST", "/v1/packs", new)
    pack: Mapping[str, Any] = api.call("GET", f"/v1/packs/{pack_id}")
    # Its times follow from its enrolment, so a second run sends the same log again.
    retired_s = (datetime.fromisoformat(pack["created_at"]).timestamp() // DAY_S - _DAYS_SINCE) * DAY_S
    api.call("PUT", f"/v1/packs/{pack_id}/retirement", {"time": moment(retired_s).isoformat(), "note": note})
    design = PackDesign("nmc", _CELLS, _RATING_AH, soh_c=soh_c, sensors=Sensors(sample_s=15), climate=Climate(17))
    battery = LithiumPack(design, seed, retired_s - (_DAYS + 1) * DAY_S)
    with TemporaryDirectory() as folder:
        log_table(join(live(battery, _ROUTINE, _DAYS, faults, seed)).samples).write_csv(path := Path(folder, "log.csv"))
        api.upload(pack_id, path, {}, lambda _: None)
    return battery


def _is_estimated(api: Client, stopping: threading.Event) -> bool:
    """False if the demo stops first."""
    while api.call("GET", f"/v1/packs/{_TESTED}")["frames_pending"]:
        if stopping.wait(_POLL_S):
            return False
    return not stopping.is_set()
