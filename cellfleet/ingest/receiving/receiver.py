"""The receiver takes frames from the broker, commits them, and only then acknowledges. It keeps no state."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import get_args

from paho.mqtt.client import MQTTMessage
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.formats import gbt32960
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving import intake, routing, sessions, topics
from cellfleet.ingest.receiving.intake import Message, Outcome
from cellfleet.ingest.receiving.links import LONGEST_ANSWER_S, Batch
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.sessions import Sessions
from cellfleet.ingest.receiving.topics import Receipt
from cellfleet.ingest.translating.translator import FIGURES, Translator
from cellfleet.store import broker_sessions, services
from cellfleet.store.database import try_lock

_TIDY_S = 600

_log = logging.getLogger(__name__)


class Receiver:
    def __init__(
        self,
        engine: Engine,
        broker: Broker,
        rate: RateLimit,
        fleets: Sequence[str] = (),
        name: str | None = None,
        gateway: bool = False,
    ) -> None:
        """Receivers share the work by `fleets`. The broker keeps a backlog for each `name`.

        A GB/T 32960 gateway's topics name no fleet, so one of the receivers takes them all.
        """
        self._engine, self._broker, self._rate = engine, broker, rate
        self._name = name or (fleets[0] if fleets else "all")
        self._filters = [topics.telemetry_topic(fleet, "+") for fleet in fleets or ["+"]]
        if gateway or not fleets:
            self._filters += gbt32960.TOPIC_FILTERS
        self._figures = Counter({f"frames_{status}": 0 for status in get_args(topics.Status)} | {"sessions_lost": 0})
        self._figures.update(dict.fromkeys(FIGURES, 0))
        self._heartbeat = Heartbeat(engine, "receiver", self._figures)

    def serve(self, stop: threading.Event) -> None:
        threading.Thread(target=self._tidy_until, args=(stop,), daemon=True).start()
        # It works only where no `cellfleet broker` does, which outlasts a receiver's outage.
        translator = Translator(self._engine, self._broker, f"receiver {self._name}", self._figures)
        with translator.running():
            self._serve(stop)

    def _serve(self, stop: threading.Event) -> None:
        patient_until_s = time.monotonic() + LONGEST_ANSWER_S
        while not stop.is_set():
            try:
                self._receive(stop)
            except SQLAlchemyError as error:
                _log.warning("frames wait in the broker for the database: %s", database_fault(error))
            except OSError as error:
                # Started together, the broker is often a moment behind.
                level = logging.INFO if time.monotonic() < patient_until_s else logging.WARNING
                _log.log(level, "waiting for the broker: %s", error)
            self._heartbeat.leave()
            stop.wait(0.5)

    def _receive(self, stop: threading.Event) -> None:
        # Until the first subscription stands, the broker acknowledges frames and drops them.
        with Sessions(self._engine, self._broker, self._name, self._filters) as own:
            _log.info("subscribed to %s", ", ".join(self._filters))
            self._figures["sessions_lost"] += own.were_lost
            while not stop.is_set():
                self._answer(own.collect())
                self._heartbeat.beat()
                own.drop_unwanted()

    def forget(self, name: str, stop: threading.Event) -> None:
        """Store what waits in the broker for a name that is no longer used, then have the broker forget it."""
        deadline_s = time.monotonic() + services.ALIVE_S + services.BEAT_S
        while (unseen_s := self._unseen_s().get(name)) is not None and unseen_s < services.ALIVE_S:
            if time.monotonic() > deadline_s or stop.wait(0.5):
                raise InputError(f"receiver {name} is running; stop it first")
        with Sessions(self._engine, self._broker, name, []) as left:
            while left.were_kept and not left.is_silent:
                if stop.is_set():
                    raise InputError(f"stopped before the backlog of receiver {name} was stored; it is kept")
                self._answer(left.collect())
                left.drop_unwanted()
        left.remove()
        if unseen_s is None and not left.were_kept:
            raise InputError(f"the broker keeps nothing for a receiver {name}")

    def _unseen_s(self) -> dict[str, float]:
        with self._engine.connect() as connection:
            return {each.name: each.unseen_s for each in broker_sessions.receivers(connection)}

    def _tidy_until(self, stop: threading.Event) -> None:
        while not stop.wait(_TIDY_S):
            try:
                self.tidy(stop)
            except (SQLAlchemyError, OSError, InputError) as error:
                _log.warning("an abandoned receiver's backlog is left for later: %s", str(error).partition("\n")[0])

    def tidy(self, stop: threading.Event) -> None:
        """Store the backlog of each abandoned name, and forget the name if others have taken over all its topics."""
        with self._engine.begin() as connection:
            if not try_lock(connection, "abandoned receivers"):
                return
            for each in broker_sessions.receivers(connection):
                if each.name == self._name or each.unseen_s < sessions.ABANDONED_S:
                    continue
                if not sessions.untaken(connection, each.filters):
                    self.forget(each.name, stop)
                    _log.info("forgot the abandoned receiver %s", each.name)
                    continue
                with Sessions(self._engine, self._broker, each.name, []) as left:
                    while not (left.is_settled or stop.is_set()):
                        self._answer(left.collect())
                if left.were_lost:
                    left.remove()

    def _answer(self, batch: Batch) -> None:
        if not batch.deliveries:
            return
        receipts = defaultdict[str, list[Receipt]](list)
        allowed, bundles = [], []
        for _, delivery in batch.deliveries:
            if (message := _message(delivery)).pack_id == topics.BUNDLES:
                bundles.append(message)
            # A gateway reads no receipts, so it would not send a throttled report again.
            elif message.dialect == "gbt32960" or self._rate.allow(delivery.topic):
                allowed.append((delivery, message))
            else:
                reason = f"more than {self._rate.per_s:g} frames a second: send fewer, larger frames"
                receipts[delivery.topic].append(self._receipt(delivery, "throttled", reason))
        outcomes = self._commit([message for _, message in allowed], intake.take)
        for outcome in self._commit(bundles, routing.take):
            self._figures["frames_set_aside" if outcome.cause else "frames_stored"] += 1
        for (delivery, _), outcome in zip(allowed, outcomes, strict=True):
            status: topics.Status = "set_aside" if outcome.cause else "stored"
            receipts[delivery.topic].append(self._receipt(delivery, status, outcome.reason))
        with batch.deliveries[-1][0].corked() as answering:
            for link, delivery in batch.deliveries:
                link.client.ack(delivery.mid, delivery.qos)
            for topic, answers in receipts.items():
                if gbt32960.pack_of_topic(topic) is None:
                    answering.publish(
                        topics.receipts_topic(topic), topics.RECEIPTS.dump_json(answers, exclude_none=True)
                    )

    def _receipt(self, delivery: MQTTMessage, status: topics.Status, reason: str | None) -> Receipt:
        self._figures[f"frames_{status}"] += 1
        return Receipt(frame=topics.frame_id(bytes(delivery.payload)), status=status, reason=reason)

    def _commit(
        self, messages: list[Message], take: Callable[[Connection, list[Message]], list[Outcome]]
    ) -> list[Outcome]:
        if not messages:
            return []
        try:
            with self._engine.begin() as connection:
                return take(connection, messages)
        except DBAPIError:
            if len(messages) <= 1:
                raise
        # The broker would send the same batch again, and it may be the batch that is too much: with wild
        # clocks its frames can need more partitions than one transaction may lock. An outage ends this at once.
        return [outcome for message in messages for outcome in self._commit([message], take)]


def _message(delivery: MQTTMessage) -> Message:
    if (pack_id := gbt32960.pack_of_topic(delivery.topic)) is not None:
        return Message(None, pack_id, bytes(delivery.payload), "gbt32960")
    _, _, fleet_id, pack_id, _ = delivery.topic.split("/")
    return Message(fleet_id, pack_id, bytes(delivery.payload))
