"""Every delivery here goes to a receiver that the test starts on loopback."""

import json
import logging
import ssl
from ipaddress import ip_address

import pytest
import trustme

from cellfleet.app.jobs import webhooks as job
from cellfleet.app.services.webhooks import connections, sending
from cellfleet.app.services.webhooks.addresses import check_address, parse_url
from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import run
from tests.app.stand_ins import deliver
from tests.servers import DAY_S, wait_for

RUNAWAY = {"time": [DAY_S], "current_a": [0], "voltage_v": [[3.7, 5.0, 3.7]], "temperature_c": [[135]]}
LOOSE_WIRE = {"time": [DAY_S], "current_a": [0], "voltage_v": [[3.72, 4.87, 2.57]]}


def add_webhook(backend, url, **more):
    answer = backend.http.post("/v1/webhooks", json={"url": url} | more)
    assert answer.status_code == 201, answer.text
    return answer.json()


def raise_alert(backend, frame=RUNAWAY, **more):
    pack = backend.enrol(**more)
    backend.send(pack, frame)
    backend.settle(pack)
    return pack


def log_of(backend, webhook):
    return backend.get(f"/v1/webhooks/{webhook['id']}/deliveries")["items"]


def skip_the_wait(backend):
    with backend.engine.begin() as connection:
        run(connection, "UPDATE deliveries SET due_at = now() WHERE due_at IS NOT NULL")


def test_the_signature_is_that_of_the_standard_webhooks_example():
    message = "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, b'{"test": 2432232314}'
    signed = sending.signature("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw", *message)
    assert signed == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="


def test_an_alert_is_delivered_once_signed_and_the_secret_is_shown_only_once(backend, receiver, caplog):
    caplog.set_level(logging.DEBUG)
    webhook = add_webhook(backend, f"{receiver.url}/hook?team=a")
    raise_alert(backend)
    deliver(backend)
    deliver(backend)
    ((path, headers, body),) = receiver.requests
    assert path == "/hook?team=a"
    assert json.loads(body) == {"version": 1, "type": "alert.opened", "alert": backend.get("/v1/alerts")["items"][0]}
    message = headers["webhook-id"], int(headers["webhook-timestamp"]), body
    assert headers["webhook-signature"] == sending.signature(webhook["secret"], *message)
    assert [(item["state"], item["http_status"]) for item in log_of(backend, webhook)] == [("delivered", 204)]
    shown = [backend.get("/v1/webhooks"), backend.get(f"/v1/webhooks/{webhook['id']}"), log_of(backend, webhook)]
    assert webhook["secret"] not in json.dumps(shown) + caplog.text


def test_a_failed_delivery_waits_is_retried_under_one_id_given_up_and_can_be_sent_again(backend, receiver, monkeypatch):
    monkeypatch.setattr(job, "RETRY_WAITS_S", (1000, 1000))
    webhook, receiver.status = add_webhook(backend, receiver.url), 503
    raise_alert(backend)
    deliver(backend)
    deliver(backend)
    assert [(item["state"], item["attempts"]) for item in log_of(backend, webhook)] == [("pending", 1)]
    for _ in range(4):
        skip_the_wait(backend)
        deliver(backend)
    assert [(item["state"], item["attempts"]) for item in log_of(backend, webhook)] == [("failed", 3)]
    receiver.status = 200
    assert backend.http.post(f"/v1/webhooks/{webhook['id']}/retry").json() == {"deliveries": 1}
    deliver(backend)
    (delivery,) = log_of(backend, webhook)
    assert delivery["state"] == "delivered"
    assert [headers["webhook-id"] for _, headers, _ in receiver.requests] == [delivery["message_id"]] * 4


def test_a_test_delivery_is_tried_once_and_follows_no_redirect(backend, receiver):
    webhook, receiver.status = add_webhook(backend, receiver.url), 307
    assert backend.http.post(f"/v1/webhooks/{webhook['id']}/test").status_code == 202
    deliver(backend)
    assert [path for path, _, _ in receiver.requests] == ["/"]
    (delivery,) = log_of(backend, webhook)
    assert (delivery["state"], delivery["error"]) == (
        "failed",
        "the receiver answered 307, and redirects are not followed",
    )


def test_a_slow_receiver_holds_up_no_other_and_is_not_sent_the_same_twice(backend, receiver):
    slow, quick = add_webhook(backend, f"{receiver.url}/drip"), add_webhook(backend, receiver.url)
    raise_alert(backend)
    senders = job.run(backend.engine, backend.settings)
    wait_for(lambda: log_of(backend, quick)[0]["state"] == "delivered")
    assert job.run(backend.engine, backend.settings) == []
    assert log_of(backend, slow)[0]["state"] == "pending"
    receiver.released.set()
    for sender in senders:
        sender.join()
    assert sorted(path for path, _, _ in receiver.requests) == ["/", "/drip"]


def test_a_receiver_that_drips_its_answer_is_cut_off(receiver):
    attempt = sending.send(f"{receiver.url}/drip", False, sending.new_secret(), "id", b"{}", timeout_s=0.5)
    assert attempt == (None, "no answer within 0.5 s")


def test_https_needs_a_trusted_certificate(receiver, monkeypatch):
    authority, serving = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    accept = receiver.get_request
    receiver.get_request = lambda: (serving.wrap_socket(accept()[0], server_side=True), None)
    message = receiver.url.replace("http", "https"), False, sending.new_secret(), "id", b"{}", 10
    assert "certificate" in sending.send(*message).error
    trusting = ssl.create_default_context()
    authority.configure_trust(trusting)
    monkeypatch.setattr(connections, "tls", lambda: trusting)
    assert sending.send(*message) == (204, None)


def test_a_webhook_gets_only_its_fleets_and_severities_with_the_critical_first(backend, receiver):
    add_webhook(backend, f"{receiver.url}/depot", fleets=["depot"])
    add_webhook(backend, f"{receiver.url}/critical", min_severity="critical")
    raise_alert(backend, LOOSE_WIRE)
    raise_alert(backend)
    raise_alert(backend, fleet="other")
    deliver(backend)
    got = {"/depot": [], "/critical": []}
    for path, _, body in receiver.requests:
        got[path].append("{fleet} {severity}".format(**json.loads(body)["alert"]))
    assert got == {"/depot": ["depot critical", "depot warning"], "/critical": ["depot critical", "other critical"]}


def test_an_admin_of_some_fleets_has_only_their_webhooks_and_no_way_into_the_private_network(backend, receiver):
    everyones, tenant = add_webhook(backend, receiver.url), backend.key("admin", ["depot"])
    by_name = receiver.url.replace("127.0.0.1", "localhost")

    def create(headers, **body):
        return backend.http.post("/v1/webhooks", json=body, headers=headers)

    assert create(backend.key("operator"), url=by_name).status_code == 403
    assert create(tenant, url=by_name, fleets=["other"]).status_code == 403
    assert create(tenant, url=receiver.url).status_code == 422
    own = create(tenant, url=by_name).json()
    assert own["fleets"] == ["depot"]
    assert [item["id"] for item in backend.http.get("/v1/webhooks", headers=tenant).json()["items"]] == [own["id"]]
    for method, path in (("GET", ""), ("DELETE", ""), ("GET", "/deliveries"), ("POST", "/test"), ("POST", "/retry")):
        assert backend.http.request(method, f"/v1/webhooks/{everyones['id']}{path}", headers=tenant).status_code == 404
    backend.http.post(f"/v1/webhooks/{own['id']}/test", headers=tenant)
    deliver(backend)
    assert "only to public addresses" in log_of(backend, own)[0]["error"]
    assert receiver.requests == []
    assert backend.http.delete(f"/v1/webhooks/{own['id']}", headers=tenant).status_code == 204


# The next three only call pure functions.
@pytest.mark.parametrize(
    "address",
    [
        *("169.254.169.254", "169.254.0.1", "fe80::1", "::ffff:169.254.169.254", "64:ff9b::a9fe:a9fe"),
        *("2002:a9fe:a9fe::", "::a9fe:a9fe", "fd00:ec2::254", "100.100.100.200", "0.0.0.0", "::", "224.0.0.1"),
    ],
)
def test_link_local_and_metadata_addresses_are_refused_for_everyone(address):
    with pytest.raises(InputError):
        check_address(ip_address(address), public_only=False)


@pytest.mark.parametrize("address", ["127.0.0.1", "::1", "10.1.2.3", "192.168.0.9", "fd12::1", "::ffff:10.0.0.1"])
def test_private_addresses_are_only_for_the_installations_admins(address):
    check_address(ip_address(address), public_only=False)
    with pytest.raises(InputError, match="public"):
        check_address(ip_address(address), public_only=True)


@pytest.mark.parametrize(
    "url",
    [
        "",
        "ftp://a/",
        "http://",
        "http://a:0/",
        "http://a:x/",
        "http://u:p@a/",
        "http://a/\r\nX: 1",
        "http://[/",
        "http://a..b/",
    ],
)
def test_malformed_urls_are_refused(url):
    with pytest.raises(InputError):
        parse_url(url, public_only=False)


def test_a_runaway_published_over_mqtt_reaches_the_receiver(server, receiver):
    pack = server.enrol(fleet="webhook-test")
    webhook = add_webhook(server, receiver.url, fleets=["webhook-test"])
    try:
        server.publish(pack, RUNAWAY)
        ((_, _, body),) = wait_for(lambda: receiver.requests, 300, "the delivery")
    finally:
        server.http.delete(f"/v1/webhooks/{webhook['id']}")
    assert json.loads(body)["alert"]["kind"] == "thermal_runaway"
