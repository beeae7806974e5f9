"""A backlog of 60 s binary frames, stored and estimated, against bare COPY of a row per cell-sample. And disk use."""

import contextlib
import struct
import time

import numpy as np

from benchmarks.speed import gauges
from benchmarks.speed.load import CELLS, Frames, Vehicles, driving
from cellfleet.store.database import connect, run
from tests.servers import DAY_S, Server

_FIELDS = (("pack", ">i4"), ("cell", ">i2"), ("time", ">i8"), ("current", ">f4"), ("voltage", ">f4"), ("heat", ">f4"))
_WINDOW_FRAMES = 1000


def measure(folder):
    with Server(folder) as server:
        engine = connect(server.database_url)
        _warm_up(server)
        drives = [driving(3600, seed) for seed in range(10)]
        keyed, bare = (_copy_rate(engine, drives, key) for key in (", PRIMARY KEY (pack, cell, time)", ""))
        packs, before = gauges.enrol(server, 200), gauges.cpu_s(server)
        spent_s = _deliver(server, packs, [Frames(drive, 60) for drive in drives], 60)
        rate = len(packs) * 3600 * CELLS / spent_s
        print(f"an hour of {len(packs)} vehicles, MQTT to stored estimates: {rate / 1e6:.2f} M cell-samples/s")
        print(f"  cores used: {gauges.shares(gauges.cpu_s(server) - before, spent_s)}")
        print(f"  binary COPY into a table with its key: {keyed / 1e6:.2f} M rows/s, so {rate / keyed:.1f} times that")
        print(f"  binary COPY into a table with no index: {bare / 1e6:.2f} M rows/s, so {rate / bare:.1f} times that")
        engine.dispose()


def measure_disk(folder, hours=12):
    with Server(folder) as server:
        engine = connect(server.database_url)
        _warm_up(server)
        packs, before = gauges.enrol(server, 4, "disk"), gauges.table_bytes(engine)
        _deliver(server, packs, [Frames(driving(hours * 3600, seed), 10) for seed in range(len(packs))], 10)
        grown, cell_samples = gauges.table_bytes(engine) - before, len(packs) * hours * 3600 * CELLS
        engine.dispose()
    print(f"disk for {hours} h at 1 Hz in 10 s frames: {grown.total() / cell_samples:.2f} bytes per cell-sample")
    print(f"  {gauges.shares(grown, cell_samples)}", flush=True)


def _warm_up(server):
    _deliver(server, gauges.enrol(server, 1, "spare"), [Frames(driving(60, 0), 60)], 60)


def _deliver(server, packs, drives, frame_s):
    """Seconds from the first publish until the last estimate is committed."""
    payloads = [
        (vehicle, drives[vehicle % len(drives)].dated(number, DAY_S + number * frame_s))
        for number in range(len(drives[0]))
        for vehicle in range(len(packs))
    ]
    with contextlib.closing(Vehicles(server.mqtt_port, packs)) as vehicles:
        began_s = time.perf_counter()

        def wait_until(is_done):
            while not is_done():
                assert time.perf_counter() - began_s < 1200, "the backlog was not taken"
                vehicles.listen(0.05)

        for sent, (vehicle, payload) in enumerate(payloads):
            wait_until(lambda sent=sent: sent - vehicles.receipts < _WINDOW_FRAMES)
            vehicles.publish(vehicle, payload)
        wait_until(lambda: vehicles.receipts >= len(payloads))
        wait_until(lambda: time.sleep(0.1) or not server.get("/v1/ingest")["frames_pending"])
        return time.perf_counter() - began_s


def _copy_rate(engine, drives, key):
    """The bytes are made beforehand, so this times Postgres alone, with one commit per vehicle-hour."""
    layout = [("count", ">i2")] + [part for name, kind in _FIELDS for part in ((f"{name}_size", ">i4"), (name, kind))]
    bodies = []
    for pack, drive in enumerate(drives):
        rows = np.zeros(drive.voltage_v.shape, layout)
        values = (
            pack,
            np.arange(CELLS),
            drive.time_s[:, None] * 1e6,
            drive.current_a,
            drive.voltage_v,
            drive.temperature_c[:, :1],
        )
        rows["count"] = len(_FIELDS)
        for (name, kind), value in zip(_FIELDS, values, strict=True):
            rows[f"{name}_size"], rows[name] = np.dtype(kind).itemsize, value
        bodies.append(b"PGCOPY\n\xff\r\n\0" + bytes(8) + rows.tobytes() + struct.pack(">h", -1))
    with engine.connect() as connection:
        columns = "pack integer, cell smallint, time timestamptz, current real, voltage real, temperature real"
        run(connection, f"CREATE TABLE baseline ({columns}{key})")
        connection.commit()
        driver, began_s = connection.connection.driver_connection, time.perf_counter()
        for body in bodies:
            with driver.cursor().copy("COPY baseline FROM STDIN (FORMAT binary)") as copy:
                copy.write(body)
            driver.commit()
        spent_s = time.perf_counter() - began_s
        run(connection, "DROP TABLE baseline")
        connection.commit()
    return sum(drive.voltage_v.size for drive in drives) / spent_s
