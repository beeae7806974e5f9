"""Alembic revisions, and the function that applies them."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Engine
from sqlalchemy.exc import ProgrammingError

from cellfleet.estimators.core.errors import InputError
from cellfleet.store.database import explain_refusal, lock


def migrate(engine: Engine) -> None:
    """Bring the database to the newest schema, in one transaction. Any number of callers may race."""
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    with engine.begin() as connection:
        lock(connection, "migrate")
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise InputError(f"the database is from a newer cellfleet than this one: {error}") from None
        except ProgrammingError as error:
            raise explain_refusal(error) from None
