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
    UNKNOWN_LAG_SD,
    UNKNOWN_SOC_SD,
    UNKNOWN_SURFACE_SD_V,
    UNSEEN_LAG,
    Battery,
    Pack,
    fade,
    wander,
)
from cellfleet.estimators.lead_acid.cranks import Crank
from cellfleet.estimators.lead_acid.physics import HOUR_S, follow_lags, slowing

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
GASSED_SHARE, GASSING_SOC = 0.5, 0.03  # at full, half the charge splits water; this far below, 1/e of that
CHARGE_COUNT_SD, DISCHARGE_COUNT_SD = 0.02, 0.005  # over a whole swing: side reactions, and the sensor's gain
SELF_DISCHARGE_VARIANCE = 1e-7  # in an hour, which is about one point of SOC in a month
WIDEST_SURFACE_SD_V = 0.5  # what is left minutes after a charge
RECOVERY = 3  # charge makes acid in the pores, so a little of it undoes a long discharge
REACH_CHARGE = 0.2  # of the capacity: after charging this much, 1/e of the last discharge's reach is left
FURTHEST_REACH = 1.15  # however gentle the discharge, the acid runs out
LEAST_LAG_SD, LAG_ERRORS = 0.001, 2.5  # the slow lags are known that many times worse than the losses as a whole
SURFACE_DOUBT_PACE = 0.7  # surface charge may last half as long again as expected
LEAST_SURFACE_SD_V = 0.003  # keeps its variance above zero
FADE_SD, CYCLE_FADE_SD = 0.03, 0.01  # of the capacity, in a month and in a swing: a neglected battery lasts a year
RESISTANCE_MONTH_SD = 0.05  # sulphation and corrosion
SOC_ERROR_SHARE = 0.3  # of a table's error: the part that changes between empty and full
OCV_MONTH_SD_V, OCV_CYCLE_SD_V, WIDEST_OCV_SD_V = 0.02, 0.005, 0.2  # lost water, and acid that settles in layers
WIDEST_LAG_SD = 0.2  # the lag itself under a two-hour discharge
BROKEN_COUNT = 0.1  # of the variance of an unknown SOC, which is 10 points
JOINED_DEPTH, LIGHTEST_JOINED = 0.3, 0.01  # a load that is met midway has moved about this much of the capacity
BRIEF_RATE = 0.25  # heavier loads are bursts


@helper
def count(battery: Battery, next_rate: float, step_s: float) -> float:
    """Add the charge of the last current, held over the step. Returns the change of SOC."""
    mean, covariance = battery.mean, battery.covariance
    per_rate = step_s / HOUR_S / math.exp(mean[CAPACITY])
    moved = (battery.rate - mean[OFFSET]) * per_rate
    gassed = 0.0
    if moved > 0:
        gassed = GASSED_SHARE * moved * math.exp(-(1 - mean[SOC]) / GASSING_SOC)
        moved = min(moved - gassed, 1 - mean[SOC])
    moved = max(moved, LOWEST_SOC - mean[SOC])
    mean[SOC] += moved
    for other in range(STATES):
        covariance[SOC, other] -= moved * covariance[CAPACITY, other] + per_rate * covariance[OFFSET, other]
    for other in range(STATES):
        covariance[other, SOC] -= moved * covariance[other, CAPACITY] + per_rate * covariance[other, OFFSET]
    # The current changed at an unknown moment of the step, and charge is stored less surely than drawn.
    timing = ((next_rate - battery.rate) * per_rate) ** 2 / 3
    efficiency = (CHARGE_COUNT_SD if moved > 0 else DISCHARGE_COUNT_SD) ** 2 * abs(moved) + GASSING_SOC**2 * gassed
    wander(battery, SOC, timing + efficiency + SELF_DISCHARGE_VARIANCE * step_s / HOUR_S, UNKNOWN_SOC_SD)
    return float(moved)


@helper
def follow_reach(pack: Pack, battery: Battery, moved: float) -> None:
    """Peukert's law: a gentle discharge gets further than the rated one, and a heavy one less far."""
    rate = (battery.mean[OFFSET] - battery.rate) / math.exp(battery.mean[CAPACITY])
    battery.drawn = min(max(battery.drawn - moved * (1 if moved < 0 else RECOVERY), 0.0), 2 * LONG_DISCHARGE)
    if moved > 0:
        battery.reach += (1 - math.exp(-moved / REACH_CHARGE)) * (1 - battery.reach)
    elif battery.drawn > LONG_DISCHARGE and LIGHTEST_LOAD < rate < HEAVIEST_LOAD:
        reach = min((rate * pack.kind.capacity_hours) ** -PEUKERT, FURTHEST_REACH)
        battery.reach += (1 - math.exp(moved / LONG_DISCHARGE)) * (reach - battery.reach)


@helper
def relax(pack: Pack, battery: Battery, moved: float, step_s: float) -> None:
    """Let the pores, the surface charge and the model's error follow the step."""
    rate = (battery.rate - battery.mean[OFFSET]) / math.exp(battery.mean[CAPACITY])
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, step_s)
    lag_sd = LEAST_LAG_SD + LAG_ERRORS * pack.kind.load.error * (abs(battery.lags[1]) + abs(battery.lags[2]))
    fade(battery, UNSEEN_LAG, math.exp(-step_s / LAG_ERROR_TIME_S), lag_sd**2)
    fade(battery, DRIFT, math.exp(-step_s / DRIFT_TIME_S - abs(moved) / DRIFT_SOC), 1.0)
    waited = step_s / (SURFACE_TIME_S * slowing(SURFACE_ACTIVATION_K, battery.temperature_c))
    kept = math.exp(min(moved, 0.0) / SURFACE_CHARGE - waited)
    # How fast surface charge goes is known only roughly, so the doubt about it goes more slowly.
    battery.surface_doubt_v *= kept**SURFACE_DOUBT_PACE
    fade(battery, SURFACE_V, kept, battery.surface_doubt_v**2 + LEAST_SURFACE_SD_V**2)


@helper
def age(pack: Pack, battery: Battery, moved: float, step_s: float) -> None:
    """Health and the sensor change slowly, and the tables err differently at another SOC."""
    months, travel = step_s / MONTH_S, abs(moved)
    wander(battery, CAPACITY, FADE_SD**2 * months + CYCLE_FADE_SD**2 * travel, pack.capacity_sd)
    wander(battery, OFFSET, pack.offset_sd**2 * months, pack.offset_sd)
    wander(
        battery,
        CRANK_SCALE,
        RESISTANCE_MONTH_SD**2 * months + (SOC_ERROR_SHARE * pack.kind.dcr.error) ** 2 * travel,
        1.0,
    )
    wander(
        battery,
        LOAD_SCALE,
        RESISTANCE_MONTH_SD**2 * months + (SOC_ERROR_SHARE * pack.kind.load.error) ** 2 * travel,
        1.0,
    )
    for state in (FULL_V, EMPTY_V):
        wander(battery, state, OCV_MONTH_SD_V**2 * months + OCV_CYCLE_SD_V**2 * travel, WIDEST_OCV_SD_V)


@helper
def count_crank(pack: Pack, battery: Battery, crank: Crank) -> None:
    """Count a captured crank's charge, which slow samples miss or overrate."""
    held = battery.rate
    battery.rate = battery.mean[OFFSET] + crank.charge_as / crank.duration_s / pack.rating_ah
    relax(pack, battery, count(battery, battery.rate, crank.duration_s), crank.duration_s)
    battery.rate, battery.captured_until_s = held, crank.started_s + crank.duration_s


@helper
def doubt_soc(battery: Battery, variance: float) -> None:
    """Allow for charge that moved unseen. Counted charge is then no longer evidence of the capacity."""
    share, soc = min(variance / UNKNOWN_SOC_SD**2, 1.0), battery.mean[SOC]
    fade(battery, SOC, math.sqrt(1 - share), UNKNOWN_SOC_SD**2)
    battery.mean[SOC], battery.unseen = soc, 0.0
    wander(battery, SURFACE_V, UNKNOWN_SURFACE_SD_V**2 * share, WIDEST_SURFACE_SD_V)
    wander(battery, UNSEEN_LAG, UNKNOWN_LAG_SD**2 * share, WIDEST_LAG_SD)
    if share > BROKEN_COUNT:
        battery.high_soc = battery.low_soc = battery.counted


@helper
def lose_track(pack: Pack, battery: Battery, step_s: float, unseen_s: float) -> None:
    """Pass a time without current readings. It may have hidden a drive, a flat battery or a charger.

    After a gap that began at rest, the doubt waits in `unseen` for the next voltage to clear or confirm it.
    """
    hidden = min(step_s * (2 * unseen_s - step_s) / LOST_S**2, 1.0)
    battery.unseen = min(battery.unseen + hidden, 1.0)
    if abs(battery.rate) > pack.idle_rate:
        doubt_soc(battery, battery.unseen * UNKNOWN_SOC_SD**2)
    battery.rate = battery.mean[OFFSET]
    relax(pack, battery, 0.0, step_s)
    battery.window.seconds = battery.still_s = 0.0


@helper
def join_under_load(pack: Pack, battery: Battery, rate: float) -> None:
    """Guess the pores' state from the first current seen: the lighter a load, the longer it tends to last."""
    rate /= math.exp(battery.mean[CAPACITY])
    likely_s = JOINED_DEPTH * HOUR_S / max(abs(rate), LIGHTEST_JOINED) / (1 + (rate / BRIEF_RATE) ** 4)
    follow_lags(pack.kind, battery.lags, rate, battery.temperature_c, likely_s)
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2]
    wander(battery, UNSEEN_LAG, (0.5 * lag) ** 2, WIDEST_LAG_SD)
