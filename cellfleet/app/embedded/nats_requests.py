"""The few things that MQTT cannot ask of our NATS server, asked in its own protocol on loopback."""

import json
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

# Only the system's account sees closed connections, and only the vehicles' account sees their streams.
SYSTEM_USER, STREAMS_USER = "cellfleet.connections", "cellfleet.streams"
LOGINS = "$SYS.REQ.USER.AUTH"
_INBOX, _SERVER = "_INBOX.keeper", "$SYS.REQ.SERVER"
_STREAMS, _UPDATE = "$JS.API.STREAM.LIST", "$JS.API.STREAM.UPDATE"
HOLDER = "cellfleet-holder"  # see sweeping.py
_OF_MESSAGES, _OF_HOLDER = "$JS.API.{}.$MQTT_msgs", f"$JS.API.CONSUMER.{{}}.$MQTT_msgs.{HOLDER}"
_SWEEPING = [*map(_OF_MESSAGES.format, ("STREAM.INFO", "STREAM.PURGE", "CONSUMER.LIST")), _OF_HOLDER.format("*")]
PERMISSIONS = {
    SYSTEM_USER: {
        "publish": [f"{_SERVER}.*.CONNZ", f"{_SERVER}.*.KICK", "$SYS._INBOX.>"],
        "subscribe": [f"{_INBOX}.*", LOGINS],
    },
    STREAMS_USER: {"publish": [_STREAMS, f"{_UPDATE}.*", *_SWEEPING], "subscribe": [f"{_INBOX}.*"]},
}
_OPEN, _CLOSED = 0, 1
_ALL_CONNECTIONS = 1_000_000
# A client left before it could be cut off, or there is no such stream or consumer.
_ABSENT = ("no such client", "stream not found", "consumer not found")


class NatsLink:
    """One connection to the server. Any thread may publish."""

    def __init__(self, port: int, user: str, password: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=2)
        self._lines, self._sending = self.socket.makefile("rb"), threading.Lock()
        try:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.server_id: str = json.loads(self._line().removeprefix(b"INFO "))["server_id"]
            self._send(f"CONNECT {json.dumps({'user': user, 'pass': password, 'verbose': False})}")
        except OSError:
            self.close()
            raise

    def subscribe(self, subject: str) -> None:
        self._send(f"SUB {subject} 1")

    def publish(self, subject: str, body: str, reply_to: str = "") -> None:
        self._send(f"PUB {subject} {reply_to} {len(body.encode())}\r\n{body}")

    def messages(self) -> Iterator[tuple[str, bytes]]:
        """Each with the subject for its answer, if it has one."""
        while True:
            match self._line().decode().split():
                case ["MSG", _, _, *reply_to, size]:
                    body = self._lines.read(int(size))
                    self._line()  # which fails if the body was cut short
                    yield "".join(reply_to), body
                case ["PING"]:
                    self._send("PONG")
                case ["-ERR", *words]:
                    raise ConnectionError(f"NATS answered: {' '.join(words)}")

    def close(self) -> None:
        self._lines.close()
        self.socket.close()

    def _send(self, text: str) -> None:
        with self._sending:
            self.socket.sendall(f"{text}\r\n".encode())

    def _line(self) -> bytes:
        if not (line := self._lines.readline()).endswith(b"\n"):
            raise ConnectionError("NATS closed the connection")
        return line


@dataclass(frozen=True)
class NatsRequests:
    port: int
    password: str = field(repr=False)

    def user_of(self, connection: int) -> str:
        """Empty if the server no longer knows."""
        for state in (_OPEN, _CLOSED):
            for found in self._connections({"cid": connection, "state": state}):
                if found["cid"] == connection:
                    return str(found.get("authorized_user", ""))
        return ""

    def disconnect(self, user: str) -> None:
        """Also a connection whose login is still under way."""
        for found in self._connections({"user": user, "limit": _ALL_CONNECTIONS}):
            self._ask(SYSTEM_USER, f"{_SERVER}.{{}}.KICK", {"cid": found["cid"]})

    def raise_replicas(self, replicas: int) -> None:
        """NATS applies the setting only to streams that it has yet to make."""
        for stream in self._ask(STREAMS_USER, _STREAMS, {}).get("streams") or []:
            if (config := stream["config"])["num_replicas"] < replicas:
                self._ask(STREAMS_USER, f"{_UPDATE}.{config['name']}", config | {"num_replicas": replicas})

    def create_stream(self, config: dict[str, Any]) -> None:
        self._ask(STREAMS_USER, f"$JS.API.STREAM.CREATE.{config['name']}", config)

    def of_messages(self, verb: str, question: dict[str, Any] | None = None) -> dict[str, Any]:
        """A request about the stream that holds what was published at QoS 1."""
        return self._ask(STREAMS_USER, _OF_MESSAGES.format(verb), question)

    def of_holder(self, verb: str, question: dict[str, Any] | None = None) -> dict[str, Any]:
        return self._ask(STREAMS_USER, _OF_HOLDER.format(verb), question)

    def _connections(self, question: dict[str, Any]) -> list[dict[str, Any]]:
        answer = self._ask(SYSTEM_USER, f"{_SERVER}.{{}}.CONNZ", question | {"auth": True})
        return answer.get("data", {}).get("connections") or []

    def _ask(self, user: str, subject: str, question: dict[str, Any] | None) -> dict[str, Any]:
        """`{}` in the subject stands for the server's id."""
        with closing(NatsLink(self.port, user, self.password)) as link:
            link.subscribe(inbox := f"{_INBOX}.{secrets.token_hex(8)}")
            link.publish(subject.format(link.server_id), "" if question is None else json.dumps(question), inbox)
            answer: dict[str, Any] = json.loads(next(link.messages())[1])
        if "error" in answer and not any(words in str(answer["error"]) for words in _ABSENT):
            raise ConnectionError(f"NATS answered: {answer['error']}")
        return answer
