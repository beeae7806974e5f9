"""Devices that send a retained topic for each of 16 cells every 5 s, as ESPHome does, from MQTT to stored estimates.

python -m benchmarks.speed.devices [--devices 1000] [--minutes 3]

The baseline is the same readings as one JSON frame of our own, from as many vehicles.
"""

import argparse
import contextlib
import json
import resource
import socket
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.speed import gauges
from benchmarks.speed.load import _packet, _text, driving
from cellfleet.store.database import connect, run
from tests.servers import Server

CELLS, PERIOD_S = 16, 5
_WARM_UP_ROUNDS = 3
_LOOK_EVERY_S, _LAST_WAIT_S = 0.25, 40
_RETAINED, _AT_QOS_1 = 0x31, 0x32


def _connect(port, pack):
    login, connected = pack["mqtt"], socket.create_connection(("127.0.0.1", port), timeout=60)
    hello = _text("MQTT") + b"\x04\xc2\x00\x00" + _text(pack["id"])
    connected.sendall(_packet(0x10, hello + _text(login["username"]) + _text(login["password"])))
    assert connected.recv(4) == b"\x20\x02\x00\x00", "the broker refused a device"
    return connected


def _as_topics(login, _number, current_a, cells_v):
    sensors = {f"cell_voltage_{cell}": value for cell, value in enumerate(cells_v, 1)} | {"current": current_a}
    return b"".join(
        _packet(_RETAINED, _text(f"{login['topic_prefix']}/sensor/{name}/state") + b"%.3f" % value)
        for name, value in sensors.items()
    )


def _as_frame(login, number, current_a, cells_v):
    frame = json.dumps({"time": [time.time()], "current_a": [current_a], "voltage_v": [cells_v]})
    return _packet(_AT_QOS_1, _text(login["topic"]) + (number + 1).to_bytes(2) + frame.encode())


def _lags_s(server, connection, packs, encode, rounds):
    """From when a burst was due until another connection sees an estimate of its time. Infinite if none comes."""
    count, drive = len(packs), driving(rounds * PERIOD_S, seed=1)[::PERIOD_S]
    readings = list(zip(drive.current_a[:, 0].tolist(), drive.voltage_v[:, :CELLS].tolist(), strict=True))
    query = "SELECT array_agg(coalesce(latest_ms, 0) ORDER BY pack_id) FROM progress WHERE pack_id = ANY(:ids)"
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(_connect(server.mqtt_port, pack)) for pack in packs]
        due_s = time.time() + 1 + PERIOD_S * (np.arange(count)[:, None] / count + np.arange(rounds))
        lag_s, sent, look_at_s = np.full(due_s.shape, np.inf), 0, 0.0
        while (now_s := time.time()) < due_s[-1, -1] + _LAST_WAIT_S and np.isinf(lag_s[:, -1]).any():
            while sent < count * rounds and due_s[sent % count, sent // count] <= now_s:
                number, device = divmod(sent, count)
                sockets[device].sendall(encode(packs[device]["mqtt"], number, *readings[number]))
                sent += 1
            if now_s >= look_at_s:
                latest_s = np.array(run(connection, query, ids=[pack["id"] for pack in packs]).scalar()) / 1000
                seen = np.isinf(lag_s) & (due_s <= latest_s[:, None] + 0.01)
                lag_s[seen], look_at_s = time.time() - due_s[seen], now_s + _LOOK_EVERY_S
            time.sleep(0.02)
    return lag_s


def _measure(server, connection, kind, count, rounds):
    alike = {"fleet": "bench", "model": "nmc", "cells": CELLS, "capacity_ah": 60}
    alike |= {"source": "esphome"} if kind == "devices" else {}
    wanted, packs = [alike | {"id": f"{kind}-{number:05}"} for number in range(count)], []
    for first in range(0, count, 1000):
        packs += (
            server.http.post("/v1/pack-batches", json=wanted[first : first + 1000]).raise_for_status().json()["items"]
        )
    began_s, before = time.time(), gauges.cpu_s(server)
    lag_s = _lags_s(server, connection, packs, _as_topics if kind == "devices" else _as_frame, rounds)
    spent = gauges.cpu_s(server) - before
    median_s, p99_s = np.percentile(lag_s[:, _WARM_UP_ROUNDS:], [50, 99], method="higher")
    stored = run(connection, "SELECT sum(samples) FROM progress WHERE pack_id LIKE :ids", ids=f"{kind}-%").scalar()
    print(f"{count} {kind}: lag {median_s:.1f} s, p99 {p99_s:.1f} s; {stored:,} samples of {lag_s.size:,} bursts")
    print("  cores:", gauges.shares(spent, time.time() - began_s), flush=True)
    return spent.total() - spent["load"]


def measure(folder, count, minutes):
    rounds = _WARM_UP_ROUNDS + round(60 * minutes / PERIOD_S)
    with Server(folder) as server:
        spare = server.enrol(CELLS)
        server.send(spare, {"time": [time.time()], "current_a": [0], "voltage_v": [[3.8] * CELLS]})
        server.settle(spare, 600)  # the kernels are compiled
        engine = connect(server.database_url)
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            cpu_s = {kind: _measure(server, connection, kind, count, rounds) for kind in ("devices", "frames")}
        figures = next(each["figures"] for each in server.get("/v1/ingest")["services"] if each["kind"] == "broker")
        print("translator:", {name: int(value) for name, value in figures.items() if name.startswith("device")})
        print(f"processor time, devices over frames: {cpu_s['devices'] / cpu_s['frames']:.2f}")
        engine.dispose()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=3)
    arguments = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:  # /tmp may be in memory
        measure(Path(name), arguments.devices, arguments.minutes)
