"""The lithium estimator's accuracy on measured data: the tables and the plot of docs/accuracy.md.

python -m benchmarks.accuracy.lithium DATA [--only soc|soh|pulses|cars] [--plot FILE]

The estimator never sees a reference value, and no drive or pulse test is scored by a model fitted on it.
"""

import argparse
import zlib
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from benchmarks.accuracy.measured import LabCell, LabFile, as_samples, first_days, lab_cells, read_columns, read_samples
from cellfleet.estimators.chemistries import CellModel, builtin_model
from cellfleet.estimators.core.contract import Estimates, Evidence
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.tracker import Tracker

SCENARIOS = ("full", "mid", "biased", "sparse", "aged")
SETTLE_S = 600
WARM_C = 10
SHALLOW_SOC = 0.42
CARS = (
    ("fleet_car3", "nmc", 110),
    ("fleet_car3", "nmc", 140),
    ("fleet_car2", "nmc", None),
    ("leaf_24kwh", "lmo", 66.2),
    ("leaf_62kwh", "nmc", 176.4),
)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def print_row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def print_head(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def honesty(error: Floats, sd: Floats) -> tuple[str, float]:
    return f"{100 * np.mean(np.abs(error) <= 2 * sd):.0f} %", rms(sd) / rms(error)


def estimate(log: Samples, model: CellModel, capacity_ah: float | None, every_s: float) -> Estimates:
    tracker = Tracker(model, PackSpec(cells=log.cells, capacity_ah=capacity_ah))
    return tracker.advance(tracker.start(), log, every_s=every_s)


def fit_on(cell: LabCell, files: list[LabFile]) -> CellModel:
    return fit_model([read_samples(file.path) for file in files], cell.chemistry, cell.capacity_ah)[0]


def degrade(drive: dict[str, Floats], scenario: str, capacity_ah: float, seed: int) -> tuple[dict[str, Floats], float]:
    """A drive as a vehicle might report it, and the cell's true SOH_C."""
    random = np.random.default_rng([0, seed])
    health = random.uniform(0.67, 0.95) if scenario == "aged" else 1.0
    start = 0 if scenario in ("full", "aged") else int(random.uniform(0.25, 0.4) * len(drive["time_s"]))
    log = {name: values[start :: 10 if scenario == "sparse" else 1].copy() for name, values in drive.items()}
    log["time_s"] -= log["time_s"][0]
    log["current_a"] *= health
    if scenario == "biased":
        log["current_a"] = 1.01 * log["current_a"] + random.choice([-0.02, 0.02]) * capacity_ah
        log["voltage_v"] = np.round(log["voltage_v"] + random.normal(0, 0.002, len(log["time_s"])), 3)
    return log, health


def score_drives(label: str, cell: LabCell, model: CellModel, drives: list[LabFile], axes: Axes | None) -> None:
    by_case, errors, sds, health_errors = defaultdict(list), [], [], []
    for file in drives:
        drive, warm = read_columns(file.path), file.ambient_c >= WARM_C
        for scenario in SCENARIOS:
            seed = zlib.crc32(("/".join(file.path.parts[-3:]) + scenario).encode())
            log, health = degrade(drive, scenario, cell.capacity_ah, seed)
            out = estimate(as_samples(log), model, cell.capacity_ah, 0)
            scored = out.time_s >= (0 if scenario == "full" else min(SETTLE_S, out.time_s[-1] / 2))
            errors.append(100 * (out.values["soc"][:, 0] - log["soc_true"])[scored])
            sds.append(100 * out.values["soc_sd"][scored, 0])
            by_case[warm, scenario].append(rms(errors[-1]))
            if warm and scenario == "aged" and np.ptp(log["soc_true"]) >= 0.6:
                health_errors.append(100 * abs(out.values["soh_c"][-1, 0] - health))
            if axes and warm and scenario == "mid":
                colour = {"nca": "C0", "nmc": "C1", "lfp": "C2"}[cell.chemistry]
                name = cell.name if len(by_case[warm, scenario]) == 1 else None
                axes.plot(100 * log["soc_true"][scored], errors[-1], colour, linewidth=0.7, label=name)
    cases = [" / ".join(f"{np.mean(by_case[warm, scenario]):.2f}" for warm in (True, False)) for scenario in SCENARIOS]
    calibration = honesty(np.concatenate(errors), np.concatenate(sds))
    print_row(label, cell.name, *cases, float(np.mean(health_errors)), *calibration)


def soc(data: Path, axes: Axes) -> None:
    print_head("model", "cell", *SCENARIOS, "SOH_C", "within 2 sd", "sd / RMSE")
    for cell in lab_cells(data).values():
        drives, slow = cell.of_kind("drive"), [file for file in cell.of_kind("ocv") if file.ambient_c == 25]
        score_drives("fitted", cell, fit_on(cell, cell.of_kind("ocv", "hppc") + drives[1::2]), drives[::2], axes)
        score_drives("slow test", cell, fit_on(cell, slow), drives[::2], None)
        other = builtin_model({"nmc": "nca", "nca": "nmc"}.get(cell.chemistry, cell.chemistry))
        score_drives(f"built-in {other.chemistry}", cell, other, drives[::2], None)
    axes.set(title="SOC, joining warm drives mid-way", xlabel="reference SOC, %", ylabel="error, points")
    axes.legend(fontsize="small")


def soh(data: Path, axes: Axes) -> None:
    columns = "mean error", "largest", "within 2 sd", "sd / RMSE", "SOH_R: rank correlation", "enrolled aged, shallow"
    print_head("cell", "tests", *columns)
    for index, folder in enumerate(sorted(path.parent for path in (data / "ageing").glob("*/capacity.csv"))):
        training, new_ah = first_days(folder)
        log, truth = read_samples(folder / "telemetry.csv.gz"), read_columns(folder / "capacity.csv")
        if (folder / "checkups.csv").exists():
            for start_s, end_s in zip(*read_columns(folder / "checkups.csv").values(), strict=True):
                log = log[(log.time_s < start_s) | (log.time_s > end_s)]
        scored = (truth["time_s"] > training.time_s[-1] + 60) & (truth["capacity_ah"] >= 0.7 * new_ah)
        time_s, health = truth["time_s"][scored], truth["capacity_ah"][scored] / new_ah
        model = fit_model([training], "nca" if "30q" in folder.name else "lco", new_ah)[0]
        out = estimate(log[log.time_s <= time_s[-1]], model, None, 30)
        rows = np.searchsorted(out.time_s, time_s, side="right") - 1
        error, sd = 100 * (out.values["soh_c"][rows, 0] - health), 100 * out.values["soh_c_sd"][rows, 0]
        sizes = float(np.abs(error).mean()), float(np.abs(error).max())
        shallow = log[np.interp(log.time_s, out.time_s, out.values["soc"][:, 0]) > SHALLOW_SOC]
        late = enrolled_aged(shallow, model, time_s, health)
        print_row(folder.name, len(error), *sizes, *honesty(error, sd), resistance_trend(folder, out), late)
        axes.plot(time_s / 86400, 100 * health, f"C{index}.", markersize=2 if len(rows) > 50 else 6)
        axes.plot(
            out.time_s[::20] / 86400, 100 * out.values["soh_c"][::20], f"C{index}", linewidth=0.8, label=folder.name
        )
    axes.set(title="SOH_C (lines) and reference tests (dots)", xlabel="days", ylabel="%", ylim=(65, 104))
    axes.legend(fontsize="small")


def enrolled_aged(log: Samples, model: CellModel, time_s: Floats, health: Floats) -> str:
    """The errors of estimators that first meet the cell when it has aged, and follow it for three days of use."""
    results = []
    for first in np.unique([np.argmax(health < level) for level in (0.95, 0.85, 0.75) if health.min() < level]):
        later = log[log.time_s > time_s[first]]
        used_s = np.cumsum(np.minimum(np.diff(later.time_s, prepend=later.time_s[0]), 3 * 3600))
        out = estimate(later[(used_s < 3 * 86400) & (later.time_s <= time_s[-1])], model, None, 600)
        error = out.values["soh_c"][-1, 0] - np.interp(out.time_s[-1], time_s, health)
        results.append(f"{100 * error:+.0f} ± {100 * out.values['soh_c_sd'][-1, 0]:.0f}")
    return ", ".join(results)


def resistance_trend(folder: Path, out: Estimates) -> float | str:
    if not (folder / "resistance.csv").exists():
        return "no reference"
    time_s, *parts = read_columns(folder / "resistance.csv").values()
    seen = (time_s > out.time_s[0]) & (time_s < out.time_s[-1] + 86400)
    return float(spearmanr(np.interp(time_s[seen], out.time_s, out.values["soh_r"][:, 0]), sum(parts)[seen])[0])


def pulse_errors(model: CellModel, file: LabFile) -> list[float]:
    """For each 10 s discharge pulse, the error of the voltage predicted just before it, over the drop."""
    columns = read_columns(file.path)
    log, tracker = as_samples(columns), Tracker(model, PackSpec(cells=1))
    state, done, errors = tracker.start(), 0, []
    loaded = log.current_a[:, 0] < -0.1
    for before, last in pairwise(np.flatnonzero(loaded[1:] != loaded[:-1])):
        true_soc = np.interp(log.time_s[before], columns["time_s"], columns["soc_true"])
        current_a = -log.current_a[before + 1 : last + 1, 0]
        whole = abs(log.time_s[last] - log.time_s[before] - 10) < 1.2 and current_a[-1] > 0.98 * np.median(current_a)
        if loaded[last] and whole and 0.2 <= true_soc <= 0.9:
            tracker.advance(state, log[done : before + 1])
            done = before + 1
            spec = PackSpec(cells=1, discharge_limit_a=float(current_a[-1]), voltage_min_v=0.1)
            belief = Tracker(model, spec).believe(state)
            predicted_v = belief["discharge_power_10s_w"][0] / belief["discharge_current_10s_a"][0]
            errors.append((predicted_v - log.voltage_v[last, 0]) / (log.voltage_v[before, 0] - log.voltage_v[last, 0]))
    return errors


def pulses(data: Path, axes: Axes) -> None:
    print_head("cell", "°C", "pulses", "mean error, %", "largest, %", "within 10 %")
    for cell in lab_cells(data).values():
        tests = [file for file in cell.of_kind("hppc") if file.ambient_c >= WARM_C]
        if not tests:
            continue
        model = fit_on(cell, cell.of_kind("ocv", "drive"))
        for file in tests:
            error = 100 * np.abs(pulse_errors(model, file))
            share = f"{100 * np.mean(error <= 10):.0f} %"
            print_row(cell.name, file.ambient_c, len(error), float(error.mean()), float(error.max()), share)
            axes.plot(np.sort(error), np.linspace(0, 100, len(error)), label=f"{cell.name}, {file.ambient_c} °C")
    axes.set(title="Voltage at the end of a 10 s pulse", xlabel="error, % of the drop", ylabel="share of pulses, %")
    axes.legend(fontsize="small")


def cars(data: Path, axes: Axes) -> None:
    print_head("car", "model", "rating, Ah", "capacity, Ah", "spread of cells", "SOC - car's SOC", "SOH_R known")
    for index, (name, chemistry, rating_ah) in enumerate(CARS):
        columns = read_columns(data / "packs" / f"{name}.csv.gz")
        out = estimate(as_samples(columns), builtin_model(chemistry), rating_ah, 120)
        ours, theirs = (
            100 * np.median(out.values["soc"], 1),
            np.interp(out.time_s, columns["time_s"], columns["bms_soc_pct"]),
        )
        last = {field: values[-1] for field, values in out.values.items()}
        capacity = f"{np.median(last['capacity_ah']):.1f} ± {np.median(last['capacity_sd_ah']):.1f}"
        spread = f"{100 * last['capacity_ah'].std() / last['capacity_ah'].mean():.1f} %"
        difference = f"{np.mean(ours - theirs):+.1f} ± {np.std(ours - theirs):.1f}"
        known = f"{np.sum(last['soh_r_evidence'] == Evidence.SUFFICIENT)} of {len(last['soc'])}"
        print_row(name, chemistry, rating_ah or "none", capacity, spread, difference, known)
        if index == 0:
            axes.plot(
                np.arange(1500) / 30, np.column_stack([ours, theirs])[:1500], label=["median cell", "the car's own"]
            )
            axes.set(title=f"{name}, built-in model", xlabel="logged hours", ylabel="SOC, %")
            axes.legend(fontsize="small")


def main() -> None:
    parts = {part.__name__: part for part in (soc, soh, pulses, cars)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--plot", type=Path)
    arguments, figure = parser.parse_args(), Figure(figsize=(12, 8), layout="constrained")
    for (name, part), axes in zip(parts.items(), figure.subplots(2, 2).flat, strict=True):
        if arguments.only in (None, name):
            axes.grid(alpha=0.3)
            part(arguments.data, axes)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=90)


if __name__ == "__main__":
    main()
