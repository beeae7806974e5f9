"""Replay two real cars' whole logs over MQTT, and set the history beside `estimate` and the cars' own SOC.

python -m benchmarks.accuracy.real_cars DATA_DIR [--plot real_cars.png]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from tests.servers import DAY_S, Server
from tests.vehicle.replays import FIELDS, assert_equal_within_rounding, replay_and_estimate

# Neither log states its chemistry or rating. The Leaf's are well known; the other's are a guess.
CARS = {"leaf_24kwh": ("lmo", 66), "fleet_car3": ("nmc", 130)}


def own_soc(log, time_s):
    """The car's own figure at the first row of each of these times."""
    table = pl.read_csv(log, columns=["time_s", "bms_soc_pct"]).sort("time_s", maintain_order=True)
    soc = table["bms_soc_pct"].to_numpy()[np.searchsorted(table["time_s"].to_numpy(), time_s - DAY_S - 1e-3)]
    return np.where(soc > 0, soc / 100, np.nan)


def describe(name, served, from_file, own):
    rows, cells = served["soc"].shape
    largest = ", ".join(f"{field} {np.abs(served[field] - from_file[field]).max():.1e}" for field in FIELDS)
    print(f"{name}: {cells} cells at {rows:,} times. Largest difference of REST from `estimate`: {largest}")
    ours, known = served["soc"].mean(axis=1), np.isfinite(own)
    points = 100 * (ours - own)[known]
    line = np.polynomial.Polynomial.fit(own[known], ours[known], 1).convert()
    scatter = 100 * np.std(ours[known] - line(own[known]))
    print(f"  mean SOC less the car's own: mean {points.mean():+.1f}, RMS {np.sqrt(np.mean(points**2)):.1f} points")
    print(f"  ours = {line.coef[0]:.3f} + {line.coef[1]:.3f} x its own, with {scatter:.1f} points RMS about that")
    print(f"  median SOH_C at the end: {np.median(served['soh_c'][-1]):.3f} ± {np.median(served['soh_c_sd'][-1]):.3f}")


def draw(panels, name, served, own):
    over_rows, against, health = panels
    rows, soc = np.arange(len(own)), 100 * served["soc"]
    over_rows.fill_between(rows, soc.min(axis=1), soc.max(axis=1), label="cellfleet, all cells", color="C0", lw=1)
    over_rows.plot(rows, 100 * own, color="C1", lw=0.7, label="the car's own")
    over_rows.set(title=name, xlabel="history row (gaps closed)", ylabel="SOC, %")
    over_rows.legend(loc="lower left")
    against.plot(100 * own, soc.mean(axis=1), ".", ms=1)
    against.axline((50, 50), slope=1, color="grey", lw=0.7)
    against.set(xlabel="the car's own SOC, %", ylabel="mean SOC of the cells, %")
    days, soh_c = (served["time_s"][:, 0] - DAY_S) / 86_400, 100 * served["soh_c"]
    health.fill_between(days, soh_c.min(axis=1), soh_c.max(axis=1), alpha=0.3)
    health.plot(days, np.median(soh_c, axis=1))
    health.set(xlabel="day", ylabel="SOH_C, %: median and range")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--plot", type=Path, default=Path("real_cars.png"))
    arguments = parser.parse_args()
    figure = Figure(figsize=(16, 8), layout="constrained")
    rows = figure.subplots(len(CARS), 3, width_ratios=(3, 1, 1))
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        for panels, (name, (model, capacity_ah)) in zip(rows, CARS.items(), strict=True):
            log = arguments.data_dir / "packs" / f"{name}.csv.gz"
            served, from_file = replay_and_estimate(server, log, name, model, capacity_ah, Path(folder))
            assert_equal_within_rounding(served, from_file)
            own = own_soc(log, served["time_s"][:, 0])
            describe(name, served, from_file, own)
            draw(panels, name, served, own)
    figure.savefig(arguments.plot, dpi=90)


if __name__ == "__main__":
    main()
