from dataclasses import replace

import numpy as np
import pytest

from cellfleet.app.jobs import ageing as job
from cellfleet.app.jobs import silence
from cellfleet.app.services.ageing import report
from cellfleet.estimators.core.samples import Samples
from cellfleet.store.database import run
from cellfleet.vehicle.plant import Climate, LithiumPack, PackDesign, Routine, Sensors, join, live
from tests.app.ageing_fleet import NOW_S, YEAR_S, aged, claims, years_ago, years_until
from tests.servers import DAY_S

AGEING = "/v1/fleets/depot/ageing"


def by_id(backend, **query):
    return {item["id"]: item for item in backend.get(AGEING, **query)["items"]}


def change(backend, path, **body):
    backend.http.patch(path, json=body).raise_for_status()


def open_alerts(backend, kind="worn"):
    job.run(backend.engine, backend.settings)
    return backend.get("/v1/alerts", kind=kind, open=True)["items"]


def retire(backend, pack):
    with backend.engine.begin() as connection:
        run(connection, "INSERT INTO retirements VALUES (:id, 0, 'a test')", id=pack["id"])


def test_a_packs_history_is_its_weakest_cells_and_ends_with_its_summary(backend):
    pack = aged(backend, claims(0.8, 0.05, 2))
    path = f"/v1/packs/{pack['id']}"
    items, summary = backend.get(f"{path}/history")["items"], backend.get(f"{path}/summary")
    assert [item["soh_c"] for item in items] == pytest.approx(np.linspace(0.9, 0.8, 24), abs=1e-3)
    assert items[-1]["soh_c_mean"] == pytest.approx(0.815, abs=1e-3)
    for name in ("soc", "energy_wh", "full_energy_wh"):
        assert items[-1][name] == pytest.approx(summary[name], rel=1e-3)
    assert items[0]["full_energy_wh"] == pytest.approx(4 * 185 * 0.9, rel=1e-3)
    assert backend.get(f"{path}/history", points=1)["items"] == items[-1:]
    assert backend.get(f"{path}/history", points=3)["items"][::2] == [items[0], items[-1]]
    assert backend.get(f"{path}/history", **{"from": items[3]["time"], "to": items[5]["time"]})["items"] == items[3:6]
    assert backend.get(f"/v1/packs/{backend.enrol()['id']}/history")["items"] == []


def test_the_fastest_fading_come_first_and_a_newcomer_is_dated_by_its_siblings(backend):
    assert backend.http.post("/v1/fleets", json={"id": "depot"}).is_success and by_id(backend) == {}
    for name, rate in {"slow": 0.02, "usual": 0.025, "fast": 0.08}.items():
        aged(backend, claims(1 - 2 * rate, rate, 2), id=name, type="van")
    aged(backend, claims(0.9), id="newcomer", type="van")
    aged(backend, claims(0.9), id="stranger")
    backend.enrol(id="silent")
    found = by_id(backend)
    assert next(iter(found)) == "fast" and list(found)[-2:] == ["silent", "stranger"]
    fast, end = found["fast"], found["fast"]["end_of_life"]
    assert fast["fade_per_year_low"] < 0.08 < fast["fade_per_year_high"] < 0.1
    assert years_until(end["earliest"]) < 0.14 / 0.08 < years_until(end["latest"]) < 6
    assert [name for name, item in found.items() if item["faster_than_type"]] == ["fast"]
    assert "No stress that is measured stands out" in fast["advice"][-1]
    assert (found["newcomer"]["end_of_life"]["siblings"], found["newcomer"]["end_of_life"]["unknown"]) == (3, None)
    assert "in-service date" in found["stranger"]["end_of_life"]["unknown"]
    assert found["silent"]["soh_c_unknown"] == "there are no estimates yet"
    assert by_id(backend, type="van") == {name: item for name, item in found.items() if item["type"]}
    own = backend.get("/v1/packs/fast/ageing")
    assert {name: own[name] for name in fast} == fast and own["curve"][-1]["soh_c"] < 0.7

    change(backend, "/v1/packs/stranger", in_service=years_ago(4))
    assert 3 < years_until(by_id(backend)["stranger"]["end_of_life"]["at"]) < 10


def test_a_large_fleet_is_answered_from_the_jobs_surveys(backend, monkeypatch):
    pack = aged(backend, claims(0.8, 0.05, 2))
    on_the_spot = by_id(backend)
    monkeypatch.setattr(report, "_SMALL_FLEET", 0)
    assert by_id(backend)[pack["id"]]["soh_c_unknown"] == "its history is still being read"
    job.run(backend.engine, backend.settings)
    assert by_id(backend)[pack["id"]]["end_of_life"] == on_the_spot[pack["id"]]["end_of_life"]


def test_a_warranty_ends_by_years_or_distance_and_says_whether_it_will_pay(backend):
    terms = {"in_service": years_ago(3), "warranty_years": 8}
    for name, (soh_c, rate, more) in {
        "likely": (0.76, 0.08, {}),
        "unlikely": (0.985, 0.005, {}),
        "claim": (0.76, 0.08, {"warranty_soh": 0.8}),
        "expired": (0.6, 0.1, {"odometer_km": 170_000, "warranty_km": 160_000}),
        "unknown": (0.76, 0.08, {"in_service": None}),
        "driven": (0.76, 0.08, {"odometer_km": 156_000, "warranty_km": 160_000}),
    }.items():
        aged(backend, claims(soh_c, rate, 2), id=name, **(terms | more))
    found = {name: item["warranty"] for name, item in by_id(backend).items()}
    driven = found.pop("driven")
    assert {name: each["state"] for name, each in found.items()} == {name: name for name in found}
    assert years_until(found["likely"]["ends"]) == pytest.approx(5, abs=0.02)
    assert (driven["state"], driven["ends_by"], found["unknown"]["unchecked"]) == ("unlikely", "distance", "years")
    assert years_until(driven["ends"]) == pytest.approx(4 / 52, abs=0.01)


def test_the_newer_of_a_typed_odometer_and_the_vehicles_own_counts(backend):
    pack = backend.enrol(cells=1)
    time_s, rows = NOW_S - YEAR_S * np.array([0.5, 0.0]), np.ones((2, 1))
    backend.send(pack, Samples(time_s, 0 * rows, 3.7 * rows, 20 * rows, whole={"odometer_km": np.array([5e4, 6e4])}))
    backend.settle(pack)
    item = by_id(backend)[pack["id"]]
    assert (item["odometer_km"], item["km_per_year"]) == (60_000, 20_000)
    change(backend, f"/v1/packs/{pack['id']}", odometer_km=61_234)
    assert by_id(backend)[pack["id"]]["odometer_km"] == 61_234


def test_the_budget_counts_each_pack_once_and_leaves_out_the_worn_and_the_retired(backend):
    for soh_c in (0.72, 0.73, 0.6):
        aged(backend, claims(soh_c, 0.1, 2), type="van")
    aged(backend, claims(0.99, 0.003, 2))
    retire(backend, aged(backend, claims(0.72, 0.1, 2), type="van"))
    answer = backend.get(AGEING)
    quarters = answer["replacements"]
    assert [item["end_of_life"]["reached"] for item in answer["items"]].count(True) == 1 and len(answer["items"]) == 4
    assert sum(quarter["expected"] for quarter in quarters) == pytest.approx(2, abs=0.05)
    assert [quarters[-1][name] for name in ("total_low", "total", "total_high")] == pytest.approx([2] * 3, abs=0.02)
    assert sum(quarter["by_type"]["van"] for quarter in quarters[:5]) > 1.8


def test_a_worn_pack_is_alerted_only_when_sure_and_is_never_ok(backend):
    worn, doubtful = aged(backend, claims(0.66), id="worn"), aged(backend, claims(0.68, sd=0.05), id="doubtful")
    aged(backend, claims(0.75), id="sound")
    aged(backend, claims(0.9, soh_c_evidence=1.0), id="unknown")
    (alert,) = open_alerts(backend)
    assert (alert["pack"], alert["severity"]) == ("worn", "warning") and "66 %" in alert["message"]
    statuses = {each["packs"][0]["id"]: each["status"] for each in backend.get("/v1/overview")["items"]}
    assert list(statuses.items()) == [
        ("worn", "warning"),
        ("doubtful", "warning"),
        ("unknown", "no_data"),
        ("sound", "ok"),
    ]
    assert {name: backend.get(f"/v1/packs/{name}/status")["status"] for name in statuses} == statuses

    backend.send(worn, claims(0.69, end_s=NOW_S + 40))
    backend.settle(worn)
    (later,) = open_alerts(backend)
    assert later["id"] == alert["id"] and "69 %" in later["message"]
    change(backend, "/v1/fleets/depot", soh_limit=0.8)
    assert {each["pack"] for each in open_alerts(backend)} == {"worn", "doubtful", "sound"}
    retire(backend, doubtful)
    assert {each["pack"] for each in open_alerts(backend)} == {"worn", "sound"}
    assert backend.get("/v1/overview")["totals"]["packs"] == 3
    change(backend, "/v1/fleets/depot", soh_limit=0.6)
    assert open_alerts(backend) == []
    assert backend.http.patch("/v1/fleets/depot", json={"soh_limit": 70}).status_code == 422


def test_a_retired_pack_may_be_silent(backend):
    pack, settings = backend.enrol(), backend.settings.model_copy(update={"silent_after_days": 1e-9})
    silence.run(backend.engine, settings)
    assert len(open_alerts(backend, "silent")) == 1
    retire(backend, pack)
    for _ in range(2):
        silence.run(backend.engine, settings)
    assert open_alerts(backend, "silent") == []


def test_each_habit_shows_as_its_own_stress_with_its_advice(backend):
    usual = Routine(trip_s=2000, idle_share=0, charge_below_soc=0.6, charge_to_soc=0.8, full_charge_share=0)
    habits = {
        "usual": (20, {}),
        "heat_c": (36, {}),
        "near_full_share": (20, {"charge_below_soc": 1, "charge_to_soc": 0.98}),
        "fast_charging_share": (20, {"charge_rate_c": 1.2}),
        "cold_charging_share": (-4, {"charge_rate_c": 0.15}),
        "deep_discharge_share": (20, {"charge_below_soc": 0.14, "trip_s": 6000, "highway_share": 1}),
    }
    for name, (mean_c, habit) in habits.items():
        battery = LithiumPack(PackDesign("nmc", 2, 50, sensors=Sensors(30), climate=Climate(mean_c)), 1, DAY_S)
        pack = backend.enrol(id=name, cells=2)
        backend.send(pack, join(live(battery, replace(usual, **habit), 6)).samples)
        backend.settle(pack)
    found = by_id(backend)
    assert {name: item["high_stresses"] for name, item in found.items()} == {name: [name] for name in habits} | {
        "usual": []
    }
    assert "from fast charging; the fleet's usual is 0 %" in found["fast_charging_share"]["advice"][0]
    assert found["usual"]["advice"] == []
