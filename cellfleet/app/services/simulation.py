"""What `cellfleet simulate` is asked for, and the record from which a second run goes on."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from pydantic import Field, ValidationError

from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.spec import MAX_CELLS, Checked
from cellfleet.ingest.receiving.topics import ID_PATTERN
from cellfleet.vehicle.demo_fleet import DEMO_DAYS, DEMO_FLEET, DEMO_PACKS
from cellfleet.vehicle.fleet import SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign, Climate, Fault, PackDesign, Routine, Sensors
from cellfleet.vehicle.plant.faults import FaultKind
from cellfleet.vehicle.plant.surroundings import DAY_S

_SOH_SPREAD = 0.03
_RECORD = "simulation.json"


class Scenario(Checked):
    """With a start time, this decides every sample."""

    demo: bool = Field(False, description="The demo's fleet, with 90 days of history, and then live.")
    vehicles: int = Field(1, ge=1, le=200, description="Default: 1.")
    chemistry: Literal["nmc", "nca", "lfp", "lead-acid"] = Field(
        "nmc", description="`lead-acid` is the 12 V battery of a start-stop car. Default: nmc."
    )
    cells: int = Field(96, ge=1, le=MAX_CELLS, description="Of a lithium-ion pack. Default: 96.")
    capacity_ah: float = Field(60, ge=0.1, le=10_000, description="Of a new lithium-ion cell. Default: 60.")
    soh_c: float = Field(1, ge=0.3, le=1, description="Of the best cell at the start. Default: 1.")
    ageing_rate: float = Field(1, ge=0, le=100, description="Of lithium-ion, against the usual. Default: 1.")
    ambient_c: float = Field(20, ge=-30, le=45, description="The mean. Default: 20.")
    sample_s: int = Field(10, ge=1, le=600, description="Default: 10.")
    days: float = Field(7, ge=0, le=3650, description="Of history, ending now. Default: 7.")
    fault: list[str] = Field(
        [], description=f"KIND[:CELL[:DAY]], in the first vehicle. Kinds: {', '.join(get_args(FaultKind))}."
    )
    fleet: str = Field("sim", pattern=ID_PATTERN, max_length=60, description="Default: sim.")
    seed: int = Field(0, ge=0, description="Default: 0.")

    @classmethod
    def from_flags(cls, flags: dict[str, object]) -> "Scenario":
        if flags.get("demo"):
            if not flags.keys() <= {"demo", "days", "fleet"}:
                raise InputError("--demo has its own vehicles: it goes only with --days and --fleet")
            flags = {"days": DEMO_DAYS, "fleet": DEMO_FLEET} | flags
        if flags.get("chemistry") == "lead-acid" and flags.keys() & {"cells", "capacity_ah", "ageing_rate"}:
            raise InputError("--cells, --capacity-ah and --ageing-rate are for lithium-ion packs")
        return cls.model_validate(flags)

    def packs(self) -> list[SimulatedPack]:
        if self.demo:
            return list(DEMO_PACKS)
        design, routine, packs = self._design(), Routine(idle_share=0), []
        for number in range(1, self.vehicles + 1):
            name = f"{self.fleet}-{number:03}"
            # Each is about to set off, or on its way, when the history ends.
            hour = (routine.first_hour + 0.4 - 24 * self.days) % 24
            packs.append(SimulatedPack(name, name, design, routine, (), 1000 * self.seed + number, hour))
        faults = tuple(_parse_fault(text) for text in self.fault)
        for fault in faults:
            packs[0].build().inject(fault)  # refused now, and not on its day
        return [replace(packs[0], faults=faults), *packs[1:]]

    def _design(self) -> PackDesign | BatteryDesign:
        climate = Climate(self.ambient_c)
        if self.chemistry == "lead-acid":
            return BatteryDesign(soh_c=self.soh_c, sample_s=self.sample_s, climate=climate)
        return PackDesign(
            self.chemistry,
            self.cells,
            self.capacity_ah,
            soh_c=(self.soh_c - _SOH_SPREAD, self.soh_c),
            ageing_rate=(0.85 * self.ageing_rate, 1.15 * self.ageing_rate),
            sensors=Sensors(sample_s=self.sample_s),
            climate=climate,
        )


def _parse_fault(text: str) -> Fault:
    name, *numbers = text.split(":")
    for kind in get_args(FaultKind):
        if kind == name and len(numbers) <= 2 and all(each.isdecimal() and len(each) < 6 for each in numbers):
            given = dict(zip(("cell", "day"), map(int, numbers), strict=False))
            return Fault(kind, given.get("cell", 1), day=given.get("day", 0))
    raise InputError(f"--fault is KIND[:CELL[:DAY]] with one of {', '.join(get_args(FaultKind))}, not {text!r}")


class Record(Checked):
    """All that a second run needs: it simulates the same past again, and sends only what is new."""

    format_version: Literal[1] = 1
    scenario: Scenario
    start_s: float

    @classmethod
    def starting_now(cls, scenario: Scenario) -> "Record":
        return cls(scenario=scenario, start_s=time.time() // 1 - round(scenario.days * DAY_S))

    @classmethod
    def load(cls, folder: Path, scenario: Scenario) -> "Record | None":
        path = folder / _RECORD
        if not path.exists():
            return None
        try:
            record = cls.model_validate_json(path.read_bytes())
        except ValidationError as error:
            raise InputError(f"{path} cannot be read: {describe(error)}") from None
        if record.scenario != scenario:
            raise InputError(f"{folder} holds a simulation with other flags (see {_RECORD}): use another folder")
        return record

    def save(self, folder: Path) -> None:
        unfinished = folder / f".{_RECORD}"
        folder.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(self.model_dump_json(indent=2))
        unfinished.replace(folder / _RECORD)
