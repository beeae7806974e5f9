"""Runs a broker, and keeps its users equal to the packs' credentials in the database."""

import logging
import re
import secrets
import shutil
import signal
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from paho.mqtt.reasoncodes import ReasonCode
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.embedded import files, retained
from cellfleet.app.embedded.broker_config import BrokerConfig, Cluster, Mosquitto, Nats, User
from cellfleet.app.embedded.broker_log import BrokerLog, Denial
from cellfleet.app.embedded.nats_requests import NatsRequests
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.presets import SOURCES
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.ingest.receiving import topics
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.translating.translator import FIGURES, Translator
from cellfleet.store import devices, packs, services, set_aside

# Pack ids hold no dot, so these names are never a pack's.
BACKEND_USER = "cellfleet.backend"
GATEWAY_USER = "cellfleet.gateway"
_POLL_S = 0.05
# One change of credentials often follows another, and each caller waits for two looks.
_BUSY_POLL_S, _BUSY_S = 0.008, 1.0
_FULL_BYTES, _ROOM_BYTES = 16_000_000, 64_000_000
_DENIALS_AT_ONCE = 5
_REPLICAS_AGAIN_S = 10
_HEARD_LATELY_S = 900

_log = logging.getLogger(__name__)


def local_url(settings: Settings, password: str) -> str:
    """How the backend reaches the broker that runs on this machine."""
    place = f"{BACKEND_USER}:{quote(password, safe='')}@{files.own_address(settings.host, settings.mqtt_port)}"
    return f"mqtts://{place}?verify=ca" if settings.tls_cert else f"mqtt://{place}"


def _is_harmless(connection: Connection, device: devices.Device, denial: Denial) -> bool:
    """Devices announce themselves to Home Assistant and the like, beside what they publish under their prefix."""
    if (denial.topic or "").partition("/")[0] in SOURCES[device.source].elsewhere:
        return True
    heard_ms = devices.heard(connection, device.id).heard_ms
    return bool(denial.topic and heard_ms and time.time() - heard_ms / 1000 < _HEARD_LATELY_S)


class BrokerKeeper:
    def __init__(self, engine: Engine, settings: Settings, folder: Path, cluster: Cluster | None = None) -> None:
        self._engine, self._settings, self._folder = engine, settings, folder
        self._backend = settings.broker()
        if not self._backend.password or not re.fullmatch(r"[\w.-]+", self._backend.username or "", re.ASCII):
            raise InputError(f"CELLFLEET_MQTT_URL must hold a login, as in mqtt://{BACKEND_USER}:PASSWORD@host")
        if cluster and settings.broker_engine != "nats":
            raise InputError("only NATS forms a cluster")
        name = files.kept_secret(folder / "node-name")[:12]
        is_nats = settings.broker_engine == "nats"
        self._config: BrokerConfig = Nats(folder, settings, name, cluster) if is_nats else Mosquitto(folder, settings)
        self._figures = {"credentials_revision": -1.0} | dict.fromkeys(FIGURES, 0.0)
        self._heartbeat = Heartbeat(engine, "broker", self._figures, settings.mqtt_port)
        self._written_revision, self._probe = -1, self._backend
        self._is_full, self._busy_until_s = False, 0.0
        self._output, self._replicas_due_s = BrokerLog(folder / "broker.log"), 0.0

    def serve(self, stop: threading.Event) -> None:
        translator = Translator(self._engine, self._backend, self._heartbeat.name, self._figures, is_broker=True)
        with self._output, Supervisor(self._folder) as supervisor, translator.running():
            self._write_users()
            if isinstance(self._config, Nats) and not self._config.cluster:
                retained.stop_syncing(self._config.command()[0], self._folder)
            child = supervisor.add(Child(self._settings.broker_engine, self._config.command(), pipe=self._output.pipe))
            while not stop.wait(_BUSY_POLL_S if time.monotonic() < self._busy_until_s else _POLL_S):
                if not self._has_room(child):
                    self._heartbeat.leave()
                    stop.wait(1)
                    continue
                supervisor.tend()
                try:
                    self._follow_database(child)
                    self._follow_output()
                except SQLAlchemyError as error:
                    _log.warning("credentials cannot change without the database: %s", database_fault(error))
                    stop.wait(1)
                except OSError as error:
                    _log.warning("could not write the broker's settings: %s", error)
                    stop.wait(1)
        self._heartbeat.leave()

    def _has_room(self, child: Child) -> bool:
        """Stop the broker before its disk is full, so that vehicles keep their frames until there is room.

        NATS does not recover from a failed write, and Mosquitto would acknowledge what it cannot save.
        """
        was_full = self._is_full
        self._is_full = shutil.disk_usage(self._folder).free < (_ROOM_BYTES if was_full else _FULL_BYTES)
        if self._is_full and not was_full and child.process:
            _log.error("the disk is full; the broker is stopped until %d MB are free", _ROOM_BYTES // 10**6)
            child.process.terminate()
            self._figures["credentials_revision"] = -1
        return not self._is_full

    def _follow_database(self, child: Child) -> None:
        if self._figures["credentials_revision"] != self._written_revision:
            # A broker that is still starting would die of the signal to reload, so this comes first.
            if self._accepts_probe():
                self._figures["credentials_revision"] = self._written_revision
                self._heartbeat.beat(now=True)
        else:
            with self._engine.connect() as connection:
                changed = services.installation(connection).credentials_revision != self._written_revision
            if changed and child.process:
                self._write_users()
                child.process.send_signal(signal.SIGHUP)
                self._busy_until_s = time.monotonic() + _BUSY_S
        self._heartbeat.beat()

    def _follow_output(self) -> None:
        try:
            waiting = self._output.denials
            for _ in range(min(len(waiting), _DENIALS_AT_ONCE)):
                self._note_denial(waiting.popleft())
            if self._output.has_few_replicas and time.monotonic() > self._replicas_due_s:
                self._replicas_due_s = time.monotonic() + _REPLICAS_AGAIN_S
                if isinstance(self._config, Nats) and self._config.cluster:
                    self._nats().raise_replicas(self._config.cluster.replicas)
                self._output.has_few_replicas = False
        except OSError as error:
            _log.warning("a request to the broker failed: %s", error)

    def _nats(self) -> NatsRequests:
        assert isinstance(self._config, Nats)
        return NatsRequests(self._output.nats_port, self._config.name, self._config.keeper_password)

    def _note_denial(self, denial: Denial) -> None:
        """The frame is gone, so what is set aside is only the cause: one entry a pack, with its last wrong topic."""
        user = self._nats().user_of(denial.sender) if isinstance(denial.sender, int) else denial.sender
        wrong = repr(denial.topic[:300]) if denial.topic else "a topic with a space or another such character"
        with self._engine.begin() as connection:
            device = devices.get(connection, user)
            if device and _is_harmless(connection, device, denial):
                return
            _log.warning("the broker dropped what %s published to %s", user or "a client", wrong)
            if pack := packs.get(connection, None, user):
                right = (
                    f"prefix to {device.prefix}/" if device else f"to {topics.telemetry_topic(pack.fleet_id, pack.id)}"
                )
                reason = f"the vehicle published to {wrong}, and the broker dropped it: set its topic {right}"
                refusal = (pack.fleet_id, pack.id, "cellfleet", "wrong-topic")
                set_aside.add(connection, set_aside.Refusal(*refusal, "wrong_topic", reason, b""))

    def _write_users(self) -> None:
        with self._engine.connect() as connection:
            revision = services.installation(connection).credentials_revision
            credentials = packs.credentials(connection, self._settings.broker_engine)
            feeds = devices.feed_credentials(connection, self._settings.broker_engine)
            prefixes = {device.id: [f"{device.prefix}/#"] for device in devices.every(connection)}
        # Neither broker says when a reload is done. A user who exists only in the new settings shows it.
        url = local_url(self._settings, secrets.token_hex(16))
        probe = replace(Broker.from_url(url, self._settings.tls_cert), username=f"cellfleet.probe.{revision}")
        users = [
            self._user(probe.username, probe.password, [], []),
            self._user(self._backend.username, self._backend.password, ["cellfleet/v1/#"], topics.RECEIVED),
        ]
        if gateway := self._settings.gateway_password:
            users.append(self._user(GATEWAY_USER, gateway.get_secret_value(), [topics.gateway_filter("+")], []))
        for pack_id, fleet_id, password_hash in credentials:
            own = topics.telemetry_topic(fleet_id, pack_id)
            of_device = prefixes.get(pack_id, [])
            publish = [own, topics.gateway_filter(pack_id), *of_device]
            users.append(User(pack_id, password_hash, publish, [topics.receipts_topic(own), *of_device]))
        users += [User(feed_id, password_hash, [f"{prefix}/#"], []) for feed_id, prefix, password_hash in feeds]
        self._config.write(users)
        self._written_revision, self._probe = revision, probe

    def _user(self, name: str | None, password: str | None, publish: list[str], subscribe: list[str]) -> User:
        return User(name or "", self._config.hash_password(password or ""), publish, subscribe)

    def _accepts_probe(self) -> bool:
        answers = list[ReasonCode]()

        def on_connect(_client: Any, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
            answers.append(reason)

        client = self._probe.client(secrets.token_hex(8))
        client.on_connect = on_connect
        deadline_s = time.monotonic() + 5
        try:
            client.connect(self._probe.host, self._probe.port)
            while not answers and time.monotonic() < deadline_s and not client.loop(0.1):
                pass
            client.disconnect()
        except OSError:
            return False
        return bool(answers) and not answers[0].is_failure
