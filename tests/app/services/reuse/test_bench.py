"""Bench results, alerts and grades together."""

import io

import numpy as np
import openpyxl
import pytest

from cellfleet.app.services import bench
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.store import alerts, packs
from tests.app.services.reuse.fleet import at_day, candidates, cycler_log, in_doubt, pack_with, post, retire
from tests.servers import DAY_S


def grades(backend, **query):
    return [item["grade"] for item in candidates(backend, **query)]


def upload(backend, path, content, status=201, **query):
    answer = backend.http.post(path, content=content, params=query)
    assert answer.status_code == status, answer.text
    return answer.json()


def test_the_suggested_test_settles_a_retired_pack_and_is_set_beside_our_estimate(backend):
    pack = in_doubt(backend)
    assert backend.get("/v1/suggested-tests", where="stock") == {"items": [], "next": None, "in_doubt": 0}
    retire(backend, pack)
    found = backend.get("/v1/suggested-tests", where="stock")
    best = found["items"][0]
    assert found["in_doubt"] == 3 and best["cell"] != 2 and 1.5 < best["settles"] <= 3
    test = post(backend, f"/v1/cells/{best['cell_id']}/tests", capacity_ah=47.7)
    assert (test["estimated_ah"], test["estimated_sd_ah"]) == (best["capacity_ah"], best["capacity_sd_ah"])
    backend.settle(pack)
    assert grades(backend) == ["fit", "unfit", "fit", "fit"]
    assert backend.get("/v1/suggested-tests")["items"] == []
    assert post(backend, f"/v1/cells/{best['cell_id']}/tests", capacity_ah=47.6)["estimated_ah"] is None
    comparison = backend.get("/v1/tests")["comparison"]
    assert (comparison["tests"], comparison["compared"], comparison["packs"]) == (2, 1, 1)
    assert comparison["mean_error"] == pytest.approx(best["capacity_ah"] / 47.7 - 1)
    assert "47.70" in backend.http.get(f"/v1/cells/{best['cell_id']}/report").text


def test_a_test_on_the_shelf_teaches_the_cells_that_left_with_it_and_the_type(backend):
    pack = in_doubt(backend)
    post(backend, f"/v1/packs/{pack['id']}/replacements", cells=[1, 3, 4], time=at_day(8))
    before = candidates(backend, where="stock")
    assert [item["grade"] for item in before] == ["needs-test"] * 3
    test = post(backend, f"/v1/cells/{before[0]['cell_id']}/tests", capacity_ah=47.7)
    for item in candidates(backend, where="stock"):
        assert item["grade"] == "fit" and item["soh_c"] == pytest.approx(0.955, abs=2 * item["soh_c_sd"])
    with backend.engine.connect() as connection:
        (taught,) = bench.of_mean_cell(connection, packs.get(connection, None, pack["id"]))
    assert taught.capacity_ah == pytest.approx(50 * (3 * 0.955 + 0.65) / 4, rel=0.04)
    backend.http.delete(f"/v1/packs/{pack['id']}/tests/{test['id']}")
    assert candidates(backend, where="stock") == before


def test_a_modules_test_is_of_its_weakest_cell_and_in_the_record_of_each(backend):
    pack = pack_with(backend, [0.81, 0.8, 0.81, 0.6])
    path = f"/v1/packs/{pack['id']}"
    backend.http.put(f"{path}/modules", json={"modules": {"front": [1, 2], "rear": [3, 4]}})
    test = post(backend, f"{path}/tests", module="front", capacity_ah=41.5)
    assert (test["cell"], test["module"], test["estimated_ah"]) == (2, "front", 40)
    assert [module["grade"] for module in backend.get(f"{path}/modules")["items"]] == ["fit", "unfit"]
    ids = [item["cell_id"] for item in candidates(backend)]
    assert [len(backend.get(f"/v1/cells/{cell_id}/tests")["items"]) for cell_id in ids] == [1, 1, 0, 0]
    post(backend, f"{path}/replacements", module="rear")
    assert post(backend, f"/v1/cells/{ids[2]}/tests", capacity_ah=30, whole_module=True)["cell_id"] == ids[3]
    assert backend.get(f"/v1/cells/{ids[2]}")["soh_c"] == pytest.approx(0.81, abs=0.01)
    post(backend, f"{path}/tests", 422, module="middle", capacity_ah=40)


def test_a_table_is_recorded_whole_or_not_at_all_and_only_once(backend):
    pack_with(backend, [0.81] * 3, id="a")
    backend.http.put("/v1/packs/a/serials", json={"serials": ["007", None, None]})
    head = "Serial;Pack;Cell;Capacity (Ah);Resistance (mΩ);Inspection;Time\n"
    table = f"{head}007;;;44,5;2,1;Passed;2025/6/20\n;a;2;39,0;;;\n"
    for row, fault in {
        ";a;9;40;;;": "result 3 of the table: pack a has no cell 9",
        "x;;;40;;;": "no cell has the serial number x",
        ";a;3;4000;;;": "result 3 of the table: 4000 Ah is far more",
        ";a;3;0;;;": "line 4",
        ";;;40;;;": "line 4: say which cell",
        ";a;3;40;;;01/02/2025": "write the year first",
    }.items():
        detail = upload(backend, "/v1/test-tables", table + row, 422)["detail"]
        assert fault in detail and "/tmp" not in detail
    stranger = backend.key("operator", ["other"])
    assert backend.http.post("/v1/test-tables", content=table, headers=stranger).status_code == 422
    assert backend.get("/v1/tests")["items"] == []
    first, second = upload(backend, "/v1/test-tables", table)["items"]
    assert (first["cell"], first["capacity_ah"], first["time"][:10]) == (1, 44.5, "2025-06-20")
    assert first["resistance_ohm"] == pytest.approx(0.0021) and second["estimated_ah"] == 40.5
    assert upload(backend, "/v1/test-tables", table) == {"items": [], "next": None, "repeated": 2}
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["cell_id", "capacity_ah"], [candidates(backend)[2]["cell_id"], 40.2]):
        book.active.append(row)
    book.save(file)
    upload(backend, "/v1/test-tables", file.getvalue())
    assert grades(backend) == ["fit", "unfit", "fit"]


def test_a_testers_log_gives_the_capacity_of_a_cell_or_a_module(backend):
    pack_with(backend, [0.81] * 12)
    path = f"/v1/cells/{candidates(backend)[0]['cell_id']}/test-logs"
    assert "starts from" in upload(backend, path, cycler_log(0.9, to_soc=0.85), 422)["detail"]
    assert "stops at" in upload(backend, path, cycler_log(0.9)[:6000].rpartition("\n")[0], 422)["detail"]
    (test,) = upload(backend, path, cycler_log(0.9))["items"]
    assert test["capacity_ah"] == pytest.approx(45, rel=0.02) and "tester's log" in test["note"]
    assert upload(backend, path, cycler_log(0.9))["repeated"] == 1
    assert "whole_module" in upload(backend, path, cycler_log(0.86, cells=12), 422)["detail"]
    (test,) = upload(backend, path, cycler_log(0.86, cells=12), whole_module=True)["items"]
    assert test["capacity_ah"] == pytest.approx(43, rel=0.03) and test["module"] == "1"


def test_a_cell_under_an_open_alert_is_not_fit_until_it_is_inspected_even_on_the_shelf(backend):
    pack = pack_with(backend, [0.9] * 3)
    assert grades(backend) == ["fit"] * 3
    finding = Finding(severity="warning", message="Probe 2 is hot.", cell=2, cells=[2])
    with backend.engine.begin() as connection:
        alerts.add(connection, pack["id"], Episode("hot_spot", 0, DAY_S, None, finding))
    hot = candidates(backend)[1]
    assert grades(backend) == ["fit", "needs-test", "fit"]
    assert "hot spot" in hot["reasons"][0] and hot["tests"][0].startswith("Inspection")
    post(backend, f"/v1/packs/{pack['id']}/replacements", cells=[2], time=at_day(1))
    assert "hot spot" not in " ".join(candidates(backend)[1]["reasons"])
    for inspection, grade in ((None, "needs-test"), ("passed", "fit"), ("failed", "unfit")):
        post(backend, f"/v1/cells/{hot['cell_id']}/tests", capacity_ah=45, inspection=inspection)
        assert grades(backend, where="stock") == [grade]


@pytest.mark.parametrize(("voltage_v", "is_over"), [(3.663, False), (3.75, False), (3.85, True)])
def test_an_lfp_cell_is_unfit_for_its_voltage_only_with_an_alert(backend, voltage_v, is_over):
    pack, time_s = backend.enrol(cells=1, model="lfp"), DAY_S + 60.0 * np.arange(60)
    wobble = np.arange(60)[:, None] % 2
    backend.send(pack, Samples(time_s, 1 + 0.1 * wobble, voltage_v + 0.001 * wobble, 25 + 0.1 * wobble))
    backend.settle(pack)
    assert bool(backend.get("/v1/alerts", kind="over_voltage")["items"]) == is_over
    assert (grades(backend) == ["unfit"]) == is_over
