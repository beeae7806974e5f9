"""The filter's step in time: counted charge, and all that grows less certain meanwhile."""

import math

from cellfleet.estimators.compiled import kernel
from cellfleet.estimators.lead_acid.belief import (
    CAPACITY,
    CRANK_SCALE,
    DRIFT,
    EMPTY_V,
    FULL_V,
    LOAD_SCALE,
    LOWEST_SOC,
    OFFSET,
    SOC,
    STATES,
    SURFACE_V,
    UNKNOWN_SOC_SD,
    UNSEEN_LAG,
    fade,
    wander,
)
from cellfleet.estimators.lead_acid.model import LAG_TIMES_S
from cellfleet.estimators.lead_acid.physics import HOUR_S, LAGS, Record, follow_lags, slowing

MONTH_S = 30 * 24 * HOUR_S
GAP_S = 900.0  # a current reading stands for no longer than this
LOST_S = 2 * HOUR_S  # the doubt about SOC grows evenly, and after this long nothing is known

SURFACE_CHARGE = 0.002  # of the capacity: drawing this much leaves 1/e of the surface voltage
SURFACE_TIME_S = 2 * HOUR_S  # at rest and 25 °C
SURFACE_ACTIVATION_K = 2500.0

DRIFT_TIME_S = 4 * HOUR_S
DRIFT_SOC = 0.3


@kernel
def count(battery: Record, next_rate: float, step_s: float) -> float:
    """Add the charge of the last current, held over the step. Returns the change of SOC."""
    mean, covariance = battery.mean, battery.covariance
    per_rate = step_s / HOUR_S / math.exp(mean[CAPACITY])
    moved = (battery.rate - mean[OFFSET]) * per_rate
    gassed = 0.0
    if moved > 0:
        gassed = 0.5 * moved * math.exp(-(1 - mean[SOC]) / 0.03)
        moved = min(moved - gassed, 1 - mean[SOC])
    moved = max(moved, LOWEST_SOC - mean[SOC])
    mean[SOC] += moved
    for other in range(STATES):
        covariance[SOC, other] -= moved * covariance[CAPACITY, other] + per_rate * covariance[OFFSET, other]
    for other in range(STATES):
        covariance[other, SOC] -= moved * covariance[other, CAPACITY] + per_rate * covariance[other, OFFSET]
    # The current changed at an unknown moment of the step, and charge is stored less surely than drawn.
    timing = ((next_rate - battery.rate) * per_rate) ** 2 / 3
    efficiency = (0.02 if moved > 0 else 0.005) ** 2 * abs(moved) + 0.03**2 * gassed
    wander(battery, SOC, timing + efficiency + 1e-7 * step_s / HOUR_S, UNKNOWN_SOC_SD)
    return float(moved)


@kernel
def relax(pack: Record, battery: Record, moved: float, step_s: float) -> None:
    """Let the pores, the surface charge and the model's error follow the step."""
    rate = (battery.rate - battery.mean[OFFSET]) / math.exp(battery.mean[CAPACITY])
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, step_s)
    fade(battery, UNSEEN_LAG, math.exp(-step_s / LAG_TIMES_S[LAGS - 1]), 1e-6)
    fade(battery, DRIFT, math.exp(-step_s / DRIFT_TIME_S - abs(moved) / DRIFT_SOC), 1.0)
    waited = step_s / (SURFACE_TIME_S * slowing(SURFACE_ACTIVATION_K, battery.temperature_c))
    kept = math.exp(min(moved, 0.0) / SURFACE_CHARGE - waited)
    # How fast surface charge goes is known only roughly, so what is left is as uncertain as it is large.
    fade(battery, SURFACE_V, kept, (kept * battery.mean[SURFACE_V]) ** 2 + 0.003**2)


@kernel
def age(pack: Record, battery: Record, moved: float, step_s: float) -> None:
    """Health and the sensor change slowly, and the tables err differently at another SOC."""
    months, travel = step_s / MONTH_S, abs(moved)
    wander(battery, CAPACITY, 0.03**2 * months + 0.01**2 * travel, pack.capacity_sd)
    wander(battery, OFFSET, pack.offset_sd**2 * months, pack.offset_sd)
    wander(battery, CRANK_SCALE, 0.05**2 * months + (0.3 * pack.kind.dcr.error) ** 2 * travel, 1.0)
    wander(battery, LOAD_SCALE, 0.05**2 * months + (0.3 * pack.kind.load.error) ** 2 * travel, 1.0)
    for state in (FULL_V, EMPTY_V):
        wander(battery, state, 0.02**2 * months + 0.005**2 * travel, 0.2)


@kernel
def lose_track(pack: Record, battery: Record, step_s: float, unseen_s: float) -> None:
    """Pass a time without current readings. It may have hidden a drive, a flat battery or a charger."""
    hidden = min(step_s * (2 * unseen_s - step_s) / LOST_S**2, 1.0)
    soc = battery.mean[SOC]
    fade(battery, SOC, math.sqrt(1 - hidden), UNKNOWN_SOC_SD**2)
    battery.mean[SOC] = soc
    battery.rate = battery.mean[OFFSET]
    relax(pack, battery, 0.0, step_s)
    wander(battery, SURFACE_V, 0.1**2 * hidden, 0.5)
    wander(battery, UNSEEN_LAG, 0.02**2 * hidden, 0.2)
    battery.window.seconds = 0.0
    battery.high_soc, battery.low_soc = -math.inf, math.inf


@kernel
def join_under_load(pack: Record, battery: Record, rate: float) -> None:
    """Guess the pores' state from the first current seen: the lighter a load, the longer it tends to last."""
    rate /= math.exp(battery.mean[CAPACITY])
    likely_s = 0.3 * HOUR_S / max(abs(rate), 0.01) / (1 + (rate / 0.25) ** 4)
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, likely_s)
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2]
    wander(battery, UNSEEN_LAG, (0.5 * lag) ** 2, 0.2)
