"""The receiver's connections to the broker, and gathering a batch from them."""

import select
import socket
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from cellfleet.ingest.receiving.mqtt import Broker

LONGEST_ANSWER_S = 15
# Frames that arrive within this time share one commit.
_BATCH_S = 0.08
# A busy fleet's stream waits longer, and is read in gulps: a commit or a waking costs as much as several frames.
_BUSY_SENDERS, _BUSY_BATCH_S, _GULP_S = 15, 0.3, 0.03
_BATCH_FRAMES = 500
_BATCH_BYTES = 4_000_000
_KEEPALIVE_S = 30


class Link:
    """One connection to the broker. A message id means something only on the connection that gave it,
    so each connection gets a new client, and what it left unacknowledged is delivered again."""

    def __init__(self, broker: Broker, client_id: str, *, clean_session: bool = False) -> None:
        self.client = broker.client(client_id, clean_session=clean_session, manual_ack=True)
        self.arrived, self.arrived_bytes, self.senders = list[MQTTMessage](), 0, set[str]()
        self.is_resumed = False
        self._answers = dict[int, list[ReasonCode]]()
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = self.client.on_unsubscribe = self._on_answer
        self.client.on_message = self._on_message
        self.client.connect(broker.host, broker.port, _KEEPALIVE_S)
        try:
            self._wait(self.client.is_connected)
        except OSError:
            self.close()
            raise

    def _on_connect(self, _client: Client, _data: Any, flags: ConnectFlags, reason: ReasonCode, _: Any) -> None:
        if reason.is_failure:
            raise ConnectionError(f"the broker refused the connection: {reason}")
        self.is_resumed = flags.session_present

    def _on_answer(self, _client: Client, _data: Any, request: int, reasons: list[ReasonCode], _: Any) -> None:
        self._answers[request] = reasons

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self.arrived.append(message)
        self.senders.add(message.topic)
        self.arrived_bytes += len(message.payload)

    def pump(self, timeout_s: float = 0) -> None:
        """Take what has come, up to a batch, and send what is waiting. The client's own loop costs twice as much."""
        if timeout_s:
            _ready([self], timeout_s)
        count, fault = -1, MQTTErrorCode.MQTT_ERR_SUCCESS
        while not fault and count < len(self.arrived) and (count < 0 or not self._is_full):
            count, fault = len(self.arrived), self.client.loop_read()
        if fault or self.client.loop_write() or self.client.loop_misc():
            raise ConnectionError("the connection to the broker was lost")

    @property
    def _is_full(self) -> bool:
        return len(self.arrived) >= _BATCH_FRAMES or self.arrived_bytes >= _BATCH_BYTES

    @contextmanager
    def corked(self) -> Iterator[Client]:
        """Send all at once, where the system can. Each small packet would wake the broker."""
        self._cork(True)
        try:
            yield self.client
        finally:
            self._cork(False)

    def _cork(self, is_on: bool) -> None:
        if isinstance(connected := self.client.socket(), socket.socket) and hasattr(socket, "TCP_CORK"):
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, is_on)

    def _wait(self, is_done: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + LONGEST_ANSWER_S
        while not is_done():
            if time.monotonic() > deadline_s:
                raise ConnectionError("the broker did not answer")
            self.pump(0.2)

    def _answer_to(self, request: int | None) -> list[ReasonCode]:
        self._wait(lambda: request in self._answers)
        return self._answers.pop(request or 0)

    def subscribe(self, filters: Sequence[str], qos: int = 1) -> list[str]:
        """Gives those that were granted at that QoS."""
        reasons = self._answer_to(self.client.subscribe([(topic, qos) for topic in filters])[1]) if filters else []
        return [topic for topic, reason in zip(filters, reasons, strict=True) if reason.value == qos]

    def unsubscribe(self, filters: Sequence[str]) -> None:
        self._answer_to(self.client.unsubscribe(list(filters))[1])

    def close(self) -> None:
        self.client.disconnect()
        if connected := self.client.socket():
            connected.close()


class Batch(NamedTuple):
    deliveries: list[tuple[Link, MQTTMessage]]
    is_caught_up: bool  # for a moment the broker had nothing more


def collect(links: Sequence[Link]) -> Batch:
    began_s, is_caught_up = time.monotonic(), False
    ready = links  # each has a turn even if it is silent, to keep its connection alive
    while True:
        for link in ready:
            link.pump()
        frames, size_bytes = sum(len(link.arrived) for link in links), sum(link.arrived_bytes for link in links)
        is_busy = sum(len(link.senders) for link in links) >= _BUSY_SENDERS
        left_s = began_s + (_BUSY_BATCH_S if is_busy else _BATCH_S) - time.monotonic()
        if left_s <= 0 or frames >= _BATCH_FRAMES or size_bytes >= _BATCH_BYTES:
            break
        ready = _ready(links, 0)
        if not ready:
            time.sleep(min(_GULP_S, left_s) if is_busy else 0)
            is_caught_up, ready = True, _ready(links, 0 if is_busy else left_s)
    deliveries = [(link, message) for link in links for message in link.arrived]
    for link in links:
        link.arrived, link.arrived_bytes, link.senders = [], 0, set()
    return Batch(deliveries, is_caught_up)


def _ready(links: Sequence[Link], timeout_s: float) -> list[Link]:
    by_socket: dict[Any, Link] = {link.client.socket(): link for link in links}
    if None in by_socket:  # it has been closed, which its next turn reports
        return [by_socket[None]]
    decrypted = [each for each in by_socket if isinstance(each, ssl.SSLSocket) and each.pending()]
    writing = [each for each, link in by_socket.items() if link.client.want_write()]
    readable, writable, _ = select.select(list(by_socket), writing, [], 0 if decrypted else timeout_s)
    return [by_socket[each] for each in {*decrypted, *readable, *writable}]
