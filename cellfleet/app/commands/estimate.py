"""`cellfleet estimate`: the workers' estimators, run on files."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import AUTO, MODEL_HELP, model_unless_auto, with_pack_settings
from cellfleet.app.commands._output import whole_file
from cellfleet.app.commands._packs import identify_log, open_pack
from cellfleet.app.services.estimate_table import estimate_table
from cellfleet.estimators.chemistries import CellModel, builtin_model
from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.estimators.health.swings import SWING_EVENT, Swing
from cellfleet.estimators.health.visits import most_telling
from cellfleet.estimators.identify import POINTS_WEIGHED, wrong_model
from cellfleet.estimators.monitors.quality import QualityMonitor
from cellfleet.estimators.monitors.quality_report import QualityReport, quality_report
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import LogOptions

_CELL_SAMPLES_AT_ONCE = 100_000


@with_log_options
@with_pack_settings
def command(
    logs: Annotated[list[Path], typer.Argument(help="Each log is one pack, estimated by itself.")],
    model: Annotated[str, typer.Option(help=f"{AUTO} to find it from each log, {MODEL_HELP}")],
    out_dir: Annotated[Path, typer.Option(help="For a.csv or a.csv.gz, a.csv is written here.")],
    settings: PackSettings,
    options: LogOptions,
    every_s: Annotated[float, typer.Option(min=0, help="Keep the first sample of each such step.")] = 0,
    all_fields: Annotated[bool, typer.Option("--all-fields", help="Add the chemistry's own fields.")] = False,
) -> None:
    """Estimate every cell's charge and health from logs, with no server."""
    if not math.isfinite(every_s):
        raise InputError("--every-s must be a finite number")
    named = model_unless_auto(model)
    outputs = _outputs(logs, out_dir)
    out_dir.mkdir(parents=True, exist_ok=True)
    for output, log in outputs.items():
        cell_model = named or _chosen(log, options, settings)
        with open_pack(log, options, settings, cell_model) as (spec, pieces):
            _write(
                _estimates(log, pieces, cell_model, spec, every_s, check=named is not None), output, spec, all_fields
            )


def _chosen(log: Path, options: LogOptions, settings: PackSettings) -> CellModel:
    found = identify_log(log, options, settings)
    print(f"{log}: the model is {found.describe()}", file=sys.stderr)
    return builtin_model(found.chemistry)


def _outputs(logs: list[Path], out_dir: Path) -> dict[Path, Path]:
    """Each output with its log. All are checked before any is written."""
    inputs = {log.resolve(strict=True) for log in logs}
    outputs: dict[Path, Path] = {}
    for log in logs:
        unzipped = Path(log.stem) if log.suffix.lower() == ".gz" else log
        output = out_dir / f"{unzipped.stem}.csv"
        if output in outputs:
            raise InputError(f"{outputs[output]} and {log} would both be written to {output}: rename one")
        if output.resolve() in inputs:
            raise InputError(f"{output} is one of the logs and would be overwritten: choose another --out-dir")
        outputs[output] = log
    return outputs


def _estimates(
    log: Path, pieces: Iterator[Samples], model: CellModel, spec: PackSpec, every_s: float, check: bool
) -> Iterator[Estimates]:
    tracker = Tracker(model, spec, {"quality": QualityMonitor(model, spec)})
    state, swings = tracker.start(), list[Swing]()
    rows = _CELL_SAMPLES_AT_ONCE // tracker.spec.cells
    for piece in pieces:
        for start in range(0, len(piece), rows):
            part = tracker.advance(state, piece[start : start + rows], every_s=every_s)
            recorded = [Swing.from_event(each, spec.current_sign) for each in part.events if each.kind == SWING_EVENT]
            swings = most_telling([*swings, *recorded], POINTS_WEIGHED)
            yield part
    _warn(log, quality_report(state["quality"], model, spec))
    if check and model.generic and (cause := wrong_model(model, swings, spec.capacity_ah)):
        print(f"{log}: {cause}", file=sys.stderr)
    if health := tracker.health(state):
        print(f"{log}: {health.describe()}")


def _warn(log: Path, quality: QualityReport) -> None:
    """A wrong sign, unit or chemistry still gives numbers, so the user must hear of it."""
    doubts = [each.message for each in quality.findings if each.kind not in ("not_in_step", "dead_probes")]
    if not quality.voltage.valid:
        raise InputError(" ".join([f"{log}: no voltage is possible for this model.", *doubts]))
    for doubt in doubts:
        print(f"{log}: {doubt}", file=sys.stderr)


def _write(parts: Iterator[Estimates], output: Path, spec: PackSpec, all_fields: bool) -> None:
    with whole_file(output) as file:
        for index, part in enumerate(parts):
            fields = dict.fromkeys([*CORE_FIELDS, *(part.values if all_fields else ())])
            estimate_table(part, fields, 0 if spec.totals_only else 1).write_csv(file, include_header=index == 0)
