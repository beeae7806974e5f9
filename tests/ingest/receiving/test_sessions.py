"""Receivers that change their fleets and names, on the brokers as deploy/brokers sets them up."""

import contextlib
import re
import secrets
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import trustme

from cellfleet.app.embedded.broker_config import Nats
from cellfleet.app.embedded.files import free_port, is_free
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving import sessions
from cellfleet.ingest.receiving.links import Link
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.receiver import Receiver
from cellfleet.store import broker_sessions
from cellfleet.store.database import run
from tests.ingest.formats.test_frames import EXAMPLE
from tests.ingest.formats.test_gbt32960 import report, voltages
from tests.servers import payload_of, wait_for

BROKERS = Path(__file__).parents[3] / "deploy/brokers"


@contextlib.contextmanager
def own_broker(engine, program, folder, more=""):
    """Open to all, on loopback."""
    port = free_port()
    text = (BROKERS / f"{engine}.conf").read_text().replace("1883", str(port)).replace("4222", "-1")
    text = re.sub(r"/var/lib/\w+", str(folder), text.partition("authorization {")[0])
    text = re.sub(r"(password|acl)_file .*", "", text).replace("anonymous false", "anonymous true")
    (folder / "broker.conf").write_text(text + more + ("user root\n" if engine == "mosquitto" else ""))
    binary = Nats(folder, Settings(), "").command()[0] if engine == "nats" else program("mosquitto")
    with Supervisor(folder) as supervisor:
        supervisor.add(Child(engine, [binary, "-c", folder / "broker.conf"], log_file=folder / "log"))
        wait_for(lambda: not is_free("127.0.0.1", port), 30)
        yield Broker("127.0.0.1", port)


class Rig:
    def __init__(self, backend, broker):
        self.backend, self.broker, self._sent = backend, broker, 0

    def receiver(self, fleets=(), name=None, rate=None):
        return Receiver(self.backend.engine, self.broker, rate or RateLimit(1000, 1000), fleets, name)

    @contextlib.contextmanager
    def running(self, *arguments, **options):
        receiver, stop = self.receiver(*arguments, **options), threading.Event()
        thread = threading.Thread(target=receiver.serve, args=(stop,))
        thread.start()
        try:
            wait_for(lambda: self.backend.get("/v1/ingest")["receivers"], 30, "the subscription")
            yield receiver
        finally:
            stop.set()
            thread.join()

    def publish(self, messages):
        client = self.broker.client(secrets.token_hex(8))
        client.connect(self.broker.host, self.broker.port)
        client.loop_start()
        for sent in [client.publish(topic, payload, 1) for topic, payload in messages]:
            sent.wait_for_publish(30)
        client.disconnect()
        client.loop_stop()

    def send(self, *packs):
        """A new frame for each."""
        self._sent += 1
        frame = payload_of(EXAMPLE | {"current_a": [self._sent] * 2})
        self.publish([(pack["mqtt"]["topic"], frame) for pack in packs])

    def sql(self, statement, **parameters):
        with self.backend.engine.begin() as connection:
            result = run(connection, statement, **parameters)
            return result.scalar() if result.returns_rows else None

    def stored(self, pack):
        return self.sql("SELECT count(*) FROM frames WHERE pack_id = :id", id=pack["id"])

    def held(self):
        with self.backend.engine.connect() as connection:
            return {each.name: each.filters for each in broker_sessions.receivers(connection)}

    def warnings(self):
        return " ".join(self.backend.get("/v1/ingest")["warnings"])

    def first_session(self, name, **options):
        client_id = sessions.Sessions(self.backend.engine, self.broker, name, [])._client_id(0)
        return contextlib.closing(Link(self.broker, client_id, **options))


@pytest.fixture(params=["nats", "mosquitto"])
def rig(request, backend, program, tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "SETTLE_S", 0.7)  # nothing is left unacknowledged here
    with own_broker(request.param, program, tmp_path) as broker:
        yield Rig(backend, broker)


def test_a_receiver_takes_forty_fleets_in_any_order(rig):
    fleets = [f"fleet-{number}" for number in range(40)]
    packs = [rig.backend.enrol(fleet=fleet) for fleet in fleets[::3]]
    with rig.running(fleets, "many"):
        rig.send(*packs)
        wait_for(lambda: all(rig.stored(pack) == 1 for pack in packs), 30)
    rig.send(*packs)
    with rig.running(["another", *reversed(fleets)], "many"):
        wait_for(lambda: all(rig.stored(pack) == 2 for pack in packs), 30)
    assert len(rig.held()["many"]) == 41 and not rig.warnings()


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_moved_receiver_stores_its_old_backlog_and_then_lets_go(rig, is_recorded, caplog):
    caplog.set_level("INFO", "cellfleet")
    north, south = rig.backend.enrol(fleet="north"), rig.backend.enrol(fleet="south")
    with rig.running(["north"], "moving"):
        pass
    if not is_recorded:  # as release 0.1.0 left it
        rig.sql("DELETE FROM broker_sessions")
    rig.send(north)
    with rig.running(["south"], "moving"):
        wait_for(lambda: "no longer takes" in caplog.text, 30)
        rig.send(north, south)
        rig.send(south)
        wait_for(lambda: rig.stored(south) == 2, 30)
    assert rig.stored(north) == 1
    assert rig.held() == {"moving": ["cellfleet/v1/south/+/telemetry"]}
    assert "no receiver takes: north" in rig.warnings()


def test_an_abandoned_name_is_emptied_and_goes_once_another_has_its_fleet(rig):
    north = rig.backend.enrol(fleet="north")
    with rig.running(["north"], "old"):
        pass
    rig.sql("UPDATE broker_sessions SET seen_at = now() - interval '2 hours'")
    assert "--forget old" in rig.warnings()
    rig.send(north)
    with rig.running(["south"]) as other:
        other.tidy(threading.Event())
    assert rig.stored(north) == 1 and "old" in rig.held()
    rig.send(north)
    with rig.running(["south", "north"]) as other:
        other.tidy(threading.Event())
    assert rig.stored(north) == 2 and "old" not in rig.held() and not rig.warnings()
    with rig.first_session("old") as link:
        assert not link.is_resumed


def test_a_name_that_was_never_recorded_can_be_forgotten(rig):
    pack = rig.backend.enrol()
    with rig.running():
        pass
    rig.sql("DELETE FROM broker_sessions")
    rig.send(pack)
    rig.receiver().forget("all", threading.Event())
    assert rig.stored(pack) == 1
    with pytest.raises(InputError, match="keeps nothing for a receiver all"):
        rig.receiver().forget("all", threading.Event())


def test_a_running_receiver_is_not_forgotten(rig):
    with rig.running(), pytest.raises(InputError, match="is running"):
        (impatient := threading.Event()).set()
        rig.receiver().forget("all", impatient)


def test_a_lost_session_is_reported(rig):
    with rig.running():
        assert not rig.warnings()
    with rig.first_session("all", clean_session=True):
        pass
    with rig.running():
        assert "lost the session of receiver all" in rig.warnings()
        assert rig.backend.get("/v1/ingest")["services"][0]["figures"]["sessions_lost"] == 1


@pytest.mark.parametrize("rig", ["mosquitto"], indirect=True)
def test_gateway_reports_outlast_a_restart_and_are_never_throttled(rig):
    pack, count = rig.backend.enrol(cells=1), 1500  # past the 1,000 that brokers queue by default
    with rig.running():
        pass
    topic = f"gbt32960/{pack['id']}/upstream/info"
    rig.publish([(topic, report(voltages([2500 + number]), second=number % 60)) for number in range(count)])
    with rig.running(rate=RateLimit(0.1, 10)):
        wait_for(lambda: rig.stored(pack) == count, 90)


def test_a_broker_that_asks_for_a_client_certificate_gets_one(backend, program, tmp_path):
    authority = trustme.CA()
    ours, theirs = authority.issue_cert("cellfleet.example"), authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    theirs.private_key_and_cert_chain_pem.write_to_path(server := tmp_path / "server.pem")
    ours.cert_chain_pems[0].write_to_path(cert := tmp_path / "cert.pem")
    ours.private_key_pem.write_to_path(key := tmp_path / "key.pem")
    tls = f"cafile {ca}\ncertfile {server}\nkeyfile {server}\nrequire_certificate true\n"
    with own_broker("mosquitto", program, tmp_path, tls) as plain:
        url = f"mqtts://127.0.0.1:{plain.port}"
        broker = Settings(mqtt_url=url, mqtt_ca_file=ca, mqtt_cert_file=cert, mqtt_key_file=key).broker()
        with pytest.raises(OSError):
            Link(replace(broker, cert_file=None, key_file=None), "without")
        with pytest.raises(InputError, match="its own key"):
            Link(replace(broker, key_file=server), "mismatched")
        rig, pack = Rig(backend, broker), backend.enrol()
        with rig.running():
            rig.send(pack)
            wait_for(lambda: rig.stored(pack), 30)
            assert "set it there" in backend.http.post(f"/v1/packs/{pack['id']}/credential").json()["warning"]
