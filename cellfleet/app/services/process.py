"""What every long-running process does first: set up logs, stop on a signal, and reach the database."""

import json
import logging
import os
import signal
import sys
import threading
import time
from datetime import UTC, datetime

from sqlalchemy import Engine
from sqlalchemy.exc import OperationalError

from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.heartbeat import database_fault
from cellfleet.migrations import migrate

# Every service is safe to kill, so one that cannot finish its batch in this time just ends.
GRACE_S = 8
_DATABASE_WAIT_S = 30
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, service: str, as_json: bool) -> None:
        super().__init__()
        self._service, self._as_json = service, as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        extra = {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            head = {"time": when, "level": record.levelname.lower(), "service": self._service}
            tail = {"trace": trace} if trace else {}
            return json.dumps(head | {"message": record.getMessage()} | extra | tail, default=str)
        details = "".join(f" {name}={value!r}" for name, value in extra.items())
        line = f"{when[11:19]} {record.levelname:<7} {self._service}: {record.getMessage()}{details}"
        return f"{line}\n{trace}".strip()


def set_up_logs(service: str, settings: Settings) -> None:
    handler = logging.StreamHandler()
    as_json = settings.log_format == "json" if settings.log_format else not sys.stderr.isatty()
    handler.setFormatter(_Formatter(service, as_json))
    # Libraries stay at warnings: below that some of them log URLs, which may hold secrets.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("cellfleet").setLevel(settings.log_level.upper())


def stop_on_signal(grace_s: float = GRACE_S) -> threading.Event:
    stop = threading.Event()

    def begin_stopping(*_: object) -> None:
        # From a thread: the signal may have come while this one held the event's lock.
        threading.Thread(target=stop_then_exit, daemon=True).start()

    def stop_then_exit() -> None:
        stop.set()
        time.sleep(grace_s)
        os._exit(0)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, begin_stopping)
    return stop


def open_database(settings: Settings, wait_s: float = _DATABASE_WAIT_S) -> Engine:
    """Connect and migrate, waiting for a database that is still starting."""
    engine, deadline_s = settings.engine(), time.monotonic() + wait_s
    while True:
        try:
            migrate(engine)
            return engine
        except OperationalError as error:
            if time.monotonic() > deadline_s or "password authentication failed" in str(error):
                raise InputError(f"cannot use the database: {database_fault(error)}") from None
            time.sleep(0.2)
