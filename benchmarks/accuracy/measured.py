"""Reading the folder of measured data that the accuracy benchmarks and the built-in models use."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from cellfleet.estimators.core.samples import Floats, Samples, merge
from cellfleet.estimators.core.spec import CapacityTest, LithiumChemistry, PackSpec
from cellfleet.estimators.health.summariser import summarise
from cellfleet.estimators.health.visits import Life
from cellfleet.estimators.lithium import builtin


def read_columns(path: Path) -> dict[str, Floats]:
    table = pl.read_csv(path, infer_schema=False).cast(pl.Float64, strict=False)
    return {name: table[name].to_numpy().copy() for name in table.columns}


def as_samples(columns: dict[str, Floats]) -> Samples:
    def gather(*prefixes: str) -> Floats:
        return np.column_stack([values for name, values in columns.items() if name.startswith(prefixes)])

    readings = gather("current_a"), gather("voltage_v", "cell_"), gather("temp")
    return merge([Samples(columns["time_s"], *readings).rounded()])


def read_samples(path: Path) -> Samples:
    return as_samples(read_columns(path))


@dataclass(frozen=True)
class LabFile:
    path: Path
    kind: str  # "drive", "hppc" or "ocv"
    ambient_c: float


@dataclass(frozen=True)
class LabCell:
    name: str
    chemistry: LithiumChemistry
    capacity_ah: float
    files: list[LabFile]  # from cold to warm

    def of_kind(self, *kinds: str) -> list[LabFile]:
        return [file for file in self.files if file.kind in kinds]


def lab_cells(data: Path) -> dict[LithiumChemistry, LabCell]:
    """The cells with drive cycles and a reference SOC, one for each of three chemistries."""
    cells = {}
    for name, cell in json.loads((data / "lithium/manifest.json").read_text())["cells"].items():
        files = [
            LabFile(data / "lithium" / file["path"], _kind(file["path"]), file["ambient_c"])
            for file in sorted(cell["files"], key=lambda file: (file["ambient_c"], file["path"]))
        ]
        chemistry = cell["chemistry"].lower()
        cells[chemistry] = LabCell(name, chemistry, cell["measured_capacity_ah"], files)
    return cells


def _kind(path: str) -> str:
    return "drive" if "/drive/" in path else Path(path).name.split("_")[0]


def first_days(folder: Path) -> tuple[Samples, float]:
    """An ageing cell's first check-up or first three cycles, and its first capacity."""
    log, truth = read_samples(folder / "telemetry.csv.gz"), read_columns(folder / "capacity.csv")
    checkups = folder / "checkups.csv"
    until_s = read_columns(checkups)["end_s"][0] if checkups.exists() else truth["time_s"][2]
    return log[log.time_s <= until_s], float(truth["capacity_ah"][0])


@dataclass(frozen=True)
class AgedCell:
    folder: Path
    chemistry: LithiumChemistry
    new_ah: float

    @cached_property
    def log(self) -> Samples:
        return read_samples(self.folder / "telemetry.csv.gz")

    @cached_property
    def tests(self) -> dict[str, Floats]:
        return read_columns(self.folder / "capacity.csv")

    def life(self, scale: float = 1.0) -> Life:
        """Its swings and tests down to 60 % health, with the tested capacities multiplied by `scale`."""
        time_s, capacity_ah = self.tests["time_s"], self.tests["capacity_ah"]
        sound = np.flatnonzero(capacity_ah > 0.6 * self.new_ah)
        if not len(sound):
            return Life([])
        log = self.log[self.log.time_s <= time_s[sound[-1]] + 4 * 3600]
        tests = [CapacityTest(time_s=time_s[k], cell=1, capacity_ah=scale * capacity_ah[k]) for k in sound]
        return Life(list(summarise([log], builtin(self.chemistry), PackSpec(cells=1, capacity_ah=self.new_ah))), tests)


@dataclass(frozen=True)
class CellType:
    chemistry: LithiumChemistry
    new_ah: float  # what a new cell gives in this set's own test
    rated_ah: float
    cells: list[AgedCell]


def cell_types(data: Path) -> dict[str, CellType]:
    """The types whose cells have capacity tests at many ages."""
    return {
        name: CellType(
            kind["chemistry"],
            kind["new_ah"],
            kind["rated_ah"],
            [AgedCell(data / cell, kind["chemistry"], kind["new_ah"]) for cell in kind["cells"]],
        )
        for name, kind in json.loads((data / "used/manifest.json").read_text()).items()
    }
