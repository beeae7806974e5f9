"""Which positions of a pack form a module."""

from collections.abc import Mapping, Sequence

from cellfleet.estimators.core.errors import InputError

_COMMON_SIZES = (12, 16, 14, 13, 8, 10, 15, 11, 9, 7, 6)


def usual_modules(cells: int) -> list[str]:
    """Each position's module: equal runs of neighbours, of a size common in vehicles, named 1, 2, ..."""
    size = next((size for size in _COMMON_SIZES if cells % size == 0), _COMMON_SIZES[0])
    return [str(position // size + 1) for position in range(cells)]


def by_position(modules: Mapping[str, Sequence[int]], cells: int) -> list[str]:
    names: dict[int, str] = {}
    for name, members in modules.items():
        for cell in members:
            if not 1 <= cell <= cells:
                raise InputError(f"module {name} has cell {cell}, but the pack has cells 1 to {cells}")
            if cell in names:
                raise InputError(f"cell {cell} is listed twice, in modules {names[cell]} and {name}")
            names[cell] = name
    for cell in range(1, cells + 1):
        if cell not in names:
            raise InputError(f"cell {cell} is in no module")
    return [names[cell] for cell in range(1, cells + 1)]


def by_module(names: Sequence[str]) -> dict[str, list[int]]:
    modules: dict[str, list[int]] = {}
    for cell, name in enumerate(names, 1):
        modules.setdefault(name, []).append(cell)
    return modules
