"""Back-test of the SOH forecast on measured ageing cells: python -m benchmarks.accuracy.reuse_forecast DATA

From the first half of each life, forecast when the cell reaches five levels of its second half.
Last, grade the capacity that the estimator finds, against the reference.
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.accuracy.measured import read_columns, read_samples
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.forecast import fit_trend
from cellfleet.estimators.reuse.grading import CRITERIA, Verdict, grade
from cellfleet.estimators.reuse.policy import Policy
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


@cache
def estimated(folder: Path) -> tuple[Floats, Floats, Floats]:
    """SOH_C as the backend would have it, from the telemetry and a built-in model."""
    files = json.loads((folder.parent / "manifest.json").read_text())["files"]
    about = next(file for file in files if file["file"] == f"{folder.name}/telemetry.csv.gz")
    chemistry = next((name for name in ("lco", "nca", "lfp") if name in about["chemistry"].lower()), "nmc")
    spec = PackSpec(cells=1, capacity_ah=read_columns(folder / "capacity.csv")["capacity_ah"][0])
    tracker, samples = Tracker(builtin_model(chemistry), spec), read_samples(folder / "telemetry.csv.gz")
    history = tracker.advance(tracker.start(), samples, every_s=3600)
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
        history = tuple(values[estimated(folder)[0] <= half_s] for values in estimated(folder))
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


def screening(folder: Path) -> str:
    """How the default policy's capacity check fares at each reference discharge."""
    (time_s, soh_c), policy = reference(folder), Policy()
    table = evidence.blank(len(time_s))
    for name, values in zip(("soh_c", "soh_c_sd"), estimated(folder)[1:], strict=True):
        table[evidence.ROW[name]] = np.append(np.nan, values)[np.searchsorted(estimated(folder)[0], time_s, "right")]
    passed = grade(table, policy).verdicts[CRITERIA[0]] == Verdict.PASS
    worn, good = soh_c < policy.min_soh_c - 0.02, soh_c >= policy.min_soh_c + 0.03
    return f"| {folder.name} | {passed[worn].sum()} of {worn.sum()} | {passed[good].sum()} of {good.sum()} |"


def main(data: Path) -> None:
    folders = sorted(path.parent for path in (data / "ageing").glob("*/capacity.csv"))
    for source in SOURCES:
        print(f"\nFrom {source}; errors are mean, median share")
        print("| cell | mean wait | forecast's error | line's error | interval held | dated | width over the wait |")
        results = {folder.name: back_test(folder, source) for folder in folders}
        for name, rows in (results | {"all": np.concatenate(list(results.values()))}).items():
            print(summary(name, rows))
    print("\n| cell | passed when under 78 % | passed when over 83 % |", *map(screening, folders), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
