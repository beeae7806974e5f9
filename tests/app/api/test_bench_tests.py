"""Bench tests, and the report on a pack's health."""

from datetime import datetime

import pytest

from cellfleet.app.jobs import models, retention
from cellfleet.app.services import bench
from cellfleet.store import packs
from tests.drives import days_of_use


@pytest.fixture
def pack(backend):
    enrolled = backend.enrol()
    backend.send(enrolled, days_of_use(3, sample_s=10)[:-50])
    backend.settle(enrolled)
    return enrolled


def cell_of(backend, pack, cell=2):
    return backend.get(f"/v1/packs/{pack['id']}/cells/{cell}", beliefs=True)


def cell_id_of(backend, cell=2):
    return next(item["cell_id"] for item in backend.get("/v1/reuse-candidates")["items"] if item["cell"] == cell)


def stored(backend, pack):
    with backend.engine.connect() as connection:
        found = packs.get(connection, None, pack["id"])
        return found.spec.tests, bench.of_mean_cell(connection, found)


def test_a_test_shows_at_once_moves_on_with_the_samples_and_can_be_taken_back(backend, pack):
    before, route = cell_of(backend, pack), f"/v1/cells/{cell_id_of(backend)}/tests"
    measured_ah = round(before["capacity_ah"] - before["capacity_sd_ah"], 2)
    test = backend.http.post(route, json={"capacity_ah": measured_ah, "capacity_sd_ah": 0.1, "note": "C/3"}).json()
    backend.settle(pack)
    after = cell_of(backend, pack)
    assert after["capacity_ah"] == pytest.approx(measured_ah, abs=0.4 * before["capacity_sd_ah"])
    assert after["capacity_sd_ah"] < before["capacity_sd_ah"]
    assert backend.get(route)["items"] == [test]
    assert stored(backend, pack)[1][0].capacity_ah == pytest.approx(measured_ah, rel=0.03)

    assert backend.http.delete(f"/v1/packs/{pack['id']}/tests/{test['id']}").status_code == 204
    backend.settle(pack)
    assert cell_of(backend, pack) == before

    backend.http.post(route, json={"capacity_ah": measured_ah})
    backend.send(pack, days_of_use(3, sample_s=10)[-50:])
    backend.settle(pack)
    models.run(backend.engine, backend.settings)
    assert stored(backend, pack)[0][0].time_s == days_of_use(3, sample_s=10).time_s[-1]


def test_a_removed_cell_is_graded_on_its_test(backend, pack):
    cell_id = cell_id_of(backend)
    assert backend.http.post(f"/v1/packs/{pack['id']}/replacements", json={"cells": [2]}).is_success
    before = backend.get(f"/v1/cells/{cell_id}")["soh_c"]
    test = backend.http.post(f"/v1/cells/{cell_id}/tests", json={"capacity_ah": 30}).json()
    assert backend.get(f"/v1/cells/{cell_id}")["soh_c"] == pytest.approx(0.6)
    backend.http.delete(f"/v1/packs/{pack['id']}/tests/{test['id']}")
    assert backend.get(f"/v1/cells/{cell_id}")["soh_c"] == before


def test_an_impossible_test_is_refused(backend, pack):
    route = f"/v1/cells/{cell_id_of(backend)}/tests"
    for body in ({"capacity_ah": 45_000}, {"capacity_ah": 0}, {"capacity_ah": 45, "time": "2999-01-01T00:00:00Z"}, {}):
        assert backend.http.post(route, json=body).status_code in (400, 422), body
    assert backend.get(route)["items"] == []


def test_a_pack_that_reports_only_totals_is_tested_as_a_whole(backend):
    pack = backend.enrol(totals_only=True)
    backend.send(pack, days_of_use(3, sample_s=10)[:300].as_totals())
    backend.settle(pack)
    assert backend.http.post(f"/v1/packs/{pack['id']}/tests", json={"capacity_ah": 44}).status_code == 201
    backend.settle(pack)
    assert cell_of(backend, pack, 0)["capacity_ah"] == pytest.approx(44, abs=0.7)


def test_health_is_reported_and_outlives_retention_and_a_change_of_settings(backend, pack):
    route = f"/v1/packs/{pack['id']}/health"
    before = backend.get(route)
    assert before["soh_c_low"] < before["soh_c"] < before["soh_c_high"]
    assert before["swings"] > 1
    assert (before["model"]["kind"], before["model"]["chosen_by"]) == ("built-in", "owner")
    assert all(datetime.fromisoformat(before[name]) for name in ("went_low_at", "was_full_at") if before[name])
    retention.run(backend.engine, backend.settings.model_copy(update={"raw_retention_days": 0.001}))
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"charge_limit_a": 80})
    assert backend.settle(pack)["samples_stored"] == 0
    after = backend.get(route)
    assert after["swings"] > 0
    assert after["soh_c"] == pytest.approx(before["soh_c"], abs=0.03)
    assert after["soh_c_high"] - after["soh_c_low"] < 1.5 * (before["soh_c_high"] - before["soh_c_low"])
