"""Accuracy of the pulse fit on simulated captures, and of the classifiers on the published batteries.

python -m benchmarks.accuracy.battery_type [--write-starter]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid import battery_type
from cellfleet.estimators.lead_acid.battery_type.assess import assess
from cellfleet.estimators.lead_acid.battery_type.classifier import STARTER_WARNING, ClassifierFile
from cellfleet.estimators.lead_acid.battery_type.pulse import capture_parameters, fit_pulse
from cellfleet.estimators.lead_acid.battery_type.train import train
from cellfleet.vehicle.plant import BatteryDesign, Climate, Fault, StarterBattery
from tests.estimators.lead_acid.battery_type.waveforms import PUBLISHED, capture_of

DAYS = 40


def report_fit() -> None:
    rng = np.random.default_rng(0)
    print("Largest error of Rohm, Rct1 and C1 over 10 captures of each published battery; share within 2 sd")
    for purpose, rate_hz in (("pulse", 10_000), ("pulse", 2000), ("crank", 2000), ("crank", 1000)):
        traits = [battery.array() for battery in PUBLISHED] * 10
        pulses = [fit_pulse(capture_of(true, rng, purpose, rate_hz), 1.0) for true in traits]
        errors = np.abs(np.array([pulse.measured.array() for pulse in pulses]) / traits - 1)
        covered = np.mean(errors < 2 * np.array([pulse.relative_sd for pulse in pulses]))
        print(f"{purpose} at {rate_hz} Hz:", *(f"{worst:.1%}" for worst in errors.max(axis=0)), f"{covered:.0%}")


def simulated_events(design: BatteryDesign, seed: int, swap: bool) -> list[Event]:
    """A trip a day, with the true SOC."""
    battery, events = StarterBattery(design, seed), []
    for day in range(DAYS):
        if swap and day == DAYS // 2:
            battery.inject(Fault("wrong-type"))
        soc, capture = battery.soc, battery.drive(900).captures[0]
        events.append(Event("crank", capture.time_s, {"cell": 1, "pulse": capture_parameters(capture, soc)}))
        battery.park(85_500)
    return events


def report_fleet() -> None:
    print(f"Simulated vehicles over {DAYS} days, with the starter classifier")
    for mean_c in (25, 10, -10):
        outcomes = Counter[str]()
        for seed in range(24):
            kind, swap = ("ordinary", "start-stop", "start-stop")[seed % 3], seed % 3 == 2
            width = (129, 173)[seed % 2]
            events = simulated_events(BatteryDesign(kind, width, climate=Climate(mean_c)), seed, swap)
            found = assess(events, PackSpec(cells=1, case_width_mm=width))
            true = "ordinary" if swap else kind
            outcomes["unknown" if found.type is None else "right" if found.type == true else "wrong"] += 1
            outcomes["swaps seen of 8" if swap else "false swaps"] += found.swapped_s is not None
        print(f"{mean_c} °C: {dict(sorted(outcomes.items()))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write-starter", action="store_true", help="remake the starter classifiers first")
    classifiers = [one.model_copy(update={"warning": STARTER_WARNING}) for one in train(PUBLISHED)]
    if parser.parse_args().write_starter:
        text = ClassifierFile(classifiers=classifiers).model_dump_json(indent=1)
        Path(battery_type.__file__).with_name("starter.json").write_text(text + "\n")
    for classifier in classifiers:
        print(f"{classifier.case_width_mm} mm: {classifier.training_errors} errors;", classifier.cross_validation)
    report_fit()
    report_fleet()


if __name__ == "__main__":
    main()
