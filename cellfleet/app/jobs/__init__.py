"""Periodic work. Each module here has `PERIOD_S` and `run(engine, settings)`, and every worker runs them all.

A lock lets only one worker at a time into a job, but each keeps its own clock: a job must be safe to
run more often than its period.
"""

import importlib
import logging
import pkgutil
import threading
from types import ModuleType

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.app.settings import Settings
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.store.database import try_lock

_log = logging.getLogger(__name__)


def start(engine: Engine, settings: Settings, stop: threading.Event) -> None:
    """Give each job a thread, so that a slow one delays neither the others nor the estimates."""
    for module in pkgutil.iter_modules(__path__):
        job = importlib.import_module(f"{__name__}.{module.name}")
        threading.Thread(target=_repeat, args=(job, engine, settings, stop), daemon=True).start()


def _repeat(job: ModuleType, engine: Engine, settings: Settings, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            with engine.begin() as connection:
                if try_lock(connection, job.__name__):
                    job.run(engine, settings)
        except SQLAlchemyError as error:
            _log.warning("%s will be tried again: %s", job.__name__, database_fault(error))
        except Exception:
            _log.exception("%s failed", job.__name__)
        stop.wait(job.PERIOD_S)
