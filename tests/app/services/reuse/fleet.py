"""Packs for the reuse tests: some that estimate on board and so say just what a test needs, and some simulated."""

from datetime import UTC, datetime
from functools import cache

import numpy as np

from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates
from cellfleet.vehicle.plant import Climate, LithiumPack, PackDesign, Routine, Sensors, join, live
from tests.servers import DAY_S


def at_day(day):
    return datetime.fromtimestamp(DAY_S + day * 86_400, UTC).isoformat()


def claims(soh_c, days=(0,)):
    """An on-board frame with these capacities, (cells,) or (days, cells), and sound resistances."""
    soh_c = np.array(soh_c, float, ndmin=2)
    values = dict.fromkeys(CORE_FIELDS, 0.0) | {"soc": 0.5, "soh_c": soh_c, "soh_c_sd": 0.01, "soh_r": 1.2}
    values |= {"soh_r_sd": 0.05, "capacity_ah": 50 * soh_c, "capacity_sd_ah": 0.5, "resistance_ohm": 0.002}
    time_s = DAY_S + 86_400.0 * np.array(days)
    return Estimates(time_s, {name: value + np.zeros(soh_c.shape) for name, value in values.items()})


def pack_with(backend, soh_c, **settings):
    pack = backend.enrol(cells=len(soh_c), **settings)
    backend.send(pack, claims(soh_c))
    backend.settle(pack)
    return pack


def candidates(backend, pack=None, **query):
    return backend.get("/v1/reuse-candidates", **({"pack": pack["id"]} if pack else {}), **query)["items"]


def post(backend, path, status=201, headers=None, **body):
    answer = backend.http.post(path, json=body, headers=headers)
    assert answer.status_code == status, answer.text
    return answer.json()


@cache
def driven(climate_c=22.0):
    """Daily frames of four 50 Ah cells. The second is at 65 %, until a new one takes its place on day 8."""
    design = PackDesign("nmc", 4, 50, soh_c=(0.95, 0.96), sensors=Sensors(sample_s=15), climate=Climate(climate_c))
    pack, routine = LithiumPack(design, 1, DAY_S), Routine(trip_s=4500, idle_share=0, highway_share=0.7)
    pack.cells["soh_c"][1] = 0.65
    frames = [day.samples for day in live(pack, routine, 8)]
    pack.time_s = DAY_S + 8 * 86_400
    pack.cells[1] = pack.cells[0]
    pack.cells["soh_c"][1] = 1.0
    return frames + [day.samples for day in live(pack, routine, 8, seed=1)]


def in_doubt(backend):
    """The first eight days, under a limit that the sound cells' wide estimates straddle."""
    backend.http.put("/v1/reuse-policies/default", json={"min_soh_c": 0.87}).raise_for_status()
    pack = backend.enrol(cells=4)
    backend.send(pack, *driven()[:8])
    backend.settle(pack)
    return pack


def retire(backend, pack, **body):
    backend.http.put(f"/v1/packs/{pack['id']}/retirement", json=body).raise_for_status()
    return pack


def save(backend, proposal, name="Shed"):
    groups = [[cell["cell_id"] for cell in group] for group in proposal["groups"]]
    return post(backend, "/v1/sets", name=name, groups=groups, cells_per_module=proposal["cells_per_module"])


def cycler_log(soh_c, cells=1, to_soc=1.0):
    """A cycler's file of a charge, a rest and a discharge at C/3."""
    design = PackDesign("nmc", cells, 50, soh_c=(soh_c, soh_c), imbalance_soc=0, sensors=Sensors(sample_s=30))
    pack = LithiumPack(design, 1)
    samples = join([pack.charge(to_soc), pack.park(1800, 1800), pack.run(np.full(400, -50 / 3), 30)]).samples
    rows = np.column_stack([samples.time_s, samples.current_a, samples.voltage_v.sum(axis=1)])
    return "Test_Time(s),Current(A),Voltage(V)\n" + "\n".join(f"{t:.0f},{a:.3f},{v:.3f}" for t, a, v in rows)
