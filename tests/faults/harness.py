"""Vehicle units, a device and a feed publish while the backend's processes are killed and its connections are cut.

Afterwards each unit's samples must be stored once, and all that was derived must equal an undisturbed run's.
Everything runs on loopback, and only processes that the harness started are killed.
"""

import contextlib
import random
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from urllib.parse import urlsplit

import httpx
import numpy as np
import psutil

from cellfleet.app.embedded.broker import BACKEND_USER
from cellfleet.app.embedded.files import free_port
from cellfleet.app.embedded.postgres import Postgres
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.store.database import connect, is_reachable, run
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.fleet import Life, SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign, Fault, PackDesign, join
from tests.faults.devices import Device, Feed
from tests.faults.proxy import Proxy
from tests.servers import ADMIN_KEY, DAY_S, Backend, clean_environment, wait_for

KILLS = ("receiver", "worker", "broker", "postgres")
LINKS = ("units-broker", "receiver-broker", "receiver-postgres", "worker-postgres")
PACKS = (
    SimulatedPack("nmc", "car", PackDesign("nmc", 12), faults=(Fault("sense-wire", 4, day=1),), seed=1, hour=7),
    SimulatedPack("lfp", "van", PackDesign("lfp", 4), seed=2, hour=7),
    SimulatedPack("starter", "taxi", BatteryDesign(sample_s=10), seed=3, hour=6),
)

# These two find their chemistry and teach each other, which takes longer than a few faults do.
LEARNERS = tuple(
    SimulatedPack(f"learner-{seed}", "bus", PackDesign("nmc", 2), seed=seed, hour=7, type="bus") for seed in (4, 5)
)

_BEFORE_THE_TRANSLATOR = ("broker", "units-broker")  # only these faults may lose what a device or a feed sends
_TYPE = "/v1/fleets/depot/types/bus"
_PUBLISH_EVERY_S, _SIMULATED_STEP_S = 0.4, 90
_OVERLAP_SHARE = 0.4  # of faults that come before the backend has recovered from the last
_LONGEST_RECOVERY_S = 300
_BY_THE_CLOCK = ("silent", "unusable_data")  # alerts that jobs raise by the server's clock, and not from the samples


@dataclass
class Outcome:
    faults: Counter
    samples: int
    frames: int
    estimates: int
    recoveries_s: list[float]
    versions_learned: int
    messages: dict[str, Counter]  # of the device and the feed: sent, stored, and held up


class Deployment(Backend):
    """Each service in a process of its own, with a proxy on each link."""

    def __init__(self, folder, engine, stack):
        self.folder, self._engine = folder, engine
        self.supervisor = stack.enter_context(Supervisor(folder))
        postgres = Postgres(folder)
        self.database_url, self._mqtt_port, self._http_port = postgres.url, free_port(), free_port()
        ports = {"broker": self._mqtt_port, "postgres": urlsplit(postgres.url).port}
        self.links = {name: stack.enter_context(contextlib.closing(Proxy(ports[name.split("-")[1]]))) for name in LINKS}
        self.children = {"postgres": self.supervisor.add(postgres.child())}
        self.until(lambda: is_reachable(postgres.url), "Postgres")
        for service in ("broker", "receiver", "worker", "api"):
            self.children[service] = self.supervisor.add(self._service(service))
        url, headers = f"http://127.0.0.1:{self._http_port}", {"Authorization": f"Bearer {ADMIN_KEY}"}
        self.http = stack.enter_context(httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False))
        self.until(lambda: self.ask("/readyz"), "the backend to be ready")

    def until(self, condition, what):
        return wait_for(lambda: self.supervisor.tend() or condition(), _LONGEST_RECOVERY_S, what)

    def pause(self, seconds):
        end_s = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= end_s, "a pause")

    def ask(self, path):
        """The answer, or None while the API cannot give one."""
        with contextlib.suppress(httpx.TransportError):
            answer = self.http.get(path)
            return answer.json() if answer.is_success else None

    def tell(self, method, path, **arguments):
        """Whether the API took the request."""
        with contextlib.suppress(httpx.TransportError):
            return self.http.request(method, path, **arguments).is_success

    def telemetry(self, pack):
        return _all_pages(self, f"/v1/packs/{pack['id']}/telemetry")

    def kill(self, name, chance):
        """Postgres dies whole, as in a power cut, or only its first process does."""
        victims = self.until(lambda: self._running(name), f"{name} to run")
        for victim in victims if chance.random() < 0.5 else victims[:1]:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()

    def cut(self, link, chance):
        self.links[link].swallow(*chance.choice([(), ("requests",), ("answers",), ("requests", "answers")]))
        self.pause(chance.uniform(0.3, 2))
        self.links[link].reset()

    def _running(self, name):
        with contextlib.suppress(psutil.Error):
            if self.children[name].process.poll() is None:
                process = psutil.Process(self.children[name].process.pid)
                # The broker is the child of the process that keeps its credentials.
                return process.children() if name == "broker" else [process, *process.children()]
        return None

    def _service(self, name):
        database = urlsplit(self.database_url)
        database_port = self.links[f"{name}-postgres"].port if f"{name}-postgres" in LINKS else database.port
        mqtt_port = self.links["receiver-broker"].port if name == "receiver" else self._mqtt_port
        settings = {
            "ADMIN_KEY": ADMIN_KEY,
            "DATA_DIR": self.folder,
            "DATABASE_URL": self.database_url.replace(f":{database.port}/", f":{database_port}/"),
            "MQTT_URL": f"mqtt://{BACKEND_USER}:password-for-tests@127.0.0.1:{mqtt_port}",
            "MQTT_PORT": self._mqtt_port,
            "HTTP_PORT": self._http_port,
            "BROKER_ENGINE": self._engine,
        }
        environment = clean_environment() | {f"CELLFLEET_{key}": str(value) for key, value in settings.items()}
        command = [sys.executable, "-m", "cellfleet", name]
        return Child(name, command, {"env": environment}, log_file=self.folder / f"{name}.log")


class Vehicle:
    """A simulated pack whose unit publishes in a thread until it is told to stop."""

    def __init__(self, deployment, pack, stack):
        self.pack = pack
        model = {"model": "auto", "type": pack.type} if pack.type else {"model": pack.chemistry}
        self.enrolled = deployment.enrol(id=pack.id, **model, **pack.spec.model_dump(exclude_defaults=True))
        secret = self.enrolled["mqtt"]
        broker = Broker(
            "127.0.0.1", deployment.links["units-broker"].port, False, secret["username"], secret["password"]
        )
        spool = deployment.folder / f"{pack.id}.spool"
        self.unit = stack.enter_context(Unit(spool, broker, secret["topic"], frame_s=0, receipt_timeout_s=3))
        self._life, self._sent, self._stopping = Life(pack, DAY_S), [], threading.Event()
        self._thread = threading.Thread(target=self._publish)

    @property
    def sent(self):
        return join(self._sent)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()

    def _publish(self):
        clock_s = DAY_S
        while not self._stopping.wait(_PUBLISH_EVERY_S):
            while not len((recording := self._life.until(clock_s := clock_s + _SIMULATED_STEP_S)).samples):
                assert not recording.captures
            self.unit.add(recording.samples, *recording.captures)
            self._sent.append(recording)


def run_faults(folder, engine, count, seed, report=lambda text: None, packs=PACKS):
    """Every kind of fault comes once, in a seeded order, before any comes again."""
    chance, faults, recoveries_s = random.Random(seed), [], []
    while len(faults) < count:
        faults += chance.sample(KILLS + LINKS, len(KILLS + LINKS))
    taken_back, outages_s = [], []
    with contextlib.ExitStack() as stack:
        deployment = Deployment(folder, engine, stack)
        vehicles = [Vehicle(deployment, pack, stack) for pack in packs]
        senders = [stack.enter_context(kind(deployment)) for kind in (Device, Feed)]
        with contextlib.ExitStack() as publishing:
            for vehicle in vehicles:
                publishing.enter_context(vehicle)
            _recover(deployment, vehicles)
            deployment.until(lambda: all(each.is_heard() for each in senders), "the device and the feed")
            for number, fault in enumerate(faults[:count], 1):
                deployment.pause(chance.uniform(0.1, 1))
                _start_background_work(deployment, chance.choice(vehicles), chance, taken_back)
                report(f"{number}: {'kill -9' if fault in KILLS else 'cut'} {fault}")
                began_s = time.time()
                (deployment.kill if fault in KILLS else deployment.cut)(fault, chance)
                if fault in _BEFORE_THE_TRANSLATOR:
                    outages_s.append((began_s, time.time()))
                if chance.random() > _OVERLAP_SHARE or number == count:
                    recoveries_s.append(_recover(deployment, vehicles))
        deployment.until(lambda: all(each.unit.flush(0) for each in vehicles), "the last receipts")
        for path, span in taken_back:  # those that a fault cut short
            deployment.until(lambda path=path, span=span: deployment.tell("DELETE", path, params=span), "taking back")
        learned = _pin_what_was_learned(deployment) if any(pack.type for pack in packs) else 0
        calm = [_publish_again(deployment, vehicle, stack) for vehicle in vehicles]
        for sender in senders:
            sender.stop()
        estimates = sum(_check(deployment, *pair) for pair in zip(vehicles, calm, strict=True))
        messages = {each.enrolled["id"]: _check_sender(deployment, each, outages_s) for each in senders}
        samples = sum(len(vehicle.sent.samples) for vehicle in vehicles)
        frames = sum(vehicle.unit.status().stored for vehicle in vehicles)
    return Outcome(Counter(faults[:count]), samples, frames, estimates, recoveries_s, learned, messages)


def _pin_what_was_learned(deployment):
    """A version depends on when its study ran, so the undisturbed packs are given the same one."""
    deployment.until(lambda: not deployment.get(_TYPE)["learning"], "learning to end")
    version = deployment.get(_TYPE)["version"] or 0
    assert deployment.tell("PUT", f"{_TYPE}/pin", json={"version": version})
    return version


def _start_background_work(deployment, vehicle, chance, taken_back):
    """Something for the next fault to hit that leaves the estimates as they were: a recompute, or a mistake undone."""
    path, kind = f"/v1/packs/{vehicle.pack.id}", chance.choice(("recompute", "setting", "mistake"))
    if kind == "recompute":
        deployment.tell("POST", f"{path}/recompute")
    elif kind == "setting":  # which no estimate depends on
        deployment.tell("PATCH", path, json={"case_width_mm": chance.randint(1, 2000)})
    else:
        late = {"time": [DAY_S - 3600], "current_a": [1], "voltage_v": [[3.3] * vehicle.pack.spec.cells]}
        deployment.tell("POST", f"{path}/telemetry", json=late)
        deployment.pause(chance.uniform(0, 0.5))
        span = {"to": datetime.fromtimestamp(DAY_S - 1, UTC).isoformat()}
        if not deployment.tell("DELETE", f"{path}/telemetry", params=span):
            taken_back.append((f"{path}/telemetry", span))


def _recover(deployment, vehicles):
    """Seconds until what each unit had taken by now shows in the estimates."""
    began_s = time.monotonic()
    for vehicle in vehicles:
        wanted_s = max(vehicle.unit.newest_time_s, DAY_S)

        def has_caught_up(vehicle=vehicle, wanted_s=wanted_s):
            time.sleep(0.1)
            latest = (deployment.ask(f"/v1/packs/{vehicle.pack.id}") or {}).get("latest_at")
            return latest and _seconds(latest) > wanted_s

        deployment.until(has_caught_up, f"{vehicle.pack.id} to recover; the logs are in {deployment.folder}")
    return time.monotonic() - began_s


def _seconds(text):
    return np.datetime64(text.rstrip("Z"), "ms").astype(np.int64) / 1000


def _publish_again(deployment, vehicle, stack):
    sent, calm = vehicle.sent, Vehicle(deployment, replace(vehicle.pack, id=f"calm-{vehicle.pack.id}"), stack)
    calm.unit.add(sent.samples, *sent.captures)
    return calm


def _check(deployment, vehicle, calm):
    """Returns the number of estimates that were compared."""
    deployment.until(lambda: calm.unit.flush(0.5), "the undisturbed run")
    assert vehicle.unit.status().set_aside == 0
    if vehicle.pack.type:
        deployment.settle(calm.enrolled)
        deployment.until(lambda: _follows_its_type(deployment, vehicle, calm), "the type's model")
    _check_samples(deployment, deployment.settle(vehicle.enrolled), vehicle.sent)
    return _compare(deployment, vehicle.enrolled, calm.enrolled)


def _check_sender(deployment, sender, outages_s):
    """Its estimates must be those of the samples that were stored."""
    sender.finish(outages_s)
    pack, items = deployment.settle(sender.enrolled), deployment.telemetry(sender.enrolled)
    times_s = [_seconds(item["time"]) for item in items]
    held_up = sender.check(items, np.array(times_s), outages_s)
    assert pack["samples_stored"] == len(items) and _readings_stored(deployment, pack) == len(items) * pack["cells"]
    assert not deployment.get("/v1/set-aside", pack=pack["id"])["items"]
    calm = deployment.enrol(id=f"calm-{pack['id']}", cells=pack["cells"])
    deployment.send(calm, {name: [item[name] for item in items] for name in items[0]} | {"time": times_s})
    assert _compare(deployment, pack, calm)
    return Counter(sent=len(sender.sent_s), stored=len(items), held_up=held_up)


def _compare(deployment, pack, calm):
    disturbed, undisturbed = (_derived(deployment, deployment.settle(each)) for each in (pack, calm))
    for name, expected in undisturbed.items():
        assert disturbed[name] == expected, f"{name} of {pack['id']} differs from the undisturbed run's"
    return sum(len(items) for name, items in undisturbed.items() if name.endswith("every 30 s"))


def _follows_its_type(deployment, *vehicles):
    time.sleep(0.5)
    makers = {deployment.get(f"/v1/packs/{each.pack.id}/cells/1")["modelled_by"] for each in vehicles}
    return len(makers) == 1 and not deployment.get(_TYPE)["learning"]


def _check_samples(deployment, pack, sent):
    items = deployment.telemetry(pack)
    assert pack["samples_stored"] == len(items) == len(sent.samples)
    np.testing.assert_array_equal([_seconds(item["time"]) for item in items], sent.samples.time_s)
    for name in ("current_a", "voltage_v", "temperature_c"):
        stored = np.reshape([item[name] for item in items], (len(items), -1))
        np.testing.assert_array_equal(stored, getattr(sent.samples, name))
    captured = sum(len(each.voltage_v) for each in sent.captures)
    assert _readings_stored(deployment, pack) == sent.samples.voltage_v.size + captured


def _readings_stored(deployment, pack):
    """The API merges repeats, so only the table shows whether a sample is stored twice."""
    engine = connect(deployment.database_url)
    with engine.connect() as connection:
        readings = run(connection, "SELECT sum(readings) FROM frames WHERE pack_id = :id", id=pack["id"]).scalar()
    engine.dispose()
    return readings


def _derived(deployment, pack):
    path = f"/v1/packs/{pack['id']}"
    derived = {"the latest state": deployment.get(f"{path}/cells", beliefs=True)["items"]}
    for cell in range(1, pack["cells"] + 1):
        for name, points in (("every 30 s", 100_000), ("thinned", 20)):
            history = deployment.get(f"{path}/cells/{cell}/history", points=points, beliefs=True)
            derived[f"cell {cell}'s history {name}"] = history["items"]
    alerts = _all_pages(deployment, "/v1/alerts", pack=pack["id"])
    episodes = [[alert[name] for name in ("started_at", "kind", "cell", "severity", "ended_at")] for alert in alerts]
    return derived | {"the alerts": sorted(str(each) for each in episodes if each[1] not in _BY_THE_CLOCK)}


def _all_pages(deployment, path, **parameters):
    items, cursor = [], {}
    while cursor is not None:
        page = deployment.get(path, limit=1000, **parameters, **cursor)
        items += page["items"]
        cursor = {"cursor": page["next"]} if page["next"] else None
    return items
