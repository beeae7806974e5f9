"""`cellfleet simulate`: simulated vehicles that publish through the vehicle unit, or write logs."""

import logging
import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._flags import with_flags
from cellfleet.app.commands._progress import progress_bar
from cellfleet.app.services.client import Client
from cellfleet.app.services.enrolment import Credential, NewPack
from cellfleet.app.services.reuse.demo import stock_the_shelf
from cellfleet.app.services.simulation import Record, Scenario
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.vehicle import Broker, Unit
from cellfleet.vehicle.demo_fleet import service_of
from cellfleet.vehicle.fleet import Life, SimulatedPack, ticks
from cellfleet.vehicle.plant import Recording, characterise

_FRAME_S = 5.0

_Sink: TypeAlias = Callable[[str, Recording], None]


@with_flags(Scenario, "The vehicles", Scenario.from_flags)
def command(
    scenario: Scenario,
    live: Annotated[bool, typer.Option("--live", help="After the history, go on in real time.")] = False,
    speed: Annotated[float, typer.Option(help="How many times real time the history runs at.")] = math.inf,
    out_dir: Annotated[Path | None, typer.Option(help="Write logs and the truth here, with no server.")] = None,
    publish: Annotated[bool, typer.Option("--publish", help="With --out-dir: publish as well.")] = False,
    laboratory: Annotated[
        bool, typer.Option("--laboratory", help="With --out-dir: write only tests of a new cell, for `fit`.")
    ] = False,
    state_dir: Annotated[Path | None, typer.Option(help="Keep spools here, and go on from the last run.")] = None,
    url: publishing.UrlFlag = publishing.DEFAULT_URL,
    mqtt_url: publishing.MqttUrlFlag = publishing.DEFAULT_MQTT_URL,
    ca_file: publishing.CaFileFlag = None,
    patience_s: publishing.PatienceFlag = publishing.DEFAULT_PATIENCE_S,
) -> None:
    """Run simulated vehicles through driving, charging, parking and ageing."""
    stopping = publishing.run_in_foreground()
    if not speed >= 1:
        raise InputError("--speed must be 1 or more")
    if laboratory:
        _write_laboratory(scenario, out_dir)
        return
    packs = scenario.packs()
    with ExitStack() as stack:
        folder = state_dir or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        record = Record.load(folder, scenario) or Record.starting_now(scenario)
        end_s = math.inf if live or (scenario.demo and not out_dir) else time.time() // 1
        sinks: list[_Sink] = [_files(out_dir)] if out_dir else []
        if publish or not out_dir:
            broker = Broker.from_url(mqtt_url, ca_file)
            secrets = _enrol(url, broker, packs, record, folder)
            sinks.append(stack.enter_context(_units(broker, secrets, folder, patience_s, math.isinf(end_s))))
            if scenario.demo and math.isinf(end_s):
                threading.Thread(target=_stock, args=(url, broker, scenario.fleet, stopping), daemon=True).start()
        record.save(folder)
        _run(packs, record.start_s, end_s, speed, sinks, stopping)
    if out_dir:
        print(f"wrote the logs to {out_dir}, and the truth to {out_dir / 'truth'}")


def _run(
    packs: Sequence[SimulatedPack],
    start_s: float,
    end_s: float,
    speed: float,
    sinks: Sequence[_Sink],
    stopping: threading.Event,
) -> None:
    lives = {pack.id: Life(pack, start_s) for pack in packs}

    def advance(clock_s: float) -> None:
        for pack_id, life in lives.items():
            if stopping.is_set():
                raise SystemExit(0)
            recording = life.until(clock_s)
            for sink in sinks:
                sink(pack_id, recording)

    present_s = min(end_s, time.time())
    with progress_bar("Simulating the history") as progress:
        for clock_s in ticks(start_s, present_s, speed):
            advance(clock_s)
            progress((clock_s - start_s) / (present_s - start_s))
    for clock_s in ticks(present_s, end_s):
        advance(clock_s)


def _stock(url: str, broker: Broker, fleet: str, stopping: threading.Event) -> None:
    """Beside the vehicles, since it has to wait for estimates."""
    try:
        with closing(Client.beside(url, broker)) as api:
            stock_the_shelf(api, fleet, stopping)
    except InputError as error:
        logging.getLogger(__name__).warning("the demo's stock of retired packs is incomplete: %s", error)


def _files(folder: Path) -> _Sink:
    from cellfleet.app.services.simulated_logs import LogWriter  # polars is slow to load, and publishing needs none

    return LogWriter(folder).write


def _write_laboratory(scenario: Scenario, folder: Path | None) -> None:
    from cellfleet.app.services.simulated_logs import log_table

    if folder is None or scenario.chemistry == "lead-acid":
        raise InputError("--laboratory needs --out-dir and a lithium-ion chemistry")
    folder.mkdir(parents=True, exist_ok=True)
    for name, samples in characterise(scenario.chemistry, scenario.capacity_ah).items():
        log_table(samples).write_csv(folder / f"{name}.csv")


def _enrol(
    url: str, broker: Broker, packs: Sequence[SimulatedPack], record: Record, folder: Path
) -> dict[str, Credential]:
    """No secret is kept on disk: a run that goes on from an earlier one rotates its packs' credentials."""
    with closing(Client.beside(url, broker)) as api:
        existing = [pack.id for pack in packs if api.exists(pack.id)]
        if foreign := [pack_id for pack_id in existing if not (folder / f"{pack_id}.spool").exists()]:
            raise InputError(
                f"pack {foreign[0]} exists, and its history would be contradicted:"
                " choose another --fleet, or give the --state-dir of the run that made it"
            )
        secrets = {pack_id: api.rotate(pack_id) for pack_id in existing}
        record.save(folder)
        for pack in packs:
            if pack.id not in existing:
                # The backend has nothing of this pack, whatever an old spool says was sent.
                for file in folder.glob(f"{pack.id}.spool*"):
                    file.unlink()
                (folder / f"{pack.id}.spool").touch(mode=0o600)  # from now on the pack is this run's
                model = None if pack.type else builtin_model(pack.chemistry)
                service = service_of(pack.id, datetime.now(UTC).date()) if record.scenario.demo else {}
                new = NewPack(pack.id, record.scenario.fleet, model, pack.spec, pack.vehicle, pack.type, service)
                secrets[pack.id] = api.enrol(new)
    return secrets


@contextmanager
def _units(
    broker: Broker, secrets: dict[str, Credential], folder: Path, patience_s: float, live: bool
) -> Iterator[_Sink]:
    """Live vehicles spool through any outage. A run with an end waits for its receipts, or gives up."""
    units: dict[str, Unit] = {}

    def send(pack_id: str, recording: Recording) -> None:
        unit = units[pack_id]
        new = recording.between(unit.newest_time_s, math.inf)
        unit.add(new.samples, *new.captures)
        if not live:
            publishing.keep_pace(unit, patience_s)

    with ExitStack() as stack:
        for pack_id, secret in secrets.items():
            unit = Unit(
                folder / f"{pack_id}.spool", publishing.signed_in(broker, secret), secret.topic, frame_s=_FRAME_S
            )
            units[pack_id] = stack.enter_context(unit)
        yield send
        publishing.finish(list(units.values()), patience_s)
    print(f"delivered the telemetry of {', '.join(units)}")
