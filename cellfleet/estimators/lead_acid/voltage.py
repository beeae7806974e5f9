"""What the slow voltage says about the battery: under load, at rest and on charge."""

import math

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.lead_acid.belief import (
    CAPACITY,
    DRIFT,
    LOAD_SCALE,
    LOWEST_SOC,
    OFFSET,
    SOC,
    SURFACE_V,
    UNSEEN_LAG,
    confine,
    deviation,
    fade,
    keep_physical,
    observe,
    open_circuit_v,
    project,
    set_ocv_slopes,
)
from cellfleet.estimators.lead_acid.counting import GAP_S, doubt_soc
from cellfleet.estimators.lead_acid.physics import (
    ACCEPTANCE_ACTIVATION_K,
    ACCEPTANCE_H,
    ACCEPTANCE_V,
    Record,
    load_v,
    settled_v,
    slowing,
    span_v,
)

NOISE_V = 0.012
NOISE_TIME_S = 30.0  # readings closer than this share their errors
NEARLY_FULL_V = 0.05  # below the full OCV
CHARGER_V = 0.5  # above it
LOADED_RATE = 0.03
QUIET_RATE = 0.002
WINDOW_S = 300.0
SETTLING_S = 1800.0
KNEE_SOC = 0.5
SURPRISE_SD = 2.5
SURPRISE_TIME_S = 10.0
ERROR_TIME_S = 200.0


@helper
def loss_v(pack: Record, battery: Record, soc: float, rate: float) -> float:
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2] + battery.mean[UNSEEN_LAG]
    return load_v(pack.kind, soc, lag, battery.temperature_c, rate)


@helper
def own_loss_v(pack: Record, battery: Record, rate: float) -> tuple[float, float]:
    """This battery's loss, and the part of it that scales with its resistance: all but the knee near empty."""
    soc = battery.mean[SOC]
    loss = loss_v(pack, battery, soc, rate)
    plain = loss if soc >= KNEE_SOC else loss_v(pack, battery, KNEE_SOC, rate)
    scaled = math.exp(battery.mean[LOAD_SCALE]) * plain
    return loss - plain + scaled, scaled


@helper
def resting_error_v(pack: Record, battery: Record) -> float:
    """Near full, the voltage depends on how the last charge ended and how sulphate begins to form."""
    return float(0.008 + 0.15 * pack.kind.ocv_error_v + 0.07 * math.exp((battery.mean[SOC] - 1) / 0.08))


@helper
def knee_slope_v(pack: Record, battery: Record, rate: float) -> float:
    """How steeply the loss grows towards empty, beyond the little that it does everywhere."""
    soc, nudge = battery.mean[SOC], 0.01
    if soc >= KNEE_SOC:
        return 0.0
    slope_v = (loss_v(pack, battery, soc, rate) - loss_v(pack, battery, soc - nudge, rate)) / nudge
    return max(slope_v - 0.3 * span_v(pack.kind), 0.0)


@helper
def follow_error(pack: Record, battery: Record, rate: float, loss: float, since_s: float) -> None:
    """The sd of the model's slow error grows with the loss, and with doubt about where the knee lies.

    It follows the load slowly. If it jumped with each step of current, the steps would seem to measure it.
    """
    unsettled = abs(battery.lags[0]) + abs(battery.lags[1]) + abs(battery.lags[2])
    loaded_v = 0.4 * (abs(loss) + unsettled) + 0.15 * knee_slope_v(pack, battery, rate)
    error_v = math.hypot(resting_error_v(pack, battery), pack.kind.load.error * loaded_v)
    battery.error_v += (1 - math.exp(-since_s / ERROR_TIME_S)) * (error_v - battery.error_v)


@helper
def linearise(pack: Record, battery: Record, rate: float) -> float:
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
def approach(pack: Record, battery: Record, rate: float, voltage_v: float, noise: float) -> float:
    """Linearise where the update will land, as an iterated filter does. Returns the innovation.

    The voltage falls ever more steeply towards empty, so a slope taken at a wrong SOC misleads.
    """
    prior_soc = battery.mean[SOC]
    innovation = 0.0
    for _ in range(8):
        soc = battery.mean[SOC]
        innovation = voltage_v - linearise(pack, battery, rate) + battery.slopes[SOC] * (soc - prior_soc)
        total = project(battery) + noise
        landing = min(max(prior_soc + battery.spread[SOC] * innovation / total, LOWEST_SOC), 1.0)
        if abs(landing - soc) < 0.01:
            break
        battery.mean[SOC] = soc + min(max(landing - soc, -0.2), 0.2)
    battery.mean[SOC] = prior_soc
    return innovation


@helper
def admit_surprise(battery: Record, innovation_v: float, noise: float, since_s: float) -> None:
    """A voltage that stays far from the prediction means that the SOC is wrong, however sure it seemed."""
    unexplained_v = innovation_v + battery.error_v * battery.mean[DRIFT]
    soc_error = unexplained_v / battery.slopes[SOC]
    if battery.unseen:
        # A sleeping car wakes with the voltage that it should have, or else something happened.
        doubt_soc(battery, battery.unseen * (0.01**2 + (2 * soc_error) ** 2))
        return
    distance = unexplained_v / math.sqrt(project(battery) + noise + battery.error_v**2)
    share = min(since_s / SURPRISE_TIME_S, 0.3)
    battery.surprise += share * (min(max(distance, -2 * SURPRISE_SD), 2 * SURPRISE_SD) - battery.surprise)
    if abs(battery.surprise) > SURPRISE_SD:
        doubt_soc(battery, (2 * soc_error) ** 2)
        fade(battery, DRIFT, 0.0, 1.0)
        battery.surprise = 0.0


@helper
def use_discharge(pack: Record, battery: Record, rate: float, voltage_v: float, since_s: float) -> None:
    loss, _ = own_loss_v(pack, battery, rate)
    follow_error(pack, battery, rate, loss, since_s)
    # Voltage and current are not always read together, so the first reading after a step counts for little.
    step_v = 0.0 if since_s > GAP_S else loss - battery.loss_v
    battery.loss_v = loss
    noise = NOISE_V**2 + (0.3 * pack.kind.load.error * loss) ** 2
    admit_surprise(battery, voltage_v - linearise(pack, battery, rate), noise + step_v**2, since_s)
    noise = noise * max(1.0, NOISE_TIME_S / since_s) + step_v**2
    observe(battery, approach(pack, battery, rate, voltage_v, noise), noise)
    keep_physical(battery)


@helper
def note_surface_charge(pack: Record, battery: Record, rate: float, voltage_v: float) -> None:
    """On charge, the voltage is the charger's. Whatever the model cannot explain must go before it is trusted."""
    soc = battery.mean[SOC]
    battery.loss_v, _ = own_loss_v(pack, battery, rate)
    excess_v = max(voltage_v - open_circuit_v(pack, battery, soc, battery.temperature_c) - battery.loss_v, 0.0)
    fade(battery, SURFACE_V, 0.0, (0.5 * excess_v + 0.3 * abs(battery.loss_v) + 0.05) ** 2)
    battery.mean[SURFACE_V], battery.surface_doubt_v = excess_v, 0.5 * excess_v


@helper
def use_acceptance(pack: Record, battery: Record, rate: float, voltage_v: float) -> None:
    """Bound the SOC by a steady charge: the OCV is below the voltage, and only a full battery refuses current."""
    full_v = open_circuit_v(pack, battery, 1.0, battery.temperature_c)
    slope_v = full_v - open_circuit_v(pack, battery, 0.0, battery.temperature_c)
    highest = min(1 + (voltage_v + 2 * pack.kind.ocv_error_v - full_v) / slope_v, 1.0)
    # lack · overvoltage = pull, where the overvoltage itself grows with the lack. Take a sluggish battery.
    most_rate = (max(rate, 0.0) + deviation(battery, OFFSET) + QUIET_RATE) / math.exp(battery.mean[CAPACITY])
    pull_v = 2.5 * ACCEPTANCE_H * slowing(ACCEPTANCE_ACTIVATION_K, battery.temperature_c) * ACCEPTANCE_V * most_rate
    spare_v = voltage_v - full_v - 0.3
    lack = (math.sqrt(spare_v**2 + 4 * slope_v * pull_v) - spare_v) / (2 * slope_v)
    highest = max(highest, 0.1)
    confine(battery, SOC, min(max(1 - lack, LOWEST_SOC), highest - 0.02), highest)
    keep_physical(battery)


@helper
def use_standstill(pack: Record, battery: Record, reading: float, voltage_v: float) -> None:
    """A parked battery takes no charge, which shows the sensor's offset, and holds little surface charge."""
    above_full_v = voltage_v - settled_v(pack.kind, 1.0, battery.temperature_c)
    # A small discharge may be real, and so may a small charge at a high voltage.
    if abs(reading) < QUIET_RATE or (reading > 0 and above_full_v < -NEARLY_FULL_V):
        margin = 0.001 + 0.2 * abs(reading)
        confine(battery, OFFSET, reading - margin, max(reading, 0.0) + margin)
    above_full_v -= pack.kind.ocv_error_v
    settled = battery.still_s >= SETTLING_S * slowing(ACCEPTANCE_ACTIVATION_K, battery.temperature_c)
    if above_full_v > 0 and settled and reading < QUIET_RATE:
        confine(battery, SOC, min(0.85 + 0.5 * above_full_v, 0.97), 1.0)
    keep_physical(battery)


@helper
def is_held(pack: Record, battery: Record, rate: float, voltage_v: float) -> bool:
    """Whether a charger, or what one left on the plates, may be setting the voltage."""
    doubt = QUIET_RATE + 2.5 * deviation(battery, OFFSET)
    above_full_v = voltage_v - settled_v(pack.kind, 1.0, battery.temperature_c)
    return bool(rate > doubt or (above_full_v > -NEARLY_FULL_V and rate > -doubt) or above_full_v > CHARGER_V)


@helper
def watch_window(pack: Record, battery: Record, reading: float, voltage_v: float, step_s: float) -> None:
    """Gather a few minutes of readings, and use them if they show a steady charge or a standstill."""
    window = battery.window
    if window.seconds == 0:
        window.charge, window.low_rate, window.high_rate = 0.0, reading, reading
        window.first_v = window.low_v = window.high_v = voltage_v
    step_s = min(step_s, WINDOW_S / 2)
    window.seconds += step_s
    window.charge += reading * step_s
    window.low_rate, window.high_rate = min(window.low_rate, reading), max(window.high_rate, reading)
    window.low_v, window.high_v = min(window.low_v, voltage_v), max(window.high_v, voltage_v)
    if window.seconds < WINDOW_S:
        return
    mean_reading, small = window.charge / window.seconds, 3 * pack.offset_sd
    rate, risen_v = mean_reading - battery.mean[OFFSET], voltage_v - window.first_v
    window.seconds = 0.0
    if window.high_v - window.low_v > 0.3 or window.low_rate < -small:
        return
    if risen_v > -0.02 and is_held(pack, battery, rate, window.low_v):
        use_acceptance(pack, battery, rate, 0.5 * (window.low_v + window.high_v))
    if risen_v < 0.003 and window.high_rate < small and window.high_v - window.low_v < 0.05:
        use_standstill(pack, battery, mean_reading, voltage_v)


@helper
def use_voltage(pack: Record, battery: Record, reading: float, voltage_v: float, since_s: float) -> None:
    rate = reading - battery.mean[OFFSET]
    battery.still_s = battery.still_s + min(since_s, GAP_S) if abs(rate) < 3 * pack.offset_sd else 0.0
    if is_held(pack, battery, rate, voltage_v):
        # Waking at the voltage of a full battery is no surprise in one that was nearly full.
        if battery.unseen and rate < 3 * pack.offset_sd:
            doubt_soc(battery, battery.unseen * (1.02 - battery.mean[SOC]) ** 2)
        note_surface_charge(pack, battery, rate, voltage_v)
    else:
        use_discharge(pack, battery, rate, voltage_v, since_s)
    watch_window(pack, battery, reading, voltage_v, since_s)


@kernel
def use_rest(pack: Record, battery: Record, started_s: float, ocv_v: float, ocv_sd_v: float) -> None:
    """Use a predicted settled voltage, for only as much as it adds to earlier ones of the same rest."""
    rest = battery.rest
    if rest.started_s != started_s:
        rest.started_s, rest.weight = started_s, 0.0
    weight = 1 / (ocv_sd_v**2 + resting_error_v(pack, battery) ** 2)
    if weight > 1.05 * rest.weight:
        set_ocv_slopes(pack, battery)
        predicted_v = open_circuit_v(pack, battery, battery.mean[SOC], battery.temperature_c)
        observe(battery, ocv_v - predicted_v, 1 / (weight - rest.weight))
        keep_physical(battery)
        rest.weight = weight
