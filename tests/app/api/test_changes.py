"""The log of who changed what. test_access.py walks every route for its entry."""

from cellfleet.app.api.auth import Operator
from cellfleet.app.api.common import Db
from cellfleet.app.services.refusals import ConflictError
from cellfleet.store import fleets
from cellfleet.store.database import run
from tests.app.api.test_webhooks import RUNAWAY
from tests.app.stand_ins import accept, invite


def log(backend, headers=None, **filters):
    return backend.http.get("/v1/changes", headers=headers, params=filters).json()["items"][::-1]


def test_it_says_who_did_what_to_which_pack_and_outlives_both(backend):
    pack, person = backend.enrol(fleet="north"), invite(backend, role="admin")
    ana, path = accept(backend, person["token"]), f"/v1/packs/{pack['id']}"
    ana.patch(path, json={"capacity_ah": 60, "name": "配送 1"}).raise_for_status()
    assert ana.patch(path, json={"capacity_ah": -1}).status_code == 422
    backend.send(pack, RUNAWAY)
    backend.settle(pack)
    ana.put(f"/v1/alerts/{backend.get('/v1/alerts')['items'][0]['id']}/acknowledgement").raise_for_status()
    rows = "time_s,current_a,cell_1_v,cell_2_v,cell_3_v\n1750000000,0,3.8,3.8,3.8\n"
    ana.post(f"{path}/logs", params={"name": "june.csv"}, content=rows).raise_for_status()
    ana.delete(path).raise_for_status()
    backend.http.delete(f"/v1/people/{person['id']}")
    entries = log(backend, pack=pack["id"])
    assert [(entry["by_kind"], entry["by_name"], entry["action"]) for entry in entries] == [
        ("key", "admin", "Enrol pack"),
        *(("person", "Ana", action) for action in ("Change pack", "Acknowledge alert", "Upload log", "Delete pack")),
    ]
    assert [entry["details"] for entry in entries[1::2]] == [
        {"capacity_ah": 60, "name": "配送 1"},
        {"name": "june.csv"},
    ]
    assert log(backend)[-1]["subject"] == "Ana (ana@fleet.example)"
    assert log(backend, search="配送") == entries[1:2]
    assert log(backend, to=entries[0]["at"]) == entries[:1]
    assert log(backend, backend.key("admin", ["north"]), pack=pack["id"]) == entries
    assert [entry["action"] for entry in log(backend, backend.key("admin", ["south"]))] == ["Create key"]


def test_a_new_route_is_logged_with_its_change_or_neither_is_kept(backend):
    @backend.app.post("/v1/things/{name}")
    def make_thing(_: Operator, name: str, body: dict, db: Db) -> None:
        fleets.add(db, name)
        if name == "early":
            db.commit()
        if name in ("early", "refused"):
            raise ConflictError("no")

    body = b'{"api_key": "s", "in": {"url": "s", "a": {"b": {}}}, "odd": "\\u0000\\ud800", "n": NaN, "many": %s}'
    body %= str([0] * 5000).encode()
    for name in ("kept", "refused", "early"):
        backend.http.post(f"/v1/things/{name}", content=body, headers={"Content-Type": "application/json"})
    assert [entry["path"] for entry in log(backend)] == ["/v1/things/kept", "/v1/things/early"]
    assert log(backend)[0]["details"] == {
        "api_key": "(hidden)",
        "in": {"url": "(hidden)", "a": {"b": "…"}},
        "odd": "?",
        "n": "nan",
        "many": [*[0] * 10, "and 4,990 more"],
    }
    with backend.engine.begin() as connection:
        run(connection, "ALTER TABLE changes ADD CHECK (false) NOT VALID")
    assert not backend.http.post("/v1/things/unlogged", json={}).is_success
    assert [fleet["id"] for fleet in backend.get("/v1/fleets")["items"]] == ["early", "kept"]
