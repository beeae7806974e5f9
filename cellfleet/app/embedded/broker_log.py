"""Reads a broker's output on its way to the log file. Only there does a broker tell of a publish that it dropped."""

import contextlib
import os
import re
import threading
from collections import deque
from pathlib import Path
from typing import NamedTuple, Self

from cellfleet.ingest.rate import RateLimit

_MOST_WAITING = 1000
_MOST_CLIENTS = 200_000

_NATS_PORT = re.compile(r"\[INF\] Listening for client connections on 127\.0\.0\.1:(\d+)$")
_NATS_DENIED = re.compile(
    r'\[ERR\] \S+ - mid:(\d+) - "(?:[^"\\]|\\.)*" - '
    r'(?:Publish Violation - Subject "(.*)"|character not supported for MQTT topics)$'
)
# Some devices ask again every second for a subscription that they are refused.
_NATS_REFUSED = re.compile(r"\[ERR\] \S+ - mid:(\d+) - .*(?:Subscription Violation|Permissions Violation for Subscr)")
_NATS_FEW_REPLICAS = re.compile(r"\[WRN\] MQTT .* stream replicas mismatch")
_MOSQUITTO_LOGIN = re.compile(r"\d+: New client connected from \S+ as (.*) \(p\d, c\d, k\d+, u'([\w.-]+)'\)\.$")
_MOSQUITTO_DENIED = re.compile(r"\d+: Denied PUBLISH from (.*?) \(d\d, q\d, r\d, m\d+, '(.*)', \.\.\. \(\d+ bytes\)\)$")
# Mosquitto tells of a denial only at the level at which it also tells of every packet.
_MOSQUITTO_CHATTER = re.compile(
    rb"\d+: (Received |Sending |No will |Will message |New connection |\t|Client .* (disconnected|its connection)\.$)"
)


class Denial(NamedTuple):
    sender: str | int  # the user's name from Mosquitto, and the connection's number from NATS
    topic: str | None  # None if it had a character that NATS cannot take


def _none_yet() -> tuple[deque[Denial], RateLimit]:
    return deque(maxlen=_MOST_WAITING), RateLimit(per_s=1 / 60, burst=3)


class BrokerLog:
    """Give the broker `pipe` as its output."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.denials, self._rate = _none_yet()
        self.nats_port, self.nats_started = 0, threading.Event()
        self.has_few_replicas = False
        self._users = dict[str, str]()

    def __enter__(self) -> Self:
        source, self.pipe = os.pipe()
        self._thread = threading.Thread(target=self._follow, args=(source,), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.pipe)
        self._thread.join(2)

    def _follow(self, source: int) -> None:
        with os.fdopen(source, "rb") as lines:
            for line in lines:
                if not _MOSQUITTO_CHATTER.match(line) and self._note(line.decode(errors="replace")):
                    # The broker would stall if a full disk ended this thread.
                    with contextlib.suppress(OSError), self._path.open("ab") as file:
                        file.write(line)

    def _note(self, line: str) -> bool:
        """Whether the line is worth keeping."""
        if found := _MOSQUITTO_LOGIN.match(line):
            self._users.pop(found[1], None)
            self._users[found[1]] = found[2]
            if len(self._users) > _MOST_CLIENTS:
                del self._users[next(iter(self._users))]
            return False
        if found := _MOSQUITTO_DENIED.match(line):
            return self._deny(Denial(self._users.get(found[1], ""), found[2]))
        from_level = line[line.find(" [") + 1 :]  # past NATS's process id and time
        if found := _NATS_DENIED.match(from_level):
            return self._deny(Denial(int(found[1]), found[2] and _topic_of(found[2])))
        if found := _NATS_REFUSED.match(from_level):
            return self._rate.allow(("subscription", found[1]))
        if found := _NATS_PORT.match(from_level):
            self.nats_port = int(found[1])
            self.denials, self._rate = _none_yet()  # it has restarted, and numbers its connections anew
            self.nats_started.set()
        self.has_few_replicas |= bool(_NATS_FEW_REPLICAS.match(from_level))
        return True

    def _deny(self, denial: Denial) -> bool:
        if is_news := self._rate.allow(denial.sender):
            self.denials.append(denial)
        return is_news


def _topic_of(subject: str) -> str:
    """NATS writes a topic's / as a dot, its dot as //, and an empty level as /."""
    levels = re.sub(r'\\(["\\])', r"\1", subject).split(".")
    return "/".join("" if level == "/" else level.replace("//", ".") for level in levels)
