"""Runs a broker, and keeps its users equal to the packs' credentials in the database."""

import logging
import re
import shutil
import threading
import time
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.embedded import files, password_hashes, retained
from cellfleet.app.embedded.broker_config import Cluster, Mosquitto, Nats
from cellfleet.app.embedded.broker_log import BrokerLog, Denial
from cellfleet.app.embedded.broker_logins import NO_REVISION, MosquittoLogins, NatsLogins
from cellfleet.app.embedded.broker_users import User, Users
from cellfleet.app.embedded.nats_requests import NatsRequests
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.embedded.sweeping import Sweeper
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats.devices.presets import SOURCES
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.ingest.receiving import topics
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.translating.translator import FIGURES, Translator
from cellfleet.store import devices, packs, set_aside

# Pack ids hold no dot, so these names are never a pack's.
BACKEND_USER = "cellfleet.backend"
GATEWAY_USER = "cellfleet.gateway"
_AGAIN_S = 0.5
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
        self._config = Nats(folder, settings, name, cluster) if is_nats else Mosquitto(folder, settings)
        self._figures = {"credentials_revision": float(NO_REVISION), "looks_up_new_logins": float(is_nats)}
        self._figures |= dict.fromkeys(FIGURES, 0.0)
        self._heartbeat = Heartbeat(engine, "broker", self._figures, settings.mqtt_port)
        self._users = Users(engine)
        self._is_full, self._sweeper = False, Sweeper()
        self._output, self._replicas_due_s = BrokerLog(folder / "broker.log"), 0.0

    def serve(self, stop: threading.Event) -> None:
        translator = Translator(self._engine, self._backend, self._heartbeat.name, self._figures, is_broker=True)
        with self._output, Supervisor(self._folder) as supervisor, translator.running():
            self._users.catch_up()
            logins = self._logins()
            if isinstance(self._config, Nats) and not self._config.cluster:
                retained.stop_syncing(self._config.command()[0], self._folder)
            child = supervisor.add(Child(self._settings.broker_engine, self._config.command(), pipe=self._output.pipe))
            while not stop.wait(logins.poll_s):
                if not self._has_room(child):
                    self._heartbeat.leave()
                    stop.wait(1)
                    continue
                supervisor.tend()
                try:
                    self._follow_database(logins, child)
                    self._follow_output()
                except SQLAlchemyError as error:
                    _log.warning("credentials cannot change without the database: %s", database_fault(error))
                    stop.wait(1)
                except OSError as error:
                    _log.warning("the broker has yet to take a change of credentials: %s", error)
                    stop.wait(_AGAIN_S)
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
            self._figures["credentials_revision"] = NO_REVISION
        return not self._is_full

    def _logins(self) -> NatsLogins | MosquittoLogins:
        """Writes the broker's settings."""
        hashed = password_hashes.for_nats if isinstance(self._config, Nats) else password_hashes.for_mosquitto
        name, password = self._backend.username or "", self._backend.password or ""
        own = [User(name, hashed(password), ["cellfleet/v1/#"], topics.RECEIVED)]
        if gateway := self._settings.gateway_password:
            own.append(User(GATEWAY_USER, hashed(gateway.get_secret_value()), [topics.gateway_filter("+")], []))
        local = Broker.from_url(local_url(self._settings, ""), self._settings.tls_cert)
        if isinstance(self._config, Nats):
            return NatsLogins(self._config, self._users, own, local, self._output)
        return MosquittoLogins(self._config, self._users, own, local)

    def _follow_database(self, logins: NatsLogins | MosquittoLogins, child: Child) -> None:
        logins.catch_up()
        before = self._figures["credentials_revision"]
        try:
            self._figures["credentials_revision"] = logins.put_in_force(child)
        finally:  # the API waits for no broker that seems dead
            self._heartbeat.beat(now=self._figures["credentials_revision"] != before)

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
            if isinstance(self._config, Nats) and not self._config.cluster and self._output.nats_port:
                self._sweeper.tend(self._nats())
        except OSError as error:
            _log.warning("a request to the broker failed: %s", error)

    def _nats(self) -> NatsRequests:
        assert isinstance(self._config, Nats)
        return NatsRequests(self._output.nats_port, self._config.keeper_password)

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
