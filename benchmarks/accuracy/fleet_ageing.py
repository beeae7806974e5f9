"""Do the intervals of packs' ends of life hold? python -m benchmarks.accuracy.fleet_ageing DATA

Measured cells are forecast from 15, 30 and 50 % of their life, to five later levels: alone, beside siblings of
the same age, and beside siblings whose whole life is known. Then simulated fleets, with only 90 days of history.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.accuracy.reuse_forecast import END_OF_LIFE, LEVELS, REFERENCE_SD, reference, without_pauses
from cellfleet.estimators.ageing.futures import Futures, count_by, interval
from cellfleet.estimators.ageing.pace import USUAL_LITHIUM_RATE, Packs, believe, read_past
from cellfleet.estimators.monitors.usage import YEAR_S

SEEN_SHARES = (0.15, 0.3, 0.5)
COMPANY = ("alone", "siblings of its age", "siblings that went before")
_FEWEST_TESTS = 6


def lives_by_type(data: Path, pauses: bool = True) -> dict[str, list]:
    """Each cell's times and reference capacities, to 70 % or the end of its data. Types with one cell are left out."""
    found = defaultdict(list)
    for name, about in json.loads((data / "used/manifest.json").read_text()).items():
        for cell in about["cells"]:
            time_s, soh_c = reference(data / cell)
            if len(time_s) >= _FEWEST_TESTS:
                smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(soh_c, 2, "edge"), 5), axis=1)
                lowest = np.minimum.accumulate(smooth)
                end = int(np.argmax(lowest <= max(lowest[-1], END_OF_LIFE))) + 1
                clock_s = time_s if pauses else without_pauses(time_s)
                found[name].append(((clock_s - clock_s[0])[:end], soh_c[:end], lowest[:end]))
    return {name: lives for name, lives in found.items() if len(lives) > 1}


def as_packs(histories, age_years=None, family=None) -> Packs:
    """From the time, SOH_C and sd of each."""
    count = len(histories)
    return Packs(
        soh_c=np.array([soh_c[-1] for _, soh_c, _ in histories]),
        soh_c_sd=np.array([sd[-1] for *_, sd in histories]),
        past=np.array([read_past(*history) for history in histories]).T,
        age_years=np.full(count, np.nan) if age_years is None else age_years,
        usual_rate=np.full(count, USUAL_LITHIUM_RATE),
        family=np.zeros(count, int) if family is None else family,
    )


def until(life, end_s):
    time_s, soh_c, _ = life
    seen = time_s <= end_s
    return time_s[seen], soh_c[seen], np.full(seen.sum(), REFERENCE_SD)


def back_test(lives, company: str):
    """A row for each cell, share and level: the true wait, then the earliest, likeliest and latest. NaN if undated."""
    rows = []
    for life in lives:
        time_s, _, lowest = life
        for share in SEEN_SHARES:
            now_s = time_s[time_s <= share * time_s[-1]][-1]
            others_s = now_s if company == COMPANY[1] else np.inf
            others = [until(other, others_s) for other in lives if other is not life and company != COMPANY[0]]
            packs = as_packs([until(life, now_s), *others])
            paces = believe(packs)
            futures, present = Futures.of(packs, paces, np.array([0])), lowest[time_s <= now_s][-1]
            for level in present + LEVELS * (lowest[-1] - present):
                years = interval(futures.years_to(level))[:, 0] if paces.is_founded[0] else np.full(3, np.nan)
                rows.append([np.interp(-level, -lowest, time_s) - now_s, *years * YEAR_S])
    return np.array(rows)


def summary(rows) -> str:
    true, earliest, likeliest, latest = rows[~np.isnan(rows[:, 2])].T
    if not len(true):
        return f"0 of {len(rows)} | | | |"
    early, late = (true < earliest).mean(), (true > latest).mean()
    error, width = np.median(np.abs(likeliest - true) / true), np.median((latest - earliest) / true)
    return f"{len(true)} of {len(rows)} | {1 - early - late:.0%} | {early:.0%} | {error:.0%} | {width:.1f} |"


def simulated_fleet(random, count: int, with_types: bool, with_ages: bool):
    """Fade follows a power of age and then a knee, which is not the forecast's own law. The estimates wander."""
    years = np.linspace(0, 60, 2401)
    rate = 0.03 * random.lognormal(0, 0.5) * random.lognormal(0, 0.3, (count, 1))
    lost = rate * years ** random.uniform(0.6, 1.0)
    true = random.normal(1, 0.01, (count, 1)) - lost - 4 * np.maximum(lost - random.uniform(0.15, 0.4), 0) ** 2
    ages = np.array([random.uniform(0.1, 0.8) * years[np.argmax(each < END_OF_LIFE)] for each in true]).clip(0.3, 12)
    bias, histories = random.normal(0, 0.02), []
    for curve, age in zip(true, ages, strict=True):
        seen = np.linspace(age - 0.25, age, 30)
        error = bias + random.normal(0, 0.02) + random.normal(0, 0.002, 30).cumsum()
        histories.append((seen * YEAR_S, np.interp(seen, years, curve) + error, np.full(30, 0.03)))
    packs = as_packs(histories, ages if with_ages else None, None if with_types else np.arange(count))
    paces = believe(packs)
    ordered = Futures.of(packs, paces, np.arange(count)).years_to(END_OF_LIFE)
    waits = np.array([np.interp(-END_OF_LIFE, -each, years) for each in true]) - ages
    rows = np.column_stack([waits, np.where(paces.is_founded, interval(ordered), np.nan).T])
    low, high = np.quantile(count_by(ordered, np.array([3.0])), (0.05, 0.95))
    return rows, low <= (waits < 3).sum() <= high


def main(data: Path) -> None:
    head = "dated | interval held | reached sooner | median error | width over the wait |"
    for pauses in (True, False):
        print(f"\nMeasured, {'as tested' if pauses else 'with the pauses cut out'}\n| cells | company | {head}")
        types = lives_by_type(data, pauses)
        for company in COMPANY:
            results = {name: back_test(lives, company) for name, lives in types.items()}
            for name, rows in (results | {"all": np.concatenate(list(results.values()))}).items():
                print(f"| {name} | {company} | {summary(rows)}")
    print(f"\nSimulated: 40 fleets of 20\n| known | {head} the count for three years held |")
    for name, known in {"ages": (False, True), "ages and types": (True, True)}.items():
        random = np.random.default_rng(0)
        rows, held = zip(*(simulated_fleet(random, 20, *known) for _ in range(40)), strict=True)
        print(f"| {name} | {summary(np.concatenate(rows))} {np.mean(held):.0%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
