"""Twenty used PyBaMM packs of one type with no model and no capacity test. Simulated.

python -m benchmarks.accuracy.pybamm_fleet [--parameters Ecker2015] [--seed N] [--cache FILE]

Each pack has lost up to 30 % of its lithium, and is driven for two months between 40 and 90 %.
Two of them go low once. A running backend gets only their logs, their rating and that they are of one type.
Then one cell of each of the first three packs gets a bench test.
"""

import argparse
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.accuracy.pybamm_pack import ONE_C_A, Ageing, Arrays, Cell, Profile, as_samples, logged
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.reuse.policy import Policy
from tests.drives import cut
from tests.servers import Server, wait_for

PACKS, CELLS, DAYS, STEP_S = 20, 4, 60, 10.0
LOW_PACKS, LOW_DAY = (4, 15), 30
TESTED_PACKS = 3
TYPE = "/v1/fleets/depot/types/van"
START_S = 1_750_000_000.0


def two_months(rng: np.random.Generator, capacity: float, goes_low: bool) -> Profile:
    """A trip a day, and a charge to 90 % when the next would pass 40 %. `capacity` is over `ONE_C_A` for an hour."""
    use = Profile()
    use.hold(0, 60, STEP_S)
    for day in range(DAYS):
        deep = goes_low and day == LOW_DAY
        until = 0.8 * capacity if deep else min(use.drawn() + rng.uniform(0.1, 0.22), 0.49 * capacity)
        mean_c = rng.uniform(0.2, 0.45)
        while use.drawn() < until:
            use.hold(-np.clip(rng.normal(mean_c, 0.3), -0.3, 1.0), STEP_S * rng.integers(6, 24), STEP_S)
        use.hold(0, 600, STEP_S)
        use.hold(0, 3600 * rng.integers(2, 7), None)
        use.hold(0, 30, STEP_S)
        if use.drawn() > 0.36 * capacity:
            rate_c = rng.choice([0.15, 0.3])
            use.hold(rate_c, 60 * (use.drawn() / rate_c * 60 // 1), 60.0)
            use.hold(0, 600, 60.0)
        use.hold(0, 86400 * (day + 1) - use.knot_s[-1], None)
        use.hold(0, 30, STEP_S)
    return use


def simulate(parameters: str, seed: int) -> Arrays:
    """Each pack has its own mix of lost lithium and active material, and each of its cells a little more or less."""
    rng, new = np.random.default_rng(seed), Cell(parameters, Ageing())
    arrays, healths = {"new_ah": np.array(new.capacity_ah)}, []
    losses = np.linspace(0, 0.3, 7)
    fades = [1 - Cell(parameters, Ageing(lost, lost / 2, lost / 2)).capacity_ah / new.capacity_ah for lost in losses]
    for pack, fade in enumerate(rng.permutation(np.linspace(0.02, 0.25, PACKS))):
        shares, growth_ohm = rng.uniform(0.35, 0.65, 2), rng.uniform(0.04, 0.06)
        cells = [
            Cell(parameters, Ageing(lost, *(lost * (shares + rng.normal(0, 0.03, 2))), 0.008 + lost * growth_ohm))
            for lost in np.interp(rng.normal(fade, 0.008, CELLS), fades, losses)
        ]
        healths.append([cell.capacity_ah / new.capacity_ah for cell in cells])
        use = two_months(rng, min(healths[-1]) * new.capacity_ah / ONE_C_A, pack in LOW_PACKS)
        days = np.array(use.knot_s) / 86400
        temperature_c = rng.uniform(16, 26) + 4 * np.sin(2 * np.pi * days) + 4 * np.sin(2 * np.pi * days / 19)
        voltage_v = np.column_stack([cell.voltage_v(use, 0.9, temperature_c) for cell in cells])
        arrays[f"pack_{pack}"] = logged(use, voltage_v, temperature_c)
    return arrays | {"soh_c": np.array(healths)}


def as_sensed(arrays: Arrays, pack: int) -> Samples:
    """With noise, and each sensor's own errors of offset and gain."""
    rng, log = np.random.default_rng(pack), as_samples(arrays[f"pack_{pack}"])
    voltage_v = log.voltage_v + rng.normal(0, 0.001, log.voltage_v.shape) + rng.normal(0, 0.0005, log.cells)
    current_a = log.current_a * rng.normal(1, 0.004) + ONE_C_A * rng.normal(rng.normal(0, 0.001), 0.002, (len(log), 1))
    return Samples(START_S + log.time_s, current_a, voltage_v.round(3), log.temperature_c).rounded()


def describe(soh_c: np.ndarray, sd: np.ndarray, truth: np.ndarray) -> str:
    error = 100 * (soh_c - truth)
    return (
        f"within 3 points {np.mean(np.abs(error) <= 3):.0%}, mean error {np.abs(error).mean():.1f}, "
        f"bias {error.mean():+.1f}, largest {np.abs(error).max():.1f}; "
        f"sd {100 * np.median(sd):.1f}, within 2 sd {np.mean(np.abs(error) <= 200 * sd):.0%}"
    )


def report(server: Server, name: str, truth: np.ndarray) -> None:
    """`truth` is by pack and cell. A sound cell is one at or above the default policy's limit."""
    wait_for(lambda: not server.get(TYPE)["learning"], 3600, "learning")
    cells = sorted(server.get("/v1/reuse-candidates", limit=1000)["items"], key=lambda c: (c["pack"], c["cell"]))
    packs = sorted({cell["pack"] for cell in cells})
    beliefs = [cell for pack in packs for cell in server.get(f"/v1/packs/{pack}/cells", beliefs=True)["items"]]
    soh_c, sd = np.array([[cell["soh_c"], cell["soh_c_sd"]] for cell in beliefs], float).T
    fit, sound = np.array([cell["grade"] == "fit" for cell in cells]), truth.ravel() >= Policy().min_soh_c
    print(f"{name} ({beliefs[0]['modelled_by']}): {describe(soh_c, sd, truth.ravel())}")
    print(f"  graded fit: {fit[sound].mean():.0%} of {sound.sum()} sound cells, {fit[~sound].sum()} of the others")


def assess(arrays: Arrays) -> None:
    new_ah, truth = float(arrays["new_ah"]), arrays["soh_c"]
    print(f"true SOH_C {truth.min():.2f} to {truth.max():.2f}")
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        packs = [server.enrol(CELLS, "auto", new_ah, id=f"van-{number:02}", type="van") for number in range(PACKS)]
        for number, pack in enumerate(packs):
            server.send(pack, *cut(as_sensed(arrays, number), 1000))
        wait_for(lambda: server.get(TYPE)["studied_at"], 3600, "the first study")
        report(server, "no test", truth)
        studied_at = server.get(TYPE)["studied_at"]
        for number, pack in enumerate(packs[:TESTED_PACKS]):
            (cell,) = server.get("/v1/reuse-candidates", pack=pack["id"], cell=1)["items"]
            time = datetime.fromtimestamp(START_S + (DAYS - 1) * 86400, UTC).isoformat()
            result = {"capacity_ah": truth[number, 0] * new_ah, "time": time}
            server.http.post(f"/v1/cells/{cell['cell_id']}/tests", json=result).raise_for_status()
        wait_for(lambda: server.get(TYPE)["studied_at"] != studied_at, 3600, "a study of the tests")
        report(server, f"{TESTED_PACKS} bench tests", truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a .npz file that keeps the simulation between runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parameters", default="Ecker2015")
    arguments = parser.parse_args()
    cache = arguments.cache
    arrays = dict(np.load(cache)) if cache and cache.exists() else simulate(arguments.parameters, arguments.seed)
    if cache and not cache.exists():
        np.savez(cache, allow_pickle=False, **arrays)
    assess(arrays)


if __name__ == "__main__":
    main()
