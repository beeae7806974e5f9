"""`cellfleet unit`: the vehicle unit, fed with JSON lines on standard input."""

import io
import logging
import os
import sys
import threading
from pathlib import Path
from typing import Annotated, cast

import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._models import load_model, with_pack_settings
from cellfleet.app.services.enrolment import read_credential
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.json_lines import arriving_lines, parse_line
from cellfleet.vehicle.unit import WhenFull

_ON_BOARD = "On-board mode"

log = logging.getLogger(__name__)


@with_pack_settings
def command(
    spool: Annotated[Path, typer.Option(help="The file that keeps frames until they have a receipt.")],
    settings: PackSettings,
    credential: publishing.CredentialFlag = None,
    topic: Annotated[
        str | None,
        typer.Option(envvar="CELLFLEET_MQTT_TOPIC", help="If the user and password are in the broker's URL."),
    ] = None,
    mqtt_url: publishing.MqttUrlFlag = publishing.DEFAULT_MQTT_URL,
    ca_file: publishing.CaFileFlag = None,
    frame_s: Annotated[float, typer.Option(min=0, help="Gather samples for this long into a frame.")] = 10,
    spool_mb: Annotated[float, typer.Option(help="The most that the spool may take on disk.")] = 500,
    when_full: Annotated[WhenFull, typer.Option(help="Stop reading, or drop the oldest frames.")] = "wait",
    receipt_timeout_s: Annotated[float, typer.Option(help="Send again after this long with no receipt.")] = 15,
    patience_s: publishing.PatienceFlag = publishing.DEFAULT_PATIENCE_S,
    on_board: Annotated[
        bool, typer.Option("--on-board", help="Estimate here, and upload only that.", rich_help_panel=_ON_BOARD)
    ] = False,
    model: Annotated[
        str | None, typer.Option(help="A chemistry, or a file from `cellfleet fit`.", rich_help_panel=_ON_BOARD)
    ] = None,
    cells: Annotated[int | None, typer.Option(help="In series.", rich_help_panel=_ON_BOARD)] = None,
    totals_only: Annotated[
        bool, typer.Option("--totals-only", help="The pack reports no single cells.", rich_help_panel=_ON_BOARD)
    ] = False,
) -> None:
    """Deliver a vehicle's samples, read as JSON lines on standard input, over a link that comes and goes."""
    stopping = publishing.run_in_foreground()
    broker = Broker.from_url(mqtt_url, ca_file)
    if credential:
        secret = read_credential(credential)
        broker, topic = publishing.signed_in(broker, secret), topic or secret.topic
    if not topic:
        raise InputError("give the pack's --credential file, or --topic with a user and password in the URL")
    with Unit(
        spool,
        broker,
        topic,
        frame_s=frame_s,
        spool_mb=spool_mb,
        when_full=when_full,
        receipt_timeout_s=receipt_timeout_s,
        on_board=_tracker(on_board, model, cells, totals_only, settings),
    ) as unit:
        skipped = _read_input(unit, stopping)
        delivered = not stopping.is_set() and unit.flush(patience_s)
        status = unit.status()
    log.info(
        "%d frame(s) stored, %d set aside, %d still in the spool, %d ever dropped; %d line(s) skipped",
        *(status.stored, status.set_aside, status.waiting, status.dropped, skipped),
    )
    raise typer.Exit(os.EX_TEMPFAIL if not delivered else 1 if skipped or status.set_aside else 0)


def _tracker(
    on_board: bool, model: str | None, cells: int | None, totals_only: bool, settings: PackSettings
) -> Tracker | None:
    if not on_board:
        if model or cells or settings.model_fields_set:
            raise InputError("the model and the pack's settings are used only with --on-board")
        return None
    if model is None or cells is None:
        raise InputError("--on-board needs --model and --cells")
    cell_model, spec = load_model(model), PackSpec(cells=cells, totals_only=totals_only, **settings.model_dump())
    return Tracker(cell_model, spec, monitors_for(cell_model, spec.followed))


def _read_input(unit: Unit, stopping: threading.Event) -> int:
    """One bad line must not stop a vehicle's telemetry: it is named and skipped. Returns their count."""
    number = skipped = 0
    for lines in arriving_lines(cast(io.BufferedIOBase, sys.stdin.buffer)):
        parts = []
        for line in lines:
            number += 1
            try:
                if line.strip():
                    part = parse_line(line)
                    unit.check(part)
                    parts.append(part)
            except InputError as error:
                skipped += 1
                log.warning("line %d skipped: %s", number, error)
        unit.add(*parts)
        if stopping.is_set():
            break
    return skipped
