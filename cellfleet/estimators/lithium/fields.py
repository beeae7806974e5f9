"""The fields that the estimator reports, and how the kernels name them."""

import numpy as np

from cellfleet.estimators.lithium.layout import LANES

HORIZONS_S = (2, 10, 30)
WAYS = ("discharge", "charge")

_SINGLE = (
    *("soc", "soc_sd", "ocv_v", "ocv_sd_v", "current_offset_a"),
    *("capacity_ah", "capacity_sd_ah", "soh_c", "soh_c_sd", "soh_c_evidence"),
    *("resistance_ohm", "resistance_sd_ohm", "soh_r", "soh_r_sd", "soh_r_evidence"),
    *("series_resistance_ohm", "polarisation_resistance_ohm"),
    *("energy_wh", "energy_sd_wh", "full_energy_wh", "new_energy_wh", "dischargeable_ah", "chargeable_ah"),
)
FIELDS = (
    *_SINGLE,
    *(f"{way}_current_{seconds}s_a" for seconds in HORIZONS_S for way in WAYS),
    *(f"{way}_power_{seconds}s_w" for seconds in HORIZONS_S for way in WAYS),
    *(f"{way}_power_10s_sd_w" for way in WAYS),
)

# One block's fields, in the order of `FIELDS`.
REPORT = np.dtype(
    [
        *((name, float, LANES) for name in _SINGLE),
        ("current_a", float, (len(HORIZONS_S), len(WAYS), LANES)),
        ("power_w", float, (len(HORIZONS_S), len(WAYS), LANES)),
        ("power_sd_w", float, (len(WAYS), LANES)),
    ]
)
