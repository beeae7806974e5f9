"""The database as lines of SQL, in the plain layout of pg_dump, and back.

It goes through our own connection, in one transaction. pg_dump and psql as packaged have no TLS, and what they
set in a session would stay behind in a pooler's, and break it for the next client.
"""

import re
from collections import Counter
from collections.abc import Generator, Iterator
from typing import Any, cast

import psycopg
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from cellfleet.estimators.core.errors import InputError
from cellfleet.store import catalog
from cellfleet.store.database import has_tables, run

# The first format was pg_dump's own output. With its two marks, releases that wrote it read this one too.
FORMAT = 2
HEAD, TAIL = b"-- PostgreSQL database dump\n", b"-- PostgreSQL database dump complete\n"
END_OF_ROWS = b"\\.\n"
_COPY = re.compile(rb"COPY (.*?) (\(.*\) )?FROM stdin;\n")
_COUNT = re.compile(rb"-- Rows: (\d+)\n")
_FORMAT = re.compile(rb"-- cellfleet backup, format (\d+)\n")
# What pg_dump wrote for psql, for its session, and about a schema that a new database has already.
_NOT_FOR_US = re.compile(
    rb"--|\\(un)?restrict |SET \w+ = |SELECT pg_catalog.set_config|(CREATE|COMMENT ON) SCHEMA public"
)
_SETTINGS = """
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL row_security = off;
    SET LOCAL client_encoding = 'UTF8'; SET LOCAL datestyle = ISO; SET LOCAL intervalstyle = postgres;
    SET LOCAL extra_float_digits = 3; SET LOCAL check_function_bodies = off
"""
_HOME = "SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass('installation')"
_PASSING = "services"  # the heartbeats of processes that will be gone


class DamagedError(InputError):
    """Postgres cannot read a row or a statement of the dump."""


def dump(connection: Connection) -> Generator[bytes]:
    """One snapshot of the schema in which the backend finds its tables."""
    schema = run(connection, _HOME).scalar()
    if schema is None:
        path = run(connection, "SHOW search_path").scalar_one()
        raise InputError(f"the database has no cellfleet tables in this user's search_path, which is {path}")
    connection.rollback()
    connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; {_SETTINGS}")
    # Before the snapshot is taken, so that retention drops no week that is in it.
    run(connection, "LOCK installation, frames, history IN ACCESS SHARE MODE")
    run(connection, "SELECT set_config('search_path', :schema, true)", schema=schema)
    tables, (make_sequences, set_sequences) = catalog.tables(connection), catalog.sequences(connection)
    yield HEAD + f"-- cellfleet backup, format {FORMAT}\nSET client_encoding = 'UTF8';\n".encode()
    yield _script([*make_sequences, *(statement for table in tables for statement in table.before_rows)])
    for table in tables:
        if table.holds_rows and table.columns and table.name != _PASSING:
            yield from _rows(_driver(connection), table)
    keys = [statement for table in tables for statement in table.after_rows]
    yield _script([*keys, *catalog.foreign_keys(connection), *set_sequences]) + TAIL


def _script(statements: list[str]) -> bytes:
    return "".join(f"{statement};\n" for statement in statements).encode()


def _rows(driver: psycopg.Connection[Any], table: catalog.Table) -> Iterator[bytes]:
    try:
        ((count,),) = driver.execute(f"SELECT count(*) FROM ONLY {table.name}")
        yield f"-- Rows: {count}\nCOPY {table.name} ({table.columns}) FROM stdin;\n".encode()
        with driver.cursor().copy(f"COPY {table.name} ({table.columns}) TO stdout") as rows:
            yield from map(bytes, rows)
    except psycopg.Error as error:
        raise DBAPIError(None, None, error) from None
    yield END_OF_ROWS


def checked(lines: Iterator[bytes], counts: Counter[str]) -> Iterator[bytes]:
    """Pass a dump on, counting each table's rows. Raises rather than end, unless it is whole and holds our data."""
    expected, is_whole = None, False
    for line in lines:
        yield line
        is_whole |= line == TAIL
        if (stated := _FORMAT.fullmatch(line)) and int(stated[1]) > FORMAT:
            raise InputError("it is from a newer cellfleet than this one")
        if count := _COUNT.fullmatch(line):
            expected = int(count[1])
        if copy := _COPY.fullmatch(line):
            table = copy[1].decode(errors="replace").removeprefix("public.")
            for row in lines:
                yield row
                if row == END_OF_ROWS:
                    if expected not in (None, counts[table]):
                        raise InputError(f"it has {counts[table]:,} of the {expected:,} rows of the table {table}")
                    break
                counts[table] += 1
    if not is_whole:
        raise InputError("it is cut short")
    if not counts["installation"]:
        raise InputError("it holds no cellfleet data")


def check_is_empty(connection: Connection) -> None:
    if has_tables(connection) or run(connection, _HOME).scalar():
        raise InputError("the database is not empty; restore into a new --data-dir or a new database")


def load(connection: Connection, lines: Iterator[bytes]) -> None:
    """Into the current schema, whichever the dump was made from."""
    connection.exec_driver_sql(_SETTINGS)
    is_public = run(connection, "SELECT current_schema").scalar() == "public"
    driver, script, names_public = _driver(connection), list[bytes](), True
    try:
        for line in lines:
            names_public &= not _FORMAT.fullmatch(line)
            if names_public and not is_public:
                line = re.sub(rb"\bpublic\.", b"", line)
            if _COPY.fullmatch(line):
                driver.execute(b"".join(script))
                script.clear()
                with driver.cursor().copy(line) as rows:
                    for row in iter(lines.__next__, END_OF_ROWS):
                        rows.write(row)
            elif not _NOT_FOR_US.match(line):
                script.append(line)
        driver.execute(b"".join(script))
    except (psycopg.DataError, psycopg.IntegrityError, psycopg.errors.SyntaxError) as error:
        raise DamagedError(error.diag.message_primary) from None
    except psycopg.Error as error:
        raise DBAPIError(None, None, error) from None


def _driver(connection: Connection) -> psycopg.Connection[Any]:
    """For COPY, which SQLAlchemy does not offer."""
    return cast(psycopg.Connection[Any], connection.connection.driver_connection)
