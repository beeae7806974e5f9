"""Health of 96 differently aged PyBaMM cells, after a month of mixed use with gaps. Simulated.

python -m benchmarks.accuracy.pybamm_pack [--seed N] [--parameters Chen2020|Mohtat2020] [--cache FILE]

The cells are PyBaMM's single-particle model of a 5 Ah cell: Chen2020's LG M50, or Mohtat2020's NMC532 pouch. Each
has lost lithium and active material in its own proportions, and gained resistance. The cell model is fitted to
simulated tests of a new cell.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.tracker import Tracker

CELLS, DAYS, STEP_S = 96, 30, 5.0
ONE_C_A = 5.0
TEST_TEMPERATURES_C = (10, 25, 40)
Arrays = dict[str, Floats]


class Ageing(NamedTuple):
    lithium_lost: float = 0.0
    negative_lost: float = 0.0
    positive_lost: float = 0.0
    contact_ohm: float = 0.008


class Profile:
    """A current that is linear between knots, and the times at which it is logged."""

    def __init__(self) -> None:
        self.knot_s, self.current_a, self.logged_s = [0.0], [0.0], [0.0]

    def hold(self, rate_c: float, duration_s: float, step_s: float | None, ramp_s: float = 0.01) -> None:
        start_s = self.knot_s[-1]
        for offset_s in sorted({ramp_s, duration_s}):
            self.knot_s.append(start_s + offset_s)
            self.current_a.append(rate_c * ONE_C_A)
        if step_s:
            self.logged_s += list(start_s + np.arange(step_s, duration_s + 1e-6, step_s))

    def drawn(self) -> float:
        return -float(np.trapezoid(self.current_a, self.knot_s)) / 3600 / ONE_C_A


def month(rng: np.random.Generator) -> Profile:
    """Two trips a day. The logger sleeps ten minutes after each, and misses a third of the charges."""
    use = Profile()
    use.hold(0, 60, STEP_S)
    for day in range(DAYS):
        for _ in range(2):
            mean_c = rng.uniform(0.15, 0.45)
            for _ in range(rng.integers(15, 35)):
                use.hold(-np.clip(rng.normal(mean_c, 0.4), -0.4, 1.5), STEP_S * rng.integers(3, 16), STEP_S)
            use.hold(0, 600, STEP_S)
            use.hold(0, 3600 * rng.integers(2, 7), None)
            use.hold(0, 15, STEP_S)
        if use.drawn() > rng.uniform(0.22, 0.36):
            rate_c, step_s = rng.choice([0.15, 0.3]), 30.0 if rng.random() > 1 / 3 else None
            use.hold(rate_c, 30 * ((use.drawn() - rng.uniform(0, 0.05)) / rate_c * 120 // 1), step_s)
        use.hold(0, 86400 * (day + 1) - use.knot_s[-1], None)
        use.hold(0, 15, STEP_S)
    return use


def pulse_test() -> Profile:
    test = Profile()
    test.hold(0, 60, 10)
    for step in range(10):
        for rate_c in (-1, -2, 0.5)[: 3 if step else 2]:
            test.hold(rate_c, 10, 1)
            test.hold(0, 40, 1)
            test.hold(0, 200, 10)
        test.hold(-0.5, 600, 10)
        test.hold(0, 3600, 20)
    return test


def slow_cycle(capacity_ah: float) -> Profile:
    test = Profile()
    for rate_c in (-0.05, 0.05):
        test.hold(0, 3600, 60)
        test.hold(rate_c, 60 * (0.985 * capacity_ah / ONE_C_A * 1200 // 1), 60)
    return test


class Cell:
    def __init__(self, parameters: str, ageing: Ageing) -> None:
        import pybamm  # slow to import, and not needed with a cache

        self._pybamm, values = pybamm, pybamm.ParameterValues(parameters)
        values["Open-circuit voltage at 100% SOC [V]"] = values["Upper voltage cut-off [V]"] = 4.2
        values["Electrode width [m]"] *= ONE_C_A / values["Nominal cell capacity [A.h]"]
        for name, lost in (("Negative", ageing.negative_lost), ("Positive", ageing.positive_lost)):
            values[f"{name} electrode active material volume fraction"] *= 1 - lost
            values[f"Initial concentration in {name.lower()} electrode [mol.m-3]"] *= (1 - ageing.lithium_lost) / (
                1 - lost
            )
        values["Contact resistance [Ohm]"] = ageing.contact_ohm
        x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
        self._ranges = {"negative": (x_empty, x_full), "positive": (y_empty, y_full)}
        self.capacity_ah = float((x_full - x_empty) * values.evaluate(pybamm.LithiumIonParameters().n.Q_init))
        self._values = values

    def voltage_v(self, profile: Profile, soc: float, temperature_c: Floats | float) -> Floats:
        """The voltage at the logged times. Temperatures are given at the knots."""
        pybamm, values, knot_s = self._pybamm, self._values.copy(), np.array(profile.knot_s)
        for name, (empty, full) in self._ranges.items():
            most = values[f"Maximum concentration in {name} electrode [mol.m-3]"]
            values[f"Initial concentration in {name} electrode [mol.m-3]"] = most * (empty + soc * (full - empty))
        values["Current function [A]"] = pybamm.Interpolant(knot_s, -np.array(profile.current_a), pybamm.t)
        values["Ambient temperature [K]"] = pybamm.Interpolant(knot_s, 273.15 + temperature_c + 0 * knot_s, pybamm.t)
        model = pybamm.lithium_ion.SPM({"contact resistance": "true"})
        model.events = []
        solver = pybamm.IDAKLUSolver(rtol=1e-6, atol=1e-6, output_variables=["Voltage [V]"])
        points = {"x_n": 3, "x_s": 3, "x_p": 3, "r_n": 16, "r_p": 16}
        simulation = pybamm.Simulation(model, parameter_values=values, solver=solver, var_pts=points)
        solution = simulation.solve(knot_s, t_interp=np.array(profile.logged_s))
        return np.interp(profile.logged_s, solution.t, solution["Voltage [V]"].entries)

    def resistance_ohm(self) -> float:
        pulse = Profile()
        pulse.hold(-1, 10, 10)
        return -float(np.diff(self.voltage_v(pulse, 0.5, 25.0))[0]) / ONE_C_A


def logged(profile: Profile, voltage_v: Floats, temperature_c: Floats | float) -> Floats:
    """Columns of time, current, temperature and each cell's voltage."""
    at_knots = np.broadcast_arrays(profile.current_a, temperature_c)
    logged = [np.interp(profile.logged_s, profile.knot_s, values) for values in at_knots]
    return np.column_stack([profile.logged_s, *logged, voltage_v])


def simulate(parameters: str, seed: int) -> Arrays:
    rng, new = np.random.default_rng(seed), Cell(parameters, Ageing())
    slow, pulses, use = slow_cycle(new.capacity_ah), pulse_test(), month(rng)
    arrays = {"test_slow": logged(slow, new.voltage_v(slow, 1, 25.0), 25.0)}
    arrays |= {f"test_{c}": logged(pulses, new.voltage_v(pulses, 1, c), c) for c in TEST_TEMPERATURES_C}
    days = np.array(use.knot_s) / 86400
    temperature_c = 20 + 5 * np.sin(2 * np.pi * days) + 5 * np.sin(2 * np.pi * days / 19)
    cells = [
        Cell(parameters, Ageing(lost, *(lost * rng.uniform(0.3, 1, 2)), 0.008 + lost * rng.uniform(0.02, 0.08)))
        for lost in rng.uniform(0.02, 0.18, CELLS)
    ]
    voltage_v = np.column_stack([cell.voltage_v(use, 0.9, temperature_c) for cell in cells])
    return arrays | {
        "month": logged(use, voltage_v, temperature_c),
        "new_ah": np.array(new.capacity_ah),
        "soh_c": np.array([cell.capacity_ah for cell in cells]) / new.capacity_ah,
        "soh_r": np.array([cell.resistance_ohm() for cell in cells]) / new.resistance_ohm(),
    }


def as_samples(log: Floats) -> Samples:
    return Samples(log[:, 0].copy(), log[:, 1:2].copy(), log[:, 3:].copy(), log[:, 2:3].copy())


def fit_new_cell(arrays: Arrays) -> CellModel:
    tests = [as_samples(log) for name, log in arrays.items() if name.startswith("test_")]
    return fit_model(tests, "nmc", float(arrays["new_ah"]))[0]


def assess(arrays: Arrays, model: CellModel) -> str:
    rng, log = np.random.default_rng(1), as_samples(arrays["month"])
    log.voltage_v[:] = np.round(log.voltage_v + rng.normal(0, 0.001, log.voltage_v.shape), 3)
    log.current_a[:] += ONE_C_A * rng.normal(0.001, 0.002, log.current_a.shape)
    tracker = Tracker(model, PackSpec(cells=CELLS, capacity_ah=float(arrays["new_ah"])))
    state = tracker.start()
    tracker.advance(state, log, every_s=86400)
    belief = tracker.believe(state)
    error_c, error_r = 100 * (belief["soh_c"] - arrays["soh_c"]), 100 * (belief["soh_r"] / arrays["soh_r"] - 1)
    return (
        f"SOH_C error {error_c.min():+.1f} to {error_c.max():+.1f} points (sd {100 * belief['soh_c_sd'].mean():.1f}), "
        f"Spearman {spearmanr(belief['soh_c'], arrays['soh_c'])[0]:.3f}; "
        f"SOH_R error {error_r.min():+.1f} to {error_r.max():+.1f} % (sd {100 * belief['soh_r_sd'].mean():.1f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a .npz file that keeps the simulation between runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parameters", choices=("Chen2020", "Mohtat2020"), default="Chen2020")
    arguments = parser.parse_args()
    cache = arguments.cache
    arrays = dict(np.load(cache)) if cache and cache.exists() else simulate(arguments.parameters, arguments.seed)
    if cache and not cache.exists():
        np.savez(cache, allow_pickle=False, **arrays)
    print(f"true SOH_C {arrays['soh_c'].min():.2f} to {arrays['soh_c'].max():.2f}", end=", ")
    print(f"SOH_R {arrays['soh_r'].min():.2f} to {arrays['soh_r'].max():.2f}")
    print("fitted model:", assess(arrays, fit_new_cell(arrays)))


if __name__ == "__main__":
    main()
