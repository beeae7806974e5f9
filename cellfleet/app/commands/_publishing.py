"""The flags that say where the backend is, and how the commands that publish to it stop."""

import logging
import re
import signal
import sys
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.services.enrolment import Credential
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.topics import ID_PATTERN
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.uplink import WINDOW_FRAMES

DEFAULT_URL = "http://127.0.0.1:8000"
DEFAULT_MQTT_URL = "mqtt://127.0.0.1:1883"
DEFAULT_PATIENCE_S = 60.0

_PANEL = "The backend"

UrlFlag = Annotated[
    str,
    typer.Option(
        "--url",
        envvar="CELLFLEET_URL",
        help="The REST API. Its key is read from CELLFLEET_ADMIN_KEY.",
        rich_help_panel=_PANEL,
    ),
]
MqttUrlFlag = Annotated[
    str,
    typer.Option(
        "--mqtt-url", envvar="CELLFLEET_MQTT_URL", help="The broker. `mqtts://` is TLS.", rich_help_panel=_PANEL
    ),
]
CaFileFlag = Annotated[
    Path | None,
    typer.Option(
        "--ca-file",
        envvar="CELLFLEET_MQTT_CA_FILE",
        exists=True,
        dir_okay=False,
        help="Trust this authority for TLS, and not the system's.",
        rich_help_panel=_PANEL,
    ),
]
CredentialFlag = Annotated[
    Path | None,
    typer.Option(
        "--credential",
        envvar="CELLFLEET_CREDENTIAL_FILE",
        help="A file with the answer of `POST /v1/packs`.",
        rich_help_panel=_PANEL,
    ),
]
PatienceFlag = Annotated[
    float, typer.Option(min=0, help="Give up when no receipt has come for this long.", rich_help_panel=_PANEL)
]


def signed_in(broker: Broker, credential: Credential) -> Broker:
    return replace(broker, username=credential.username, password=credential.password)


def checked_id(name: str, flag: str) -> str:
    if not re.fullmatch(ID_PATTERN, name):
        raise InputError(f"{flag} takes 1 to 64 letters, digits, '-' and '_', not {name!r}")
    return name


def keep_pace(unit: Unit, patience_s: float) -> None:
    """Stay just ahead of the receipts, so that a progress bar shows what has arrived."""
    if not unit.wait(WINDOW_FRAMES, patience_s):
        raise _stalled(unit, patience_s)


def finish(units: Sequence[Unit], patience_s: float) -> None:
    """Raise unless the backend has stored every frame."""
    for unit in units:
        if not unit.flush(patience_s):
            raise _stalled(unit, patience_s)
    if set_aside := sum(unit.status().set_aside for unit in units):
        raise InputError(f"the backend set aside {set_aside} frame(s), for the reasons above")


def _stalled(unit: Unit, patience_s: float) -> InputError:
    status = unit.status()
    cause = status.problem or "the broker takes the frames, but the backend does not answer"
    return InputError(f"{status.waiting} frame(s) have had no receipt for {patience_s:g} s: {cause}")


def run_in_foreground(exit_status: int = 0) -> threading.Event:
    """Log to standard error, and on SIGTERM or Ctrl-C clean up and end with this status.

    An interrupt that lands in numba's compiler can be swallowed, so loops also check the returned flag.
    """
    stopping = threading.Event()

    def stop(*_: object) -> None:
        stopping.set()
        raise SystemExit(exit_status)

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("cellfleet: %(message)s"))
    logging.getLogger("cellfleet").addHandler(handler)
    logging.getLogger("cellfleet").setLevel(logging.INFO)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    return stopping
