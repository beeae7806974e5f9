"""Backups: the whole database as SQL from pg_dump, compressed with zstd."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from typing import IO

import zstandard
from sqlalchemy import make_url

from cellfleet.app.embedded import postgres
from cellfleet.estimators.core.errors import InputError
from cellfleet.migrations import migrate
from cellfleet.store.database import connect, has_tables

_HEAD, _TAIL = b"-- PostgreSQL database dump\n", b"-- PostgreSQL database dump complete\n"
# Servers before version 17 refuse the first. The schema exists in a new database, and may not be ours to describe.
_LEFT_OUT = (
    b"SET transaction_timeout = 0;\n",
    b"CREATE SCHEMA public;\n",
    b"COMMENT ON SCHEMA public IS 'standard public schema';\n",
)


def back_up(database_url: str, path: Path) -> None:
    """One consistent snapshot, taken while the backend runs. The file appears only when it is whole."""
    arguments = ["--no-owner", "--no-privileges", "--schema=public", "--exclude-table-data=services"]
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        draft = Path(folder) / path.name
        draft.touch(0o600)
        with draft.open("wb") as file, _client("pg_dump", database_url, arguments) as dump:
            assert dump.stdout
            zstandard.ZstdCompressor(write_checksum=True).copy_stream(dump.stdout, file)
            file.flush()
            os.fsync(file.fileno())
        draft.rename(path)


def restore(database_url: str, path: Path) -> None:
    """Into an empty database, all or nothing. A backup from an older version is migrated."""
    engine = connect(database_url)
    with engine.connect() as connection:
        if has_tables(connection):
            raise InputError("the database is not empty; restore into a new --data-dir or a new database")
    with path.open("rb") as file:
        arguments = ["--quiet", "--no-psqlrc", "--set=ON_ERROR_STOP=1", f"--output={os.devnull}"]
        with _client("psql", database_url, arguments) as psql, contextlib.suppress(BrokenPipeError):
            assert psql.stdin
            psql.stdin.write(b"BEGIN;\n")
            psql.stdin.writelines(_statements(file, path))
            psql.stdin.write(b"\nCOMMIT;\n")
    migrate(engine)
    engine.dispose()


def _statements(file: IO[bytes], path: Path) -> Iterator[bytes]:
    """Raises rather than end early, so that nothing of a damaged backup is committed."""
    is_whole = False
    try:
        lines = BufferedReader(zstandard.ZstdDecompressor().stream_reader(file))
        if _HEAD not in lines.peek(100):
            raise InputError(f"{path} is cut short, or not a cellfleet backup")
        for line in lines:
            is_whole |= line == _TAIL
            if line not in _LEFT_OUT:
                yield line
    except zstandard.ZstdError as error:
        raise InputError(f"{path} is damaged, or not a cellfleet backup: {error}") from None
    if not is_whole:
        raise InputError(f"{path} is cut short")


@contextlib.contextmanager
def _client(name: str, database_url: str, arguments: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    url = make_url(database_url)
    # The password goes in the environment, where other users cannot list it.
    environment = os.environ | ({"PGPASSWORD": url.password} if url.password else {})
    target = url._replace(drivername="postgresql", password=None).render_as_string()
    command = [str(postgres.program(name)), "--no-password", *arguments, "--dbname", target]
    with tempfile.TemporaryFile() as errors:
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=errors)
        try:
            yield process
        except BaseException:
            process.kill()
            raise
        finally:
            process.communicate()
        if process.returncode:
            errors.seek(0)
            raise InputError(f"{name} failed: {errors.read(2000).decode(errors='replace').strip()}")
