"""Finding chemistries and learning types, with the jobs run by hand beside a real database."""

import os
import signal
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cellfleet.app.jobs import chemistry_review, learning, models
from cellfleet.app.services.learning import apart, news, study, types, votes
from cellfleet.app.services.learning.news import Offer
from cellfleet.app.services.learning.votes import Vote
from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates, Event
from cellfleet.estimators.core.samples import Samples
from cellfleet.store import events
from cellfleet.store.database import run
from cellfleet.vehicle.fleet import Life, SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign, PackDesign, Routine, Sensors
from tests.servers import DAY_S

VANS = "/v1/fleets/depot/types/e van"


@cache
def driven(chemistry="nmc", days=4, soh_c=0.9, seed=1, cells=3, low_day=None):
    design = PackDesign(chemistry, cells, 50, soh_c=(soh_c - 0.02, soh_c), sensors=Sensors(sample_s=15))
    pack = SimulatedPack("pack", "van", design, Routine(idle_share=0), seed=seed, low_day=low_day)
    return Life(pack, DAY_S).until(DAY_S + days * 86_400).samples.rounded()


def work(backend, *jobs, rounds=3):
    for _ in range(rounds):
        backend.worker.drain()
        for job in (models, *jobs):
            job.run(backend.engine, backend.settings)
    backend.worker.drain()


def shown(backend, pack):
    return backend.get(f"/v1/packs/{pack['id']}")


def alerts(backend, pack):
    return backend.get("/v1/alerts", pack=pack["id"])["items"]


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(types, "QUIET_S", 0)
    yield
    apart.end()


def test_auto_finds_the_chemistry_and_until_then_only_heat_alerts(backend):
    pack, samples = backend.enrol(model="auto"), driven("lfp")
    assert (pack["model"], pack["chemistry"], pack["chemistry_sure"]) == ("auto", None, None)
    hot = replace(samples, temperature_c=np.where(np.arange(len(samples))[:, None] > len(samples) - 9, 60.0, 25.0))
    backend.send(pack, hot)
    backend.settle(pack)
    assert {alert["kind"] for alert in alerts(backend, pack)} == {"over_temperature"}
    assert backend.get(f"/v1/packs/{pack['id']}/health")["soh_c"] is None
    assert backend.get("/v1/overview")["items"][0]["packs"][0]["chemistry"] is None
    work(backend)
    assert (shown(backend, pack)["model"], shown(backend, pack)["chemistry"]) == ("auto", "lfp")
    assert shown(backend, pack)["chemistry_sure"] > 0.9
    assert backend.get(f"/v1/packs/{pack['id']}/cells/1")["modelled_by"] == "lfp"
    assert {alert["kind"] for alert in alerts(backend, pack)} == {"over_temperature"}


def test_a_first_guess_from_one_reading_gives_way_and_leaves_no_alarm(backend):
    pack, samples = backend.enrol(model="auto"), driven("nmc", days=1)
    backend.send(pack, Samples(samples.time_s[:1] - 86_400, np.zeros((1, 1)), np.full((1, 3), 3.3), np.empty((1, 0))))
    work(backend)
    assert shown(backend, pack)["chemistry"] == "lfp"
    backend.send(pack, samples)
    work(backend, chemistry_review)
    assert shown(backend, pack)["chemistry"] in ("nmc", "nca")
    assert not [alert for alert in alerts(backend, pack) if "voltage" in alert["kind"] or "chemistry" in alert["kind"]]


def test_a_type_settles_its_chemistry_together_but_not_for_a_pack_of_another_kind(backend):
    vans = [backend.enrol(model="auto", type="e van") for _ in range(5)]
    for pack, chemistry in zip(vans, ["lfp"] * 4 + ["nmc"], strict=True):
        backend.send(pack, driven(chemistry, days=1))
        models.run(backend.engine, backend.settings)
    *alike, odd = (shown(backend, pack) for pack in vans)
    assert {(pack["chemistry"], pack["chemistry_sure"]) for pack in alike} == {("lfp", 0.99)}
    assert odd["chemistry"] not in ("lfp", None)


def test_a_12_v_battery_is_found_to_be_lead_acid_or_four_lfp_cells(backend):
    lead, block = (backend.enrol(model="auto", cells=1) for _ in range(2))
    starter = SimulatedPack("12v", "car", BatteryDesign(sample_s=30), Routine(idle_share=0))
    backend.send(lead, Life(starter, DAY_S).until(DAY_S + 2 * 86_400).samples)
    cells = driven("lfp", cells=4)
    total = replace(cells, voltage_v=cells.voltage_v.sum(axis=1, keepdims=True))
    backend.send(block, total[:-100])
    work(backend)
    backend.send(block, total[-100:])
    work(backend)
    assert shown(backend, lead)["chemistry"] == "lead-acid"
    assert [shown(backend, block)[name] for name in ("chemistry", "cells", "totals_only")] == ["lfp", 4, True]
    assert backend.get(f"/v1/packs/{block['id']}/cells/0")["voltage_v"] == pytest.approx(
        total.voltage_v[-1, 0] / 4, 1e-3
    )
    assert alerts(backend, block) == []
    assert backend.http.patch(f"/v1/packs/{block['id']}", json={"model": "lead-acid"}).json()["cells"] == 1
    assert backend.settle(block)["samples_stored"] == len(total)


def test_a_named_model_that_does_not_explain_the_data_is_alerted_until_it_is_changed(backend):
    wrong, right = backend.enrol(model="lco"), backend.enrol(model="nmc")
    for pack in (wrong, right):
        backend.send(pack, driven(low_day=1))
    work(backend, chemistry_review)
    backend.http.post(f"/v1/packs/{wrong['id']}/recompute")
    backend.settle(wrong)
    (alert,) = (alert for alert in alerts(backend, wrong) if alert["kind"] == "wrong_chemistry")
    assert "The lco model" in alert["message"]
    assert "nickel" in alert["message"]
    assert "wrong_chemistry" not in {alert["kind"] for alert in alerts(backend, right)}
    backend.http.patch(f"/v1/packs/{wrong['id']}", json={"model": "nmc"})
    assert "wrong_chemistry" not in {alert["kind"] for alert in alerts(backend, wrong)}


def test_a_type_learns_a_model_that_stays_in_its_fleet_and_can_be_pinned(backend, monkeypatch):
    vans = [backend.enrol(type="e van") for _ in range(4)]
    other_size, other_fleet = backend.enrol(type="e van", capacity_ah=80), backend.enrol(type="e van", fleet="south")
    for seed, pack in enumerate(vans):
        backend.send(pack, driven(days=3, soh_c=0.95 - 0.05 * seed, seed=seed, low_day=0))
    assert backend.get(VANS)["learning"]

    def killed(*_):
        raise apart.KilledError

    work(backend, rounds=1)
    with monkeypatch.context() as patched, pytest.raises(apart.KilledError):
        patched.setattr(apart, "call", killed)
        learning.run(backend.engine, backend.settings)
    assert backend.get(VANS)["learning"]
    with backend.engine.begin() as connection:
        run(connection, "UPDATE pack_types SET not_before = now()")
    work(backend, learning)
    kind = backend.get(VANS)
    assert (kind["version"], kind["packs"], kind["following"], kind["learning"]) == (1, 5, 4, False), kind
    assert backend.get(f"/v1/packs/{vans[0]['id']}/cells/1")["modelled_by"].startswith("learned-1@")
    assert backend.get(f"/v1/packs/{vans[0]['id']}/health")["model"]["kind"] == "learned"
    assert [shown(backend, pack)["type_version"] for pack in (other_size, other_fleet)] == [None, None]
    assert all(model["built_in"] for model in backend.get("/v1/models")["items"])
    (version,) = backend.get(f"{VANS}/versions")["items"]
    assert (version["packs"], version["gain"] > 0) == (4, True)
    assert backend.http.put("/v1/models/copy", json=backend.get(f"{VANS}/versions/1")).status_code == 201
    assert backend.enrol(model=version["chemistry"], type="e van")["type_version"] == 1
    assert backend.enrol(model="copy", type="e van")["type_version"] is None

    assert backend.http.put(f"{VANS}/pin", json={"version": 2}).status_code == 404
    assert backend.http.put(f"{VANS}/pin", json={"version": 0}).json()["pinned"]
    work(backend, learning, rounds=2)
    assert backend.get(f"/v1/packs/{vans[0]['id']}/cells/1")["modelled_by"] == version["chemistry"]
    assert backend.http.delete(f"{VANS}/pin").json()["version"] == 1
    work(backend, rounds=1)
    assert shown(backend, vans[0])["type_version"] == 1
    assert backend.get(VANS)["studied_at"] == kind["studied_at"]


@pytest.mark.parametrize(
    ("gains", "has_rival", "may_tie", "adopted"),
    [
        ([0.0], False, False, False),
        ([None], False, False, False),
        ([2.0], False, False, True),
        ([2.0, 2.0], True, False, False),
        ([2.0, 1.9], True, False, True),
        ([2.0, 2.9], True, True, True),
        ([2.0, 3.1], True, True, False),
    ],
)
def test_a_version_is_adopted_only_if_it_predicts_better(monkeypatch, gains, has_rival, may_tie, adopted):
    each = iter(gains)
    monkeypatch.setattr(study, "left_out_gain", lambda *_: next(each))
    monkeypatch.setattr(study, "learn_model", lambda _, start, __: start)
    question = study.Question("nmc", 50, [study.Teacher([], 1, [], 0.0)], has_rival, may_tie)
    assert bool(study.answer(question).document) == adopted


def test_a_study_is_wanted_for_news_and_not_for_more_of_the_same():
    usual = Offer("nmc", 50, "1 3", 100, 3.6, 25, "")
    before = dict.fromkeys("abcd", usual)
    for change in ({"lowest_v": 3.4}, {"widest_ah": 40}, {"tests": "x"}, {"swings": 600}, {"reading": "-1 3"}):
        assert news.is_news(before | {"a": usual._replace(**change)}, before), change
    assert news.is_news(before | {"e": usual}, before)
    assert not news.is_news(dict.fromkeys("abcd", usual._replace(swings=150, lowest_v=3.58, widest_ah=27)), before)
    odd = {"e": usual._replace(rating_ah=80), "f": usual._replace(chemistry="lfp"), "g": usual._replace(widest_ah=1)}
    assert news.teachers(before | odd) == before


def test_siblings_outvote_a_doubtful_pack_and_a_close_call_changes_nothing():
    sure, doubtful = {"nca": 0.9, "nmc": 0.1}, {"nmc": 0.6, "nca": 0.4}
    each = {"a": Vote("nca", sure), "b": Vote("nca", sure), "c": Vote("nmc", doubtful), "d": Vote(None, {"lfp": 1.0})}
    assert [chemistry for chemistry, _ in votes.count(each).values()] == ["nca", "nca", "nca", "lfp"]
    assert (
        votes.count(dict.fromkeys("abcde", Vote("nca", {"nca": 1.0})) | {"f": Vote("lmo", {"lmo": 1.0})})["f"][0]
        == "nca"
    )
    assert votes.count({"a": Vote("nca", doubtful)})["a"][0] == "nca"
    assert votes.count({"a": Vote("nmc", sure)})["a"][0] == "nca"


def test_slow_work_runs_at_low_priority_and_a_killed_child_is_replaced():
    assert apart.call(os.nice, 0) == min(os.nice(0) + 10, 19)
    os.kill(apart.call(os.getpid), signal.SIGKILL)
    with pytest.raises(apart.KilledError):
        apart.call(abs, -1)
    with pytest.raises(apart.FailedError):
        apart.call(int, "x")
    assert apart.call(abs, -1) == 1


def test_a_vehicles_own_swings_are_not_kept(backend):
    pack, values = backend.enrol(), {name: np.full((1, 3), 0.5) for name in CORE_FIELDS}
    backend.send(pack, Estimates(np.array([DAY_S]), values, [Event("swing", DAY_S, {"span_ah": "wide"})]))
    assert backend.settle(pack)["latest_at"]
    with backend.engine.connect() as connection:
        assert events.count_swings(connection, pack["id"]) == 0
