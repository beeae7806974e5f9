"""Back-test of the SOH forecast on measured ageing cells: python -m benchmarks.reuse_forecast DATA

From the first half of each life, forecast when the cell reaches five levels of its second half.
"""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.measured import read_columns, read_samples
from cellfleet.estimators.contract import Evidence
from cellfleet.estimators.models import builtin_model
from cellfleet.estimators.reuse.forecast import fit_trend
from cellfleet.estimators.samples import Floats
from cellfleet.estimators.spec import PackSpec
from cellfleet.estimators.tracker import Tracker

DAY_S = 86_400
END_OF_LIFE = 0.7
REFERENCE_SD = 0.005
SOURCES = ("reference capacities", "reference capacities, with pauses cut out", "our estimates")
LEVELS = np.linspace(0.2, 1.0, 5)  # of the way from the health at half life to that at the end


def reference(folder: Path) -> tuple[Floats, Floats]:
    """Capacities from the reference discharges, as a share of the first."""
    columns = read_columns(folder / "capacity.csv")
    return columns["time_s"], columns["capacity_ah"] / columns["capacity_ah"][0]


def estimated(folder: Path, until_s: float) -> tuple[Floats, Floats, Floats]:
    """SOH_C as the backend would have it, from the telemetry and a built-in model."""
    files = json.loads((folder.parent / "manifest.json").read_text())["files"]
    about = next(file for file in files if file["file"] == f"{folder.name}/telemetry.csv.gz")
    chemistry = next((name for name in ("lco", "nca", "lfp") if name in about["chemistry"].lower()), "nmc")
    spec = PackSpec(cells=1, capacity_ah=read_columns(folder / "capacity.csv")["capacity_ah"][0])
    tracker, samples = Tracker(builtin_model(chemistry), spec), read_samples(folder / "telemetry.csv.gz")
    history = tracker.advance(tracker.start(), samples[samples.time_s <= until_s], every_s=3600)
    values = {name: column[:, 0] for name, column in history.values.items()}
    known = values["soh_c_evidence"] == Evidence.SUFFICIENT
    return history.time_s[known], values["soh_c"][known], values["soh_c_sd"][known]


def without_pauses(time_s: Floats) -> Floats:
    """The clock of a cell that was never left idle between tests."""
    steps_s = np.diff(time_s, prepend=time_s[0])
    return np.cumsum(np.minimum(steps_s, 2 * np.median(steps_s)))


def back_test(folder: Path, source: str = SOURCES[0]) -> Floats:
    """A row for each level: the true wait, the line's, and the forecast's earliest, likeliest and latest."""
    time_s, soh_c = reference(folder)
    if source == SOURCES[1]:
        time_s = without_pauses(time_s)
    # The running median passes over single cycles that dip or recover.
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(soh_c, 2, "edge"), 5), axis=1)
    lowest = np.minimum.accumulate(smooth)
    end_soh = max(lowest[-1], END_OF_LIFE)
    half_s = (time_s[0] + time_s[np.argmax(lowest <= end_soh)]) / 2
    seen = time_s <= half_s
    history = time_s[seen], soh_c[seen], np.full(seen.sum(), REFERENCE_SD)
    if source == SOURCES[2]:
        history = estimated(folder, half_s)
    trend, (slope, intercept) = fit_trend(*history), np.polyfit(*history[:2], 1)
    rows = []
    for level in lowest[seen][-1] + LEVELS * (end_soh - lowest[seen][-1]):
        line_s = (level - intercept) / slope if slope < 0 else np.inf
        forecast_s = trend.reaches_s(level) if trend else np.full(3, np.nan)
        if trend and not trend.fading:
            forecast_s[1:] = np.nan, np.inf
        rows.append([time_s[np.argmax(lowest <= level + 1e-9)], line_s, *forecast_s])
    return (np.maximum(rows, half_s) - half_s) / DAY_S


def summary(name: str, rows: Floats) -> str:
    true, line, earliest, likeliest, latest = rows.T
    dated = ~np.isnan(likeliest)
    held = (earliest <= true) & (true <= latest)

    def error(days: Floats) -> str:
        misses = np.abs(days - true)[dated]
        return f"{misses.mean():.1f} d, {np.median(misses / true[dated]):.0%}" if dated.any() else "no date"

    width = f"{np.median((latest - earliest)[dated] / true[dated]):.1f}" if dated.any() else ""
    counts = f"{held.sum()} of {len(held)} | {dated.sum()}"
    return f"| {name} | {true.mean():.0f} d | {error(likeliest)} | {error(line)} | {counts} | {width} |"


def main(data: Path) -> None:
    folders = sorted(path.parent for path in (data / "ageing").glob("*/capacity.csv"))
    for source in SOURCES:
        print(f"\nFrom {source}; errors are mean, median share")
        print("| cell | mean wait | forecast's error | line's error | interval held | dated | width over the wait |")
        results = {folder.name: back_test(folder, source) for folder in folders}
        for name, rows in (results | {"all": np.concatenate(list(results.values()))}).items():
            print(summary(name, rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
