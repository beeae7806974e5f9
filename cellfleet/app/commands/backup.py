from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.commands._service_flags import DataDir
from cellfleet.app.embedded import postgres, stack
from cellfleet.app.services import backups
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(help="A new file, such as fleet.sql.zst.")], data_dir: DataDir = None
) -> None:
    """Write the whole database to a file. The backend may be running or not."""
    settings = Settings.with_flags(data_dir=data_dir)
    if file.exists():
        raise InputError(f"{file} exists; a backup never overwrites")
    if settings.database_url is None and postgres.last_url(settings.data_dir.expanduser()) is None:
        raise InputError(f"there is no database in {settings.data_dir}; give --data-dir or CELLFLEET_DATABASE_URL")
    with stack.database(settings) as database_url:
        counts = backups.back_up(database_url, file)
    print(f"Wrote {file} ({file.stat().st_size / 1e6:.1f} MB). Read back, it holds {backups.contents(counts)}.")
