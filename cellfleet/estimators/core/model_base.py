"""What the model files of all chemistries have in common."""

from typing import Literal

from pydantic import Field

from cellfleet.estimators.core.spec import Checked, Chemistry, PackSpec
from cellfleet.estimators.rest import RestPriors


class ModelBase(Checked):
    format_version: Literal[1, 2] = Field(1, description="2 if it has `ageing`.")
    chemistry: Chemistry
    capacity_ah: float = Field(ge=0.001, le=100_000, description="Of the new cell that the model describes.")
    voltage_min_v: float = Field(gt=0, le=100)
    voltage_max_v: float = Field(gt=0, le=100)
    generic: bool = Field(False, description="It stands for a whole chemistry, so its capacity is no rating.")
    source: str = Field("", max_length=2000, description="Where the parameters come from.")
    rest: RestPriors | None = Field(None, description="Learned from long rests. Default: the chemistry's.")

    def rating_ah(self, spec: PackSpec) -> float | None:
        """The capacity that SOH_C is measured against, if there is one."""
        if spec.capacity_ah is not None:
            return spec.capacity_ah
        return None if self.generic else self.capacity_ah

    def voltage_limits_v(self, spec: PackSpec) -> tuple[float, float]:
        """The lowest and highest voltage that one cell of this pack may be run at."""
        return spec.voltage_min_v or self.voltage_min_v, spec.voltage_max_v or self.voltage_max_v
