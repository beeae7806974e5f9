"""Grades of a simulated fleet of 1,000 cells against its truth: python -m benchmarks.accuracy.reuse_grading [DAYS]

The packs are enrolled already aged, once with models fitted to a new cell and once with the built-in ones.
One cell in ten has a fault.
"""

import sys
from collections import Counter
from functools import cache

import numpy as np

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.monitors.usage import UsageMonitor
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.evidence import ROW, Table
from cellfleet.estimators.reuse.grading import FIT, GRADES, grade
from cellfleet.estimators.reuse.matching import Pool, match
from cellfleet.estimators.reuse.policy import BUILTIN_POLICIES
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.plant import Climate, Fault, LithiumPack, PackDesign, Routine, Sensors, characterise, live

PACKS, CELLS = 50, 20
CHEMISTRIES = ("nmc", "nca", "nmc", "lfp", "nmc")
FAULTS = (Fault("self-discharge", 3), Fault("high-resistance", 11))
POLICY = BUILTIN_POLICIES["default"]


@cache
def fitted_model(chemistry: str):
    capacity_ah = PackDesign().capacity_ah
    return fit_model(list(characterise(chemistry, capacity_ah).values()), chemistry, capacity_ah)[0]


def simulate(number: int, days: int) -> tuple[Table, Table, np.ndarray]:
    """One pack's evidence after some days of use, by the fitted and the built-in model; and its cells' true state."""
    random, chemistry = np.random.default_rng(number), CHEMISTRIES[number % len(CHEMISTRIES)]
    middle = random.uniform(0.74, 0.92)
    sensors = Sensors(sample_s=10, spot_readings=bool(number % 2), current_offset_c=random.uniform(0, 0.003))
    design = PackDesign(
        chemistry, CELLS, soh_c=(middle - 0.05, middle + 0.05), sensors=sensors, climate=Climate(random.uniform(10, 28))
    )
    pack, routine = LithiumPack(design, number), Routine(trip_s=random.uniform(1800, 3600))
    logs, tables = [day.samples for day in live(pack, routine, days, FAULTS, number)], []
    spec = PackSpec(cells=CELLS, capacity_ah=design.capacity_ah)
    for model in (fitted_model(chemistry), builtin_model(chemistry)):
        tracker = Tracker(model, spec, {"usage": UsageMonitor(model, spec)})
        state = tracker.start()
        for log in logs:
            tracker.advance(state, log, every_s=3600)
        tables.append(evidence.gather(tracker.believe(state), state["usage"], design.capacity_ah))
    return *tables, pack.cells


def report(name: str, table: Table, soh_c: np.ndarray, faults: np.ndarray) -> None:
    grades = grade(table, POLICY).grades
    fit, good = grades == FIT, (soh_c >= POLICY.min_soh_c + 0.03) & (faults == "")
    error = table[ROW["soh_c"]] - soh_c
    print(f"{name}: {len(soh_c)} cells, {dict(Counter(GRADES[code] for code in grades))}")
    print(f"  fit, but over 2 points under the limit: {np.sum(fit & (soh_c < POLICY.min_soh_c - 0.02))}", end="; ")
    print(f"the lowest true SOH_C among the fit: {soh_c[fit].min(initial=np.inf):.1%}")
    print(f"  sound and 3 points over it: {good.sum()}, of which {fit[good].mean():.1%} are fit")
    print(f"  SOH_C error: mean {np.nanmean(error):+.1%}, rms {np.sqrt(np.nanmean(error**2)):.1%}", end=", ")
    print(f"median stated sd {np.nanmedian(table[ROW['soh_c_sd']]):.1%}")
    for fault in FAULTS:
        spoiled = (faults == fault.kind) & (soh_c >= POLICY.min_soh_c + 0.03)
        print(f"  {fault.kind}, with capacity to spare: {spoiled.sum()}, of which {fit[spoiled].sum()} are fit")


def report_sets(table: Table, true_ah: np.ndarray, series: int, parallel: int) -> None:
    """What the best five sets of fit cells truly hold, beside random picks of fit cells."""
    fit, random = np.flatnonzero(grade(table, POLICY).grades == FIT), np.random.default_rng(0)
    pool = Pool.of(table[:, fit], fit // CELLS)
    sets = match(pool, series, parallel, 5)
    picks = [random.choice(len(fit), (series, parallel), replace=False) for _ in range(1000)]
    print(f"{series}s{parallel}p: promised {np.mean([each.usable_ah for each in sets]):.1f} Ah", end="")
    for name, layouts in (("matched", [each.groups for each in sets]), ("random", picks)):
        held_ah = true_ah[fit][np.array(layouts)]
        spread = np.mean(np.ptp(held_ah, axis=(1, 2)) / held_ah.mean(axis=(1, 2)))
        print(f"; {name} {held_ah.sum(axis=2).min(axis=1).mean():.1f} Ah, range {spread:.1%}", end="")
    print()


def main(days: int) -> None:
    fitted, builtin, truths = zip(*(simulate(number, days) for number in range(PACKS)), strict=True)
    soh_c, kinds = np.concatenate(truths)["soh_c"], {fault.cell: fault.kind for fault in FAULTS}
    faults = np.tile([kinds.get(cell, "") for cell in range(1, CELLS + 1)], PACKS)
    chemistries = np.repeat(np.resize(CHEMISTRIES, PACKS), CELLS)
    for name, tables in (("Fitted", fitted), ("Built-in", builtin)):
        table, nmc = np.concatenate(tables, axis=1), chemistries == "nmc"
        report(f"\n{name} models, after {days} days", table, soh_c, faults)
        for chemistry in dict.fromkeys(CHEMISTRIES):
            own = chemistries == chemistry
            report(chemistry, table[:, own], soh_c[own], faults[own])
        for layout in ((14, 1), (14, 4)):
            report_sets(table[:, nmc], PackDesign().capacity_ah * soh_c[nmc], *layout)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
