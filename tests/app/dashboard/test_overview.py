import pytest

from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.store import alerts
from cellfleet.store.database import run
from tests.servers import DAY_S


def raise_alert(backend, pack, severity, kind="weak_cell", ended_s=None):
    episode = Episode(kind, 0, DAY_S, ended_s, Finding(severity=severity, message=f"a {severity} matter", cell=2))
    with backend.engine.begin() as connection:
        return alerts.add(connection, pack, episode), episode


@pytest.fixture
def fleet(backend):
    """Packs with a known lowest SOH_C, or None for one that has sent nothing."""
    for name, vehicle, soh_c in (
        ("a-sound", None, 0.99),
        ("b-worn", None, 0.75),
        ("c-new", "Van 100%", None),
        ("d-traction", "Bus", 0.95),
        ("e-starter", "Bus", 0.9),
        ("f-burning", "Taxi", 0.97),
    ):
        backend.enrol(id=name, vehicle=vehicle)
        with backend.engine.begin() as connection:
            query = "UPDATE progress SET soh_c_min = :soh_c, latest_ms = :time WHERE pack_id = :id"
            run(connection, query, id=name, soh_c=soh_c, time=soh_c and 1)
    raise_alert(backend, "e-starter", "warning", "may_not_start")
    raise_alert(backend, "f-burning", "warning")
    raise_alert(backend, "f-burning", "critical", "thermal_runaway")
    raise_alert(backend, "a-sound", "info")
    raise_alert(backend, "a-sound", "critical", ended_s=DAY_S + 1)
    number, episode = raise_alert(backend, "b-worn", "critical")
    with backend.engine.begin() as connection:
        alerts.revise(connection, "b-worn", number, episode, withdrawn=True)
    return backend


def packs_of(overview):
    return [[pack["id"] for pack in vehicle["packs"]] for vehicle in overview["items"]]


def test_vehicles_come_worst_first_with_their_packs_and_the_reason(fleet):
    overview = fleet.get("/v1/overview")
    assert packs_of(overview) == [["f-burning"], ["e-starter", "d-traction"], ["c-new"], ["b-worn"], ["a-sound"]]
    assert [vehicle["status"] for vehicle in overview["items"]] == ["critical", "warning", "no_data", "ok", "ok"]
    burning = overview["items"][0]["packs"][0]
    assert (burning["open_alerts"], burning["worst_alert"]["kind"]) == (2, "thermal_runaway")
    by_status = {"critical": 1, "warning": 1, "no_data": 1, "ok": 2}
    assert overview["totals"] == {"vehicles": 5, "packs": 6, "cells": 18, "by_status": by_status}


def test_pages_join_up_and_never_split_a_vehicle(fleet):
    listed, cursor = [], ""
    while cursor is not None:
        page = fleet.get("/v1/overview", limit=1, cursor=cursor)
        listed, cursor = listed + packs_of(page), page["next"]
    assert listed == packs_of(fleet.get("/v1/overview"))


def test_search_and_status_narrow_the_list_and_not_the_totals(fleet):
    for query, expected in (
        ({"search": "TRACT"}, [["e-starter", "d-traction"]]),
        ({"search": "%"}, [["c-new"]]),
        ({"search": "' OR 1=1"}, []),
        ({"status": "ok"}, [["b-worn"], ["a-sound"]]),
    ):
        overview = fleet.get("/v1/overview", **query)
        assert (packs_of(overview), overview["totals"]["vehicles"]) == (expected, 5)


def test_a_key_sees_only_its_fleets_even_where_vehicles_share_a_name(fleet):
    fleet.enrol(id="other", fleet="south", vehicle="Bus")
    overview = fleet.http.get("/v1/overview", headers=fleet.key("viewer", ["south"])).json()
    assert (packs_of(overview), overview["totals"]["packs"]) == ([["other"]], 1)
    assert fleet.get("/v1/overview", fleet="south") == overview
    assert fleet.get("/v1/overview")["totals"]["vehicles"] == 6


def test_figures_are_the_pack_summarys_and_unknown_health_has_its_reason(backend):
    pack = backend.enrol(cells=2)
    backend.send(pack, {"time": [DAY_S, DAY_S + 1], "current_a": [0, 0], "voltage_v": [[3.7, 3.8]] * 2})
    backend.settle(pack)
    (shown,) = backend.get("/v1/overview")["items"][0]["packs"]
    summary, cell = (backend.get(f"/v1/packs/{pack['id']}/{part}") for part in ("summary", "cells/1"))
    assert (shown["soc"], shown["soc_sd"]) == pytest.approx((summary["soc"], summary["soc_sd"]), rel=1e-4)
    assert (shown["status"], shown["soh_c"]) == ("no_data", None)
    assert shown["grades"] == {"fit": 0, "needs-test": 2, "unfit": 0}
    assert shown["soh_c_unknown"] == cell["soh_c_unknown"] is not None

    backend.http.post(f"/v1/packs/{pack['id']}/replacements", json={"cells": [1]}).raise_for_status()
    (shown,) = backend.get("/v1/overview")["items"][0]["packs"]
    assert (shown["soc"], shown["soh_c_unknown"]) == (None, "the cell was fitted after the pack's last sample")
