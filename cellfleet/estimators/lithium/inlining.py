"""Two ways to inline that keep this large kernel quick to compile. Only kernels may call what they wrap."""

from typing import cast

import numba

from cellfleet.estimators.core.compiled import Function


def inlined(function: Function) -> Function:
    """A `helper` that is always inlined, so that its callers' loops over cells still vectorise."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))


def merged(function: Function) -> Function:
    """Paste a function into its one caller. Each level of calls would compile all below it again."""
    return cast(Function, numba.njit(inline="always")(function))
