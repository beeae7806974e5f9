"""The shapes in which the API tells how packs age. Intervals hold the truth nine times in ten."""

from datetime import date, datetime
from typing import Literal

from pydantic import BaseModel, Field

from cellfleet.app.api.common import Page
from cellfleet.estimators.ageing.stresses import Stress
from cellfleet.estimators.core.spec import Chemistry


class PackState(BaseModel):
    """The pack as a whole at one time."""

    time: datetime
    estimated_by: Literal["backend", "vehicle"]
    estimator_version: int | None
    modelled_by: str | None
    soc: float | None = Field(description="As in the pack's summary.")
    soc_sd: float | None
    energy_wh: float | None = Field(description="Left to discharge.")
    soh_c: float | None = Field(description="The weakest cell's, which is all that cells in series can give.")
    soh_c_sd: float | None
    soh_c_unknown: str | None
    soh_c_mean: float | None
    capacity_ah: float | None = Field(description="The weakest cell's.")
    capacity_sd_ah: float | None
    full_energy_wh: float | None = Field(description="That capacity, at the energy which each Ah gives today.")
    soh_r_max: float | None
    current_a: float | None
    pack_voltage_v: float | None = Field(description="Null if any cell's reading is missing.")
    temperature_c: float | None = Field(description="The warmest cell's.")


class Stresses(BaseModel):
    """Over the pack's last 90 days of data. Null for lead-acid, and where too little was logged."""

    heat_c: float | None = Field(description="The mean temperature of the logged hours.")
    near_full_share: float | None = Field(description="Of the time, parked or not: above 90 % charge.")
    fast_charging_share: float | None = Field(description="Of the charge put in: above 0.7 C.")
    cold_charging_share: float | None = Field(description="Of the charge put in: below 5 °C.")
    deep_discharge_share: float | None = Field(description="Of the days in use: below 15 % charge.")


class EndOfLife(BaseModel):
    """When the pack reaches the fleet's limit, if its work stays much the same. A date beyond 30 years is null."""

    reached: bool = Field(description="By the best guess, it is under the limit now.")
    at: date | None
    earliest: date | None
    latest: date | None
    unknown: str | None = Field(description="Why there is no date.")
    by_history: bool = Field(description="Its own history is long enough to tell.")
    by_age: bool = Field(description="What it has lost since `in_service` tells.")
    siblings: int = Field(description="The packs of its type that tell.")


class Warranty(BaseModel):
    state: Literal["claim", "likely", "possible", "unlikely", "expired", "unknown"] = Field(
        description="`claim`: it is in force, and the health is surely under `soh`. The next three go by `probability`."
    )
    soh: float = Field(description="The health that is promised.")
    probability: float | None = Field(description="That the health is under that before the warranty ends.")
    ends: date | None
    ends_by: Literal["years", "distance"]
    unchecked: Literal["years", "distance"] | None = Field(description="A term that lacks its date or odometer.")


class PackAgeing(BaseModel):
    id: str
    name: str | None
    vehicle: str | None
    type: str | None
    chemistry: Chemistry | None
    as_of: date | None = Field(description="The day of the newest estimate.")
    soh_c: float | None = Field(description="The weakest cell's.")
    soh_c_sd: float | None
    soh_c_unknown: str | None
    soh_c_mean: float | None
    full_energy_wh: float | None = Field(description="Usable after a full charge.")
    new_energy_wh: float | None
    age_years: float | None
    odometer_km: float | None
    km_per_year: float | None
    fade_per_year: float | None = Field(description="The SOH_C that it now loses in a year.")
    fade_per_year_low: float | None
    fade_per_year_high: float | None
    faster_than_type: bool = Field(description="All of that interval lies above its type's median.")
    end_of_life: EndOfLife
    warranty: Warranty | None
    stresses: Stresses
    high_stresses: list[Stress] = Field(description="Those that are well above the fleet's, or high in any fleet.")
    advice: list[str]


class ForecastPoint(BaseModel):
    time: date
    soh_c: float
    low: float
    high: float


class PackOutlook(PackAgeing):
    soh_limit: float
    usual_stresses: Stresses = Field(description="The fleet's medians.")
    curve: list[ForecastPoint]


class Quarter(BaseModel):
    """Packs that reach the limit. Those that are under it already, or have no date, are not counted."""

    quarter: str = Field(examples=["2027-Q1"])
    expected: float
    low: int
    high: int
    by_type: dict[str, float]
    total: float = Field(description="From now to the end of this quarter.")
    total_low: int
    total_high: int


class FleetAgeing(Page[PackAgeing]):
    fleet: str
    soh_limit: float
    confidence: float
    types: list[str] = Field(description="What `type` may be.")
    usual_stresses: Stresses = Field(description="The whole fleet's medians.")
    replacements: list[Quarter] = Field(description="For three years, from this quarter on.")
