"""A busy NATS has its delivered frames purged in bulk, and never one that a subscriber still awaits."""

import pytest

from cellfleet.app.embedded import sweeping
from cellfleet.app.embedded.broker_config import Nats
from cellfleet.app.embedded.broker_log import BrokerLog
from cellfleet.app.embedded.broker_users import User
from cellfleet.app.embedded.files import free_port, is_free
from cellfleet.app.embedded.nats_callout import NatsCallout
from cellfleet.app.embedded.nats_requests import HOLDER, NatsRequests
from cellfleet.app.embedded.password_hashes import for_nats
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.settings import Settings
from cellfleet.ingest.receiving.links import Link
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import telemetry_topic
from tests.servers import wait_for


@pytest.fixture
def nats(tmp_path):
    config = Nats(tmp_path, Settings(mqtt_port=free_port()), "node")
    user = User("anyone", for_nats("secret"), ["cellfleet/#"], ["cellfleet/#"])
    with BrokerLog(tmp_path / "log") as output, Supervisor(tmp_path) as supervisor:
        config.write([user], NatsCallout({}, output, config.keeper_password, lambda: None).issuer)
        supervisor.add(Child("nats", config.command(), pipe=output.pipe))
        broker = Broker("127.0.0.1", config.settings.mqtt_port, username="anyone", password="secret")
        wait_for(lambda: output.nats_port and not is_free("127.0.0.1", broker.port))
        yield broker, NatsRequests(output.nats_port, config.keeper_password)


def test_frames_that_a_subscriber_has_yet_to_acknowledge_outlast_every_purge(nats, monkeypatch):
    monkeypatch.setattr(sweeping, "_EVERY_S", 0)
    (broker, requests), sweeper = nats, sweeping.Sweeper()
    sender, links = Link(broker, "sender"), {fleet: Link(broker, fleet) for fleet in ("north", "south")}
    for fleet, link in links.items():
        link.subscribe([telemetry_topic(fleet, "+")])

    def received(link, count):
        wait_for(lambda: link.pump() or len(link.arrived) >= count)
        taken, link.arrived = link.arrived, []
        return taken

    def send(fleet, name):
        sent = sender.client.publish(telemetry_topic(fleet, "car"), name, 1)
        wait_for(lambda: sender.pump() or sent.is_published())

    def busy_round():
        send("north", "routine")
        (message,) = received(links["north"], 1)
        links["north"].client.ack(message.mid, 1)
        wait_for(lambda: awaited() <= len(kept))
        sweeper.tend(requests)

    def awaited():
        listed = requests.of_messages("CONSUMER.LIST")["consumers"]
        return sum(each["num_pending"] + each["num_ack_pending"] for each in listed if each["name"] != HOLDER)

    def stored():
        return requests.of_messages("STREAM.INFO")["state"]["messages"]

    kept = []
    for _ in range(8):
        busy_round()
    assert "config" in requests.of_holder("INFO") and stored() == 1  # the holder keeps the newest, and no more
    send("south", b"delivered, and not acknowledged")
    kept += [message.payload for message in received(links["south"], 1)]
    links["south"].close()
    send("south", b"sent to an absent receiver")
    kept.append(b"sent to an absent receiver")
    for _ in range(5):
        busy_round()
    assert "config" not in requests.of_holder("INFO")
    wait_for(lambda: stored() == len(kept))
    back = Link(broker, "south")
    assert sorted(message.payload for message in received(back, len(kept))) == kept
    for link in (sender, links["north"], back):
        link.close()
