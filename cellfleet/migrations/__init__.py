"""Alembic revisions, and the function that applies them."""

from pathlib import Path

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import ProgrammingError

from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import explain_refusal, lock, run

_FOLDER = Path(__file__).parent


class NewerSchemaError(InputError):
    """The tables are at a revision that this release does not know."""


def migrate(engine: Engine) -> None:
    """Bring the database to the newest schema, in one transaction. Any number of callers may race."""
    with engine.begin() as connection:
        upgrade(connection)


def upgrade(connection: Connection) -> None:
    """The same, within the caller's transaction."""
    lock(connection, "migrate")
    try:
        if _stored_revisions(connection) != [newest_revision()]:
            _run_alembic(connection)
    except ProgrammingError as error:
        raise explain_refusal(error) from None


def newest_revision() -> str:
    """Revision 0012 is the file `versions/r0012_*.py`."""
    return max(file.name[1:].partition("_")[0] for file in _FOLDER.glob("versions/r*.py"))


def _stored_revisions(connection: Connection) -> list[str]:
    query = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema AND tablename = 'alembic_version')"
    if not run(connection, query).scalar():
        return []
    return list(run(connection, "SELECT version_num FROM alembic_version").scalars())


def _run_alembic(connection: Connection) -> None:
    # Alembic is slow to load, and nearly every start finds nothing to do.
    from alembic import command
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    try:
        command.upgrade(config, "head")
    except CommandError as error:
        raise NewerSchemaError(f"the database is from a newer cellfleet than this one: {error}") from None
