"""The error that every layer raises for input that a user can correct."""

from pydantic_core import ValidationError

_MOST_FAULTS_NAMED = 3


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and is shown to the user as it is."""


def describe(error: ValidationError) -> str:
    """Put the first few faults of a validation error on one line."""
    faults = []
    for fault in error.errors(include_url=False, include_input=False)[:_MOST_FAULTS_NAMED]:
        place = ".".join(str(part) for part in fault["loc"])
        message = fault["msg"].removeprefix("Value error, ")
        faults.append(f"{place}: {message}" if place else message)
    return "; ".join(faults)
