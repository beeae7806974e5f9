"""Reading time, memory and disk off a running server."""

import contextlib
import time
from collections import Counter

import numpy as np
import psutil

from benchmarks.speed.load import CAPACITY_AH, CELLS
from cellfleet.store.database import run


def enrol(server, count, prefix="car"):
    packs = []
    for first in range(0, count, 1000):
        alike = {"fleet": "bench", "model": "nmc", "cells": CELLS, "capacity_ah": CAPACITY_AH}
        batch = [alike | {"id": f"{prefix}-{number:05}"} for number in range(first, min(count, first + 1000))]
        packs += server.http.post("/v1/pack-batches", json=batch).raise_for_status().json()["items"]
    return packs


def cpu_s(server):
    """Processor time so far, by part. Postgres includes its connections' processes."""
    spent = Counter({"load": time.process_time()})
    for name, pid in server.children().items():
        process = psutil.Process(pid)
        for each in [process, *(process.children() if name == "postgres" else [])]:
            with contextlib.suppress(psutil.Error):
                spent[name] += sum(each.cpu_times()[: 4 if name == "postgres" else 2])
    return spent


def memory_mb(server):
    """Resident memory of our own processes, and of the broker."""
    pids = server.children() | {"serve": server.process.pid}
    sizes = {name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items() if name != "postgres"}
    broker_mb = sizes.pop("nats")
    return sum(sizes.values()), broker_mb


def table_bytes(engine):
    """With indexes and out-of-line values. A partition counts towards its table."""
    query = """
        SELECT split_part(relname, '_week_', 1), sum(pg_total_relation_size(oid)) FROM pg_class
        WHERE relkind = 'r' AND relnamespace = CAST('public' AS regnamespace) GROUP BY 1
    """
    with engine.connect() as connection:
        return Counter({name: int(size) for name, size in run(connection, query)})


def p95_ms(server, path, repeats=40):
    times_ms = []
    for _ in range(repeats + 2):
        began_s = time.perf_counter()
        server.http.get(path).raise_for_status()
        times_ms.append(1000 * (time.perf_counter() - began_s))
    return float(np.percentile(times_ms[2:], 95))


def shares(amounts, per, digits=2):
    kept = [(name, amount / per) for name, amount in amounts.most_common() if amount / per >= 0.5 * 10**-digits]
    return ", ".join(f"{name} {share:.{digits}f}" for name, share in kept)
