"""What is known about one battery: a Gaussian belief, the operations on it, and a short memory."""

import math
from typing import Annotated

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.records import Record, layout_of
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lead_acid.physics import LAGS, Kind, settled_v, span_v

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
UNKNOWN_SURFACE_SD_V, UNKNOWN_LAG_SD = 0.1, 0.02  # an hour or so after a charge or a load that was not seen
# Empty is where a discharge at the rated current ends. A gentler one gets a little further.
LOWEST_SOC = -0.2
LARGEST_LOG_SCALE = 3.5
OUTLIER_SD = 3.0
TEACHING_SWING = 0.2
UNREAD_TEMPERATURE_SD = 0.2  # of the log of a resistance: what some 15 K does to it
ROUGH_CAPACITY_SD = 0.25  # while the capacity is known worse than this, any evidence helps
LARGEST_DEPARTURE = 0.45  # in volts or SOC: under half the OCV's span, so that the curve still rises
RANGE_SDS = 3.0  # a range of evidence is taken for this many sd
REFUTED_SDS = 2.0  # a belief this far outside a range was too sure
NEWS_VARIANCES = 3.0  # a range that is not this much narrower than the belief may have been used already


class Pack(Record):
    """The constants of one pack. Voltages are per 12 V block."""

    kind: Kind
    blocks: float
    rating_ah: float
    rated: float
    offset_sd: float
    idle_rate: float  # a smaller reading may be all offset
    capacity_sd: float
    min_v: float
    max_v: float
    discharge_limit_rate: float
    charge_limit_rate: float


class Window:
    """The last few minutes of readings."""

    seconds: float
    charge: float
    low_rate: float
    high_rate: float
    first_v: float
    low_v: float
    high_v: float


class Starter:
    """What the last few cranks showed."""

    cranks: float
    time_s: float
    temperature_c: float
    ohm_ah: float
    dip_gain: float
    scatter_v2: float
    peak_seen: float


class Battery:
    mean: Annotated[Floats, STATES]
    covariance: Annotated[Floats, STATES, STATES]
    slopes: Annotated[Floats, STATES]  # of the measurement being applied
    spread: Annotated[Floats, STATES]  # covariance of each state with that measurement
    lags: Annotated[Floats, LAGS]
    first_s: float
    time_s: float  # this and the next two: the last row, current and voltage
    rate_s: float
    voltage_s: float
    rate: float  # the last current read
    loss_v: float  # expected with the last voltage
    temperature_c: float
    temperature_known: float
    scales_at_c: float
    error_v: float  # the unit of DRIFT
    surprise: float  # how far recent voltages were off, in sd
    surface_before_v: float
    surface_doubt_v: float
    still_s: float
    unseen: float  # 0 to 1: how much a gap may have hidden, until the next voltage judges it
    counted: float  # this and the next five: evidence for health
    high_soc: float
    low_soc: float
    swing: float
    deep_s: float
    load_steps: float
    drawn: float  # the present discharge's depth
    reach: float  # the capacity at its rate, over the rated
    captured_until_s: float
    rest_started_s: float
    rest_weight: float  # of the readings of that rest, so far
    window: Window
    starter: Starter


PACK, BATTERY = layout_of(Pack), layout_of(Battery)


@helper
def open_circuit_v(pack: Pack, battery: Battery, soc: float, temperature_c: float) -> float:
    """The model's OCV, with what has been learned of this battery's own."""
    own_v = soc * battery.mean[FULL_V] + (1 - soc) * battery.mean[EMPTY_V]
    return float(settled_v(pack.kind, soc, temperature_c) + own_v)


@kernel
def usable_soc(battery: Battery) -> float:
    """The SOC that is reported. In a long discharge, empty is where that discharge will end."""
    return float(min(max(1 - (1 - battery.mean[SOC]) / battery.reach, 0.0), 1.0))


@helper
def clear_workspace(battery: Battery) -> None:
    for state in range(STATES):
        battery.slopes[state] = battery.spread[state] = 0.0


@helper
def set_ocv_slopes(pack: Pack, battery: Battery) -> None:
    """Begin a measurement of the OCV.

    The slope in SOC is the curve's mean one. A slope that moved with the estimate would let the filter
    tell SOC from a battery's own OCV by the curve's bends, which no model knows well enough.
    """
    soc = battery.mean[SOC]
    clear_workspace(battery)
    battery.slopes[SOC] = span_v(pack.kind)
    battery.slopes[FULL_V], battery.slopes[EMPTY_V] = soc, 1 - soc


@helper
def project(battery: Battery) -> float:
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
def is_held_back(battery: Battery, state: int) -> bool:
    """Shallow cycles never teach the capacity: thousands of them would turn a slight bias into a sure answer."""
    shallow = battery.high_soc - battery.low_soc < TEACHING_SWING
    return bool(state == CAPACITY and shallow and battery.covariance[state, state] < ROUGH_CAPACITY_SD**2)


@helper
def observe(battery: Battery, innovation: float, noise: float) -> None:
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
def bound(battery: Battery, state: int, low: float, high: float) -> None:
    """Bring a state back between hard limits, and with it the states whose errors go with its own."""
    excess = battery.mean[state] - min(max(battery.mean[state], low), high)
    if excess != 0:
        for other in range(STATES):
            if not is_held_back(battery, other):
                battery.mean[other] -= excess * battery.covariance[other, state] / battery.covariance[state, state]


@helper
def keep_physical(battery: Battery) -> None:
    bound(battery, SURFACE_V, 0.0, math.inf)
    bound(battery, SOC, LOWEST_SOC, 1.0)
    mean = battery.mean
    mean[SURFACE_V] = max(mean[SURFACE_V], 0.0)
    for state in (CAPACITY, CRANK_SCALE, LOAD_SCALE):
        mean[state] = min(max(mean[state], -LARGEST_LOG_SCALE), LARGEST_LOG_SCALE)
    for state in (FULL_V, EMPTY_V, UNSEEN_LAG):
        mean[state] = min(max(mean[state], -LARGEST_DEPARTURE), LARGEST_DEPARTURE)


@helper
def confine(battery: Battery, state: int, low: float, high: float) -> None:
    """Use evidence that a state lies in a range. Repeating the same evidence adds nothing."""
    mean, variance = battery.mean[state], battery.covariance[state, state]
    allowed = ((high - low) / RANGE_SDS) ** 2
    outside = mean - min(max(mean, low), high)
    if outside**2 > REFUTED_SDS**2 * variance:
        variance = battery.covariance[state, state] = outside**2
    if variance > NEWS_VARIANCES * allowed:
        clear_workspace(battery)
        battery.slopes[state] = 1.0
        observe(battery, 0.5 * (low + high) - mean, variance * allowed / (variance - allowed))
    bound(battery, state, low, high)


@helper
def fade(battery: Battery, state: int, kept: float, settled_variance: float) -> None:
    """Keep a share of a state, and let its variance tend to `settled_variance`."""
    battery.mean[state] *= kept
    for other in range(STATES):
        battery.covariance[state, other] *= kept
        battery.covariance[other, state] *= kept
    battery.covariance[state, state] += (1 - kept * kept) * settled_variance


@helper
def wander(battery: Battery, state: int, variance: float, largest_sd: float) -> None:
    """Let a state change unseen, but never grow less certain than it was before any data."""
    room = max(largest_sd**2 - battery.covariance[state, state], 0.0)
    battery.covariance[state, state] += min(variance, room)


@helper
def deviation(battery: Battery, state: int) -> float:
    return math.sqrt(battery.covariance[state, state])
