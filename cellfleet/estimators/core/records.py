"""Typed state for kernels: a class names the fields once, for both numpy and the type checker."""

from typing import TYPE_CHECKING, Annotated, TypeAlias, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

# An array of records. In a kernel, one element has the attributes of the class that gave its layout.
Records: TypeAlias = NDArray[np.void]


class Record:
    """Never instantiated. Outside a kernel, fields are reached by name."""

    if TYPE_CHECKING:

        def __getitem__(self, name: str) -> float: ...

        def __setitem__(self, name: str, value: float) -> None: ...


def layout_of(record: type) -> np.dtype[np.void]:
    """Each field is a `float`, another such class, or `Annotated[Floats, *shape]`.

    All is float64, so that records can be stored as plain arrays.
    """
    fields: list[tuple[str, object] | tuple[str, object, tuple[int, ...]]] = []
    for name, hint in get_type_hints(record, include_extras=True).items():
        if get_origin(hint) is Annotated:
            fields.append((name, np.float64, get_args(hint)[1:]))
        else:
            fields.append((name, np.float64 if hint is float else layout_of(hint)))
    return np.dtype(fields)
