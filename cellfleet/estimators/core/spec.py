"""What the owner says about a pack. With the samples and the cell model, it decides the estimates."""

from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

# Sodium-ion cells follow the same equations as lithium-ion ones.
LithiumChemistry: TypeAlias = Literal["nmc", "nca", "lfp", "lco", "lmo", "lto", "sodium-ion"]
Chemistry: TypeAlias = Literal[LithiumChemistry, "lead-acid"]

MAX_CELLS = 1000
MAX_PROBES = 1000


class Checked(BaseModel):
    """An immutable record that refuses unknown fields, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Replacement(Checked):
    """From `time_s` on, position `cell` holds another physical cell."""

    time_s: float
    cell: int = Field(ge=1, le=MAX_CELLS)


class CapacityTest(Checked):
    """What a bench measured of the cell at position `cell`, or of a whole pack's mean cell if that is 0."""

    time_s: float
    cell: int = Field(ge=0, le=MAX_CELLS)
    capacity_ah: float = Field(ge=0.0001, le=100_000)
    capacity_sd_ah: float | None = Field(None, gt=0, le=100_000, description="Default: 1 % of the capacity.")


class PackSettings(Checked):
    """The part of a pack's description that an operator can change later."""

    capacity_ah: float | None = Field(
        None,
        ge=0.001,
        le=100_000,
        description="One cell's capacity when new. Leave it out if it is not known.",
    )
    current_sign: Literal[1, -1] = Field(1, description="-1 if the vehicle counts discharge as positive.")
    voltage_min_v: float | None = Field(None, gt=0, le=100, description="Per cell. Default: the model's.")
    voltage_max_v: float | None = Field(None, gt=0, le=100, description="Per cell. Default: the model's.")
    discharge_limit_a: float | None = Field(None, gt=0, le=100_000, description="Default: the model's.")
    charge_limit_a: float | None = Field(None, gt=0, le=100_000, description="Default: the model's.")
    nominal_voltage_v: Literal[12, 24, 36] | None = Field(None, description="Lead-acid only. Default: the model's.")
    construction: Literal["flooded", "valve-regulated"] | None = Field(
        None, description="Lead-acid only. Default: the model's."
    )
    start_stop: bool = Field(False, description="Lead-acid only: the vehicle stops its engine at lights.")
    case_width_mm: int | None = Field(
        None, ge=1, le=2000, description="Lead-acid only: chooses the battery type classifier."
    )


class PackSpec(PackSettings):
    """All that the estimators know about a pack."""

    cells: int = Field(ge=1, le=MAX_CELLS)
    totals_only: bool = False  # it reports its whole voltage, and at most its extreme cells
    replacements: tuple[Replacement, ...] = ()
    tests: tuple[CapacityTest, ...] = ()

    @property
    def followed(self) -> "PackSpec":
        """The pack as the estimators follow it. Of one that reports only totals, that is the mean cell."""
        return self.model_copy(update={"cells": 1, "replacements": ()}) if self.totals_only else self
