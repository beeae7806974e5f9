"""`cellfleet fit`: a cell model from a user's own logs."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._output import check_not_an_input, write_text
from cellfleet.app.services.fit_plot import plot_fit
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.fit_report import FitReport
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.fitting import fit_model
from cellfleet.ingest.logs import LogOptions, read_log


@with_log_options
def command(
    logs: Annotated[list[Path], typer.Argument(help="Slow tests, pulse tests, drives or cycling of a new cell.")],
    chemistry: Annotated[Chemistry, typer.Option(case_sensitive=False)],
    capacity_ah: Annotated[float, typer.Option(min=0.001, max=100_000, help="The cell's capacity when new.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The model file. A plot of the residuals goes beside it.")],
    options: LogOptions,
) -> None:
    """Fit a cell model to logs. They need no SOC column."""
    plot = out.with_name(f"{out.stem}.residuals.png")
    if np.isnan(capacity_ah):
        raise InputError("--capacity-ah must be a number")
    check_not_an_input(out, logs)
    samples = [read_log(log, options) for log in logs]
    model, report = fit_model(samples, chemistry, capacity_ah)
    write_text(out, model.model_dump_json(exclude_none=True) + "\n")
    names = [log.name for log in logs]
    plot_fit(names, report, plot)
    _print_report(names, report)
    print(f"Wrote {out} and {plot}")


def _print_report(names: list[str], report: FitReport) -> None:
    width = max(map(len, names))
    print(f"{'log':<{width}}  residual, RMS  SOC")
    for name, trace in zip(names, report.traces, strict=True):
        if trace.rmse_v is None:
            print(f"{name:<{width}}  not used")
        else:
            span = f"{np.nanmin(trace.soc):.0%} to {np.nanmax(trace.soc):.0%}"
            print(f"{name:<{width}}  {1000 * trace.rmse_v:10.1f} mV  {span}")
    if report.undetermined:
        print("The logs leave these open. The chemistry's defaults stand in, with wider error bars:")
        for sentence in report.undetermined:
            print(f"- {sentence}")
