"""`cellfleet unit`: the vehicle unit, fed with JSON lines on standard input or by a CAN bus."""

import io
import logging
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._log_options import with_signal_options
from cellfleet.app.commands._models import load_model, with_pack_settings
from cellfleet.app.services.enrolment import read_credential
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.json_lines import arriving_lines, parse_line
from cellfleet.vehicle.unit import WhenFull

if TYPE_CHECKING:  # a gateway that only forwards has neither the estimators' libraries nor those for CAN
    from cellfleet.estimators.tracker import Tracker
    from cellfleet.vehicle.can_bus import BusListener

_ON_BOARD, _BUS = "On-board mode", "A live CAN bus"
_BUS_TICK_S = 1.0

log = logging.getLogger(__name__)


@with_signal_options
@with_pack_settings
def command(
    spool: Annotated[Path, typer.Option(help="The file that keeps frames until they have a receipt.")],
    settings: PackSettings,
    signals: SignalOptions,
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
    totals_only: Annotated[
        bool, typer.Option("--totals-only", help="The pack reports no single cells.", rich_help_panel=_ON_BOARD)
    ] = False,
    can_channel: Annotated[
        str | None, typer.Option(help="Listen to this bus, such as can0. Needs --dbc.", rich_help_panel=_BUS)
    ] = None,
    can_interface: Annotated[
        str, typer.Option(help="The kind of adapter, as python-can names it.", rich_help_panel=_BUS)
    ] = "socketcan",
    can_bitrate: Annotated[
        int | None, typer.Option(min=1, help="For adapters that the system does not set up.", rich_help_panel=_BUS)
    ] = None,
) -> None:
    """Deliver a vehicle's samples, from JSON lines on standard input or a CAN bus, over a link that comes and goes."""
    stopping = publishing.run_in_foreground()
    broker = Broker.from_url(mqtt_url, ca_file)
    if credential:
        secret = read_credential(credential)
        broker, topic = publishing.signed_in(broker, secret), topic or secret.topic
    if not topic:
        raise InputError("give the pack's --credential file, or --topic with a user and password in the URL")
    listener = _listener(signals, can_channel, can_interface, can_bitrate)
    cells = signals.cells
    if listener:
        cells, totals_only = (listener.cells or cells) if on_board else None, not listener.cells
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
        skipped = _read_bus(unit, listener, stopping) if listener else _read_input(unit, stopping)
        delivered = not stopping.is_set() and unit.flush(patience_s)
        status = unit.status()
    log.info(
        "%d frame(s) stored, %d set aside, %d still in the spool, %d ever dropped; %d line(s) skipped",
        *(status.stored, status.set_aside, status.waiting, status.dropped, skipped),
    )
    raise typer.Exit(os.EX_TEMPFAIL if not delivered else 1 if skipped or status.set_aside else 0)


def _tracker(
    on_board: bool, model: str | None, cells: int | None, totals_only: bool, settings: PackSettings
) -> "Tracker | None":
    if not on_board:
        if model or cells or settings.model_fields_set:
            raise InputError("the model and the pack's settings are used only with --on-board")
        return None
    if model is None or cells is None:
        raise InputError("--on-board needs --model and --cells")
    from cellfleet.estimators.monitors.standard import monitors_for
    from cellfleet.estimators.tracker import Tracker

    cell_model, spec = load_model(model), PackSpec(cells=cells, totals_only=totals_only, **settings.model_dump())
    return Tracker(cell_model, spec, monitors_for(cell_model, spec))


def _listener(signals: SignalOptions, channel: str | None, interface: str, bitrate: int | None) -> "BusListener | None":
    if not (channel or signals.model_fields_set - {"cells"}):
        return None
    if not (channel and signals.dbc):
        raise InputError("a CAN bus needs both --can-channel and --dbc")
    import can

    from cellfleet.vehicle.can_bus import BusListener

    settings: dict[str, Any] = {"bitrate": bitrate} if bitrate else {}
    settings |= {"fd": True} if interface == "socketcan" else {}  # which still gives classic frames
    return BusListener(lambda: can.Bus(channel, interface, **settings), signals)


def _read_bus(unit: Unit, listener: "BusListener", stopping: threading.Event) -> int:
    """Until the unit is stopped. A bus has no lines to skip, and what it could not use is logged."""
    try:
        with listener:
            while not stopping.wait(_BUS_TICK_S):
                unit.add(*listener.take())
    finally:
        if not unit.is_full():
            unit.add(*listener.take())
        for each in listener.summary.skipped:
            log.info("%s: %d", each.reason, each.count)
    return 0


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
