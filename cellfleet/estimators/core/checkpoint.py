"""A tracker's state as bytes, exactly and without pickle."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compression import zstd
from cellfleet.estimators.core.contract import State

# Raise this when a state array keeps its name and shape but changes its meaning.
STATE_VERSION = 1


def save_state(state: Mapping[str, State]) -> bytes:
    body = b"".join(array.tobytes() for _, array in _arrays(state))
    return _layout(state) + zstd.compress(body, 1)


def load_state(data: bytes, into: Mapping[str, State]) -> bool:
    """Fill a freshly started state. False, with nothing changed, if the bytes are of another layout."""
    layout = _layout(into)
    if not data.startswith(layout):
        return False
    body, offset = zstd.decompress(data[len(layout) :]), 0
    for _, array in _arrays(into):
        array[...] = np.frombuffer(body, array.dtype, array.size, offset).reshape(array.shape)
        offset += array.nbytes
    return True


def _arrays(state: Mapping[str, State]) -> Iterator[tuple[str, NDArray[Any]]]:
    for part in sorted(state):
        for name in sorted(state[part]):
            yield f"{part}.{name}", state[part][name]


def _layout(state: Mapping[str, State]) -> bytes:
    shapes = [(name, array.dtype.descr, array.shape) for name, array in _arrays(state)]
    return bytes([STATE_VERSION]) + hashlib.sha256(repr(shapes).encode()).digest()[:8]
