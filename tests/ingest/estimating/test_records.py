"""A cell's record outlives raw retention, settings and upgrades."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest

from cellfleet.app.jobs import retention
from cellfleet.estimators.core import checkpoint
from cellfleet.estimators.core.contract import ESTIMATOR_VERSION
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.monitors.alarms import monitor
from cellfleet.estimators.tracker import Tracker
from cellfleet.store import packs
from cellfleet.store.database import run
from tests.drives import days_of_use

TODAY_S = time.time() // 86_400 * 86_400
OLD_S, RECENT_S = TODAY_S - 30 * 86_400, TODAY_S - 2 * 86_400
LIFELONG = ("temperature_max_c", "hot_h", "charged_ah", "discharged_ah", "logged_h")


def retain(backend):
    retention.run(backend.engine, backend.settings.model_copy(update={"raw_retention_days": 7}))


def parked(start_s, temperatures_c=(25, 25, 25), rows=60):
    readings = np.full((rows, 1), -2.0), np.full((rows, 3), 3.8), np.tile(np.array(temperatures_c, float), (rows, 1))
    return Samples(start_s + 10.0 * np.arange(rows), *readings)


def stamp(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def record_of(backend, pack, cell=2):
    (item,) = backend.get("/v1/reuse-candidates", pack=pack["id"], cell=cell)["items"]
    return item["grade"], evidence_of(backend, item["cell_id"])


def evidence_of(backend, cell_id):
    figures = backend.get(f"/v1/cells/{cell_id}")
    return {name: figures[name] for name in LIFELONG}


def overheated(backend, *later):
    pack = backend.enrol()
    backend.send(pack, parked(OLD_S, (25, 85, 25)), *later)
    backend.settle(pack)
    return pack


def frames_of(backend, pack):
    return len(backend.get(f"/v1/packs/{pack['id']}/telemetry", limit=1000)["items"])


@pytest.mark.parametrize("recent_rows", [60, 0])
@pytest.mark.parametrize("how", ["patch", "recompute", "upgrade"])
def test_harm_and_throughput_survive_retention_and_any_recompute(backend, monkeypatch, how, recent_rows):
    later, after = [parked(RECENT_S)] * bool(recent_rows), parked(RECENT_S + 9000)
    pack = overheated(backend, *later)
    path, before = f"/v1/packs/{pack['id']}", record_of(backend, pack)
    assert before[0] == "unfit" and before[1]["temperature_max_c"] == 85
    retain(backend)
    assert frames_of(backend, pack) == recent_rows
    if how == "upgrade":
        monkeypatch.setattr(checkpoint, "STATE_VERSION", 99)
        backend.restart_worker()
    else:
        backend.http.patch(path, json={"charge_limit_a": 80}) if how == "patch" else backend.http.post(
            f"{path}/recompute"
        )
        backend.settle(pack)
        assert record_of(backend, pack) == before
    backend.send(pack, after)
    backend.settle(pack)
    grade, figures = record_of(backend, pack)
    assert (grade, figures["temperature_max_c"], figures["hot_h"]) == ("unfit", 85, before[1]["hot_h"])
    assert figures["discharged_ah"] == pytest.approx(before[1]["discharged_ah"] + 2 * 590 / 3600, abs=1e-3)


def test_a_cell_put_in_before_the_edge_keeps_its_own_record_and_not_its_forerunners(backend):
    pack = overheated(backend, parked(OLD_S + 9000, (25, 50, 25)), parked(RECENT_S))
    path = f"/v1/packs/{pack['id']}"
    backend.http.post(f"{path}/replacements", json={"cells": [2], "time": stamp(OLD_S + 5000)}).raise_for_status()
    backend.settle(pack)
    retain(backend)
    backend.http.patch(path, json={"current_sign": -1})
    backend.settle(pack)
    figures = record_of(backend, pack)[1]
    assert (figures["temperature_max_c"], figures["discharged_ah"]) == (50, 0)
    assert figures["charged_ah"] == pytest.approx(4 * 590 / 3600, abs=1e-3)


@pytest.mark.parametrize("changed_first", [False, True])
def test_a_cell_taken_out_of_a_pack_without_frames_keeps_its_evidence(backend, changed_first):
    pack = overheated(backend)
    before = record_of(backend, pack)[1]
    retain(backend)
    if changed_first:
        backend.http.patch(f"/v1/packs/{pack['id']}", json={"charge_limit_a": 80})
    (change,) = backend.http.post(f"/v1/packs/{pack['id']}/replacements", json={"cells": [2]}).json()["items"]
    assert evidence_of(backend, change["removed"]) == before


def test_a_new_rating_applies_to_a_pack_without_frames(backend):
    pack = backend.enrol()
    backend.send(pack, days_of_use(9, sample_s=10, start_s=OLD_S))
    backend.settle(pack)
    path = f"/v1/packs/{pack['id']}"
    before = backend.get(f"{path}/cells/1")
    retain(backend)
    assert before["soh_c"] and not frames_of(backend, pack)
    backend.http.patch(path, json={"capacity_ah": 62.5})
    backend.settle(pack)
    after = backend.get(f"{path}/cells/1")
    assert (after["time"], after["capacity_ah"]) == (before["time"], before["capacity_ah"])
    assert after["soh_c"] == pytest.approx(0.8 * before["soh_c"], 1e-3)


def heat_alerts(backend, pack):
    items = backend.get("/v1/alerts", pack=pack["id"], kind="over_temperature")["items"]
    return [(alert["id"], alert["started_at"], alert["ended_at"]) for alert in items]


def test_an_alert_that_is_open_over_the_edge_keeps_its_start_and_closes_when_it_clears(backend):
    pack = overheated(backend, parked(RECENT_S, (25, 85, 25)))
    (before,) = heat_alerts(backend, pack)
    retain(backend)
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"charge_limit_a": 80})
    backend.settle(pack)
    assert heat_alerts(backend, pack) == [before]
    for frame in (parked(RECENT_S + 600), parked(RECENT_S + 9000, (25, 85, 25))):
        backend.send(pack, frame)
        backend.settle(pack)
    new, old = heat_alerts(backend, pack)
    assert old[:2] == before[:2] and old[2] and not new[2]


def test_an_upgrade_that_raises_a_limit_leaves_no_alert_open_and_says_what_made_each_estimate(backend, monkeypatch):
    pack = backend.enrol()
    backend.send(pack, parked(RECENT_S, (60, 60, 60)))
    backend.settle(pack)
    assert heat_alerts(backend, pack)
    with backend.engine.begin() as connection:
        for table in ("progress", "latest", "history", "hourly_history"):
            run(connection, f"UPDATE {table} SET estimator = 1")
    history = f"/v1/packs/{pack['id']}/cells/1/history"
    assert {item["estimator_version"] for item in backend.get(history)["items"]} == {1}
    limits_of = monitor._limits_of
    monkeypatch.setattr(monitor, "_limits_of", lambda *arguments: limits_of(*arguments)._replace(hot_c=69.0))
    backend.restart_worker()
    backend.send(pack, parked(RECENT_S + 600, (60, 60, 60)))
    backend.settle(pack)
    assert not heat_alerts(backend, pack)
    made_by = {(item["estimator_version"], item["modelled_by"]) for item in backend.get(history)["items"]}
    assert made_by == {(ESTIMATOR_VERSION, "nmc")}


@pytest.mark.parametrize(
    ("table", "route"),
    [
        ("latest", "packs/{}/cells"),
        ("hourly_history", "packs/{}/cells/1/history"),
        ("cell_evidence", "reuse-candidates"),
    ],
)
def test_a_payload_of_an_unknown_version_is_not_read(backend, table, route):
    pack = overheated(backend)
    with backend.engine.begin() as connection:
        run(connection, f"UPDATE {table} SET payload = set_byte(payload, 0, 9)")
    assert "stored in format 9" in backend.http.get(f"/v1/{route.format(pack['id'])}").json()["detail"]


def test_a_failing_pack_keeps_its_frames_and_holds_back_no_other(backend, monkeypatch):
    good, failing, advance = overheated(backend), backend.enrol(capacity_ah=13), Tracker.advance
    with monkeypatch.context() as patch:
        patch.setattr(
            Tracker, "advance", lambda own, *rest: advance(own, *rest) if own.spec.capacity_ah != 13 else 1 / 0
        )
        backend.send(failing, parked(OLD_S, (25, 85, 25)))
        backend.worker.drain()
        retain(backend)
    assert (frames_of(backend, good), frames_of(backend, failing)) == (0, 60)
    backend.http.patch(f"/v1/packs/{failing['id']}", json={"capacity_ah": 50})
    backend.settle(failing)
    retain(backend)
    assert frames_of(backend, failing) == 0
    assert record_of(backend, failing) == record_of(backend, good)


def test_frames_are_taken_while_the_bulk_of_a_pack_is_deleted(backend, monkeypatch):
    pack, shut_out = overheated(backend), packs.shut_out_frames

    def send_first(connection, pack_id):
        assert not run(connection, "SELECT FROM frames").rowcount
        backend.send(pack, parked(OLD_S + 9000))
        shut_out(connection, pack_id)

    monkeypatch.setattr(packs, "shut_out_frames", send_first)
    with backend.engine.begin() as connection:
        packs.delete(connection, packs.hold(connection, packs.get(connection, None, pack["id"])))
        assert not run(connection, "SELECT FROM frames").rowcount
