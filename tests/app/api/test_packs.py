import numpy as np
import pytest

from cellfleet.estimators.core.contract import Evidence
from cellfleet.store.database import run
from tests.app.api.test_webhooks import RUNAWAY
from tests.drives import days_of_use
from tests.ingest.formats.test_frames import EXAMPLE


def test_enrolling_gives_a_credential_once(backend):
    pack = backend.enrol(id="van-17")
    assert pack["mqtt"]["topic"] == "cellfleet/v1/depot/van-17/telemetry"
    shown = backend.get("/v1/packs/van-17")
    assert shown == {name: value for name, value in pack.items() if name not in ("mqtt", "created_at")} | {
        "created_at": shown["created_at"]
    }
    assert backend.get("/v1/fleets/depot")["packs"] == 1
    assert backend.get("/v1/packs/van-17/cells") == {"items": [], "next": None}
    assert backend.get("/v1/packs/van-17/cells/1/history")["items"] == []
    assert backend.get("/v1/packs/van-17/summary")["soc"] is None


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"id": "taken"}, 409, "taken"),
        ({"id": "a/#"}, 422, "body.id: an id is 1 to 64 letters"),
        ({"id": "a\n"}, 422, "body.id"),
        ({"fleet": "a.>"}, 422, "body.fleet"),
        ({"model": "unobtainium"}, 422, "no cell model unobtainium"),
        ({"cells": 0}, 422, "body.cells"),
        ({"capacity_ah": -1}, 422, "body.capacity_ah"),
        ({"capacity": 60}, 422, "body.capacity"),
        ({"voltage_min_v": 4.5}, 422, "must be below"),
    ],
)
def test_a_bad_enrolment_names_its_cause(backend, change, status, cause):
    backend.enrol(id="taken")
    answer = backend.http.post("/v1/packs", json={"id": "new", "fleet": "f", "model": "nmc", "cells": 3} | change)
    assert (answer.status_code, answer.json()["status"]) == (status, status)
    assert cause in answer.json()["detail"]
    assert [fleet["id"] for fleet in backend.get("/v1/fleets")["items"]] == ["depot"]


def test_a_batch_is_enrolled_whole_or_not_at_all_and_listed_in_pages(backend):
    batch = [{"id": f"p{number}", "fleet": "f", "model": "lfp", "cells": 2} for number in range(5)]
    assert backend.http.post("/v1/pack-batches", json=[*batch, batch[0]]).status_code == 409
    assert len(backend.http.post("/v1/pack-batches", json=batch).json()["items"]) == 5
    first = backend.get("/v1/packs", limit=3)
    second = backend.get("/v1/packs", limit=3, cursor=first["next"])
    assert [pack["id"] for pack in first["items"] + second["items"]] == ["p0", "p1", "p2", "p3", "p4"]
    assert second["next"] is None


def test_health_is_unknown_with_its_reason_until_there_is_evidence(backend):
    pack = backend.enrol()
    backend.send(pack, EXAMPLE)
    assert backend.settle(pack)["soh_c_min"] is None
    cells = backend.get(f"/v1/packs/{pack['id']}/cells")["items"]
    assert [cell["cell"] for cell in cells] == [1, 2, 3]
    assert 0 < cells[0]["soc"] < 1
    assert (cells[0]["soh_c"], cells[0]["soh_c_unknown"]) == (None, Evidence.SMALL_SOC_SWING.reason)
    assert cells[1]["voltage_v"] is None
    assert backend.get(f"/v1/packs/{pack['id']}/cells/1", beliefs=True)["soh_c_sd"] > 0.03


def test_history_is_thinned_to_real_estimates_and_keeps_both_ends(backend):
    pack = backend.enrol()
    backend.send(pack, days_of_use(9))
    backend.settle(pack)
    whole = backend.history(pack)
    for points in (1, 2, 7, 500):
        thin = backend.history(pack, points=points)
        assert len(thin["soc"]) == points
        assert thin["time_s"][-1] == whole["time_s"][-1]
        assert points == 1 or thin["time_s"][0] == whole["time_s"][0]
        np.testing.assert_array_equal(thin["soc"], whole["soc"][np.isin(whole["time_s"], thin["time_s"])])


def test_a_range_includes_both_ends_in_any_time_zone(backend):
    pack = backend.enrol()
    backend.send(pack, EXAMPLE)
    backend.settle(pack)
    path = f"/v1/packs/{pack['id']}/cells/1/history"

    def times(query):
        return [item["time"] for item in backend.get(f"{path}?{query}")["items"]]

    assert times("from=2026-12-20T09:00:01+09:00") == ["2026-12-20T00:00:01Z"]
    assert times("from=2026-12-20T00:00:00Z&to=2026-12-20T00:00:00Z") == ["2026-12-20T00:00:00Z"]
    assert times("to=1969-01-01T00:00:00Z") == []
    for query in ("from=2026-12-20T00:00:00", "from=2027-01-01T00:00:00Z&to=2026-01-01T00:00:00Z", "points=0"):
        assert backend.http.get(f"{path}?{query}").status_code == 422
    assert backend.http.get(f"/v1/packs/{pack['id']}/cells/4/history").status_code == 404


def test_the_summary_is_limited_by_the_emptiest_cell(backend):
    pack = backend.enrol()
    backend.send(pack, EXAMPLE | {"current_a": [0, 0], "voltage_v": [[3.9, 3.6, 4.0]] * 2})
    backend.settle(pack)
    summary, cells = (backend.get(f"/v1/packs/{pack['id']}/{part}") for part in ("summary", "cells"))
    assert (summary["discharge_limiting_cell"], summary["charge_limiting_cell"]) == (2, 3)
    assert summary["voltage_imbalance_v"] == pytest.approx(0.4, abs=1e-3)
    assert summary["energy_wh"] < 0.7 * sum(cell["energy_wh"] for cell in cells["items"])


def test_a_removed_cells_figures_are_not_shown_for_its_successor(backend):
    pack = backend.enrol()
    backend.send(pack, days_of_use(2))
    backend.settle(pack)
    assert backend.http.post(f"/v1/packs/{pack['id']}/replacements", json={"cells": [2]}).is_success
    kept, fitted, _ = backend.get(f"/v1/packs/{pack['id']}/cells")["items"]
    assert kept["soc"] > 0
    assert (fitted["soc"], fitted["soh_c"], fitted["soh_c_unknown"]) == (None, None, Evidence.JUST_FITTED.reason)
    assert backend.get(f"/v1/packs/{pack['id']}/summary")["energy_wh"] is None


def test_deleting_a_pack_removes_its_rows_from_every_table(backend):
    doomed, other = backend.enrol(), backend.enrol()
    for pack in (doomed, other):
        backend.send(pack, days_of_use(2), RUNAWAY)
        backend.http.post(f"/v1/packs/{pack['id']}/telemetry", content=b"junk")
        backend.settle(pack)
    assert backend.http.delete("/v1/fleets/depot").status_code == 409
    assert backend.http.delete(f"/v1/packs/{doomed['id']}").status_code == 204
    with backend.engine.connect() as connection:
        query = "SELECT table_name FROM information_schema.columns WHERE column_name = 'pack_id'"
        tables = run(connection, query).scalars().all()
        tables.remove("changes")  # the log must go on saying who deleted it
        left = {pack_id for table in tables for pack_id in run(connection, f"SELECT pack_id FROM {table}").scalars()}
    assert left - {None} == {other["id"]}


def test_a_pack_enrolled_again_under_its_old_id_starts_afresh(backend):
    for cells in (3, 5):
        pack = backend.enrol(id="again", cells=cells)
        backend.send(pack, days_of_use(1, cells=cells)[: 10 * cells])
        assert backend.settle(pack)["samples_stored"] == 10 * cells
        backend.http.delete("/v1/packs/again")


def test_a_model_never_changes_under_its_packs(backend):
    nmc, lfp = backend.get("/v1/models/nmc"), backend.get("/v1/models/lfp")
    statuses = [backend.http.put("/v1/models/ours", json=model).status_code for model in (nmc, nmc, lfp)]
    assert statuses == [201, 201, 409]
    assert backend.http.put("/v1/models/nmc", json=nmc).status_code == 422
    assert "format_version" in backend.http.put("/v1/models/new", json=nmc | {"format_version": 9}).json()["detail"]
    assert "ours" in [model["id"] for model in backend.get("/v1/models")["items"]]
    pack = backend.enrol(model="ours")
    assert backend.http.delete("/v1/models/ours").status_code == 409
    backend.http.delete(f"/v1/packs/{pack['id']}")
    assert backend.http.delete("/v1/models/ours").status_code == 204


def test_a_wrong_count_of_cells_is_mended_without_losing_the_frames_that_it_set_aside(backend):
    pack = backend.enrol(cells=4)
    path = f"/v1/packs/{pack['id']}"
    backend.http.put(f"{path}/modules", json={"modules": {"front": [1, 2], "rear": [3, 4]}}).raise_for_status()
    assert backend.http.post(f"{path}/telemetry", json=EXAMPLE).status_code == 422
    assert backend.http.patch(path, json={"cells": 3}).json()["cells"] == 3
    assert backend.http.post("/v1/set-aside/retry").json()["stored"] == 1
    assert backend.http.patch(path, json={"cells": 4}).status_code == 409
    assert backend.settle(pack)["samples_stored"] == 2
    assert [module["cells"] for module in backend.get(f"{path}/modules")["items"]] == [[1, 2, 3]]


def test_the_count_of_cells_stays_once_they_have_serial_numbers(backend):
    path = f"/v1/packs/{backend.enrol(cells=2)['id']}"
    backend.http.put(f"{path}/serials", json={"serials": ["A", "B"]}).raise_for_status()
    assert backend.http.patch(path, json={"cells": 1}).status_code == 409


def test_the_commonest_slips_in_a_request_are_named(backend):
    as_form, as_json = ({"Content-Type": f"application/{kind}"} for kind in ("x-www-form-urlencoded", "json"))
    for answer, cause in (
        (backend.http.post("/v1/packs", content='{"id": "a"}', headers=as_form), "Content-Type: application/json"),
        (backend.http.post("/v1/packs", content='{"id": "a",}', headers=as_json), "not valid JSON"),
        (backend.http.get("/v1/alerts?from=2026-12-01"), "query.from: a time needs its date, time of day and zone"),
        (backend.http.get("/v1/pack"), "there is no route /v1/pack"),
        (backend.http.get("/v1/packs/nobody"), "there is no pack nobody"),
    ):
        assert cause in answer.json()["detail"]
    assert backend.http.head("/healthz").status_code == 200


def test_an_empty_change_keeps_a_fleets_name(backend):
    backend.http.post("/v1/fleets", json={"id": "north", "name": "North"})
    backend.http.patch("/v1/fleets/north", json={})
    assert backend.get("/v1/fleets/north")["name"] == "North"
