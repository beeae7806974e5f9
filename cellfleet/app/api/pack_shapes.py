"""The shapes in which the API takes and gives a pack."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.common import Id, Label, example
from cellfleet.app.api.credentials import Credential
from cellfleet.estimators.chemistries import BUILTIN_NAMES
from cellfleet.estimators.core.spec import MAX_CELLS, Checked, Chemistry, PackSettings
from cellfleet.ingest.formats.devices.mapping import Mapping
from cellfleet.ingest.formats.devices.presets import SOURCES
from cellfleet.store.pack_service import Service

_EXAMPLE = {"id": "van-17", "fleet": "depot", "model": "auto", "type": "e-van", "cells": 96, "capacity_ah": 66.0}
_MODEL = (
    f"`auto` to find the chemistry from the data, a built-in model ({', '.join(BUILTIN_NAMES)}), or an uploaded one."
)
SOURCE = f"The device that sends its readings over MQTT, in its own way: {', '.join(SOURCES)}."
MAPPING = "Where the readings are in the device's messages, in place of the source's preset."


class _Described(PackSettings, Service):
    name: Label | None = None
    vehicle: Label | None = Field(None, description="Packs of one vehicle, such as its 12 V battery, share this.")
    type: str | None = Field(
        None,
        max_length=100,
        pattern=r"^[^\x00-\x1f/\\]*[^\x00-\x20/\\.][^\x00-\x1f/\\]*$",
        description="Any name without a slash. Packs of one fleet that share it learn from each other.",
    )


class _Identified(Checked):
    id: Id
    fleet: Id = Field(description="It is created if it is new.")
    model: Id = Field(description=_MODEL)
    cells: int = Field(ge=1, le=MAX_CELLS, description="In series. A 12 V lead-acid battery is one cell.")
    totals_only: bool = Field(
        False, description="It sends `pack_voltage_v` and not each cell's. Its first frame shows that by itself."
    )


class _Pack(_Described, _Identified):
    source: Id | None = Field(None, description=SOURCE)


class NewPack(_Pack):
    model_config = ConfigDict(json_schema_extra=example(_EXAMPLE))

    mapping: Mapping | None = Field(None, description=MAPPING)


class PackChange(_Described):
    """Only what is sent changes. A change of model or settings recomputes the history."""

    model_config = ConfigDict(json_schema_extra=example({"current_sign": -1}))

    model: Id | None = Field(None, description=_MODEL)
    cells: int | None = Field(None, ge=1, le=MAX_CELLS, description="Only while it has no telemetry of each cell.")
    totals_only: bool | None = Field(None, description="Only while the pack has no telemetry.")


class Conflict(BaseModel):
    first_at: datetime
    last_at: datetime


class ShownPack(_Pack):
    chemistry: Chemistry | None = Field(description="Null while `auto` waits for data.")
    chemistry_sure: float | None = Field(description="With `auto`: the probability that it is right.")
    type_version: int | None = Field(description="Of its type's learned model, if it is estimated with that.")
    created_at: datetime
    samples_stored: int = Field(description="Distinct times, counted as the workers take them.")
    frames_pending: int = Field(description="Stored, and not yet in the estimates.")
    recomputed: float | None = Field(
        description="While estimates are made in the background: the share of the retained time that is done."
    )
    conflict: Conflict | None = Field(
        description="Where frames or uploads give different readings for one time. Take the wrong ones back."
    )
    error: str | None = Field(description="Why the pending frames cannot be estimated. They are tried again.")
    latest_at: datetime | None = Field(description="Of the newest estimate, on the vehicle's clock.")
    soc: float | None = Field(description="The cells' mean.")
    soh_c_min: float | None = Field(description="Among the cells whose SOH_C is known.")
    soh_r_max: float | None


class EnrolledPack(ShownPack):
    mqtt: Credential
