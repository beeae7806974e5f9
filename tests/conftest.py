import contextlib
import gc
import os
import secrets
import shutil
from pathlib import Path

import pytest
from fastapi.testclient import TestClient
from hypothesis import settings

from cellfleet.app.api.application import create_app
from cellfleet.app.settings import Settings
from cellfleet.ingest.estimating import runs
from cellfleet.ingest.estimating.worker import Worker
from cellfleet.migrations import migrate
from cellfleet.store.database import connect, run
from tests import servers
from tests.command_line import run_command
from tests.servers import ADMIN_KEY, Backend, Server, running_postgres

# The settings of whoever runs the tests may name a real database.
for _name in [name for name in os.environ if name.startswith("CELLFLEET_") and name != "CELLFLEET_DATA"]:
    del os.environ[_name]
os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
gc.set_threshold(200_000)  # as the command line does
servers.longest_poll_s = 0.5

_SHARED_SERVER = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail each test that would be skipped")
    parser.addoption("--postgres-bin", type=Path, help="the programs of a Postgres to use in place of the embedded one")


def _group(item):
    """The tests of a group run one after another in one process. Those of the shared server make two groups."""
    if "shared_server" not in item.fixturenames:
        return item.nodeid.partition("::")[0]
    return "pages" if "page" in item.fixturenames else "server"


def pytest_collection_modifyitems(items):
    """The long groups go first, or one process would finish them alone."""
    first = ("pages", "server", "tests/faults", "tests/deploy", "tests/released", "tests/app/embedded")
    first += ("tests/app/api/test_openapi", "tests/app/commands", "tests/store", "tests/ingest")
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
    items.sort(key=lambda item: [not _group(item).startswith(start) for start in first])


def pytest_collection_finish():
    gc.freeze()  # all that was imported stays, and need not be walked again


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item, nextitem):
    """Even an idle server takes a tenth of a core, so it ends with the last test that needs it."""
    try:
        return (yield)
    finally:
        shared = item.config.stash.get(_SHARED_SERVER, None)
        if shared and nextitem and "shared_server" not in nextitem.fixturenames:
            shared.close()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def data_dir():
    """The folder of measured data."""
    if not os.environ.get("CELLFLEET_DATA"):
        pytest.skip("set CELLFLEET_DATA to the folder of measured data")
    return Path(os.environ["CELLFLEET_DATA"]).resolve()


@pytest.fixture(scope="session")
def program():
    """Find a system program, or skip the test."""

    def find(name):
        path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        return path or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def cellfleet():
    """Run the command line as a user would."""
    return run_command


@pytest.fixture(scope="session")
def postgres(request):
    """An engine on a real Postgres, whose template database has been through the real migrations."""
    with running_postgres(request.config.getoption("--postgres-bin")) as url:
        admin = connect(url).execution_options(isolation_level="AUTOCOMMIT")
        with admin.connect() as connection:
            run(connection, "CREATE DATABASE migrated")
        template = connect(admin.url.set(database="migrated").render_as_string(False))
        migrate(template)
        template.dispose()
        yield admin
        admin.dispose()


@pytest.fixture
def new_database(postgres):
    """Make a database, migrated or empty, and give its URL."""
    names = []

    def make(template="migrated"):
        names.append(f"test_{secrets.token_hex(6)}")
        with postgres.connect() as connection:
            run(connection, f"CREATE DATABASE {names[-1]} TEMPLATE {template}")
        return postgres.url.set(drivername="postgresql", database=names[-1], query={}).render_as_string(False)

    yield make
    with postgres.connect() as connection:
        for name in names:
            run(connection, f"DROP DATABASE {name} WITH (FORCE)")


class InProcess(Backend):
    """The API and a worker in the test's own process, on a database of their own, with no broker."""

    _first_app = None

    def __init__(self, database_url, **settings):
        self.settings = Settings(admin_key=ADMIN_KEY, database_url=database_url, **settings)
        self.engine = self.settings.engine()
        self.app = create_app(self.engine, self.settings)
        self._share_routes()
        self.http = TestClient(self.app, headers={"Authorization": f"Bearer {ADMIN_KEY}"})
        self.restart_worker()

    def _share_routes(self):
        """FastAPI takes over a second to prepare and describe the routes, and they hold nothing of an app's state."""
        first = InProcess._first_app = InProcess._first_app or create_app(self.engine, self.settings)
        self.app.router.routes[:], self.app.openapi_schema = first.router.routes, first.openapi()

    def restart_worker(self):
        runs._templates.clear()
        self.worker = Worker(self.engine)
        with self.engine.begin() as connection:
            run(connection, "UPDATE progress SET worker = NULL")

    def waits_for_a_lock(self):
        query = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
        with self.engine.connect() as connection:
            return run(connection, query).rowcount > 0

    def settle(self, pack):
        self.worker.drain()
        return super().settle(pack, timeout_s=0)


@pytest.fixture
def backend(new_database):
    in_process = InProcess(new_database())
    with in_process.http:
        yield in_process
    in_process.engine.dispose()


class _OnDemand:
    """A server that starts when it is asked for."""

    def __init__(self, folders):
        self._folders, self._stack, self._running = folders, contextlib.ExitStack(), None

    def get(self):
        self._running = self._running or self._stack.enter_context(Server(self._folders.mktemp("server")))
        return self._running

    def close(self):
        self._running = None
        self._stack.close()


@pytest.fixture(scope="session")
def shared_server(request, tmp_path_factory):
    with contextlib.closing(_OnDemand(tmp_path_factory)) as shared:
        request.config.stash[_SHARED_SERVER] = shared
        yield shared


@pytest.fixture(scope="module")
def server(shared_server):
    """One whole `cellfleet serve`, shared with other files: each test enrols packs of its own."""
    return shared_server.get()
