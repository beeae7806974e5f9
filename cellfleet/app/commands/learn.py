"""`cellfleet learn`: a cell model from the ordinary logs of packs of one type."""

import unicodedata
from collections import Counter
from pathlib import Path, PureWindowsPath
from typing import Annotated

import numpy as np
import typer
from pydantic import Field

from cellfleet.app.commands._log_options import with_log_options
from cellfleet.app.commands._models import AUTO
from cellfleet.app.commands._output import check_not_an_input, write_text
from cellfleet.app.commands._packs import identify_log, open_pack
from cellfleet.estimators.chemistries import BUILTIN_NAMES, builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import CapacityTest, Checked, Chemistry, PackSettings
from cellfleet.estimators.health.siblings import learn_model
from cellfleet.estimators.health.summariser import summarise
from cellfleet.estimators.health.visits import Life, choose_visits
from cellfleet.estimators.lithium import LithiumModel
from cellfleet.ingest.logs import LogOptions
from cellfleet.ingest.logs.records import read_records

_MOST_TESTS = 100_000
_TESTED_RANGE = (0.1, 1.5)  # of a new cell's capacity
_FARTHEST_TEST_S = 10 * 365 * 86_400  # a time in another unit, or on another clock, is much farther from its log
_LEARNABLE = tuple(name for name in BUILTIN_NAMES if name != "lead-acid")


class _Test(Checked):
    log: str
    time_s: float
    capacity_ah: float = Field(gt=0)


@with_log_options
def command(
    logs: Annotated[list[Path], typer.Argument(help="Each log is one pack or cell of the type, at any age.")],
    chemistry: Annotated[str, typer.Option(help=f"{', '.join(_LEARNABLE)}, or {AUTO} to find it from the logs.")],
    capacity_ah: Annotated[float, typer.Option(min=0.001, max=100_000, help="One cell's capacity when new.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The model file.")],
    options: LogOptions,
    tests: Annotated[
        Path | None, typer.Option(help="Capacity tests, with the columns log, time_s and capacity_ah. They help.")
    ] = None,
) -> None:
    """Learn a type's curve, how it changes with age and how far its packs differ, with no laboratory."""
    if np.isnan(capacity_ah):
        raise InputError("--capacity-ah must be a number")
    check_not_an_input(out, [*logs, *filter(None, [tests])])
    settings, tested = PackSettings(capacity_ah=capacity_ah), _read_tests(tests, logs, capacity_ah)
    start = _starting_model(chemistry.lower(), logs, options, settings)
    lives = []
    for log in logs:
        with open_pack(log, options, settings, start) as (spec, pieces):
            lives.append(Life(list(summarise(pieces, start, spec)), tested.get(_name_of(log), [])))
        _check_clocks(log, lives[-1])
        used = "" if choose_visits(lives[-1:], capacity_ah) else ", none long enough to learn from"
        print(f"{log.name}: {len(lives[-1].swings)} charges, drives and rests{used}")
    model = learn_model(lives, start, capacity_ah)
    write_text(out, model.model_dump_json(exclude_none=True) + "\n")
    print(f"{model.source} Wrote {out}")


def _starting_model(name: str, logs: list[Path], options: LogOptions, settings: PackSettings) -> LithiumModel:
    if name == AUTO:
        votes = Counter[Chemistry]()
        for log in logs:
            found = identify_log(log, options, settings)
            votes.update(found.probabilities)
            print(f"{log.name}: {found.describe()}")
        name = votes.most_common(1)[0][0]
    for known in _LEARNABLE:
        if name == known and isinstance(model := builtin_model(known), LithiumModel):
            return model
    if name == "lead-acid":
        raise InputError("a lead-acid model cannot be learned from ordinary logs: use `cellfleet fit`")
    raise InputError(f"--chemistry must be {AUTO} or one of {', '.join(_LEARNABLE)}")


def _check_clocks(log: Path, life: Life) -> None:
    """Such a test would count for nothing, and nobody would know."""
    for test in life.tests if life.swings else ():
        first_s, last_s = life.swings[0].end_s, life.swings[-1].end_s
        if not first_s - _FARTHEST_TEST_S < test.time_s < last_s + _FARTHEST_TEST_S:
            raise InputError(
                f"{log}: its test at time_s {test.time_s:.0f} is over ten years from the log, which ends near "
                f"{last_s:.0f}: give seconds on the log's own clock, which are Unix seconds if it has dates"
            )


def _name_of(log: str | Path) -> str:
    """The same after either kind of slash, and whether an accent is a character of its own, as on macOS."""
    return unicodedata.normalize("NFKC", PureWindowsPath(log).name)


def _read_tests(path: Path | None, logs: list[Path], new_ah: float) -> dict[str, list[CapacityTest]]:
    names, tested = Counter(map(_name_of, logs)), dict[str, list[CapacityTest]]()
    for row in read_records(path, _Test, _MOST_TESTS) if path else ():
        name = _name_of(row.log)
        if names[name] != 1:
            raise InputError(f"{path}: {names[name] or 'none'} of the logs are named {name!r}")
        if not _TESTED_RANGE[0] <= row.capacity_ah / new_ah <= _TESTED_RANGE[1]:
            raise InputError(f"{path}: {row.capacity_ah:g} Ah is no test of a {new_ah:g} Ah cell: check the unit")
        tested.setdefault(name, []).append(CapacityTest(time_s=row.time_s, cell=0, capacity_ah=row.capacity_ah))
    return tested
