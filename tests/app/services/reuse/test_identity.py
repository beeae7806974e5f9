import pytest

from tests.app.services.reuse.fleet import at_day, candidates, claims, driven, pack_with, post


def replace(backend, pack, day, status=201, **body):
    return post(backend, f"/v1/packs/{pack['id']}/replacements", status, time=at_day(day), **body)


def history(backend, cell_id):
    return backend.get(f"/v1/cells/{cell_id}/history")["items"]


@pytest.mark.parametrize("days_sent_before", [8, 16], ids=["recorded at once", "recorded late"])
def test_a_new_cell_starts_a_new_history_and_the_old_one_is_kept(backend, days_sent_before):
    pack = backend.enrol(cells=4)
    backend.send(pack, *driven()[:days_sent_before])
    backend.settle(pack)
    old_id = candidates(backend)[1]["cell_id"]
    backend.http.patch(f"/v1/cells/{old_id}", json={"serial": "OLD"})
    (change,) = replace(backend, pack, 8, cells=[2], serials=["NEW"], note="weak")["items"]
    waiting = candidates(backend)[1]
    assert (change["removed"], waiting["grade"], waiting["soh_c"]) == (old_id, "needs-test", None)
    backend.send(pack, *driven()[days_sent_before:])
    backend.settle(pack)

    neighbour, new = candidates(backend)[:2]
    assert (new["cell_id"], new["serial"], new["grade"]) == (change["installed"], "NEW", "fit")
    assert new["soh_c"] > neighbour["soh_c"] and new["logged_h"] < 0.7 * neighbour["logged_h"]
    (old,) = backend.get("/v1/cells", removed=True)["items"]
    assert (old["cell_id"], old["serial"], old["installed"], old["grade"]) == (old_id, "OLD", False, "unfit")
    before, after = history(backend, old_id), history(backend, new["cell_id"])
    assert before[-1]["time"] < at_day(8) < after[0]["time"]
    assert before[-1]["soh_c"] == pytest.approx(old["soh_c"], abs=0.005) and after[0]["soh_c"] is None


def test_a_moved_cell_keeps_its_identity_history_allotment_and_harm(backend):
    donor, host = backend.enrol(cells=4), backend.enrol(cells=4)
    backend.send(donor, *driven(climate_c=50.0)[:2])
    backend.settle(donor)
    cell = candidates(backend, donor)[0]
    cell_id = cell["cell_id"]
    backend.http.put(f"/v1/packs/{donor['id']}/serials", json={"serials": ["S1", "S2", None, None]})
    post(backend, "/v1/reuse-decisions", cell_ids=[cell_id], decision="accept", allotted_to="host")
    assert len(replace(backend, host, 3, cells=[3], cell_ids=[cell_id])["items"]) == 2
    backend.send(host, driven()[3])
    backend.settle(host)

    neighbour, moved = candidates(backend, host)[1:3]
    assert (moved["cell_id"], moved["serial"], moved["allotted_to"]) == (cell_id, "S1", "host")
    assert moved["hot_h"] == cell["hot_h"] > 1 and neighbour["hot_h"] == 0
    assert candidates(backend, donor)[0]["cell_id"] != cell_id
    stays = [(stay["pack"], stay["cell"]) for stay in backend.get(f"/v1/cells/{cell_id}")["placements"]]
    assert stays == [(donor["id"], 1), (host["id"], 3)]
    assert list(dict.fromkeys((item["pack"], item["cell"]) for item in history(backend, cell_id))) == stays
    post(backend, "/v1/reuse-decisions", 409, cell_ids=[cell_id], decision="accept")

    backend.http.delete(f"/v1/packs/{donor['id']}")
    pack_with(backend, [0.9] * 4, id=donor["id"])
    assert candidates(backend, donor)[0]["cell_id"] != cell_id
    assert [item["hot_h"] for item in backend.get("/v1/cells", serial="S1")["items"]] == [cell["hot_h"]]


def test_a_module_is_replaced_whole_and_two_cells_can_swap(backend):
    pack = pack_with(backend, [0.9, 0.7, 0.85, 0.95])
    ids = [item["cell_id"] for item in candidates(backend)]
    backend.http.put(f"/v1/packs/{pack['id']}/modules", json={"modules": {"a": [1, 2], "b": [3, 4]}})
    assert [change["removed"] for change in replace(backend, pack, 1, module="a")["items"]] == ids[:2]
    assert backend.get(f"/v1/cells/{ids[1]}")["soh_c"] == pytest.approx(0.7, abs=1e-4)
    replace(backend, pack, 2, cells=[3, 4], cell_ids=[ids[3], ids[2]])
    assert [item["cell_id"] for item in candidates(backend)[2:]] == [ids[3], ids[2]]


def test_a_mistaken_replacement_is_undone_without_trace(backend):
    pack = backend.enrol(cells=4)
    backend.send(pack, *driven()[:3])
    backend.settle(pack)
    before, path = candidates(backend), f"/v1/packs/{pack['id']}/replacements/1"
    replace(backend, pack, 2, cells=[1])
    backend.settle(pack)
    assert candidates(backend) != before
    assert backend.http.delete(path).status_code == 204
    backend.settle(pack)
    assert candidates(backend) == before and backend.http.delete(path).status_code == 404


def test_impossible_replacements_are_refused_and_change_nothing(backend):
    pack, other = pack_with(backend, [0.9, 0.9]), pack_with(backend, [0.9], model="lfp")
    (shelved,) = replace(backend, pack, 5, cells=[1], serials=["S"])["items"]
    backend.send(pack, claims([0.9, 0.9], days=[6]))
    backend.settle(pack)
    before = candidates(backend)
    for day, status, body, fault in [
        (5, 409, {"cells": [1]}, "give a later time"),
        (7, 409, {"cells": [2], "serials": ["S"]}, "both have the serial number"),
        (4, 409, {"cells": [2], "cell_ids": [shelved["removed"]]}, "until"),
        (7, 409, {"cells": [1], "cell_ids": [shelved["installed"]]}, "already"),
        (7, 422, {"cells": [2], "cell_ids": [candidates(backend, other)[0]["cell_id"]]}, "is lfp"),
        (7, 422, {"cells": [1, 2], "cell_ids": [shelved["removed"]] * 2}, "twice"),
        (7, 404, {"cells": [2], "cell_ids": [f"{pack['id']}.2.000000"]}, "no cell"),
        (7, 422, {"cells": [3]}, "cells 1 to 2"),
        (7, 422, {"module": "9"}, "no module"),
        (7, 422, {"cells": [1, 2], "serials": ["T"]}, "one for each"),
        (40_000, 422, {"cells": [2]}, "a day ahead"),
    ]:
        assert fault in replace(backend, pack, day, status, **body)["detail"]
    assert candidates(backend) == before
