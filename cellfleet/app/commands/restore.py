from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.commands._service_flags import DataDir
from cellfleet.app.embedded import stack
from cellfleet.app.services import backups
from cellfleet.app.settings import Settings


def command(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="From `cellfleet backup`.")],
    data_dir: DataDir = None,
) -> None:
    """Load a backup into a new data folder, or into the empty database at CELLFLEET_DATABASE_URL."""
    with stack.database(Settings.with_flags(data_dir=data_dir)) as database_url:
        counts = backups.restore(database_url, file)
    print(f"Restored. It holds {backups.contents(counts)}.")
    print("Keys and the vehicles' credentials work as before; the admin key is not in a backup.")
