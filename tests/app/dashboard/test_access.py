"""Who gets which page. The list comes from the routers, so a new page is covered without a change here."""

import re
from urllib.parse import parse_qs, urlsplit

from fastapi.testclient import TestClient

from cellfleet.app.api.routes.pages import router
from cellfleet.app.dashboard.rendering import PageRoute
from cellfleet.app.services.callers import ROLES
from tests.app.furnished import FLEET, MARK, declared, every_route, furnish, parameters_of

OPEN_ROUTES, PAGE_ROLES = declared("OPEN_ROUTES"), declared("PAGE_ROLES")
EVERY_PAGE = [
    path for method, path, route in every_route() if isinstance(route, PageRoute) and (method, path) not in OPEN_ROUTES
]
# Those of routes/pages.py, which the browser tests walk.
PAGES = [route.path for route in router.routes if route.path_format in EVERY_PAGE]


def signed_in(backend, role, fleets=None):
    visitor = TestClient(backend.app, follow_redirects=False)
    assert visitor.post("/v1/session", headers=backend.key(role, fleets)).status_code == 201
    return visitor


def test_every_page_sends_a_visitor_with_no_live_session_to_sign_in(backend):
    backend.enrol(id="1", name="Secret name")
    revoked = signed_in(backend, "admin")
    backend.http.delete(f"/v1/keys/{backend.get('/v1/keys')['items'][0]['id']}")
    left = signed_in(backend, "admin")
    cookies = dict(left.cookies)
    left.delete("/v1/session", headers={"X-CSRF-Token": left.get("/v1/session").json()["csrf_token"]})
    visitors = [revoked] + [
        TestClient(backend.app, follow_redirects=False, cookies=sent)
        for sent in ({}, cookies, dict.fromkeys(cookies, "made-up"))
    ]
    assert len(EVERY_PAGE) > 10
    for visitor in visitors:
        for path in EVERY_PAGE:
            wanted = re.sub(r"{\w+}", "1", path) + "?a=1&b=2"
            answer = visitor.get(wanted)
            target = urlsplit(answer.headers["location"])
            assert (answer.status_code, target.path, parse_qs(target.query)) == (303, "/sign-in", {"next": [wanted]})
            assert "Secret name" not in answer.text


def test_every_page_is_shown_only_to_its_fleet_and_role(backend):
    things, schema = furnish(backend), backend.get("/openapi.json")
    stranger, members = signed_in(backend, "admin", ["other"]), {r: signed_in(backend, r, [FLEET]) for r in ROLES}
    for path in EVERY_PAGE:
        assert path not in schema["paths"]
        known = parameters_of(path, things)
        assert len(known) == path.count("{"), f"the walk has nothing to put in {path}"
        for role, member in members.items():
            assert_fits_the_role(member.get(path.format_map(known)), path, role)
        assert_is_strict(members["admin"], path.format_map(known))
        hidden = stranger.get(path.format_map(known))
        if known:
            assert_looks_like_none_at_all(hidden, stranger, path, known)
        else:
            assert (hidden.status_code, MARK in hidden.text) == (200, False), path


def assert_fits_the_role(answer, path, role):
    refused = {link for link, least in PAGE_ROLES.items() if ROLES.index(least) > ROLES.index(role)}
    assert answer.status_code == (403 if path in refused else 200), (path, role)
    assert answer.headers["content-type"].startswith("text/html")
    assert not any(f'href="{link}"' in answer.text for link in refused), (path, role)


def assert_looks_like_none_at_all(hidden, stranger, path, known):
    name, value = min(known.items(), key=lambda pair: path.index(f"{{{pair[0]}}}"))
    absent = stranger.get(path.format_map(known | {name: "987654321"}))
    assert hidden.status_code == 404, path
    assert hidden.text == absent.text.replace("987654321", str(value)), path


def assert_is_strict(visitor, path):
    answer = visitor.get(path)
    assert "script-src 'self';" in answer.headers["content-security-policy"]
    (script,) = re.findall(r"<script[^>]*>[^<]*", answer.text)
    assert (
        visitor.get(re.fullmatch(r'<script type="module" blocking="render" src="([^"]+)">', script)[1]).status_code
        == 200
    )


def test_a_cell_that_the_pack_lacks_gets_a_page_that_says_so(backend):
    pack, visitor = backend.enrol(cells=3), signed_in(backend, "viewer")
    for cell, words in (("4", "has cells 1 to 3"), ("0", "has cells 1 to 3"), ("first", "no such page")):
        answer = visitor.get(f"/packs/{pack['id']}/cells/{cell}")
        assert (answer.status_code, answer.headers["content-type"][:9]) == (404, "text/html")
        assert words in answer.text


def test_the_page_to_sign_in_on_has_a_strict_policy_too(backend):
    assert_is_strict(TestClient(backend.app), "/sign-in")


def test_static_files_are_cached_and_nothing_beside_them_is_served(backend):
    visitor = signed_in(backend, "viewer")
    plotly = re.search(r'data-plotly="([^"]+)"', visitor.get("/").text)[1]
    assert "immutable" in visitor.get(plotly, headers={"Accept-Encoding": "identity"}).headers["cache-control"]
    tag = visitor.get("/static/js/dom.js").headers["etag"]
    assert visitor.get("/static/js/dom.js", headers={"If-None-Match": tag}).status_code == 304
    for name in ("%2e%2e/rendering.py", "js", "missing.js", "a%00.js", "x" * 5000):
        assert visitor.get(f"/static/{name}").status_code == 404
