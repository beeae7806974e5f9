"""The simulation model against PyBaMM's lead-acid battery, and against measured discharges.

python -m benchmarks.accuracy.circuit [DATA_DIR]
"""

import argparse
import csv
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.accuracy.pybamm_battery import CUTOFF_V, Battery
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.lead_acid.circuit import TYPICAL_CIRCUIT, dynamics
from cellfleet.estimators.lead_acid.circuit.identify import fit_rows, identify_circuit, prepare
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit
from cellfleet.estimators.lead_acid.circuit.patterns import Step, simulate
from cellfleet.ingest.logs import LogOptions, read_log

CAPACITY_AH = 32.0
FIVE_HOUR_A = CAPACITY_AH / 5
CHARGER_A = 100.0


def pulse_test(soc: float, rates: tuple[float, ...] = (0.2, 0.5, 1, 1.5, 4, 4.5, 7, 9.5)) -> Battery:
    """The published test A: 2 % out at each current, and back in at 13, 14 or 15 V."""
    battery = Battery(CAPACITY_AH, soc)
    battery.hold(0, 10)
    for turn, rate in enumerate(rates):
        seconds = 0.02 * 5 * 3600 / rate
        battery.hold(-rate * FIVE_HOUR_A, 2, step_s=0.1)
        battery.hold(-rate * FIVE_HOUR_A, seconds - 2, step_s=seconds / 60)
        battery.hold(0, 300, step_s=3)
        for second in range(120):
            if battery.soc >= soc:
                break
            battery.hold(CHARGER_A, 1, limit_v=13 + turn % 3, step_s=0.2 if second < 3 else 1)
        battery.hold(0, 300, step_s=3)
    return battery


def slow_cycle(rate: float) -> Battery:
    """The published test B: from full to empty and back."""
    battery = Battery(CAPACITY_AH)
    while battery.hold(-rate * FIVE_HOUR_A, 300, step_s=150) > CUTOFF_V + 0.3 and battery.soc > 0:
        pass
    while battery.soc < 0.995:
        battery.hold(rate * FIVE_HOUR_A, 300, limit_v=15, step_s=150)
    return battery


def pattern(seed: int, total_s: float, stopped_s: tuple[int, int], running_s: tuple[int, int]) -> list[Step]:
    """Stops at 15-45 A, a restart, and charging at constant voltage: 14.5 V to brake, less to cruise.

    PyBaMM's battery takes charge far better than a real one, so it cruises at 12.8 V or it would overcharge.
    """
    rng, steps = np.random.default_rng(seed), []
    while sum(step.duration_s for step in steps) < total_s:
        steps += [
            Step(duration_s=rng.integers(*stopped_s), current_a=-rng.integers(15, 45)),
            Step(duration_s=1, current_a=-200),
            Step(duration_s=rng.integers(*running_s), current_a=CHARGER_A, limit_v=12.8),
            Step(duration_s=rng.integers(1, stopped_s[0] // 2 + 2), current_a=CHARGER_A, limit_v=14.5),
        ]
    return steps


PATTERNS = {"X": (1204, (10, 60), (30, 120)), "Y": (600, (3, 12), (5, 20))}


def on_the_bench(steps: list[Step], soc: float = 0.9) -> Samples:
    battery = Battery(CAPACITY_AH, soc)
    battery.hold(0, 0.1, step_s=0.1)
    for step in steps:
        battery.hold(step.current_a, step.duration_s, step.limit_v or 100.0, step_s=0.1)
    return battery.log().samples


def with_constant_pairs(log_ratio: Floats) -> Floats:
    """The conventional model: fixed time constants, and a fixed resistance for each direction."""
    packed = dynamics.pack(TYPICAL_CIRCUIT) * np.exp(log_ratio)
    for pair, branch in product((dynamics.FIRST, dynamics.SECOND), (dynamics.DISCHARGE, dynamics.CHARGE)):
        packed[pair + branch + dynamics.RISE] = 1e-6
        packed[pair + branch + dynamics.BEND] = packed[pair + dynamics.HALVING] = 1e6
    return packed


def fit_both(logs: list[Samples], socs: list[Floats], capacity_ah: float) -> dict[str, Circuit]:
    constant = dynamics.unpack(fit_rows(prepare(logs, socs, capacity_ah, 1), with_constant_pairs))
    fitted = identify_circuit(logs, socs, capacity_ah)
    return {"fitted": Circuit(fitted, capacity_ah), "constant": Circuit(constant, capacity_ah)}


def report_simulated() -> None:
    tests = [*map(pulse_test, (0.8, 0.9, 1.0)), *map(slow_cycle, (0.1, 0.2, 0.4))]
    runs = [battery.log() for battery in tests]
    circuits = fit_both([run.samples for run in runs], [run.soc for run in runs], CAPACITY_AH)
    print("PyBaMM, mean RMSE over three patterns of each kind: V, A, Ah")
    for name, kind in PATTERNS.items():
        cases = [(steps, on_the_bench(steps)) for steps in (pattern(seed, *kind) for seed in range(3))]
        for label, circuit in circuits.items():
            errors = [simulate(circuit, steps, log, 0.9)[1] for steps, log in cases]
            means = np.mean([(e.voltage_rmse_v, e.current_rmse_a, e.charge_rmse_ah) for e in errors], axis=0)
            print(name, label, *(f"{mean:.3f}" for mean in means))


def report_measured(data_dir: Path) -> None:
    """Each full discharge of the 17 Ah battery, by a circuit fitted to the others."""
    with (data_dir / "lead_acid/discharges.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if "17ah" in row["file"] and float(row["discharged_ah"]) > 17]
    whole = read_log(data_dir / "lead_acid" / rows[0]["file"], LogOptions())
    logs = [whole[(whole.time_s >= float(row["start_s"])) & (whole.time_s <= float(row["end_s"]))] for row in rows]
    print("Measured discharges, voltage RMSE in V")
    for left_out, log in enumerate(logs):
        others = logs[:left_out] + logs[left_out + 1 :]
        moved_ah = [np.cumsum(o.current_a[:, 0] * np.diff(o.time_s, prepend=o.time_s[0])) / 3600 for o in others]
        capacity_ah = -np.mean([moved[-1] for moved in moved_ah])
        circuits = fit_both(others, [1 + moved / capacity_ah for moved in moved_ah], capacity_ah)
        circuits["built-in"] = Circuit(TYPICAL_CIRCUIT, capacity_ah)
        errors = {name: simulate(circuit, None, log, 1.0)[1].voltage_rmse_v for name, circuit in circuits.items()}
        print(f"{-np.median(log.current_a):.1f} A:", *(f"{name} {error:.3f}" for name, error in errors.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, nargs="?")
    data_dir = parser.parse_args().data_dir
    report_simulated()
    if data_dir:
        report_measured(data_dir)


if __name__ == "__main__":
    main()
