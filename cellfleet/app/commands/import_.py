"""`cellfleet import`: puts log files into a running backend."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import load_model, with_pack_settings
from cellfleet.app.commands._progress import progress_bar
from cellfleet.app.services.client import Client
from cellfleet.app.services.enrolment import NewPack
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.ingest.logs import LogOptions, LogSummary, cells_in_series, naming, open_log


@with_log_options
@with_pack_settings
def command(
    logs: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False, help="Logs of one pack, in any order.")],
    pack: Annotated[str, typer.Option(help="The pack's id.")],
    settings: PackSettings,
    options: LogOptions,
    model: Annotated[
        str | None, typer.Option(help="Enrols the pack if it is new: a chemistry, or a file from `cellfleet fit`.")
    ] = None,
    fleet: Annotated[str, typer.Option(help="The fleet to enrol it in.")] = "imported",
    url: publishing.UrlFlag = publishing.DEFAULT_URL,
    ca_file: publishing.CaFileFlag = None,
) -> None:
    """Store logs in the backend. Importing one twice changes nothing."""
    publishing.checked_id(pack, "--pack")
    with closing(Client(url, ca_file)) as api:
        if api.exists(pack):
            if model or settings.model_fields_set:
                print(f"pack {pack} exists, and keeps its model and settings", file=sys.stderr)
        elif model is None:
            raise InputError(f"there is no pack {pack} yet: give --model to enrol it")
        else:
            cell_model = load_model(model)
            api.enrol(NewPack(pack, fleet, cell_model, _spec(logs[0], options, settings)))
        for log in logs:
            with progress_bar(log.name) as progress:
                result = api.upload(pack, log, options.model_dump(mode="json", exclude_none=True), progress)
            for warning in LogSummary.model_validate(result["log"]).warnings():
                print(f"{log}: {warning}", file=sys.stderr)
            if result["set_aside_samples"]:
                print(
                    f"{log}: set aside {result['set_aside_samples']:,}: {result['set_aside_reason']}", file=sys.stderr
                )
            print(f"{log}: {result['samples']:,} samples in pack {pack}, {result['first_at']} to {result['last_at']}")


def _spec(log: Path, options: LogOptions, settings: PackSettings) -> PackSpec:
    with naming(log), progress_bar(f"checking {log.name}") as progress, open_log(log, options, progress) as opened:
        first = next(opened.pieces())
        return PackSpec(cells=cells_in_series(first, options), totals_only=not first.cells, **dict(settings))
