"""The weather and the traffic that simulated vehicles meet."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cellfleet.estimators.core.samples import Floats

DAY_S = 86_400.0
_YEAR_S = 365.25 * DAY_S
_WARMEST_HOUR_S = 15 * 3600.0
_WARMEST_DAY_S = 200 * DAY_S

Road: TypeAlias = Literal["town", "highway"]

# The bounds of a cruise's seconds and of its C-rate, and the median C-rate of pulling away.
_ROADS = {"town": ((15, 70), (0.08, 0.28), 0.75), "highway": ((120, 600), (0.3, 0.6), 1.1)}
_SHORTEST_HOP_S = 30
_STANDING_C = 0.015
_MOST_DISCHARGE_C = 3.8
_MOST_REGENERATION_C = 0.9
_RIPPLE_S = 6


@dataclass(frozen=True, slots=True)
class Climate:
    """Air temperature with a daily and a yearly swing, as in the northern hemisphere."""

    mean_c: float = 20.0
    daily_swing_k: float = 4.0
    yearly_swing_k: float = 0.0

    def at(self, time_s: Floats) -> Floats:
        daily = np.cos(2 * np.pi * (time_s - _WARMEST_HOUR_S) / DAY_S)
        yearly = np.cos(2 * np.pi * (time_s - _WARMEST_DAY_S) / _YEAR_S)
        return np.asarray(self.mean_c + self.daily_swing_k * daily + self.yearly_swing_k * yearly)


def traction_rate_c(random: np.random.Generator, seconds: int, road: Road) -> Floats:
    """An electric car's current in C, each second: it pulls away, cruises, brakes and stands."""
    cruise_s, cruise_c, pull_c = _ROADS[road]
    hops = seconds // _SHORTEST_HOP_S + 1
    pulling = -pull_c * random.lognormal(0, 0.65, hops)
    cruising = -random.uniform(*cruise_c, hops)
    braking = random.uniform(0.2, 1.0, hops)
    standing = np.full(hops, -_STANDING_C)
    corners = [  # the bounds of the seconds to reach each, and its current
        ((4, 9), pulling),
        ((2, 4), cruising),
        (cruise_s, cruising),
        ((1, 3), braking),
        ((5, 11), standing),
        ((5, 70), standing),
    ]
    corner_s = np.column_stack([random.uniform(*bounds, hops) for bounds, _ in corners]).cumsum()
    corner_c = np.column_stack([rate_c for _, rate_c in corners]).ravel()
    second = np.arange(1, seconds + 1)
    rate_c = np.interp(second, np.r_[0, corner_s], np.r_[0, corner_c])
    ripple = np.interp(second / _RIPPLE_S, *_random_knots(random, seconds // _RIPPLE_S + 2))
    return np.clip(rate_c * (1 + 0.3 * ripple), -_MOST_DISCHARGE_C, _MOST_REGENERATION_C)


def _random_knots(random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    return np.arange(count, dtype=np.float64), random.standard_normal(count)
