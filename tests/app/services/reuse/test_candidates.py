from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cellfleet.ingest.estimating import evidence
from tests.app.services.reuse.fleet import candidates, claims, driven, pack_with, post
from tests.servers import DAY_S


def test_an_empty_backend_lists_nothing_and_says_that_it_is_pre_screening(backend):
    backend.enrol()
    found = backend.get("/v1/reuse-candidates", order="best", decision="none")
    assert (found["items"], found["next"], found["policy"]) == ([], None, "default")
    assert "pre-screening" in found["notice"]
    assert backend.get("/v1/matched-sets", series=2)["items"] == []


def test_grades_follow_the_telemetry_as_soon_as_it_is_estimated(backend):
    pack = backend.enrol(cells=4)
    backend.send(pack, driven()[0][:3])
    backend.settle(pack)
    early = candidates(backend)
    assert [(item["grade"], item["soh_c"]) for item in early] == [("needs-test", None)] * 4
    assert early[0]["tests"][0].startswith("Capacity test") and "not yet moved far enough" in early[0]["reasons"][0]
    backend.send(pack, *driven()[:8])
    backend.settle(pack)
    # The weak cell keeps the sound ones from going low, so under a high limit it takes a bench test to grade them.
    backend.http.put("/v1/reuse-policies/default", json={"min_soh_c": 0.87}).raise_for_status()
    wide = candidates(backend)
    assert [item["grade"] for item in wide] == ["needs-test", "unfit", "needs-test", "needs-test"]
    post(backend, f"/v1/cells/{wide[0]['cell_id']}/tests", capacity_ah=0.955 * 50)
    backend.settle(pack)
    late = candidates(backend)
    assert [item["grade"] for item in late] == ["fit", "unfit", "fit", "fit"]
    assert 17 < late[0]["temperature_min_c"] < late[0]["temperature_mean_c"] < late[0]["temperature_max_c"] < 35
    estimated = [cell["soh_c"] for cell in backend.get(f"/v1/packs/{pack['id']}/cells")["items"]]
    assert [item["soh_c"] for item in late] == [0.955, *estimated[1:]]


def test_a_busy_worker_lets_evidence_lag_by_a_quarter_of_an_hour_at_most(backend, monkeypatch):
    monkeypatch.setattr(evidence, "_SPARE_BURST", 1)  # for the first frame, and no other
    monkeypatch.setattr(evidence, "_SPARE_PER_S", 1e-9)
    backend.restart_worker()
    pack, lags_s = backend.enrol(cells=1), []
    for time_s in DAY_S + 200 * np.arange(11):
        backend.send(pack, {"time": [time_s], "current_a": [0], "voltage_v": [[3.7]]})
        backend.settle(pack)
        lags_s.append(time_s - np.datetime64(candidates(backend)[0]["time"][:-1], "s").astype(int))
    assert lags_s[0] == 0 and 0 < max(lags_s) < 900


def test_an_edited_policy_applies_at_once_and_can_be_put_back(backend):
    pack_with(backend, [0.9, 0.75])
    policy = backend.get("/v1/reuse-policies/default") | {"min_soh_c": 0.7}
    assert backend.http.put("/v1/reuse-policies/default", json=policy).json() == policy
    assert [item["grade"] for item in candidates(backend)] == ["fit", "fit"]
    assert [item["grade"] for item in candidates(backend, policy="strict")] == ["needs-test", "unfit"]
    assert backend.http.delete("/v1/reuse-policies/default").status_code == 204
    assert [item["grade"] for item in candidates(backend)] == ["fit", "unfit"]
    assert backend.http.get("/v1/reuse-candidates?policy=other").status_code == 422
    assert backend.http.put("/v1/reuse-policies/a", json={"min_soh_c": 80}).status_code == 422
    assert (
        backend.http.put("/v1/reuse-policies/a", json={}, headers=backend.key("operator", ["depot"])).status_code == 403
    )


@pytest.mark.parametrize(("order", "expected"), [("position", "a1 a2 a3 b1 b2"), ("best", "b2 a1 a3 b1 a2")])
def test_pages_give_each_cell_once_in_order(backend, order, expected):
    pack_with(backend, [0.805, 0.95], id="b")
    pack_with(backend, [0.9, 0.6, 0.9], id="a")
    seen, cursor = [], ""
    while cursor is not None:
        page = backend.get("/v1/reuse-candidates", order=order, limit=2, cursor=cursor)
        seen, cursor = seen + [f"{item['pack']}{item['cell']}" for item in page["items"]], page["next"]
    assert " ".join(seen) == expected and page["counts"] == {"fit": 3, "needs-test": 1, "unfit": 1}
    assert backend.http.get("/v1/reuse-candidates?cursor=x.y").status_code == 422


def test_filters_and_fleets_narrow_the_list(backend):
    ours, theirs = pack_with(backend, [0.9, 0.6]), pack_with(backend, [0.9], fleet="other")
    assert [item["cell"] for item in candidates(backend, ours, grade="unfit")] == [2]
    assert [item["pack"] for item in candidates(backend, cell=2)] == [ours["id"]]
    (their_cell,) = candidates(backend, fleet="other")
    key = backend.key("operator", ["depot"])
    assert {item["pack"] for item in backend.http.get("/v1/reuse-candidates", headers=key).json()["items"]} == {
        ours["id"]
    }
    assert backend.http.get(f"/v1/cells/{their_cell['cell_id']}", headers=key).status_code == 404
    post(backend, "/v1/reuse-decisions", 404, key, cell_ids=[their_cell["cell_id"]], decision="accept")
    post(backend, f"/v1/packs/{ours['id']}/replacements", 404, key, cells=[1], cell_ids=[their_cell["cell_id"]])
    backend.http.delete(f"/v1/packs/{theirs['id']}")
    assert len(candidates(backend)) == 2


def test_a_module_is_as_good_as_its_worst_cell(backend):
    path = f"/v1/packs/{pack_with(backend, [0.9, 0.6, 0.92, 0.95])['id']}/modules"
    assert [(module["cells"], module["grade"]) for module in backend.get(path)["items"]] == [([1, 2, 3, 4], "unfit")]
    front, rear = backend.http.put(path, json={"modules": {"front": [1, 3], "rear": [2, 4]}}).json()["items"]
    assert (front["grade"], front["capacity_ah"], rear["grade"]) == ("fit", 45, "unfit")
    assert rear["reasons"][0].startswith("Cell 2: Capacity is 60.0")
    assert [item["module"] for item in candidates(backend)] == ["front", "rear"] * 2


def test_a_decision_keeps_who_why_and_the_evidence_as_it_stood(backend):
    pack = pack_with(backend, [0.9, 0.9])
    cell_id = candidates(backend)[0]["cell_id"]
    post(backend, "/v1/reuse-decisions", 201, backend.key("operator"), cell_ids=[cell_id], decision="hold", note="dent")
    backend.send(pack, claims([0.6, 0.9], days=[1]))
    backend.settle(pack)
    (made,) = backend.get("/v1/reuse-decisions", cell_id=cell_id)["items"]
    assert (made["by"], made["note"], made["policy"]["min_soh_c"]) == ("a operator", "dent", 0.8)
    assert (made["evidence"]["grade"], made["evidence"]["soh_c"]) == ("fit", pytest.approx(0.9, abs=1e-4))
    assert [(item["cell"], item["grade"]) for item in candidates(backend, decision="hold")] == [(1, "unfit")]
    assert [item["cell"] for item in candidates(backend, decision="none")] == [2]


def test_of_many_who_accept_a_cell_at_once_one_gets_it(backend):
    pack_with(backend, [0.9] * 9)
    contested, *others = (item["cell_id"] for item in candidates(backend))

    def accept(other):
        body = {"cell_ids": [other, contested], "decision": "accept", "allotted_to": other}
        return backend.http.post("/v1/reuse-decisions", json=body).status_code

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(accept, others)) == [201] + [409] * 7
    assert len(candidates(backend, decision="accept")) == len(backend.get("/v1/reuse-decisions")["items"]) == 2
    post(backend, "/v1/reuse-decisions", 409, cell_ids=[contested], decision="hold")
    post(backend, "/v1/reuse-decisions", cell_ids=[contested], decision="release")
    post(backend, "/v1/reuse-decisions", cell_ids=[contested], decision="accept")


def test_matched_sets_take_free_fit_cells_of_one_kind(backend):
    pack_with(backend, [0.9, 0.9, 0.9, 0.99, 0.7, 0.7, 0.7, 0.7, 0.84], id="a")
    pack_with(backend, [0.9, 0.9, 0.95], id="b")
    pack_with(backend, [0.9, 0.9], id="lfp", model="lfp")
    post(backend, "/v1/reuse-decisions", cell_ids=[candidates(backend)[0]["cell_id"]], decision="accept")
    found = backend.get("/v1/matched-sets", series=2, parallel=2)
    (best,) = found["items"]
    assert sorted(f"{cell['pack']}{cell['cell']}" for group in best["groups"] for cell in group) == [
        "a2",
        "a3",
        "b1",
        "b2",
    ]
    assert found["available"] == 9 and best["capacity_spread"] == 0
    assert 88 < best["usable_low_ah"] < best["usable_ah"] < 90


def test_a_fading_cell_gets_a_date_and_a_steady_one_does_not(backend):
    pack, days = backend.enrol(cells=2), np.arange(0, 361, 10)
    backend.send(pack, claims(np.column_stack([1 - days / 3600, np.full(len(days), 0.9)]), days))
    backend.settle(pack)
    fading, steady = (f"/v1/cells/{item['cell_id']}/forecast" for item in candidates(backend))
    found = backend.get(fading, soh=0.8)
    assert "2026-08" < found["earliest"] < found["at"] < "2027-06-06" < found["latest"]
    assert found["curve"][0]["soh_c"] == pytest.approx(0.9, abs=0.002)
    assert backend.get(fading, soh=0.95)["reached"]
    assert backend.get(steady)["at"] is None and "no fade" in backend.get(steady)["unknown"]
