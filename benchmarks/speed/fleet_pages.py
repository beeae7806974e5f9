"""How long the fleet's pages take with 3,000 packs: python -m benchmarks.speed.fleet_pages [PACKS]

Thirty made-up packs of 96 cells go through the server, and the rest are copies with other ages and habits.
The baseline is reading every pack's survey from Postgres. Pages are timed in Chromium, until their figures show.
"""

import shutil
import sys
import tempfile

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.speed.reuse_candidates import timed_ms
from cellfleet.estimators.core.contract import Estimates
from cellfleet.store import ageing
from cellfleet.store.database import connect, run
from tests.app.ageing_fleet import claims, years_ago
from tests.servers import Server, wait_for

ORIGINALS, REQUESTS, VISITS = 30, 20, 5
TYPES = ("小型配送車", "e-van", "taxi")
ROUTES = ("/v1/fleets/depot/ageing", "/v1/overview?limit=50", "/v1/packs/pack-0/ageing", "/v1/packs/pack-0/history")
PAGES = {"/ageing": "#packs tbody tr", "/": "#vehicles tbody tr", "/packs/pack-0": "#overall-figures .tile"}
# What each copy has of its own, beside its id.
_COPIED = {
    "packs": "'id', copy, 'name', '配送車 ' || copy",
    "progress": "'pack_id', copy",
    "latest": "'pack_id', copy",
    "pack_service": """'pack_id', copy, 'in_service', in_service + CAST(400 * (random() - 0.5) AS integer),
        'odometer_km', odometer_km * (0.6 + 0.8 * random())""",
    "ageing_surveys": """'pack_id', copy, 'survey', survey || jsonb_build_object(
        'soh_c', CAST(survey ->> 'soh_c' AS float8) + 0.02 * (random() - 0.5),
        'heat_c', 15 + 15 * random(), 'near_full_share', 0.4 * random(), 'fast_charging_share', random() ^ 4,
        'cold_charging_share', 0.15 * random(), 'deep_discharge_share', 0.2 * random() ^ 2)""",
}


def fill(server: Server, count: int) -> None:
    random, engine = np.random.default_rng(0), connect(server.database_url)
    for number in range(ORIGINALS):
        years, rate = random.uniform(1, 7), 0.03 * random.lognormal(0, 0.3)
        service = {"in_service": years_ago(years), "odometer_km": 25e3 * years, "warranty_years": 8, "warranty_km": 2e5}
        pack = server.enrol(96, id=f"pack-{number}", type=TYPES[number % len(TYPES)], **service)
        told = claims(1 - rate * years, rate, 1)
        server.send(pack, Estimates(told.time_s, {name: np.tile(values, 24) for name, values in told.values.items()}))

    def is_surveyed() -> bool:
        with engine.connect() as connection:
            return all(row["is_current"] and "soh_c" in row["survey"] for row in ageing.of_fleet(connection, "depot"))

    wait_for(is_surveyed, what="the surveys")
    with engine.begin() as connection:
        for table, own in _COPIED.items():
            query = f"""
                INSERT INTO {table} SELECT made.* FROM generate_series({ORIGINALS}, {count - 1}) AS number
                JOIN {table} ON {"id" if table == "packs" else "pack_id"} = 'pack-' || mod(number, {ORIGINALS}),
                concat('pack-', number) AS copy, jsonb_populate_record({table}, jsonb_build_object({own})) AS made
            """
            run(connection, query)
        run(connection, "ANALYZE")
    engine.dispose()


def time_pages(server: Server) -> dict[str, list[float]]:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(base_url=server.url)
        page.goto(f"/sign-in#key={server.admin_key}")
        page.wait_for_url(f"{server.url}/")

        def visit(path: str) -> float:
            page.goto("about:blank")
            page.goto(path, wait_until="commit")
            shown_ms = page.wait_for_function(f"() => document.querySelector('{PAGES[path]}') && performance.now()")
            page.wait_for_load_state("networkidle")
            return shown_ms.json_value()

        return {f"the page {path}": [visit(path) for _ in range(VISITS)] for path in PAGES}


def measure(server: Server) -> None:
    engine = connect(server.database_url)
    with engine.connect() as connection:
        baseline_ms = min(timed_ms(ageing.of_fleet, connection, "depot") for _ in range(5))
    engine.dispose()
    print(f"{len(server.get(ROUTES[0])['items']):,} packs. Reading every survey: {baseline_ms:.0f} ms.")
    print("| | median, ms | slowest, ms | median over the baseline |")
    times_ms = {f"`{path}`": [timed_ms(server.http.get, path) for _ in range(REQUESTS)] for path in ROUTES}
    for name, each in (times_ms | time_pages(server)).items():
        print(f"| {name} | {np.median(each):.0f} | {max(each):.0f} | {np.median(each) / baseline_ms:.1f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server(folder) as running:
        fill(running, int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
        measure(running)
