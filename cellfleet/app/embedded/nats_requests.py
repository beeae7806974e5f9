"""The few things that MQTT cannot ask of our NATS server, asked in its own protocol on loopback."""

import json
import socket
from dataclasses import dataclass, field
from typing import Any

# Only the system's account sees closed connections, and only the vehicles' account sees their streams.
SYSTEM_USER, STREAMS_USER = "cellfleet.connections", "cellfleet.streams"
INBOX = "_INBOX.keeper"
_CONNECTIONS = "$SYS.REQ.SERVER.PING.CONNZ"
_STREAMS, _UPDATE = "$JS.API.STREAM.LIST", "$JS.API.STREAM.UPDATE"
SUBJECTS = {SYSTEM_USER: [_CONNECTIONS], STREAMS_USER: [_STREAMS, f"{_UPDATE}.*"]}
_OPEN, _CLOSED = 0, 1


@dataclass(frozen=True)
class NatsRequests:
    port: int
    server_name: str
    password: str = field(repr=False)

    def user_of(self, connection: int) -> str:
        """Empty if the server no longer knows."""
        for state in (_OPEN, _CLOSED):
            question = {"cid": connection, "state": state, "auth": True, "server_name": self.server_name}
            for found in self._ask(_CONNECTIONS, question).get("data", {}).get("connections") or []:
                if found["cid"] == connection:
                    return str(found.get("authorized_user", ""))
        return ""

    def raise_replicas(self, replicas: int) -> None:
        """NATS applies the setting only to streams that it has yet to make."""
        for stream in self._ask(_STREAMS, {}).get("streams") or []:
            if (config := stream["config"])["num_replicas"] < replicas:
                self._ask(f"{_UPDATE}.{config['name']}", config | {"num_replicas": replicas})

    def create_stream(self, config: dict[str, Any]) -> None:
        self._ask(f"$JS.API.STREAM.CREATE.{config['name']}", config)

    def _ask(self, subject: str, question: dict[str, Any]) -> dict[str, Any]:
        user = SYSTEM_USER if subject == _CONNECTIONS else STREAMS_USER
        login, body = json.dumps({"user": user, "pass": self.password, "verbose": False}), json.dumps(question)
        inbox = f"{INBOX}.{self.server_name}"
        with socket.create_connection(("127.0.0.1", self.port), timeout=2) as link, link.makefile("rb") as lines:
            link.sendall(
                f"CONNECT {login}\r\nSUB {inbox} 1\r\nPUB {subject} {inbox} {len(body)}\r\n{body}\r\n".encode()
            )
            for line in lines:
                if line.startswith(b"MSG "):
                    answer: dict[str, Any] = json.loads(lines.read(int(line.split()[-1])))
                    if "error" in answer:
                        raise ConnectionError(f"NATS answered: {answer['error']}")
                    return answer
        raise ConnectionError("NATS gave no answer")
