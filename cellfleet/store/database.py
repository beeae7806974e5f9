"""Connecting to Postgres, and the few helpers that every query module uses."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from psycopg.errors import ProgramLimitExceeded, StatementTooComplex
from pydantic_core import to_json
from sqlalchemy import Connection, CursorResult, Engine, Row, TextClause, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from cellfleet.estimators.core.errors import InputError

# The fleets that a caller may see. None is all of them.
Scope: TypeAlias = list[str] | None
# A row of a query, read by column name.
Record: TypeAlias = Row[*tuple[Any, ...]]

# The one test of tenancy. It needs the table `packs`, and the caller's `Scope` as the parameter `scope`.
IN_SCOPE = "(CAST(:scope AS text[]) IS NULL OR packs.fleet_id = ANY(CAST(:scope AS text[])))"

# Bounds for open-ended ranges of the vehicle's clock.
BEGINNING_MS, END_MS = 0, 2**50

_DEFAULTS = {
    "connect_timeout": "5",
    # A peer that vanishes without closing its socket is noticed in half a minute.
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "30000",
    "options": "-c jit=off -c timezone=UTC -c tcp_keepalives_idle=10 -c tcp_keepalives_interval=5",
}


def connect(url: str, pool_size: int = 5) -> Engine:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgres", "postgresql"):
        raise InputError("a database URL looks like postgresql://user:password@host:5432/name")
    return create_engine(
        parsed.set(drivername="postgresql+psycopg", query=_DEFAULTS | dict(parsed.query)),
        pool_size=pool_size,
        max_overflow=3 * pool_size,
        pool_timeout=10,
        pool_pre_ping=True,
        hide_parameters=True,
        json_serializer=json_text,
        # A plan prepared while the queue was empty is a poor one for a backlog.
        connect_args={"prepare_threshold": None},
    )


def run(connection: Connection, statement: str, **parameters: Any) -> CursorResult[*tuple[Any, ...]]:
    """Run SQL with `:name` parameters. Lists become arrays."""
    return connection.execute(_parsed(statement), parameters)


@lru_cache(maxsize=512)
def _parsed(statement: str) -> TextClause:
    return text(statement)


def columns(rows: Iterable[Sequence[Any]], names: str) -> dict[str, list[Any]]:
    """Turn rows into one array parameter per name, for `unnest`: many rows in one statement."""
    listed = list(rows)
    return {name: [row[place] for row in listed] for place, name in enumerate(names.split())}


def json_text(value: object) -> str:
    """JSON that Postgres accepts: NaN becomes null, and NumPy's numbers become plain ones."""
    return to_json(value, inf_nan_mode="null", fallback=lambda array: array.tolist()).decode()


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
    return bool(run(connection, "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'public')").scalar())
