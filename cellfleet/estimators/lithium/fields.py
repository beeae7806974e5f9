"""The fields that the estimator reports, and how the kernels name them."""

from typing import Annotated

from cellfleet.estimators.core.records import Numbers, layout_of
from cellfleet.estimators.lithium.layout import LANES, Lanes, Shown

HORIZONS_S = (2, 10, 30)
WAYS = ("discharge", "charge")


class Report(Shown):
    """One block's fields, in the order of `FIELDS`."""

    soc: Lanes
    soc_sd: Lanes
    ocv_v: Lanes
    ocv_sd_v: Lanes
    current_offset_a: Lanes
    resistance_ohm: Lanes
    resistance_sd_ohm: Lanes
    soh_r: Lanes
    soh_r_sd: Lanes
    soh_r_evidence: Lanes
    series_resistance_ohm: Lanes
    polarisation_resistance_ohm: Lanes
    energy_wh: Lanes
    energy_sd_wh: Lanes
    full_energy_wh: Lanes
    new_energy_wh: Lanes
    dischargeable_ah: Lanes
    chargeable_ah: Lanes
    usable_soc: Lanes
    usable_capacity_ah: Lanes
    usable_energy_wh: Lanes
    current_a: Annotated[Numbers, len(HORIZONS_S), len(WAYS), LANES]
    power_w: Annotated[Numbers, len(HORIZONS_S), len(WAYS), LANES]
    power_sd_w: Annotated[Numbers, len(WAYS), LANES]


REPORT = layout_of(Report)
FIELDS = (
    *(REPORT.names or ())[:-3],
    *(f"{way}_current_{seconds}s_a" for seconds in HORIZONS_S for way in WAYS),
    *(f"{way}_power_{seconds}s_w" for seconds in HORIZONS_S for way in WAYS),
    *(f"{way}_power_10s_sd_w" for way in WAYS),
)
