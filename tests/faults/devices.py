"""A device and a feed that publish through the faults. They keep no spool, so they are promised less than a unit."""

import itertools
import json
import threading
import time

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.ingest.translating.stand_ins import Moment, stand_in

_EVERY_S = 0.5
_FIRST_A, _STEP_A = -5.0, -0.01  # so the current tells which message a sample was
_IN_FLIGHT_S = 5.0  # from sending to stamping, on a loaded machine
_FRAMED_S = 12.0  # by then a message that was heard has left the translator
_REDELIVERY_S = 20.0  # NATS waits 10 s before it sends again what a receiver left unacknowledged
_BUNCHED_S = 0.05
_MOST_HELD_UP = 0.2  # of a device's messages. One that waits for the translator until the next has come makes no sample
_FEED_SIGNALS = [{"quantity": "current_a", "path": "amps"}, {"quantity": "voltage_v", "path": "volts"}]


class _Sender:
    """Publishes at QoS 0 in a thread, whether or not it is connected."""

    def __init__(self, deployment, pack, login):
        self._deployment, self.enrolled, self._prefix = deployment, pack, login["topic_prefix"]
        self.sent_s, self._stopping = [], threading.Event()
        self._thread = threading.Thread(target=self._publish_until_stopped)
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.username_pw_set(login["username"], login["password"])
        self._client.reconnect_delay_set(0.2, 0.5)

    def __enter__(self):
        self._client.connect_async("127.0.0.1", self._deployment.links["units-broker"].port)
        self._client.loop_start()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._client.disconnect()
        self._client.loop_stop()

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def is_heard(self):
        return (self._deployment.ask(f"/v1/packs/{self.enrolled['id']}") or {}).get("samples_stored")

    def finish(self, outages_s):
        """Wait until its last message is stored, and those that are delivered again. It repeats a lost last one."""
        redelivered_s = time.time() + _REDELIVERY_S

        def has_arrived():
            items = self._deployment.telemetry(self.enrolled)
            if items and _number(items[-1]) == len(self.sent_s) - 1:
                return not self.missing(items, outages_s) or time.time() > redelivered_s or time.sleep(0.2)
            if time.time() - self.sent_s[-1] > _FRAMED_S:
                self._publish_next()
            return time.sleep(0.2)

        self._deployment.until(has_arrived, f"{self.enrolled['id']} to be heard again")

    def check(self, items, times_s, outages_s):
        """`outages_s` are the start and end of each fault that kept messages from the translator."""
        numbers, sent_s = np.array([_number(item) for item in items]), np.array(self.sent_s)
        assert (np.diff(numbers) > 0).all(), f"{self.enrolled['id']} has samples twice or out of order: {numbers}"
        for number, item in zip(numbers, items, strict=True):
            assert item["voltage_v"] == _moment(number).cells_v
        unexplained = self.missing(items, outages_s)
        self._check_promise(times_s, sent_s[numbers], unexplained)
        return len(unexplained)

    def missing(self, items, outages_s):
        """The messages that are not stored, and that no outage explains."""
        return [
            number
            for before, after in itertools.pairwise(map(_number, items))
            for number in range(before + 1, after)
            if not any(
                self.sent_s[before] <= end_s and start_s <= min(self.sent_s[after], self.sent_s[number] + _IN_FLIGHT_S)
                for start_s, end_s in outages_s
            )
        ]

    def _publish_until_stopped(self):
        while not self._stopping.wait(_EVERY_S):
            self._publish_next()

    def _publish_next(self):
        self.sent_s.append(round(time.time(), 3))
        self._publish(_moment(len(self.sent_s) - 1))


class Device(_Sender):
    """A WiCAN. It sends no times, and the broker retains its last message for whoever subscribes anew."""

    def __init__(self, deployment):
        pack = deployment.enrol(id="device", cells=2, source="wican")
        super().__init__(deployment, pack, pack["mqtt"])

    def _publish(self, moment):
        for topic, payload in stand_in("wican")(moment):
            self._client.publish(f"{self._prefix}/{topic}", payload, retain=True)

    def _check_promise(self, times_s, sent_s, unexplained):
        assert np.diff(times_s).min() >= _BUNCHED_S - 0.001, "the device's samples are bunched"
        delays_s = times_s - sent_s
        assert -2 * _BUNCHED_S < delays_s.min() <= delays_s.max() < _IN_FLIGHT_S, f"its times are off by {delays_s}"
        assert len(unexplained) <= _MOST_HELD_UP * len(self.sent_s), f"the device lost messages {unexplained}"


class Feed(_Sender):
    """A fleet's feed that names its vehicle and gives its own times, so a message that was held up still counts."""

    def __init__(self, deployment):
        pack = deployment.enrol(id="fed", cells=2)
        mapping = {"signals": _FEED_SIGNALS, "battery_path": "vehicle", "time_path": "time"}
        feed = deployment.http.post(f"/v1/fleets/{pack['fleet']}/feeds", json={"mapping": mapping}).raise_for_status()
        super().__init__(deployment, pack, feed.json()["mqtt"])

    def _publish(self, moment):
        message = {"vehicle": "fed", "time": self.sent_s[-1], "amps": moment.current_a, "volts": moment.cells_v}
        self._client.publish(f"{self._prefix}/vehicles", json.dumps(message))

    def _check_promise(self, times_s, sent_s, unexplained):
        np.testing.assert_allclose(times_s, sent_s, rtol=0, atol=1e-4)
        assert not unexplained, f"the feed lost what it sent at {[self.sent_s[number] for number in unexplained]}"


def _moment(number):
    cells_v = [round(3.9 - 0.01 * (number % steps), 2) for steps in (2, 3)]
    return Moment(number * _EVERY_S, round(_FIRST_A + number * _STEP_A, 2), cells_v, 21)


def _number(item):
    return round((item["current_a"] - _FIRST_A) / _STEP_A)
