"""The `cellfleet` command. Each subcommand is loaded only when it is used, to start quickly."""

import gc
import importlib
import pkgutil
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer
from pydantic import ValidationError
from typer.core import TyperGroup

from cellfleet.app import commands
from cellfleet.estimators.core.errors import InputError, describe

_MODULES = {
    module.name.rstrip("_").replace("_", "-"): f"{commands.__name__}.{module.name}"
    for module in pkgutil.iter_modules(commands.__path__)
    if not module.name.startswith("_")
}


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _MODULES:
            return None
        command = importlib.import_module(_MODULES[cmd_name]).command
        holder = typer.Typer(add_completion=False, rich_markup_mode="markdown")
        if isinstance(command, typer.Typer):
            holder.add_typer(command, name=cmd_name)
        else:
            holder.command(cmd_name)(command)
        return typer.main.get_group(holder).commands[cmd_name]


app = typer.Typer(cls=_LazyGroup, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("cellfleet"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Charge and health of every battery cell in a vehicle fleet."""


def main() -> None:
    # Importing and compiling make millions of objects that stay. Collecting as often as usual costs a third more.
    gc.set_threshold(200_000)
    try:
        app()
    except ValidationError as error:
        _fail(describe(error))
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str) -> None:
    print(f"cellfleet: {message}", file=sys.stderr)
    sys.exit(1)
