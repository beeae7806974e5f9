"""Devices on the embedded broker, with their credentials, in real time."""

import json
import os
import signal
import socket
import time
from datetime import datetime

import numpy as np
import pytest

from tests.ingest.translating.stand_ins import Moment, connected, stand_in
from tests.servers import wait_for


def stored(server, pack, count):
    def enough():
        items = server.get(f"/v1/packs/{pack['id']}/telemetry")["items"]
        return len(items) >= count and items

    return wait_for(enough, 60, f"{count} samples")


def times_s(items):
    return np.array([datetime.fromisoformat(item["time"]).timestamp() for item in items])


def test_a_device_is_heard_at_once_and_its_other_habits_do_no_harm(server):
    pack, other = server.enrol(source="ovms"), server.enrol(source="ovms")
    prefix, send = pack["mqtt"]["topic_prefix"], stand_in("ovms")
    with connected(server.mqtt_port, pack["mqtt"], "VAN-7_ü", f"{prefix}/metric/s/v3/connected") as module:
        module.subscribe([(f"{prefix}/client/+/command/+", 1), ("homeassistant/status", 0)])
        for step in range(3):
            for topic, payload in send(Moment(step, -20.0, [3.9, 3.8, 3.7 + step / 100], 21)):
                module.publish(f"{prefix}/{topic}", payload, retain=True)
            module.publish(f"{prefix}/notify/data/log/{step}/0", "RT-BAT,1", qos=2).wait_for_publish(10)
            time.sleep(0.4)
        items = stored(server, pack, 3)
        for forged in ("v/b/current", "v/b/c/voltage"):
            module.publish(f"{other['mqtt']['topic_prefix']}/metric/{forged}", "3.5", qos=1).wait_for_publish(10)
        module.socket().shutdown(socket.SHUT_RDWR)  # so the will is published
    assert [(item["current_a"], item["voltage_v"][2]) for item in items] == [(-20, 3.7), (-20, 3.71), (-20, 3.72)]
    device = wait_for(lambda: (found := server.get(f"/v1/packs/{pack['id']}/device")["device"])["messages"] and found)
    by_topic = {message["topic"]: message for message in device["messages"]}
    assert by_topic["metric/v/b/current"]["found"][0]["values"] == [-20]
    assert by_topic["metric/m/time/utc"]["problem"] == "no signal has this topic"
    assert f"topic.prefix {prefix}/\n" in device["settings"] and f"port {server.mqtt_port}\n" in device["settings"]
    time.sleep(1.5)
    assert server.settle(other)["samples_stored"] == 0 and server.settle(pack)["samples_stored"] == 3
    assert not server.get("/v1/set-aside", pack=pack["id"])["items"]


def test_a_wrong_prefix_shows_on_the_pack_until_it_is_mended(server):
    pack = server.enrol(id="Garage_Pack", source="battery-emulator")
    prefix = pack["mqtt"]["topic_prefix"]
    assert prefix.replace("-", "").isalnum() and len(prefix) < 32  # it must do as a host name
    with connected(server.mqtt_port, pack["mqtt"], f"BatteryEmulatorClient-{prefix}", "garage/status") as emulator:
        emulator.publish("homeassistant/sensor/garage/SOC/config", "{}", retain=True)
        emulator.publish("garage/info", '{"battery_current": 1}')
        (entry,) = wait_for(lambda: server.get("/v1/set-aside", pack=pack["id"])["items"], 30)
        assert "'garage/info'" in entry["reason"] and f"prefix to {prefix}/" in entry["reason"]
        emulator.publish(f"{prefix}/info", '{"battery_current": 1, "battery_voltage": 11.4}')
        stored(server, pack, 1)
        assert server.settle(pack)["totals_only"] and not server.get("/v1/set-aside", pack=pack["id"])["items"]
        emulator.publish(f"{prefix}/info", '{"battery_current": 1, "battery_voltage": 11.4}')
        emulator.publish(f"{prefix}/spec_data", '{"cell_voltages": [3.79, 3.8, 3.81]}')
        assert [item["voltage_v"] for item in stored(server, pack, 2)] == [[None] * 3, [3.79, 3.8, 3.81]]
    assert not server.settle(pack)["totals_only"]
    assert [cell["voltage_v"] for cell in server.get(f"/v1/packs/{pack['id']}/cells")["items"]] == pytest.approx(
        [3.79, 3.8, 3.81], abs=1e-3
    )


def test_a_receivers_outage_neither_loses_nor_bunches_nor_repeats(server):
    pack, sent_s = server.enrol(source="wican"), []
    receiver = server.children()["receiver"]
    os.kill(receiver, signal.SIGSTOP)
    try:
        with connected(server.mqtt_port, pack["mqtt"]) as device:
            for step in range(5):
                sent_s.append(time.time())
                device.publish(pack["mqtt"]["topic_prefix"], f'{{"HV_A": {step}, "HV_V": 11.4}}', retain=True)
                time.sleep(0.5)
    finally:
        os.kill(receiver, signal.SIGKILL)
    items = stored(server, pack, 5)
    assert [item["current_a"] for item in items] == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(times_s(items), sent_s, rtol=0, atol=0.4)
    wait_for(server.is_ready)


def test_what_waited_while_the_translator_stood_still_makes_no_sample(server):
    pack, keeper = server.enrol(source="wican"), server.children()["broker"]
    with connected(server.mqtt_port, pack["mqtt"]) as device:
        os.kill(keeper, signal.SIGSTOP)
        try:
            for step in range(5):
                device.publish(pack["mqtt"]["topic_prefix"], f'{{"HV_A": {step}, "HV_V": 11.4}}')
                time.sleep(0.5)
        finally:
            os.kill(keeper, signal.SIGCONT)
        time.sleep(1)
        device.publish(pack["mqtt"]["topic_prefix"], '{"HV_A": 9, "HV_V": 11.4}')
        assert [item["current_a"] for item in stored(server, pack, 1)] == [9]


def test_a_feeds_vehicles_wait_with_their_samples_until_they_are_adopted(server):
    pack = server.enrol(cells=96, fleet=(fleet := "teslas"))
    feed = server.http.post(f"/v1/fleets/{fleet}/feeds", json={"source": "tesla"}).json()
    with connected(server.mqtt_port, feed["mqtt"], "fleet-telemetry") as tesla:

        def publish(vin, **fields):
            for name, value in fields.items():
                tesla.publish(f"{feed['topic_prefix']}/{vin}/v/{name}", value, qos=1).wait_for_publish(10)

        for vin in ("VIN1", "VIN2"):
            publish(vin, PackCurrent=-3, PackVoltage='"364.8"', BrickVoltageMin=3.79, BrickVoltageMax=3.81)
        listed = wait_for(lambda: len(items := server.get("/v1/waiting-vehicles", fleet=fleet)["items"]) == 2 and items)
        first = next(each for each in listed if each["name"] == "VIN1")
        assert (first["cells"], first["pack_voltage_v"]) == (96, 364.8)
        assert server.http.post(f"/v1/waiting-vehicles/{first['id']}/adoption", json={"pack": pack["id"]}).is_success
        publish("VIN1", PackVoltage=364.1)
        items = stored(server, pack, 2)
    assert [(item["current_a"], item["pack_voltage_v"]) for item in items] == [(-3, 364.8), (-3, 364.1)]
    assert server.http.delete(f"/v1/fleets/{fleet}/feeds/{feed['id']}").status_code == 204
    with pytest.raises(ConnectionRefusedError), connected(server.mqtt_port, feed["mqtt"]):
        pass


def test_only_retained_messages_are_spared_the_sync_to_disk(server):
    streams = (json.loads(file.read_bytes()) for file in server.folder.glob("**/streams/*/meta.inf"))
    modes = {stream["name"]: stream.get("persist_mode") for stream in streams}
    assert "$MQTT_msgs" in modes and [name for name, mode in modes.items() if mode == "async"] == ["$MQTT_rmsgs"]
