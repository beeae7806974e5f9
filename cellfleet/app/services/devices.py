"""Giving a pack a device, and telling its user how to set that up and what may be amiss."""

import ipaddress
from string import Template
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.app.settings import Settings
from cellfleet.ingest.formats.devices.mapping import Mapping
from cellfleet.ingest.formats.devices.messages import Explained, Found
from cellfleet.ingest.formats.devices.presets import SOURCES, source_named
from cellfleet.ingest.receiving import topics
from cellfleet.ingest.translating.speakers import MOST_READ_SHOWN
from cellfleet.store import devices
from cellfleet.store.devices import Device
from cellfleet.store.packs import Pack

PASSWORD_MARK = "THE-PASSWORD"


class Place(NamedTuple):
    """Where devices reach the broker."""

    host: str
    port: int
    tls: bool
    is_local_only: bool


def connect_device(connection: Connection, pack: Pack, source: str | None, mapping: Mapping | None) -> None:
    source = source_named(source, mapping)
    prefix = topics.device_prefix(pack.id, SOURCES[source].prefix_is_host_name)
    save(connection, Device(pack.id, pack.fleet_id, pack.id, prefix, source, None), mapping)


def save(connection: Connection, device: Device, mapping: Mapping | None) -> Device:
    """It takes effect with the next change of credentials."""
    device = device._replace(mapping=mapping.model_dump_json(exclude_defaults=True) if mapping else None)
    before = devices.get(connection, device.id)
    if before and device.pack_id and (before.source != device.source or mapping):
        devices.forget_batteries(connection, device.id)
    devices.put(connection, device)
    return device


def broker_place(settings: Settings, asked_host: str, is_own_broker: bool) -> Place:
    """Our broker is on the host by which the user reached this server."""
    if settings.mqtt_url is None:
        return Place(asked_host, settings.mqtt_port, settings.tls_cert is not None, _is_loopback(settings.host))
    broker = settings.broker()
    host = broker.host if is_own_broker and not _is_loopback(broker.host) else asked_host
    return Place(host, broker.port, broker.tls, not is_own_broker and _is_loopback(settings.host))


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def settings_text(device: Device, place: Place) -> str:
    login = {"username": device.id, "password": PASSWORD_MARK, "client": device.id.replace(".", "-")}
    where = {"host": place.host, "port": place.port, "tls": "yes" if place.tls else "no", "prefix": device.prefix}
    return Template(SOURCES[device.source].settings).substitute(login | where)


def setup_notes(device: Device, place: Place) -> list[str]:
    source, notes = SOURCES[device.source], []
    if place.is_local_only:
        notes.append("The broker takes connections only from its own machine. Start cellfleet with --host 0.0.0.0.")
    if _is_loopback(place.host):
        notes.append(f"In place of {place.host}, give the device this server's address on its network.")
    if place.tls:
        way = "switch that on in the device" if source.has_tls else "this device has none: put a bridge between them"
        notes.append(f"The broker needs TLS, and {way}.")
    return notes


def reading_notes(pack: Pack, messages: list[Explained], battery: str | None) -> list[str]:
    """What the device's recent messages lack, for the battery that the pack follows."""
    found = [each for message in messages for each in message.found if battery in (None, each.battery)]
    quantities = {each.quantity for each in found if any(value is not None for value in each.values)}
    if not messages:
        return []
    if not quantities:
        return ["Messages arrive, but none has a reading yet. Check the source, or change the mapping."]
    notes = []
    if quantities.isdisjoint(("voltage_v", "pack_voltage_v")):
        notes.append("No voltage of the cells or the pack has come yet. Nothing can be estimated without one.")
    elif "voltage_v" not in quantities and pack.spec.cells > 1 and not pack.spec.totals_only:
        notes.append("The device sends no cell's voltage, and this pack is followed by its cells.")
    if "current_a" not in quantities and sum(bool(message.found) for message in messages) < MOST_READ_SHOWN:
        notes.append("No current has come yet. No charge can be counted without it.")
    # Only a list tells how many there are. Numbered topics may be more than are shown.
    listed = max((each.count + (each.first or 1) - 1 for each in found if _is_list_of_cells(each)), default=0)
    if 0 < listed < pack.spec.cells:
        notes.append(f"The device lists {listed} cells, but the pack is enrolled with {pack.spec.cells}.")
    return notes


def _is_list_of_cells(found: Found) -> bool:
    return found.quantity == "voltage_v" and found.count > 1
