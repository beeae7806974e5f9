"""Turns the fields of a pydantic model into a command's flags, so that each is declared once."""

import functools
import inspect
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, get_args

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

Command = Callable[..., None]


def with_flags(
    model: type[BaseModel], panel: str, build: Callable[[dict[str, Any]], BaseModel]
) -> Callable[[Command], Command]:
    """Replace a command's parameter by a flag for each field of `model`, which is or extends its type.

    `build` makes the parameter's value from the flags that were given.
    """

    def decorate(command: Command) -> Command:
        parameters = dict(inspect.signature(command).parameters)
        target = next(name for name, each in parameters.items() if each.annotation in model.__mro__)
        kept = [each.replace(kind=each.KEYWORD_ONLY) for name, each in parameters.items() if name != target]
        flags = [_flag(name, field, panel) for name, field in model.model_fields.items()]

        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values = {flag.name: arguments.pop(flag.name) for flag in flags}
            given = {name: value for name, value in values.items() if value is not None}
            command(**arguments, **{target: build(given)})

        run.__signature__ = inspect.Signature(kept + flags)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in kept + flags}
        return run

    return decorate


def _flag(name: str, field: FieldInfo, panel: str) -> inspect.Parameter:
    kind: Any = str if datetime in get_args(field.annotation) else field.annotation
    option = typer.Option("--" + name.replace("_", "-"), help=field.description, rich_help_panel=panel)
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
