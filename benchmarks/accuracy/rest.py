"""Accuracy of rest prediction on measured rests, cross-validated, and on the published lead-acid curve.

python -m benchmarks.accuracy.rest DATA_DIR [--write-priors]
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from cellfleet.estimators import rest as rest_package
from cellfleet.estimators.rest import RestPriors
from cellfleet.estimators.rest.bayes import Predictor, predictor_for
from cellfleet.estimators.rest.curve import Curve, bin_readings
from cellfleet.estimators.rest.learn import choose_shapes, fit_shape, learn_priors, long_rests
from cellfleet.estimators.rest.logged import LoggedRest, final_rest, predict
from cellfleet.estimators.rest.priors import RestShape
from cellfleet.estimators.rest.published import SOLVERS
from cellfleet.ingest.logs import LogOptions, read_log
from tests.estimators.rest.curves import PAPER_SHAPE, paper_log

HORIZON_S = 6000.0
BUILTIN_SHAPES = 24
MOST_PER_FILE = 30
# Cell type: files, capacity in Ah.
LITHIUM = {
    "LG M50": ("relaxation/lgm50_*.gz", 5.0),
    "Sony VTC5A": ("relaxation/vtc5a_gitt_*.gz", 2.6),
    "LG HG2": ("lithium/lg_18650hg2/characterisation/*.gz", 3.0),
    "Panasonic 18650PF": ("lithium/panasonic_18650pf/characterisation/*.gz", 2.9),
    "NASA RW26": ("ageing/nasa_rw26/*.gz", 2.1),
}
LEAD_ACID = {"BBOXX 17 Ah": ("lead_acid/bboxx_*.gz", 17.0), "UB121000": ("lead_acid/ub121000*.gz", 100.0)}


@dataclass(frozen=True)
class Case:
    cell_type: str
    file: Path
    rest: LoggedRest
    shape: RestShape


def load(data_dir: Path, lead_acid: bool) -> list[Case]:
    cases = []
    for cell_type, (pattern, capacity_ah) in (LEAD_ACID if lead_acid else LITHIUM).items():
        for file in sorted(data_dir.glob(pattern)):
            rests = list(long_rests(read_log(file, LogOptions()), lead_acid, capacity_ah))
            rests.sort(key=lambda rest: -round(rest.since_start_s[-1], -3))
            cases += [Case(cell_type, file, r, fit_shape(r.curve(), lead_acid)) for r in rests[:MOST_PER_FILE]]
    return cases


def priors_from(cases: list[Case], lead_acid: bool) -> RestPriors:
    shapes = [case.shape for case in cases] + [PAPER_SHAPE] * lead_acid
    return choose_shapes(shapes, BUILTIN_SHAPES)


def errors_v(rest: LoggedRest, predictor: Predictor, window_s: float) -> tuple[float, float, float, float]:
    """Errors of the prediction, of the last reading and of a line in log time; and the prediction's sd."""
    horizon_s = min(HORIZON_S, rest.since_start_s[-1] - 20)
    truth_v = np.interp(horizon_s, rest.since_start_s, rest.voltage_v)
    seen = rest.since_start_s <= window_s + 1
    age_s, voltage_v = rest.since_start_s[seen] + rest.lead_in_s, rest.voltage_v[seen]
    forecast = predictor.predict(
        bin_readings(age_s, voltage_v, rest.temperature_c), np.array([horizon_s + rest.lead_in_s])
    )
    late = slice(min(np.searchsorted(age_s, window_s / 3), len(age_s) - 2), None)
    line_v = np.polyval(np.polyfit(np.log(age_s[late] + 1), voltage_v[late], 1), np.log(horizon_s))
    return forecast.voltage_v[0] - truth_v, voltage_v[-1] - truth_v, line_v - truth_v, forecast.sd_v[0]


def cross_validate(cases: list[Case], lead_acid: bool, group: Callable[[Case], object], window_s: float):
    """The errors of each case, by priors that never saw its group. A group of None is never left out."""
    predictors = {
        left_out: Predictor(
            [(priors_from([c for c in cases if left_out is None or group(c) != left_out], lead_acid), 1.0)],
            lead_acid,
        )
        for left_out in {group(case) for case in cases}
    }
    return np.array([errors_v(case.rest, predictors[group(case)], window_s) for case in cases])


def report_measured(cases: list[Case], lead_acid: bool) -> None:
    types = np.array([case.cell_type for case in cases])
    for window_s in (1800,) if lead_acid else (600, 1800):
        groups = (lambda _: None, lambda case: case.file, lambda case: case.cell_type)
        results = [cross_validate(cases, lead_acid, group, window_s) for group in groups]
        for cell_type in dict.fromkeys(types.tolist()):
            own = [result[types == cell_type].T for result in results]
            error_v, last_v, line_v, sd_v = own[-1]
            last_mean_v = np.abs(last_v).mean()
            shares = [np.abs(errors).mean() / last_mean_v for errors in (line_v, *(o[0] for o in own))]
            covered, width = np.mean(np.abs(error_v) <= 2 * sd_v), np.sqrt(sd_v @ sd_v / (error_v @ error_v))
            row = [cell_type, len(error_v), window_s // 60, f"{1e3 * last_mean_v:.1f}"]
            print("", *row, *(f"{share:.2f}" for share in shares), f"{covered:.0%}", f"{width:.1f} |", sep=" | ")


def report_published_curve(measured: list[Case]) -> None:
    rng = np.random.default_rng(1)
    learned = learn_priors([paper_log(rng, 72 * 3600, vary=0.2) for _ in range(16)], "lead-acid", 5.5)
    rest = final_rest(paper_log(rng, 1800), 0, True)
    print("\nPublished curve from 30 min, with 1 mV of noise: OCV error ± sd, V")
    print(f"last reading: {rest.voltage_v[-1] - PAPER_SHAPE.ocv_v:.2f}")
    runs = [(name, None, name) for name in SOLVERS] + [
        ("built-in", None, "bayes"),
        ("learned", learned, "bayes"),
    ]
    for label, priors, solver in runs:
        answer = predict(rest, 0, True, priors, solver)
        print(f"{label}: {answer.ocv_v - PAPER_SHAPE.ocv_v:.2f} ± {answer.ocv_sd_v:.2f}")
    unseen = Predictor([(RestPriors(shapes=tuple(case.shape for case in measured)), 1.0)], True)
    forecast = unseen.predict(rest.curve(), np.array([np.inf]))
    error_v = forecast.voltage_v[0] - PAPER_SHAPE.ocv_v
    print(f"built-in without this curve: {error_v:.2f} ± {forecast.sd_v[0]:.2f}")
    others = [predict(final_rest(paper_log(rng, 1800, vary=0.2), 0, True), 0, True, learned) for _ in range(50)]
    missed_v = np.array([answer.ocv_v - PAPER_SHAPE.ocv_v for answer in others])
    print(f"learned, RMS over 50 varied curves: {np.sqrt(np.mean(missed_v**2)):.2f}")


def simulated_rests() -> list[tuple[Curve, float]]:
    """Half-hour rests of PyBaMM's NMC, LCO and LFP cells, each with the voltage two days on."""
    import pybamm

    rests = []
    loads = product((("Discharge", 0.9), ("Charge", 0.1)), (0.3, 1.0), (10, 40))
    for parameters, ((verb, soc), rate, minutes) in product(("Chen2020", "Ai2020", "Prada2013"), loads):
        steps = [f"{verb} at {rate}C for {minutes} minutes", "Rest for 30 minutes", "Rest for 48 hours"]
        simulation = pybamm.Simulation(
            pybamm.lithium_ion.SPMe(),
            parameter_values=pybamm.ParameterValues(parameters),
            experiment=pybamm.Experiment(steps),
        )
        rest, late = simulation.solve(initial_soc=soc).sub_solutions[-2:]
        age_s = np.arange(1.0, 1800, 5)
        curve = bin_readings(age_s, rest["Voltage [V]"](t=rest.t[0] + age_s), 25.0)
        rests.append((curve, late["Voltage [V]"].entries[-1]))
    return rests


def report_ocv(rests: list[tuple[Curve, float]]) -> None:
    """No measured rest is long enough to settle, so the OCV itself is checked on simulated ones."""
    for minutes in (10, 30):
        found = []
        for curve, ocv_v in rests:
            seen = curve[: np.searchsorted(curve.age_s, 60 * minutes)]
            forecast = predictor_for(None, False).predict(seen, np.array([np.inf]))
            found.append((forecast.voltage_v[0] - ocv_v, seen.voltage_v[-1] - ocv_v, forecast.sd_v[0]))
        error_mv, last_mv, sd_mv = 1e3 * np.abs(found).T
        print(
            f"PyBaMM lithium-ion, {len(rests)} rests, OCV from {minutes} min:",
            f"error {error_mv.mean():.1f} mV, last reading {last_mv.mean():.1f}, sd {sd_mv.mean():.1f},",
            f"{np.mean(error_mv < 2 * sd_mv):.0%} in 2 sd",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--write-priors", action="store_true", help="remake the built-in priors first")
    arguments = parser.parse_args()
    print("Errors as shares of the last reading's; the last two columns are with the type unseen.")
    print("cell, rests, from min, last reading mV, log line, all seen, file unseen, type unseen, 2 sd, sd/RMSE")
    for lead_acid, name in ((False, "lithium.json"), (True, "lead_acid.json")):
        cases = load(arguments.data_dir, lead_acid)
        if arguments.write_priors:
            lines = ",\n".join(shape.model_dump_json() for shape in priors_from(cases, lead_acid).shapes)
            Path(rest_package.__file__).with_name(name).write_text(f'{{"shapes": [\n{lines}\n]}}\n')
        report_measured(cases, lead_acid)
    report_published_curve(cases)
    report_ocv(simulated_rests())


if __name__ == "__main__":
    main()
