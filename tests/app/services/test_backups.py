import re

import pytest

from cellfleet.app.services import backups
from cellfleet.estimators.core.compression import zstd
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


def test_a_backup_that_was_unpacked_edited_or_made_by_a_later_release_is_refused_whole(backend, new_database, tmp_path):
    file, empty = tmp_path / "fleet.sql.zst", new_database("template0")
    backups.back_up(backend.settings.secret("database_url"), file)
    whole = zstd.decompress(file.read_bytes())
    revision = rb"(COPY alembic_version .*\n).*"
    for content, cause in (
        (whole, "has been unpacked"),
        (zstd.compress(b"\xef\xbb\xbf" + whole), "was edited: syntax error"),
        (zstd.compress(re.sub(revision, rb"\1at " + "25 °C".encode("cp1252"), whole)), "was edited: invalid byte"),
        (zstd.compress(re.sub(revision, rb"\1later", whole)), "it is from a newer cellfleet"),
    ):
        file.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            backups.restore(empty, file)
    file.write_bytes(zstd.compress(whole))
    assert backups.restore(empty, file)["installation"] == 1
