"""The `cellfleet` command. Each subcommand is loaded only when it is used, to start quickly."""

import ast
import gc
import importlib
import pkgutil
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic_core import ValidationError
from typer.core import TyperCommand, TyperGroup

from cellfleet import __version__
from cellfleet.app import commands
from cellfleet.estimators.core.errors import InputError, describe

_MODULES = {
    module.name.rstrip("_").replace("_", "-"): module.name
    for module in pkgutil.iter_modules(commands.__path__)
    if not module.name.startswith("_")
}


class _LazyGroup(TyperGroup):
    _only_listing = False

    def list_commands(self, ctx: Any) -> list[str]:
        return sorted(_MODULES)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self._only_listing = True
        try:
            super().format_help(ctx, formatter)
        finally:
            self._only_listing = False

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _MODULES:
            return None
        if self._only_listing:
            return TyperCommand(cmd_name, help=_summary(_MODULES[cmd_name]))
        command = importlib.import_module(f"{commands.__name__}.{_MODULES[cmd_name]}").command
        holder = typer.Typer(add_completion=False, rich_markup_mode="markdown" if find_spec("rich") else None)
        if isinstance(command, typer.Typer):
            holder.add_typer(command, name=cmd_name)
        else:
            holder.command(cmd_name)(command)
        return typer.main.get_group(holder).commands[cmd_name]


def _summary(module: str) -> str | None:
    """A command's help, read from its source: importing all of them would take seconds."""
    for node in ast.parse(Path(commands.__path__[0], f"{module}.py").read_bytes()).body:
        match node:
            case ast.FunctionDef(name="command"):
                return ast.get_docstring(node)
            case ast.Assign([ast.Name("command")], ast.Call(keywords=keywords)):
                return next(str(ast.literal_eval(keyword.value)) for keyword in keywords if keyword.arg == "help")
    return None


app = typer.Typer(cls=_LazyGroup, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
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
    except ModuleNotFoundError as error:
        if find_spec("numba"):
            raise
        _fail(f"this needs {error.name}, which the unit's small install lacks: see docs/reference/vehicle-unit.md")
    finally:
        gc.freeze()  # or leaving would walk them all once more


def _fail(message: str) -> None:
    print(f"cellfleet: {message}", file=sys.stderr)
    sys.exit(1)
