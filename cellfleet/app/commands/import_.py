"""`cellfleet import`: puts log files into a running backend."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import polars as pl
import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import NewModelFlag, TypeFlag, model_of_new_pack, spec_of_log, with_pack_settings
from cellfleet.app.commands._progress import progress_bar
from cellfleet.app.services.client import Client
from cellfleet.app.services.enrolment import NewPack
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.ingest.logs import LogOptions, LogSummary, naming, open_log


@with_log_options
@with_pack_settings
def command(
    logs: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False, help="Logs of one pack, in any order.")],
    pack: Annotated[str, typer.Option(help="The pack's id.")],
    settings: PackSettings,
    options: LogOptions,
    model: NewModelFlag = None,
    pack_type: TypeFlag = None,
    fleet: Annotated[str, typer.Option(help="The fleet to enrol it in.")] = "imported",
    replace: Annotated[
        bool, typer.Option("--replace", help="Take back what else the pack holds in each log's span of time.")
    ] = False,
    url: publishing.UrlFlag = publishing.DEFAULT_URL,
    ca_file: publishing.CaFileFlag = None,
) -> None:
    """Store logs in the backend. Importing one twice changes nothing."""
    publishing.checked_id(pack, "--pack")
    with closing(Client(url, ca_file)) as api:
        if api.exists(pack):
            if model or pack_type or settings.model_fields_set:
                print(f"pack {pack} exists, and keeps its model and settings", file=sys.stderr)
        else:
            cell_model = model_of_new_pack(pack, model)
            api.enrol(NewPack(pack, fleet, cell_model, _spec(logs[0], options, settings), type=pack_type))
        for log in logs:
            with _for_upload(log, options) as (file, reading), progress_bar(log.name) as progress:
                name = "".join(filter(str.isprintable, log.name))[:100] or "log"
                query = reading.model_dump(mode="json", exclude_none=True) | {"name": name, "replace": replace}
                result = api.upload(pack, file, query, progress)
            for warning in LogSummary.model_validate(result["log"]).warnings():
                print(f"{log}: {warning}", file=sys.stderr)
            if result["set_aside_samples"]:
                print(
                    f"{log}: set aside {result['set_aside_samples']:,}: {result['set_aside_reason']}", file=sys.stderr
                )
            if result["conflicting_samples"] and not replace:
                print(
                    f"{log}: the pack held other readings for {result['conflicting_samples']:,} of its samples, and "
                    "the higher of each is used; import it again with --replace to keep only this log's",
                    file=sys.stderr,
                )
            print(f"{log}: {result['samples']:,} samples in pack {pack}, {result['first_at']} to {result['last_at']}")


@contextmanager
def _for_upload(log: Path, options: LogOptions) -> Iterator[tuple[Path, LogOptions]]:
    """CAN frames are decoded here: the battery's readings are a small part of them, and a DBC fits in no URL."""
    if not options.dbc:
        yield log, options
        return
    with TemporaryDirectory(prefix="cellfleet-") as folder:
        with (
            naming(log),
            progress_bar(f"decoding {log.name}") as progress,
            open_log(log, options, progress) as opened,
            (decoded := Path(folder, log.name)).open("wb") as file,
        ):
            for warning in opened.summary.warnings():
                print(f"{log}: {warning}", file=sys.stderr)
            for number, piece in enumerate(opened.pieces()):
                _table(piece).write_csv(file, include_header=number == 0)
        yield decoded, LogOptions.model_validate({"cells": options.cells})


def _table(samples: Samples) -> pl.DataFrame:
    columns = {"time_s": samples.time_s, "current_a": samples.current_a[:, 0], **samples.whole}
    columns |= {f"cell_{cell:03}_v": values for cell, values in enumerate(samples.voltage_v.T, 1)}
    columns |= {f"temp_{probe}_c": values for probe, values in enumerate(samples.temperature_c.T, 1)}
    return pl.DataFrame(columns).fill_nan(None)


def _spec(log: Path, options: LogOptions, settings: PackSettings) -> PackSpec:
    with naming(log), progress_bar(f"checking {log.name}") as progress, open_log(log, options, progress) as opened:
        return spec_of_log(next(opened.pieces()), options, settings)
