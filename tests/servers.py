"""Real servers for tests and benchmarks: Postgres, and a whole `cellfleet serve`."""

import contextlib
import json
import os
import queue
import secrets
import signal
import ssl
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from cellfleet.app.embedded.files import free_port
from cellfleet.app.embedded.postgres import Postgres
from cellfleet.app.embedded.supervisor import Supervisor
from cellfleet.ingest.formats.frames import encode_frame
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import RECEIPTS, frame_id
from cellfleet.store.database import is_reachable

ADMIN_KEY = "key-for-tests"
# A fixed day in the past, at midnight UTC, for frames that need no particular date.
DAY_S = 1_750_032_000.0
# Benchmarks time their waits, so they ask often. Tests raise this, since asking costs the server.
longest_poll_s = 0.05


def wait_for(condition, timeout_s=120, what="a condition"):
    """Poll until `condition` gives something true, and return that."""
    began_s = time.monotonic()
    while not (result := condition()):
        waited_s = time.monotonic() - began_s
        assert waited_s < timeout_s, f"waited {timeout_s} s for {what}"
        time.sleep(min(0.05 + waited_s / 10, longest_poll_s))
    return result


@contextlib.contextmanager
def running_postgres(programs=None, *flags):
    """Gives the URL of a new cluster without fsync: the embedded Postgres, or the one in the folder `programs`."""
    with tempfile.TemporaryDirectory() as name, Supervisor(folder := Path(name)) as supervisor:
        folder.chmod(0o711)  # under root it runs as `nobody`, and older versions need the whole path
        cluster = _OtherPostgres(folder, programs) if programs else Postgres(folder)
        child = cluster.child()
        child.command = [*child.command, "--fsync=off", *flags]
        supervisor.add(child)
        wait_for(lambda: is_reachable(cluster.url), what="Postgres")
        yield cluster.url


class _OtherPostgres(Postgres):
    """With that version's default settings, as someone's own server would have."""

    def __init__(self, folder, programs):
        super().__init__(folder)
        self._bin = programs
        self._locale = ["--locale=C.UTF-8"]
        self._settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": ""}


def clean_environment():
    """Without the settings of whoever runs the tests, which may name a real database."""
    return {name: value for name, value in os.environ.items() if not name.startswith("CELLFLEET_")}


def payload_of(frame):
    if isinstance(frame, dict):
        return json.dumps(frame).encode()
    return frame if isinstance(frame, bytes) else encode_frame(frame)


class Backend:
    """What a test does with a backend through its API. `http` is signed in as the admin."""

    http: httpx.Client

    def get(self, path, **parameters):
        answer = self.http.get(path, params=parameters or None)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def enrol(self, cells=3, model="nmc", capacity_ah=50.0, fleet="depot", **more):
        body = {"id": f"pack-{secrets.token_hex(4)}", "fleet": fleet, "model": model, "cells": cells}
        answer = self.http.post("/v1/packs", json=body | {"capacity_ah": capacity_ah} | more)
        assert answer.status_code == 201, answer.text
        return answer.json()

    def send(self, pack, *frames):
        """Over HTTP. A frame is Samples, a Capture, Estimates, a dict or bytes."""
        for frame in frames:
            answer = self.http.post(f"/v1/packs/{pack['id']}/telemetry", content=payload_of(frame))
            assert answer.status_code == 200, answer.text

    def settle(self, pack, timeout_s=180):
        """Wait until all that is stored has been estimated, and return the pack as it then is."""

        def settled():
            shown = self.get(f"/v1/packs/{pack['id']}")
            assert shown["error"] is None, shown["error"]
            return shown["frames_pending"] == 0 and shown

        return wait_for(settled, timeout_s, "the estimates")

    def history(self, pack, cell=1, **parameters):
        """As columns, with time_s in Unix seconds and NaN for null."""
        items = self.get(f"/v1/packs/{pack['id']}/cells/{cell}/history", **({"points": 100_000} | parameters))["items"]
        times = np.array([item["time"].rstrip("Z") for item in items], "datetime64[ms]")
        numeric = [name for name in (items[0] if items else []) if not name.endswith(("time", "_unknown", "_by"))]
        columns = {name: np.array([item[name] for item in items], float) for name in numeric}
        return columns | {"time_s": times.astype(np.int64) / 1000}

    def key(self, role, fleets=None):
        """Headers for a new key."""
        answer = self.http.post("/v1/keys", json={"name": f"a {role}", "role": role, "fleets": fleets})
        return {"Authorization": f"Bearer {answer.json()['key']}"}


class Server(Backend):
    """`cellfleet serve` as a user runs it. `settings` are CELLFLEET_* variables, in lower case."""

    def __init__(self, folder, command="serve", program=(sys.executable, "-m", "cellfleet"), ca_file=None, **settings):
        self.folder, self.data_dir, self.log = Path(folder), Path(folder) / "data", Path(folder) / "serve.log"
        self.http_port, self.mqtt_port = free_port(), free_port()
        secure = "s" if "tls_cert" in settings else ""
        self.url = f"http{secure}://127.0.0.1:{self.http_port}"
        self.mqtt_url = f"mqtt{secure}://127.0.0.1:{self.mqtt_port}"
        self.admin_key, self.ca_file = ADMIN_KEY, ca_file
        verify = ssl.create_default_context(cafile=ca_file) if ca_file else True
        settings = {"admin_key": ADMIN_KEY, "workers": 1} | settings
        self._environment = {f"CELLFLEET_{name.upper()}": str(value) for name, value in settings.items()}
        self._command = [*program, command, "--data-dir", self.data_dir]
        self._command += ["--http-port", str(self.http_port), "--mqtt-port", str(self.mqtt_port)]
        headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False, verify=verify)
        self.process = None

    @property
    def env(self):
        """For commands that talk to this server."""
        return {
            "CELLFLEET_URL": self.url,
            "CELLFLEET_ADMIN_KEY": ADMIN_KEY,
            "CELLFLEET_MQTT_URL": self.mqtt_url,
        }

    @property
    def database_url(self):
        return self._environment.get("CELLFLEET_DATABASE_URL") or (self.data_dir / "database-url").read_text().strip()

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            environment = clean_environment() | self._environment
            self.process = subprocess.Popen(self._command, env=environment, stdout=log, stderr=log, cwd=self.folder)
        try:
            wait_for(self.is_ready, what="the server to be ready")
        except BaseException:
            self.stop()
            raise
        return self

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/readyz").status_code == 200

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return self.process.wait(90)

    def children(self):
        """Process ids by name: postgres, broker, receiver, worker-1, api, and nats or mosquitto."""
        records = [self.data_dir / "children.json", self.data_dir / "broker/children.json"]
        found = [json.loads(record.read_text()) for record in records if record.exists()]
        return {name: entry[0] for record in found for name, entry in record.items()}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self.http.close()

    def publish(self, pack, *frames):
        """Over MQTT, with the pack's own credential. Waits for the receipts, and returns them."""
        with Vehicle(self.mqtt_url, pack["mqtt"], self.ca_file) as vehicle:
            return vehicle.publish(*frames)


class Vehicle:
    """A bare MQTT client with a pack's credential."""

    def __init__(self, url, credential, ca_file=None):
        self.credential, self._broker = credential, Broker.from_url(url, ca_file)
        self.client = self._broker.client(secrets.token_hex(8))
        self.client.username_pw_set(credential["username"], credential["password"])
        self.messages, self._answers = queue.Queue(), queue.Queue()
        self.client.on_connect = lambda _client, _data, _flags, reason, _: self._answers.put(reason)
        self.client.on_subscribe = lambda _client, _data, _id, reasons, _: self._answers.put(reasons[0])
        self.client.on_message = lambda _client, _data, message: self.messages.put(message)

    def __enter__(self):
        self.client.connect(self._broker.host, self._broker.port)
        self.client.loop_start()
        if (reason := self._answers.get(timeout=30)).is_failure:
            self.__exit__()
            raise ConnectionRefusedError(str(reason))
        assert not self.subscribe(self.credential["receipts_topic"]).is_failure
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def subscribe(self, topic, qos=0):
        self.client.subscribe(topic, qos)
        return self._answers.get(timeout=30)

    def publish(self, *frames):
        payloads = [payload_of(frame) for frame in frames]
        for payload in payloads:
            self.client.publish(self.credential["topic"], payload, 1)
        receipts = {}
        while not all(frame_id(payload) in receipts for payload in payloads):
            receipts |= {r.frame: r for r in RECEIPTS.validate_json(self.messages.get(timeout=60).payload)}
        return [receipts[frame_id(payload)] for payload in payloads]
