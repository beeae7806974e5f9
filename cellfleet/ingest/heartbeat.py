"""A process's sign of life in the database, with its counters. Readiness and metrics are read from it."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Mapping

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.store import services


def service_name(kind: services.Kind, number: int) -> str:
    return f"{kind}@{socket.gethostname()}:{number}"


class Heartbeat:
    def __init__(self, engine: Engine, kind: services.Kind, figures: Mapping[str, float], port: int = 0) -> None:
        # A service with a port of its own keeps its name across restarts, and so replaces its old beat.
        self.name = service_name(kind, port or os.getpid())
        self._engine, self._kind, self._figures = engine, kind, figures
        self._due_s = 0.0

    def beat(self, now: bool = False) -> None:
        """Cheap to call often: it writes only when a beat is due."""
        if now or time.monotonic() >= self._due_s:
            with self._engine.begin() as connection:
                services.beat(connection, self._kind, self.name, dict(self._figures))
            self._due_s = time.monotonic() + services.BEAT_S

    def beat_until(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with contextlib.suppress(SQLAlchemyError):
                self.beat(now=True)
            stop.wait(services.BEAT_S)
        self.leave()

    def leave(self) -> None:
        self._due_s = 0.0
        # Without the database nobody can read the old beat either, and it soon expires.
        with contextlib.suppress(SQLAlchemyError), self._engine.begin() as connection:
            services.leave(connection, self.name)


def database_fault(error: SQLAlchemyError) -> str:
    """The driver's first line, without the statement."""
    return str(getattr(error, "orig", None) or error).partition("\n")[0]
