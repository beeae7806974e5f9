"""Invitations, passwords and the limits on guessing them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi.testclient import TestClient

from cellfleet.app.api import guessing
from cellfleet.app.services import backups
from cellfleet.app.services.people import passwords
from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import run
from tests.app.stand_ins import PASSWORD, accept, invite
from tests.conftest import InProcess


def sign_in(backend, password=PASSWORD, address="ana@fleet.example", sender="192.0.2.1", **more):
    """`sender` is only what the in-process request says of itself."""
    browser = TestClient(backend.app, client=(sender, 1))
    return browser.post("/v1/sign-in", json={"email": address, "password": password}, **more)


def link_status(backend, person):
    return backend.http.post("/v1/sign-in/invitation", json={"token": person["token"]}).status_code


def execute(backend, statement):
    with backend.engine.begin() as connection:
        run(connection, statement)


def test_an_invited_person_has_their_role_and_fleets_until_they_are_changed_or_removed(backend):
    north, south = backend.enrol(fleet="north"), backend.enrol(fleet="south")
    person = invite(backend, " Ana@Fleet.example", fleets=["north"], name="佐藤 花子")
    assert "CELLFLEET_SMTP_URL" in person["not_mailed"]
    assert sign_in(backend).status_code == 401
    ana = accept(backend, person["token"])
    assert link_status(backend, person) == 404
    session = sign_in(backend, address="ANA@fleet.example")
    assert (session.json()["name"], "HttpOnly" in session.headers["set-cookie"]) == ("佐藤 花子", True)
    assert [pack["id"] for pack in ana.get("/v1/packs").json()["items"]] == [north["id"]]
    assert ana.patch(f"/v1/packs/{north['id']}", json={"name": "a"}).status_code == 200
    backend.http.patch(f"/v1/people/{person['id']}", json={"role": "viewer", "fleets": None}).raise_for_status()
    assert ana.get(f"/v1/packs/{south['id']}").status_code == 200
    assert ana.patch(f"/v1/packs/{north['id']}", json={"name": "b"}).status_code == 403
    backend.http.delete(f"/v1/people/{person['id']}")
    assert (ana.get("/v1/packs").status_code, sign_in(backend).status_code) == (401, 401)


def test_a_link_ends_with_its_time_with_a_newer_one_and_when_it_would_give_more_than_its_maker_has(backend):
    tenant = backend.key("admin", ["north"])
    first = invite(backend, fleets=["north"], headers=tenant)
    own, person = first["id"], f"/v1/people/{first['id']}"
    second = {"token": backend.http.post(f"{person}/link", headers=tenant).json()["link"].partition("#")[2]}
    assert (link_status(backend, first), link_status(backend, second)) == (404, 200)
    for fleets in (None, ["north", "south"]):
        assert backend.http.patch(person, json={"fleets": fleets}, headers=tenant).status_code == 403
        body = {"email": "b@fleet.example", "name": "B", "role": "viewer", "fleets": fleets}
        assert backend.http.post("/v1/people", json=body, headers=tenant).status_code == 403
    backend.http.patch(person, json={"fleets": None})
    assert link_status(backend, second) == 404
    assert backend.http.post(f"/v1/people/{own}/link", headers=tenant).status_code == 404
    late = invite(backend, "late@fleet.example")
    execute(backend, "UPDATE people SET link_expires_at = now()")
    assert backend.http.post(
        "/v1/sign-in/password", json={"token": late["token"], "password": PASSWORD}
    ).is_client_error


def test_an_admin_cannot_lock_themselves_out_nor_another_site_sign_anyone_in(backend):
    person = invite(backend, role="admin")
    ana, path = accept(backend, person["token"]), f"/v1/people/{person['id']}"
    assert [ana.delete(path).status_code, ana.patch(path, json={"role": "viewer"}).status_code] == [409, 409]
    assert ana.patch(path, json={"name": "Ana B"}).json()["role"] == "admin"
    again = {"email": person["email"], "name": "A", "role": "viewer"}
    assert "invited already" in ana.post("/v1/people", json=again).json()["detail"]
    assert sign_in(backend, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403


def test_guesses_are_limited_alike_for_people_and_for_nobody_even_when_sent_at_once(backend):
    ana = accept(backend, invite(backend)["token"])
    answers = {}
    for address in ("ana@fleet.example", "nobody@fleet.example"):
        with ThreadPoolExecutor(4) as pool:
            tries = pool.map(lambda n, to=address: sign_in(backend, "wrong", to, f"192.0.2.{n}"), range(14))
        answers[address] = sorted((answer.status_code, answer.json()["detail"]) for answer in tries)
    assert answers["ana@fleet.example"] == answers["nobody@fleet.example"]
    assert [status for status, _ in answers["ana@fleet.example"]] == [401] * 10 + [429] * 4
    waiting = sign_in(backend)
    assert (waiting.status_code, 0 < int(waiting.headers["retry-after"]) <= 900) == (429, True)
    change = {"current_password": PASSWORD, "password": "another long sentence"}
    assert (ana.get("/v1/session").status_code, ana.put("/v1/session/password", json=change).status_code) == (200, 429)
    execute(backend, "UPDATE guesses SET until = now()")
    assert sign_in(backend).status_code == 201


def test_one_sender_cannot_try_a_password_on_everyone_and_right_ones_do_not_count(backend, monkeypatch):
    monkeypatch.setattr(guessing, "TRIES_PER_SENDER", 3)
    accept(backend, invite(backend)["token"])
    assert [sign_in(backend, sender="2001:db8::1").status_code for _ in range(4)] == [201] * 4
    tries = [sign_in(backend, address=f"{n}@fleet.example", sender=f"2001:db8::{n}") for n in range(4)]
    assert [answer.status_code for answer in tries] == [401, 401, 401, 429]
    assert sign_in(backend, sender="2001:db8:1::1").status_code == 201


def test_a_new_password_ends_the_other_sessions_and_no_secret_is_in_a_backup_which_keeps_it(
    backend, new_database, tmp_path
):
    person, new = invite(backend), "ｆｕｌｌ ｗｉｄｔｈ の合言葉です"
    ana, elsewhere = accept(backend, person["token"]), TestClient(backend.app, cookies=dict(sign_in(backend).cookies))
    assert elsewhere.get("/v1/session").status_code == 200
    for current, status in (("wrong", 403), (PASSWORD, 200)):
        assert (
            ana.put("/v1/session/password", json={"current_password": current, "password": new}).status_code == status
        )
    assert (ana.get("/v1/session").status_code, elsewhere.get("/v1/session").status_code) == (200, 401)
    waiting = invite(backend, "b@fleet.example")
    backups.back_up(backend.settings.secret("database_url"), file := tmp_path / "backup")
    stored = b"".join(backups._lines(file, backups.Counter())).decode()
    assert not [
        each for each in (PASSWORD, new, person["token"], waiting["token"], *ana.cookies.values()) if each in stored
    ]
    backups.restore(url := new_database("template0"), file)
    restored = InProcess(url)
    assert restored.get("/v1/changes") == backend.get("/v1/changes")
    assert [sign_in(restored, each).status_code for each in (PASSWORD, "full width の合言葉です")] == [401, 201]
    assert link_status(restored, waiting) == 200
    restored.engine.dispose()


def test_links_come_by_mail_and_a_forgotten_password_reveals_nobody(backend, mailbox):
    person = backend.http.post(
        "/v1/people",
        json={"email": "ana@fleet.example", "name": "Ana", "role": "viewer"},
        headers={"Origin": "http://x"},
    ).json()
    assert (person["not_mailed"], mailbox.link(), person["link"][:18]) == (None, person["link"], "http://testserver/")
    old = accept(backend, person["link"].partition("#")[2])
    for _ in range(11):
        sign_in(backend, "wrong")
    for address in ("nobody@fleet.example", "ana@fleet.example"):
        answers = [backend.http.post("/v1/sign-in/forgotten", json={"email": address}) for _ in range(4)]
        assert [answer.status_code for answer in answers] == [202, 202, 202, 429]
    assert [message["To"] for message in mailbox.messages] == ["ana@fleet.example"] * 4
    assert old.get("/v1/session").status_code == 200
    accept(backend, mailbox.link().partition("#")[2], "a second long sentence")
    assert (old.get("/v1/session").status_code, sign_in(backend, "a second long sentence").status_code) == (401, 201)


@pytest.mark.parametrize(
    "password", ["too short", "aaaaaaaaaaaaab", "123456789012", "Password1234", "workshoplead2026"]
)
def test_passwords_that_anyone_would_try_are_refused(password):
    with pytest.raises(InputError, match="words in a row"):
        passwords.new_hash(password, "workshoplead@fleet.example")
