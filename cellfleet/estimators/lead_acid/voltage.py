"""What the slow voltage says about the battery: under load, at rest and on charge."""

import math

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.lead_acid.belief import (
    DRIFT,
    LOAD_SCALE,
    LOWEST_SOC,
    OFFSET,
    SOC,
    SURFACE_V,
    UNSEEN_LAG,
    Battery,
    Pack,
    fade,
    keep_physical,
    observe,
    open_circuit_v,
    project,
    set_ocv_slopes,
)
from cellfleet.estimators.lead_acid.counting import GAP_S, doubt_soc
from cellfleet.estimators.lead_acid.physics import (
    load_v,
    span_v,
)
from cellfleet.estimators.lead_acid.steady import NARROWEST_SOC, NEARLY_FULL_V, SURPRISE_SD, is_held, watch_window

NOISE_V = 0.012  # a logger's 10 mV steps, and ripple
NOISE_TIME_S = 30.0  # readings closer than this share their errors
LOADED_RATE = 0.03  # a lighter load loses too little to show the resistance
KNEE_SOC = 0.5  # below this the pores begin to run out of acid
SURPRISE_TIME_S = 10.0  # longer than a crank
ERROR_TIME_S = 200.0  # longer than a stop at the lights
TABLE_ERROR_V, BEND_SHARE = 0.008, 0.15  # of the OCV's error: the bends that its two ends do not take up
FULL_ERROR_V, FULL_SOC = 0.07, 0.08  # the dip as sulphate begins to form, and the depth over which it passes
SOC_NUDGE = 0.01  # for slopes, and the step at which iterating stops
PLAIN_SLOPE = 0.3  # of the OCV's slope: how the loss grows before the knee
SLOW_SHARE = 0.4  # of the losses' error: what their scale does not take up
KNEE_DOUBT_SOC = 0.15  # how far the knee moves, for a unit error of the losses
MOST_STEPS, LONGEST_STEP_SOC = 8, 0.2  # enough to cross the whole range without leaping over the knee
SLEEP_SD = 0.01  # of SOC: what a gap can hide without showing in the voltage
COVER = 2.0  # an unexplained error of SOC becomes an sd of twice its size, so that the voltage takes over
SURPRISE_SHARE = 0.3  # the most that one reading counts for, so that it takes three
QUICK_SHARE = 0.3  # of the losses' error: what changes from one reading to the next
SURFACE_DOUBT = 0.5  # of the excess voltage: part of it goes with the charger, and part stays
CHARGE_LOSS_DOUBT = 0.3  # the losses were fitted in discharge
NEW_WEIGHT = 1.05  # a reading that adds less would only amplify its own noise


@helper
def loss_v(pack: Pack, battery: Battery, soc: float, rate: float) -> float:
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2] + battery.mean[UNSEEN_LAG]
    return load_v(pack.kind, soc, lag, battery.temperature_c, rate)


@helper
def own_loss_v(pack: Pack, battery: Battery, rate: float) -> tuple[float, float]:
    """This battery's loss, and the part of it that scales with its resistance: all but the knee near empty."""
    soc = battery.mean[SOC]
    loss = loss_v(pack, battery, soc, rate)
    plain = loss if soc >= KNEE_SOC else loss_v(pack, battery, KNEE_SOC, rate)
    scaled = math.exp(battery.mean[LOAD_SCALE]) * plain
    return loss - plain + scaled, scaled


@helper
def resting_error_v(pack: Pack, battery: Battery) -> float:
    """Near full, the voltage depends on how the last charge ended and how sulphate begins to form."""
    return float(
        TABLE_ERROR_V + BEND_SHARE * pack.kind.ocv_error_v + FULL_ERROR_V * math.exp((battery.mean[SOC] - 1) / FULL_SOC)
    )


@helper
def knee_slope_v(pack: Pack, battery: Battery, rate: float) -> float:
    """How steeply the loss grows towards empty, beyond the little that it does everywhere."""
    soc, nudge = battery.mean[SOC], SOC_NUDGE
    if soc >= KNEE_SOC:
        return 0.0
    slope_v = (loss_v(pack, battery, soc, rate) - loss_v(pack, battery, soc - nudge, rate)) / nudge
    return max(slope_v - PLAIN_SLOPE * span_v(pack.kind), 0.0)


@helper
def follow_error(pack: Pack, battery: Battery, rate: float, loss: float, since_s: float) -> None:
    """The sd of the model's slow error grows with the loss, and with doubt about where the knee lies.

    It follows the load slowly. If it jumped with each step of current, the steps would seem to measure it.
    """
    unsettled = abs(battery.lags[0]) + abs(battery.lags[1]) + abs(battery.lags[2])
    loaded_v = SLOW_SHARE * (abs(loss) + unsettled) + KNEE_DOUBT_SOC * knee_slope_v(pack, battery, rate)
    error_v = math.hypot(resting_error_v(pack, battery), pack.kind.load.error * loaded_v)
    battery.error_v += (1 - math.exp(-since_s / ERROR_TIME_S)) * (error_v - battery.error_v)


@helper
def linearise(pack: Pack, battery: Battery, rate: float) -> float:
    """Predict the terminal voltage, and set its slope in each state."""
    soc, slopes = battery.mean[SOC], battery.slopes
    loss, scaled = own_loss_v(pack, battery, rate)
    set_ocv_slopes(pack, battery)
    slopes[SOC] += knee_slope_v(pack, battery, rate)
    slopes[UNSEEN_LAG] = slopes[SOC]
    slopes[LOAD_SCALE] = scaled if rate < -LOADED_RATE and soc > KNEE_SOC / 2 else 0.0
    slopes[SURFACE_V], slopes[DRIFT] = 1.0, battery.error_v
    ocv_v = open_circuit_v(pack, battery, soc, battery.temperature_c)
    return float(ocv_v + loss + battery.mean[SURFACE_V] + battery.error_v * battery.mean[DRIFT])


@helper
def approach(pack: Pack, battery: Battery, rate: float, voltage_v: float, noise: float) -> float:
    """Linearise where the update will land, as an iterated filter does. Returns the innovation.

    The voltage falls ever more steeply towards empty, so a slope taken at a wrong SOC misleads.
    """
    prior_soc = battery.mean[SOC]
    innovation = 0.0
    for _ in range(MOST_STEPS):
        soc = battery.mean[SOC]
        innovation = voltage_v - linearise(pack, battery, rate) + battery.slopes[SOC] * (soc - prior_soc)
        total = project(battery) + noise
        landing = min(max(prior_soc + battery.spread[SOC] * innovation / total, LOWEST_SOC), 1.0)
        if abs(landing - soc) < SOC_NUDGE:
            break
        battery.mean[SOC] = soc + min(max(landing - soc, -LONGEST_STEP_SOC), LONGEST_STEP_SOC)
    battery.mean[SOC] = prior_soc
    return innovation


@helper
def admit_surprise(battery: Battery, innovation_v: float, noise: float, since_s: float) -> None:
    """A voltage that stays far from the prediction means that the SOC is wrong, however sure it seemed."""
    unexplained_v = innovation_v + battery.error_v * battery.mean[DRIFT]
    soc_error = unexplained_v / battery.slopes[SOC]
    if battery.unseen:
        # A sleeping car wakes with the voltage that it should have, or else something happened.
        doubt_soc(battery, battery.unseen * (SLEEP_SD**2 + (COVER * soc_error) ** 2))
        return
    distance = unexplained_v / math.sqrt(project(battery) + noise + battery.error_v**2)
    share = min(since_s / SURPRISE_TIME_S, SURPRISE_SHARE)
    battery.surprise += share * (min(max(distance, -2 * SURPRISE_SD), 2 * SURPRISE_SD) - battery.surprise)
    if abs(battery.surprise) > SURPRISE_SD:
        doubt_soc(battery, (COVER * soc_error) ** 2)
        fade(battery, DRIFT, 0.0, 1.0)
        battery.surprise = 0.0


@helper
def use_discharge(pack: Pack, battery: Battery, rate: float, voltage_v: float, since_s: float) -> None:
    loss, _ = own_loss_v(pack, battery, rate)
    follow_error(pack, battery, rate, loss, since_s)
    # Voltage and current are not always read together, so the first reading after a step counts for little.
    step_v = 0.0 if since_s > GAP_S else loss - battery.loss_v
    battery.loss_v = loss
    noise = NOISE_V**2 + (QUICK_SHARE * pack.kind.load.error * loss) ** 2
    admit_surprise(battery, voltage_v - linearise(pack, battery, rate), noise + step_v**2, since_s)
    noise = noise * max(1.0, NOISE_TIME_S / since_s) + step_v**2
    observe(battery, approach(pack, battery, rate, voltage_v, noise), noise)
    keep_physical(battery)


@helper
def note_surface_charge(pack: Pack, battery: Battery, rate: float, voltage_v: float) -> None:
    """On charge, the voltage is the charger's. Whatever the model cannot explain must go before it is trusted."""
    soc = battery.mean[SOC]
    battery.loss_v, _ = own_loss_v(pack, battery, rate)
    excess_v = max(voltage_v - open_circuit_v(pack, battery, soc, battery.temperature_c) - battery.loss_v, 0.0)
    fade(
        battery,
        SURFACE_V,
        0.0,
        (SURFACE_DOUBT * excess_v + CHARGE_LOSS_DOUBT * abs(battery.loss_v) + NEARLY_FULL_V) ** 2,
    )
    battery.mean[SURFACE_V], battery.surface_doubt_v = excess_v, SURFACE_DOUBT * excess_v


@helper
def use_voltage(pack: Pack, battery: Battery, reading: float, voltage_v: float, since_s: float) -> None:
    rate = reading - battery.mean[OFFSET]
    battery.still_s = battery.still_s + min(since_s, GAP_S) if abs(rate) < pack.idle_rate else 0.0
    if is_held(pack, battery, rate, voltage_v):
        # Waking at the voltage of a full battery is no surprise in one that was nearly full.
        if battery.unseen and rate < pack.idle_rate:
            doubt_soc(battery, battery.unseen * (1 + NARROWEST_SOC - battery.mean[SOC]) ** 2)
        note_surface_charge(pack, battery, rate, voltage_v)
    else:
        use_discharge(pack, battery, rate, voltage_v, since_s)
    watch_window(pack, battery, reading, voltage_v, since_s)


@kernel
def use_rest(pack: Pack, battery: Battery, started_s: float, ocv_v: float, ocv_sd_v: float) -> None:
    """Use a predicted settled voltage, for only as much as it adds to earlier ones of the same rest."""
    if battery.rest_started_s != started_s:
        battery.rest_started_s, battery.rest_weight = started_s, 0.0
    weight = 1 / (ocv_sd_v**2 + resting_error_v(pack, battery) ** 2)
    if weight > NEW_WEIGHT * battery.rest_weight:
        set_ocv_slopes(pack, battery)
        predicted_v = open_circuit_v(pack, battery, battery.mean[SOC], battery.temperature_c)
        observe(battery, ocv_v - predicted_v, 1 / (weight - battery.rest_weight))
        keep_physical(battery)
        battery.rest_weight = weight
