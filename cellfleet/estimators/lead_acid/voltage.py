"""What the slow voltage says about the battery: under load, at rest and on charge."""

import math

from cellfleet.estimators.compiled import kernel
from cellfleet.estimators.lead_acid.belief import (
    CAPACITY,
    DRIFT,
    LOAD_SCALE,
    LOWEST_SOC,
    OFFSET,
    SOC,
    SURFACE_V,
    UNKNOWN_SOC_SD,
    UNSEEN_LAG,
    confine,
    deviation,
    fade,
    keep_physical,
    observe,
    open_circuit_v,
    project,
    set_ocv_slopes,
    wander,
)
from cellfleet.estimators.lead_acid.physics import (
    ACCEPTANCE_ACTIVATION_K,
    ACCEPTANCE_H,
    ACCEPTANCE_V,
    Record,
    load_v,
    slowing,
)

NOISE_V = 0.012
NOISE_TIME_S = 10.0  # readings closer than this share their errors
HELD_ABOVE_FULL_V = 0.5  # no battery rests this far above its full OCV for long
QUIET_RATE = 0.002
WINDOW_S = 300.0
SURPRISE_SD = 2.5


@kernel
def loss_v(pack: Record, battery: Record, soc: float, rate: float) -> float:
    lag = battery.lags[0] + battery.lags[1] + battery.lags[2] + battery.mean[UNSEEN_LAG]
    return math.exp(battery.mean[LOAD_SCALE]) * load_v(pack.kind, soc, lag, battery.temperature_c, rate)


@kernel
def model_error_v(pack: Record, battery: Record, loss: float) -> float:
    """The sd of the voltage model's slow error. It grows with all that separates the voltage from the OCV."""
    unsettled = abs(battery.lags[0]) + abs(battery.lags[1]) + abs(battery.lags[2])
    return math.hypot(0.008 + 0.15 * pack.kind.ocv_error_v, 0.4 * pack.kind.load.error * (abs(loss) + unsettled))


@kernel
def linearise(pack: Record, battery: Record, rate: float) -> float:
    """Predict the terminal voltage, and set its slope in each state."""
    soc, nudge = battery.mean[SOC], 0.01
    loss = loss_v(pack, battery, soc, rate)
    loss_slope = (loss_v(pack, battery, soc + nudge, rate) - loss) / nudge
    set_ocv_slopes(pack, battery)
    slopes = battery.slopes
    slopes[UNSEEN_LAG] = slopes[SOC] + abs(loss_slope)
    slopes[SOC] = max(slopes[SOC] + loss_slope, 0.5 * slopes[SOC])
    slopes[LOAD_SCALE] = loss
    slopes[SURFACE_V] = 1.0
    slopes[DRIFT] = model_error_v(pack, battery, loss)
    ocv_v = open_circuit_v(pack, battery, soc, battery.temperature_c)
    return float(ocv_v + loss + battery.mean[SURFACE_V] + slopes[DRIFT] * battery.mean[DRIFT])


@kernel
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


@kernel
def admit_surprise(battery: Record) -> None:
    """A lasting error beyond the model's own means that the SOC is wrong, however sure it seemed."""
    drift = battery.mean[DRIFT]
    if abs(drift) > SURPRISE_SD:
        soc_per_drift = battery.slopes[DRIFT] / battery.slopes[SOC]
        battery.mean[SOC] += drift * soc_per_drift
        wander(battery, SOC, (2 * drift * soc_per_drift) ** 2, UNKNOWN_SOC_SD)
        fade(battery, DRIFT, 0.0, 1.0)


@kernel
def use_discharge(pack: Record, battery: Record, rate: float, voltage_v: float, since_s: float) -> None:
    loss = loss_v(pack, battery, battery.mean[SOC], rate)
    noise = (NOISE_V**2 + (0.05 * loss) ** 2) * max(1.0, NOISE_TIME_S / since_s)
    # Voltage and current are not always read together, so a step in either says little.
    noise += (loss - battery.loss_v) ** 2
    battery.loss_v = loss
    observe(battery, approach(pack, battery, rate, voltage_v, noise), noise)
    admit_surprise(battery)
    keep_physical(battery)


@kernel
def note_surface_charge(pack: Record, battery: Record, rate: float, voltage_v: float) -> None:
    """On charge, the voltage is the charger's. Whatever the model cannot explain must go before it is trusted."""
    soc = battery.mean[SOC]
    battery.loss_v = loss_v(pack, battery, soc, rate)
    excess_v = max(voltage_v - open_circuit_v(pack, battery, soc, battery.temperature_c) - battery.loss_v, 0.0)
    fade(battery, SURFACE_V, 0.0, (0.5 * excess_v + 0.3 * abs(battery.loss_v) + 0.05) ** 2)
    battery.mean[SURFACE_V] = excess_v


@kernel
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


@kernel
def use_standstill(pack: Record, battery: Record, reading: float) -> None:
    """Learn the sensor's offset from a parked battery, which takes no charge but may feed a small load."""
    if abs(reading) < QUIET_RATE or 0 < reading < 3 * pack.offset_sd:
        margin = 0.001 + 0.2 * abs(reading)
        confine(battery, OFFSET, reading - margin, reading + margin)
        keep_physical(battery)


@kernel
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
    mean_reading, offset = window.charge / window.seconds, battery.mean[OFFSET]
    window.seconds = 0.0
    if window.high_v - window.low_v > 0.3 or window.low_rate < offset - 3 * pack.offset_sd:
        return
    if is_charging(pack, battery, mean_reading - offset, window.low_v):
        if voltage_v > window.first_v - 0.02:
            use_acceptance(pack, battery, mean_reading - offset, 0.5 * (window.low_v + window.high_v))
    elif window.high_rate - window.low_rate < 3 * pack.offset_sd and voltage_v <= window.first_v + 0.002:
        use_standstill(pack, battery, mean_reading)


@kernel
def is_charging(pack: Record, battery: Record, rate: float, voltage_v: float) -> bool:
    doubt = QUIET_RATE + 2.5 * deviation(battery, OFFSET)
    held_v = open_circuit_v(pack, battery, 1.0, battery.temperature_c) + HELD_ABOVE_FULL_V
    return bool(rate > doubt or (voltage_v > held_v and rate > -doubt))


@kernel
def use_voltage(pack: Record, battery: Record, reading: float, voltage_v: float, since_s: float) -> None:
    rate = reading - battery.mean[OFFSET]
    full_v = open_circuit_v(pack, battery, 1.0, battery.temperature_c)
    if is_charging(pack, battery, rate, voltage_v) or voltage_v > full_v + HELD_ABOVE_FULL_V:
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
    weight = 1 / (ocv_sd_v**2 + model_error_v(pack, battery, 0.0) ** 2)
    if weight > 1.05 * rest.weight:
        set_ocv_slopes(pack, battery)
        predicted_v = open_circuit_v(pack, battery, battery.mean[SOC], battery.temperature_c)
        observe(battery, ocv_v - predicted_v, 1 / (weight - rest.weight))
        keep_physical(battery)
        rest.weight = weight
