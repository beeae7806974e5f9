"""The circuit's parameters. Voltages are per 12 V and currents per Ah, so one set serves any size.

    V = emf_empty + emf_rise·SOC + R0·I + v1 + v2,    dv/dt = (R·I - v) / (R·C)

For each pair, with the branch for the current's direction and d the SOC left in that direction:

    R·I = bend·asinh(I·ohm·(1 + rise·exp(-d/width)) / bend),    R·C = time_constant / (1 + |I|/halving)
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from cellfleet.estimators.core.spec import Checked

# Charge beyond full goes to gas: the share that is stored falls to nothing over this much SOC.
OVERCHARGE_SOC = 0.02

_Positive = Annotated[float, Field(ge=1e-6, le=1e6)]


class Branch(Checked):
    """A pair's resistance in one direction."""

    ohm_ah: _Positive = Field(description="At a small current, far from the end of charge or discharge.")
    rise: _Positive = Field(description="How many times more is added at that end.")
    width_soc: float = Field(ge=0.002, le=10, description="Over which the addition falls by e.")
    bend_v: _Positive = Field(description="Above this the voltage grows only as the log of the current.")


class Pair(Checked):
    discharge: Branch
    charge: Branch
    time_constant_s: _Positive = Field(description="At rest.")
    halving_rate: _Positive = Field(description="The current, over the capacity, that halves it.")


class CircuitParameters(Checked):
    emf_empty_v: float = Field(ge=8, le=14)
    emf_rise_v: float = Field(ge=0.1, le=5)
    series_ohm_ah: _Positive
    first: Pair
    second: Pair


@dataclass(frozen=True, slots=True)
class Circuit:
    """One battery."""

    parameters: CircuitParameters
    capacity_ah: float
    blocks: int = 1  # the nominal voltage over 12


# A flooded starter battery, by typical values: not fitted to any one.
TYPICAL_CIRCUIT = CircuitParameters(
    emf_empty_v=11.74,
    emf_rise_v=1.02,
    series_ohm_ah=0.26,
    first=Pair(
        discharge=Branch(ohm_ah=0.9, rise=2.0, width_soc=0.2, bend_v=0.12),
        charge=Branch(ohm_ah=1.0, rise=30.0, width_soc=0.08, bend_v=0.25),
        time_constant_s=12.0,
        halving_rate=0.3,
    ),
    second=Pair(
        discharge=Branch(ohm_ah=0.4, rise=25.0, width_soc=0.06, bend_v=1.0),
        charge=Branch(ohm_ah=0.6, rise=2000.0, width_soc=0.025, bend_v=0.25),
        time_constant_s=300.0,
        halving_rate=0.1,
    ),
)
