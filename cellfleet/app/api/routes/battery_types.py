"""The type of a 12 V battery, and the classifiers that tell it."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, Id, IdInPath, Page, PathPack, check_cell, example, find_fleet
from cellfleet.app.services.battery_types import assess_pack
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.battery_type.classifier import BatteryType, Classifier, starters
from cellfleet.estimators.lead_acid.battery_type.pulse import Traits
from cellfleet.estimators.lead_acid.battery_type.train import MAX_BATTERIES, BatteryLabel, LabelledBattery, train
from cellfleet.store import classifiers, packs

MAX_LABELLED_PACKS = 500

router = APIRouter(prefix="/v1", tags=["battery type"])

_TRAITS = {"rohm_ohm": 0.00593, "rct1_ohm": 0.00268, "c1_f": 2.856}


class TypeOfBattery(BaseModel):
    model_config = ConfigDict(
        json_schema_extra=example(
            {"type": "ordinary", "unknown": None, "wrong_type": True, "warning": None, "traits": _TRAITS}
            | {"relative_sd": [0.03, 0.05, 0.03], "captures": 12, "since": "2026-12-14T07:31:02Z", "swapped_at": None}
        )
    )

    type: BatteryType | None
    unknown: str | None = Field(description="Why the type is not known.")
    wrong_type: bool = Field(description="An ordinary battery in a vehicle whose `start_stop` is set.")
    warning: str | None = Field(description="Show it wherever the type is shown.")
    traits: Traits | None = Field(description="At 25 °C and full charge, when the battery was first seen.")
    relative_sd: tuple[float, ...] | None = Field(description="Of Rohm, Rct1 and C1.")
    captures: int = Field(description="Of the present battery: at most two are taken from each six hours.")
    since: datetime | None = Field(description="The first of them.")
    swapped_at: datetime | None = Field(description="The same, if it seems to be another battery than before.")


class LabelledPack(BatteryLabel):
    """An enrolled battery of known type. Its captures give its traits."""

    pack: Id


class TrainingSet(Checked):
    model_config = ConfigDict(
        json_schema_extra=example(
            {
                "batteries": [
                    {"model": "B 80D23", "type": "ordinary", "case_width_mm": 173} | _TRAITS,
                    {"model": "B Q-85", "type": "start-stop", "case_width_mm": 173}
                    | {"rohm_ohm": 0.00466, "rct1_ohm": 0.00153, "c1_f": 2.89},
                ]
            }
        )
    )

    batteries: list[LabelledBattery] = Field([], max_length=MAX_BATTERIES)
    packs: list[LabelledPack] = Field([], max_length=MAX_LABELLED_PACKS)


@router.get("/packs/{id}/battery-type")
def battery_type(pack: PathPack, db: Db, cell: int = 1) -> TypeOfBattery:
    """Ordinary or start-stop, from kHz captures of cranks or test pulses. The pack needs its `case_width_mm`."""
    check_cell(pack, cell)
    found = assess_pack(db, pack, cell)
    return TypeOfBattery(
        type=found.type,
        unknown=found.unknown,
        wrong_type=found.wrong_type,
        warning=found.warning,
        traits=found.traits,
        relative_sd=found.relative_sd,
        captures=found.captures,
        since=None if found.since_s is None else moment(found.since_s),
        swapped_at=None if found.swapped_s is None else moment(found.swapped_s),
    )


@router.get("/fleets/{id}/battery-classifiers")
def list_classifiers(caller: Viewer, fleet_id: IdInPath, db: Db) -> Page[Classifier]:
    """The fleet's own, and the starter classifiers for the widths that it has none for."""
    find_fleet(db, caller, fleet_id)
    by_width = {one.case_width_mm: one for one in (*starters(), *classifiers.of_fleet(db, fleet_id))}
    return Page(items=[by_width[width] for width in sorted(by_width)], next=None)


@router.post("/fleets/{id}/battery-classifiers", status_code=201)
def train_classifiers(caller: Operator, fleet_id: IdInPath, labelled: TrainingSet, db: Db) -> Page[Classifier]:
    """Train one for each case width among the batteries. Each replaces the fleet's last for that width."""
    find_fleet(db, caller, fleet_id)
    trained = train([*labelled.batteries, *(_measured(db, caller, label) for label in labelled.packs)])
    for classifier in trained:
        classifiers.put(db, fleet_id, classifier)
    return Page(items=trained, next=None)


@router.delete("/fleets/{id}/battery-classifiers/{case_width_mm}", status_code=204)
def delete_classifier(
    caller: Operator, fleet_id: IdInPath, case_width_mm: Annotated[int, Path(ge=1, le=2000)], db: Db
) -> None:
    find_fleet(db, caller, fleet_id)
    if not classifiers.delete(db, fleet_id, case_width_mm):
        raise NotFoundError(f"trained classifier for {case_width_mm} mm")


def _measured(db: Db, caller: Caller, label: LabelledPack) -> LabelledBattery:
    pack = packs.get(db, caller.scope, label.pack)
    if pack is None:
        raise InputError(f"there is no pack {label.pack}")
    found = assess_pack(db, pack)
    if found.traits is None:
        raise InputError(f"pack {pack.id} cannot be trained on: {found.unknown}")
    return LabelledBattery(**label.model_dump(exclude={"pack"}), **found.traits.model_dump())
