"""The part of a model file that says how its cells age and differ. docs/methods/health.md gives the meanings."""

from typing import Annotated, TypeAlias

from pydantic import Field

from cellfleet.estimators.core.spec import Checked

# Part of the format: the grid of the electrodes' curves, and the count of `health.traits`.
CURVE_FIRST_SOC, CURVE_STEP, CURVE_POINTS = -0.3, 0.005, 301
TRAITS = 101

_Number: TypeAlias = Annotated[float, Field(ge=-100, le=100)]
_Curve: TypeAlias = Annotated[tuple[_Number, ...], Field(min_length=CURVE_POINTS, max_length=CURVE_POINTS)]
_Traits: TypeAlias = Annotated[tuple[_Number, ...], Field(min_length=2 * TRAITS, max_length=2 * TRAITS)]


class Ageing(Checked):
    packs: int = Field(ge=0, description="How many packs or makes it was learned from.")
    tested: bool = Field(description="Capacity means what their capacity tests measured.")
    anode_steps: tuple[tuple[_Number, _Number, Annotated[float, Field(ge=0.001, le=1)]], ...] = Field(max_length=10)
    cathode_v: _Curve
    anode_v: _Curve
    mean: _Traits = Field(description="The traits of a new cell, then their change per unit of fade.")
    modes: tuple[_Traits, ...] = Field(min_length=1, max_length=64, description="Each is one sd of a way to differ.")
    fade: float = Field(ge=-0.1, le=1, description="The usual -ln(SOH_C) of a pack that is first met.")
    fade_sd: float = Field(ge=0.01, le=1)
    size_sd: float = Field(ge=0.001, le=1, description="Of a new cell's capacity, as a share.")
    hidden_sd: float = Field(0.075, ge=0, le=1, description="The least doubt of a pack that has not been low.")
    noise_at_rest: float = Field(ge=0.01, le=100)
    noise_under_load: float = Field(ge=0.01, le=100)
    noise_in_detail: float = Field(1.0, ge=0.01, le=100)
