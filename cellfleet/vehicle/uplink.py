"""Sends the spool's frames over MQTT, oldest first, and frees each on the backend's receipt.

The broker's own acknowledgement frees nothing: brokers acknowledge what they then drop.
"""

import contextlib
import logging
import math
import random
import secrets
import threading
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode
from pydantic import ValidationError

from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import RECEIPTS, Receipt, receipts_topic
from cellfleet.vehicle.spool import Spool, Waiting

WINDOW_FRAMES = 64
WINDOW_BYTES = 2_000_000

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 60.0
_MOST_PATIENCE = 8  # times the receipt timeout
_THROTTLED_PAUSE_S = 1.0
_KEEPALIVE_S = 60
_POLL_S = 0.1

log = logging.getLogger(__name__)


class Uplink:
    """A thread that keeps one connection up. Whatever goes wrong, it connects afresh and sends again."""

    def __init__(self, spool: Spool, broker: Broker, topic: str, receipt_timeout_s: float) -> None:
        self.stored = self.set_aside = 0
        self.problem: str | None = None  # the last thing that went wrong, until a receipt comes
        self.freed = threading.Condition()
        self._spool, self._broker, self._topic = spool, broker, topic
        self._timeout_s = self._patience_s = receipt_timeout_s
        self._retry_s = _FIRST_RETRY_S
        self._stopping = threading.Event()
        self._connection = _Connection(broker, topic)  # made here, so that a bad CA file fails at once
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        # It may be in a connect that hangs; after that it sees the flag before it touches the spool.
        self._thread.join(timeout=10 * _POLL_S)

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._connection.open()
                self._converse(self._connection)
            except Exception as error:  # what is no broker can make the client raise anything
                self._report(f"{self._broker.host}:{self._broker.port}: {error}")
            with contextlib.suppress(OSError):
                self._connection.close()
            # Jitter keeps a fleet from coming back all at once.
            self._stopping.wait(self._retry_s * random.uniform(0.5, 1))
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def _report(self, problem: str) -> None:
        if problem != self.problem and not self._stopping.is_set():
            log.warning("%s: %s; frames stay in the spool", self._topic, problem)
        self.problem = problem

    def _converse(self, connection: "_Connection") -> None:
        """As in TCP, one timer runs for the oldest frame, and its timeout doubles while nothing comes."""
        awaited, awaited_since_s, paused_until_s = None, time.monotonic(), -math.inf
        in_flight: set[str] = set()
        while not self._stopping.is_set():
            receipts = connection.exchange()
            now_s = time.monotonic()
            self._free([receipt for receipt in receipts if receipt.status != "throttled"])
            for receipt in receipts:
                in_flight.discard(receipt.frame)
                if receipt.status == "throttled":
                    paused_until_s = awaited_since_s = now_s + _THROTTLED_PAUSE_S
            window = self._window() if connection.subscribed else []
            oldest = window[0].id if window else None
            if connection.subscribed and (oldest is None or oldest != awaited):
                awaited, awaited_since_s = oldest, now_s
            if now_s - awaited_since_s > self._patience_s:
                self._patience_s = min(2 * self._patience_s, _MOST_PATIENCE * self._timeout_s)
                self._retry_s = _FIRST_RETRY_S
                raise TimeoutError("no receipt came from the backend" if window else "the broker is silent")
            if now_s >= paused_until_s:
                for frame in window:
                    if frame.id not in in_flight and (payload := self._spool.payload(frame.id)):
                        connection.publish(payload)
                in_flight = {frame.id for frame in window}

    def _window(self) -> list[Waiting]:
        window, size_bytes = [], 0
        for frame in self._spool.oldest(WINDOW_FRAMES):
            if size_bytes < WINDOW_BYTES:
                window.append(frame)
                size_bytes += frame.size_bytes
        return window

    def _free(self, receipts: list[Receipt]) -> None:
        if not receipts:
            return
        by_frame = {receipt.frame: receipt for receipt in receipts}
        with self.freed:
            for frame in self._spool.remove(by_frame):
                self.freed.notify_all()
                if by_frame[frame].status == "stored":
                    self.stored += 1
                else:
                    self.set_aside += 1
                    log.warning("%s: the backend set a frame aside: %s", self._topic, by_frame[frame].reason)
        if self.problem:
            log.info("%s: frames are arriving again", self._topic)
        self.problem, self._retry_s = None, _FIRST_RETRY_S
        self._patience_s = max(0.9 * self._patience_s, self._timeout_s)


class _Connection:
    """A new MQTT client for each connect, so that nothing of the last one is queued or believed."""

    def __init__(self, broker: Broker, topic: str) -> None:
        self.subscribed = False
        self._broker, self._topic = broker, topic
        self._refusal: str | None = None
        self._receipts: list[Receipt] = []
        self._client = self._new_client()

    def open(self) -> None:
        self.subscribed, self._refusal = False, None
        self._client = self._new_client()
        self._client.connect(self._broker.host, self._broker.port, _KEEPALIVE_S)

    def close(self) -> None:
        self._client.disconnect()
        if socket := self._client.socket():
            socket.close()

    def publish(self, payload: bytes) -> None:
        self._client.publish(self._topic, payload, qos=1)

    def exchange(self) -> list[Receipt]:
        """Do the network's work, waiting briefly for some, and return the receipts that came."""
        outcome = self._client.loop(_POLL_S)
        if self._refusal or outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise ConnectionError(self._refusal or "the connection was lost")
        receipts, self._receipts = self._receipts, []
        return receipts

    def _new_client(self) -> Client:
        # An id that nobody can guess, because whoever connects with the same one ends this connection.
        client = self._broker.client(f"unit{secrets.token_hex(9)}")
        client.max_inflight_messages = WINDOW_FRAMES
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused the connection ({reason})"
        else:
            client.subscribe(receipts_topic(self._topic), qos=0)

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _more: Any) -> None:
        if reasons[0].is_failure:
            self._refusal = "this credential may not read this topic's receipts"
        else:
            self.subscribed = True

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        try:
            self._receipts.extend(RECEIPTS.validate_json(message.payload))
        except ValidationError:
            log.warning("%s: a message on the receipts topic was not a list of receipts", self._topic)
