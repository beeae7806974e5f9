"""Postgres as others run it: with TLS, other schemas, few rights, a pooler and failovers."""

import contextlib
import os
import pwd
import re
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import trustme
import zstandard
from alembic.script import ScriptDirectory
from sqlalchemy import make_url

from cellfleet import migrations
from cellfleet.app.embedded.files import free_port
from cellfleet.app.embedded.postgres import program as packaged
from cellfleet.app.embedded.supervisor import Child, Supervisor
from cellfleet.app.services import backups
from cellfleet.estimators.core.errors import InputError
from cellfleet.migrations import migrate
from cellfleet.store.database import connect, has_tables, is_reachable, run
from tests.conftest import InProcess
from tests.drives import assert_history_equals, days_of_use, estimated_offline
from tests.ingest.formats.test_frames import EXAMPLE
from tests.servers import Server, Vehicle, payload_of, running_postgres, wait_for
from tests.store.test_oldest_postgres import PROGRAMS

RELEASED = Path(__file__).parents[1] / "released/0.1.0/backup.sql.zst"


def sql(url, statement):
    engine = connect(url)
    with engine.begin() as connection:
        result = connection.exec_driver_sql(statement)
        value = result.scalar() if result.returns_rows else None
    engine.dispose()
    return value


@pytest.fixture
def new_user(new_database):
    """The URL of an empty database for a user without special rights, who may own a schema in it."""

    def make(schema=None):
        url, name = new_database("template0"), f"user_{secrets.token_hex(4)}"
        sql(url, f"CREATE USER {name} PASSWORD 'for-tests'")
        if schema:
            sql(url, f'CREATE SCHEMA "{schema}" AUTHORIZATION {name}; ALTER USER {name} SET search_path = "{schema}"')
        return make_url(url).set(username=name, password="for-tests").render_as_string(False)

    return make


@contextlib.contextmanager
def backend_at(url):
    backend = InProcess(url)
    with backend.http:
        yield backend
    backend.engine.dispose()


def as_pg_dump_sees(url):
    command = [packaged("pg_dump"), "--no-owner", "--exclude-table-data=services", "--restrict-key=same", url]
    script = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sorted(re.sub(r"CONSTRAINT \w+ NOT NULL", "NOT NULL", script).splitlines())  # only version 18 names these


@pytest.mark.parametrize("loader", ["restore", "psql"])
def test_a_restored_database_is_the_same_to_pg_dump(new_database, tmp_path, loader):
    source, target, file = new_database("template0"), new_database("template0"), tmp_path / "fleet.sql.zst"
    backups.restore(source, RELEASED)
    with backend_at(source) as backend:
        pack = backend.enrol(name="Müller's \\. 100% :van")
        backend.send(pack, days_of_use(1))
        backend.http.post(f"/v1/packs/{pack['id']}/telemetry", content=b"set aside")
    backups.back_up(source, file)
    if loader == "restore":
        backups.restore(target, file)
    else:
        script = zstandard.open(file).read()
        subprocess.run([packaged("psql"), "-qX", "--set=ON_ERROR_STOP=1", target], input=script, check=True)
    assert as_pg_dump_sees(target) == as_pg_dump_sees(source)


def test_backups_move_between_schemas(new_user, new_database, cellfleet, tmp_path):
    source, file = new_user("Fleet data"), tmp_path / "fleet.sql.zst"
    released = backups.restore(source, RELEASED)
    said = cellfleet("backup", file, env={"CELLFLEET_DATABASE_URL": source}).stdout
    assert released["packs"] and f"holds {released['packs']} pack(s)" in said
    for target in (new_user("other"), new_database("template0")):
        backups.restore(target, file)
        assert sql(target, "SELECT count(*) FROM frames") == sql(source, "SELECT count(*) FROM frames") > 0
        with pytest.raises(InputError, match="not empty"):
            backups.restore(target, file)


def test_another_programs_table_in_the_schema_spoils_no_backup(new_database, tmp_path):
    source, target, file = new_database(), new_database("template0"), tmp_path / "fleet.sql.zst"
    sql(
        source,
        """CREATE TYPE shift AS ENUM ('early');
        CREATE FUNCTION seven() RETURNS int IMMUTABLE RETURN 7;
        CREATE TABLE "Drivers" (id serial PRIMARY KEY, shift shift DEFAULT 'early', days int DEFAULT seven());
        CREATE INDEX ON "Drivers" ((days + seven()));
        INSERT INTO "Drivers" DEFAULT VALUES""",
    )
    backups.back_up(source, file)
    backups.restore(target, file)
    assert sql(target, 'SELECT concat(id, shift, days) FROM "Drivers"') == "1early7"
    assert sql(target, 'INSERT INTO "Drivers" DEFAULT VALUES RETURNING id') == 2


def test_no_backup_is_written_without_the_data(new_database, tmp_path):
    with pytest.raises(InputError, match="no cellfleet tables"):
        backups.back_up(new_database("template0"), tmp_path / "fleet.sql.zst")
    with pytest.raises(InputError, match="cannot use the database"):
        backups.back_up(f"postgresql://nobody@127.0.0.1:{free_port()}/none", tmp_path / "fleet.sql.zst")
    assert not list(tmp_path.iterdir())


def test_a_backup_that_lacks_rows_or_all_its_tables_is_not_restored(new_database, tmp_path):
    source, target, file = new_database(), new_database("template0"), tmp_path / "fleet.sql.zst"
    sql(source, "INSERT INTO fleets VALUES ('north'), ('south')")
    backups.back_up(source, file)
    lacking = b"".join(line for line in zstandard.open(file).read().splitlines(True) if not line.startswith(b"north"))
    empty = subprocess.run([packaged("pg_dump"), "--schema=public", "-Ox", target], capture_output=True).stdout
    for script, cause in ((lacking, "1 of the 2 rows of the table fleets"), (empty, "no cellfleet data")):
        file.write_bytes(zstandard.compress(script))
        with pytest.raises(InputError, match=cause):
            backups.restore(target, file)
    with connect(target).connect() as connection:
        assert not has_tables(connection)


def test_a_start_does_without_alembic_only_at_the_newest_revision(new_database):
    assert migrations.newest_revision() == ScriptDirectory(migrations.__path__[0]).get_current_head()
    sql(url := new_database(), "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="from a newer cellfleet"):
        migrate(connect(url))


def test_a_database_that_cannot_take_the_tables_is_refused_with_the_remedy(new_user, new_database):
    without_rights, taken = new_user(), new_database("template0")
    sql(taken, "CREATE TABLE events ()")
    for url, remedy in (
        (without_rights, "permission denied for schema public; .* CREATE"),
        (taken + "?options=-csearch_path%3Dmissing", "create the schema"),
        (taken, '"events" already exists; .* of its own'),
    ):
        with pytest.raises(InputError, match=remedy):
            migrate(connect(url))
    with pytest.raises(InputError, match="permission denied"):
        backups.restore(without_rights, RELEASED)


@pytest.fixture(scope="module")
def only_tls():
    """Debian's Postgres, which refuses all that is not TLS. Gives its URL and its authority's certificate."""
    if not PROGRAMS.exists():
        pytest.skip("postgresql-15 is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder, authority = Path(name), trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
        (folder / "server.pem").chmod(0o600)
        (folder / "hba").write_text("hostssl all all 127.0.0.1/32 scram-sha-256\n")
        if os.geteuid() == 0:
            for path in (folder, *folder.iterdir()):
                os.chown(path, pwd.getpwnam("nobody").pw_uid, -1)
        flags = [f"--ssl_{part}_file={folder}/server.pem" for part in ("cert", "key")]
        with running_postgres(PROGRAMS, "--ssl=on", f"--hba_file={folder}/hba", *flags) as url:
            yield url, folder / "ca.pem"


def test_backup_and_restore_go_over_tls(only_tls, tmp_path):
    url = "{}?sslmode=verify-full&sslrootcert={}".format(*only_tls)
    assert not is_reachable(f"{only_tls[0]}?sslmode=disable")
    restored = backups.restore(url, RELEASED)
    assert backups.back_up(url, tmp_path / "fleet.sql.zst")["packs"] == restored["packs"] > 0


def test_a_home_folder_that_is_hidden_does_not_cost_tls(only_tls, tmp_path):
    (tmp_path / "home").mkdir(mode=0)
    script = f"""
import os, sys
from cellfleet.store.database import connect
connect(sys.argv[1]).connect()  # imports all that is needed, while it can be read
os.environ["HOME"] = sys.argv[2]
if os.geteuid() == 0:
    os.seteuid({pwd.getpwnam("nobody").pw_uid})
connect(sys.argv[1]).connect()
"""
    subprocess.run([sys.executable, "-c", script, only_tls[0], tmp_path / "home"], check=True)
    (tmp_path / "home").rmdir()


@contextlib.contextmanager
def pgbouncer(binary, url, folder):
    """In transaction mode, with otherwise its defaults. Gives the URL through it."""
    direct, port = make_url(url), free_port()
    folder.mkdir()
    (folder / "users").write_text(f'"{direct.username}" "{direct.password}"\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={direct.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
    )
    folder.chmod(0o755)
    options = {"cwd": folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})  # it refuses root
    pooled = direct.set(port=port).render_as_string(False)
    with Supervisor(folder) as supervisor:
        supervisor.add(Child("pgbouncer", [binary, "pgbouncer.ini"], options, folder / "log"))
        wait_for(lambda: is_reachable(pooled), 30, "PgBouncer")
        yield pooled


def test_all_works_behind_pgbouncer_and_leaves_nothing_in_its_sessions(program, new_database, tmp_path):
    samples, direct, file = days_of_use(2), new_database("template0"), tmp_path / "fleet.sql.zst"
    with pgbouncer(program("pgbouncer"), direct, tmp_path / "pooler") as url:
        backups.restore(url, RELEASED)
        with Server(tmp_path, database_url=url) as server:
            pack = server.enrol()
            server.publish(pack, samples[500:])
            assert backups.back_up(url, file) and backups.back_up(url, file)
            server.publish(pack, samples[:500])
            server.settle(pack)
            assert_history_equals(server, pack, estimated_offline(samples))
        assert sql(url, "SHOW jit") == sql(direct, "SHOW jit") == "off"
        with contextlib.closing(connect(url).raw_connection()) as bare:
            left = bare.cursor().execute("SELECT name FROM pg_settings WHERE source = 'session'").fetchall()
            assert {name for (name,) in left} <= {"application_name", "client_encoding", "DateStyle", "TimeZone"}
    assert "waiting for the database" not in server.log.read_text()


def test_ingest_goes_on_by_itself_after_the_database_was_read_only(postgres, new_database, tmp_path):
    url = new_database()
    name = make_url(url).database
    with Server(tmp_path, database_url=url) as server, postgres.connect() as admin:
        pack, processes = server.enrol(), server.children()
        with Vehicle(server.mqtt_url, pack["mqtt"]) as vehicle:
            # As in a failover: the sessions are cut, and those opened next stay read-only for good.
            run(admin, f"ALTER DATABASE {name} SET default_transaction_read_only = on")
            run(admin, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = :name", name=name)
            wait_for(lambda: "read-only" in server.http.get("/readyz").text, 30)
            vehicle.client.publish(pack["mqtt"]["topic"], payload_of(EXAMPLE), 1).wait_for_publish(30)
            refused = server.http.post(f"/v1/packs/{pack['id']}/telemetry", json=EXAMPLE)
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "5")
            assert server.get(f"/v1/packs/{pack['id']}")["samples_stored"] == 0
            wait_for(lambda: "frames wait in the broker" in server.log.read_text(), 30)
        run(admin, f"ALTER DATABASE {name} RESET default_transaction_read_only")
        wait_for(lambda: server.settle(pack)["samples_stored"] == 2, 60)
        wait_for(server.is_ready, 30)
        assert server.enrol() and server.children() == processes


def test_of_several_hosts_the_one_that_takes_writes_is_used(only_tls, new_database):
    standby, primary = make_url(only_tls[0]), make_url(new_database())
    login = f"user_{secrets.token_hex(4)}"
    for url in (standby, primary):
        sql(url.render_as_string(False), f"CREATE USER {login} PASSWORD 'for-tests'")
    sql(only_tls[0], f"ALTER USER {login} SET default_transaction_read_only = on")
    both = f"postgresql://{login}:for-tests@/postgres?host=127.0.0.1:{standby.port}&host=127.0.0.1:{primary.port}"
    assert sql(both, "SELECT inet_server_port()") == primary.port
