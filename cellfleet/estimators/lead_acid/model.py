"""The model file of a lead-acid battery.

Voltages other than the limits are per 12 V, and currents are in multiples of the capacity ("rates"),
so that one model serves batteries of other sizes and of 24 or 36 V.
"""

from functools import cache
from itertools import pairwise
from typing import Annotated, Literal, TypeAlias

from pydantic import Field, field_validator

from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.spec import Checked, PackSpec
from cellfleet.estimators.lead_acid.circuit import TYPICAL_CIRCUIT, CircuitParameters

Construction: TypeAlias = Literal["flooded", "valve-regulated"]
NominalVoltage: TypeAlias = Literal[12, 24, 36]

BLOCK_V = 12
LAG_TIMES_S = (30.0, 300.0, 3000.0)
MAX_OCV_POINTS = 21
_LEAST_OCV_RISE_V = 0.005

Lag: TypeAlias = Annotated[float, Field(ge=0, le=10)]


class Losses(Checked):
    """The ohmic and charge-transfer terms of a new, full battery at 25 °C, and how they grow."""

    metal_ohm_ah: float = Field(ge=0, le=100, description="Posts, straps and grids.")
    acid_ohm_ah: float = Field(ge=0, le=100, description="The electrolyte.")
    exchange_rate: float = Field(ge=1e-5, le=100, description="Exchange current over capacity.")
    acid_use: float = Field(ge=0, le=1, description="Share of the acid that a full discharge uses.")
    pore_closure: float = Field(ge=0, le=1, description="Share of the pores that it fills with sulphate.")
    acid_order: float = Field(ge=0, le=3, description="The exchange current goes with this power of the acid.")
    cold_gain: float = Field(1.0, ge=0, le=4, description="Activation energies over the usual ones.")
    error: float = Field(ge=0.01, le=1, description="Relative sd of the level, for a new battery.")


class DcrModel(Losses):
    """Cranking resistance. It fills the table over SOC, ageing and temperature."""

    double_layer_f_per_ah: float = Field(0.06, ge=1e-4, le=100)
    diffusion: float = Field(0.01, ge=0, le=1, description="Fall of SOC in the pores, per rate and √s.")
    ageing_exponent: float = Field(1.3, ge=0.1, le=10, description="Working plate area is SOH_C to this power.")
    points: int = Field(0, ge=0, description="How many measurements it was calibrated on.")


class LoadModel(Losses):
    """The voltage lost under ordinary loads, over minutes and hours."""

    lags_h: tuple[Lag, Lag, Lag] = Field(
        description="Settled fall of SOC in the pores per rate, with time constants of 30, 300 and 3000 s."
    )


class LeadAcidModel(ModelBase):
    chemistry: Literal["lead-acid"] = "lead-acid"
    nominal_voltage_v: NominalVoltage = 12
    construction: Construction
    measured_capacity: float = Field(1.0, ge=0.2, le=5, description="Of the fitted battery, over `capacity_ah`.")
    capacity_hours: float = Field(10.0, ge=0.5, le=200, description="Length of the discharge that defines empty.")
    ocv_v: tuple[Annotated[float, Field(ge=9, le=14.5)], ...] = Field(
        min_length=2, max_length=MAX_OCV_POINTS, description="Settled, at 25 °C, evenly from empty to full."
    )
    ocv_v_per_k: float = Field(0.0012, ge=-0.01, le=0.01)
    ocv_error_v: float = Field(ge=0.005, le=1, description="Sd of the OCV between batteries of this type.")
    load: LoadModel
    dcr: DcrModel
    circuit: CircuitParameters = Field(TYPICAL_CIRCUIT, description="For simulation; the estimator does not use it.")

    @field_validator("ocv_v")
    @classmethod
    def _rises(cls, ocv_v: tuple[float, ...]) -> tuple[float, ...]:
        if any(high - low < _LEAST_OCV_RISE_V for low, high in pairwise(ocv_v)):
            raise ValueError(f"each voltage must be at least {_LEAST_OCV_RISE_V} V above the one before")
        return ocv_v

    def blocks(self, spec: PackSpec) -> int:
        """How many 12 V blocks one battery of this pack amounts to."""
        return (spec.nominal_voltage_v or self.nominal_voltage_v) // BLOCK_V

    def voltage_limits_v(self, spec: PackSpec) -> tuple[float, float]:
        scale = self.blocks(spec) * BLOCK_V / self.nominal_voltage_v
        return (
            spec.voltage_min_v or scale * self.voltage_min_v,
            spec.voltage_max_v or scale * self.voltage_max_v,
        )

    def for_battery(self, spec: PackSpec) -> "LeadAcidModel":
        """The same model for a battery of this size and voltage. The built-in one follows its construction too."""
        model = builtin(spec.construction) if spec.construction and self == builtin() else self
        low_v, high_v = self.voltage_limits_v(spec)
        return model.model_copy(
            update={
                "capacity_ah": spec.capacity_ah or self.capacity_ah,
                "generic": self.rating_ah(spec) is None,
                "nominal_voltage_v": BLOCK_V * self.blocks(spec),
                "voltage_min_v": low_v,
                "voltage_max_v": high_v,
            }
        )


# A valve-regulated battery holds less and stronger acid, so its OCV and its resistance change more.
_OCV_V = {
    "flooded": (11.62, 11.95, 12.24, 12.51, 12.76),
    "valve-regulated": (11.48, 11.91, 12.28, 12.61, 12.91),
}
_ACID_USE = {"flooded": 0.62, "valve-regulated": 0.78}
_ACID_OHM_AH = {"flooded": 0.11, "valve-regulated": 0.08}


@cache
def builtin(construction: Construction = "flooded") -> LeadAcidModel:
    """A typical starter battery."""
    acid_use, acid_ohm_ah = _ACID_USE[construction], _ACID_OHM_AH[construction]
    return LeadAcidModel(
        capacity_ah=60,
        voltage_min_v=10.5,
        voltage_max_v=14.8,
        generic=True,
        source=f"Typical values for a {construction} starter battery; not fitted to any one battery.",
        construction=construction,
        ocv_v=_OCV_V[construction],
        ocv_error_v=0.11,
        load=LoadModel(
            metal_ohm_ah=0.12,
            acid_ohm_ah=acid_ohm_ah,
            exchange_rate=0.15,
            acid_use=0.93,
            pore_closure=0.45,
            acid_order=0.2,
            lags_h=(0.04, 0.12, 0.25),
            error=0.45,
        ),
        dcr=DcrModel(
            metal_ohm_ah=0.12,
            acid_ohm_ah=acid_ohm_ah,
            exchange_rate=0.35,
            acid_use=acid_use,
            pore_closure=0.45,
            acid_order=0.7,
            error=0.25,
        ),
    )
