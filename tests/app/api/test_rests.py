import numpy as np
import pytest

from cellfleet.estimators.core.contract import Event
from cellfleet.store import events
from tests.estimators.rest.curves import log_of
from tests.servers import DAY_S


def three_rests():
    """Each hour: ten minutes of load, then a rest towards 3.8, 3.7 and 3.6 V. Cell 2 is never read."""
    time_s = np.arange(0.0, 3 * 3600, 10)
    age_s = time_s % 3600 - 600
    voltage_v = 3.8 - 0.1 * (time_s // 3600) - 0.03 * np.exp(-age_s.clip(0) / 200)
    voltage_v -= 1e-4 * age_s.clip(max=0)  # one that stood still under load would be a frozen reading
    return log_of(DAY_S + time_s, np.where(age_s < 0, -30.0, 0), np.column_stack([voltage_v, voltage_v * np.nan]))


def test_rests_published_over_mqtt_are_listed_once_each_with_the_latest_prediction(server):
    pack, log = server.enrol(cells=2), three_rests()
    server.publish(pack, log[500:], log[:500])
    server.settle(pack)
    rests = server.get(f"/v1/packs/{pack['id']}/rests")["items"]
    assert [rest["started_at"] for rest in rests] == [f"2025-06-16T0{hour}:10:00Z" for hour in (2, 1, 0)]
    assert {(rest["rested_s"], rest["temperature_c"]) for rest in rests} == {(1800, 25)}
    assert [rest["cells"][0]["ocv_v"] for rest in rests] == pytest.approx([3.6, 3.7, 3.8], abs=0.002)
    assert rests[0]["cells"][1] == {"cell": 2, "voltage_v": None, "ocv_v": None, "ocv_sd_v": None}


def test_pages_ranges_and_one_cell_with_odd_events_passed_over(backend):
    pack = backend.enrol(cells=2)
    backend.send(pack, three_rests())
    backend.settle(pack)
    with backend.engine.begin() as connection:
        events.add(connection, events.encode(pack["id"], [Event("rest", DAY_S + 3700, {"rested_s": "long"})]))
    path, paged, cursor = f"/v1/packs/{pack['id']}/rests", [], ""
    while cursor is not None:
        page = backend.get(path, limit=1, cell=1, cursor=cursor)
        paged, cursor = paged + page["items"], page["next"]
    assert paged == backend.get(path, cell=1)["items"]
    assert [len(rest["cells"]) for rest in paged] == [1, 1, 1]
    assert [rest["rested_s"] for rest in backend.get(path, to="2025-06-16T00:35:00Z")["items"]] == [1200]
    assert backend.http.get(path, params={"cell": 3}).status_code == 404


def test_a_floating_battery_has_no_rest_until_its_charger_lets_go(server):
    pack, time_s = server.enrol(cells=1, model="lead-acid", capacity_ah=60), np.arange(0.0, 11_000, 10)
    free_v = 12.7 + 0.3 * np.exp(-(time_s - 7200).clip(0) / 900)
    server.publish(pack, log_of(DAY_S + time_s, 0.02, np.where(time_s < 7200, 14.4, free_v)))
    server.settle(pack)
    (rest,) = server.get(f"/v1/packs/{pack['id']}/rests")["items"]
    assert rest["started_at"] == "2025-06-16T02:00:00Z"
    assert abs(rest["cells"][0]["ocv_v"] - 12.7) < min(0.1, 2 * rest["cells"][0]["ocv_sd_v"])
