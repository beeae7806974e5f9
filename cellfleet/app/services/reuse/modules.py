"""A module's grade: that of its worst cell, since its cells are in series and leave together."""

from collections.abc import Sequence

from pydantic import BaseModel, Field

from cellfleet.app.services.reuse.candidates import Item
from cellfleet.estimators.reuse.grading import GRADES, Grade
from cellfleet.estimators.reuse.modules import by_module

_MOST_CELLS_NAMED = 3


class GradedModule(BaseModel):
    module: str
    cells: list[int]
    grade: Grade = Field(description="That of its worst cell.")
    reasons: list[str]
    tests: list[str]
    counts: dict[Grade, int]
    soh_c_min: float | None = Field(description="Null unless it is known for every cell.")
    capacity_ah: float | None = Field(description="That of its smallest cell.")


def graded_modules(items: Sequence[Item]) -> list[GradedModule]:
    """From all the cells of a pack, in order."""
    modules = by_module([item["module"] for item in items])
    return [_graded(name, [items[cell - 1] for cell in cells]) for name, cells in modules.items()]


def _graded(name: str, members: Sequence[Item]) -> GradedModule:
    grades = [item["grade"] for item in members]
    grade = max(grades, key=GRADES.index)
    worst = sorted((item for item in members if item["grade"] == grade), key=lambda item: item["soh_c"] or 0)
    if grade == "fit":
        reasons = [f"Every cell is fit. The weakest is cell {worst[0]['cell']}: {worst[0]['reasons'][0]}"]
    else:
        reasons = [f"Cell {item['cell']}: {item['reasons'][0]}" for item in worst[:_MOST_CELLS_NAMED]]
        if others := worst[_MOST_CELLS_NAMED:]:
            reasons.append(f"Also graded so: {', '.join(map(str, sorted(item['cell'] for item in others)))}.")
    return GradedModule(
        module=name,
        cells=[item["cell"] for item in members],
        grade=grade,
        reasons=reasons,
        tests=list(dict.fromkeys(test for item in worst for test in item["tests"])),
        counts={each: grades.count(each) for each in GRADES},
        soh_c_min=_least(members, "soh_c"),
        capacity_ah=_least(members, "capacity_ah"),
    )


def _least(members: Sequence[Item], field: str) -> float | None:
    values = [item[field] for item in members]
    return None if None in values else float(min(values))
