"""`cellfleet battery-type`: ordinary or start-stop, from a waveform."""

import json
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer
from pydantic import ValidationError

from cellfleet.app.commands._output import check_not_an_input, write_text
from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.samples import Capture
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.battery_type.assess import combine, judge
from cellfleet.estimators.lead_acid.battery_type.classifier import Classifier, ClassifierFile
from cellfleet.estimators.lead_acid.battery_type.pulse import fit_pulse
from cellfleet.estimators.lead_acid.battery_type.train import MAX_BATTERIES, LabelledBattery, train
from cellfleet.ingest.logs.records import read_records

_MOST_POINTS = 500_000
_MOST_FILE_BYTES = 2_000_000

command = typer.Typer(help="Tell ordinary 12 V batteries from start-stop ones.", no_args_is_help=True)


class _Point(Checked):
    time_s: float
    current_a: float
    voltage_v: float


@command.command()
def classify(
    waveforms: Annotated[list[Path], typer.Argument(help="CSV of time_s, current_a, voltage_v at 1 kHz or more.")],
    case_width_mm: Annotated[int | None, typer.Option(help="Without it, only the traits are given.")] = None,
    classifiers: Annotated[Path | None, typer.Option(help="A file from `train`. Default: the starter.")] = None,
    purpose: Annotated[Literal["pulse", "crank"], typer.Option(help="Of a crank, only the start is used.")] = "pulse",
    temperature_c: Annotated[float, typer.Option(min=-60, max=100)] = 25.0,
    soc: Annotated[float, typer.Option(min=0, max=1)] = 1.0,
    nominal_voltage_v: Literal[12, 24, 36] = 12,
) -> None:
    """Fit Rohm, Rct1 and C1 to each waveform, correct them to 25 °C and full, and print the type as a JSON line."""
    trained = _load(classifiers) if classifiers else ()
    for path in waveforms:
        capture = _capture(path, purpose, temperature_c)
        try:
            pulse = fit_pulse(capture, soc, nominal_voltage_v // 12)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        traits, relative_sd = combine([pulse])
        battery_type, unknown, warning = judge(traits, relative_sd, case_width_mm, trained)
        verdict = {"waveform": str(path), "type": battery_type, "unknown": unknown, "warning": warning}
        print(json.dumps(verdict | pulse.corrected.model_dump() | {"relative_sd": relative_sd.round(4).tolist()}))


@command.command("train")
def train_command(
    table: Annotated[Path, typer.Argument(help="CSV of model, type, case_width_mm, rohm_ohm, rct1_ohm, c1_f.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The classifiers' file, as JSON.")],
) -> None:
    """Train a classifier for each case width, and print its accuracy cross-validated by battery model."""
    check_not_an_input(out, [table])
    trained = train(read_records(table, LabelledBattery, MAX_BATTERIES))
    write_text(out, ClassifierFile(classifiers=tuple(trained)).model_dump_json(indent=1) + "\n")
    for classifier in trained:
        print(classifier.model_dump_json(exclude={"coefficients", "landmarks", "warning"}))


def _load(path: Path) -> tuple[Classifier, ...]:
    with path.open("rb") as file:
        text = file.read(_MOST_FILE_BYTES)
    try:
        return ClassifierFile.model_validate_json(text).classifiers
    except ValidationError as error:
        raise InputError(f"{path} is not a file of classifiers: {describe(error)}") from None


def _capture(path: Path, purpose: Literal["pulse", "crank"], temperature_c: float) -> Capture:
    points = read_records(path, _Point, _MOST_POINTS)
    time_s, current_a, voltage_v = np.array([(one.time_s, one.current_a, one.voltage_v) for one in points]).T.copy()
    step_s = (time_s[-1] - time_s[0]) / max(len(points) - 1, 1)
    if not step_s > 0 or np.abs(time_s - np.linspace(time_s[0], time_s[-1], len(points))).max() > step_s / 2:
        raise InputError(f"{path}: a waveform's times must rise in even steps")
    return Capture(time_s[0], round(1 / step_s, 1), current_a, voltage_v, temperature_c, purpose)
