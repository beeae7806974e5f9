"""Everything on one machine: the embedded services that are needed, and our own processes."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import httpx
from pydantic import SecretStr

from cellfleet.app.embedded import broker, files, postgres
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.services.process import GRACE_S, open_database, stop_on_signal
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import is_reachable

_LONGEST_START_S = 300
_MOST_FAILED_STARTS = 8
# Long enough for every child to stop in its turn.
_STOP_GRACE_S = 90


class StoppedError(Exception):
    """A signal to stop came before all had started."""


@dataclass
class Stack:
    settings: Settings
    supervisor: Supervisor
    stop: threading.Event

    @property
    def url(self) -> str:
        scheme = "https" if self.settings.tls_cert else "http"
        return f"{scheme}://{files.own_address(self.settings.host, self.settings.http_port)}"

    def add(self, name: str, *arguments: str | Path, stop_order: int = 1) -> None:
        """Run one of our own commands as a child."""
        # The maths is small and runs per pack. Threads inside NumPy would only fight our processes for cores.
        environment = {"OPENBLAS_NUM_THREADS": "1", "CELLFLEET_URL": self.url}
        environment = self.settings.environment() | environment
        # -P keeps the working folder, which may hold anything, off the import path.
        command = [sys.executable, "-P", "-m", "cellfleet", *arguments]
        options = {"env": environment}
        self.supervisor.add(Child(name, command, options, stop_wait_s=GRACE_S + 4, stop_order=stop_order))

    def wait_until(self, is_done: Callable[[], bool], what: str) -> None:
        deadline_s = time.monotonic() + _LONGEST_START_S
        while not is_done():
            self.supervisor.tend()
            for child in self.supervisor.children:
                if child.starts > _MOST_FAILED_STARTS:
                    raise InputError(f"{child.name} keeps failing to start{child.last_words()}")
            if time.monotonic() > deadline_s:
                raise InputError(f"{what} within {_LONGEST_START_S} s; the logs are in {self.settings.data_dir}")
            if self.stop.wait(0.1):
                raise StoppedError

    def is_ready(self) -> bool:
        try:
            # Our own server, on this machine, and nothing secret is sent: its certificate need not name it.
            return httpx.get(f"{self.url}/readyz", verify=False, trust_env=False).is_success
        except httpx.TransportError:
            return False

    def run(self) -> None:
        while not self.stop.wait(0.1):
            self.supervisor.tend()

    def _change(self, **changes: object) -> None:
        self.settings = self.settings.model_copy(update=changes)

    def start_database(self) -> None:
        if self.settings.database_url is None:
            cluster = postgres.Postgres(self.settings.data_dir)
            self.supervisor.add(cluster.child())
            self._change(database_url=SecretStr(cluster.url))
            self.wait_until(lambda: is_reachable(cluster.url), "the database did not start")

    def start_services(self) -> None:
        settings = self.settings
        if settings.admin_key is None:
            self._change(admin_key=SecretStr(files.kept_secret(settings.data_dir / "admin-key")))
        for number in range(1, settings.workers + 1):
            self.add(f"worker-{number}", "worker")
        if settings.mqtt_url is None:
            url = broker.local_url(settings, files.kept_secret(settings.data_dir / "broker-password"))
            self._change(mqtt_url=SecretStr(url), mqtt_ca_file=settings.tls_cert)
            self.add("broker", "broker", stop_order=2)
        self.add("receiver", "receiver")
        self.add("api", "api")
        self.wait_until(self.is_ready, "the receiver did not reach the broker")


@contextlib.contextmanager
def _with_database(settings: Settings, stop: threading.Event) -> Iterator[Stack]:
    """Alone in its data folder. Leaving it stops all that was started."""
    os.umask(0o077)
    settings = settings.model_copy(update={"data_dir": settings.data_dir.expanduser().resolve()})
    with files.occupy(settings.data_dir), Supervisor(settings.data_dir) as supervisor:
        stack = Stack(settings, supervisor, stop)
        stack.start_database()
        yield stack


@contextlib.contextmanager
def started(settings: Settings) -> Iterator[Stack]:
    """Everything, ready for frames."""
    with _with_database(settings, stop_on_signal(_STOP_GRACE_S)) as stack:
        _check_ports(settings)
        open_database(stack.settings).dispose()
        stack.start_services()
        yield stack


@contextlib.contextmanager
def database(settings: Settings) -> Iterator[str]:
    """The database's URL. The embedded one is started for the while, unless it is running."""
    running = postgres.last_url(settings.data_dir.expanduser())
    if settings.database_url:
        yield settings.secret("database_url")
    elif running and is_reachable(running):
        yield running
    else:
        with _with_database(settings, threading.Event()) as stack:
            yield stack.settings.secret("database_url")


def _check_ports(settings: Settings) -> None:
    ports = {"--http-port": settings.http_port} | ({} if settings.mqtt_url else {"--mqtt-port": settings.mqtt_port})
    if len(set(ports.values())) < len(ports):
        raise InputError("--http-port and --mqtt-port must differ")
    for flag, port in ports.items():
        if not files.is_free(settings.host, port):
            raise InputError(f"cannot listen on {files.address(settings.host, port)}; choose another with {flag}")
