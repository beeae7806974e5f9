"""How long the reuse routes take over HTTP with 300,000 cells: python -m benchmarks.speed.reuse_candidates [PACKS]

The evidence is made up and written straight to the database. Before each request ten packs get new evidence,
as they would in a second of a live fleet. The baseline is reading every pack's evidence from Postgres.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np
from sqlalchemy import Engine

from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.reuse.evidence import FIELDS, ROW
from cellfleet.store import cell_evidence, fleets, packs, placements
from cellfleet.store.cell_evidence import Snapshot
from cellfleet.store.database import connect, run, to_ms
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement
from tests.servers import DAY_S, Server

CELLS, REQUESTS, CHANGED_PACKS = 96, 40, 10
PATHS = (
    "/v1/reuse-candidates",
    "/v1/reuse-candidates?order=best&grade=fit&decision=none",
    "/v1/reuse-candidates?policy=strict&limit=1000",
    "/v1/reuse-candidates?pack=pack-00001",
    "/v1/matched-sets?series=14&parallel=4",
)
RANGES = {"soh_c": (0.7, 1), "capacity_ah": (42, 60), "soh_r": (1, 1.6), "resistance_ratio": (0.9, 1.2)}

_random = np.random.default_rng(0)


def made_up(pack_id: str) -> Snapshot:
    table = _random.uniform(0.001, 0.01, (len(FIELDS), CELLS)).astype(np.float32)
    for name, bounds in RANGES.items():
        table[ROW[name]] = _random.uniform(*bounds, CELLS)
    table[ROW["extreme_readings"]] = 0
    return Snapshot(pack_id, to_ms(DAY_S), 60.0, [], table)


def fill(engine: Engine, pack_ids: list[str]) -> None:
    """Every tenth pack has all its cells allotted."""
    with engine.begin() as connection:
        fleets.add(connection, "depot")
        for number, pack_id in enumerate(pack_ids):
            spec = PackSpec(cells=CELLS, capacity_ah=60)
            packs.add(connection, Pack(pack_id, "depot", None, None, "nmc", None, None, spec, datetime.now(UTC)))
            cell_evidence.put(connection, [made_up(pack_id)])
            if number % 10 == 0:
                stays = [
                    Placement(pack_id, cell, f"{pack_id}.{cell}.a", decision="accept") for cell in range(1, CELLS + 1)
                ]
                placements.put(connection, stays)
        run(connection, "ANALYZE")


def timed_ms(action: Callable[..., object], *arguments: object) -> float:
    started_s = time.perf_counter()
    action(*arguments)
    return 1000 * (time.perf_counter() - started_s)


def main(count: int) -> None:
    pack_ids = [f"pack-{number:05}" for number in range(count)]
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        engine = connect(server.database_url)
        fill(engine, pack_ids)
        with engine.connect() as connection:
            baseline_ms = min(timed_ms(cell_evidence.read, connection, pack_ids) for _ in range(3))
        print(f"{count * CELLS:,} cells. Reading all evidence: {baseline_ms:.0f} ms.", end=" ")
        print(f"The first request after a start: {timed_ms(server.get, PATHS[0]):.0f} ms.")
        print("| request | median, ms | p95, ms | p95 over the baseline |")
        for path in PATHS:
            times_ms = []
            for _ in range(REQUESTS):
                with engine.begin() as connection:
                    changed = _random.choice(pack_ids, CHANGED_PACKS, replace=False).tolist()
                    cell_evidence.put(connection, list(map(made_up, changed)))
                times_ms.append(timed_ms(server.get, path))
            median_ms, p95_ms = np.percentile(times_ms, (50, 95))
            print(f"| `{path}` | {median_ms:.0f} | {p95_ms:.0f} | {p95_ms / baseline_ms:.2f} |")
        engine.dispose()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3125)
