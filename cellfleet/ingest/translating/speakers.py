"""One device as the translator follows it: what it has said, and when that is passed on."""

import math

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.assembly import Interpreter
from cellfleet.ingest.formats.devices.bundles import DeviceFrame, Heard
from cellfleet.ingest.formats.devices.messages import Explained
from cellfleet.ingest.formats.devices.presets import reader_of
from cellfleet.ingest.formats.frames import encode_frame
from cellfleet.store.database import to_ms
from cellfleet.store.devices import Device

MOST_BATTERIES, MOST_FEED_BATTERIES = 32, 20_000
# A frame costs the same to store and estimate, whether it holds one sample or ten.
_FRAME_S = 8.0
_NEWS_S = 300.0
# Someone who has just set a device up is watching its page.
_WATCHED_S, _WATCHED_FRAME_S = 120.0, 1.0
MOST_READ_SHOWN = 60
_MOST_SHOWN = {"refused": 5, "read": MOST_READ_SHOWN, "unread": 15}
_KEPT_BYTES = 5000


class Speaker:
    def __init__(self, device: Device) -> None:
        self.device = device
        most_batteries = MOST_BATTERIES if device.pack_id else MOST_FEED_BATTERIES
        self._interpreter = Interpreter(reader_of(device.source, device.mapping), most_batteries)
        # The last message on each of some topics. Most are never shown, so they are explained only then.
        self._recent = {kind: dict[str, Explained | tuple[bytes, float]]() for kind in _MOST_SHOWN}
        self._first_s = self._heard_s = math.inf
        self._framed_s = self._told_s = -math.inf

    @property
    def is_idle(self) -> bool:
        return self._interpreter.is_idle

    def take(self, topic: str, payload: bytes, arrived_s: float, is_late: bool = False) -> int:
        """Returns the count of readings. What cannot be read is shown with its cause, and then raised."""
        self._first_s, self._heard_s = min(self._first_s, arrived_s), arrived_s
        explain = self._interpreter.reader.explain
        try:
            count = self._interpreter.take(topic, payload, arrived_s, is_late)
        except InputError as error:
            if self._has_room("refused", topic):
                refused = explain(topic, payload, arrived_s).model_copy(update={"found": [], "problem": str(error)})
                self._recent["refused"][topic] = refused
            raise
        if self._has_room(kind := "read" if count else "unread", topic):
            is_short = len(payload) <= _KEPT_BYTES
            self._recent[kind][topic] = (payload, arrived_s) if is_short else explain(topic, payload, arrived_s)
        return count

    def _has_room(self, kind: str, topic: str) -> bool:
        return topic in self._recent[kind] or len(self._recent[kind]) < _MOST_SHOWN[kind]

    def is_due(self, now_s: float) -> bool:
        return abs(now_s - self._framed_s) >= _FRAME_S

    def is_watched(self, now_s: float) -> bool:
        return now_s - self._first_s < _WATCHED_S and now_s - self._framed_s >= _WATCHED_FRAME_S

    def frames(self, now_s: float = math.inf) -> list[DeviceFrame]:
        complete = self._interpreter.samples(now_s)
        if complete:
            self._framed_s = now_s
        return [DeviceFrame(device=self.device.id, battery=name, payload=encode_frame(each)) for name, each in complete]

    def news(self, is_wanted: bool) -> Heard | None:
        recent = [item for kept in self._recent.values() for item in kept.items()]
        if not recent or not (is_wanted or abs(self._heard_s - self._told_s) >= _NEWS_S):
            return None
        self._told_s = self._heard_s
        explain = self._interpreter.reader.explain
        messages = [each if isinstance(each, Explained) else explain(topic, *each) for topic, each in recent]
        return Heard(device=self.device.id, time_ms=to_ms(self._heard_s), messages=messages)
