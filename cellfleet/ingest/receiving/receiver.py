"""The receiver takes frames from the broker, commits them, and only then acknowledges. It keeps no state."""

import hashlib
import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, get_args

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode
from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from cellfleet.ingest.formats import gbt32960
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving import intake, topics
from cellfleet.ingest.receiving.intake import Message, Outcome
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import Receipt
from cellfleet.store import services

# Frames that arrive within this time share one commit.
_BATCH_S = 0.08
_BATCH_FRAMES = 500
_BATCH_BYTES = 4_000_000
_KEEPALIVE_S = 30
_LONGEST_SUBSCRIBE_S = 15

_log = logging.getLogger(__name__)


class _Link:
    """One connection to the broker. A message id means something only on the connection that gave it,
    so each connection gets a new client, and what it left unacknowledged is delivered again."""

    def __init__(self, broker: Broker, client_id: str, filters: Sequence[str]) -> None:
        self.client = broker.client(client_id, clean_session=False, manual_ack=True)
        self._filters, self._subscribed = filters, False
        self._arrived, self._arrived_bytes = list[MQTTMessage](), 0
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = self._on_subscribe
        self.client.on_message = self._on_message
        self.client.connect(broker.host, broker.port, _KEEPALIVE_S)

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            raise ConnectionError(f"the broker refused the connection: {reason}")
        client.subscribe([(topic, 1) for topic in self._filters])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _: Any) -> None:
        if any(reason.value != 1 for reason in reasons):
            raise ConnectionError(f"the broker did not grant QoS 1 on {', '.join(self._filters)}")
        self._subscribed = True

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._arrived.append(message)
        self._arrived_bytes += len(message.payload)

    def _pump(self, timeout_s: float) -> None:
        if self.client.loop(timeout_s) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise ConnectionError("the connection to the broker was lost")

    def wait_until_subscribed(self) -> None:
        deadline_s = time.monotonic() + _LONGEST_SUBSCRIBE_S
        while not self._subscribed:
            if time.monotonic() > deadline_s:
                raise ConnectionError("the broker did not answer the subscription")
            self._pump(0.2)

    def collect(self) -> list[MQTTMessage]:
        deadline_s = time.monotonic() + _BATCH_S
        while len(self._arrived) < _BATCH_FRAMES and self._arrived_bytes < _BATCH_BYTES:
            left_s = deadline_s - time.monotonic()
            if left_s <= 0:
                break
            self._pump(left_s)
        batch, self._arrived, self._arrived_bytes = self._arrived, [], 0
        return batch

    def close(self) -> None:
        self.client.disconnect()
        if connected := self.client.socket():
            connected.close()


class Receiver:
    def __init__(
        self,
        engine: Engine,
        broker: Broker,
        rate: RateLimit,
        fleets: Sequence[str] = (),
        name: str | None = None,
        gateway: bool = False,
    ) -> None:
        """Receivers share the work by `fleets`. The broker keeps a backlog for each `name`.

        A GB/T 32960 gateway's topics name no fleet, so one of the receivers takes them all.
        """
        self._engine, self._broker, self._rate = engine, broker, rate
        self._name = name or (fleets[0] if fleets else "all")
        self._filters = [topics.telemetry_topic(fleet, "+") for fleet in fleets or ["+"]]
        if gateway or not fleets:
            self._filters += gbt32960.TOPIC_FILTERS
        self._figures = Counter({f"frames_{status}": 0 for status in get_args(topics.Status)})
        self._heartbeat = Heartbeat(engine, "receiver", self._figures)

    def serve(self, stop: threading.Event) -> None:
        patient_until_s = time.monotonic() + _LONGEST_SUBSCRIBE_S
        while not stop.is_set():
            try:
                self._receive(stop)
            except SQLAlchemyError as error:
                _log.warning("frames wait in the broker for the database: %s", database_fault(error))
            except OSError as error:
                # Started together, the broker is often a moment behind.
                level = logging.INFO if time.monotonic() < patient_until_s else logging.WARNING
                _log.log(level, "waiting for the broker: %s", error)
            self._heartbeat.leave()
            stop.wait(0.5)

    def _client_id(self) -> str:
        # Anyone who knew this id could connect with a clean session, and so wipe the backlog.
        with self._engine.connect() as connection:
            secret = services.installation(connection).secret
        return hashlib.sha256(f"{secret}/{self._name}".encode()).hexdigest()[:23]

    def _receive(self, stop: threading.Event) -> None:
        link = _Link(self._broker, self._client_id(), self._filters)
        try:
            # Until the first subscription stands, the broker acknowledges frames and drops them.
            link.wait_until_subscribed()
            _log.info("subscribed to %s", ", ".join(self._filters))
            while not stop.is_set():
                self._heartbeat.beat()
                if batch := link.collect():
                    self._answer(link.client, batch)
        finally:
            link.close()

    def _answer(self, client: Client, batch: list[MQTTMessage]) -> None:
        receipts = defaultdict[str, list[Receipt]](list)
        allowed = []
        for delivery in batch:
            if self._rate.allow(delivery.topic):
                allowed.append(delivery)
            else:
                reason = f"more than {self._rate.per_s:g} frames a second: send fewer, larger frames"
                receipts[delivery.topic].append(self._receipt(delivery, "throttled", reason))
        outcomes = self._commit([_message(delivery) for delivery in allowed])
        for delivery, outcome in zip(allowed, outcomes, strict=True):
            status: topics.Status = "set_aside" if outcome.cause else "stored"
            receipts[delivery.topic].append(self._receipt(delivery, status, outcome.reason))
        for delivery in batch:
            client.ack(delivery.mid, delivery.qos)
        for topic, answers in receipts.items():
            if not gbt32960.pack_of_topic(topic):
                client.publish(topics.receipts_topic(topic), topics.RECEIPTS.dump_json(answers, exclude_none=True))

    def _receipt(self, delivery: MQTTMessage, status: topics.Status, reason: str | None) -> Receipt:
        self._figures[f"frames_{status}"] += 1
        return Receipt(frame=topics.frame_id(bytes(delivery.payload)), status=status, reason=reason)

    def _commit(self, messages: list[Message]) -> list[Outcome]:
        try:
            with self._engine.begin() as connection:
                return intake.take(connection, messages)
        except DBAPIError:
            if len(messages) <= 1:
                raise
        # The broker would send the same batch again, and it may be the batch that is too much: with wild
        # clocks its frames can need more partitions than one transaction may lock. An outage ends this at once.
        return [outcome for message in messages for outcome in self._commit([message])]


def _message(delivery: MQTTMessage) -> Message:
    if pack_id := gbt32960.pack_of_topic(delivery.topic):
        return Message(None, pack_id, bytes(delivery.payload), "gbt32960")
    _, _, fleet_id, pack_id, _ = delivery.topic.split("/")
    return Message(fleet_id, pack_id, bytes(delivery.payload))
