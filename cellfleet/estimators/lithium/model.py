"""The model file of a lithium-ion cell. Currents are C-rates, so one model scales to any capacity."""

from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.spec import Checked, LithiumChemistry
from cellfleet.estimators.lithium.ageing import Ageing

# Part of the format: the tables mean nothing with other values.
TIME_CONSTANTS_S = (3.0, 20.0, 120.0, 800.0)
TRANSFER_KNEE_C = 0.7
REFERENCE_C, REFERENCE_SOC = 25.0, 0.5

_MOST_KNOTS = 500

Soc = Annotated[float, Field(ge=-0.5, le=1.5)]
Celsius = Annotated[float, Field(ge=-80, le=120)]
Table = tuple[tuple[Annotated[float, Field(ge=0, le=100)], ...], ...]
SignedTable = tuple[tuple[Annotated[float, Field(ge=-1, le=1)], ...], ...]


def _check_rising(name: str, values: tuple[float, ...]) -> None:
    if not 2 <= len(values) <= _MOST_KNOTS or any(b <= a for a, b in pairwise(values)):
        raise ValueError(f"{name} must be 2 to {_MOST_KNOTS} strictly rising numbers")


class OcvCurve(Checked):
    """The settled voltage at 25 °C, midway between the charge and discharge branches."""

    soc: tuple[Soc, ...]
    voltage_v: tuple[Annotated[float, Field(ge=0, le=6)], ...]
    variety_v: tuple[Annotated[float, Field(ge=-0.5, le=0.5)], ...] | None = Field(
        None, description="Of the first format, and no longer read: `ageing` says how makes differ."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_rising("soc", self.soc)
        _check_rising("voltage_v", self.voltage_v)
        if not len(self.soc) == len(self.voltage_v) == len(self.variety_v or self.soc):
            raise ValueError("soc, voltage_v and variety_v must be equally long")
        return self


class Surfaces(Checked):
    """Tables with a row per temperature and a column per SOC. Ω·Ah is volts per unit of C-rate."""

    temperature_c: tuple[Celsius, ...]
    soc: tuple[Soc, ...]
    series_ohm_ah: Table
    transfer_ohm_ah: Table = Field(description="Charge transfer, which saturates at high current.")
    pair_3s_ohm_ah: Table
    pair_20s_ohm_ah: Table
    pair_120s_ohm_ah: Table
    pair_800s_ohm_ah: Table
    lag_120s_h: Table = Field(description="How far the particles' surface SOC leads, per unit of C-rate.")
    lag_800s_h: Table
    hysteresis_v: Table = Field(description="Half the gap between the branches.")
    ocv_shift_v: SignedTable
    ocv_sd_v: Table = Field(description="The model's error at rest.")
    overpotential_sd: Table = Field(description="Its error under load, as a share of the overpotential.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_rising("temperature_c", self.temperature_c)
        _check_rising("soc", self.soc)
        for name in SURFACE_NAMES:
            table = getattr(self, name)
            if len(table) != len(self.temperature_c) or any(len(row) != len(self.soc) for row in table):
                raise ValueError(f"{name} must have a row per temperature and a column per SOC")
        if min(map(min, self.series_ohm_ah)) <= 0:
            raise ValueError("series_ohm_ah must be above 0")
        return self


SURFACE_NAMES = tuple(name for name in Surfaces.model_fields if name not in ("temperature_c", "soc"))


class LithiumModel(ModelBase):
    chemistry: LithiumChemistry
    ocv: OcvCurve
    surfaces: Surfaces
    hysteresis_span: float = Field(ge=0.001, le=1, description="The SOC it takes to change branch.")
    lithium_loss_share: float = Field(0.3, ge=0, le=0.9, description="Of the first format, and no longer read.")
    resistance_sd: float = Field(ge=0, le=2, description="How far a new cell may differ, as a share.")
    capacity_sd: float = Field(ge=0, le=1, description="The error that the curve leaves in a capacity.")
    discharge_limit_c: float = Field(5.0, gt=0, le=200)
    charge_limit_c: float = Field(2.0, gt=0, le=200)
    ageing: Ageing | None = Field(None, description="Default: what is usual for the chemistry.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.voltage_min_v >= self.voltage_max_v:
            raise ValueError("voltage_min_v must be below voltage_max_v")
        return self


@cache
def builtin(chemistry: LithiumChemistry) -> LithiumModel:
    """The generic model of a chemistry."""
    text = files("cellfleet.estimators.lithium").joinpath("builtin", f"{chemistry}.json").read_bytes()
    return LithiumModel.model_validate_json(text)
