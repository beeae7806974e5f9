"""Answers NATS's auth callout: the server asks about each login, and is told that user's topics in a signed token."""

import base64
import binascii
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cellfleet.app.embedded import password_hashes
from cellfleet.app.embedded.broker_config import nats_permission
from cellfleet.app.embedded.broker_log import BrokerLog
from cellfleet.app.embedded.broker_users import User
from cellfleet.app.embedded.nats_requests import LOGINS, SYSTEM_USER, NatsLink

_ACCOUNT_KEY = b"\x00"  # the first byte of a public key says what it is for
_VEHICLES_ACCOUNT = "$G"
_NO_LIMITS = {"subs": -1, "data": -1, "payload": -1}
_AGAIN_S = 0.1
_MOST_WAITING = 50_000
_ADMITTED_AT_ONCE = 100
_ANSWER_TAKES_S = 2

_log = logging.getLogger(__name__)


class _Login(NamedTuple):
    link: NatsLink
    reply_to: str
    token: bytes


class NatsCallout:
    def __init__(
        self, users: Mapping[str, User], output: BrokerLog, keeper_password: str, wait_for_server: Callable[[], object]
    ) -> None:
        """`wait_for_server` returns once the server has dealt with those who were let in before."""
        self._users, self._output, self._password = users, output, keeper_password
        self._wait_for_server = wait_for_server
        self._key = Ed25519PrivateKey.generate()  # the server lives no longer than we do, so it is never stored
        public = _ACCOUNT_KEY + self._key.public_key().public_bytes_raw()
        self.issuer = base64.b32encode(public + binascii.crc_hqx(public, 0).to_bytes(2, "little")).decode()
        self._waiting, self._doubted = deque[_Login](maxlen=_MOST_WAITING), deque[_Login](maxlen=_MOST_WAITING)
        self._has_waiting = threading.Event()
        self.is_answering = False

    def start(self) -> None:
        """In threads of its own, which never wait for the database."""
        for job in (self._listen, self._admit):
            threading.Thread(target=job, name="logins", daemon=True).start()

    @contextmanager
    def second_look(self) -> Iterator[None]:
        """Bring the users up to date inside it. No login is refused before that, so a new one works at once."""
        waiting = [self._doubted.popleft() for _ in range(len(self._doubted))]
        try:
            yield
        finally:
            for login in waiting:
                self._answer(login, may_refuse=True)

    def _listen(self) -> None:
        while True:
            self._output.nats_started.clear()
            try:
                with closing(NatsLink(self._output.nats_port, SYSTEM_USER, self._password)) as link:
                    self._gather(link)
            except ConnectionRefusedError:
                self._output.nats_started.wait()
            except OSError as error:
                _log.debug("logins wait for the broker: %s", error)
                self._output.nats_started.wait(_AGAIN_S)

    def _gather(self, link: NatsLink) -> None:
        link.subscribe(LOGINS)
        link.socket.settimeout(None)
        self.is_answering = True
        try:
            for reply_to, token in link.messages():
                self._waiting.append(_Login(link, reply_to, token))
                self._has_waiting.set()
        finally:
            self.is_answering = False

    def _admit(self) -> None:
        """NATS syncs each new session to disk, and fails them all if it is given thousands at once."""
        admitted = 0
        while self._has_waiting.wait():
            self._has_waiting.clear()
            while self._waiting:
                # The newest first: in a storm, those who have waited long may have hung up and called again.
                admitted += self._answer(self._waiting.pop(), may_refuse=False)
                if admitted == _ADMITTED_AT_ONCE:
                    admitted = 0
                    self._wait_for_server()

    def _answer(self, login: _Login, may_refuse: bool) -> bool:
        """Whether it was let in."""
        try:
            request = json.loads(base64.urlsafe_b64decode(login.token.split(b".")[1] + b"=="))
            if time.time() > request["exp"] - _ANSWER_TAKES_S:
                return False  # the server refuses it by itself
            asked = request["nats"]
            connection_key, server_id, user = asked["user_nkey"], asked["server_id"]["id"], self._user(asked)
        except (ValueError, LookupError) as error:  # its text may hold a password
            _log.error("a login could not be checked: %s", type(error).__name__)
            return False
        if user:
            rights = {"pub": nats_permission(user.publish), "sub": nats_permission(user.subscribe)} | _NO_LIMITS
            verdict = {"jwt": self._token("user", connection_key, _VEHICLES_ACCOUNT, rights)}
        elif may_refuse:
            verdict = {"error": "wrong user name or password"}
        else:
            self._doubted.append(login)
            return False
        answer = self._token("authorization_response", connection_key, server_id, verdict)
        with suppress(OSError):  # that server has gone, and the vehicle's connection with it
            login.link.publish(login.reply_to, answer)
        return user is not None

    def _user(self, asked: dict[str, Any]) -> User | None:
        given = asked["connect_opts"]
        user = self._users.get(given.get("user", "")) if asked["client_info"].get("type") == "mqtt" else None
        return user if user and password_hashes.matches(given.get("pass", ""), user.password_hash) else None

    def _token(self, kind: str, subject: str, audience: str, content: Mapping[str, object]) -> str:
        claims = {"iss": self.issuer, "sub": subject, "aud": audience, "nats": {"type": kind, "version": 2, **content}}
        signed = f"{_HEADER}.{_base64(json.dumps(claims).encode())}"
        return f"{signed}.{_base64(self._key.sign(signed.encode()))}"


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


_HEADER = _base64(b'{"typ":"JWT","alg":"ed25519-nkey"}')
