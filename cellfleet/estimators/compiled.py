"""Decorators for numba kernels, which keep the types of the functions that they wrap."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# The "numpy" error model drops the check for division by zero, which would stop loops from vectorising.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a small helper into its callers, so that their loops over cells still vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
