"""False alarms and detection, on measured vehicle logs and on the simulated fleet. For docs/methods/alerts.md.

python -m benchmarks.accuracy.alerts [measured] [demo] [healthy] [faults] [speed] [--data-dir DIR]
"""

import argparse
import itertools
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellfleet.estimators.chemistries import CellModel, builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.monitors.alarms.episodes import Episode, episodes_of
from cellfleet.estimators.monitors.alarms.kinds import ALARM_EVENT
from cellfleet.estimators.monitors.alarms.monitor import AlarmMonitor
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import LogOptions, read_log
from cellfleet.vehicle.demo_fleet import DEMO_DAYS, DEMO_PACKS
from cellfleet.vehicle.fleet import SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign, Climate, Fault, PackDesign, Routine, Sensors, live

DAY_S = 86_400
DAYS, FAULT_DAY = 45, 15
# Owners rarely know more than this, so each log also runs with no rating.
LOGS = {"fleet_car2": ("nmc", 100), "fleet_car3": ("nmc", 150), "leaf_24kwh": ("lmo", 66), "leaf_62kwh": ("nmc", 176)}
EXPECTED = {
    "weak-cell": "weak_cell",
    "self-discharge": "self_discharge",
    "high-resistance": "high_resistance",
    "sense-wire": "sense_wire",
    "hot-cell": "hot_spot",
    "runaway": "thermal_runaway",
    "weak-battery": "may_not_start",
}


def tracker_of(chemistry: str, spec: PackSpec, model: CellModel | None = None) -> Tracker:
    model = model or builtin_model(chemistry)
    return Tracker(model, spec, {"alarms": AlarmMonitor(model, spec)})


def follow(tracker: Tracker, pieces: Iterable[tuple]) -> list[Episode]:
    state = tracker.start()
    events = [event for piece in pieces for event in tracker.advance(state, *piece).events]
    return episodes_of(event for event in events if event.kind == ALARM_EVENT)


def simulate(pack: SimulatedPack, days: int, model: CellModel | None = None) -> list[Episode]:
    recordings = live(pack.build(), pack.routine, days, pack.faults, pack.seed)
    return follow(tracker_of(pack.chemistry, pack.spec, model), ((day.samples, day.captures) for day in recordings))


def show(episodes: list[Episode]) -> None:
    for episode in episodes:
        ended = "open" if episode.ended_s is None else f"{episode.ended_s / DAY_S:.1f}"
        finding = episode.finding
        print(
            f"    day {episode.started_s / DAY_S:.1f} to {ended}: {finding.severity} {episode.kind}: {finding.message}"
        )


def measured(data_dir: Path) -> None:
    for name, (chemistry, guessed_ah) in LOGS.items():
        samples = read_log(data_dir / "packs" / f"{name}.csv.gz", LogOptions())
        for capacity_ah in (guessed_ah, None):
            print(f"{name}, {samples.time_s[-1] / DAY_S:.0f} days, as {chemistry} of {capacity_ah or 'unknown'} Ah")
            pieces = ((samples[row : row + 5000],) for row in range(0, len(samples), 5000))
            show(follow(tracker_of(chemistry, PackSpec(cells=samples.cells, capacity_ah=capacity_ah)), pieces))


def demo() -> None:
    for pack in DEMO_PACKS:
        print(pack.id, *(f"{fault.kind} in cell {fault.cell} from day {fault.day}" for fault in pack.faults))
        show(simulate(pack, DEMO_DAYS, builtin_model(pack.chemistry)))


def lithium_fleet() -> list[SimulatedPack]:
    """Every chemistry, new and aged, small and large, in three climates and with two kinds of logger."""
    kinds = itertools.product(("nmc", "nca", "lfp"), ((0.98, 1.0), (0.78, 0.86)), (6, 24, 48))
    packs = []
    for seed, (chemistry, soh_c, cells) in enumerate(kinds):
        sensors = Sensors(30, spot_readings=True, voltage_noise_v=0.002, voltage_error_v=0.002)
        design = PackDesign(chemistry, cells, soh_c=soh_c, sensors=sensors if seed % 2 else Sensors(15))
        design = replace(design, climate=Climate((5, 18, 30)[(seed + seed // 3) % 3]))
        packs.append(SimulatedPack(f"{chemistry}, {cells} cells, SOH {soh_c[0]}", "", design, Routine(), seed=seed))
    return packs


def starter_fleet() -> list[SimulatedPack]:
    kinds = itertools.product((129, 173), (1.0, 0.85), (0, 20))
    return [
        SimulatedPack(
            f"12 V, {width_mm} mm, SOH {soh_c}, {mean_c} °C",
            "",
            BatteryDesign(case_width_mm=width_mm, soh_c=soh_c, sample_s=15, climate=Climate(mean_c)),
            seed=seed,
        )
        for seed, (width_mm, soh_c, mean_c) in enumerate(kinds)
    ]


def healthy() -> None:
    packs, counts = lithium_fleet() + starter_fleet(), Counter[str]()
    for pack in packs:
        if episodes := simulate(pack, 2 * DAYS):
            print(pack.id)
            show(episodes)
        counts.update(episode.finding.severity for episode in episodes)
    print(f"{len(packs)} healthy packs for {2 * DAYS} days: {dict(counts) or 'no alerts'}")


def faults() -> None:
    for fault, kind in EXPECTED.items():
        found, named, days, others = Counter[str](), Counter[str](), [], 0
        packs = starter_fleet() if fault == "weak-battery" else lithium_fleet()
        cell = 1 if fault == "weak-battery" else 3
        for pack in packs:
            sudden = fault in ("sense-wire", "hot-cell", "runaway")
            episodes = simulate(
                replace(pack, faults=(Fault(fault, cell, day=FAULT_DAY),)), FAULT_DAY + 2 if sudden else DAYS
            )
            episodes = [episode for episode in episodes if episode.kind != "imbalance"]
            hits = [
                e
                for e in episodes
                if e.started_s > (FAULT_DAY - 1) * DAY_S
                and (cell in e.finding.cells or (e.kind == kind and not e.finding.cells))
            ]
            found[pack.chemistry] += bool(hits)
            named[pack.chemistry] += any(episode.kind == kind for episode in hits)
            days += [max(min(episode.started_s for episode in hits) / DAY_S - FAULT_DAY, 0)] if hits else []
            others += sum(bool(episode.finding.cells) and cell not in episode.finding.cells for episode in episodes)
        delay = f"{np.median(days):.1f}" if days else "-"
        print(f"{fault}, {len(packs)} packs: found {dict(found)}, as {kind} {dict(named)}")
        print(f"    median delay {delay} days, {others} alerts about other cells")


def speed() -> None:
    """Frames of 10 rows at 1 Hz, as in the stated load."""
    pack = SimulatedPack("", "", PackDesign(sensors=Sensors(1), capacity_ah=60, soc=0.95))
    samples = pack.build().drive(4 * 3600).samples
    frames = [samples[row : row + 10] for row in range(0, len(samples), 10)]
    watched = tracker_of("nmc", pack.spec)
    best_s = {}
    for name, tracker in [("without", Tracker(watched.model, pack.spec)), ("with", watched)] * 4:
        state, began_s = tracker.start(), time.process_time()
        for frame in frames:
            tracker.advance(state, frame)
        best_s[name] = min(best_s.get(name, np.inf), (time.process_time() - began_s) / len(frames))
    size_kb = sum(array.nbytes for array in state["alarms"].values()) / 1000
    added = best_s["with"] / best_s["without"] - 1
    print(f"alarms add {added:.0%} to the tracker's {1e6 * best_s['without']:.0f} µs a frame")
    print(f"and {size_kb:.0f} kB of state for 96 cells")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["demo", "healthy", "faults", "speed"])
    parser.add_argument("--data-dir", type=Path, help="Holds packs/, the measured logs.")
    arguments = parser.parse_args()
    parts = {
        "measured": lambda: measured(arguments.data_dir),
        "demo": demo,
        "healthy": healthy,
        "faults": faults,
        "speed": speed,
    }
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
