"""The filter's step in time: counted charge, and all that grows less certain meanwhile."""

import math

from cellfleet.estimators.core.compiled import helper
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
from cellfleet.estimators.lead_acid.physics import HOUR_S, Record, follow_lags, slowing

MONTH_S = 30 * 24 * HOUR_S
GAP_S = 900.0  # a current reading stands for no longer than this
PARKED_GAP_S = 4000.0  # or this, between two readings of next to nothing
LOST_S = 2 * HOUR_S  # the doubt about SOC grows evenly, and after this long nothing is known

SURFACE_CHARGE = 0.002  # of the capacity: drawing this much leaves 1/e of the surface voltage
SURFACE_TIME_S = 2 * HOUR_S  # at rest and 25 °C
SURFACE_ACTIVATION_K = 2500.0

DRIFT_TIME_S = 4 * HOUR_S
DRIFT_SOC = 0.3
LAG_ERROR_TIME_S = 1500.0

PEUKERT = 0.07  # the exponent, less 1
LONG_DISCHARGE = 0.05  # of the capacity
LIGHTEST_LOAD, HEAVIEST_LOAD = 0.015, 1.2  # rates between a parked car's and a crank's


@helper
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


@helper
def follow_reach(pack: Record, battery: Record, moved: float) -> None:
    """Peukert's law: a gentle discharge gets further than the rated one, and a heavy one less far."""
    rate = (battery.mean[OFFSET] - battery.rate) / math.exp(battery.mean[CAPACITY])
    battery.drawn = min(max(battery.drawn - moved * (1 if moved < 0 else 3), 0.0), 2 * LONG_DISCHARGE)
    if moved > 0:
        battery.reach += (1 - math.exp(-moved / 0.2)) * (1 - battery.reach)
    elif battery.drawn > LONG_DISCHARGE and LIGHTEST_LOAD < rate < HEAVIEST_LOAD:
        reach = min((rate * pack.kind.capacity_hours) ** -PEUKERT, 1.15)
        battery.reach += (1 - math.exp(moved / LONG_DISCHARGE)) * (reach - battery.reach)


@helper
def relax(pack: Record, battery: Record, moved: float, step_s: float) -> None:
    """Let the pores, the surface charge and the model's error follow the step."""
    rate = (battery.rate - battery.mean[OFFSET]) / math.exp(battery.mean[CAPACITY])
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, step_s)
    lag_sd = 0.001 + 2.5 * pack.kind.load.error * (abs(battery.lags[1]) + abs(battery.lags[2]))
    fade(battery, UNSEEN_LAG, math.exp(-step_s / LAG_ERROR_TIME_S), lag_sd**2)
    fade(battery, DRIFT, math.exp(-step_s / DRIFT_TIME_S - abs(moved) / DRIFT_SOC), 1.0)
    waited = step_s / (SURFACE_TIME_S * slowing(SURFACE_ACTIVATION_K, battery.temperature_c))
    kept = math.exp(min(moved, 0.0) / SURFACE_CHARGE - waited)
    # How fast surface charge goes is known only roughly, so the doubt about it goes more slowly.
    battery.surface_doubt_v *= kept**0.7
    fade(battery, SURFACE_V, kept, battery.surface_doubt_v**2 + 0.003**2)


@helper
def age(pack: Record, battery: Record, moved: float, step_s: float) -> None:
    """Health and the sensor change slowly, and the tables err differently at another SOC."""
    months, travel = step_s / MONTH_S, abs(moved)
    wander(battery, CAPACITY, 0.03**2 * months + 0.01**2 * travel, pack.capacity_sd)
    wander(battery, OFFSET, pack.offset_sd**2 * months, pack.offset_sd)
    wander(battery, CRANK_SCALE, 0.05**2 * months + (0.3 * pack.kind.dcr.error) ** 2 * travel, 1.0)
    wander(battery, LOAD_SCALE, 0.05**2 * months + (0.3 * pack.kind.load.error) ** 2 * travel, 1.0)
    for state in (FULL_V, EMPTY_V):
        wander(battery, state, 0.02**2 * months + 0.005**2 * travel, 0.2)


@helper
def count_crank(pack: Record, battery: Record, crank: Record) -> None:
    """Count a captured crank's charge, which slow samples miss or overrate."""
    held = battery.rate
    battery.rate = battery.mean[OFFSET] + crank.charge_as / crank.duration_s / pack.rating_ah
    relax(pack, battery, count(battery, battery.rate, crank.duration_s), crank.duration_s)
    battery.rate, battery.captured_until_s = held, crank.started_s + crank.duration_s


@helper
def doubt_soc(battery: Record, variance: float) -> None:
    """Allow for charge that moved unseen. Counted charge is then no longer evidence of the capacity."""
    share, soc = min(variance / UNKNOWN_SOC_SD**2, 1.0), battery.mean[SOC]
    fade(battery, SOC, math.sqrt(1 - share), UNKNOWN_SOC_SD**2)
    battery.mean[SOC], battery.unseen = soc, 0.0
    wander(battery, SURFACE_V, 0.1**2 * share, 0.5)
    wander(battery, UNSEEN_LAG, 0.02**2 * share, 0.2)
    if share > 0.1:
        battery.high_soc = battery.low_soc = battery.counted


@helper
def lose_track(pack: Record, battery: Record, step_s: float, unseen_s: float) -> None:
    """Pass a time without current readings. It may have hidden a drive, a flat battery or a charger.

    After a gap that began at rest, the doubt waits in `unseen` for the next voltage to clear or confirm it.
    """
    hidden = min(step_s * (2 * unseen_s - step_s) / LOST_S**2, 1.0)
    battery.unseen = min(battery.unseen + hidden, 1.0)
    if abs(battery.rate) > 3 * pack.offset_sd:
        doubt_soc(battery, battery.unseen * UNKNOWN_SOC_SD**2)
    battery.rate = battery.mean[OFFSET]
    relax(pack, battery, 0.0, step_s)
    battery.window.seconds = battery.still_s = 0.0


@helper
def join_under_load(pack: Record, battery: Record, rate: float) -> None:
    """Guess the pores' state from the first current seen: the lighter a load, the longer it tends to last."""
    rate /= math.exp(battery.mean[CAPACITY])
    likely_s = 0.3 * HOUR_S / max(abs(rate), 0.01) / (1 + (rate / 0.25) ** 4)
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, likely_s)
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2]
    wander(battery, UNSEEN_LAG, (0.5 * lag) ** 2, 0.2)
