"""Hears every device, and hands the broker bundles of dated frames to keep for the receivers.

The times are in the frames from then on, so an outage behind the translator, or a second delivery, changes nothing.
"""

import contextlib
import hashlib
import logging
import math
import secrets
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

from paho.mqtt.client import Client, MQTTMessageInfo
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.bundles import Bundle, DeviceFrame, Heard
from cellfleet.ingest.formats.devices.presets import SOURCES
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving import topics
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.translating.listener import Arrival, Listener
from cellfleet.ingest.translating.speakers import Speaker
from cellfleet.store import devices, logins, services

FIGURES = ("device_messages", "device_messages_late", "device_messages_dropped")

_TURN_S = 0.2
_DATABASE_AGAIN_S, _LAST_WAIT_S = 3.0, 3.0
_BUNDLE_BYTES = 2_000_000
_WATCHED_PER_S = 20  # early frames, over all devices: after a restart every device is new
_MESSAGES_PER_S, _BURST_S = 1000, 10  # of one pack's device

_log = logging.getLogger(__name__)


class Translator:
    def __init__(
        self,
        engine: Engine,
        broker: Broker,
        name: str,
        figures: MutableMapping[str, Any],
        is_broker: bool = False,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._engine, self._broker, self._figures, self._clock = engine, broker, figures, clock
        self._name, self._is_broker = f"{name} on {socket.gethostname()}", is_broker
        self._leads, self._lease_due_s, self._database_due_s = False, 0.0, 0.0
        self._client_id, self._lapsed_s = "", math.inf
        self._revision: int | None = None
        self._speakers, self._busy = dict[str, Speaker](), set[Speaker]()  # by prefix; and those with news
        self._watched = RateLimit(_WATCHED_PER_S, _WATCHED_PER_S)
        self._rate = RateLimit(_MESSAGES_PER_S, _MESSAGES_PER_S * _BURST_S)
        self._last_sent: MQTTMessageInfo | None = None
        self.is_listening = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        stop = threading.Event()
        thread = threading.Thread(target=self._serve, args=(stop,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(_LAST_WAIT_S + 1)

    def _serve(self, stop: threading.Event) -> None:
        sender: Client | None = None
        while not stop.is_set():
            try:
                self._ask_database()
                if self._leads:
                    with contextlib.closing(self._listener()) as listener:
                        sender = sender or self._sender()
                        self._translate(listener, sender, stop)
                    self._lease_due_s = 0.0  # the connection may have ended because another has taken over
            except OSError as error:
                _log.debug("the translator waits for the broker: %s", error)
            except Exception:
                _log.exception("the translator starts again")
                stop.wait(1)
            stop.wait(_TURN_S)
        if sender:
            with contextlib.suppress(RuntimeError):  # the broker is away
                if self._last_sent:
                    self._last_sent.wait_for_publish(_LAST_WAIT_S)
            sender.disconnect()
            sender.loop_stop()
        with contextlib.suppress(SQLAlchemyError), self._engine.begin() as connection:
            devices.end_lease(connection, self._name)

    def _listener(self) -> Listener:
        # With one client id for all, the broker itself sees to it that no two translators listen at once.
        return Listener(self._broker, self._client_id, self._clock)

    def _sender(self) -> Client:
        """It connects again by itself, and sends again what the broker has not acknowledged."""
        client = self._broker.client(secrets.token_hex(8))
        client.reconnect_delay_set(1, 2)
        client.connect(self._broker.host, self._broker.port)
        client.loop_start()
        return client

    def _ask_database(self, for_devices: bool = False) -> None:
        """While it is away, whoever translates goes on, for the devices that it knows."""
        now_s = time.monotonic()
        if now_s < self._database_due_s or not (for_devices or now_s >= self._lease_due_s):
            return
        try:
            with self._engine.begin() as connection:
                installation = services.installation(connection)
                self._client_id = hashlib.sha256(f"translator/{installation.secret}".encode()).hexdigest()[:23]
                if now_s >= self._lease_due_s:
                    self._leads = self._take_lease(connection)
                    self._lease_due_s = now_s + services.BEAT_S
                if self._leads and installation.credentials_revision != self._revision:
                    self._follow_devices(connection)
        except SQLAlchemyError:
            self._database_due_s, self._lapsed_s = time.monotonic() + _DATABASE_AGAIN_S, math.inf

    def _take_lease(self, connection: Connection) -> bool:
        """Each change of translator loses messages, so one whose lease lapsed in an outage gets time to ask first."""
        if self._leads or self._is_broker or not devices.has_lease_lapsed(connection, self._name):
            self._lapsed_s = math.inf
        else:
            self._lapsed_s = min(self._lapsed_s, now_s := time.monotonic())
            if now_s - self._lapsed_s < _DATABASE_AGAIN_S + services.BEAT_S:
                return False
        return devices.take_lease(connection, self._name, self._is_broker)

    def _follow_devices(self, connection: Connection) -> None:
        revision, names = logins.changed(connection, self._revision)
        if names is None:
            listed = devices.every(connection)
        else:
            listed = [each.device for each in self._speakers.values() if each.device.id not in names]
            listed += devices.by_id(connection, names).values()
        self._revision = revision
        before = {speaker.device: speaker for speaker in self._speakers.values()}
        known = (device for device in listed if device.source in SOURCES)  # a later release may know more
        self._speakers = {device.prefix: before.get(device) or Speaker(device) for device in known}

    def _translate(self, listener: Listener, sender: Client, stop: threading.Event) -> None:
        self.is_listening = True
        try:
            while self._leads and listener.is_listening and not stop.wait(_TURN_S):
                now_s, arrivals = self._clock(), listener.take()
                # After taking them, so that a device is known by the time of its first message.
                self._ask_database(for_devices=bool(arrivals))
                self._take(arrivals)
                self._send(sender, now_s)
        finally:
            self.is_listening = False
            listener.close()
            self._take(listener.take())
            self._send(sender, math.inf)
            self._figures["device_messages_dropped"] += listener.dropped
            # What is said from now on goes unheard, so silence no longer means that nothing has changed.
            self._speakers = {prefix: Speaker(each.device) for prefix, each in self._speakers.items()}

    def _take(self, arrivals: list[Arrival]) -> None:
        for time_s, is_late, topic, payload in arrivals:
            prefix, own_topic = topics.split_prefix(topic)
            if (speaker := self._speakers.get(prefix)) is None:
                continue
            if speaker.device.pack_id and not self._rate.allow(prefix):
                self._figures["device_messages_dropped"] += 1
                continue
            self._busy.add(speaker)
            try:
                speaker.take(own_topic, payload, time_s, is_late)
            except InputError:
                self._figures["device_messages_dropped"] += 1
            self._figures["device_messages"] += 1
            self._figures["device_messages_late"] += is_late

    def _send(self, sender: Client, now_s: float) -> None:
        frames, heard = defaultdict[str, list[DeviceFrame]](list), defaultdict[str, list[Heard]](list)
        for speaker in list(self._busy):
            is_watched = speaker.is_watched(now_s) and self._watched.allow(None)
            if is_watched or speaker.is_due(now_s):
                frames[speaker.device.fleet_id] += speaker.frames(now_s)
                if news := speaker.news(is_watched):
                    heard[speaker.device.fleet_id].append(news)
                if speaker.is_idle:
                    self._busy.remove(speaker)
        for fleet_id, of_fleet in frames.items():
            for bundle in _bundles([*of_fleet, *heard[fleet_id]]):
                topic = topics.telemetry_topic(fleet_id, topics.BUNDLES)
                self._last_sent = sender.publish(topic, bundle.model_dump_json(), qos=1)


def _bundles(parts: list[DeviceFrame | Heard]) -> Iterator[Bundle]:
    bundle, size_bytes = Bundle(), 0
    for part in parts:
        if isinstance(part, Heard):
            bundle.heard.append(part)
            size_bytes += len(part.model_dump_json())
        else:
            bundle.frames.append(part)
            size_bytes += len(part.payload) + len(part.device) + 4 * len(part.battery)
        if size_bytes > _BUNDLE_BYTES:
            yield bundle
            bundle, size_bytes = Bundle(), 0
    if size_bytes:
        yield bundle
