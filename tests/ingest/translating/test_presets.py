"""A simulated drive, as each source would send it, through a real broker. The translator's clock is the drive's."""

import threading
import time
from collections import Counter
from datetime import datetime

import numpy as np
import pytest

from cellfleet.ingest.formats.devices.presets import CUSTOM, SOURCES
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving.receiver import Receiver
from cellfleet.ingest.translating.translator import Translator
from cellfleet.store import devices
from cellfleet.store.database import run
from cellfleet.vehicle.plant import LithiumPack, PackDesign, Sensors
from tests.conftest import InProcess
from tests.ingest.receiving.test_sessions import own_broker
from tests.ingest.translating.stand_ins import Moment, connected, stand_in
from tests.servers import DAY_S, wait_for

PRESETS = [name for name in SOURCES if name != CUSTOM]
CELLS, STEPS = 4, 180


def drive():
    pack = LithiumPack(PackDesign("nmc", CELLS, 50, sensors=Sensors(sample_s=5)), seed=3, start_s=DAY_S)
    return pack.drive(5 * STEPS, "highway").samples.rounded()


@pytest.fixture(scope="module")
def played(postgres, program, tmp_path_factory):
    with postgres.connect() as connection:
        run(connection, "CREATE DATABASE presets TEMPLATE migrated")
    backend = InProcess(postgres.url.set(drivername="postgresql", database="presets", query={}).render_as_string(False))
    packs = {source: backend.enrol(CELLS, source=source) for source in PRESETS} | {"frames": backend.enrol(CELLS)}
    backend.send(packs["frames"], samples := drive())
    with own_broker("nats", program, tmp_path_factory.mktemp("presets")) as broker:
        _play(backend, broker, packs, samples)
    yield backend, packs, samples
    backend.engine.dispose()


def _play(backend, broker, packs, samples):
    now, stop, senders = [samples.time_s[0]], threading.Event(), {source: stand_in(source) for source in PRESETS}
    stamped = []

    def clock():
        if threading.current_thread().name == "listener":
            stamped.append(None)
        return now[0]

    translator = Translator(backend.engine, broker, "test", Counter(), is_broker=True, clock=clock)
    receiver = threading.Thread(target=Receiver(backend.engine, broker, RateLimit(1, 1)).serve, args=(stop,))
    try:
        with translator.running(), connected(broker.port) as client:
            wait_for(lambda: translator.is_listening, 30)
            receiver.start()
            wait_for(lambda: backend.get("/v1/ingest")["receivers"], 30)
            sent = 0
            for row in range(len(samples)):
                now[0], cells_v = samples.time_s[row], samples.voltage_v[row].round(3).tolist()
                moment = Moment(
                    5 * row, round(samples.current_a[row, 0], 1), cells_v, round(samples.temperature_c[row, 0])
                )
                for source, sender in senders.items():
                    for topic, payload in sender(moment):
                        client.publish(f"{packs[source]['mqtt']['topic_prefix']}/{topic}", payload)
                        sent += 1
                deadline_s = time.monotonic() + 30
                while len(stamped) < sent:
                    assert time.monotonic() < deadline_s
                    time.sleep(0.001)
        for pack in packs.values():
            wait_for(lambda pack=pack: samples.time_s[-1] in stored(backend, pack), 30)
    finally:
        stop.set()
        receiver.join()


def stored(backend, pack):
    items = backend.get(f"/v1/packs/{pack['id']}/telemetry", limit=1000)["items"]
    return {datetime.fromisoformat(item["time"]).timestamp(): item for item in items}


@pytest.mark.parametrize("source", PRESETS)
def test_a_drive_gives_the_charge_that_our_own_frames_give(played, source):
    backend, packs, _ = played
    shown, own = backend.settle(packs[source]), backend.settle(packs["frames"])
    ours, theirs = (
        backend.history(packs["frames"])["soc"],
        backend.history(shown, 0 if shown["totals_only"] else 1)["soc"],
    )
    assert ours[0] - ours[-1] > 0.05  # so that a wrong sign or scale would show
    assert abs(shown["soc"] - own["soc"]) < 0.02
    assert np.abs(theirs - ours)[len(ours) // 2 :].max() < 0.02
    assert shown["totals_only"] == (source == "tesla") and shown["source"] == source
    assert not backend.get("/v1/set-aside", pack=shown["id"])["items"]


@pytest.mark.parametrize("source", PRESETS)
def test_the_readings_are_those_that_were_sent(played, source):
    backend, packs, samples = played
    by_time = stored(backend, packs[source])
    items, samples = list(by_time.values()), samples[np.isin(samples.time_s, list(by_time))]
    assert len(items) == len(samples) > 0.9 * STEPS  # some devices say nothing while the car stands
    np.testing.assert_allclose([item["current_a"] for item in items], samples.current_a[:, 0], atol=0.051)
    assert all(abs(item["temperature_c"][-1] - samples.temperature_c[row, 0]) < 0.6 for row, item in enumerate(items))
    if source != "tesla":
        cells_v = np.array([item["voltage_v"] for item in items], float)
        assert np.nanmax(np.abs(cells_v - samples.voltage_v)) < 0.0056
        assert np.isfinite(cells_v).mean() == pytest.approx(1 / 12 if source == "battery-emulator" else 1, abs=0.03)
    assert backend.get(f"/v1/packs/{packs[source]['id']}/vehicle-gauges")["soc"]["vehicle"] == 0.61


def test_a_second_battery_waits_and_other_sensors_do_not(played):
    backend, packs, _ = played
    (shunt,) = backend.get("/v1/waiting-vehicles")["items"]
    assert (shunt["name"], shunt["device"], shunt["pack_voltage_v"]) == ("279", packs["victron"]["id"], 12.8)
    assert backend.get(f"/v1/packs/{packs['esphome']['id']}/device")["follows"]["name"] == "jk-bms"
    assert backend.get(f"/v1/packs/{packs['tesla']['id']}/vehicle-gauges")["odometer_km"]["value"] == 1609.344


def test_one_process_translates_and_a_brokers_comes_first(played):
    with played[0].engine.connect() as connection:
        run(connection, "DELETE FROM translator")
        asking = [("receiver", False), ("other", False), ("broker", True), ("receiver", False), ("node", True)]
        assert [devices.take_lease(connection, *each) for each in asking] == [True, False, True, False, False]
        run(connection, "UPDATE translator SET seen_at = now() - interval '10 s'")
        assert devices.take_lease(connection, "receiver", False)
