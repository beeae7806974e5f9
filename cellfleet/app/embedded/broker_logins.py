"""Puts changed users into force: NATS asks us at each login, and Mosquitto reads its files again."""

import secrets
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from cellfleet.app.embedded import password_hashes
from cellfleet.app.embedded.broker_config import Mosquitto, Nats
from cellfleet.app.embedded.broker_log import BrokerLog
from cellfleet.app.embedded.broker_users import User, Users
from cellfleet.app.embedded.nats_callout import NatsCallout
from cellfleet.app.embedded.nats_requests import NatsRequests
from cellfleet.app.embedded.supervisor import Child
from cellfleet.ingest.receiving.mqtt import Broker

NO_REVISION = -1
_POLL_S = 0.05
# One change of credentials often follows another, and with Mosquitto each caller waits for two looks.
_BUSY_POLL_S, _BUSY_S = 0.008, 1.0


class Probe:
    """Neither broker says when it has read its settings. A login that exists only in those shows it."""

    def __init__(self, local: Broker, hash_password: Callable[[str], str]) -> None:
        name, password = "cellfleet.probe", secrets.token_hex(16)
        self.user = User(name, hash_password(password), [], [])
        self._broker = replace(local, username=name, password=password)
        self._accepted_at_start = 0

    def was_accepted(self, child: Child) -> bool:
        """By the process that runs now."""
        return self._accepted_at_start == child.starts

    def try_out(self, child: Child) -> None:
        if self.log_in():
            self._accepted_at_start = child.starts

    def log_in(self) -> bool:
        answers = list[ReasonCode]()

        def on_connect(_client: Any, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
            answers.append(reason)

        deadline_s = time.monotonic() + 5
        try:
            client = self._broker.client(secrets.token_hex(8))
            client.on_connect = on_connect
            client.connect(self._broker.host, self._broker.port)
            while not answers and time.monotonic() < deadline_s and not client.loop(0.1):
                pass
            client.disconnect()
        except OSError:
            return False
        return bool(answers) and not answers[0].is_failure


class NatsLogins:
    """Only the backend's own users are in the settings, so a change costs the same in a fleet of any size."""

    poll_s = _POLL_S

    def __init__(self, config: Nats, users: Users, own: list[User], local: Broker, output: BrokerLog) -> None:
        self._config, self._users, self._output = config, users, output
        self._probe = Probe(local, password_hashes.for_nats)
        self._callout = NatsCallout(users.by_name, output, config.keeper_password, self._probe.log_in)
        config.write([self._probe.user, *own], self._callout.issuer)
        self._callout.start()

    def catch_up(self) -> None:
        with self._callout.second_look():
            self._users.catch_up()

    def put_in_force(self, child: Child) -> int:
        """Gives the revision that the broker is known to honour."""
        if not self._callout.is_answering:
            return NO_REVISION
        for name in list(self._users.outdated):
            NatsRequests(self._output.nats_port, self._config.keeper_password).disconnect(name)
            self._users.outdated.remove(name)
        if not self._probe.was_accepted(child):
            self._probe.try_out(child)
        return self._users.revision if self._probe.was_accepted(child) else NO_REVISION


class MosquittoLogins:
    def __init__(self, config: Mosquitto, users: Users, own: list[User], local: Broker) -> None:
        self._config, self._users, self._own, self._local = config, users, own, local
        self._in_force, self._busy_until_s = NO_REVISION, 0.0
        self._write()

    @property
    def poll_s(self) -> float:
        return _BUSY_POLL_S if time.monotonic() < self._busy_until_s else _POLL_S

    def catch_up(self) -> None:
        self._users.catch_up()

    def put_in_force(self, child: Child) -> int:
        """Gives the revision that the broker is known to honour."""
        # A broker that is still starting would die of the signal to reload, so this comes first.
        if not self._probe.was_accepted(child):
            self._probe.try_out(child)
            self._in_force = self._written if self._probe.was_accepted(child) else NO_REVISION
        elif child.process and (self._written != self._users.revision or self._users.outdated):
            self._write()
            child.process.send_signal(signal.SIGHUP)
            self._busy_until_s = time.monotonic() + _BUSY_S
        return self._in_force

    def _write(self) -> None:
        probe = Probe(self._local, password_hashes.for_mosquitto)
        self._config.write([probe.user, *self._own, *self._users.by_name.values()])
        self._probe, self._written = probe, self._users.revision
        self._users.outdated.clear()  # the reload cuts them off
