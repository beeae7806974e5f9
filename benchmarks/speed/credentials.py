"""What a change of credentials costs as the fleet grows. Each one makes the broker reload all its users."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.speed import gauges
from benchmarks.speed.load import CELLS, Frames, Vehicles, driving
from tests.servers import DAY_S, Server


def measure(folder, sizes):
    frames = Frames(driving(10, 0), 10)
    with Server(folder) as server:
        packs, total_s = [], 0.0
        print("packs | all enrolled one by one | the last ones, each | a rotation, all connected | a receipt meanwhile")
        for size in sorted(sizes):
            spent_s = []
            while len(packs) < size:
                began_s = time.perf_counter()
                packs.append(server.enrol(cells=CELLS))
                spent_s.append(time.perf_counter() - began_s)
            total_s += sum(spent_s)
            with contextlib.closing(Vehicles(server.mqtt_port, packs[1:])) as vehicles:
                rotation_s, receipt_s = _rotate(server, packs[0], vehicles, frames)
            each_ms = 1000 * np.median(spent_s[-50:])
            print(f"{size} | {total_s:.0f} s | {each_ms:.0f} ms | {rotation_s:.2f} s | {receipt_s:.2f} s", flush=True)
        began_s = time.perf_counter()
        gauges.enrol(server, 1000)
        print(f"1,000 more in one request: {time.perf_counter() - began_s:.1f} s")


def _rotate(server, pack, vehicles, frames):
    """Seconds for one rotation, and the longest that another vehicle waits for a receipt during it."""
    with ThreadPoolExecutor() as pool:
        rotation, longest_s = pool.submit(server.http.post, f"/v1/packs/{pack['id']}/credential"), 0.0
        while not rotation.done():
            began_s, receipts = time.perf_counter(), vehicles.receipts
            vehicles.publish(0, frames.dated(0, DAY_S))
            while vehicles.receipts == receipts:
                assert time.perf_counter() - began_s < 60, "no receipt came"
                vehicles.listen(0.02)
            longest_s = max(longest_s, time.perf_counter() - began_s)
    return rotation.result().raise_for_status().elapsed.total_seconds(), longest_s
