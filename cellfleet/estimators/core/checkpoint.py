"""A tracker's state as bytes, exactly and without pickle."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compression import zstd
from cellfleet.estimators.core.contract import State

# Raise this when a state array keeps its name and shape but changes its meaning.
STATE_VERSION = 1

_Named: TypeAlias = tuple[str, NDArray[Any]]


def save_state(state: Mapping[str, State]) -> bytes:
    arrays = list(_arrays(state))
    return _layout(arrays) + zstd.compress(b"".join(array.tobytes() for _, array in arrays), 1)


def load_state(data: bytes, into: Mapping[str, State]) -> bool:
    """Fill a freshly started state. False, with nothing changed, if the bytes are of another layout."""
    arrays = list(_arrays(into))
    layout = _layout(arrays)
    if not data.startswith(layout):
        return False
    body, offset = zstd.decompress(data[len(layout) :]), 0
    for _, array in arrays:
        if not body.startswith(array.tobytes(), offset):  # what is never written takes no memory
            array[...] = np.frombuffer(body, array.dtype, array.size, offset).reshape(array.shape)
        offset += array.nbytes
    return True


def _arrays(state: Mapping[str, State]) -> Iterator[_Named]:
    for part in sorted(state):
        for name in sorted(state[part]):
            yield f"{part}.{name}", state[part][name]


def _layout(arrays: list[_Named]) -> bytes:
    return bytes([STATE_VERSION]) + _digest(tuple((name, array.dtype, array.shape) for name, array in arrays))


@lru_cache(maxsize=64)
def _digest(arrays: tuple[tuple[str, np.dtype[Any], tuple[int, ...]], ...]) -> bytes:
    shapes = [(name, dtype.descr, shape) for name, dtype, shape in arrays]
    return hashlib.sha256(repr(shapes).encode()).digest()[:8]
