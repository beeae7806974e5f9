"""Feeds over HTTP, adopting their vehicles, and choosing and trying mappings."""

import pytest

from cellfleet.app.jobs import adoptions
from cellfleet.ingest.receiving import routing
from tests.servers import DAY_S

MAPPING = {
    "battery_path": "ident",
    "time_path": "timestamp",
    "signals": [
        {"quantity": "current_a", "path": "can.battery.current", "scale": -1},
        {"quantity": "voltage_v", "path": "can.cell.{n}"},
    ],
}


def message(ident, second, cells=3):
    readings = {f"can.cell.{cell}": 3.8 for cell in range(1, cells + 1)}
    return {"ident": ident, "timestamp": 1000 * (DAY_S + second), "can.battery.current": 5} | readings


@pytest.fixture
def feed(backend):
    backend.http.post("/v1/fleets", json={"id": "depot"})
    return backend.http.post("/v1/fleets/depot/feeds", json={"mapping": MAPPING}).json()


def post(backend, feed, body):
    return backend.http.post(
        "/v1/feed-messages", json=body, headers={"Authorization": f"Bearer {feed['mqtt']['password']}"}
    )


def adopt(backend, vehicle, pack):
    return backend.http.post(f"/v1/waiting-vehicles/{vehicle['id']}/adoption", json={"pack": pack["id"]})


def test_only_the_feeds_own_password_is_taken_and_only_for_its_fleet(backend, feed):
    for headers in ({"Authorization": ""}, {"Authorization": "Bearer guess"}, {}):  # the last is the admin's key
        assert backend.http.post("/v1/feed-messages", json={}, headers=headers).status_code == 401
    own, foreign = backend.enrol(), backend.enrol(fleet="other")
    assert post(backend, feed, [message(own["id"], 0), message(foreign["id"], 0)]).json()["samples_stored"] == 1
    (waiting,) = backend.get("/v1/waiting-vehicles")["items"]
    assert adopt(backend, waiting, foreign).status_code == 422 and backend.settle(foreign)["samples_stored"] == 0
    assert (
        backend.http.get("/v1/packs", headers={"Authorization": f"Bearer {feed['mqtt']['password']}"}).status_code
        == 401
    )
    backend.http.post(f"/v1/fleets/depot/feeds/{feed['id']}/credential")
    assert post(backend, feed, message(own["id"], 1)).status_code == 401


def test_an_adopted_vehicle_gets_all_that_was_kept_once(backend, feed, monkeypatch):
    monkeypatch.setattr(routing, "_FRAMES_AT_ONCE", 2)
    for second in (0, 10, 10, 20, 30, 40):
        post(backend, feed, [message(3520, second, cells=2 if second == 0 else 3), message("<b>other", second)])
    first, other = backend.get("/v1/waiting-vehicles")["items"]
    assert (first["name"], first["cells"], other["name"]) == ("3520", 3, "<b>other")
    pack = backend.enrol()
    assert adopt(backend, first, pack).status_code == 204
    adoptions.run(backend.engine, backend.settings)
    post(backend, feed, message(3520, 50))
    items = backend.get(f"/v1/packs/{pack['id']}/telemetry")["items"]
    assert [item["current_a"] for item in items] == [-5] * 6 and items[0]["voltage_v"] == [3.8, 3.8, None]
    assert adopt(backend, first, backend.enrol()).status_code == 409
    backend.http.delete(f"/v1/waiting-vehicles/{other['id']}")
    post(backend, feed, message("<b>other", 60))
    assert [(each["ignored"], each["last_at"]) for each in backend.get("/v1/waiting-vehicles")["items"]] == [
        (True, None)
    ]


def test_more_cells_than_the_pack_has_are_set_aside_until_it_is_mended(backend, feed):
    pack = backend.enrol()
    assert (
        "has 4 cells, but the pack has 3" in post(backend, feed, message(pack["id"], 0, cells=4)).json()["set_aside"][0]
    )
    backend.http.patch(f"/v1/packs/{pack['id']}", json={"cells": 4})
    assert backend.http.post("/v1/set-aside/retry").json()["stored"] == 1


def test_a_message_that_cannot_be_read_is_refused_and_shown(backend, feed):
    answer = post(backend, feed, message("van", 0) | {"timestamp": "2026-03-01 08:00"})
    assert answer.status_code == 422 and "no time at timestamp" in answer.json()["detail"]
    assert "no time" in backend.get("/v1/fleets/depot/feeds")["items"][0]["messages"][0]["problem"]


def test_a_mapping_is_tried_on_a_pasted_message_and_given_to_a_pack(backend):
    trial = {"source": "ovms", "topic": "cellfleet/device/van/metric/v/b/current", "payload": "41.5"}
    assert backend.http.post("/v1/message-trials", json=trial).json()["found"][0]["values"] == [-41.5]
    pack = backend.enrol()
    assert pack["mqtt"]["topic_prefix"] is None
    for wrong, cause in (({"source": "ovmz"}, "use one of ovms"), ({"source": "custom"}, "give a mapping")):
        assert cause in backend.http.put(f"/v1/packs/{pack['id']}/device", json=wrong).json()["detail"]
    device = backend.http.put(f"/v1/packs/{pack['id']}/device", json={"mapping": MAPPING}).json()["device"]
    assert (
        device["mapping"]["signals"][0]["scale"] == -1 and backend.get(f"/v1/packs/{pack['id']}")["source"] == "custom"
    )
    assert backend.http.post(f"/v1/packs/{pack['id']}/credential").json()["topic_prefix"] == device["topic_prefix"]
