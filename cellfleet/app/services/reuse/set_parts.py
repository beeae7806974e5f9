"""A saved set as its builder sees it: cells or modules, each with a mark that says where it goes."""

from string import ascii_uppercase
from typing import NamedTuple

from cellfleet.app.services.reuse.candidates import Item
from cellfleet.store.cell_sets import CellSet


class Part(NamedTuple):
    mark: str  # its step from the minus end, and a letter for its place among those in parallel
    cells: list[Item]

    @property
    def origin(self) -> str:
        first = self.cells[0]
        return f"module {first['module']}" if len(self.cells) > 1 else f"cell {first['cell']}"

    @property
    def weakest(self) -> Item:
        return min(self.cells, key=lambda cell: cell["capacity_ah"])


def steps_of(saved: CellSet) -> list[list[Part]]:
    """In series, from the minus end. The parts of a step are in parallel."""
    groups, size, parallel = (saved.document[name] for name in ("groups", "cells_per_module", "parallel"))
    return [
        [
            Part(f"{step + 1}{_letters(place) * (parallel > 1)}", [group[place] for group in groups[start:][:size]])
            for place in range(parallel)
        ]
        for step, start in enumerate(range(0, len(groups), size))
    ]


def _letters(place: int) -> str:
    more, last = divmod(place, len(ascii_uppercase))
    return (_letters(more - 1) if more else "") + ascii_uppercase[last]


def amount(value: float) -> str:
    """To three digits, and never with an exponent."""
    return f"{value:,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f}"


def energy(kwh: float) -> str:
    return f"{amount(kwh)} kWh" if kwh >= 1 else f"{amount(1000 * kwh)} Wh"


def chemistry(name: str) -> str:
    return name.capitalize() if "-" in name else name.upper()


def layout(saved: CellSet) -> str:
    series, parallel, size = (saved.document[name] for name in ("series", "parallel", "cells_per_module"))
    noun, plural = chemistry(saved.document["chemistry"]), "s" * (series * parallel > 1)
    parts = f"{series * parallel} {noun} " + (f"module{plural} of {size} cells" if size > 1 else f"cell{plural}")
    if parallel == 1:
        return f"{parts} in series" if series > 1 else parts
    return (
        f"{parts}: {series} steps in series, each of {parallel} in parallel" if series > 1 else f"{parts} in parallel"
    )
