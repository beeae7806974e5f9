"""A real Mosquitto, and a stand-in for the backend that answers as each test tells it to."""

import getpass
import socket
import subprocess
import threading

import numpy as np

from cellfleet.app.embedded.files import free_port
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.ingest.formats.frames import decode_frame
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import RECEIPTS, Receipt, frame_id, receipts_topic, telemetry_topic
from tests.servers import wait_for

TOPIC = telemetry_topic("fleet", "pack")
START_S = 1_700_000_000.0


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def noise(rows, cells=3, first=0):
    """Samples a second apart that do not compress."""
    random = np.random.default_rng(first)
    time_s = START_S + first + np.arange(rows)
    return Samples(
        time_s, random.normal(0, 50, (rows, 1)), random.uniform(3, 4, (rows, cells)), np.empty((rows, 0))
    ).rounded()


class Mosquitto:
    def __init__(self, program, folder, settings=""):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.broker = Broker.from_url(self.url)
        file = folder / "mosquitto.conf"
        file.write_text(f"user {getpass.getuser()}\nallow_anonymous true\nlistener {self.port} 127.0.0.1\n{settings}")
        self._command, self._process = [program, "-c", file], None

    def start(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        wait_for(lambda: listens(self.port))

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()


class StandIn:
    """`answer` takes a payload and gives a receipt's status, or None for silence."""

    def __init__(self, broker, answer=lambda payload: "stored"):
        self.answer, self.heard, self.stored = answer, [], {}
        subscribed = threading.Event()
        self.client = broker.client("backend")
        self.client.on_connect = lambda client, *_: client.subscribe(TOPIC, 1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._on_message
        self.client.connect(broker.host, broker.port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def frames(self):
        return [decode_frame(payload) for payload in list(self.stored.values())]

    def samples(self):
        return merge([frame for frame in self.frames() if isinstance(frame, Samples)])

    def _on_message(self, client, _, message):
        status = self.answer(message.payload)
        self.heard.append(message.payload)
        if status == "stored":
            self.stored[frame_id(message.payload)] = message.payload
        if status:
            receipt = Receipt(frame=frame_id(message.payload), status=status, reason="the test says so")
            client.publish(receipts_topic(TOPIC), RECEIPTS.dump_json([receipt]))
