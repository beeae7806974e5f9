"""Every route in the OpenAPI schema, with no key, too weak a role, and another fleet's key."""

import re
from collections import defaultdict

import pytest
from fastapi.testclient import TestClient

from cellfleet.app.api.application import create_app
from cellfleet.app.dashboard.rendering import PageRoute
from cellfleet.app.services.callers import ROLES
from cellfleet.store.database import run
from tests.app.furnished import FLEET, MARK, declared, every_route, furnish, parameters_of

OPEN_ROUTES, VIEWERS_MAY_CHANGE = declared("OPEN_ROUTES"), declared("VIEWERS_MAY_CHANGE")
SHARED_ROUTES, BODIES = declared("SHARED_ROUTES"), declared("BODIES")


def operations(backend):
    for path, methods in backend.get("/openapi.json")["paths"].items():
        for method, operation in methods.items():
            if (method, path) not in OPEN_ROUTES:
                yield method, path, operation


def least_role(operation):
    return max((role for needs in operation["security"] for role in needs["key"]), key=ROLES.index)


def call(backend, method, path, headers):
    return backend.http.request(method, re.sub(r"{\w+}", "1", path), headers=headers, json={})


def test_no_route_escapes_the_walks(backend):
    listed = {(method, path) for method, path, _ in operations(backend)}
    for method, path, route in every_route():
        is_page = isinstance(route, PageRoute) and method == "get"
        assert is_page or (method, path) in listed or (method, path) in OPEN_ROUTES, (method, path)
    assert {*OPEN_ROUTES, *VIEWERS_MAY_CHANGE, *SHARED_ROUTES, *BODIES} <= {each[:2] for each in every_route()}


def test_every_route_refuses_a_caller_with_no_key_or_a_wrong_or_revoked_one(backend):
    revoked = backend.key("admin")
    backend.http.delete(f"/v1/keys/{backend.get('/v1/keys')['items'][0]['id']}")
    walked = list(operations(backend))
    assert len(walked) > 40
    for method, path, _ in walked:
        for headers in ({"Authorization": ""}, {"Authorization": "Bearer guess"}, revoked):
            assert call(backend, method, path, headers).status_code == 401, (method, path)


def test_every_route_refuses_too_weak_a_role(backend):
    keys = {role: backend.key(role) for role in ROLES}
    for method, path, operation in operations(backend):
        needed = least_role(operation)
        assert needed != "viewer" or method == "get" or (method, path) in VIEWERS_MAY_CHANGE, (method, path)
        assert needed == "admin" or not path.startswith(("/v1/keys", "/v1/webhooks")), (method, path)
        for role in ROLES[: ROLES.index(needed)]:
            assert call(backend, method, path, keys[role]).status_code == 403, (method, path, role)


def example_body(schema, operation):
    content = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
    name = content.get("schema", {}).get("$ref", "").rpartition("/")[2]
    return schema["components"]["schemas"].get(name, {}).get("examples", [{}])[0]


def everything_stored(backend):
    with backend.engine.connect() as connection:
        tables = run(connection, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'").scalars().all()
        rows = (run(connection, f"SELECT CAST({table} AS text) FROM {table}").scalars() for table in tables)
        return {row for table in rows for row in table if MARK in row}


def test_another_fleets_key_sees_nothing_and_changes_nothing(backend):
    things, schema = furnish(backend), backend.get("/openapi.json")
    stranger, before = backend.key("admin", ["other"]), everything_stored(backend)
    filters = {"series": 1, "pack": things["/v1/packs/"]["id"], "fleet": FLEET}
    for method, path, operation in operations(backend):
        known = parameters_of(path, things)
        assert known or "{" not in path, f"the walk has nothing to put in {path}"
        url, body = path.format_map(defaultdict(lambda: 1, known)), example_body(schema, operation)
        if "cell_ids" in body:
            body |= {"cell_ids": [things["/v1/cells/"]["cell_id"]]}
        if (method, path) in BODIES:
            body = BODIES[method, path](things)
        for query in ({"series": 1}, filters):
            answer = backend.http.request(method, url, params=query, json=body, headers=stranger)
            assert answer.status_code < 500
            if answer.is_success:
                assert MARK not in answer.text, (method, path)
                assert "{" not in path or (method, path) in SHARED_ROUTES, (method, path)
    assert everything_stored(backend) == before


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
