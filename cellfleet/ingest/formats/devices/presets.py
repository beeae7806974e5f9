"""The one table of sources. To support another device, add it here."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.mapping import Mapping, Quantity, Signal
from cellfleet.ingest.formats.devices.messages import Reader

CUSTOM = "custom"
_PERCENT, _MILE_KM = 0.01, 1.609344
_HOUR_S, _DAY_S = 3600, 86_400


@dataclass(frozen=True)
class Source:
    title: str
    advice: str  # where the settings go, and what else to know
    settings: str  # what to type, with $host, $port, $tls, $username, $password and $prefix
    example: tuple[str, str]  # a topic after the prefix, and a message
    signals: tuple[Signal, ...]
    aliases: tuple[str, ...] = ()
    elsewhere: tuple[str, ...] = ()  # top levels under which it also publishes. The broker drops those messages
    prefix_is_host_name: bool = False  # so it has one level, and the device's topics one more
    has_tls: bool = True


def _at(topic: str, quantity: Quantity, **more: Any) -> Signal:
    return Signal(topic=topic, quantity=quantity, **more)


def _in(path: str, quantity: Quantity, topic: str = "#", **more: Any) -> Signal:
    return Signal(topic=topic, path=path, quantity=quantity, **more)


def _victron(path: str, quantity: Quantity, **more: Any) -> Signal:
    return _at("#battery/{battery}/" + path, quantity, **more)


def _tesla(field: str, quantity: Quantity, **more: Any) -> tuple[Signal, ...]:
    return _at("{battery}/v/" + field, quantity, **more), _at(f"v/{field}", quantity, **more)


def _vss(name: str, quantity: Quantity, **more: Any) -> tuple[Signal, ...]:
    """As a key of any message, or as a topic of its own."""
    name = f"Vehicle.{name}" if quantity == "odometer_km" else f"Vehicle.Powertrain.TractionBattery.{name}"
    return _in(name, quantity, **more), *(
        _at(f"#{topic}", quantity, **more) for topic in (name, name.replace(".", "/"))
    )


_LOGIN = "Server: $host\nPort: $port\nUser: $username\nPassword: $password\n"

SOURCES: dict[str, Source] = {
    "ovms": Source(
        "OVMS module",
        "Type this into the module's shell (Tools, Shell). Its vehicle id must have no dot or space.",
        "config set server.v3 server $host\nconfig set server.v3 port $port\nconfig set server.v3 tls $tls\n"
        "config set server.v3 user $username\nconfig set password server.v3 $password\n"
        "config set server.v3 topic.prefix $prefix/\nconfig set server.v3 updatetime.on 5\n"
        "config set server.v3 updatetime.charging 10\nconfig set auto server.v3 yes\nserver v3 stop\nserver v3 start",
        ("metric/v/b/c/voltage", "3.912,3.915,3.908"),
        (
            _at("metric/v/b/current", "current_a", scale=-1, unchanged_s=_DAY_S, resent=True),
            # Many cars' cells are polled, so their silence says nothing.
            _at("metric/v/b/c/voltage", "voltage_v", resent=True),
            _at("metric/v/b/voltage", "pack_voltage_v", resent=True),
            _at("metric/v/b/p/voltage/min", "cell_min_v", resent=True),
            _at("metric/v/b/p/voltage/max", "cell_max_v", resent=True),
            _at("metric/v/b/c/temp", "temperature_c", unchanged_s=_HOUR_S, resent=True),
            _at("metric/v/b/temp", "temperature_c", unchanged_s=_HOUR_S, resent=True, fallback=True),
            _at("metric/v/b/soc", "vehicle_soc", scale=_PERCENT, resent=True),
            _at("metric/v/b/soh", "vehicle_soh", scale=_PERCENT, resent=True),
            _at("metric/v/b/cac", "vehicle_capacity_ah", resent=True),
            _at("metric/v/p/odometer", "odometer_km", resent=True),
        ),
    ),
    "battery-emulator": Source(
        "Battery-Emulator",
        "Enter these on its Settings page, and restart it. Its host name is its topic prefix.",
        "Hostname: $prefix\nEnable MQTT: on\n" + _LOGIN + "Send all cell voltages via MQTT: on",
        ("info", '{"battery_current": -4.2, "battery_voltage": 371.5, "cell_min_voltage": 3.861}'),
        (
            _in("battery_current", "current_a", "info{battery}"),
            _in("cell_voltages", "voltage_v", "spec_data{battery}"),
            _in("battery_voltage", "pack_voltage_v", "info{battery}"),
            _in("cell_min_voltage", "cell_min_v", "info{battery}"),
            _in("cell_max_voltage", "cell_max_v", "info{battery}"),
            _in("temperature_min", "temperature_c", "info{battery}"),
            _in("temperature_max", "temperature_c", "info{battery}", number=2),
            _in("SOC_real", "vehicle_soc", "info{battery}", scale=_PERCENT),
            _in("state_of_health", "vehicle_soh", "info{battery}", scale=_PERCENT),
        ),
        elsewhere=("homeassistant",),
        prefix_is_host_name=True,
        has_tls=False,
    ),
    "esphome": Source(
        "ESPHome (JK or JBD BMS)",
        "Add this to the node's YAML, and keep the sensors' names as in the BMS component's example. "
        "Without Home Assistant, remove the api section, or the node restarts every 15 minutes.",
        'mqtt:\n  broker: "$host"\n  port: $port\n  username: "$username"\n  password: "$password"\n'
        '  topic_prefix: "$prefix"\n  discovery: false\n  log_topic: null',
        ("sensor/cell_voltage_3/state", "3.312"),
        (
            # A sensor's name may start with its BMS's. One such as balancing_current names no battery with a voltage.
            _at("sensor/{battery}current/state", "current_a"),
            _at("sensor/{battery}cell_voltage_{n}/state", "voltage_v"),
            _at("sensor/{battery}total_voltage/state", "pack_voltage_v"),
            _at("sensor/{battery}min_cell_voltage/state", "cell_min_v"),
            _at("sensor/{battery}max_cell_voltage/state", "cell_max_v"),
            _at("sensor/{battery}temperature_sensor_{n}/state", "temperature_c"),
            _at("sensor/{battery}temperature_{n}/state", "temperature_c"),
            _at("sensor/{battery}state_of_charge/state", "vehicle_soc", scale=_PERCENT),
            _at("sensor/{battery}state_of_health/state", "vehicle_soh", scale=_PERCENT),
        ),
        elsewhere=("homeassistant", "esphome"),
    ),
    "batmon": Source(
        "batmon-ha",
        "Enter these in the add-on's configuration. The alias belongs to this battery's entry under devices.",
        'alias: "$prefix"\n\nmqtt_broker: "$host"\nmqtt_port: $port\nmqtt_user: "$username"\n'
        'mqtt_password: "$password"\ninvert_current: true',
        ("cell_voltages/3", "3.312"),
        (
            # It withholds an unchanged value for 10 s, and then sends it with its next reading.
            _at("soc/current", "current_a", unchanged_s=15),
            _at("cell_voltages/{n}", "voltage_v", unchanged_s=15),
            _at("soc/total_voltage", "pack_voltage_v", unchanged_s=15),
            _at("temperatures/{n}", "temperature_c", unchanged_s=120),
            _at("soc/soc_percent", "vehicle_soc", scale=_PERCENT),
            _at("soc/soh", "vehicle_soh", scale=_PERCENT),
            _at("soc/aged_capacity", "vehicle_capacity_ah"),
        ),
        aliases=("batmon-ha",),
        elsewhere=("homeassistant",),
        has_tls=False,
    ),
    "wican": Source(
        "WiCAN",
        "Enter these under Settings and Automate, with AutoPID as the protocol and your car's profile. The current's "
        "sign differs by profile: if it shows as positive here while you drive, reverse it in the pack's settings.",
        "MQTT URL: mqtt://$host\nPort: $port\nUser: $username\nPassword: $password\n"
        "Destination topic: $prefix/data\nCycle time (ms): 5000",
        ("data", '{"HV_A": 12.5, "HV_V": 371.2, "HV_C_V_001": 3.86}'),
        (
            _in("HV_A", "current_a"),
            _in("HV_C_V_{n}", "voltage_v"),
            _in("HV_V", "pack_voltage_v"),
            _in("HV_C_V_MIN", "cell_min_v"),
            _in("HV_C_V_MAX", "cell_max_v"),
            _in("HV_T_{n}", "temperature_c"),
            _in("HV_T_MIN", "temperature_c", fallback=True),
            _in("HV_T_MAX", "temperature_c", number=2, fallback=True),
            _in("SOC", "vehicle_soc", scale=_PERCENT),
            _in("SOH", "vehicle_soh", scale=_PERCENT),
            _in("ODOMETER", "odometer_km"),
            _in("ODOMETER_MI", "odometer_km", scale=_MILE_KM, fallback=True),
        ),
        elsewhere=("wican", "homeassistant"),
        has_tls=False,
    ),
    "victron": Source(
        "Victron GX, through a bridge",
        "A GX device is a broker itself. Give this to a Mosquitto on its network, with its address and portal id. "
        "It publishes only while something sends an empty message to R/PORTAL_ID/keepalive every 30 s.",
        "connection gx\naddress GX_ADDRESS\ntopic N/PORTAL_ID/battery/# in\n\n"
        "connection cellfleet\naddress $host:$port\nremote_username $username\nremote_password $password\n"
        "remote_clientid gx-PORTAL_ID\nbridge_protocol_version mqttv311\ntry_private false\nnotifications false\n"
        'cleansession true\ntopic N/PORTAL_ID/battery/# out 0 "" $prefix/',
        ("N/c0ffee123456/battery/1/Voltages/Cell3", '{"value": 3.312}'),
        (
            _victron("Dc/0/Current", "current_a", unchanged_s=_DAY_S),
            _victron("Voltages/Cell{n}", "voltage_v", unchanged_s=_HOUR_S),
            _victron("Cell/{n}/Volts", "voltage_v", unchanged_s=_HOUR_S, fallback=True),
            _victron("Dc/0/Voltage", "pack_voltage_v", unchanged_s=_HOUR_S),
            _victron("System/MinCellVoltage", "cell_min_v", unchanged_s=_HOUR_S),
            _victron("System/MaxCellVoltage", "cell_max_v", unchanged_s=_HOUR_S),
            _victron("Dc/0/Temperature", "temperature_c", unchanged_s=_DAY_S),
            _victron("Soc", "vehicle_soc", scale=_PERCENT),
            _victron("Soh", "vehicle_soh", scale=_PERCENT),
        ),
    ),
    "tesla": Source(
        "Tesla Fleet Telemetry",
        "Put this into your fleet-telemetry server's configuration. Have the cars send PackCurrent, PackVoltage, "
        "BrickVoltageMin and BrickVoltageMax at one interval of 10 s or less, and ModuleTempMin, ModuleTempMax, Soc "
        "and Odometer at any. It sends no cells: enrol each pack with its count in series.",
        '"mqtt": {\n  "broker": "$host:$port",\n  "client_id": "tesla-$client",\n  "username": "$username",\n'
        '  "password": "$password",\n  "topic_base": "$prefix"\n},\n"records": {"V": ["mqtt"]}',
        ("5YJ3E1EA7KF000001/v/PackCurrent", "-41.5"),
        (
            *_tesla("PackCurrent", "current_a", unchanged_s=_HOUR_S),
            *_tesla("PackVoltage", "pack_voltage_v", unchanged_s=60),
            *_tesla("BrickVoltageMin", "cell_min_v", unchanged_s=60),
            *_tesla("BrickVoltageMax", "cell_max_v", unchanged_s=60),
            *_tesla("ModuleTempMin", "temperature_c", unchanged_s=_HOUR_S),
            *_tesla("ModuleTempMax", "temperature_c", number=2, unchanged_s=_HOUR_S),
            *_tesla("Soc", "vehicle_soc", scale=_PERCENT),
            *_tesla("Odometer", "odometer_km", scale=_MILE_KM),
        ),
        aliases=("tesla-fleet-telemetry", "fleet-telemetry"),
    ),
    "vss": Source(
        "JSON with VSS names",
        "Publish JSON with the signals' full names as keys, flat or nested, on any topic under the prefix. "
        "TraveledDistance is read in km, as in VSS 5: if yours is in metres, give it a scale of 0.001 in the mapping.",
        _LOGIN + "Topic: $prefix/vss",
        ("vss", '{"Vehicle.Powertrain.TractionBattery.CellVoltage.CellVoltages": [3.912, 3.915]}'),
        (
            *_vss("CurrentCurrent", "current_a"),
            *_vss("CellVoltage.CellVoltages", "voltage_v"),
            *_vss("CurrentVoltage", "pack_voltage_v"),
            *_vss("CellVoltage.Min", "cell_min_v"),
            *_vss("CellVoltage.Max", "cell_max_v"),
            *_vss("Temperature.CellTemperature", "temperature_c"),
            *_vss("Temperature.Average", "temperature_c", fallback=True),
            *_vss("StateOfCharge.Current", "vehicle_soc", scale=_PERCENT),
            *_vss("StateOfHealth", "vehicle_soh", scale=_PERCENT),
            *_vss("TraveledDistance", "odometer_km"),
        ),
    ),
    CUSTOM: Source(
        "Another device",
        "Have the device publish on topics that start with the prefix, and say in the mapping where its readings are.",
        _LOGIN + "Topic prefix: $prefix",
        ("state", '{"amps": 12.5, "cells_mv": [3912, 3915]}'),
        (_in("amps", "current_a", "state", scale=-1), _in("cells_mv", "voltage_v", "state", scale=0.001)),
    ),
}


def source_named(name: str | None, mapping: Mapping | None = None) -> str:
    """The table's own name for a source that a user asks for."""
    name = CUSTOM if name is None else name.lower()
    known = next((each for each, source in SOURCES.items() if name in (each, *source.aliases)), None)
    if known is None:
        raise InputError(f"there is no source {name}; use one of {', '.join(SOURCES)}")
    if known == CUSTOM and mapping is None:
        raise InputError(
            f"give a mapping, or one of the sources {', '.join(each for each in SOURCES if each != CUSTOM)}"
        )
    return known


def mapping_of(source: str, own_json: str | None = None) -> Mapping:
    return Mapping.model_validate_json(own_json) if own_json else Mapping(signals=SOURCES[source].signals)


@lru_cache(maxsize=256)
def reader_of(source: str, own_json: str | None = None) -> Reader:
    """Devices of one kind share it, and so what it has found out of their topics."""
    return Reader(mapping_of(source, own_json))
