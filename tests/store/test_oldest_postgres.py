"""The oldest Postgres that the docs allow. `pytest --postgres-bin FOLDER` runs all the other tests on it."""

from pathlib import Path

import pytest

from cellfleet.app.services import backups
from cellfleet.migrations import migrate
from cellfleet.store.database import connect, run
from tests.conftest import InProcess
from tests.drives import assert_history_equals, days_of_use, estimated_offline
from tests.servers import running_postgres

PROGRAMS = Path("/usr/lib/postgresql/15/bin")


@pytest.mark.skipif(not PROGRAMS.exists(), reason="postgresql-15 is not installed")
def test_a_fleet_moves_to_postgres_15_and_back(backend, new_database, tmp_path):
    samples, pack, file = days_of_use(2), backend.enrol(), tmp_path / "fleet.sql.zst"
    backend.send(pack, samples[500:])
    backend.settle(pack)
    backups.back_up(backend.settings.secret("database_url"), file)
    with running_postgres(PROGRAMS) as url:
        backups.restore(url, file)
        old = InProcess(url)
        with old.http:
            old.send(pack, samples[:500])
            old.settle(pack)
            for path in ("overview", "alerts", "reuse-candidates", "ingest"):
                old.get(f"/v1/{path}")
        backups.back_up(url, file)
        with old.engine.begin() as connection:
            assert run(connection, "SHOW server_version").scalar().startswith("15.")
            run(connection, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        migrate(connect(url))  # as a new installation does
    backups.restore(url := new_database("template0"), file)
    with (again := InProcess(url)).http:
        assert_history_equals(again, pack, estimated_offline(samples))
