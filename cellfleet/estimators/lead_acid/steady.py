"""What a few minutes of steady charge, or of standstill, say about the battery."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lead_acid.belief import (
    CAPACITY,
    LOWEST_SOC,
    OFFSET,
    SOC,
    Battery,
    Pack,
    confine,
    deviation,
    keep_physical,
    open_circuit_v,
)
from cellfleet.estimators.lead_acid.physics import (
    ACCEPTANCE_ACTIVATION_K,
    ACCEPTANCE_H,
    ACCEPTANCE_V,
    settled_v,
    slowing,
)

NEARLY_FULL_V = 0.05  # below the full OCV
CHARGER_V = 0.5  # above it
QUIET_RATE = 0.002  # a parked car's drain, or a full battery's float current
WINDOW_S = 300.0  # longer than the double layer takes to fill
SETTLING_S = 1800.0  # by then a battery that is not full has fallen below the full OCV
SURPRISE_SD = 2.5  # one reading in a hundred lies further out
SLUGGISH = 2.5  # a sulphated battery takes charge this many times slower than a typical one
IDLE_OVERVOLTAGE_V = 0.3  # the first of it drives next to no charge
FLAT_SOC = 0.1  # below this, a charging voltage bounds nothing
NARROWEST_SOC = 0.02  # no charge places the SOC better
OFFSET_DRIFT = 0.2  # of itself, with temperature
HELD_SOC, HELD_SOC_PER_V, SUREST_HELD_SOC = 0.85, 0.5, 0.97  # only a nearly full battery stays above the full OCV
REGULATED_V, STILL_V = 0.3, 0.05  # how far a window's voltage ranges under a regulator, and at a standstill
FADING_V = 0.02  # a voltage that falls further in a window is surface charge, and no charger's
CREEP_V = 0.003  # and one that rises further may be a trickle charge


@helper
def use_acceptance(pack: Pack, battery: Battery, rate: float, voltage_v: float) -> None:
    """Bound the SOC by a steady charge: the OCV is below the voltage, and only a full battery refuses current."""
    full_v = open_circuit_v(pack, battery, 1.0, battery.temperature_c)
    slope_v = full_v - open_circuit_v(pack, battery, 0.0, battery.temperature_c)
    highest = min(1 + (voltage_v + 2 * pack.kind.ocv_error_v - full_v) / slope_v, 1.0)
    # lack · overvoltage = pull, where the overvoltage itself grows with the lack. Take a sluggish battery.
    most_rate = (max(rate, 0.0) + deviation(battery, OFFSET) + QUIET_RATE) / math.exp(battery.mean[CAPACITY])
    pull_v = (
        SLUGGISH * ACCEPTANCE_H * slowing(ACCEPTANCE_ACTIVATION_K, battery.temperature_c) * ACCEPTANCE_V * most_rate
    )
    spare_v = voltage_v - full_v - IDLE_OVERVOLTAGE_V
    lack = (math.sqrt(spare_v**2 + 4 * slope_v * pull_v) - spare_v) / (2 * slope_v)
    highest = max(highest, FLAT_SOC)
    confine(battery, SOC, min(max(1 - lack, LOWEST_SOC), highest - NARROWEST_SOC), highest)
    keep_physical(battery)


@helper
def use_standstill(pack: Pack, battery: Battery, reading: float, voltage_v: float) -> None:
    """A parked battery takes no charge, which shows the sensor's offset, and holds little surface charge."""
    above_full_v = voltage_v - settled_v(pack.kind, 1.0, battery.temperature_c)
    # A small discharge may be real, and so may a small charge at a high voltage.
    if abs(reading) < QUIET_RATE or (reading > 0 and above_full_v < -NEARLY_FULL_V):
        margin = QUIET_RATE / 2 + OFFSET_DRIFT * abs(reading)
        confine(battery, OFFSET, reading - margin, max(reading, 0.0) + margin)
    above_full_v -= pack.kind.ocv_error_v
    settled = battery.still_s >= SETTLING_S * slowing(ACCEPTANCE_ACTIVATION_K, battery.temperature_c)
    if above_full_v > 0 and settled and reading < QUIET_RATE:
        confine(battery, SOC, min(HELD_SOC + HELD_SOC_PER_V * above_full_v, SUREST_HELD_SOC), 1.0)
    keep_physical(battery)


@helper
def is_held(pack: Pack, battery: Battery, rate: float, voltage_v: float) -> bool:
    """Whether a charger, or what one left on the plates, may be setting the voltage."""
    doubt = QUIET_RATE + SURPRISE_SD * deviation(battery, OFFSET)
    above_full_v = voltage_v - settled_v(pack.kind, 1.0, battery.temperature_c)
    return bool(rate > doubt or (above_full_v > -NEARLY_FULL_V and rate > -doubt) or above_full_v > CHARGER_V)


@helper
def watch_window(pack: Pack, battery: Battery, reading: float, voltage_v: float, step_s: float) -> None:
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
    mean_reading, small = window.charge / window.seconds, pack.idle_rate
    rate, risen_v = mean_reading - battery.mean[OFFSET], voltage_v - window.first_v
    window.seconds = 0.0
    if window.high_v - window.low_v > REGULATED_V or window.low_rate < -small:
        return
    if risen_v > -FADING_V and is_held(pack, battery, rate, window.low_v):
        use_acceptance(pack, battery, rate, 0.5 * (window.low_v + window.high_v))
    if risen_v < CREEP_V and window.high_rate < small and window.high_v - window.low_v < STILL_V:
        use_standstill(pack, battery, mean_reading, voltage_v)
