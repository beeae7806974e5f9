"""What vehicles can and cannot do over MQTT, on both brokers."""

import json
import os
import re
import signal
import ssl
import subprocess
from pathlib import Path

import httpx
import pytest
import trustme

from tests.drives import cut, days_of_use
from tests.ingest.formats.test_frames import EXAMPLE
from tests.servers import ADMIN_KEY, Server, Vehicle, payload_of, wait_for


@pytest.fixture(scope="module")
def mosquitto_with_tls(tmp_path_factory, program):
    program("mosquitto")
    yield from serve_with_tls(tmp_path_factory.mktemp("mosquitto"), broker_engine="mosquitto")


@pytest.fixture(scope="module")
def nats_with_tls(tmp_path_factory):
    yield from serve_with_tls(tmp_path_factory.mktemp("nats"), frames_per_s=0.1)


def serve_with_tls(folder, **settings):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    with Server(
        folder, ca_file=folder / "ca.pem", tls_cert=folder / "cert.pem", tls_key=folder / "key.pem", **settings
    ) as server:
        yield server


@pytest.fixture(params=["nats_with_tls", "mosquitto_with_tls"])
def secure(request):
    return request.getfixturevalue(request.param)


def vehicle(server, credential):
    return Vehicle(server.mqtt_url, credential, server.ca_file)


def test_a_frame_sent_as_the_docs_show_appears_in_the_history(server, program):
    program("mosquitto_pub"), program("jq")
    docs = (Path(__file__).parents[3] / "docs/reference/frames.md").read_text()
    script = re.search(r"```sh\n(.*?mosquitto_pub.*?)```", docs, re.DOTALL).group(1)
    script = script.replace("127.0.0.1:8000", f"127.0.0.1:{server.http_port}").replace("1883", str(server.mqtt_port))
    subprocess.run(["bash", "-ec", script], env=os.environ | {"KEY": ADMIN_KEY}, check=True, capture_output=True)
    wait_for(lambda: server.get("/v1/packs/trike-3")["samples_stored"], 300)
    history = server.get("/v1/packs/trike-3/cells/2/history")["items"]
    assert [item["time"] for item in history] == ["2026-12-20T00:00:00Z", "2026-12-20T00:00:01Z"]


def test_a_malformed_frame_is_answered_and_stalls_no_other(secure):
    pack = secure.enrol()
    bad, good = secure.publish(pack, b"\xff" * 100, EXAMPLE)
    assert (bad.status, good.status) == ("set_aside", "stored")
    assert secure.get("/v1/set-aside", pack=pack["id"])["items"][0]["reason"] == bad.reason
    assert secure.settle(pack)["samples_stored"] == 2


def test_a_frame_of_several_megabytes_gets_through(secure):
    pack = secure.enrol()
    assert secure.publish(pack, json.dumps(EXAMPLE).encode() + b" " * 7_000_000)[0].status == "stored"


def test_a_vehicle_publishes_only_as_itself_and_reads_only_its_own_receipts(secure):
    own, other = secure.enrol(), secure.enrol()
    with vehicle(secure, own["mqtt"]) as curious:
        for topic in ("#", "cellfleet/v1/+/+/receipts", other["mqtt"]["receipts_topic"], other["mqtt"]["topic"]):
            curious.subscribe(topic)
        curious.subscribe("$MQTT/#")
        secure.publish(other, b"the other's own")
        curious.client.publish(own["mqtt"]["topic"], b"its own", 1)
        assert curious.messages.get(timeout=30).topic == own["mqtt"]["receipts_topic"]
        curious.client.publish(other["mqtt"]["topic"], payload_of(EXAMPLE), 1).wait_for_publish(10)
    secure.publish(other, b"queued behind the forgery, had it passed")
    assert secure.settle(other)["samples_stored"] == 0


@pytest.mark.parametrize("wrong", ["cellfleet/v1/other/{}/telemetry", '/v1.0//"é"/{}/'])
def test_a_publish_to_a_wrong_topic_shows_on_the_pack(secure, wrong):
    pack = secure.enrol()
    with vehicle(secure, pack["mqtt"]) as unit:
        unit.client.publish(wrong.format(pack["id"]), payload_of(EXAMPLE)).wait_for_publish(10)
        if "other" in wrong:  # one stays, and the other is gone by the time that it is looked up
            wait_for(lambda: secure.get("/v1/set-aside", pack=pack["id"])["items"], 30)
    (entry,) = wait_for(lambda: secure.get("/v1/set-aside", pack=pack["id"])["items"], 30)
    assert entry["cause"] == "wrong_topic"
    assert wrong.format(pack["id"]) in entry["reason"] and pack["mqtt"]["topic"] in entry["reason"]
    assert "Sending" not in (secure.data_dir / "broker/broker.log").read_text()


def test_a_topic_that_nats_cannot_take_shows_on_the_pack(nats_with_tls):
    pack = nats_with_tls.enrol()
    with vehicle(nats_with_tls, pack["mqtt"]) as unit:
        unit.client.publish(pack["mqtt"]["topic"] + " ", payload_of(EXAMPLE))
        (entry,) = wait_for(lambda: nats_with_tls.get("/v1/set-aside", pack=pack["id"])["items"], 30)
    assert "a space" in entry["reason"]
    (alert,) = wait_for(lambda: nats_with_tls.get("/v1/alerts", pack=pack["id"])["items"], 60)
    assert pack["mqtt"]["topic"] in alert["message"]


def test_receipts_can_be_subscribed_to_at_qos_1(secure):
    pack = secure.enrol()
    with vehicle(secure, pack["mqtt"]) as unit:
        assert not unit.subscribe(pack["mqtt"]["receipts_topic"], 1).is_failure
        assert unit.publish(EXAMPLE)[0].status == "stored"


@pytest.mark.parametrize("how", ["rotate", "revoke", "delete"])
def test_a_changed_credential_takes_effect_at_once(secure, how):
    pack = secure.enrol()
    path = f"/v1/packs/{pack['id']}" + ("" if how == "delete" else "/credential")
    with vehicle(secure, pack["mqtt"]) as connected:
        answer = secure.http.request("POST" if how == "rotate" else "DELETE", path)
        assert answer.status_code == 204 or answer.json()["warning"] is None
        with pytest.raises(ConnectionRefusedError), vehicle(secure, pack["mqtt"]):
            pass
        wait_for(lambda: not connected.client.is_connected(), 10, "the old connection to be cut")
    if how == "rotate":
        assert secure.publish({"mqtt": answer.json()}, EXAMPLE)[0].status == "stored"


def test_nobody_connects_without_a_credential_or_without_tls(secure):
    credential = secure.enrol()["mqtt"]
    for wrong in ({"username": None, "password": None}, {"password": "guess"}, {"username": "cellfleet.backend"}):
        with pytest.raises(ConnectionRefusedError), vehicle(secure, credential | wrong):
            pass
    with pytest.raises(ssl.SSLCertVerificationError), Vehicle(secure.mqtt_url, credential):
        pass
    with pytest.raises(httpx.TransportError):
        httpx.get(f"http://127.0.0.1:{secure.http_port}/healthz", trust_env=False)


def test_frames_published_while_the_receiver_is_down_are_kept(secure):
    pack, samples = secure.enrol(), days_of_use(1)[:40]
    receiver = secure.children()["receiver"]
    os.kill(receiver, signal.SIGSTOP)
    with vehicle(secure, pack["mqtt"]) as unit:
        for frame in cut(samples, 1):
            unit.client.publish(pack["mqtt"]["topic"], payload_of(frame), 1).wait_for_publish(10)
    os.kill(receiver, signal.SIGKILL)
    wait_for(lambda: secure.settle(pack)["samples_stored"] == 40, what="the backlog")


def test_a_flood_is_throttled_with_a_receipt_and_others_go_on(nats_with_tls):
    flooding, quiet = nats_with_tls.enrol(), nats_with_tls.enrol()
    receipts = nats_with_tls.publish(flooding, *cut(days_of_use(1)[:80], 1))
    assert {receipt.status for receipt in receipts[:50]} == {"stored"}
    assert "frames a second" in receipts[-1].reason
    assert nats_with_tls.publish(quiet, EXAMPLE)[0].status == "stored"
