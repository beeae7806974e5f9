"""What users' own dashboards cost with 3,000 packs: python -m benchmarks.speed.own_dashboards [PACKS]

The packs are the made-up ones of `fleet_pages`, of which only 30 have a history.
The baseline is decoding every pack's latest estimates straight from Postgres.
"""

import contextlib
import sys
import tempfile
import time

import numpy as np

from benchmarks.speed.fleet_pages import ORIGINALS, fill
from benchmarks.speed.reuse_candidates import timed_ms
from cellfleet.store import latest
from cellfleet.store.database import connect
from tests.app.api.test_webhooks import RUNAWAY
from tests.servers import Server

STREAMS, REQUESTS = 10, 20
ROUTES = ("/metrics/packs", "/v1/stream?duration_s=0", "/v1/fleets/depot/history")


def alert_delay_ms(server: Server) -> float:
    """From sending a frame to reading its alert, on a stream that is busy with the whole fleet's estimates."""
    pack = server.enrol()
    with server.http.stream("GET", "/v1/stream?duration_s=60") as answer:
        began_s = time.perf_counter()
        server.send(pack, RUNAWAY)
        next(line for line in answer.iter_lines() if pack["id"] in line and '"critical"' in line)
        return 1000 * (time.perf_counter() - began_s)


def measure(server: Server, count: int) -> None:
    engine = connect(server.database_url)
    with engine.connect() as connection:
        baseline_ms = min(timed_ms(latest.by_id, connection, [f"pack-{n}" for n in range(count)]) for _ in range(3))
    engine.dispose()
    print(f"{count:,} packs, {ORIGINALS} with a history. Decoding all their latest estimates: {baseline_ms:.0f} ms.")
    for path in ROUTES:
        took_ms = timed_ms(server.http.get, path)
        print(f"{path}: {took_ms:.0f} ms, {took_ms / baseline_ms:.1f} times the baseline")
    print(f"From a frame to its alert on a busy stream: {min(alert_delay_ms(server) for _ in range(2)):.0f} ms")

    def request_ms() -> float:
        return float(np.median([timed_ms(server.http.get, "/v1/packs/pack-0/summary") for _ in range(REQUESTS)]))

    alone_ms = request_ms()
    with contextlib.ExitStack() as streams:
        for _ in range(STREAMS):
            streams.enter_context(server.http.stream("GET", "/v1/stream?duration_s=60"))
        print(f"A summary: {alone_ms:.0f} ms alone, {request_ms() / alone_ms:.1f} times that beside {STREAMS} streams")


if __name__ == "__main__":
    packs = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
    with tempfile.TemporaryDirectory() as folder, Server(folder) as running:
        fill(running, packs)
        measure(running, packs)
