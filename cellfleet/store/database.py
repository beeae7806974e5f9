"""Connecting to Postgres, and the few helpers that every query module uses."""

import os
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias
from uuid import UUID

import psycopg
from psycopg.adapt import Dumper
from psycopg.errors import ProgramLimitExceeded, ReadOnlySqlTransaction, StatementTooComplex
from psycopg.pq import Format
from pydantic_core import to_json
from sqlalchemy import URL, Connection, CursorResult, Engine, Row, TextClause, create_engine, event, make_url, text
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.pool import ConnectionPoolEntry

from cellfleet.estimators.core.errors import InputError

# The fleets that a caller may see. None is all of them.
Scope: TypeAlias = list[str] | None
# A row of a query, read by column name.
Record: TypeAlias = Row[*tuple[Any, ...]]

# The one test of tenancy. It needs the table `packs`, and the caller's `Scope` as the parameter `scope`.
IN_SCOPE = "(CAST(:scope AS text[]) IS NULL OR packs.fleet_id = ANY(CAST(:scope AS text[])))"

# Bounds for open-ended ranges of the vehicle's clock.
BEGINNING_MS, END_MS = 0, 2**50

_AS_IN_JSON = {int, float, bool, str, UUID, type(None)}
_DEFAULTS = {
    "connect_timeout": "5",
    # A peer that vanishes without closing its socket is noticed in half a minute.
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "30000",
}
# Set by statements, since PgBouncer refuses a client that sends `options` as it connects.
_SETTINGS = ("jit = off", "timezone = 'UTC'")
_SOCKET_SETTINGS = ("tcp_keepalives_idle = 10", "tcp_keepalives_interval = 5")


def connect(url: str, pool_size: int = 5) -> Engine:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgres", "postgresql"):
        raise InputError("a database URL looks like postgresql://user:password@host:5432/name")
    engine = create_engine(
        parsed.set(drivername="postgresql+psycopg", query=_defaults(parsed) | dict(parsed.query)),
        pool_size=pool_size,
        max_overflow=3 * pool_size,
        pool_timeout=10,
        pool_pre_ping=True,
        hide_parameters=True,
        json_serializer=json_text,
        # A plan prepared while the queue was empty is a poor one for a backlog.
        connect_args={"prepare_threshold": None},
    )
    event.listen(engine, "connect", _set_up_session)
    event.listen(engine, "begin", _set_up_transaction)
    event.listen(engine, "do_execute", _execute_in_binary)
    event.listen(engine, "checkin", _drop_if_read_only)
    event.listen(engine, "handle_error", _read_only_as_outage)
    return engine


def _defaults(url: URL) -> dict[str, str]:
    defaults = dict(_DEFAULTS)
    if "," in ",".join(url.normalized_query.get("host", [url.host or ""])) and "PGTARGETSESSIONATTRS" not in os.environ:
        defaults["target_session_attrs"] = "read-write"  # after a failover the first host may be a standby
    try:
        Path("~/.postgresql/postgresql.crt").expanduser().stat()
    except PermissionError:
        # libpq gives up TLS if it may not look for a client certificate, but not if there is none.
        defaults["sslcert"] = os.environ.get("PGSSLCERT", f"{os.devnull}/none")
    except (OSError, RuntimeError):
        pass
    return defaults


def _set_up_session(driver: psycopg.Connection[Any], entry: ConnectionPoolEntry) -> None:
    # A pooler announces a process id of its own invention, and may lend each transaction another session.
    entry.info["is_pooled"] = driver.execute("SELECT pg_backend_pid()").fetchone() != (driver.info.backend_pid,)
    if not entry.info["is_pooled"]:
        driver.execute("; ".join(f"SET {setting}" for setting in (*_SETTINGS, *_SOCKET_SETTINGS)))
    driver.commit()


def _set_up_transaction(connection: Connection) -> None:
    if connection.info["is_pooled"]:
        connection.exec_driver_sql("; ".join(f"SET LOCAL {setting}" for setting in _SETTINGS))


def _drop_if_read_only(driver: psycopg.Connection[Any] | None, entry: ConnectionPoolEntry) -> None:
    """Such a session stays read-only after a failover has ended, so it is used once and never kept."""
    flags = ("default_transaction_read_only", "in_hot_standby")
    if driver and not driver.closed and "on" in map(driver.info.parameter_status, flags):
        entry.invalidate()


def _read_only_as_outage(context: ExceptionContext) -> OperationalError | None:
    if not isinstance(context.original_exception, ReadOnlySqlTransaction):
        return None
    return OperationalError(context.statement, None, context.original_exception)


def run(connection: Connection, statement: str, **parameters: Any) -> CursorResult[*tuple[Any, ...]]:
    """Run SQL with `:name` parameters. Lists become arrays."""
    return connection.execute(_parsed(statement), parameters)


def fetch(connection: Connection, statement: str, **parameters: Any) -> Sequence[Record]:
    """All rows at once and in binary, which is several times as quick where they are many or hold bytes."""
    return connection.execute(_parsed(statement), parameters, execution_options={"binary": True}).all()


def _execute_in_binary(cursor: psycopg.Cursor[Any], statement: bytes, parameters: Any, context: Any) -> bool:
    """True tells SQLAlchemy that the statement has been run."""
    if is_asked := context is not None and "binary" in context.execution_options:
        cursor.execute(statement, parameters, binary=True)
    return is_asked


@lru_cache(maxsize=512)
def _parsed(statement: str) -> TextClause:
    return text(statement)


def columns(rows: Iterable[Sequence[Any]], names: str) -> dict[str, object]:
    """Turn rows into one array parameter per name, for `unnest`: many rows in one statement. Cast each."""
    listed = list(rows)
    return {name: array([row[place] for row in listed]) for place, name in enumerate(names.split())}


def array(items: Iterable[Any]) -> object:
    """A list as a parameter, written several times as quickly as the driver would."""
    values = list(items)
    kinds = set(map(type, values))
    if kinds == {bytes}:
        return _Blobs(values)
    if kinds <= _AS_IN_JSON and "\\" not in (listed := to_json(values).decode()):  # only escapes differ from JSON's
        return f"{{{listed[1:-1]}}}"
    return values


class _Blobs(list[bytes]):
    pass


class _BlobsDumper(Dumper):
    """A bytea[] in Postgres's binary form, which needs no hexadecimal."""

    format, oid = Format.BINARY, psycopg.adapters.types["bytea"].array_oid

    def dump(self, blobs: _Blobs) -> bytes:
        header = struct.pack("!5i", 1, 0, psycopg.adapters.types["bytea"].oid, len(blobs), 1)
        return b"".join([header, *(part for blob in blobs for part in (len(blob).to_bytes(4), blob))])


psycopg.adapters.register_dumper(_Blobs, _BlobsDumper)


def json_text(value: object) -> str:
    """JSON that Postgres accepts: NaN becomes null, and NumPy's numbers become plain ones."""
    return to_json(value, inf_nan_mode="null", fallback=lambda numbers: numbers.tolist()).decode()


def lock(connection: Connection, name: str) -> None:
    """Hold a named lock until the transaction ends."""
    run(connection, "SELECT pg_advisory_xact_lock(hashtextextended(:name, 0))", name=name)


def try_lock(connection: Connection, name: str) -> bool:
    query = "SELECT pg_try_advisory_xact_lock(hashtextextended(:name, 0))"
    return bool(run(connection, query, name=name).scalar_one())


def to_ms(time_s: float) -> int:
    return round(float(time_s) * 1000)


def is_reachable(url: str) -> bool:
    engine = connect(url)
    try:
        engine.connect().close()
    except OperationalError:
        return False
    finally:
        engine.dispose()
    return True


def is_outage(error: Exception) -> bool:
    """Whether the database is away, full or busy, and has nothing against the statement itself."""
    if not isinstance(error, DBAPIError):
        return isinstance(error, PoolTimeoutError)
    is_too_large = isinstance(error.orig, ProgramLimitExceeded | StatementTooComplex)
    return error.connection_invalidated or (isinstance(error, OperationalError) and not is_too_large)


def has_tables(connection: Connection) -> bool:
    """In the schema in which ours would be made."""
    return bool(run(connection, "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema)").scalar())


def is_read_only(connection: Connection) -> bool:
    return bool(run(connection, "SHOW transaction_read_only").scalar_one() == "on")


def explain_refusal(error: DBAPIError) -> InputError:
    """Why the tables could not be made or read, with the remedy where there is a usual one."""
    remedies = {
        "42501": "the database user must own cellfleet's tables, and have USAGE and CREATE on their schema",
        "3F000": "create the schema that the user's search_path names, and grant it USAGE and CREATE there",
        "42P07": "give cellfleet a database or a schema of its own",
    }
    cause, remedy = str(error.orig).partition("\n")[0], remedies.get(getattr(error.orig, "sqlstate", ""))
    return InputError(f"cannot use the database: {cause}" + (f"; {remedy}" if remedy else ""))
