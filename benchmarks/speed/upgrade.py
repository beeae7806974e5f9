"""How long a critical alert takes under live load: in release 0.1.0, and while its upgrade recomputes every pack.

python -m benchmarks.speed.upgrade [--packs 1000] [--cells 96] [--days 30] [--minutes 2]
"""

import argparse
import contextlib
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.speed.load import Frames, Vehicles
from cellfleet.estimators.core.samples import Samples
from cellfleet.store.database import connect, run
from tests.drives import days_of_use
from tests.released.code import released_server
from tests.servers import Server

FRAME_S, HISTORY_STEP_S = 10, 300
_MOST_FIRES = 30
_PATIENCE_S = 120
_COPIED = ("frames", "history", "hourly_history", "events", "checkpoints", "latest", "cell_evidence", "progress")


def _history(cells, days):
    """Simulated use, with a sample in every five minutes."""
    start_s = time.time() // 86_400 * 86_400 - (days + 1) * 86_400
    logged = days_of_use(days, cells, 60, start_s)
    time_s = np.arange(start_s, start_s + days * 86_400, HISTORY_STEP_S)
    return replace(logged[np.minimum(np.searchsorted(logged.time_s, time_s), len(logged) - 1)], time_s=time_s)


def _fill(server, asked):
    """The release estimates one pack's history, and the others get copies of its rows."""
    alike = {"fleet": "bench", "model": "nmc", "cells": asked.cells, "capacity_ah": 50}
    packs, history = [], _history(asked.cells, asked.days)
    for first in range(0, asked.packs, 1000):
        batch = [alike | {"id": f"car-{number:05}"} for number in range(first, min(asked.packs, first + 1000))]
        packs += server.http.post("/v1/pack-batches", json=batch).raise_for_status().json()["items"]
    server.send(packs[0], *(history[row : row + 1000] for row in range(0, len(history), 1000)))
    server.settle(packs[0], 900)
    engine = connect(server.database_url)
    with engine.begin() as connection:
        run(connection, "DELETE FROM progress WHERE pack_id <> :id", id=packs[0]["id"])
        for table in _COPIED:
            names = list(run(connection, f"SELECT * FROM {table} LIMIT 0").keys())
            values = ", ".join("packs.id" if name == "pack_id" else f"{table}.{name}" for name in names)
            query = f"INSERT INTO {table} SELECT {values} FROM {table}, packs WHERE pack_id = :id AND packs.id <> :id"
            run(connection, query, id=packs[0]["id"])
        run(connection, "ANALYZE")
    engine.dispose()
    return packs


def _parked(cells, temperature_c):
    readings = np.zeros((FRAME_S, 1)), np.full((FRAME_S, cells), 3.8), np.full((FRAME_S, 4), 25.0)
    readings[2][:, 0] = temperature_c
    return Frames(Samples(np.arange(float(FRAME_S)), *readings), FRAME_S)


def _alert_delays_s(server, packs, burning, asked):
    """Every pack sends a frame every ten seconds. The `burning` ones start to heat up, one after another."""
    cool, hot = _parked(asked.cells, 25), _parked(asked.cells, np.linspace(60, 120, FRAME_S))
    rounds, engine = round(60 * asked.minutes / FRAME_S), connect(server.database_url)
    lit_in = {vehicle: place % rounds for place, vehicle in enumerate(burning)}
    with contextlib.closing(Vehicles(server.mqtt_port, packs)) as vehicles, engine.connect() as connection:
        lit_s, delays_s, sent, began_s = {}, {}, 0, time.time()  # only now, as connecting them all takes seconds
        while sent < rounds * len(packs) or len(delays_s) < len(burning):
            assert time.time() < began_s + 60 * asked.minutes + _PATIENCE_S, "an alert never came"
            while sent < rounds * len(packs) and (due_s := began_s + FRAME_S * sent / len(packs)) <= time.time():
                number, vehicle = divmod(sent, len(packs))
                is_lit = lit_in.get(vehicle) == number
                vehicles.publish(vehicle, (hot if is_lit else cool).dated(0, due_s - FRAME_S))
                lit_s |= {packs[vehicle]["id"]: due_s} if is_lit else {}
                sent += 1
            query = "SELECT pack_id FROM alerts WHERE severity = 3 AND ended_ms IS NULL AND pack_id = ANY(:ids)"
            for pack_id in run(connection, query, ids=list(lit_s.keys() - delays_s.keys())).scalars():
                delays_s[pack_id] = time.time() - lit_s[pack_id]
            connection.rollback()
            vehicles.listen(0.05)
    engine.dispose()
    return np.array(list(delays_s.values()))


def _report(name, delays_s):
    print(
        f"{name}: {len(delays_s)} critical alerts, median {np.median(delays_s):.1f} s, longest {delays_s.max():.1f} s"
    )


def _warm_up(server):
    spare = server.enrol()
    server.send(spare, days_of_use(1)[:100])
    server.settle(spare, 900)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=1000)
    parser.add_argument("--cells", type=int, default=96)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--minutes", type=float, default=2, help="of live load, before the upgrade and after it")
    asked = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    burning = np.unique(np.linspace(0, asked.packs - 1, 2 * _MOST_FIRES).astype(int)).tolist()
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # /tmp may be in memory
        with Server(Path(folder, "compiling")) as new:
            _warm_up(new)
        with released_server("0.1.0", folder) as old:
            packs = _fill(old, asked)
            before_s = _alert_delays_s(old, packs, burning[::2], asked)
            _report("0.1.0, as it first meets the stored packs", before_s)
        with Server(folder) as new:
            _warm_up(new)
            after_s = _alert_delays_s(new, packs, burning[1::2], asked)
            _report("during the upgrade's recompute", after_s)
            shares = [new.get(f"/v1/packs/{pack['id']}")["recomputed"] for pack in packs]
            done = np.mean([1 if share is None else share for share in shares])
            print(f"the longest is {after_s.max() / before_s.max():.1f} times as long; {done:.0%} had been recomputed")


if __name__ == "__main__":
    main()
