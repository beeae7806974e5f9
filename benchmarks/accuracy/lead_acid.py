"""Accuracy of the lead-acid estimator: `python -m benchmarks.accuracy.lead_acid [measured] [pybamm] [car] [speed]`.

`measured` needs CELLFLEET_DATA. All the rest is simulated.
"""

import csv
import os
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.accuracy.pybamm_battery import Battery
from benchmarks.accuracy.pybamm_duty import CAPACITY_AH, FIVE_POINTS, Drive, bench_discharge, measure_dcr, start_stop
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid import LeadAcidModel, builtin
from cellfleet.estimators.lead_acid.dcr import TABLE_SOC, TABLE_SOH, TABLE_TEMPERATURE_C, calibrate, modelled_ohm
from cellfleet.estimators.lead_acid.fit import fit
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import read_log
from cellfleet.vehicle.plant import BatteryDesign, Routine, StarterBattery, join, live

Span = tuple[float, float]
HOUR_S = 3600


def read_battery(data_dir: Path, name: str) -> tuple[Samples, list[Span]]:
    """A measured log, and its discharges from full to the cut-off."""
    with (data_dir / "lead_acid/discharges.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(name) and row["reached_cutoff"] == "True"]
    return read_log(data_dir / f"lead_acid/{name}.csv.gz"), [(float(r["start_s"]), float(r["end_s"])) for r in rows]


def discharge_errors(
    log: Samples, span: Span, joined: float, model: LeadAcidModel, **settings
) -> tuple[Floats, Floats]:
    """SOC errors and sds, for a start an hour before the discharge or `joined` of the way through it."""
    start_s, end_s = span
    first_s = start_s + joined * (end_s - start_s) if joined else start_s - HOUR_S
    tracker = Tracker(model, PackSpec(cells=1, **settings))
    estimates = tracker.advance(tracker.start(), log[(log.time_s >= first_s) & (log.time_s <= end_s)], every_s=0)
    scored = estimates.rows(estimates.time_s >= max(start_s, first_s + 600))
    return scored.values["soc"][:, 0] - (end_s - scored.time_s) / (end_s - start_s), scored.values["soc_sd"][:, 0]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def covered(error: Floats, sd: Floats) -> str:
    return f"{np.mean(np.abs(error) <= 2 * sd):.0%} within 2 sd, mean sd {100 * np.mean(sd):.1f}"


def measured() -> None:
    data_dir = Path(os.environ["CELLFLEET_DATA"])
    small, (_, *later) = read_battery(data_dir, "bboxx_17ah_a")
    large, only = read_battery(data_dir, "ub121000_100ah")
    fitted, _ = fit([small[small.time_s < later[0][0]]], 19.74)
    sealed = builtin("valve-regulated")
    for label, log, spans, model, rating_ah in (
        ("17 Ah, fitted on its first cycle", small, later, fitted, None),
        ("100 Ah, with the 17 Ah battery's fit", large, only, fitted, 100),
        ("17 Ah, built-in", small, later, sealed, 17),
        ("100 Ah, built-in", large, only, sealed, 100),
    ):
        print(label)
        for joined in (0.0, 0.3):
            runs = [discharge_errors(log, span, joined, model, capacity_ah=rating_ah) for span in spans]
            rmse = 100 * np.mean([rms(error) for error, _ in runs])
            print(f"  joined at {joined:.0%}: SOC RMSE {rmse:.1f}, {covered(*np.concatenate(runs, axis=1))}")
        tracker = Tracker(model, PackSpec(cells=1, capacity_ah=rating_ah))
        values = tracker.advance(tracker.start(), log).values
        print(f"  final capacity {values['capacity_ah'][-1, 0]:.1f} ± {values['capacity_sd_ah'][-1, 0]:.1f} Ah")


def follow_drive(label: str, model: LeadAcidModel, drive: Drive, start_error: float) -> None:
    tracker = Tracker(model, PackSpec(cells=1, capacity_ah=CAPACITY_AH))
    state = tracker.start() | {"cells": tracker.estimator.start(min(drive.soc[0] + start_error, 1.0))}
    estimates = tracker.advance(state, drive.samples, drive.captures, every_s=0)
    values, late = estimates.values, estimates.time_s >= 180
    error = values["soc"][:, 0] - drive.soc
    cranks = [event.data for event in estimates.events if event.kind == "crank"][1:]
    dips_v = np.array([crank["lowest_v"] - crank["predicted_lowest_v"] for crank in cranks if crank["inrush_seen"]])
    print(
        f"  {label:<22} at 3 min {100 * error[late][0]:+5.1f}, largest after {100 * np.abs(error[late]).max():4.1f}, "
        f"{covered(error, values['soc_sd'][:, 0])}; SOH_R {values['soh_r'][-1, 0]:.2f}, "
        f"SOH by DCR {values['soh_dcr'][-1, 0]:.2f} ± {values['soh_dcr_sd'][-1, 0]:.2f}"
        + (f"; dip RMSE {rms(dips_v):.2f} V" if len(dips_v) else "")
    )


def pybamm() -> None:
    five = [measure_dcr(*point) for point in FIVE_POINTS]
    fitted, _ = fit([bench_discharge(pauses=3, temperature_c=c) for c in (25.0, 0.0)], CAPACITY_AH)
    model, from_rest = calibrate(fitted, five), calibrate(fitted, [measure_dcr(*at[:3]) for at in FIVE_POINTS])
    rough = calibrate(fit([bench_discharge()], CAPACITY_AH)[0], five)
    others = [measure_dcr(*at) for at in product(TABLE_SOC, TABLE_TEMPERATURE_C, TABLE_SOH) if at not in FIVE_POINTS]
    error = modelled_ohm(model, others) / [point.dcr_ohm for point in others] - 1
    print(f"DCR table from five points, {len(others)} others: RMS {rms(error):.1%}, largest {np.abs(error).max():.1%}")
    cases = ((0.7, 25.0, 1.0, 0.5), (0.5, 25.0, 1.0, -0.5), (0.85, 0.0, 1.0, -0.5), (0.6, 25.0, 0.75, 0.5))
    for seed, (soc, temperature_c, health, offset_a) in enumerate(cases, start=10):
        battery = Battery(CAPACITY_AH, soc, temperature_c, health)
        drive = start_stop(battery, 4 * HOUR_S, seed, offset_a, park_s=10 * HOUR_S)
        counted = np.trapezoid(drive.samples.current_a[:, 0], drive.samples.time_s) / HOUR_S / battery.capacity_ah
        print(
            f"From {soc:.0%} at {temperature_c:g} °C, SOH {health:.0%}, offset {offset_a:+} A: "
            f"counting alone ends {100 * (drive.soc[0] + counted - drive.soc[-1]):+.1f} points off"
        )
        follow_drive("30 points low", model, drive, -0.3)
        follow_drive("30 points high", model, drive, 0.3)
        follow_drive("no captures", model, replace(drive, captures=[]), -0.3)
        blind = replace(drive.samples, voltage_v=drive.samples.voltage_v * np.nan)
        follow_drive("DCR and counting only", model, replace(drive, samples=blind), -0.3)
        follow_drive("all points from rest", from_rest, drive, -0.3)
        follow_drive("fitted without pauses", rough, drive, -0.3)
        follow_drive("built-in", builtin("valve-regulated"), drive, -0.3)


def car() -> None:
    """The simulator's own car, which has the surface charge and the cold that PyBaMM lacks. Built-in model."""
    for seed, (soh_c, offset_a) in enumerate(((1.0, 0.005), (1.0, 0.5), (0.7, -0.5))):
        design = BatteryDesign(soh_c=soh_c, current_offset_a=offset_a)
        battery = StarterBattery(design, seed)
        recording = join(list(live(battery, Routine(), days=60, seed=seed)))
        tracker = Tracker(builtin(), PackSpec(cells=1, capacity_ah=design.capacity_ah))
        state = tracker.start()
        estimates = tracker.advance(state, recording.samples, recording.captures, every_s=0)
        values, error = estimates.values, estimates.values["soc"] - recording.truth.values["soc"]
        cranks = [event.data for event in estimates.events if event.kind == "crank"][1:]
        dips_v = np.array([crank["lowest_v"] - crank["predicted_lowest_v"] for crank in cranks])
        cold_v, cold_sd_v = tracker.estimator.crank_voltage_v(state["cells"], 1, -18)
        battery.temperature_c = -18
        print(
            f"SOH {soh_c:.0%}, offset {offset_a:+} A: SOC RMSE {100 * rms(error):.1f}, "
            f"{covered(error, values['soc_sd'])}; "
            f"SOH_C {values['soh_c'][-1, 0]:.2f} ± {values['soh_c_sd'][-1, 0]:.2f}; dip RMSE {rms(dips_v):.2f} V; "
            f"at -18 °C {cold_v:.1f} ± {cold_sd_v:.1f} V, true {battery.drive(10).captures[0].voltage_v.min():.1f} V"
        )


def speed() -> None:
    from filterpy.kalman import KalmanFilter

    samples = start_stop(Battery(CAPACITY_AH, 0.7), HOUR_S).samples
    tracker = Tracker(builtin(), PackSpec(cells=1, capacity_ah=CAPACITY_AH))
    tracker.advance(tracker.start(), samples)
    started_s = time.process_time()
    for _ in range(20):
        tracker.advance(tracker.start(), samples)
    ours_s, started_s = (time.process_time() - started_s) / 20, time.process_time()
    baseline = KalmanFilter(dim_x=10, dim_z=1)
    for voltage_v in samples.voltage_v:
        baseline.predict()
        baseline.update(voltage_v)
    ratio = (time.process_time() - started_s) / ours_s
    print(f"{ratio:.0f} times as fast as a bare filterpy filter of ten states, in CPU time")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (measured, pybamm, car, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
