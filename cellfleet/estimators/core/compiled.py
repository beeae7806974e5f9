"""Decorators for numba kernels, which keep the types of the functions that they wrap."""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator

Function = TypeVar("Function", bound=Callable[..., Any])

# The "numpy" error model drops the check for division by zero, which would stop loops from vectorising.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCATORS = f"{__name__}._SourcesLocator,InTreeCacheLocator,UserWideCacheLocator"
_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (cellfleet[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    return _cached(function)


def inlined(function: Function) -> Function:
    """Compile a small helper into its callers, so that their loops over cells still vectorise."""
    return _cached(function, forceinline=True)


def helper(function: Function) -> Function:
    """The quickest to compile, for a function that makes no arrays. Only kernels may call it: Python would crash."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def _cached(function: Function, **options: bool) -> Function:
    usual, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, _LOCATORS
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual


class _SourcesLocator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Files machine code under a digest of all the source that went into it.

    numba looks only at a kernel's own file, so after an upgrade that changed a helper or a constant
    elsewhere it would go on running the old maths.
    """

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
        self._cache_path = str(Path(numba.config.CACHE_DIR or home) / "cellfleet-kernels" / _digest(Path(file)))

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Any:
        return super(UserProvidedCacheLocator, cls).from_function(function, file)


@cache
def _digest(file: Path) -> str:
    """Of a file and our files that it imports, followed further within its package and through compiled code."""
    sources, waiting = dict[Path, str](), [file]
    while waiting:
        path = waiting.pop()
        if path not in sources and path.is_file():
            source = sources[path] = path.read_text("utf-8")
            if f"from {__name__} import" in source or path.parent == file.parent != Path(__file__).parent:
                for module, names in _IMPORT.findall(source):
                    base = _ROOT / module.replace(".", "/")
                    waiting += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
    return hashlib.sha256("".join([numba.__version__, *sorted(sources.values())]).encode()).hexdigest()[:24]
