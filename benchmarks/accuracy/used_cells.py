"""SOH_C of measured cells that are first met when aged, from a few partial charges and discharges.

python -m benchmarks.accuracy.used_cells DATA

No cell is scored with a model that it taught, except in the row of the built-in models.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.builtin_ageing import lesson_of, taught
from benchmarks.accuracy.lithium import print_head, print_row
from benchmarks.accuracy.measured import AgedCell, CellType, cell_types
from cellfleet.estimators.core.samples import Floats, Samples, merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.health.siblings import learn_model
from cellfleet.estimators.lithium import LithiumModel, builtin
from cellfleet.estimators.tracker import Tracker

HEALTHS = (0.97, 0.9, 0.83, 0.76)
USES = ("wide", "top", "middle")
_RESTING_C, _LONGEST_STEP_S, _REST_S, _NEAR_S = 0.015, 1200, 1800, 1.5 * 86400


class WholeSwing(NamedTuple):
    log: Samples
    depth_ah: Floats  # below full, at each row
    charging: bool

    def between(self, shallowest_ah: float, deepest_ah: float) -> Samples:
        return self.log[(self.depth_ah >= shallowest_ah) & (self.depth_ah <= deepest_ah)]


def whole_swings(cell: AgedCell, time_s: float, capacity_ah: float) -> list[WholeSwing]:
    """The unbroken charges and discharges between empty and full around a time, with their rests at full."""
    log = cell.log[np.abs(cell.log.time_s - time_s) < _NEAR_S]
    current_a, found = log.current_a[:, 0], []
    resting = np.abs(current_a) <= _RESTING_C * cell.new_ah
    used = np.flatnonzero(~resting)
    breaks = (np.diff(np.sign(current_a[used])) != 0) | (np.diff(log.time_s[used]) > _LONGEST_STEP_S)
    for rows in np.split(used, np.flatnonzero(breaks) + 1) if len(used) else ():
        first, last, charging = rows[0], rows[-1], bool(current_a[rows[0]] > 0)
        while not charging and first and resting[first - 1] and log.time_s[rows[0]] - log.time_s[first - 1] < _REST_S:
            first -= 1
        while charging and resting[last + 1 : last + 2].any() and log.time_s[last + 1] - log.time_s[rows[-1]] < _REST_S:
            last += 1
        part = log[first : last + 1]
        moved_ah = np.cumsum(part.current_a[:, 0] * np.diff(part.time_s, prepend=part.time_s[0])) / 3600
        if abs(abs(moved_ah[-1]) / capacity_ah - 1) < 0.12:
            found.append(WholeSwing(part, moved_ah[-1] * charging - moved_ah, charging))
    return sorted(found, key=lambda swing: abs(swing.log.time_s[-1] - time_s))


def days_apart(parts: list[Samples]) -> Samples:
    return merge([replace(part, time_s=part.time_s - part.time_s[0] + 86400 * day) for day, part in enumerate(parts)])


def cases(cell: AgedCell, rng: np.random.Generator) -> Iterator[tuple[str, Samples, float]]:
    health = cell.tests["capacity_ah"] / cell.new_ah
    tests = {int(np.abs(health - wanted).argmin()) for wanted in HEALTHS if np.abs(health - wanted).min() < 0.035}
    for test in sorted(tests):
        capacity_ah = cell.tests["capacity_ah"][test]
        near = whole_swings(cell, cell.tests["time_s"][test], capacity_ah)[:6]
        charges, discharges = ([swing for swing in near if swing.charging == way] for way in (True, False))
        deepest_ah = rng.uniform(0.65, 0.8, 3) * capacity_ah
        parts = (
            [swing.between(-1, rng.uniform(0.8, 0.95) * capacity_ah) for swing in discharges[:1] + charges[:1]],
            [swing.between(-1, rng.uniform(0.35, 0.5) * cell.new_ah) for swing in near[:4]],
            [
                swing.between(depth_ah - rng.uniform(0.35, 0.45) * cell.new_ah, depth_ah)
                for swing, depth_ah in zip(charges, deepest_ah, strict=False)
            ],
        )
        yield from ((use, days_apart(some), health[test]) for use, some in zip(USES, parts, strict=True) if some)


def errors(cells: list[AgedCell], model: LithiumModel, rating_ah: float) -> Iterator[tuple[str, float, float]]:
    """Each case's use, error and sd, in points."""
    for number, cell in enumerate(cells):
        for use, log, health in cases(cell, np.random.default_rng(number)):
            tracker = Tracker(model, PackSpec(cells=1, capacity_ah=rating_ah))
            tracker.advance(state := tracker.start(), log)
            belief = tracker.believe(state)
            yield use, 100 * (belief["soh_c"][0] - health), 100 * belief["soh_c_sd"][0]


def from_siblings(kind: CellType) -> Iterator[tuple[str, float, float]]:
    for half in range(2 * (len(kind.cells) > 1)):
        model = learn_model([cell.life() for cell in kind.cells[1 - half :: 2]], builtin(kind.chemistry), kind.new_ah)
        yield from errors(kind.cells[half::2], model, kind.new_ah)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    kinds = cell_types(parser.parse_args().data)
    lessons = {name: lesson_of(kind) for name, kind in kinds.items()}
    found = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for name, kind in kinds.items():
        others = {other: lesson for other, lesson in lessons.items() if other != name}
        for label, results in (
            ("learned from siblings", from_siblings(kind)),
            ("built-in", errors(kind.cells, builtin(kind.chemistry), kind.rated_ah)),
            ("built-in, without the type", errors(kind.cells, taught(builtin(kind.chemistry), others), kind.rated_ah)),
        ):
            for use, *result in results:
                found["LFP" if kind.chemistry == "lfp" else "nickel and cobalt", label][use][name].append(result)
    print_head("cells", "model", *USES)
    for row, by_use in found.items():
        figures = []
        for use in USES:
            mean_error = np.mean([np.abs(results)[:, 0].mean() for results in by_use[use].values()])
            error, sd = np.vstack(list(by_use[use].values())).T
            figures.append(f"{mean_error:.1f} ({100 * np.mean(np.abs(error) <= 2 * sd):.0f} %)")
        print_row(*row, *figures)


if __name__ == "__main__":
    main()
