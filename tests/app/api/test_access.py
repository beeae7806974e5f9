"""Every route, with no identity, too weak a role, and another fleet's. Each as a key and as a person."""

import re
from collections import defaultdict
from itertools import product

import pytest
from fastapi.testclient import TestClient

from cellfleet.app.api.application import create_app
from cellfleet.app.api.change_log import NOT_LOGGED
from cellfleet.app.dashboard.rendering import PageRoute
from cellfleet.app.services.callers import ROLES
from cellfleet.store.database import run
from tests.app.furnished import FLEET, MARK, declared, every_route, furnish, parameters_of
from tests.app.stand_ins import accept, invite

OPEN_ROUTES, VIEWERS_MAY_CHANGE = declared("OPEN_ROUTES"), declared("VIEWERS_MAY_CHANGE")
SHARED_ROUTES, BODIES = declared("SHARED_ROUTES"), declared("BODIES")
QUERIES, HEADERS = defaultdict(dict, declared("QUERIES")), defaultdict(dict, declared("HEADERS"))
FOR_ADMINS = ("/v1/keys", "/v1/people", "/v1/webhooks", "/v1/changes")


def operations(backend):
    for path, methods in backend.get("/openapi.json")["paths"].items():
        for method, operation in methods.items():
            if (method, path) not in OPEN_ROUTES:
                yield method, path, operation


def least_role(operation):
    return max((role for needs in operation["security"] for role in needs["key"]), key=ROLES.index)


def call(client, method, path):
    return client.request(method, re.sub(r"{\w+}", "1", path), params=QUERIES[method, path], json={})


def identities(backend, role, fleets=None):
    person = invite(backend, f"{role}@fleet.example", role, fleets)
    return TestClient(backend.app, headers=backend.key(role, fleets)), accept(backend, person["token"])


def test_no_route_escapes_the_walks(backend):
    listed = {(method, path) for method, path, _ in operations(backend)}
    for method, path, route in every_route():
        is_page = isinstance(route, PageRoute) and method == "get"
        assert is_page or (method, path) in listed or (method, path) in OPEN_ROUTES, (method, path)
    assert {*OPEN_ROUTES, *VIEWERS_MAY_CHANGE, *SHARED_ROUTES, *BODIES} <= {each[:2] for each in every_route()}


def test_every_route_refuses_a_caller_who_is_nobody_or_no_longer_anybody(backend):
    revoked, removed = identities(backend, "admin")
    for kind in ("keys", "people"):
        backend.http.delete(f"/v1/{kind}/{backend.get(f'/v1/{kind}')['items'][0]['id']}")
    # A secret that is good for something else is no key.
    others = ("", "Bearer guess", f"Bearer {invite(backend, role='admin')['token']}")
    clients = [revoked, removed, *(TestClient(backend.app, headers={"Authorization": each}) for each in others)]
    walked = list(operations(backend))
    assert len(walked) > 40
    for client in clients:
        for method, path, _ in walked:
            assert call(client, method, path).status_code == 401, (method, path)


def test_every_route_refuses_too_weak_a_role_and_a_change_with_no_csrf_token(backend):
    callers = {role: identities(backend, role) for role in ROLES}
    tokenless = callers["admin"][1]
    del tokenless.headers["X-CSRF-Token"]
    for method, path, operation in operations(backend):
        needed = least_role(operation)
        assert needed != "viewer" or method == "get" or (method, path) in VIEWERS_MAY_CHANGE, (method, path)
        assert needed == "admin" or not path.startswith(FOR_ADMINS), (method, path)
        for role in ROLES[: ROLES.index(needed)]:
            assert [call(client, method, path).status_code for client in callers[role]] == [403] * 2, (method, path)
        assert method == "get" or call(tokenless, method, path).status_code == 403, (method, path)


def example_body(schema, operation):
    content = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
    name = content.get("schema", {}).get("$ref", "").rpartition("/")[2]
    return schema["components"]["schemas"].get(name, {}).get("examples", [{}])[0]


def everything_stored(backend):
    with backend.engine.connect() as connection:
        tables = run(connection, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'").scalars().all()
        rows = (run(connection, f"SELECT CAST({table} AS text) FROM {table}").scalars() for table in tables)
        return {row for table in rows for row in table if MARK in row}


def requests_for(backend, things):
    """One for each route, on the furnished fleet's things. Deletions come last, and signing out last of all."""
    schema = backend.get("/openapi.json")
    in_order = sorted(operations(backend), key=lambda o: (o[0] == "delete", o[1] == "/v1/session", -len(o[1])))
    for method, path, operation in in_order:
        known = parameters_of(path, things)
        assert known or "{" not in path, f"the walk has nothing to put in {path}"
        url, body = path.format_map(defaultdict(lambda: 1, known)), example_body(schema, operation)
        if "cell_ids" in body:
            body |= {"cell_ids": [things["/v1/cells/"]["cell_id"]]}
        yield method, path, url, BODIES[method, path](things) if (method, path) in BODIES else body


def take_log(backend, after_id):
    with backend.engine.begin() as connection:
        return run(connection, "DELETE FROM changes WHERE id > :id RETURNING *", id=after_id).all()


def test_another_fleet_sees_nothing_and_changes_nothing_and_all_that_the_owner_changes_is_logged(backend):
    things = furnish(backend)
    strangers = identities(backend, "admin", ["other"])
    # Whoever first reads the stream gives its news their positions, which is no stranger's change.
    assert MARK in backend.http.get("/v1/stream?duration_s=0", headers=HEADERS["get", "/v1/stream"]).text
    before, last_id = everything_stored(backend), backend.get("/v1/changes")["items"][0]["id"]
    filters = {"series": 1, "pack": things["/v1/packs/"]["id"], "fleet": FLEET}
    for method, path, url, body in requests_for(backend, things):
        for stranger, query in product(strangers, ({"series": 1}, filters)):
            query, headers = query | QUERIES[method, path], HEADERS[method, path]
            answer = stranger.request(method, url, params=query, headers=headers, json=body)
            assert answer.status_code < 500, (method, path)
            if answer.is_success:
                assert MARK not in answer.text, (method, path)
                assert "{" not in path or (method, path) in SHARED_ROUTES, (method, path)
            # The strangers' own entries quote what they asked for.
            logged = take_log(backend, last_id) if method != "get" else []
            assert [entry.fleets for entry in logged] in ([], [["other"]] * answer.is_success), (method, path)
    assert everything_stored(backend) == before
    assert_each_change_is_logged(backend, things, last_id)


def assert_each_change_is_logged(backend, things, last_id):
    made = 0
    for method, path, url, body in requests_for(backend, things):
        if method == "get" or (method, path) in VIEWERS_MAY_CHANGE or (method.upper(), path) in NOT_LOGGED:
            continue
        answer = backend.http.request(method, url, json=body)
        logged = [(entry.by_id, entry.method.lower(), entry.path) for entry in take_log(backend, last_id)]
        # A frame that is refused again is set aside anew, and that is a change too.
        has_changed = answer.is_success or (path, answer.status_code) == ("/v1/set-aside/{id}/retry", 422)
        assert logged == [("admin", method, url)] * has_changed, (method, path)
        made += answer.is_success
    assert made > 25


def test_a_key_cannot_make_a_wider_one(backend):
    limited = backend.key("admin", ["north"])
    for fleets, status in ((None, 403), (["north", "south"], 403), (["north"], 201)):
        body = {"name": "new", "role": "viewer", "fleets": fleets}
        assert backend.http.post("/v1/keys", json=body, headers=limited).status_code == status


def test_keys_are_stored_hashed(backend):
    secret = backend.key("viewer")["Authorization"].split()[1]
    with backend.engine.connect() as connection:
        stored = run(connection, "SELECT CAST(api_keys AS text) FROM api_keys").scalar_one()
    assert secret[3:] not in stored
    assert "key" not in backend.get("/v1/keys")["items"][0]


def test_a_session_needs_its_csrf_token_and_ends_with_its_key(backend):
    browser = TestClient(backend.app)
    signed_in = browser.post("/v1/session", headers=backend.key("operator"))
    assert "HttpOnly" in signed_in.headers["set-cookie"]
    assert browser.get("/v1/packs").status_code == 200
    for token, status in (("", 403), ("forged", 403), (signed_in.json()["csrf_token"], 201)):
        assert browser.post("/v1/fleets", json={"id": "f"}, headers={"X-CSRF-Token": token}).status_code == status
    backend.http.delete(f"/v1/keys/{backend.get('/v1/keys')['items'][0]['id']}")
    assert browser.get("/v1/packs").status_code == 401


def test_a_key_past_its_rate_is_told_to_wait(backend):
    slow = create_app(backend.engine, backend.settings.model_copy(update={"requests_per_s": 0.2}))
    client = TestClient(slow, headers=backend.key("viewer"))
    answers = [client.get("/v1/session") for _ in range(10)]
    assert answers[0].status_code == 200
    assert (answers[-1].status_code, answers[-1].headers["retry-after"]) == (429, "1")


@pytest.mark.parametrize("path", ["/docs", "/v1/packs", "/nowhere"])
def test_every_answer_forbids_inline_scripts_and_framing(backend, path):
    policy = backend.http.get(path).headers["content-security-policy"]
    assert "script-src 'self';" in policy
    assert "frame-ancestors 'none'" in policy
