"""Backups: all the tables as SQL, compressed with zstd."""

import contextlib
import os
import tempfile
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError

from cellfleet.estimators.core.compression import zstd
from cellfleet.estimators.core.errors import InputError
from cellfleet.migrations import NewerSchemaError, upgrade
from cellfleet.store import dumps
from cellfleet.store.database import connect, explain_refusal


def back_up(database_url: str, path: Path) -> Counter[str]:
    """One snapshot, taken while the backend runs. Gives each table's rows, as counted in the file.

    The file appears only once it has been read back, and found to hold as many rows as the database.
    """
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    counts = Counter[str]()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        draft = Path(folder) / path.name
        draft.touch(0o600)
        with draft.open("wb") as file, _database(database_url) as engine, engine.connect() as connection:
            with (
                zstd.ZstdFile(file, "w", options={zstd.CompressionParameter.checksum_flag: 1}) as packed,
                contextlib.closing(dumps.dump(connection)) as pieces,
            ):
                for piece in pieces:
                    packed.write(piece)
            file.flush()
            os.fsync(file.fileno())
        deque(_lines(draft, counts), maxlen=0)
        draft.rename(path)
    return counts


def restore(database_url: str, path: Path) -> Counter[str]:
    """Into an empty database, all or nothing. A backup from an older version is migrated."""
    counts = Counter[str]()
    with _database(database_url) as engine, engine.begin() as connection:
        dumps.check_is_empty(connection)
        try:
            dumps.load(connection, _lines(path, counts))
            upgrade(connection)
        except dumps.DamagedError as error:
            raise InputError(f"{path} is damaged, or was edited: {error}") from None
        except NewerSchemaError:
            raise InputError(f"{path} cannot be restored: it is from a newer cellfleet than this one") from None
    return counts


def contents(counts: Counter[str]) -> str:
    frames = sum(rows for table, rows in counts.items() if table.startswith("frames_week_"))
    return f"{counts['packs']:,} pack(s), {frames:,} frame(s) and {counts.total():,} rows in all"


def _lines(path: Path, counts: Counter[str]) -> Iterator[bytes]:
    """Raises rather than end early, so that nothing of a damaged backup is committed."""
    try:
        with path.open("rb") as file, zstd.ZstdFile(file) as lines:
            if file.peek().startswith(b"--"):
                raise InputError("it has been unpacked; use the original, or pack it again with `zstd`")
            if dumps.HEAD not in lines.peek(100):
                raise InputError("it is cut short, or not a cellfleet backup")
            # Half a row would be refused as bad data, which hides the cause.
            yield from dumps.checked((line for line in lines if line.endswith(b"\n")), counts)
    except EOFError:
        raise InputError(f"{path} cannot be restored: it is cut short") from None
    except zstd.ZstdError as error:
        raise InputError(f"{path} is damaged, or not a cellfleet backup: {error}") from None
    except InputError as error:
        raise InputError(f"{path} cannot be restored: {error}") from None


@contextlib.contextmanager
def _database(url: str) -> Iterator[Engine]:
    engine = connect(url)
    try:
        yield engine
    except DBAPIError as error:
        raise explain_refusal(error) from None
    finally:
        engine.dispose()
