"""A live fleet: 96 cells at 1 Hz in 10 s frames, from MQTT to stored estimates."""

import contextlib
import time

import numpy as np

from benchmarks.estimator_speed import filterpy_rate
from benchmarks.speed import gauges
from benchmarks.speed.load import CELLS, Frames, Vehicles, driving
from cellfleet.store.database import connect, run
from tests.servers import Server

FRAME_S = 10
_WARM_UP_S = 30
_LOOK_EVERY_S = 0.25
_KINDS_OF_DRIVE = 20
_PARTS = ("worker", "nats", "broker", "receiver", "postgres")


class Lags:
    """From publishing a frame until another connection sees its estimates, rounded up to the next look."""

    def __init__(self, engine, sent_s, first_s):
        self._connection = engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        self._sent_s, self._first_s = sent_s, first_s
        self._seen = np.zeros(len(sent_s), int)
        self.lag_s = np.full(sent_s.shape, np.inf)

    def look(self):
        query = "SELECT array_agg(coalesce(latest_ms, 0) ORDER BY pack_id) FROM progress WHERE pack_id LIKE 'car-%'"
        latest_s, now_s = np.array(run(self._connection, query).scalar()) / 1000, time.time()
        done = np.maximum(0, (latest_s - self._first_s + 1.5) // FRAME_S).astype(int)
        for vehicle in np.flatnonzero(done > self._seen):
            frames = slice(self._seen[vehicle], done[vehicle])
            self.lag_s[vehicle, frames] = now_s - self._sent_s[vehicle, frames]
        self._seen = done


def measure(folder, counts, minutes):
    """One column for each size of fleet, to show how each cost grows."""
    columns = [_measure_fleet(folder / str(count), count, minutes) for count in counts]
    print("vehicles", *counts, sep=" | ")
    for name in columns[0]:
        print(name, *(column[name] for column in columns), sep=" | ")


def _measure_fleet(folder, count, minutes):
    rounds = round((_WARM_UP_S + 60 * minutes) / FRAME_S)
    drives = [Frames(driving(rounds * FRAME_S, seed), FRAME_S) for seed in range(_KINDS_OF_DRIVE)]
    with Server(folder) as server:
        engine, spare = connect(server.database_url), gauges.enrol(server, 1, "spare")[0]
        server.send(spare, driving_now(drives[0]))
        server.settle(spare, 600)  # the kernels are compiled
        with contextlib.closing(Vehicles(server.mqtt_port, gauges.enrol(server, count))) as vehicles:
            lags, marks = _drive(server, engine, vehicles, drives, count, rounds)
        figures = _report(count, lags, marks, vehicles.receipts)
        sizes, cell_samples = gauges.table_bytes(engine), count * rounds * FRAME_S * CELLS
        growing = sizes["frames"] + sizes["history"]
        figures["frames and 30 s estimates, bytes per cell-sample"] = f"{growing / cell_samples:.2f}"
        figures["other tables, kB per vehicle"] = f"{(sizes.total() - growing) / count / 1000:.0f}"
        for path in ("/v1/session", "/v1/overview", "/v1/packs?limit=1000", "/v1/reuse-candidates"):
            figures[f"`{path}`, p95"] = f"{gauges.p95_ms(server, path):.0f} ms"
        engine.dispose()
    return figures


def driving_now(drive):
    return drive.dated(0, time.time() - FRAME_S)


def _drive(server, engine, vehicles, drives, count, rounds):
    began_s = time.time() + 1
    # A frame is due when its last second ends. Its lag counts from then, even if this script sends it late.
    first_s = began_s + FRAME_S * np.arange(count) / count - FRAME_S
    due_s = first_s[:, None] + FRAME_S * np.arange(1, rounds + 1)
    lags, marks, sent, look_at_s = Lags(engine, due_s, first_s), [], 0, began_s
    while (now_s := time.time()) < due_s.flat[-1] + 120 and np.isinf(lags.lag_s[:, -1]).any():
        while sent < count * rounds and due_s[sent % count, sent // count] <= now_s:
            number, vehicle = divmod(sent, count)
            vehicles.publish(vehicle, drives[vehicle % len(drives)].dated(number, due_s[vehicle, number] - FRAME_S))
            sent += 1
        if now_s >= look_at_s:
            lags.look()
            look_at_s = now_s + _LOOK_EVERY_S
        if now_s >= began_s + _WARM_UP_S + 60 * len(marks) - 1:
            pending = server.get("/v1/ingest")["frames_pending"]
            marks.append((now_s, gauges.cpu_s(server), *gauges.memory_mb(server), pending))
        vehicles.listen(0.02)
    return lags, marks


def _report(count, lags, marks, receipts):
    lag_s = lags.lag_s[:, _WARM_UP_S // FRAME_S :]
    times_s, cpu_s, own_mb, broker_mb, pending = zip(*marks, strict=True)
    median_s, p99_s = np.percentile(lag_s, [50, 99], method="higher")
    by_minute = [np.percentile(lag_s[:, at : at + 6], 99, method="higher") for at in range(0, lag_s.shape[1], 6)]
    print(
        f"{count} vehicles, {lag_s.shape[1] * FRAME_S / 60:g} min: {receipts:,} receipts for {lags.lag_s.size:,} frames"
    )
    print("  p99 lag by minute, s:", *(f"{value:.1f}" for value in by_minute))
    print("  frames pending by minute:", *pending)
    print("  our memory by minute, MB:", *(f"{value:.0f}" for value in own_mb), flush=True)
    cores = {name: spent_s / (times_s[-1] - times_s[0]) for name, spent_s in (cpu_s[-1] - cpu_s[0]).items()}
    cores["worker"] = sum(share for name, share in cores.items() if name.startswith("worker"))
    rate, baseline = count * CELLS / sum(cores.get(name, 0) for name in _PARTS), filterpy_rate()
    return {
        "filterpy, cell-samples a second": f"{baseline:,.0f}",
        "cell-samples a second of processor time": f"{rate:,.0f}, or {rate / baseline:.0f} times",
        "lag: median, p99, longest": f"{median_s:.1f}, {p99_s:.1f}, {lag_s.max():.1f} s",
        "most frames pending": max(pending),
        "our memory, first and last": f"{own_mb[0]:,.0f}, {own_mb[-1]:,.0f} MB",
        "the broker's memory": f"{max(broker_mb):,.0f} MB",
    } | {f"cores: {name}": f"{cores.get(name, 0):.2f}" for name in (*_PARTS, "load")}
