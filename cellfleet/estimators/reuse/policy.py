"""The thresholds that decide a grade."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from cellfleet.estimators.core.spec import Checked

Subject: TypeAlias = Literal["capacity", "resistance", "self-discharge", "fade", "temperature", "voltage"]

_Amount: TypeAlias = Annotated[float, Field(ge=0, le=1e6)] | None
_Ratio: TypeAlias = Annotated[float, Field(ge=1, le=100)] | None
_Share: TypeAlias = Annotated[float, Field(gt=0, le=1)] | None


class Policy(Checked):
    """A limit that is null is not checked."""

    description: str = Field("", max_length=500, pattern=r"^[^\x00-\x1f]*$")
    confidence: float = Field(0.95, ge=0.5, le=0.9999, description="How sure a grade must be of each limit.")
    min_soh_c: float = Field(0.8, gt=0, le=1.5)
    max_soh_r: _Ratio = Field(2.0, description="Resistance over a new cell's.")
    max_resistance_ratio: _Ratio = Field(1.35, description="Resistance over that of the pack's median cell.")
    max_self_discharge_per_month: _Share = Field(0.03, description="SOC lost in 30 days beyond the median cell.")
    max_fade_per_year: _Share = Field(0.1, description="SOH_C lost in a year.")
    max_hot_h: _Amount = Field(500.0, description="Hours above 45 °C.")
    max_temperature_c: _Amount = Field(70.0, description="The highest ever seen in two readings running.")
    max_cold_charge_cycles: _Amount = Field(5.0, description="Capacities charged at over 0.1 C below 0 °C.")
    max_over_voltage_h: _Amount = Field(0.5, description="Hours above the voltage at which an alert opens.")
    max_under_voltage_h: _Amount = Field(0.5, description="Hours more than 4 % below the lower limit.")
    max_extreme_readings: _Amount = Field(
        0.0, description="Repeated readings that only a failing cell or sensor gives."
    )
    max_unread_h: _Amount = Field(1.0, description="Logged hours since the cell's last valid voltage.")
    must_be_known: tuple[Subject, ...] = Field(
        ("resistance",),
        max_length=6,
        description="Thin evidence on these means a test; on the others it is only noted. Capacity always counts.",
    )


BUILTIN_POLICIES = {
    "default": Policy(description="General second-life use"),
    "strict": Policy(
        description="Return to a vehicle: little wear, and nothing unknown but the rate of fade",
        confidence=0.99,
        min_soh_c=0.88,
        max_soh_r=1.5,
        max_resistance_ratio=1.2,
        max_self_discharge_per_month=0.02,
        max_fade_per_year=0.05,
        max_hot_h=100,
        max_temperature_c=60,
        max_cold_charge_cycles=1,
        max_over_voltage_h=0.05,
        max_under_voltage_h=0.05,
        must_be_known=("resistance", "self-discharge", "temperature", "voltage"),
    ),
}
