"""What a change of credentials costs as the fleet grows, beside a request that changes none."""

import contextlib
import time

import numpy as np

from benchmarks import estimator_speed
from benchmarks.speed import gauges
from benchmarks.speed.load import CELLS, Vehicles
from tests.faults.storm import storm
from tests.servers import Server

_REPEATS = 20


def measure(folder, sizes):
    log = estimator_speed.drive(1)[:3000]
    print(f"filterpy: {estimator_speed.per_second(lambda: estimator_speed.run_filterpy(log)):,.0f} cell-samples/s")
    with Server(folder) as server:
        packs, total_s = [], 0.0
        print(
            "packs | all enrolled one by one | the last ones, each | a rotation, all connected | baseline: a renaming"
        )
        for size in sorted(sizes):
            spent_s, cpu_s = [], gauges.cpu_s(server)
            while len(packs) < size:
                began_s = time.perf_counter()
                packs.append(server.enrol(cells=CELLS))
                spent_s.append(time.perf_counter() - began_s)
            total_s, cpu_s = total_s + sum(spent_s), gauges.cpu_s(server) - cpu_s
            renaming_s = [_seconds(server, "PATCH", pack, json={"name": "renamed"}) for pack in packs[-50:]]
            with contextlib.closing(Vehicles(server.mqtt_port, packs)):
                rotation_s = [_rotate(server, pack) for pack in packs[-_REPEATS:]]
            medians = (f"{1000 * np.median(each):.0f} ms" for each in (spent_s[-50:], rotation_s, renaming_s))
            print(size, f"{total_s:.0f} s", *medians, sep=" | ")
            print(f"  the slowest rotation: {1000 * max(rotation_s):.0f} ms")
            print(f"  processor ms for each enrolment: {gauges.shares(cpu_s, len(spent_s) / 1000, 1)}", flush=True)
        storm_s, failures = storm(server.mqtt_port, [pack["mqtt"] for pack in packs])
        print(f"all {len(packs)} connect at the same moment: {storm_s:.1f} s, {failures} failed tries")
        began_s = time.perf_counter()
        gauges.enrol(server, 1000)
        print(f"1,000 more in one request: {time.perf_counter() - began_s:.1f} s")


def _seconds(server, method, pack, **request):
    return server.http.request(method, f"/v1/packs/{pack['id']}", **request).raise_for_status().elapsed.total_seconds()


def _rotate(server, pack):
    """Seconds until the answer, by which the pack's connection has been cut."""
    answer = server.http.post(f"/v1/packs/{pack['id']}/credential").raise_for_status()
    pack["mqtt"] = answer.json()
    return answer.elapsed.total_seconds()
