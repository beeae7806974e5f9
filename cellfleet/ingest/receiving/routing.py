"""Takes devices' frames to their packs. Those of a battery that no pack has adopted are kept until one does."""

from collections.abc import Sequence

from pydantic import ValidationError
from sqlalchemy import Connection

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.ingest.formats.devices.bundles import Bundle, DeviceFrame
from cellfleet.ingest.formats.frames import MAX_FRAME_VALUES, decode_frame, encode_frame
from cellfleet.ingest.receiving import fitting, intake, topics
from cellfleet.ingest.receiving.intake import Message, Outcome
from cellfleet.store import devices
from cellfleet.store.database import json_text, to_ms
from cellfleet.store.devices import Battery, Device, Waiting

_FRAMES_AT_ONCE = 1000


def take(connection: Connection, messages: Sequence[Message]) -> list[Outcome]:
    """Of bundles as the broker delivers them. One that cannot be read is set aside."""
    joined, unread = Bundle(), []
    for message in messages:
        try:
            bundle = Bundle.model_validate_json(message.payload)
        except ValidationError:
            unread.append(message)
            continue
        joined.frames += bundle.frames
        joined.heard += bundle.heard
    return take_bundle(connection, joined) + (intake.take(connection, unread) if unread else [])


def take_bundle(connection: Connection, bundle: Bundle) -> list[Outcome]:
    """The outcomes are of the frames that have a pack."""
    known = devices.by_id(connection, {frame.device for frame in bundle.frames})
    frames = [frame for frame in bundle.frames if frame.device in known]  # the others' have just been deleted
    batteries = devices.batteries(connection, {(frame.device, frame.battery) for frame in frames})
    _add_batteries(
        connection, known, [each for each in frames if (each.device, each.battery) not in batteries], batteries
    )
    messages, waiting = [], []
    for frame in frames:
        battery = batteries.get((frame.device, frame.battery))
        if battery and battery.pack_id:
            messages.append(Message(known[frame.device].fleet_id, battery.pack_id, frame.payload, "device"))
        elif battery and not battery.ignored and (samples := samples_of(frame.payload)):
            last_ms = to_ms(samples.time_s.max())
            waiting.append(Waiting(battery.id, last_ms, topics.frame_id(frame.payload), frame.payload))
    devices.keep_waiting(connection, waiting)
    outcomes = intake.take(connection, messages) if messages else []
    devices.note_heard(connection, [(each.device, each.time_ms, json_text(each.messages)) for each in bundle.heard])
    return outcomes


def samples_of(payload: bytes) -> Samples | None:
    try:
        frame = decode_frame(payload)
    except InputError:
        return None
    return frame if isinstance(frame, Samples) else None


def _add_batteries(
    connection: Connection,
    known: dict[str, Device],
    frames: list[DeviceFrame],
    batteries: dict[tuple[str, str], Battery],
) -> None:
    """A pack takes the first that its device names: the unnamed one, or else one with cells, before a bare shunt."""
    ranked = []
    for frame in frames:
        if samples := samples_of(frame.payload):
            cells = fitting.cells_read(samples)
            # On a pack's own device, a name with no voltage is some other sensor's.
            if cells or fitting.has_total(samples) or not (frame.battery and known[frame.device].pack_id):
                ranked.append((frame.device, bool(frame.battery), not cells, frame.battery))
    for device_id, *_, name in sorted(ranked):
        if (device_id, name) not in batteries:
            batteries[device_id, name] = devices.add_battery(connection, known[device_id], name)


def hand_over(connection: Connection, battery_id: int, pack_id: str) -> bool:
    """Store the oldest frames that waited for an adopted battery. Returns whether more may be waiting."""
    payloads = devices.take_waiting(connection, battery_id, _FRAMES_AT_ONCE)
    if parts := [samples for samples in map(samples_of, payloads) if samples]:
        cells = max(part.cells for part in parts)
        joined = merge([fitting.widened(part, cells) for part in parts])
        # Frames of a few rows each would take long to store and to estimate.
        rows = MAX_FRAME_VALUES // 10 // (2 + cells + joined.temperature_c.shape[1] + len(joined.whole))
        pieces = (joined[start : start + rows] for start in range(0, len(joined), rows))
        intake.take(connection, [Message(None, pack_id, encode_frame(piece), "device") for piece in pieces])
    return len(payloads) == _FRAMES_AT_ONCE
