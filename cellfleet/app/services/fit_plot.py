"""The picture of how well a fitted model follows its logs."""

from pathlib import Path

from matplotlib.figure import Figure

from cellfleet.estimators.core.fit_report import FitReport

_MOST_NAMED = 10


def plot_fit(names: list[str], report: FitReport, path: Path) -> None:
    """Draw the voltage of the worst-fitted log, and every log's residuals over SOC."""
    used = [(name, trace) for name, trace in zip(names, report.traces, strict=True) if len(trace.time_s)]
    used.sort(key=lambda item: item[1].rmse_v or 0, reverse=True)
    figure = Figure(figsize=(11, 8), layout="constrained")
    voltage, residual = figure.subplots(2)
    for name, trace in used[:1]:
        hours = (trace.time_s - trace.time_s[0]) / 3600
        voltage.plot(hours, trace.measured_v, linewidth=0.7, label="measured")
        voltage.plot(hours, trace.modelled_v, linewidth=0.7, label="model")
        voltage.set_title(f"The worst-fitted log: {_plain(name)}")
        voltage.legend(loc="upper right")
    for rank, (name, trace) in enumerate(used):
        residual_mv = 1000 * (trace.measured_v - trace.modelled_v)
        label = f" {_plain(name)}" if rank < _MOST_NAMED else None
        residual.plot(100 * trace.soc, residual_mv, ".", markersize=1, label=label)
    voltage.set(xlabel="time, h", ylabel="voltage, V")
    residual.set(xlabel="SOC, %", ylabel="measured - model, mV")
    residual.grid(alpha=0.3)
    residual.legend(markerscale=8, fontsize="small", ncols=2, loc="lower right")
    figure.savefig(path, dpi=100)


def _plain(name: str) -> str:
    """Keep matplotlib from reading a file's name as a formula."""
    return name.replace("$", r"\$")
