"""How costs grow with a pack's history: a car that reports every five minutes, day and night."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.speed import gauges
from benchmarks.speed.load import CELLS, driving
from cellfleet.store.database import connect
from tests.servers import Server

_STEP_S = 300
_MONTH_ROWS = 730 * 3600 // _STEP_S


def measure(folder, shown_months):
    month = driving(_MONTH_ROWS, 0, probes=16)
    start_s = (time.time() - (max(shown_months) + 1) * _MONTH_ROWS * _STEP_S) // 3600 * 3600
    with Server(folder) as server:
        engine, (pack,) = connect(server.database_url), gauges.enrol(server, 1)
        before = gauges.table_bytes(engine)
        print("months | a cell in 1,000 points, p95 | latest states, p95 | a new frame | one a day late | disk")
        for months in range(1, max(shown_months) + 1):
            time_s = start_s + _STEP_S * (np.arange(_MONTH_ROWS) + (months - 1) * _MONTH_ROWS)
            samples = replace(month, time_s=time_s)
            day_late, new = samples[-290:-289], samples[-1:]
            server.send(pack, samples[:-290], samples[-289:-1])
            server.settle(pack, 600)
            new_ms, late_ms = (_until_estimated_ms(server, pack, frame) for frame in (new, day_late))
            if months in shown_months:
                path = f"/v1/packs/{pack['id']}/cells"
                history_ms, latest_ms = (gauges.p95_ms(server, each) for each in (f"{path}/{CELLS // 2}/history", path))
                grown_mb = (gauges.table_bytes(engine) - before).total() / 1e6
                times = " | ".join(f"{value:.0f} ms" for value in (history_ms, latest_ms, new_ms, late_ms))
                print(f"{months} | {times} | {grown_mb:.0f} MB", flush=True)
        print(f"a request that reads nothing, p95: {gauges.p95_ms(server, '/v1/session'):.0f} ms")
        engine.dispose()


def _until_estimated_ms(server, pack, frame):
    began_s = time.perf_counter()
    server.send(pack, frame)
    server.settle(pack)
    return 1000 * (time.perf_counter() - began_s)
