"""OpenID Connect, against a provider on loopback."""

import base64
import json
import time

import httpx
import pytest
from fastapi.testclient import TestClient
from joserfc import jwt
from joserfc.jwk import ECKey, KeySet, OctKey
from pydantic import ValidationError

from cellfleet.app.settings import Settings
from tests.app.stand_ins import PASSWORD, accept, configure, invite

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the provider's own

ANA = {"email": "Ana@fleet.example", "email_verified": True}


def way_back(browser, provider, subject="1", claims=ANA, **departure):
    """The address that the provider sends this browser back to."""
    url = browser.post("/v1/sign-in/oidc", json=departure).json()["url"]
    assert url.startswith(provider.url)
    with httpx.Client(trust_env=False, verify=False) as client:
        client.put(f"{provider.url}/users/{subject}", json=claims).raise_for_status()
        return client.post(url, data={"sub": subject}).headers["location"]


def arrive(backend, provider, *account, **departure):
    """The answer at the end, and the name that the browser is then signed in under."""
    browser = TestClient(backend.app, follow_redirects=False)
    answer = browser.get(way_back(browser, provider, *account, **departure))
    return answer, browser.get("/v1/session").json().get("name")


def test_only_the_invited_get_in_and_from_then_on_only_as_that_account(backend, provider, mailbox):
    answer, name = arrive(backend, provider)
    assert (answer.status_code, name, "Nobody has invited" in answer.text) == (403, None, True)
    with_password = accept(backend, invite(backend)["token"])
    for unverified in ({"email": ANA["email"]}, ANA | {"email_verified": "false"}):
        assert arrive(backend, provider, "2", unverified)[1] is None
    answer, name = arrive(backend, provider, next="/alerts?show=all")
    assert (answer.status_code, answer.headers["location"], name) == (303, "/alerts?show=all", "Ana")
    (entry, *_) = backend.get("/v1/changes")["items"]
    assert (entry["by_name"], entry["action"], entry["details"]) == ("Ana", "Sign in through company", {})
    assert with_password.get("/v1/session").status_code == 401
    assert backend.http.post("/v1/sign-in", json={"email": ANA["email"], "password": PASSWORD}).status_code == 401
    backend.http.post("/v1/sign-in/forgotten", json={"email": ANA["email"]})
    assert len(mailbox.messages) == 1
    assert "Another company account" in arrive(backend, provider, "2")[0].text
    for elsewhere in ("//other.example", "/\\other.example", "https://other.example", "/\t/other.example"):
        answer, name = arrive(backend, provider, "1", {"email": "married@fleet.example"}, next=elsewhere)
        assert (answer.headers["location"], name) == ("/", "Ana")


def test_an_invitations_link_stands_in_for_a_verified_address_and_works_once(backend, provider):
    token = invite(backend)["token"]
    assert arrive(backend, provider, "1", {}, token=token)[1] == "Ana"
    assert arrive(backend, provider, "1", {})[1] == "Ana"
    assert arrive(backend, provider, "2", {}, token=token)[1] is None
    assert "is already Ana" in arrive(backend, provider, token=invite(backend, "b@fleet.example")["token"])[0].text


def test_an_answer_that_is_not_for_this_browser_this_server_or_this_moment_is_refused(backend, provider, caplog):
    invite(backend)
    first, second = (TestClient(backend.app, follow_redirects=False) for _ in range(2))
    url = way_back(first, provider)
    assert second.get(url).status_code == 403
    way_back(second, provider)
    assert "not started in this browser" in second.get(url).text
    cookies = dict(first.cookies)
    assert (first.get(url).status_code, TestClient(backend.app, cookies=cookies).get(url).status_code) == (303, 403)

    listed, other = (ECKey.generate_key(parameters={"kid": "k"}) for _ in range(2))
    shared = OctKey.import_key("a secret that is long enough for this", {"kid": "s"})

    def reissued(changes, key=listed, algorithm="ES256"):
        def rewrite(path, body):
            if "id_token" in body:
                claims = json.loads(base64.urlsafe_b64decode(body["id_token"].split(".")[1] + "==")) | changes
                kept = {name: value for name, value in claims.items() if value is not None}
                body["id_token"] = jwt.encode({"alg": algorithm, "kid": key.kid}, kept, key)
            keys = [*KeySet([listed]).as_dict(private=False)["keys"], shared.as_dict(private=True)]
            return {"keys": keys} if path == "/jwks" else body

        provider.rewrite = rewrite
        return arrive(backend, provider)[1]

    assert reissued({}) == reissued({"email": None}) == "Ana"
    for name in ("iss", "aud", "azp", "nonce"):
        assert reissued({name: "other"}) is None, name
    for changes in ({"exp": int(time.time()) - 600}, {"exp": None}, {"nonce": None}):
        assert reissued(changes) is None, changes
    assert (reissued({}, other), reissued({}, shared, "HS256")) == (None, None)

    provider.rewrite = lambda _, body: body | {"issuer": "https://other.example"}
    assert first.post("/v1/sign-in/oidc", json={}).status_code == 502
    assert "CELLFLEET_OIDC_ISSUER must equal" in caplog.text
    configure(backend, oidc_issuer=None)
    assert first.post("/v1/sign-in/oidc", json={}).status_code == 409


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"oidc_issuer": "http://login.example"}, "must start with https"),
        ({"oidc_issuer": "https://login.example", "oidc_client_id": "a"}, "CELLFLEET_PUBLIC_URL"),
        ({"public_url": "fleet.example"}, "looks like https://"),
        ({"smtp_url": "smtp://mail.example"}, "CELLFLEET_MAIL_FROM"),
        ({"smtp_url": "smtp://user:a/b@mail.example"}, "percent-encode"),
    ],
)
def test_half_a_setup_is_refused_at_the_start(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings(**settings)
