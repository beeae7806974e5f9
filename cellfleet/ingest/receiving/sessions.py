"""Keeps the broker's sessions for one receiver's name subscribed to what it wants, and to nothing else."""

import hashlib
import logging
import time
from collections.abc import Iterable, Sequence
from typing import Self

from sqlalchemy import Connection, Engine

from cellfleet.ingest.formats import gbt32960
from cellfleet.ingest.receiving import links, topics
from cellfleet.ingest.receiving.links import Batch, Link
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.store import broker_sessions, services

ALL_FLEETS = topics.telemetry_topic("+", "+")
# Longer than the 10 s after which NATS sends again what an earlier connection left unacknowledged.
SETTLE_S = 12.0
ABANDONED_S = 3600

_log = logging.getLogger(__name__)


class Sessions:
    """As a rule one session. NATS limits the subscriptions of each, so those that it refuses go to the next."""

    def __init__(self, engine: Engine, broker: Broker, name: str, wanted: Sequence[str]) -> None:
        self._engine, self._broker, self._name, self._wanted = engine, broker, name, dict.fromkeys(wanted)
        with engine.connect() as connection:
            self._secret = services.installation(connection).secret
            self._recorded = broker_sessions.filters(connection, name)
        self._held = dict[Link, set[str]]()  # in the order of their numbers
        self._dropped = set[str]()
        self._behind_s = self._delivered_s = self._noted_s = 0.0
        self.were_lost = self.were_kept = False

    def __enter__(self) -> Self:
        try:
            self._open()
        except BaseException:
            self.__exit__()
            raise
        self._behind_s = self._delivered_s = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._held:
            link.close()

    def _client_id(self, number: int) -> str:
        # Anyone who knew this id could connect with a clean session, and so wipe the backlog.
        return hashlib.sha256(f"{number or ''}{self._secret}/{self._name}".encode()).hexdigest()[:23]

    def _open(self) -> None:
        placed = {topic for held in self._recorded.values() for topic in held}
        unplaced = [topic for topic in self._wanted if topic not in placed]
        while (number := len(self._held)) == 0 or number in self._recorded or unplaced:
            link, recorded = Link(self._broker, self._client_id(number)), self._recorded.get(number, [])
            held = self._held[link] = {topic for topic in recorded if link.is_resumed and topic not in self._wanted}
            self.were_kept |= link.is_resumed
            if recorded and not link.is_resumed:
                self._note_lost(number)
            asked = [topic for topic in recorded if topic in self._wanted] + unplaced
            held.update(link.subscribe(asked))
            unplaced = [topic for topic in asked if topic not in held]
            if unplaced and number and not held:
                raise ConnectionError(f"the broker did not grant QoS 1 on {', '.join(unplaced)}")
            if self._wanted:
                self._record(number, held)

    def _note_lost(self, number: int) -> None:
        self.were_lost = True
        _log.warning("the broker has lost the session of receiver %s, and all that waited in it", self._name)
        with self._engine.begin() as connection:
            broker_sessions.note_lost(connection, self._name, number)

    def _record(self, number: int, held: set[str]) -> None:
        with self._engine.begin() as connection:
            broker_sessions.put(connection, self._name, number, held)

    def collect(self) -> Batch:
        batch, now_s = links.collect(list(self._held)), time.monotonic()
        if not batch.is_caught_up:
            self._behind_s = now_s
        for link, delivery in batch.deliveries:
            self._delivered_s = now_s
            # This finds the subscriptions of a release that did not record them.
            matching = _filters_matching(delivery.topic)
            if self._wanted.keys().isdisjoint(matching):
                self._held[link].update(set(matching) - self._dropped)
        if self._wanted and now_s > self._noted_s + services.BEAT_S:
            with self._engine.begin() as connection:
                broker_sessions.note_seen(connection, self._name)
            self._noted_s = now_s
        return batch

    @property
    def is_settled(self) -> bool:
        """Whether the backlog has been taken."""
        return time.monotonic() > self._behind_s + SETTLE_S

    @property
    def is_silent(self) -> bool:
        return time.monotonic() > self._delivered_s + SETTLE_S

    def drop_unwanted(self) -> None:
        """Only once the backlog has been taken, since NATS drops it with the subscription."""
        for number, (link, held) in enumerate(self._held.items()):
            if self.is_settled and (unwanted := sorted(held - self._wanted.keys())):
                link.unsubscribe(unwanted)
                held.difference_update(unwanted)
                self._dropped.update(unwanted)
                if self._wanted:
                    self._record(number, held)
                _log.info("receiver %s no longer takes %s", self._name, ", ".join(unwanted))

    def remove(self) -> None:
        """Have the broker forget them. Call it once they are closed."""
        for number in range(len(self._held)):
            Link(self._broker, self._client_id(number), clean_session=True).close()
        with self._engine.begin() as connection:
            broker_sessions.delete(connection, self._name)


def _filters_matching(topic: str) -> Sequence[str]:
    if gbt32960.pack_of_topic(topic) is not None:
        return gbt32960.TOPIC_FILTERS
    return ALL_FLEETS, topics.telemetry_topic(topic.split("/")[2], "+")


def untaken(connection: Connection, filters: Iterable[str]) -> list[str]:
    """Those of the filters that no running receiver takes. That of all fleets stands for each fleet's."""
    running = [each for each in broker_sessions.receivers(connection) if each.unseen_s < services.ALIVE_S]
    taken, left = {topic for each in running for topic in each.filters}, set(filters)
    if ALL_FLEETS in left:
        left.remove(ALL_FLEETS)
        left.update(topics.telemetry_topic(fleet, "+") for fleet in broker_sessions.fleets_with_packs(connection))
    return sorted(topic for topic in left - taken if topic in gbt32960.TOPIC_FILTERS or ALL_FLEETS not in taken)


def warnings(connection: Connection) -> list[str]:
    found, receivers = [], broker_sessions.receivers(connection)
    for each in receivers:
        if each.lost_at:
            found.append(
                f"The broker lost the session of receiver {each.name}, and what was published between "
                f"{each.lost_after:%Y-%m-%d %H:%M:%S} and {each.lost_at:%Y-%m-%d %H:%M:%S} UTC. Vehicles that wait for "
                "receipts send it again; GB/T 32960 gateways do not. Let the broker keep sessions longer, and on disk."
            )
        if each.unseen_s > ABANDONED_S:
            found.append(
                f"Receiver {each.name} has not run for {each.unseen_s / 3600:.0f} h, and the broker still keeps frames "
                f"for it. Start it, or run `cellfleet receiver --forget {each.name}`."
            )
    held = {topic for each in receivers for topic in each.filters}
    if held and ALL_FLEETS not in held:
        fleets = broker_sessions.fleets_with_packs(connection)
        if left_out := [fleet for fleet in fleets if topics.telemetry_topic(fleet, "+") not in held]:
            found.append(f"The broker drops the frames of fleets that no receiver takes: {', '.join(left_out[:20])}.")
    return found
