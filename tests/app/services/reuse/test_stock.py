"""Cells after the vehicle: stock, sets, their papers, and a second life as a pack."""

import pytest
from pypdfium2 import PdfDocument

from cellfleet.app.services.pdf import Pdf
from tests.app.services.reuse.fleet import at_day, candidates, claims, driven, pack_with, post, retire, save


def proposed(backend, **query):
    return backend.get("/v1/matched-sets", where="stock", **query)


def text_of(backend, path, **query):
    answer = backend.http.get(path, params=query)
    assert answer.headers["content-type"] == "application/pdf", answer.text
    return " ".join(" ".join(page.get_textpage().get_text_range() for page in PdfDocument(answer.content)).split())


def test_a_cell_that_is_taken_out_stays_accepted_and_can_be_matched(backend):
    pack = pack_with(backend, [0.9, 0.91, 0.92, 0.93], id="a")
    ids = [item["cell_id"] for item in candidates(backend)]
    post(backend, "/v1/reuse-decisions", cell_ids=ids[:1], decision="accept")
    post(backend, "/v1/packs/a/replacements", cells=[1, 2], time=at_day(1))
    post(backend, "/v1/packs/a/replacements", cells=[4], time=at_day(2))
    assert candidates(backend, decision="accept") == []  # as released: only what is installed
    (accepted,) = candidates(backend, decision="accept", where="all")
    assert (accepted["cell_id"], accepted["grade"], accepted["in_stock"]) == (ids[0], "fit", True)
    (found,) = proposed(backend, series=2)["items"]
    assert {group[0]["cell_id"] for group in found["groups"]} == {ids[1], ids[3]}
    seen, cursor = [], ""
    while cursor is not None:
        page = backend.get("/v1/reuse-candidates", pack=pack["id"], where="all", limit=2, cursor=cursor)
        seen, cursor = seen + [item["cell_id"] for item in page["items"]], page["next"]
    assert len(seen) == len(set(seen)) == 7
    stranger = backend.key("viewer", ["other"])
    assert backend.http.get("/v1/reuse-candidates?where=all", headers=stranger).json()["items"] == []


def test_a_retired_pack_is_stock_and_a_cell_leaves_it_with_no_successor(backend):
    old, _ = pack_with(backend, [0.9, 0.91, 0.7], id="old"), pack_with(backend, [0.6], id="van")
    assert candidates(backend, where="stock") == [] and not backend.get("/v1/packs/old/retirement")["retired"]
    retire(backend, old)
    spare = candidates(backend, where="stock")[1]["cell_id"]
    post(backend, "/v1/packs/old/replacements", 409, cells=[1])
    assert backend.http.delete("/v1/packs/old/retirement").status_code == 204
    assert candidates(backend, where="stock") == []
    retire(backend, old)
    assert len(post(backend, "/v1/packs/van/replacements", cells=[1], cell_ids=[spare])["items"]) == 1
    stock = [(item["pack"], item["cell"]) for item in candidates(backend, where="stock")]
    assert stock == [("old", 1), ("old", 3), ("van", 1)]
    assert [each["cells_left"] for each in backend.get("/v1/retired-packs")["items"]] == [2]
    assert backend.http.delete("/v1/packs/old/retirement").status_code == 409
    assert backend.http.get("/v1/packs/old/report").status_code == 200
    assert backend.http.delete("/v1/packs/van/replacements/1").status_code == 204
    assert backend.get(f"/v1/cells/{spare}")["soh_c"] == pytest.approx(0.91, abs=1e-4)


def test_a_pack_that_never_sent_anything_is_graded_on_its_tests(backend):
    retire(backend, backend.enrol(cells=2))
    first, _ = candidates(backend, where="stock")
    post(backend, f"/v1/cells/{first['cell_id']}/tests", capacity_ah=45)
    backend.http.put("/v1/reuse-policies/default", json={"must_be_known": []})
    assert [item["grade"] for item in candidates(backend, where="stock")] == ["fit", "needs-test"]


def test_sets_are_found_by_volts_and_energy_from_cells_or_whole_modules(backend):
    retire(backend, pack_with(backend, [0.9] * 24 + [0.92] * 11 + [0.6] + [0.88] * 12, id="a"))
    retire(backend, pack_with(backend, [0.9] * 8, id="lfp", model="lfp"))
    found = proposed(backend, volts=48, kwh=4)
    best = found["items"][0]
    assert (best["series"], best["parallel"], best["chemistry"]) == (13, 2, "nmc")
    assert best["nominal_voltage_v"] == pytest.approx(48, abs=1) and 4 <= best["usable_low_kwh"] < 4.5
    assert found["shortfalls"] == ["LFP of 50 Ah: that takes at least 30 cells, with 8 fit and free."]
    assert [each["series"] for each in proposed(backend, volts=24, chemistry="lfp")["items"]] == [8]
    found = proposed(backend, volts=48, kwh=3.5, unit="module", chemistry="nmc")
    (best,) = found["items"]
    assert (best["series"], best["parallel"], best["cells_per_module"], found["available"]) == (1, 2, 12, 36)
    assert [sorted(cell["cell"] for cell in group) for group in best["groups"]] == [[n, n + 12] for n in range(1, 13)]
    assert best["usable_ah"] < 2 * 45
    saved = save(backend, best)
    assert saved["usable_ah"] == pytest.approx(best["usable_ah"], rel=0.005)
    assert "2 NMC modules of 12 cells in parallel" in text_of(backend, f"/v1/sets/{saved['id']}/wiring.pdf")
    assert "too far from 24 V" in proposed(backend, volts=24, unit="module", chemistry="nmc")["shortfalls"][0]
    for query in ("", "series=2&volts=48", "volts=48&kwh=1&parallel=2"):
        assert backend.http.get(f"/v1/matched-sets?{query}").status_code == 422


def test_a_saved_set_keeps_its_cells_has_papers_and_notices_a_failed_test(backend):
    retire(backend, pack_with(backend, [0.9, 0.9, 0.91, 0.91, 0.99], id="a"))
    saved = save(backend, proposed(backend, series=2, parallel=2)["items"][0], name="倉庫の電池 <b>")
    path, member = f"/v1/sets/{saved['id']}", saved["groups"][0][0]["cell_id"]
    assert proposed(backend, series=1)["available"] == 1
    post(backend, "/v1/reuse-decisions", 409, cell_ids=[member], decision="release")
    post(backend, "/v1/sets", 409, name="again", groups=[[member]])
    post(backend, f"/v1/packs/{pack_with(backend, [0.9])['id']}/replacements", 409, cells=[1], cell_ids=[member])
    assert backend.http.delete("/v1/packs/a/retirement").status_code == 409
    certificate, labels = text_of(backend, f"{path}/certificate.pdf"), text_of(backend, f"{path}/labels.pdf")
    assert "倉庫の電池" in certificate and f"{saved['usable_ah']:.1f} Ah" in certificate and "0 of 4" in certificate
    assert all(mark in labels for mark in ("1A", "1B", "2A", "2B", member))
    assert member in text_of(backend, "/v1/cell-labels.pdf", where="stock")

    post(backend, f"/v1/cells/{member}/tests", capacity_ah=30)
    now = backend.get(path)
    assert now["usable_ah"] < 76 and "is unfit" in now["warnings"][0]
    assert "Do not build" in text_of(backend, f"{path}/wiring.pdf")
    post(backend, f"{path}/pack", 409, id="new")
    assert backend.http.delete(path).status_code == 204
    assert candidates(backend, decision="accept", where="all") == [] == backend.get("/v1/sets")["items"]


def test_a_labels_code_leads_to_its_cells_page_at_the_public_address(backend, monkeypatch):
    links = []
    monkeypatch.setattr(Pdf, "qr_code", lambda _, link, *__: links.append(link))
    backend.app.state.settings = backend.settings.model_copy(update={"public_url": "https://cells.example"})
    (cell,) = candidates(backend, pack_with(backend, [0.9]))
    text_of(backend, "/v1/cell-labels.pdf")
    assert links == [f"https://cells.example/reuse/cell?id={cell['cell_id']}"]


def test_a_set_that_could_not_be_built_is_refused(backend):
    for pack_id, more in {"a": {}, "b": {"model": "lfp"}, "c": {"fleet": "other"}}.items():
        retire(backend, pack_with(backend, [0.9, 0.9, 0.6], id=pack_id, **more))
    pack_with(backend, [0.9], id="d")
    ids = {f"{item['pack']}{item['cell']}": item["cell_id"] for item in candidates(backend)}
    for groups, size, status, fault in [
        ("a1 a1", 1, 422, "twice"),
        ("a1 b1", 1, 422, "chemistry"),
        ("a1 c1", 1, 422, "fleets"),
        ("a1 a3", 1, 409, "unfit"),
        ("a1 d1", 1, 409, "still in use"),
        ("a1 a2", 2, 422, "whole module"),
        ("a1+a2 b1", 1, 422, "same number"),
    ]:
        wiring = [[ids[name] for name in group.split("+")] for group in groups.split()]
        assert fault in post(backend, "/v1/sets", status, name="x", groups=wiring, cells_per_module=size)["detail"]
    assert backend.get("/v1/reuse-decisions")["items"] == []


@pytest.mark.parametrize("parallel", [1, 2])
def test_a_set_becomes_a_pack_whose_cells_keep_their_history(backend, parallel):
    old = backend.enrol(cells=4, id="old")
    backend.send(old, *driven(climate_c=50.0)[:2])
    backend.settle(old)
    retire(backend, old, time=at_day(3))
    backend.http.put("/v1/reuse-policies/default", json={"max_resistance_ratio": None, "max_soh_r": None})
    cells = candidates(backend)[: 2 * parallel]
    for cell in cells:
        post(backend, f"/v1/cells/{cell['cell_id']}/tests", capacity_ah=46, time=at_day(4))
    ids = [cell["cell_id"] for cell in cells]
    path = f"/v1/sets/{post(backend, '/v1/sets', name='Shed', groups=[ids[:parallel], ids[parallel:]])['id']}"
    post(backend, f"{path}/pack", 409, id="shed", time=at_day(2))
    post(backend, f"{path}/pack", 409, id="old")
    shed = post(backend, f"{path}/pack", id="shed", time=at_day(5))
    assert (shed["cells"], shed["capacity_ah"], shed["name"], shed["fleet"]) == (2, 50 * parallel, "Shed", "depot")
    assert len(candidates(backend, where="stock")) == 4 - 2 * parallel
    assert backend.get("/v1/cells", removed=True)["items"] == []
    backend.send(shed, claims([0.6, 0.6], days=[6]))
    backend.settle(shed)

    position, cell = candidates(backend, shed)[0], backend.get(f"/v1/cells/{ids[0]}")
    assert position["hot_h"] == max(each["hot_h"] for each in cells[:parallel]) > 1
    assert (position["cell_id"] == ids[0]) == (parallel == 1) and not cell["in_stock"]
    assert [(stay["pack"], stay["cell"]) for stay in cell["placements"]] == [("old", 1), ("shed", 1)]
    assert {item["pack"] for item in backend.get(f"/v1/cells/{ids[0]}/history")["items"]} == {"old", "shed"}
    assert backend.get(f"/v1/cells/{ids[0]}/forecast")["reached"]
    assert "already" in backend.http.get(f"/v1/cells/{ids[0]}/report").text
    assert len(backend.get(f"/v1/cells/{ids[0]}/tests")["items"]) == 1
    post(backend, f"{path}/pack", 409, id="twice")
    assert backend.http.delete(path).status_code == 409

    backend.http.delete("/v1/packs/shed").raise_for_status()
    assert (backend.get(path)["pack"], backend.get(path)["warnings"]) == (None, [])
    assert len(candidates(backend, where="stock")) == 4
