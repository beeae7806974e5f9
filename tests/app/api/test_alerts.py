import time

import numpy as np
import pytest

from cellfleet.app.jobs import battery_alerts, silence
from cellfleet.estimators.core.contract import Estimates, Event
from cellfleet.ingest.estimating import stored
from cellfleet.store.database import run
from cellfleet.vehicle.plant import BatteryDesign, Fault, StarterBattery, join, live
from tests.estimators.monitors.alarms.rig import parked, tracker_of
from tests.servers import DAY_S


@pytest.fixture
def announced(backend):
    """What has been put in a webhook's outbox. No job runs, so nothing is sent."""
    webhook = backend.http.post("/v1/webhooks", json={"url": "http://127.0.0.1:9/", "min_severity": "info"}).json()
    return lambda: [item["type"] for item in backend.get(f"/v1/webhooks/{webhook['id']}/deliveries")["items"]][::-1]


def alerts_of(backend, pack, **query):
    backend.settle(pack)
    return backend.get("/v1/alerts", pack=pack["id"], **query)["items"]


def overheated(*spells, rows=400, heat_c=60):
    samples = parked(rows, start_s=DAY_S)
    for first, end in spells:
        samples.temperature_c[first:end] = heat_c
    return samples


def acknowledge(backend, alert, **options):
    return backend.http.put(f"/v1/alerts/{alert['id']}/acknowledgement", **options)


def test_a_runaway_in_the_first_frame_is_listed_as_soon_as_nothing_is_pending(backend):
    pack = backend.enrol()
    frame = {"time": [DAY_S], "current_a": [0], "voltage_v": [[3.7, 5.0, 3.7]], "temperature_c": [[135]]}
    backend.send(pack, frame)
    (alert,) = alerts_of(backend, pack)
    assert (alert["kind"], alert["severity"], alert["cell"]) == ("thermal_runaway", "critical", 2)
    assert (alert["started_at"], alert["ended_at"]) == ("2025-06-16T00:00:00Z", None)
    assert alert["message"] == "Signs of thermal runaway: probe 1 reads 135 °C, and cell 2 reads 5.00 V."


def test_an_episode_opens_escalates_and_closes_as_one_alert(backend, announced):
    pack, samples = backend.enrol(cells=12), overheated((10, 100))
    samples.temperature_c[50:100] = 75
    backend.send(pack, samples[:40])
    (opened,) = alerts_of(backend, pack, open=True)
    seen = acknowledge(backend, opened, json={"note": "<b>=1+1</b>"}, headers=backend.key("operator")).json()
    assert (seen["acknowledgement"]["by"], seen["acknowledgement"]["note"]) == ("a operator", "<b>=1+1</b>")
    backend.send(pack, samples[40:90])
    (worse,) = alerts_of(backend, pack)
    assert (worse["id"], worse["severity"], worse["acknowledgement"]) == (opened["id"], "critical", None)
    backend.send(pack, samples[90:])
    (closed,) = alerts_of(backend, pack, open=False)
    assert (closed["started_at"], closed["ended_at"]) == ("2025-06-16T00:01:40Z", "2025-06-16T00:16:40Z")
    assert announced() == ["alert.opened", "alert.escalated", "alert.closed"]


def test_a_recompute_of_many_turns_changes_no_alert_at_any_point(backend, announced, monkeypatch):
    pack, samples = backend.enrol(cells=12), overheated((10, 100), (300, 400))
    backend.send(pack, *(samples[row : row + 20] for row in range(0, 400, 20)))
    for alert in alerts_of(backend, pack):
        acknowledge(backend, alert)
    before, told = alerts_of(backend, pack), announced()
    assert len(before) == 2
    monkeypatch.setattr(stored, "BITE_BLOCKS", 2)
    backend.http.post(f"/v1/packs/{pack['id']}/recompute")
    turns = 0
    while backend.worker.work() is not None:
        turns += 1
        assert backend.get("/v1/alerts")["items"] == before
    assert turns > 5
    assert announced() == told


def test_late_data_moves_an_alert_but_does_not_raise_it_again(backend, announced):
    pack, samples = backend.enrol(cells=12), overheated((10, 400))
    backend.send(pack, samples[200:])
    (first,) = alerts_of(backend, pack)
    acknowledge(backend, first)
    backend.send(pack, samples[:200], samples[200:])
    (moved,) = alerts_of(backend, pack, acknowledged=True)
    assert (moved["id"], moved["started_at"]) == (first["id"], "2025-06-16T00:01:40Z")
    assert announced() == ["alert.opened"]


@pytest.mark.parametrize("late_c", [25, 60], ids=["splits", "joins"])
def test_late_data_that_splits_or_joins_episodes_keeps_the_open_alert(backend, announced, late_c):
    pack, samples = backend.enrol(cells=12), overheated((10, 100), (200, 400))
    first = samples if late_c == 60 else samples[np.r_[:100, 200:400]]
    backend.send(pack, first)
    (standing,) = alerts_of(backend, pack, open=True)
    acknowledge(backend, standing)
    told = announced()
    backend.send(pack, overheated((100, 200), heat_c=late_c)[100:200])
    found = alerts_of(backend, pack)
    assert len(found) == (2 if late_c == 25 else 1)
    assert (found[0]["id"], found[0]["ended_at"]) == (standing["id"], None)
    assert all(alert["acknowledgement"] for alert in found)
    assert announced() == told


def test_a_new_episode_soon_after_the_last_is_a_new_alert_even_within_one_frame(backend, announced):
    pack, samples = backend.enrol(cells=12), overheated((10, 100), (140, 170), (380, 400))
    backend.send(pack, samples[:50])
    backend.settle(pack)
    backend.send(pack, samples[50:])
    assert len(alerts_of(backend, pack)) == 3
    assert announced() == ["alert.opened", "alert.closed"] * 2 + ["alert.opened"]


def test_frames_in_any_order_give_the_same_alerts(backend):
    samples = overheated((10, 100), (150, 170), (380, 400))
    shown = []
    for order in (range(8), [7, 0, 3, 5, 1, 3, 6, 2, 4]):
        pack = backend.enrol(cells=12)
        for frame in order:
            backend.send(pack, samples[50 * frame : 50 * frame + 50])
            backend.settle(pack)
        shown.append([(a["kind"], a["started_at"], a["ended_at"], a["message"]) for a in alerts_of(backend, pack)])
    assert shown[0] == shown[1]
    assert len(shown[0]) == 3


def test_a_corrected_setting_withdraws_an_alert_and_undoing_that_brings_the_same_one_back(backend, announced):
    pack = backend.enrol(cells=12)
    backend.send(pack, parked(20, start_s=DAY_S, voltage_v=4.3))
    (alert,) = alerts_of(backend, pack)
    acknowledge(backend, alert)
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"voltage_max_v": 4.35})
    assert alerts_of(backend, pack) == []
    assert [item["id"] for item in alerts_of(backend, pack, withdrawn=True)] == [alert["id"]]
    assert announced() == ["alert.opened", "alert.withdrawn"]
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"voltage_max_v": 4.2})
    assert [item["id"] for item in alerts_of(backend, pack, acknowledged=True)] == [alert["id"]]


def test_lists_filter_page_and_keep_to_the_keys_fleets(backend):
    here, there = backend.enrol(cells=12), backend.enrol(cells=12, fleet="other")
    samples = overheated((10, 100), (300, 400))
    samples.voltage_v[200:, 4:6] = 4.87, 2.57
    backend.send(here, samples)
    backend.send(there, overheated((50, 400), heat_c=80))
    backend.settle(here)

    def kinds(**query):
        return [alert["kind"] for alert in backend.get("/v1/alerts", **query)["items"]]

    assert kinds(fleet="depot") == ["over_temperature", "sense_wire", "over_temperature"]
    assert kinds(cell=6) == kinds(kind=["sense_wire", "silent"]) == ["sense_wire"]
    assert kinds(severity="critical") == kinds(open=False) == ["over_temperature"]
    assert len(kinds(**{"from": "2025-06-16T00:20:00Z", "to": "2025-06-16T00:40:00Z"})) == 2
    first = backend.get("/v1/alerts", limit=3)
    rest = backend.get("/v1/alerts", cursor=first["next"])
    assert first["items"] + rest["items"] == backend.get("/v1/alerts")["items"]
    assert backend.http.get("/v1/alerts?cursor=x").status_code == 422

    outsider, alert = backend.key("admin", ["other"]), first["items"][0]
    assert [item["pack"] for item in backend.http.get("/v1/alerts", headers=outsider).json()["items"]] == [there["id"]]
    assert backend.http.get(f"/v1/alerts/{alert['id']}", headers=outsider).status_code == 404
    assert acknowledge(backend, alert, headers=outsider).status_code == 404
    assert acknowledge(backend, alert, headers=backend.key("viewer")).status_code == 403
    acknowledge(backend, alert)
    backend.http.delete(f"/v1/alerts/{alert['id']}/acknowledgement")
    assert kinds(acknowledged=True) == []


def test_an_on_board_packs_own_alarms_count_and_malformed_ones_are_ignored(backend):
    pack, tracker = backend.enrol(cells=12), tracker_of(12)
    made = tracker.advance(tracker.start(), overheated((10, 40), rows=40))
    sound = next(event.data for event in made.events if event.kind == "alarm")
    odd = [{}, sound | {"kind": "silent"}, sound | {"since_s": 1e300}, sound | {"channel": 5, "finding": {"cell": "x"}}]
    backend.send(pack, Estimates(made.time_s, made.values, made.events + [Event("alarm", DAY_S + 5, d) for d in odd]))
    assert [(alert["kind"], alert["ended_at"]) for alert in alerts_of(backend, pack)] == [("over_temperature", None)]
    # A unit that has lost its state will never close what it opened.
    backend.send(pack, tracker.advance(tracker.start(), parked(10, start_s=DAY_S + 3600)))
    assert [alert["ended_at"] for alert in alerts_of(backend, pack)] == ["2025-06-16T01:00:00Z"]


def test_a_silent_vehicle_is_raised_once_but_a_sleeping_one_or_an_old_log_is_not(backend, announced):
    now_s = time.time()
    packs = {name: backend.enrol(cells=12) for name in ("silent", "asleep", "old log", "never")}
    for name, days in (("silent", 10), ("asleep", 3), ("old log", 300)):
        backend.send(packs[name], parked(3, start_s=now_s - days * 86_400))
    backend.settle(packs["silent"])
    with backend.engine.begin() as connection:
        run(connection, "UPDATE packs SET created_at = now() - interval '30 days'")
        run(connection, "UPDATE progress SET served_at = now() - interval '1 day'")
    for _ in range(2):
        silence.run(backend.engine, backend.settings)
    found = {name: [alert["severity"] for alert in alerts_of(backend, pack)] for name, pack in packs.items()}
    assert found == {"silent": ["warning"], "asleep": [], "old log": [], "never": ["info"]}
    # It comes back with its backlog, oldest first.
    backend.send(packs["silent"], parked(3, start_s=now_s - 9 * 86_400))
    backend.settle(packs["silent"])
    silence.run(backend.engine, backend.settings)
    assert [bool(alert["ended_at"]) for alert in alerts_of(backend, packs["silent"])] == [True]
    assert announced() == ["alert.opened", "alert.opened", "alert.closed"]


def test_an_ordinary_battery_put_in_a_start_stop_car_is_flagged_until_its_replacement_is_recorded(backend):
    design = BatteryDesign(sample_s=30)
    pack = backend.enrol(1, "lead-acid", design.capacity_ah, start_stop=True, case_width_mm=design.case_width_mm)
    days = live(StarterBattery(design, start_s=DAY_S), faults=[Fault("wrong-type", day=4)])

    def open_after(count):
        for life in [join([next(days) for _ in range(count)])] if count else []:
            backend.send(pack, life.samples, *life.captures)
        backend.settle(pack)
        battery_alerts.run(backend.engine, backend.settings)
        return {alert["kind"]: alert for alert in alerts_of(backend, pack, open=True)}

    assert open_after(4) == {}
    found = open_after(4)
    assert set(found) == {"wrong_battery_type", "battery_swapped"}
    assert "only a hint" in found["wrong_battery_type"]["message"]
    assert found["battery_swapped"]["started_at"].startswith("2025-06-20")
    backend.http.post(f"/v1/packs/{pack['id']}/recompute")
    assert open_after(1) == found
    when = np.datetime_as_string(np.datetime64(int(DAY_S) + 9 * 86_400 - 7 * 3600, "s")) + "Z"
    answer = backend.http.post(f"/v1/packs/{pack['id']}/replacements", json={"time": when, "cells": [1]})
    assert answer.status_code == 201, answer.text
    assert open_after(0) == {}
