import pytest

from cellfleet.app.services import backups
from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import connect, has_tables
from tests.drives import assert_history_equals, days_of_use, estimated_offline
from tests.servers import Server


def test_a_backup_restores_into_a_server_that_goes_on_where_the_old_one_was(backend, cellfleet, tmp_path):
    samples, pack, viewer = days_of_use(9), backend.enrol(), backend.key("viewer")
    backend.send(pack, samples[:-600])
    backend.settle(pack)
    backend.send(pack, samples[-600:-300])  # still pending in the backup
    file = tmp_path / "fleet.sql.zst"
    cellfleet("backup", file, env={"CELLFLEET_DATABASE_URL": backend.settings.secret("database_url")})
    assert file.stat().st_mode & 0o077 == 0
    cellfleet("restore", file, "--data-dir", tmp_path / "data")
    with Server(tmp_path) as restored:
        restored.publish(pack, samples[-300:])
        assert restored.settle(pack)["samples_stored"] == len(samples)
        assert_history_equals(restored, pack, estimated_offline(samples))
        assert restored.http.get("/v1/packs", headers=viewer).status_code == 200
        assert "not empty" in cellfleet("restore", file, "--data-dir", restored.data_dir, check=False).stderr


@pytest.mark.parametrize(("keep", "cause"), [(slice(None, -10_000), "cut short"), (slice(5, None), "not a cellfleet")])
def test_nothing_of_a_damaged_backup_is_restored(backend, new_database, tmp_path, keep, cause):
    backend.send(backend.enrol(), days_of_use(9))
    file, empty = tmp_path / "fleet.sql.zst", new_database("template0")
    backups.back_up(backend.settings.secret("database_url"), file)
    file.write_bytes(file.read_bytes()[keep])
    with pytest.raises(InputError, match=cause):
        backups.restore(empty, file)
    with connect(empty).connect() as connection:
        assert not has_tables(connection)
