"""While the backend cannot keep a frame it says so, and afterwards it recovers by itself."""

import contextlib
import errno
import os
import subprocess
from urllib.parse import urlsplit

import pytest

from cellfleet.vehicle import Broker, Unit
from tests.drives import assert_history_equals, cut, days_of_use, estimated_offline
from tests.faults.proxy import Switch
from tests.servers import Server, payload_of, wait_for


def unit_of(server, pack, folder):
    broker = Broker("127.0.0.1", server.mqtt_port, False, pack["mqtt"]["username"], pack["mqtt"]["password"])
    return Unit(folder / "spool", broker, pack["mqtt"]["topic"], frame_s=0, receipt_timeout_s=3)


def post(server, pack, frame):
    return server.http.post(f"/v1/packs/{pack['id']}/telemetry", content=payload_of(frame))


def assert_recovers(server, pack, unit, samples):
    wait_for(lambda: unit.flush(0.5), 200, "the receipts")
    wait_for(lambda: server.is_ready() and server.get(f"/v1/packs/{pack['id']}")["frames_pending"] == 0)
    assert server.settle(pack)["samples_stored"] == len(samples)
    assert_history_equals(server, pack, estimated_offline(samples))


def test_a_database_outage_pushes_back_and_then_recovers(new_database, tmp_path):
    samples, url = days_of_use(1)[:600], new_database()
    port = urlsplit(url).port
    with (
        contextlib.closing(Switch(port)) as switch,
        Server(tmp_path, database_url=url.replace(f":{port}/", f":{switch.port}/")) as server,
        unit_of(server, pack := server.enrol(), tmp_path) as unit,
    ):
        server.publish(pack, samples[:100])
        switch.is_on = False
        switch.reset()
        unit.add(samples[100:])
        refused = post(server, pack, samples[100:])
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "5")
        assert server.http.get("/readyz").status_code == 503
        assert not unit.flush(2)
        switch.is_on = True
        assert_recovers(server, pack, unit, samples)


@pytest.fixture
def small_disk(tmp_path, program):
    folder = tmp_path / "server/data"
    folder.mkdir(parents=True)
    mount = [program("mount"), "-t", "tmpfs", "-o", "size=400m,mode=700", "tmpfs", folder]
    if os.geteuid() != 0 or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted without root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(path):
    with pytest.raises(OSError) as raised, path.open("ab", buffering=0) as ballast:
        while True:
            ballast.write(bytes(1 << 20))
    assert raised.value.errno == errno.ENOSPC


def test_a_full_disk_pushes_back_and_then_recovers(small_disk, tmp_path):
    samples = days_of_use(9)
    first, *others = cut(samples, 100)
    with Server(small_disk.parent) as server, unit_of(server, pack := server.enrol(), tmp_path) as unit:
        server.publish(pack, first)
        server.settle(pack)
        fill(small_disk / "ballast")
        for frame in others:
            unit.add(frame)
        assert not unit.flush(3)
        assert post(server, pack, samples).status_code == 503
        wait_for(lambda: server.http.get("/readyz").status_code == 503, 30, "readiness to end")
        (small_disk / "ballast").unlink()
        assert_recovers(server, pack, unit, samples)
