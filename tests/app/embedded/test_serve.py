"""`cellfleet serve` and `cellfleet demo` as processes."""

import os
import signal
import socket
import stat

import psutil
import pytest

from cellfleet.app.embedded.supervisor import is_running
from tests.drives import assert_history_equals, cut, days_of_use, estimated_offline
from tests.servers import ADMIN_KEY, Server, wait_for


def descendants(server):
    return [process.pid for process in psutil.Process(server.process.pid).children(recursive=True)]


def test_serve_survives_its_children_and_its_own_death_and_leaves_nothing_behind(tmp_path, cellfleet):
    samples = days_of_use(3)[:900]
    first, second, third = cut(samples, 300)
    with Server(tmp_path) as server:
        pack = server.enrol()
        server.publish(pack, first)
        refused = cellfleet("serve", "--data-dir", server.data_dir, check=False)
        assert "another cellfleet is using" in refused.stderr

        before = server.children()
        for name in ("postgres", "broker", "receiver", "worker-1", "api"):
            os.kill(before[name], signal.SIGKILL)
        wait_for(
            lambda: len(server.children()) == len(before) and not set(server.children().items()) & set(before.items())
        )
        wait_for(server.is_ready)
        server.publish(pack, second)

        orphans = descendants(server)
        server.stop(signal.SIGKILL)
        server.start()
        wait_for(lambda: not any(map(is_running, orphans)), what="the orphans to end")
        server.publish(pack, third)
        assert server.settle(pack)["samples_stored"] == 900
        assert_history_equals(server, pack, estimated_offline(samples))

        started = descendants(server)
        assert server.stop(signal.SIGINT) == 0
        assert not any(map(is_running, started))


def test_a_taken_port_is_named(tmp_path, cellfleet):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = cellfleet("serve", "--data-dir", tmp_path, "--http-port", port, check=False)
    assert done.returncode == 1
    assert f"cannot listen on 127.0.0.1:{port}; choose another with --http-port" in done.stderr


@pytest.mark.parametrize("command", ["api", "receiver", "worker"])
def test_a_service_alone_names_the_setting_that_it_lacks(cellfleet, command):
    done = cellfleet(command, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("cellfleet: set CELLFLEET_")


def test_everything_listens_on_loopback_only(server):
    listening = [
        connection.laddr.ip
        for pid in server.children().values()
        for connection in psutil.Process(pid).net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert len(listening) >= 3
    assert set(listening) == {"127.0.0.1"}


def test_secrets_stay_out_of_logs_and_command_lines_and_their_files_are_private(server):
    pack, key = server.enrol(), server.key("viewer")["Authorization"].split()[1]
    server.publish(pack, b"junk")
    files = [path for path in server.data_dir.rglob("*") if path.is_file()]
    assert not [path for path in [server.data_dir, *files] if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO)]
    own = [(server.data_dir / name).read_text().strip() for name in ("database-password", "broker-password")]
    visible = "".join(path.read_text() for path in [server.log, *server.data_dir.rglob("*.log")])
    visible += "".join(" ".join(psutil.Process(pid).cmdline()) for pid in server.children().values())
    visible += (server.data_dir / "broker/nats.conf").read_text()
    assert not [secret for secret in (ADMIN_KEY, key, pack["mqtt"]["password"], *own) if secret in visible]


def test_metrics_count_the_frames_of_other_processes(server):
    server.publish(server.enrol(), days_of_use(1)[:5])
    wait_for(lambda: "cellfleet_receiver_frames_stored_total{" in server.http.get("/metrics").text)
    assert "cellfleet_receivers 1.0" in server.http.get("/metrics").text


def test_the_demo_shows_history_and_finds_it_again(tmp_path):
    def stored():
        return sum(pack["samples_stored"] for pack in demo.get("/v1/packs")["items"])

    with Server(tmp_path, "demo") as demo:
        wait_for(lambda: "history?points=5" in demo.log.read_text())
        example = demo.log.read_text().split(f'"{demo.url}')[1].split('"')[0]
        wait_for(lambda: len(demo.http.get(example).json().get("items", [])) == 5, 300, "the demo's history")
        before, started = stored(), descendants(demo)
        assert demo.stop(signal.SIGINT) == 0
        assert not any(map(is_running, started))
        assert demo.start().get(example)["items"]
        assert stored() >= before
