"""How each source would publish a pack's readings. Written from the devices' sources, without the presets."""

import contextlib
import json
import queue
from typing import NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


class Moment(NamedTuple):
    """Positive current is charge."""

    second: float
    current_a: float
    cells_v: list
    celsius: float
    soc_percent: float = 61.0

    @property
    def total_v(self):
        return round(sum(self.cells_v), 2)


class OnChange:
    """Leaves out what is as it was, but for after `again_s`."""

    def __init__(self, again_s=1e9):
        self._sent, self._again_s = {}, again_s

    def __call__(self, now, messages):
        for topic, payload in messages:
            before, then_s = self._sent.get(topic, (None, 0))
            if payload != before or now.second - then_s >= self._again_s:
                self._sent[topic] = payload, now.second
                yield topic, payload


def ovms(now):
    metrics = {
        "m/time/utc": f"2026-03-01 08:00:{now.second % 60:02.0f} UTC",
        "v/b/12v/current": "7.5",
        "v/b/c/temp": f"{now.celsius},{now.celsius}",
        "v/b/c/voltage": ",".join(map(str, now.cells_v)),
        "v/b/c/voltage/max": ",".join(["4.19"] * len(now.cells_v)),
        "v/b/current": str(-now.current_a),
        "v/b/soc": str(now.soc_percent),
        "v/b/temp": "55",
        "v/b/voltage": str(now.total_v),
        "v/p/odometer": "81234.5",
    }
    return [(f"metric/{name}", value) for name, value in metrics.items()]


def battery_emulator(now):
    info = {"SOC": 99.0, "SOC_real": now.soc_percent, "battery_current": now.current_a, "battery_voltage": now.total_v}
    info |= {"temperature_min": now.celsius, "temperature_max": now.celsius, "bms_status": "ACTIVE"}
    info |= {"cell_min_voltage": min(now.cells_v), "cell_max_voltage": max(now.cells_v)}
    cells = {"cell_voltages": now.cells_v, "cell_balancing": [False] * len(now.cells_v)}
    return [("info", json.dumps(info))] + [("spec_data", json.dumps(cells))] * (now.second % 60 == 5)


def esphome(now):
    sensors = {f"cell_voltage_{cell}": value for cell, value in enumerate([*now.cells_v, 0, 0], 1)}
    sensors |= {"cell_resistance_1": 0.061, "total_voltage": now.total_v, "current": now.current_a}
    sensors |= {"temperature_sensor_1": now.celsius, "power_tube_temperature": 55, "balancing_current": 0.4}
    sensors |= {"state_of_charge": now.soc_percent}
    return [(f"sensor/jk-bms_{name}/state", f"{value:.3f}") for name, value in sensors.items()]


def batmon(now):
    topics = {"soc/total_voltage": now.total_v, "soc/current": now.current_a, "soc/soc_percent": now.soc_percent}
    topics |= {f"cell_voltages/{cell}": value for cell, value in enumerate(now.cells_v, 1)}
    topics |= {"cell_voltages/min_index": 2, "cell_voltages/delta": 0.01, "temperatures/1": now.celsius}
    return [(topic, str(value)) for topic, value in topics.items()]


def wican(now):
    values = {"SOC": now.soc_percent, "HV_A": now.current_a, "HV_V": now.total_v, "HV_T_MAX": now.celsius, "LV_V": 14.1}
    values |= {f"HV_C_V_{cell:03}": round(value, 2) for cell, value in enumerate(now.cells_v, 1)}
    return [("my/car", json.dumps(values | {"HV_C_V_MAX_NO": 2, "CHARGING": "off"}))]


def victron(now):
    paths = {"Dc/0/Current": now.current_a, "Dc/0/Voltage": now.total_v, "Dc/0/Temperature": now.celsius}
    paths |= {f"Voltages/Cell{cell}": value for cell, value in enumerate(now.cells_v, 1)}
    paths |= {"Voltages/Sum": now.total_v, "Soc": now.soc_percent, "Soh": None}
    shunt = {"Dc/0/Current": 0.3, "Dc/0/Voltage": 12.8}
    return [
        (f"N/c0ffee123456/battery/{instance}/{path}", json.dumps({"value": value}))
        for instance, some in ((279, shunt), (512, paths))
        for path, value in some.items()
    ]


def tesla(now):
    fields = {"PackVoltage": str(now.total_v), "PackCurrent": now.current_a, "Soc": now.soc_percent, "Gear": "D"}
    fields |= {"BrickVoltageMin": min(now.cells_v), "BrickVoltageMax": max(now.cells_v), "NumBrickVoltageMin": 2}
    fields |= {"ModuleTempMin": now.celsius, "ModuleTempMax": now.celsius, "Odometer": 1000}
    in_any_order = sorted(fields, reverse=now.second % 10 == 0)
    return [(f"5YJ3E1EA7KF000001/v/{name}", json.dumps(fields[name])) for name in in_any_order]


def vss(now):
    battery = {"CurrentCurrent": now.current_a, "CellVoltage": {"CellVoltages": now.cells_v}}
    battery |= {"Temperature.Average": now.celsius, "StateOfCharge": {"Current": {"value": now.soc_percent}}}
    return [("vss", json.dumps({"Vehicle.Powertrain": {"TractionBattery": battery}, "Vehicle.Speed": 50}))]


def stand_in(source):
    """A function from a moment to the topics and messages that the source then sends."""
    every = globals()[source.replace("-", "_")]
    on_change = {"ovms": OnChange(1200), "batmon": OnChange(10), "victron": OnChange(), "tesla": OnChange()}.get(source)
    return (lambda now: list(on_change(now, every(now)))) if on_change else every


RETAINING = ("ovms", "esphome", "wican")


@contextlib.contextmanager
def connected(port, credential=None, client_id="", will=None):
    client, answers = Client(CallbackAPIVersion.VERSION2, client_id), queue.Queue()
    client.on_connect = lambda _client, _data, _flags, reason, _: answers.put(reason)
    if credential:
        client.username_pw_set(credential["username"], credential["password"])
    if will:
        client.will_set(will, "offline", 1, retain=True)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        if (reason := answers.get(timeout=30)).is_failure:
            raise ConnectionRefusedError(str(reason))
        yield client
    finally:
        client.disconnect()
        client.loop_stop()
