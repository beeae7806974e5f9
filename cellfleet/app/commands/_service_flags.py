"""Flags that the server commands share. Each overrides the `CELLFLEET_*` setting of its name."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

DataDir: TypeAlias = Annotated[
    Path | None, typer.Option(help="Where data is kept. Default: under ~/.local/share/cellfleet.")
]
Host: TypeAlias = Annotated[str | None, typer.Option(help="The address to listen on. Default: 127.0.0.1.")]
HttpPort: TypeAlias = Annotated[int | None, typer.Option(min=1, max=65535, help="Default: 8000.")]
MqttPort: TypeAlias = Annotated[int | None, typer.Option(min=1, max=65535, help="Default: 1883.")]
