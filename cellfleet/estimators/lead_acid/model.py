"""The model file of a lead-acid battery."""

from functools import cache
from typing import Literal

from cellfleet.estimators.model_base import ModelBase
from cellfleet.estimators.spec import PackSpec


class LeadAcidModel(ModelBase):
    chemistry: Literal["lead-acid"] = "lead-acid"
    nominal_voltage_v: Literal[12, 24, 36] = 12
    construction: Literal["flooded", "valve-regulated"] = "flooded"

    def blocks(self, spec: PackSpec) -> float:
        """How many 12 V blocks one battery of this pack amounts to."""
        return (spec.nominal_voltage_v or self.nominal_voltage_v) / 12

    def voltage_limits_v(self, spec: PackSpec) -> tuple[float, float]:
        scale = self.blocks(spec) * 12 / self.nominal_voltage_v
        return (
            spec.voltage_min_v or scale * self.voltage_min_v,
            spec.voltage_max_v or scale * self.voltage_max_v,
        )


@cache
def builtin() -> LeadAcidModel:
    return LeadAcidModel(capacity_ah=60, voltage_min_v=10.5, voltage_max_v=15.0, generic=True)
