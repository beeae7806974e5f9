"""Five habits that are known to wear lithium-ion cells, measured on a pack's recent life."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import swings
from cellfleet.estimators.health.swings import Swing

Stress: TypeAlias = Literal[
    "heat_c", "near_full_share", "fast_charging_share", "cold_charging_share", "deep_discharge_share"
]
STRESSES: tuple[Stress, ...] = get_args(Stress)

NEAR_FULL_SOC, DEEP_SOC = 0.9, 0.15
FAST_RATE_C = 0.7  # above what an AC charger gives a vehicle's pack
COLD_C = 5.0

_DAY_S = 86_400.0
_LONGEST_STAY_S = 14 * _DAY_S  # a longer silence is more likely a logger's than a parked vehicle's
_FEWEST_DAYS, _FEWEST_CHARGES = 3, 2


def of_hours(time_s: Floats, soc: Floats, temperature_c: Floats) -> dict[Stress, float]:
    """From the first sample of each logged hour. After a silence, that shows the charge at which it stood."""
    days = time_s // _DAY_S
    if (days_seen := len(np.unique(days))) < _FEWEST_DAYS:
        return {}
    stood_s = np.minimum(np.diff(time_s), _LONGEST_STAY_S)
    read_c = temperature_c[np.isfinite(temperature_c)]
    return {
        "heat_c": float(read_c.mean()) if len(read_c) else math.nan,
        "near_full_share": float(np.average(soc[1:] > NEAR_FULL_SOC, weights=stood_s)),
        "deep_discharge_share": len(np.unique(days[soc < DEEP_SOC])) / days_seen,
    }


def of_charges(charges: Sequence[Swing], capacity_ah: float) -> dict[Stress, float]:
    """Shares of the charge that was put in. Braking is left out, since it is part of a drive."""
    if len(charges) < _FEWEST_CHARGES:
        return {}
    added_ah = np.concatenate([np.diff(each.points[:, swings.NET_AH], prepend=0) for each in charges]).clip(0)
    points = np.concatenate([each.points for each in charges])
    temperature_c = points[:, swings.TEMPERATURE_C]
    if not added_ah.any():
        return {}
    return {
        "fast_charging_share": float(added_ah[points[:, swings.CURRENT_A] > FAST_RATE_C * capacity_ah].sum())
        / added_ah.sum(),
        "cold_charging_share": float(added_ah[temperature_c < COLD_C].sum()) / added_ah.sum(),
    }
