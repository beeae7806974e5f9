"""The unit's store on disk: one SQLite file that holds all that the backend has not yet confirmed."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.topics import frame_id

FORMAT_VERSION = 1
SMALLEST_SPOOL_BYTES = 6_000_000

_APPLICATION_ID = int.from_bytes(b"CELS")
_RESERVE_BYTES = 5_000_000  # for the write that fills the spool, and for SQLite's write-ahead log

_PRAGMAS = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA secure_delete = OFF;
    PRAGMA wal_autocheckpoint = 100;
    PRAGMA journal_size_limit = 500000;
"""
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE batch (position INTEGER PRIMARY KEY, payload BLOB NOT NULL);
    CREATE TABLE frames (position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, payload BLOB NOT NULL);
    CREATE TABLE notes (name TEXT PRIMARY KEY, value);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


class Waiting(NamedTuple):
    id: str
    size_bytes: int


class Spool:
    """Samples gather in the open `batch`, and then wait as `frames`. `notes` are kept in step with both.

    Any thread may call it. Each change is on the disk, whole or not at all, when its call returns.
    """

    def __init__(self, path: Path, most_bytes: int) -> None:
        if most_bytes < SMALLEST_SPOOL_BYTES:
            raise InputError(f"a spool needs at least {SMALLEST_SPOOL_BYTES // 1_000_000} MB")
        self.path, self._room_bytes = path, most_bytes - _RESERVE_BYTES
        self._lock = threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            path.touch(mode=0o600)
        with self._failures_named():
            self._database = sqlite3.connect(path, timeout=1, check_same_thread=False)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def is_full(self) -> bool:
        ((used_bytes,),) = self._read(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return bool(used_bytes >= self._room_bytes)

    def note(self, name: str) -> Any:
        rows = self._read("SELECT value FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_notes(self, notes: Mapping[str, Any]) -> None:
        with self._transaction(notes):
            pass

    def batch(self) -> list[bytes]:
        return [payload for (payload,) in self._read("SELECT payload FROM batch ORDER BY position")]

    def extend_batch(self, payload: bytes, notes: Mapping[str, Any]) -> None:
        with self._transaction(notes) as database:
            database.execute("INSERT INTO batch (payload) VALUES (?)", (payload,))

    def replace_batch(self, frames: Iterable[bytes], notes: Mapping[str, Any]) -> None:
        """Empty the batch, and queue the frames that were made from it."""
        rows = [(frame_id(payload), payload) for payload in frames]
        with self._transaction(notes) as database:
            database.execute("DELETE FROM batch")
            database.executemany("INSERT OR IGNORE INTO frames (id, payload) VALUES (?, ?)", rows)

    def count(self) -> int:
        return int(self._read("SELECT count(*) FROM frames")[0][0])

    def oldest(self, count: int) -> list[Waiting]:
        rows = self._read("SELECT id, length(payload) FROM frames ORDER BY position LIMIT ?", count)
        return [Waiting(*row) for row in rows]

    def payload(self, frame: str) -> bytes | None:
        rows = self._read("SELECT payload FROM frames WHERE id = ?", frame)
        return rows[0][0] if rows else None

    def remove(self, frames: Iterable[str], notes: Mapping[str, Any] | None = None) -> set[str]:
        """Delete frames by their ids, and return the ids that were there."""
        with self._transaction(notes or {}) as database:
            return {id_ for id_ in frames if database.execute("DELETE FROM frames WHERE id = ?", (id_,)).rowcount}

    def _prepare(self) -> None:
        with self._transaction({}) as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            application, version, tables = database.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
                " FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if tables and application != _APPLICATION_ID:
                raise InputError(f"{self.path} is a database of some other program, not a spool")
            if version > FORMAT_VERSION:
                raise InputError(f"{self.path} is a spool of version {version}: it needs a newer cellfleet")
            database.executescript(_PRAGMAS if tables else _PRAGMAS + _SCHEMA)

    def _read(self, query: str, *parameters: object) -> list[Any]:
        with self._lock, self._failures_named():
            return self._database.execute(query, parameters).fetchall()

    @contextmanager
    def _transaction(self, notes: Mapping[str, Any]) -> Iterator[sqlite3.Connection]:
        with self._lock, self._failures_named(), self._database as database:
            yield database
            if notes:
                database.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", notes.items())

    @contextmanager
    def _failures_named(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            raise OSError(f"spool {self.path}: {'another unit is using it' if busy else error}") from error
