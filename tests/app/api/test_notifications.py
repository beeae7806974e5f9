"""E-mail, Slack and Teams, each to a stand-in that the test starts on loopback."""

import json
import socket
import ssl
from types import SimpleNamespace

import pytest
import trustme
from aiosmtpd.smtp import AuthResult
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.app.services.webhooks import connections, mail, notices, sending
from cellfleet.app.services.webhooks.addresses import parse_smtp_url
from cellfleet.app.services.webhooks.notices import Link, Notice, Section
from cellfleet.app.settings import Settings
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import Finding
from cellfleet.ingest.estimating import alerting
from cellfleet.store import alerts
from tests.app.api.test_webhooks import add_webhook, log_of, raise_alert, skip_the_wait
from tests.app.stand_ins import deliver, mail_server
from tests.servers import DAY_S

NAME = "配送 <!channel> <b>[x](y)</b> =?utf-8?q?=0ABcc:_a@b.example?="
HELLO = Notice("Hello", [Section("Hello", ["there"])])


def add_email(backend, *to, **more):
    return add_webhook(backend, None, kind="email", to=list(to), **more)


def happen(backend, pack, severity="warning", ended_s=None, times=1):
    with backend.engine.begin() as connection:
        for channel in range(times):
            finding = Finding(severity=severity, message="cell 2 is hot", cell=2)
            alerting.raise_alert(connection, pack["id"], Episode("over_temperature", channel, DAY_S, ended_s, finding))


def test_an_alert_reaches_each_kind_in_plain_words_with_its_name_as_text(backend, mailbox, receiver):
    add_email(backend, "Ana@fleet.example", time_zone="Asia/Tokyo", fleets=["depot"])
    chats = [add_webhook(backend, f"{receiver.url}/{kind}/s3cret", kind=kind) for kind in ("slack", "teams")]
    add_email(backend, "south@fleet.example", fleets=["south"])
    add_email(backend, "weekly@fleet.example", alerts=False, digest_day="monday")
    pack = raise_alert(backend, vehicle=NAME)
    deliver(backend)
    alert, link = backend.get("/v1/alerts")["items"][0], f"http://testserver/packs/{pack['id']}"
    (message,) = mailbox.messages
    assert (message["To"], message["Bcc"]) == ("ana@fleet.example", None)
    assert message["Subject"].startswith("Critical: ") and "配送 <!channel>" in message["Subject"]
    assert all(part in mailbox.text() for part in (NAME, alert["advice"], "16 Jun 2025, 09:00 JST", link))
    assert "<b>" not in mailbox.text(kind="html") and f'href="{link}"' in mailbox.text(kind="html")
    bodies = {path.split("/")[1]: json.loads(body) for path, _, body in receiver.requests}
    header, words, opening, _ = bodies["slack"]["blocks"]
    assert "<!" not in bodies["slack"]["text"] and NAME in header["text"]["text"]
    assert (header["text"]["type"], words["text"]["type"]) == ("plain_text", "plain_text")
    assert opening["text"]["text"] == f"<{link}|Open the pack>"
    card = bodies["teams"]["attachments"][0]["content"]
    assert NAME in card["body"][0]["inlines"][0]["text"]
    assert {part["type"] for part in card["body"]} == {"RichTextBlock", "ActionSet"}
    assert [log_of(backend, chat)[0]["state"] for chat in chats] == ["delivered"] * 2
    assert "s3cret" not in json.dumps([chats, backend.get("/v1/webhooks"), backend.get("/v1/changes")])


def test_a_flood_is_one_message_and_only_a_critical_alert_breaks_the_quiet_after_it(backend, mailbox):
    add_email(backend, "ana@fleet.example")
    add_email(backend, "boss@fleet.example", min_severity="critical")
    pack = backend.enrol(name="Van 17")
    happen(backend, pack, ended_s=DAY_S + 60, times=30)
    deliver(backend)
    (flood,) = mailbox.messages
    assert flood["Subject"].startswith("Warning, now over: ") and flood["Subject"].endswith(
        "Van 17, and 29 more alerts"
    )
    assert "And 22 more alerts\nStill open among them: 0" in mailbox.text()
    happen(backend, pack)
    deliver(backend)
    assert len(mailbox.messages) == 1
    happen(backend, pack, "critical")
    deliver(backend)
    subjects = {message["To"]: message["Subject"] for message in mailbox.messages[1:]}
    assert subjects["ana@fleet.example"] == subjects["boss@fleet.example"] + ", and 1 more alert"
    with backend.engine.begin() as connection:
        *_, warning, critical = alerts.known(connection, [pack["id"]], ["over_temperature"])[pack["id"]]
        alerting.close(connection, pack["id"], critical, DAY_S + 60)
        alerting.withdraw(connection, pack["id"], warning)
    deliver(backend)
    last = max(range(3, 5), key=lambda place: len(mailbox.text(place)))
    assert mailbox.text(last).startswith("Over: ") and "\nFalse alarm: " in mailbox.text(last)


def test_a_refused_recipient_is_tried_again_and_the_others_get_it_once(backend, mailbox):
    webhook = add_email(backend, "full@fleet.example", "ana@fleet.example", "gone@fleet.example")
    mailbox.refusals = {"full@fleet.example": "452 later", "gone@fleet.example": "550 no such user"}
    happen(backend, backend.enrol())
    deliver(backend)
    errors = {item["recipient"]: item["error"] for item in log_of(backend, webhook) if item["state"] == "pending"}
    assert errors.keys() == mailbox.refusals.keys()
    assert errors["gone@fleet.example"] == "the mail server refused gone@fleet.example, with code 550"
    changed = backend.http.patch(f"/v1/webhooks/{webhook['id']}", json={"to": webhook["to"][:2]}).json()
    assert (changed["url"], changed["min_severity"]) == ("mailto:full@fleet.example,ana@fleet.example", "warning")
    mailbox.refusals = {}
    skip_the_wait(backend)
    deliver(backend)
    assert [message["To"] for message in mailbox.messages] == ["ana@fleet.example", "full@fleet.example"]


def test_chat_shares_the_retries_and_the_guard_and_mistakes_are_named(backend, receiver, monkeypatch):
    webhook, receiver.status = add_webhook(backend, receiver.url, kind="slack"), 429
    happen(backend, backend.enrol())
    for receiver.status in (429, 404, 200):
        skip_the_wait(backend)
        deliver(backend)
        (delivery,) = log_of(backend, webhook)
        assert ("get a new one" in (delivery["error"] or "")) == (receiver.status == 404)
    assert (delivery["state"], delivery["attempts"]) == ("delivered", 3)
    monkeypatch.setattr(notices, "_slack_escaped", None)
    backend.http.post(f"/v1/webhooks/{webhook['id']}/test")
    deliver(backend)
    assert "could not be made" in log_of(backend, webhook)[0]["error"]
    for body, cause in (
        ({"kind": "teams", "url": receiver.url}, "only to public addresses"),
        ({"kind": "teams"}, "give a `url`"),
        ({"kind": "email"}, "needs its addresses"),
        ({"kind": "email", "to": ["a@b.example\r\nBcc: c@d.example"]}, "looks like name@example.com"),
        ({"kind": "email", "to": ["a@b.example"]}, "CELLFLEET_SMTP_URL"),
        ({"url": receiver.url, "time_zone": "../etc"}, "Europe/London"),
    ):
        assert (
            cause in backend.http.post("/v1/webhooks", json=body, headers=backend.key("admin", ["a"])).json()["detail"]
        )


def mail_settings(url):
    return Settings(smtp_url=url, mail_from="cellfleet@fleet.example", public_url="https://fleet.example")


def test_a_name_that_leads_to_a_forbidden_address_is_never_connected_to(monkeypatch):
    """The module gets no real sockets here, so nothing is looked up or reached, whatever the guard does."""
    found, reached = [], []
    fake = SimpleNamespace(
        SOCK_STREAM=socket.SOCK_STREAM,
        getaddrinfo=lambda *_, **__: [(0, 0, 0, "", (address, 1)) for address in found],
        create_connection=lambda *where: reached.append(where),
    )
    monkeypatch.setattr(connections, "socket", fake)
    found[:] = ["127.0.0.1", "fe80::1"]
    assert "link-local" in mail.send(mail_settings("smtp://mail.invalid"), "a@fleet.example", HELLO, "1").error
    found[:] = ["127.0.0.1"]
    assert "public addresses" in sending.post("https://chat.invalid/", True, {}, b"{}", 1).error
    assert reached == []


@pytest.mark.filterwarnings("ignore:Session.login_data", "ignore:Requiring AUTH")
@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
def test_mail_goes_under_trusted_tls_with_the_login_or_not_at_all(scheme, monkeypatch):
    authority, serving = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    options = {"tls_context": serving} if scheme == "smtp" else {"ssl_context": serving, "auth_require_tls": False}

    def check(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login == (b"me@x", b"p/w"), handled=False)

    def send(box, password="p%2Fw", scheme=scheme):
        settings = mail_settings(f"{scheme}://me%40x:{password}@{box.address}?tls=on")
        return mail.send(settings, "ana@fleet.example", HELLO, "1").error

    with mail_server(authenticator=check, auth_required=True, **options) as box, mail_server() as plain:
        assert "certificate" in send(box)
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(trusting)
        monkeypatch.setattr(connections, "tls", lambda: trusting)
        assert "refused the user or password" in send(box, "wrong")
        assert "offers no encryption" in send(plain, scheme="smtp")
        assert (send(box), len(box.messages), plain.messages) == (None, 1, [])
    assert [parse_smtp_url(f"smtp://mail.example{end}").tls for end in ("", "?tls=off")] == ["starttls", "off"]


@given(st.lists(st.sampled_from([*"a 配\x85\u2028\x7f=?:", "=?utf-8?q?=0A?=", "x" * 90])).map("".join))
def test_any_name_makes_a_message_with_only_our_headers(name):
    notice = Notice(f"A: {name}", [Section(name, [name], Link("Open", "https://fleet.example"))])
    head = mail._compose("a@fleet.example", "b@fleet.example", notice, "1").partition(b"\r\n\r\n")[0].decode("ascii")
    names = [line.partition(":")[0] for line in head.splitlines() if not line.startswith(" ")]
    assert names == ["From", "To", "Subject", "Date", "Message-ID", "Auto-Submitted", "MIME-Version", "Content-Type"]
