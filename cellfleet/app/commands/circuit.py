"""`cellfleet circuit`: the lead-acid simulation model."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import polars as pl
import typer

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import load_model
from cellfleet.app.commands._output import check_not_an_input, write_text
from cellfleet.app.services.circuits import circuit_of
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.lead_acid.circuit.export import ExportFormat, export
from cellfleet.estimators.lead_acid.circuit.patterns import MAX_STEPS, Charger, Step, simulate
from cellfleet.ingest.logs import LogOptions, read_log
from cellfleet.ingest.logs.records import read_records

command = typer.Typer(help="Run or export the lead-acid simulation model.", no_args_is_help=True)

Model = Annotated[str, typer.Option(help="lead-acid, or a file from `cellfleet fit`.")]
Capacity = Annotated[float | None, typer.Option(help="Default: the model's.")]
Nominal = Annotated[Literal[12, 24, 36] | None, typer.Option(help="Default: the model's.")]


@command.command()
@with_log_options
def run(
    options: LogOptions,
    pattern: Annotated[Path | None, typer.Argument(help="CSV of duration_s, current_a and maybe limit_v.")] = None,
    model: Model = "lead-acid",
    measured: Annotated[Path | None, typer.Option(help="A log to compare with. Alone, it is the pattern.")] = None,
    soc: Annotated[float | None, typer.Option(help="At the start. Default: by the log's first voltage.")] = None,
    charge_v: Annotated[float | None, typer.Option(help="Where the log charges, hold this voltage.")] = None,
    charge_limit_a: Annotated[float, typer.Option(help="The current limit that goes with --charge-v.")] = 100.0,
    every_s: Annotated[float, typer.Option(min=0.001, help="The step of the result, with no log.")] = 1.0,
    capacity_ah: Capacity = None,
    nominal_voltage_v: Nominal = None,
    out: Annotated[Path | None, typer.Option(dir_okay=False, help="Write the result here, as CSV.")] = None,
) -> None:
    """Run a pattern of loads and charges. Prints the result, or with --measured its errors."""
    if out:
        check_not_an_input(out, (pattern, measured))
    cell_model = load_model(model)
    spec = PackSpec(cells=1, capacity_ah=capacity_ah, nominal_voltage_v=nominal_voltage_v)
    circuit = circuit_of(cell_model, spec)
    steps = read_records(pattern, Step, MAX_STEPS) if pattern else None
    log = read_log(measured, options) if measured else None
    if log is not None:
        log = screen(log, cell_model, spec.model_copy(update={"cells": log.cells}))
    charger = None if charge_v is None else Charger(limit_v=charge_v, current_a=charge_limit_a)
    result, errors = simulate(circuit, steps, log, soc, charger, every_s)
    table = pl.DataFrame(asdict(result))
    if out:
        write_text(out, table.write_csv(float_precision=5))
    if errors:
        print(errors.model_dump_json())
    elif not out:
        print(table.write_csv(float_precision=5), end="")


@command.command("export")
def export_command(
    export_format: Annotated[ExportFormat, typer.Option("--format")] = "spice",
    model: Model = "lead-acid",
    capacity_ah: Capacity = None,
    nominal_voltage_v: Nominal = None,
) -> None:
    """Print the model as a SPICE subcircuit or a VHDL-AMS entity."""
    spec = PackSpec(cells=1, capacity_ah=capacity_ah, nominal_voltage_v=nominal_voltage_v)
    print(export(circuit_of(load_model(model), spec), export_format), end="")
