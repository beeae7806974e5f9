"""`cellfleet replay`: publishes a recorded log as its vehicle would have."""

import math
import re
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import NewModelFlag, TypeFlag, model_of_new_pack, spec_of_log, with_pack_settings
from cellfleet.app.commands._progress import progress_bar
from cellfleet.app.services.client import Client
from cellfleet.app.services.enrolment import Credential, NewPack, read_credential
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSettings
from cellfleet.ingest.logs import LogOptions, stream_log
from cellfleet.vehicle import Broker, Unit

_INTERRUPTED = 130
_TICK_S = 0.5
_LONGEST_GAP_S = 600.0


@with_log_options
@with_pack_settings
def command(
    log: Annotated[Path, typer.Argument(help="Any log that `cellfleet inspect` understands.")],
    settings: PackSettings,
    options: LogOptions,
    pack: Annotated[str | None, typer.Option(help="The id to enrol. Default: the log's name.")] = None,
    fleet: Annotated[str, typer.Option(help="The fleet to enrol it in.")] = "replay",
    model: NewModelFlag = None,
    pack_type: TypeFlag = None,
    rotate: Annotated[
        bool, typer.Option("--rotate", help="If the pack exists, replace its credential and use the new one.")
    ] = False,
    speed: Annotated[float, typer.Option(help="Times real time. Gaps count as 10 min at most.")] = math.inf,
    credential: publishing.CredentialFlag = None,
    url: publishing.UrlFlag = publishing.DEFAULT_URL,
    mqtt_url: publishing.MqttUrlFlag = publishing.DEFAULT_MQTT_URL,
    ca_file: publishing.CaFileFlag = None,
    patience_s: publishing.PatienceFlag = publishing.DEFAULT_PATIENCE_S,
) -> None:
    """Publish a recorded log over MQTT, and wait until the backend has it all."""
    publishing.run_in_foreground(_INTERRUPTED)
    if not speed > 0:
        raise InputError("--speed must be above 0")
    if credential and (pack or model or pack_type or rotate or settings.model_fields_set):
        raise InputError("with --credential the pack is already enrolled: leave out --pack, --model and its settings")
    broker = Broker.from_url(mqtt_url, ca_file)
    with progress_bar(log.name) as progress, tempfile.TemporaryDirectory() as folder:
        pieces = stream_log(log, options, progress, on_clock=True)
        first = next(pieces)
        if credential:
            secret = read_credential(credential)
        else:
            with closing(Client.beside(url, broker)) as api:
                spec = spec_of_log(first, options, settings)
                pack_id = publishing.checked_id(pack or _id_from_name(log), "--pack")
                secret = _enrol(api, NewPack(pack_id, fleet, None, spec, type=pack_type), model, rotate)
        with Unit(Path(folder, "spool"), publishing.signed_in(broker, secret), secret.topic, frame_s=0) as unit:
            rows = _publish(unit, _paced(chain([first], pieces), speed), patience_s)
    readings = f"{first.cells} cell(s)" if first.cells else "the pack's totals"
    print(f"{rows:,} samples of {readings} delivered to {secret.topic}")


def _id_from_name(log: Path) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", Path(log.name.removesuffix(".gz")).stem)[:64]


def _enrol(api: Client, pack: NewPack, model: str | None, rotate: bool) -> Credential:
    if not api.exists(pack.id):
        return api.enrol(replace(pack, model=model_of_new_pack(pack.id, model)))
    if not rotate:
        raise InputError(
            f"pack {pack.id} exists: give its --credential, or another --pack, or --rotate to replace its"
            " credential (which cuts off a vehicle that uses the old one)"
        )
    return api.rotate(pack.id)


def _paced(pieces: Iterable[Samples], speed: float) -> Iterator[Samples]:
    if math.isinf(speed):
        yield from pieces
        return
    for piece in pieces:
        steps_s = np.diff(piece.time_s, prepend=piece.time_s[0]).clip(max=_LONGEST_GAP_S)
        due_s, done = time.monotonic() + steps_s.cumsum() / speed, 0
        while done < len(piece):
            time.sleep(_TICK_S)
            due = int(np.searchsorted(due_s, time.monotonic(), "right"))
            yield piece[done:due]
            done = due


def _publish(unit: Unit, pieces: Iterable[Samples], patience_s: float) -> int:
    rows = 0
    for piece in pieces:
        unit.add(piece)
        rows += len(piece)
        publishing.keep_pace(unit, patience_s)
    publishing.finish([unit], patience_s)
    return rows
