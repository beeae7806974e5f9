"""`cellfleet predict-rest`: where the voltage of a resting cell is going."""

import json
import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import load_model
from cellfleet.app.commands._progress import progress_bar
from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.rest.logged import RestPrediction, SolverName, final_rest, predict, screen_unrated
from cellfleet.ingest.logs import LogOptions, read_log


@with_log_options
def command(
    logs: Annotated[list[Path], typer.Argument(help="Each log ends in a rest.")],
    after_s: Annotated[float, typer.Option(min=0, help="Predict the voltage this long after the rest began.")],
    options: LogOptions,
    chemistry: Annotated[
        Chemistry | None, typer.Option(case_sensitive=False, help="Use this chemistry's built-in priors.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="Use the priors in a file from `cellfleet fit`.")] = None,
    solver: Annotated[SolverName, typer.Option(help="The last three are as published.")] = "bayes",
    capacity_ah: Annotated[
        float | None,
        typer.Option(min=0.001, max=100_000, help="Helps to tell a sensor's offset from a load."),
    ] = None,
) -> None:
    """Predict the later and the settled voltage of each cell, as a JSON line per log and cell."""
    if not math.isfinite(after_s):
        raise InputError("--after-s must be a finite number")
    cell_model = _model(chemistry, model)
    lead_acid = cell_model.chemistry == "lead-acid"
    lines = []
    with progress_bar("rests") as progress:
        for done, path in enumerate(logs):
            progress(done / len(logs))
            log = screen_unrated(read_log(path, options), cell_model, capacity_ah)
            for cell in range(log.cells):
                try:
                    rest = final_rest(log, cell, lead_acid, capacity_ah)
                    prediction = predict(rest, after_s, lead_acid, cell_model.rest, solver) if rest else None
                except InputError as error:
                    raise InputError(f"{path}: {error}") from None
                lines.append(json.dumps({"log": str(path), "cell": cell + 1} | _fields(prediction)))
    print("\n".join(lines))


def _model(chemistry: Chemistry | None, model: str | None) -> CellModel:
    name = model or chemistry
    if name is None:
        raise InputError("give --chemistry or --model")
    cell_model = load_model(name)
    if chemistry not in (None, cell_model.chemistry):
        raise InputError(f"the model is for {cell_model.chemistry}, not {chemistry}")
    return cell_model


def _fields(prediction: RestPrediction | None) -> dict[str, Any]:
    if prediction is None:
        unknown = dict.fromkeys(field.name for field in fields(RestPrediction))
        return unknown | {"warning": "the cell has no valid reading in the rest"}
    return {name: round(value, 6) if isinstance(value, float) else value for name, value in asdict(prediction).items()}
