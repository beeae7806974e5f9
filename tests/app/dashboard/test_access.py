"""Who gets which page. The list comes from the router, so a new page is covered without a change here."""

import re
from urllib.parse import parse_qs, urlsplit

import pytest
from fastapi.testclient import TestClient

from cellfleet.app.api.routes.pages import router

PUBLIC = {"/sign-in", "/static/{name:path}"}
PAGES = [route.path for route in router.routes if route.path not in PUBLIC]
PACK_PAGES = [path for path in PAGES if "{id}" in path]


def signed_in(backend, role, fleets=None):
    visitor = TestClient(backend.app, follow_redirects=False)
    assert visitor.post("/v1/session", headers=backend.key(role, fleets)).status_code == 201
    return visitor


def test_every_page_sends_a_visitor_with_no_live_session_to_sign_in(backend):
    pack = backend.enrol(name="Secret name")
    revoked = signed_in(backend, "admin")
    backend.http.delete(f"/v1/keys/{backend.get('/v1/keys')['items'][0]['id']}")
    left = signed_in(backend, "admin")
    cookies = dict(left.cookies)
    left.delete("/v1/session", headers={"X-CSRF-Token": left.get("/v1/session").json()["csrf_token"]})
    visitors = [revoked] + [
        TestClient(backend.app, follow_redirects=False, cookies=sent)
        for sent in ({}, cookies, dict.fromkeys(cookies, "made-up"))
    ]
    assert len(PAGES) > 10
    for visitor in visitors:
        for path in PAGES:
            wanted = path.format(id=pack["id"], cell=1) + "?a=1&b=2"
            answer = visitor.get(wanted)
            target = urlsplit(answer.headers["location"])
            assert (answer.status_code, target.path, parse_qs(target.query)) == (303, "/sign-in", {"next": [wanted]})
            assert "Secret name" not in answer.text


def test_another_fleets_pack_looks_like_none_at_all_on_every_page(backend):
    own, other = backend.enrol(fleet="north"), backend.enrol(fleet="south", name="Secret name", vehicle="Secret van")
    visitor = signed_in(backend, "admin", ["north"])
    for path in PAGES:
        answer = visitor.get(path.format(id=own["id"], cell=1))
        assert answer.status_code == 200
        assert not re.search(f"{other['id']}|Secret|south", answer.text)
    assert PACK_PAGES
    for path in PACK_PAGES:
        hidden, absent = (visitor.get(path.format(id=name, cell=1)) for name in (other["id"], "no-such-pack"))
        assert hidden.status_code == 404
        assert hidden.text.replace(other["id"], "no-such-pack") == absent.text


@pytest.mark.parametrize(("role", "refused"), [("viewer", {"/add-pack", "/admin"}), ("operator", {"/admin"})])
def test_a_role_is_refused_the_pages_above_it_and_gets_no_link_to_them(backend, role, refused):
    pack, visitor = backend.enrol(), signed_in(backend, role)
    for path in PAGES:
        answer = visitor.get(path.format(id=pack["id"], cell=1))
        assert answer.status_code == (403 if path in refused else 200)
        assert answer.headers["content-type"].startswith("text/html")
        assert not any(f'href="{link}"' in answer.text for link in refused)


def test_a_cell_that_the_pack_lacks_gets_a_page_that_says_so(backend):
    pack, visitor = backend.enrol(cells=3), signed_in(backend, "viewer")
    for cell, words in (("4", "has cells 1 to 3"), ("0", "has cells 1 to 3"), ("first", "no such page")):
        answer = visitor.get(f"/packs/{pack['id']}/cells/{cell}")
        assert (answer.status_code, answer.headers["content-type"][:9]) == (404, "text/html")
        assert words in answer.text


def test_pages_have_a_strict_policy_and_no_inline_script(backend):
    pack, visitor = backend.enrol(), signed_in(backend, "admin")
    for path in [*PAGES, "/sign-in"]:
        answer = visitor.get(path.format(id=pack["id"], cell=1))
        assert "script-src 'self';" in answer.headers["content-security-policy"]
        (script,) = re.findall(r"<script[^>]*>[^<]*", answer.text)
        assert visitor.get(re.fullmatch(r'<script type="module" src="([^"]+)">', script)[1]).status_code == 200
    assert not set(PAGES) & set(backend.get("/openapi.json")["paths"])


def test_static_files_are_cached_and_nothing_beside_them_is_served(backend):
    visitor = signed_in(backend, "viewer")
    plotly = re.search(r'data-plotly="([^"]+)"', visitor.get("/").text)[1]
    assert "immutable" in visitor.get(plotly, headers={"Accept-Encoding": "identity"}).headers["cache-control"]
    tag = visitor.get("/static/js/dom.js").headers["etag"]
    assert visitor.get("/static/js/dom.js", headers={"If-None-Match": tag}).status_code == 304
    for name in ("%2e%2e/rendering.py", "js", "missing.js", "a%00.js", "x" * 5000):
        assert visitor.get(f"/static/{name}").status_code == 404
