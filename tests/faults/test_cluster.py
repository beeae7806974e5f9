"""Three workers and two receivers on a NATS cluster of three nodes, which loses one."""

import contextlib
import itertools
import sys

import httpx
import psutil
import pytest

from cellfleet.app.embedded.broker import BACKEND_USER
from cellfleet.app.embedded.broker_config import Cluster
from cellfleet.app.embedded.files import free_port, is_free
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.ingest.receiving.links import Link
from cellfleet.vehicle import Broker, Unit
from tests.drives import assert_history_equals, cut, days_of_use, estimated_offline
from tests.faults.proxy import Proxy
from tests.ingest.translating.stand_ins import connected
from tests.servers import ADMIN_KEY, Backend, clean_environment, wait_for


class Balancer(Proxy):
    """Gives each new connection to the next node, as a load balancer does."""

    def __init__(self, ports):
        super().__init__(ports[0])
        self._ports = itertools.cycle(ports)

    def _carry(self, client):
        self._target = ("127.0.0.1", next(self._ports))
        super()._carry(client)


def test_a_cluster_that_loses_a_node_loses_no_sample(new_database, tmp_path):
    mqtt_ports, peer_ports, http_port = [free_port() for _ in range(3)], [free_port() for _ in range(3)], free_port()
    samples = days_of_use(2)
    frames = cut(samples, 20)
    with contextlib.ExitStack() as stack:
        balancer = stack.enter_context(contextlib.closing(Balancer(mqtt_ports)))
        supervisor = stack.enter_context(Supervisor(tmp_path))
        environment = clean_environment() | {
            "CELLFLEET_ADMIN_KEY": ADMIN_KEY,
            "CELLFLEET_DATABASE_URL": new_database(),
            "CELLFLEET_MQTT_URL": f"mqtt://{BACKEND_USER}:password-for-tests@127.0.0.1:{balancer.port}",
        }

        def start(name, *arguments):
            command = [sys.executable, "-m", "cellfleet", *arguments]
            return supervisor.add(Child(name, command, {"env": environment}, tmp_path / f"{name}.log"))

        peers, nodes = [f"--peer=127.0.0.1:{port}" for port in peer_ports], []
        for number, (mqtt_port, peer_port) in enumerate(zip(mqtt_ports, peer_ports, strict=True)):
            own = [f"--data-dir={tmp_path / str(number)}", f"--mqtt-port={mqtt_port}", f"--cluster-port={peer_port}"]
            nodes.append(start(f"node-{number}", "broker", *own, *peers[:number], *peers[number + 1 :]))
        for fleet in ("north", "south"):
            start(fleet, "receiver", "--fleet", fleet)
        for number in range(3):
            start(f"worker-{number}", "worker")
        start("api", "api", f"--http-port={http_port}")

        backend, headers = Backend(), {"Authorization": f"Bearer {ADMIN_KEY}"}
        url = f"http://127.0.0.1:{http_port}"
        backend.http = stack.enter_context(httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False))
        wait_for(lambda: not is_free("127.0.0.1", http_port), 300)
        wait_for(lambda: [backend.get("/v1/ingest")[kind] for kind in ("receivers", "workers")] == [2, 3], 300)

        packs, units = [backend.enrol(fleet=fleet) for fleet in ("north", "south") * 3], []
        for pack in packs:
            broker = Broker("127.0.0.1", balancer.port, False, pack["mqtt"]["username"], pack["mqtt"]["password"])
            spool = tmp_path / f"{pack['id']}.spool"
            units.append(
                stack.enter_context(Unit(spool, broker, pack["mqtt"]["topic"], frame_s=0, receipt_timeout_s=3))
            )

        assert_rotation_holds(backend, mqtt_ports)
        keeper = psutil.Process(nodes[0].process.pid)
        keeper.suspend()  # its node can let nobody in, and the others do not need it
        try:
            for port in mqtt_ports[1:]:
                with connected(port, packs[0]["mqtt"]):
                    pass
        finally:
            keeper.resume()

        for number, frame in enumerate(frames):
            for unit in units:
                unit.add(frame)
            if number == len(frames) // 3:
                wait_for(lambda: all(unit.flush(0.2) for unit in units), 200, "receipts from the whole cluster")
            if number == len(frames) // 2:
                for process in [*keeper.children(), keeper]:
                    process.kill()
        wait_for(lambda: all(unit.flush(0.2) for unit in units), 200, "receipts from the two nodes left")
        expected = estimated_offline(samples)
        for pack in packs:
            assert backend.settle(pack)["samples_stored"] == len(samples)
            assert_history_equals(backend, pack, expected)
        assert_rotation_holds(backend, mqtt_ports[1:])


def assert_rotation_holds(backend, ports):
    pack = backend.enrol(fleet="north")
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(connected(port, pack["mqtt"])) for port in ports]
        rotated = backend.http.post(f"/v1/packs/{pack['id']}/credential").json()
        for port in ports:
            with pytest.raises(ConnectionRefusedError), connected(port, pack["mqtt"]):
                pass
            with connected(port, rotated):
                pass
        wait_for(lambda: not any(client.is_connected() for client in clients), 10, "the old connections to be cut")


@pytest.mark.parametrize(
    ("peers", "replicas"),
    [
        (["127.0.0.1:6223", "127.0.0.1:6224"], 3),
        (["127.0.0.1:6222", "127.0.0.1:6223", "127.0.0.1:6224"], 3),
        (["localhost:6222", "localhost:6223"], 2),
        ([f"127.0.0.1:{port}" for port in range(6222, 6227)], 3),
    ],
)
def test_replicas_do_not_depend_on_whether_a_node_names_itself(peers, replicas):
    assert Cluster.among(6222, peers, "").replicas == replicas


def test_a_cluster_that_was_made_with_two_replicas_gets_a_third(new_database, tmp_path):
    mqtt_ports, peer_ports = [free_port() for _ in range(3)], [free_port() for _ in range(3)]
    url = f"mqtt://{BACKEND_USER}:password-for-tests@127.0.0.1:{mqtt_ports[0]}"
    environment = clean_environment() | {"CELLFLEET_DATABASE_URL": new_database(), "CELLFLEET_MQTT_URL": url}

    def nodes_with_the_frames():
        return len(list(tmp_path.glob("*/broker/jetstream/$G/streams/$MQTT_msgs")))

    for flags, copies in ((["--replicas=2"], 2), ([], 3)):
        with Supervisor(tmp_path) as supervisor:
            for number, (mqtt_port, own) in enumerate(zip(mqtt_ports, peer_ports, strict=True)):
                command = [sys.executable, "-m", "cellfleet", "broker", f"--data-dir={tmp_path / str(number)}", *flags]
                command += [f"--mqtt-port={mqtt_port}", f"--cluster-port={own}"]
                command += [f"--peer=127.0.0.1:{port}" for port in peer_ports if port != own]
                supervisor.add(Child(str(number), command, {"env": environment}, tmp_path / f"{number}.log"))
            wait_for(lambda copies=copies: nodes_with_the_frames() == copies and accepts(url), 120, "the replicas")


def accepts(url):
    with contextlib.suppress(OSError):
        Link(Broker.from_url(url), "asking", clean_session=True).close()
        return True
