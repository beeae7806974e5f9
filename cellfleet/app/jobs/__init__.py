"""Periodic work. Each module here has `PERIOD_S` and `run(engine, settings)`, and every worker runs them all.

A lock lets only one worker at a time into a job, but each keeps its own clock: a job must be safe to
run more often than its period. One with `CAN_WAIT` gives way to a large fleet's live frames.
"""

import importlib
import logging
import pkgutil
import threading
import time
from collections.abc import Callable
from types import ModuleType

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.settings import Settings
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.store.database import try_lock

_BUSY_SHARE, _LONGEST_REST_S = 0.01, 60

_log = logging.getLogger(__name__)


def start(engine: Engine, settings: Settings, stop: threading.Event, is_busy: Callable[[], bool]) -> None:
    """Give each job a thread, so that a slow one delays neither the others nor the estimates."""
    for module in pkgutil.iter_modules(__path__):
        job = importlib.import_module(f"{__name__}.{module.name}")
        threading.Thread(target=_repeat, args=(job, engine, settings, stop, is_busy), daemon=True).start()


def _repeat(
    job: ModuleType, engine: Engine, settings: Settings, stop: threading.Event, is_busy: Callable[[], bool]
) -> None:
    while not stop.is_set():
        began_s = time.monotonic()
        try:
            with engine.begin() as connection:
                if try_lock(connection, job.__name__):
                    job.run(engine, settings)
        except SQLAlchemyError as error:
            _log.warning("%s will be tried again: %s", job.__name__, database_fault(error))
        except Exception:
            _log.exception("%s failed", job.__name__)
        stop.wait(rest_s(job, time.monotonic() - began_s, is_busy()))


def rest_s(job: ModuleType, took_s: float, is_busy: bool) -> float:
    gives_way = is_busy and getattr(job, "CAN_WAIT", False)
    return float(max(job.PERIOD_S, min(took_s / _BUSY_SHARE, _LONGEST_REST_S) * gives_way))
