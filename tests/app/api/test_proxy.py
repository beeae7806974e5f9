"""Behind a proxy that ends TLS. The test client's address is not loopback."""

import pytest


@pytest.mark.parametrize(
    ("headers", "is_secure"),
    [
        ({"X-Forwarded-Proto": "https"}, True),
        ({"X-Forwarded-Proto": "https, http"}, True),
        ({"Forwarded": 'for=192.0.2.7;proto="https", proto=http'}, True),
        ({"Origin": "https://testserver"}, True),
        ({"X-Forwarded-Proto": "http", "Origin": "http://testserver"}, False),
        ({}, False),
    ],
)
def test_the_cookie_is_secure_and_redirects_keep_the_browsers_scheme(backend, headers, is_secure):
    assert ("; Secure" in backend.http.post("/v1/session", headers=headers).headers["set-cookie"]) == is_secure
    moved = backend.http.get("/v1/packs/?limit=1", headers=headers, follow_redirects=False)
    assert moved.headers["location"] == "/v1/packs?limit=1"
