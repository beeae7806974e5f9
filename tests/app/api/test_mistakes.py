"""Mistakes can be seen and undone."""

from dataclasses import replace

import pytest

from cellfleet.app.jobs import unusable_data
from tests.drives import cut, days_of_use
from tests.ingest.estimating.test_records import parked, stamp
from tests.ingest.estimating.test_worker import clean_run, derived_rows
from tests.servers import DAY_S


@pytest.fixture
def samples():
    return days_of_use(3, sample_s=20)[:300]


def upload(backend, pack, samples, **options):
    rows = zip(samples.time_s, samples.current_a[:, 0], samples.voltage_v, strict=True)
    lines = [",".join(map(str, [time_s, current_a, *voltage_v])) for time_s, current_a, voltage_v in rows]
    text = "\n".join(["time_s,current_a,cell_1_v,cell_2_v,cell_3_v", *lines])
    answer = backend.http.post(f"/v1/packs/{pack['id']}/logs", content=text, params={"positive": "charge"} | options)
    assert answer.status_code == 200, answer.text
    return answer.json()


def uploads(backend, pack):
    return [item["id"] for item in backend.get(f"/v1/packs/{pack['id']}/uploads")["items"]]


@pytest.mark.parametrize("remedy", ["take back", "replace"])
def test_a_log_with_the_wrong_sign_is_reported_and_undone(backend, samples, remedy):
    pack, calm = backend.enrol(), backend.enrol()
    upload(backend, calm, samples)
    wrong = upload(backend, pack, samples, positive="discharge", name="monday.csv")
    right = upload(backend, pack, samples)
    assert (wrong["conflicting_samples"], right["conflicting_samples"] > len(samples) / 2) == (0, True)
    assert backend.settle(pack)["conflict"]
    assert uploads(backend, pack) == [right["upload"], wrong["upload"]]
    if remedy == "replace":
        upload(backend, pack, samples, replace=True)
    else:
        assert backend.http.delete(f"/v1/packs/{pack['id']}/uploads/{wrong['upload']}").status_code == 204
    assert backend.settle(pack)["conflict"] is None
    assert uploads(backend, pack) == [right["upload"]]
    assert derived_rows(backend, pack) == derived_rows(backend, calm)


def test_what_two_uploads_brought_stays_until_both_are_taken_back(backend, samples):
    pack = backend.enrol()
    part, whole = upload(backend, pack, samples[:-5]), upload(backend, pack, samples)
    backend.http.delete(f"/v1/packs/{pack['id']}/uploads/{part['upload']}")
    assert backend.settle(pack)["samples_stored"] == len(samples)
    backend.http.delete(f"/v1/packs/{pack['id']}/uploads/{whole['upload']}")
    shown = backend.settle(pack)
    assert (shown["samples_stored"], shown["latest_at"], shown["soc"]) == (0, None, None)
    assert not any(derived_rows(backend, pack).values())
    assert backend.get("/v1/reuse-candidates", pack=pack["id"])["items"] == []


@pytest.mark.parametrize(("first", "last"), [(0, 70), (33, 37), (45, -20), (-70, -1)])
def test_a_range_that_is_taken_back_is_as_if_it_had_never_come(backend, samples, first, last):
    pack, (first_s, last_s) = backend.enrol(), samples.time_s[[first, last]]
    inside = (samples.time_s >= first_s) & (samples.time_s <= last_s)
    burning = samples.temperature_c.copy()
    burning[inside] = 90
    backend.send(pack, *cut(replace(samples, temperature_c=burning), 50))
    backend.settle(pack)
    assert backend.get("/v1/alerts", kind="over_temperature")["items"]
    span = {"from": stamp(first_s), "to": stamp(last_s)}
    assert backend.http.delete(f"/v1/packs/{pack['id']}/telemetry", params=span).status_code == 204
    assert backend.settle(pack)["samples_stored"] == (~inside).sum()
    assert not backend.get("/v1/alerts", kind="over_temperature")["items"]
    assert derived_rows(backend, pack) == clean_run(backend, samples[~inside])


def test_taking_back_needs_a_range(backend):
    assert "`from`" in backend.http.delete(f"/v1/packs/{backend.enrol()['id']}/telemetry").json()["detail"]


def test_an_invalid_code_does_not_withdraw_an_alert(backend):
    pack, flat = backend.enrol(), parked(DAY_S)
    for volts in (1.9, 65.535):
        flat.voltage_v[:, 1] = volts
        backend.send(pack, flat)
        backend.settle(pack)
        assert [alert["severity"] for alert in backend.get("/v1/alerts", kind="under_voltage")["items"]] == ["critical"]


@pytest.mark.parametrize(
    ("path", "right"),
    [
        ("reuse-candidates?grades=fit", "grade"),
        ("reuse-candidates?Grade=fit", "grade"),
        ("alerts?pack_id=a", "pack"),
        ("alerts?severty=critical", "severity"),
        ("packs?limt=1", "limit"),
    ],
)
def test_a_near_miss_of_a_parameter_is_refused_and_other_unknown_ones_are_not(backend, path, right):
    assert backend.http.get(f"/v1/{path}").json()["detail"].endswith(f"did you mean {right}?")
    backend.get(f"/v1/{path.partition('?')[0]}", _="17", utm_source="mail", nocache="1", format="json", page="1")


def test_paging_the_overview_gives_each_vehicle_once_whatever_happens_between_pages(backend):
    packs = [backend.enrol(id=f"van-{number}") for number in range(5)]
    page, seen = backend.get("/v1/overview", limit=2), []
    backend.send(packs[4], parked(DAY_S, (90, 90, 90)))
    backend.send(packs[0], parked(DAY_S))
    backend.settle(packs[4])
    backend.enrol(id="new")
    while True:
        seen += [(vehicle["packs"][0]["id"], vehicle["status"]) for vehicle in page["items"]]
        if not page["next"]:
            break
        page = backend.get("/v1/overview", limit=2, cursor=page["next"])
    assert [name for name, _ in seen] == [*(pack["id"] for pack in packs), "new"]
    assert ("van-4", "critical") in seen


@pytest.mark.parametrize(("wrong", "cause"), [("cells", "the frame has 2 cells"), ("unit", "millivolts")])
def test_a_pack_whose_data_cannot_be_used_says_why(backend, wrong, cause):
    def standing():
        backend.settle(pack)
        unusable_data.run(backend.engine, backend.settings)
        return backend.get("/v1/overview")["items"][0]["packs"][0]

    pack, right = backend.enrol(), parked(DAY_S, rows=2)
    voltage_v = right.voltage_v[:, :2] if wrong == "cells" else 1000 * right.voltage_v
    frame = {"time": right.time_s.tolist(), "current_a": [0, 0], "voltage_v": voltage_v.tolist()}
    backend.http.post(f"/v1/packs/{pack['id']}/telemetry", json=frame)
    shown = standing()
    assert shown["status"] == "warning" and cause in shown["worst_alert"]["message"]
    assert backend.get(f"/v1/packs/{pack['id']}/summary")["discharge_power_10s_w"] is None
    backend.send(pack, parked(DAY_S + 100))
    mended = standing()
    assert (mended["status"], mended["open_alerts"]) == ("no_data", 0)  # parked, so its health is still unknown
