"""No container engine is needed: each service's own command and settings run as plain processes."""

import configparser
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import typer
import yaml

from cellfleet.app import cli
from cellfleet.app.embedded.broker_config import Nats
from cellfleet.app.embedded.files import free_port, is_free
from cellfleet.app.embedded.postgres import Postgres
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.settings import Settings
from cellfleet.store.database import is_reachable, run
from tests.ingest.formats.test_frames import EXAMPLE
from tests.servers import ADMIN_KEY, Backend, Server, clean_environment, wait_for

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SECRETS = {"POSTGRES_PASSWORD": "for-postgres", "BROKER_PASSWORD": "for-the-broker", "CELLFLEET_ADMIN_KEY": ADMIN_KEY}


def compose_config(program, secrets, folder):
    (folder / "empty.env").touch()
    command = [program("docker-compose"), f"--env-file={folder / 'empty.env'}", "--profile=simulator", "config"]
    return subprocess.run(command, cwd=ROOT, env=clean_environment() | secrets, capture_output=True, text=True)


@pytest.mark.parametrize("lacking", SECRETS)
def test_compose_has_no_default_password(program, lacking, tmp_path):
    done = compose_config(program, {name: value for name, value in SECRETS.items() if name != lacking}, tmp_path)
    assert done.returncode
    assert "set it in .env" in done.stderr


def test_one_compose_service_builds_the_image_and_the_others_wait_for_it(program, tmp_path):
    services = yaml.safe_load(compose_config(program, SECRETS, tmp_path).stdout)["services"]
    assert [name for name, service in services.items() if "build" in service] == ["migrate"]
    for name in services.keys() - {"migrate", "postgres"}:
        assert services[name]["image"] == services["migrate"]["image"]
        assert services[name]["depends_on"].keys() & {"migrate", "api"}


def test_compose_hands_the_mail_settings_to_the_services_that_send_mail(program, tmp_path):
    mail = {
        "CELLFLEET_PUBLIC_URL": "https://fleet.example",
        "CELLFLEET_SMTP_URL": "smtp://mail.example",
        "CELLFLEET_MAIL_FROM": "cellfleet@fleet.example",
    }
    services = yaml.safe_load(compose_config(program, SECRETS | mail, tmp_path).stdout)["services"]
    for name in ("api", "worker"):
        assert mail.items() <= services[name]["environment"].items()


def test_each_compose_service_runs_with_its_own_command_and_settings(program, tmp_path):
    services = yaml.safe_load(compose_config(program, SECRETS, tmp_path).stdout)["services"]
    (tmp_path / "database-password").write_text(services["postgres"]["environment"]["POSTGRES_PASSWORD"])
    postgres, http_port, mqtt_port = Postgres(tmp_path), free_port(), free_port()
    places = {
        "postgres:5432/cellfleet": postgres.url.partition("@")[2],
        "broker:1883": f"127.0.0.1:{mqtt_port}",
        "api:8000": f"127.0.0.1:{http_port}",
        "0.0.0.0": "127.0.0.1",
        "/var/lib/cellfleet": str(tmp_path),
    }

    def here(text):
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    def child(name, *more):
        own = {"CELLFLEET_HTTP_PORT": http_port, "CELLFLEET_MQTT_PORT": mqtt_port, "CELLFLEET_DATA_DIR": tmp_path}
        environment = {key: here(str(value)) for key, value in (services[name]["environment"] | own).items()}
        command = [sys.executable, "-m", "cellfleet", *map(here, services[name]["command"]), *more]
        return Child(name, command, {"env": clean_environment() | environment}, tmp_path / f"{name}.log")

    backend = Backend()
    headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
    backend.http = httpx.Client(base_url=f"http://127.0.0.1:{http_port}", headers=headers, trust_env=False, timeout=60)
    with Supervisor(tmp_path) as supervisor, backend.http:
        database = postgres.child()
        database.command = [*database.command, *services["postgres"]["command"][1:]]
        supervisor.add(database)
        wait_for(lambda: is_reachable(postgres.url))
        assert supervisor.add(child("migrate")).process.wait(120) == 0
        for name in ("broker", "receiver", "worker", "api"):
            supervisor.add(child(name))
        check = [sys.executable, *services["api"]["healthcheck"]["test"][2:]]
        check[-1] = check[-1].replace(":8000", f":{http_port}")
        wait_for(
            lambda: not is_free("127.0.0.1", http_port) and not subprocess.run(check, capture_output=True).returncode
        )
        supervisor.add(child("simulator", "--days=1"))
        wait_for(lambda: any(pack["soc"] for pack in backend.get("/v1/packs")["items"]), 300, "estimates")
    assert {each.name for each in supervisor.children} == {*services}
    assert {each.process.returncode for each in supervisor.children} <= {0, -15}  # uvicorn ends by its signal


def assert_is_a_command(arguments):
    group = typer.main.get_group(cli.app)
    group.get_command(None, arguments[0]).make_context(arguments[0], arguments[1:])


def test_kubernetes_systemd_and_the_image_name_real_commands_and_settings():
    manifests = [each for path in DEPLOY.glob("kubernetes/*.yaml") for each in yaml.safe_load_all(path.read_text())]
    pods = [each["spec"]["template"]["spec"] for each in manifests if each["kind"] in ("Deployment", "StatefulSet")]
    assert sorted(pod["containers"][0]["args"][0] for pod in pods) == ["api", "broker", "receiver", "worker"]
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"]
        assert_is_a_command(pod["containers"][0]["args"])
    for path in DEPLOY.glob("systemd/*.service"):
        unit = configparser.ConfigParser(interpolation=None, strict=False)
        unit.read(path)
        assert f"\nEnvironment=HOME=/var/lib/{unit['Service']['StateDirectory']}\n" in path.read_text()
        assert_is_a_command(shlex.split(unit["Service"]["ExecStart"].replace("%i", "worker"))[1:])
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert_is_a_command(json.loads(re.search(r"^CMD (.*)", dockerfile, re.MULTILINE)[1]))
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    text = "".join(path.read_text() for path in DEPLOY.rglob("*") if path.is_file())
    assert {name.lower() for name in re.findall(r"CELLFLEET_([A-Z_]+)", text)} <= set(Settings.model_fields)


def test_the_grafana_dashboard_asks_for_metrics_that_exist(server):
    server.publish(server.enrol(), EXAMPLE)
    wanted = set(re.findall(r"cellfleet_\w+", (DEPLOY / "grafana.json").read_text()))
    assert len(wanted) > 10
    wait_for(lambda: wanted <= set(re.findall(r"^\w+", server.http.get("/metrics").text, re.MULTILINE)), 30)


def test_every_key_of_a_sharded_table_leads_with_the_pack(backend):
    sharded = re.findall(r"create_distributed_table\('(\w+)'", (DEPLOY / "citus.sql").read_text())
    with backend.engine.connect() as connection:
        query = "SELECT tablename, indexdef FROM pg_indexes WHERE tablename = ANY(:tables)"
        indexes = run(connection, query, tables=sharded).all()
    assert {table for table, _ in indexes} == set(sharded)
    assert all("btree (pack_id" in definition for _, definition in indexes)


@pytest.mark.parametrize("engine", ["nats", "mosquitto"])
def test_the_backend_works_with_a_broker_of_your_own(engine, program, new_database, tmp_path):
    port = free_port()
    text = (DEPLOY / f"brokers/{engine}.conf").read_text().replace("1883", str(port)).replace("4222", "-1")
    text = text.replace("/etc/mosquitto/mosquitto.acl", str(DEPLOY / "brokers/mosquitto.acl"))
    text = re.sub(r"/var/lib/\w+|/etc/mosquitto", str(tmp_path), text)
    passwords = {"cellfleet.backend": "for-the-backend", "van-17": "for-the-van"}
    if engine == "nats":
        binary = Nats(tmp_path, Settings(), "").command()[0]
    else:
        binary, text = program("mosquitto"), text + "user root\n"
        (tmp_path / "passwords").touch()
        for login in passwords.items():
            subprocess.run([program("mosquitto_passwd"), "-b", tmp_path / "passwords", *login], check=True)
    (tmp_path / "broker.conf").write_text(text)
    environment = dict(zip(("BACKEND_PASSWORD", "VAN_17_PASSWORD"), passwords.values(), strict=True))
    urls = {
        "database_url": new_database("template0"),
        "mqtt_url": f"mqtt://cellfleet.backend:for-the-backend@127.0.0.1:{port}",
    }
    with Supervisor(tmp_path) as supervisor:
        supervisor.add(Child(engine, [binary, "-c", tmp_path / "broker.conf"], {"env": environment}))
        with Server(tmp_path / "server", **urls) as server:
            assert set(server.children()) == {"receiver", "worker-1", "api"}
            server.mqtt_url, pack = f"mqtt://127.0.0.1:{port}", server.enrol(id="van-17")
            server.publish({"mqtt": pack["mqtt"] | {"password": passwords["van-17"]}}, EXAMPLE)
            assert server.settle(pack)["samples_stored"] == 2
            revoked = server.http.delete("/v1/packs/van-17/credential")
            assert revoked.status_code == 204 and "remove the user van-17 there" in revoked.headers["Cellfleet-Warning"]
