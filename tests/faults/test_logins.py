"""NATS asks its keeper about each login. That must hold through outages, restarts and storms."""

import contextlib
import os
import queue
import signal
from urllib.parse import urlsplit

import pytest

from cellfleet.app.embedded.broker import BACKEND_USER, GATEWAY_USER
from cellfleet.app.embedded.supervisor import is_running
from cellfleet.ingest.receiving import topics
from cellfleet.store.database import connect, run
from tests.faults.proxy import Switch
from tests.faults.storm import storm
from tests.ingest.formats.test_frames import EXAMPLE
from tests.ingest.translating.stand_ins import connected
from tests.servers import Server, Vehicle, payload_of, wait_for

GATEWAY = {"username": GATEWAY_USER, "password": "for-the-gateway"}


@pytest.fixture(scope="module")
def database_url(postgres):
    with postgres.connect() as connection:
        run(connection, "CREATE DATABASE logins TEMPLATE migrated")
    return postgres.url.set(drivername="postgresql", database="logins", query={}).render_as_string(False)


@pytest.fixture(scope="module")
def switch(database_url):
    with contextlib.closing(Switch(urlsplit(database_url).port)) as switch:
        yield switch


@pytest.fixture(scope="module")
def server(database_url, switch, tmp_path_factory):
    url = database_url.replace(f":{urlsplit(database_url).port}/", f":{switch.port}/")
    with Server(tmp_path_factory.mktemp("logins"), database_url=url, gateway_password=GATEWAY["password"]) as running:
        yield running


def is_let_in(server, login):
    with contextlib.suppress(OSError, queue.Empty), connected(server.mqtt_port, login):
        return True
    return False


def kill(server, name):
    broker = server.children()["nats"]
    os.kill(server.children()[name], signal.SIGKILL)
    wait_for(lambda: not is_running(broker), 30, "NATS to end")


def test_each_kind_of_user_has_its_own_topics_and_no_others(server):
    pack, device = server.enrol()["mqtt"], server.enrol(source="ovms")["mqtt"]
    feed = server.http.post("/v1/fleets/depot/feeds", json={"source": "tesla"}).json()["mqtt"]
    backend = {"username": BACKEND_USER, "password": (server.data_dir / "broker-password").read_text().strip()}
    frames, receipts = [each["topic"] for each in (pack, device)], [each["receipts_topic"] for each in (pack, device)]
    relayed = [f"gbt32960/{each['username']}/upstream/info" for each in (pack, device)]
    of_device, of_feed = f"{device['topic_prefix']}/metric/x", f"{feed['topic_prefix']}/x"
    heard_topics = [*frames, *relayed, of_device, of_feed]
    rights = [
        (pack, [frames[0], relayed[0]], [receipts[0]]),
        (device, [frames[1], relayed[1], of_device], [of_device, receipts[1]]),
        (feed, [of_feed], []),
        (GATEWAY, relayed, []),
        (backend, frames, heard_topics),
    ]
    heard, answers = queue.Queue(), queue.Queue()
    with connected(server.mqtt_port, backend) as listener:
        listener.on_message = lambda _client, _data, message: heard.put(message)
        listener.on_subscribe = lambda _client, _data, _id, reasons, _: answers.put(reasons)
        listener.subscribe([(topic, 0) for topic in topics.RECEIVED])
        answers.get(timeout=30)
        for login, may_publish, may_read in rights:
            with connected(server.mqtt_port, login) as client:
                client.on_subscribe = listener.on_subscribe
                asked = [*heard_topics, *receipts, "#", "$SYS/REQ/USER/AUTH"]
                client.subscribe([(topic, 0) for topic in asked])
                reasons = zip(asked, answers.get(timeout=30), strict=True)
                assert [topic for topic, reason in reasons if not reason.is_failure] == may_read
                for topic in heard_topics:
                    client.publish(topic, "tried")
                client.publish(may_publish[0], "last")
                passed = []
                while (message := heard.get(timeout=30)).payload != b"last":
                    passed += [message.topic] * (message.payload == b"tried")
                assert passed == may_publish


def test_a_change_cuts_all_of_that_users_connections_and_no_others(server):
    pack, other = server.enrol(), server.enrol()
    with contextlib.ExitStack() as stack:
        *cut, kept = [stack.enter_context(Vehicle(server.mqtt_url, each["mqtt"])) for each in (pack, pack, other)]
        dropped = []
        for each in (*cut, kept):
            each.client.on_disconnect = lambda client, *_: dropped.append(client)
        server.http.put(f"/v1/packs/{pack['id']}/device", json={"source": "ovms"}).raise_for_status()
        wait_for(lambda: {each.client for each in cut} <= set(dropped), 10, "connections with the old topics to end")
        assert kept.publish(EXAMPLE)[0].status == "stored" and kept.client not in dropped
    assert is_let_in(server, pack["mqtt"])


def test_a_feed_ends_with_its_fleet(server):
    pack = server.enrol(fleet="leaving")
    feed = server.http.post("/v1/fleets/leaving/feeds", json={"source": "tesla"}).json()["mqtt"]
    server.http.delete(f"/v1/packs/{pack['id']}").raise_for_status()
    assert is_let_in(server, feed)
    server.http.delete("/v1/fleets/leaving").raise_for_status()
    assert not is_let_in(server, feed)


def test_only_named_changes_are_read_unless_one_has_no_name(server, database_url):
    unnoticed, rotated = server.enrol(), server.enrol()
    assert is_let_in(server, unnoticed["mqtt"])
    engine = connect(database_url)
    with engine.begin() as connection:
        run(connection, "UPDATE packs SET password_hashes = NULL WHERE id = :id", id=unnoticed["id"])
    server.http.post(f"/v1/packs/{rotated['id']}/credential").raise_for_status()
    assert is_let_in(server, unnoticed["mqtt"])
    with engine.begin() as connection:  # as the API of release 0.1.0 does
        run(connection, "UPDATE installation SET credentials_revision = credentials_revision + 1")
    engine.dispose()
    wait_for(lambda: not is_let_in(server, unnoticed["mqtt"]), 10, "all logins to be read")


def test_vehicles_log_in_and_publish_without_the_database_even_after_a_restart_of_nats(server, switch):
    pack = server.enrol()
    assert is_let_in(server, pack["mqtt"])
    switch.is_on = False
    switch.reset()
    try:
        kill(server, "nats")
        wait_for(lambda: is_let_in(server, pack["mqtt"]), 90, "a login")
        assert not is_let_in(server, pack["mqtt"] | {"password": "a-mistyped-secret"})
        with connected(server.mqtt_port, pack["mqtt"]) as unit:
            unit.publish(pack["mqtt"]["topic"], payload_of(EXAMPLE), 1).wait_for_publish(10)
    finally:
        switch.is_on = True
    wait_for(server.is_ready)
    wait_for(lambda: server.get(f"/v1/packs/{pack['id']}")["samples_stored"] == 2, what="the frame")
    written = "".join(path.read_text() for path in (server.log, server.data_dir / "broker/broker.log"))
    assert "a-mistyped-secret" not in written and pack["mqtt"]["password"] not in written


def test_what_changes_while_the_keeper_restarts_holds_afterwards(server):
    kept, revoked = server.enrol(), server.enrol()
    kill(server, "broker")
    new = server.enrol()
    server.http.delete(f"/v1/packs/{revoked['id']}/credential").raise_for_status()
    wait_for(lambda: is_let_in(server, kept["mqtt"]), 90, "a login")
    assert server.publish(new, EXAMPLE)[0].status == "stored"
    assert not is_let_in(server, revoked["mqtt"])


def test_a_storm_of_three_thousand_logins_is_survived(server):
    logins, before = [server.enrol()["mqtt"] for _ in range(10)], server.children()
    storm(server.mqtt_port, logins * 300)
    assert server.publish(server.enrol(), EXAMPLE)[0].status == "stored"
    assert server.children() == before
