"""What is known about one battery: a Gaussian belief, the operations on it, and a short memory."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.lead_acid.physics import KIND, LAGS, Record, floats, settled_v, span_v

# The states of the filter.
SOC = 0
CAPACITY = 1  # log of capacity over the rating
OFFSET = 2  # what the current sensor adds, as a rate
CRANK_SCALE = 3  # log of the DCR over the table's for a new battery
LOAD_SCALE = 4  # the same for the losses under ordinary loads
FULL_V = 5  # this battery's OCV less the model's, at full
EMPTY_V = 6  # and at empty
SURFACE_V = 7  # left over from charging
UNSEEN_LAG = 8  # error of the SOC lag in the pores
DRIFT = 9  # slowly changing error of the voltage model, in its own standard deviations
STATES = 10

UNKNOWN_SOC = 0.7
UNKNOWN_SOC_SD = 0.3
# Empty is where a discharge at the rated current ends. A gentler one gets a little further.
LOWEST_SOC = -0.2
LARGEST_LOG_SCALE = 3.5
OUTLIER_SD = 3.0
TEACHING_SWING = 0.2
UNREAD_TEMPERATURE_SD = 0.2  # of the log of a resistance: what some 15 K does to it

# The constants of one pack. Voltages are per 12 V block.
PACK = np.dtype(
    [
        ("kind", KIND),
        *floats("blocks", "rating_ah", "rated", "offset_sd", "capacity_sd"),
        *floats("min_v", "max_v", "discharge_limit_rate", "charge_limit_rate"),
    ]
)

BATTERY = np.dtype(
    [
        ("mean", np.float64, (STATES,)),
        ("covariance", np.float64, (STATES, STATES)),
        ("slopes", np.float64, (STATES,)),  # of the measurement being applied
        ("spread", np.float64, (STATES,)),  # covariance of each state with that measurement
        ("lags", np.float64, (LAGS,)),
        *floats("first_s", "time_s", "rate_s", "voltage_s"),  # the first row; the last row, current and voltage
        *floats("rate", "loss_v"),  # the last current read, and the loss that was expected with the last voltage
        *floats("temperature_c", "temperature_known", "scales_at_c"),
        *floats("error_v", "surprise"),  # the unit of DRIFT, and how far recent voltages were off, in sd
        *floats("surface_before_v", "surface_doubt_v", "still_s"),
        *floats("unseen"),  # 0 to 1: how much a gap may have hidden, until the next voltage judges it
        *floats("counted", "high_soc", "low_soc", "swing", "deep_s", "load_steps"),  # evidence for health
        *floats("drawn", "reach"),  # the present discharge's depth, and the capacity at its rate over the rated
        *floats("captured_until_s"),
        ("window", floats("seconds", "charge", "low_rate", "high_rate", "first_v", "low_v", "high_v")),
        ("rest", floats("started_s", "weight")),
        (
            "starter",
            floats("cranks", "time_s", "temperature_c", "ohm_ah", "dip_gain", "scatter_v2", "peak_seen"),
        ),
    ]
)


@helper
def open_circuit_v(pack: Record, battery: Record, soc: float, temperature_c: float) -> float:
    """The model's OCV, with what has been learned of this battery's own."""
    own_v = soc * battery.mean[FULL_V] + (1 - soc) * battery.mean[EMPTY_V]
    return float(settled_v(pack.kind, soc, temperature_c) + own_v)


@kernel
def usable_soc(battery: Record) -> float:
    """The SOC that is reported. In a long discharge, empty is where that discharge will end."""
    return float(min(max(1 - (1 - battery.mean[SOC]) / battery.reach, 0.0), 1.0))


@helper
def clear_workspace(battery: Record) -> None:
    for state in range(STATES):
        battery.slopes[state] = battery.spread[state] = 0.0


@helper
def set_ocv_slopes(pack: Record, battery: Record) -> None:
    """Begin a measurement of the OCV.

    The slope in SOC is the curve's mean one. A slope that moved with the estimate would let the filter
    tell SOC from a battery's own OCV by the curve's bends, which no model knows well enough.
    """
    soc = battery.mean[SOC]
    clear_workspace(battery)
    battery.slopes[SOC] = span_v(pack.kind)
    battery.slopes[FULL_V], battery.slopes[EMPTY_V] = soc, 1 - soc


@helper
def project(battery: Record) -> float:
    """The variance of the measurement that `slopes` describes, without its noise. Sets `spread`."""
    variance = 0.0
    for row in range(STATES):
        spread = 0.0
        for column in range(STATES):
            spread += battery.covariance[row, column] * battery.slopes[column]
        battery.spread[row] = spread
        variance += spread * battery.slopes[row]
    return variance


@helper
def is_held_back(battery: Record, state: int) -> bool:
    """Shallow cycles never teach the capacity: thousands of them would turn a slight bias into a sure answer."""
    shallow = battery.high_soc - battery.low_soc < TEACHING_SWING
    return bool(state == CAPACITY and shallow and battery.covariance[state, state] < 0.25**2)


@helper
def observe(battery: Record, innovation: float, noise: float) -> None:
    """The Kalman update. A reading far outside the prediction counts as a noisier one."""
    total = max(project(battery) + noise, (innovation / OUTLIER_SD) ** 2)
    for row in range(STATES):
        held_back = is_held_back(battery, row)
        if not held_back:
            battery.mean[row] += battery.spread[row] * innovation / total
        for column in range(STATES):
            if not (held_back and column == row):
                battery.covariance[row, column] -= battery.spread[row] * battery.spread[column] / total


@helper
def bound(battery: Record, state: int, low: float, high: float) -> None:
    """Bring a state back between hard limits, and with it the states whose errors go with its own."""
    excess = battery.mean[state] - min(max(battery.mean[state], low), high)
    if excess != 0:
        for other in range(STATES):
            if not is_held_back(battery, other):
                battery.mean[other] -= excess * battery.covariance[other, state] / battery.covariance[state, state]


@helper
def keep_physical(battery: Record) -> None:
    bound(battery, SURFACE_V, 0.0, math.inf)
    bound(battery, SOC, LOWEST_SOC, 1.0)
    mean = battery.mean
    mean[SURFACE_V] = max(mean[SURFACE_V], 0.0)
    for state in (CAPACITY, CRANK_SCALE, LOAD_SCALE):
        mean[state] = min(max(mean[state], -LARGEST_LOG_SCALE), LARGEST_LOG_SCALE)
    for state in (FULL_V, EMPTY_V, UNSEEN_LAG):
        mean[state] = min(max(mean[state], -0.45), 0.45)


@helper
def confine(battery: Record, state: int, low: float, high: float) -> None:
    """Use evidence that a state lies in a range. Repeating the same evidence adds nothing."""
    mean, variance = battery.mean[state], battery.covariance[state, state]
    allowed = ((high - low) / 3) ** 2
    outside = mean - min(max(mean, low), high)
    if outside**2 > 4 * variance:
        variance = battery.covariance[state, state] = outside**2
    if variance > 3 * allowed:
        clear_workspace(battery)
        battery.slopes[state] = 1.0
        observe(battery, 0.5 * (low + high) - mean, variance * allowed / (variance - allowed))
    bound(battery, state, low, high)


@helper
def fade(battery: Record, state: int, kept: float, settled_variance: float) -> None:
    """Keep a share of a state, and let its variance tend to `settled_variance`."""
    battery.mean[state] *= kept
    for other in range(STATES):
        battery.covariance[state, other] *= kept
        battery.covariance[other, state] *= kept
    battery.covariance[state, state] += (1 - kept * kept) * settled_variance


@helper
def wander(battery: Record, state: int, variance: float, largest_sd: float) -> None:
    """Let a state change unseen, but never grow less certain than it was before any data."""
    room = max(largest_sd**2 - battery.covariance[state, state], 0.0)
    battery.covariance[state, state] += min(variance, room)


@helper
def deviation(battery: Record, state: int) -> float:
    return math.sqrt(battery.covariance[state, state])
