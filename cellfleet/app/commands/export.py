"""`cellfleet export`: fetches a pack's data from a running backend."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from cellfleet.app.commands import _publishing as publishing
from cellfleet.app.commands._output import whole_file
from cellfleet.app.services.client import Client
from cellfleet.estimators.core.errors import InputError


def command(
    what: Annotated[
        Literal["telemetry", "estimates", "bdf"],
        typer.Argument(help="Raw samples, the estimates' history, or one cell in the Battery Data Format."),
    ],
    pack: Annotated[str, typer.Option(help="The pack's id.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="Parquet if it ends in .parquet, and otherwise CSV.")],
    cell: Annotated[int | None, typer.Option(help="For estimates (default: all) and bdf (default: 1).")] = None,
    since: Annotated[str | None, typer.Option("--from", help="Such as 2025-03-01T00:00:00Z.")] = None,
    until: Annotated[str | None, typer.Option("--to", help="Likewise; it is included.")] = None,
    beliefs: Annotated[
        bool, typer.Option("--beliefs", help="Give unknown figures as the belief, however wide.")
    ] = False,
    url: publishing.UrlFlag = publishing.DEFAULT_URL,
    ca_file: publishing.CaFileFlag = None,
) -> None:
    """Write a pack's telemetry or estimates to a file."""
    if what == "telemetry" and cell is not None:
        raise InputError("telemetry is exported for the whole pack: for one cell, export bdf")
    if out.suffix.lower() in (".xlsx", ".xls", ".gz", ".zip", ".json"):
        raise InputError(f"exports are CSV or Parquet, not {out.suffix}: end --out in .csv or .parquet")
    kind = "parquet" if out.suffix.lower() == ".parquet" else "csv"
    given = {"format": kind, "cell": cell, "from": since, "to": until, "beliefs": beliefs or None}
    query = {name: value for name, value in given.items() if value is not None}
    route = f"/v1/packs/{publishing.checked_id(pack, '--pack')}/exports/{what}"
    with closing(Client(url, ca_file)) as api, whole_file(out) as file:
        api.download(route, query, file)
