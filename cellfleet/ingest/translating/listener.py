"""Notes when each message of a device arrives, in a thread that waits for nothing else."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage

from cellfleet.ingest.receiving import topics
from cellfleet.ingest.receiving.links import Link
from cellfleet.ingest.receiving.mqtt import Broker

# A message came some time since there was last nothing to read. Past this, that says too little.
_LATE_S = 2.0
_CATCHING_UP_S = 0.25  # a broker refills an emptied socket with the rest of its backlog
_MOST_WAITING_BYTES, _OVERHEAD_BYTES = 200_000_000, 300

_log = logging.getLogger(__name__)


class Arrival(NamedTuple):
    time_s: float
    is_late: bool
    topic: str
    payload: bytes


class Listener(Link):
    """One connection, with no session and at QoS 0: whatever the broker kept for it would arrive at the wrong time."""

    def __init__(self, broker: Broker, client_id: str, clock: Callable[[], float]) -> None:
        self._clock, self._arrivals = clock, deque[Arrival]()
        self._heard = self._queued_bytes = self._taken_bytes = self.dropped = 0
        self._empty_s, self._late_until_s = time.monotonic(), 0.0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="listener", daemon=True)
        super().__init__(broker, client_id, clean_session=True)
        try:
            granted = self.subscribe(topics.FROM_DEVICES, qos=0)
        except OSError:
            self.close()
            raise
        if refused := [each for each in topics.FROM_DEVICES if each not in granted]:
            _log.warning("devices are not heard until the broker lets the backend read %s", ", ".join(refused))
        self._thread.start()

    @property
    def is_listening(self) -> bool:
        return self._thread.is_alive()

    def _listen(self) -> None:
        try:
            while not self._stop.is_set():
                heard, looked_s = self._heard, time.monotonic()
                self.pump()
                if self._heard == heard:
                    self._empty_s = looked_s
                    self.pump(0.1)
        except OSError as error:
            _log.info("devices are not heard: %s", error)
        finally:
            super().close()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._heard += 1
        now_s = time.monotonic()
        if now_s - self._empty_s > _LATE_S:
            self._late_until_s = now_s + _CATCHING_UP_S
        if message.retain:  # the broker sets this only on what was published before we subscribed
            return
        if self._queued_bytes - self._taken_bytes > _MOST_WAITING_BYTES:
            self.dropped += 1
            return
        try:
            arrival = Arrival(self._clock(), now_s < self._late_until_s, message.topic, bytes(message.payload))
        except UnicodeDecodeError:
            return
        self._queued_bytes += len(arrival.payload) + _OVERHEAD_BYTES
        self._arrivals.append(arrival)

    def take(self) -> list[Arrival]:
        taken = [self._arrivals.popleft() for _ in range(len(self._arrivals))]
        self._taken_bytes += sum(len(arrival.payload) + _OVERHEAD_BYTES for arrival in taken)
        return taken

    def close(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(1)
        else:
            super().close()
