"""Finds cranks in samples, and measures them. Captures and fast telemetry take the same route."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.records import Record, Records, layout_of
from cellfleet.estimators.core.samples import Capture, Floats, Samples

CRANK_RATE = 1.2  # in telemetry, a step of this many times the capacity may be a crank
SLOWEST_STEP_S = 2.1  # slower samples cannot place a reading within a crank
LONGEST_S = 15.0  # a longer load is a winch or an inverter
MEASURED_S = 1.2
BASELINE_S = 0.05
INRUSH_S = 0.02  # samples further apart miss the lowest voltage
# Shares of the least step that makes a crank.
_ACCESSORIES, _TRICKLE = 0.6, 0.1  # the most that is drawn, and that is charged, with the engine off
_TURNING = 0.4  # the starter draws less once the engine turns
_INRUSH_SHARE, _SMALLEST_RATE = 0.25, 0.2  # in a capture, the least step: of its peak, and above any headlamp


class Measures(Record):
    """Currents keep their sign."""

    started_s: float
    step_s: float
    before_a: float
    before_v: float
    lowest_v: float
    peak_a: float
    readings: float
    current_a: float  # this and the next two: means over the crank's first second
    voltage_v: float
    age_s: float
    charge_as: float


class Crank(Measures):
    row: float
    cell: float
    duration_s: float
    captured: float  # from here on, the filter's notes
    used: float
    soc: float
    soc_sd: float
    temperature_c: float
    expected_ohm: float
    predicted_v: float


class Finder(Measures):
    time_s: float
    cranking: float
    weight: float


CRANK, FINDER = layout_of(Crank), layout_of(Finder)


def new_finders(cells: int) -> Records:
    finders = np.zeros(cells, FINDER)
    finders["time_s"] = -np.inf
    return finders


@helper
def _begin(finder: Finder, time_s: float, step_s: float) -> None:
    finder.cranking, finder.started_s, finder.step_s = 1.0, time_s - step_s / 2, step_s
    finder.lowest_v, finder.peak_a, finder.charge_as = math.inf, 0.0, 0.0
    finder.readings = finder.weight = finder.current_a = finder.voltage_v = finder.age_s = 0.0


@helper
def _gather(finder: Finder, time_s: float, current_a: float, voltage_v: float) -> None:
    finder.lowest_v, finder.peak_a = min(finder.lowest_v, voltage_v), min(finder.peak_a, current_a)
    age_s = time_s - finder.started_s
    if age_s <= MEASURED_S:
        # Later readings weigh more: the inrush and the double layer have passed by then.
        weight = age_s**2
        finder.readings += 1
        finder.weight += weight
        share = weight / finder.weight
        finder.current_a += share * (current_a - finder.current_a)
        finder.voltage_v += share * (voltage_v - finder.voltage_v)
        finder.age_s += share * (age_s - finder.age_s)


@helper
def _finish(finder: Finder, crank: Crank, time_s: float) -> None:
    crank.started_s, crank.step_s, crank.readings = finder.started_s, finder.step_s, finder.readings
    crank.before_a, crank.before_v = finder.before_a, finder.before_v
    crank.lowest_v, crank.peak_a = finder.lowest_v, finder.peak_a
    crank.current_a, crank.voltage_v, crank.age_s = finder.current_a, finder.voltage_v, finder.age_s
    crank.duration_s, crank.charge_as = time_s - finder.started_s, finder.charge_as


@kernel
def _scan(
    finders: Records, time_s: Floats, current_a: Floats, voltage_v: Floats, least_a: float, found: Records
) -> int:
    count = 0
    for row in range(len(time_s)):
        for cell in range(len(finders)):
            finder: Finder = finders[cell]
            current, voltage = current_a[row, min(cell, current_a.shape[1] - 1)], voltage_v[row, cell]
            if math.isnan(current + voltage):
                continue
            step_s, finder.time_s = time_s[row] - finder.time_s, time_s[row]
            stepped = current < min(finder.before_a, 0.0) - least_a
            engine_off = -_ACCESSORIES * least_a < finder.before_a < _TRICKLE * least_a
            if finder.cranking and (step_s > SLOWEST_STEP_S or time_s[row] - finder.started_s > LONGEST_S):
                finder.cranking, step_s = 0.0, math.inf  # this reading becomes the baseline
            if not finder.cranking and stepped and engine_off and step_s <= SLOWEST_STEP_S:
                _begin(finder, time_s[row], step_s)
            if finder.cranking:
                if current < finder.before_a - _TURNING * least_a:
                    finder.charge_as += (current - finder.before_a) * step_s
                    _gather(finder, time_s[row], current, voltage)
                    continue
                crank: Crank = found[count]
                _finish(finder, crank, time_s[row] - step_s / 2)
                crank.row, crank.cell = row, cell
                count += 1
                finder.cranking, step_s = 0.0, math.inf
            share = 1 - math.exp(-step_s / BASELINE_S)
            finder.before_a += share * (current - finder.before_a)
            finder.before_v += share * (voltage - finder.before_v)

    return count


def find_cranks(finders: Records, samples: Samples, least_a: float) -> Records:
    """The cranks that end within these samples, in order. `finders` carries those that have not ended."""
    found = np.zeros((len(samples) // 2 + 1) * len(finders), CRANK)
    return found[: _scan(finders, samples.time_s, samples.current_a, samples.voltage_v, least_a, found)]


def measure_capture(capture: Capture, capacity_ah: float) -> Records:
    """The longest crank in a waveform, as an array of one record, or of none."""
    valid = np.isfinite(capture.current_a + capture.voltage_v) & (capture.voltage_v > 0)
    if not valid.any():
        return np.zeros(0, CRANK)
    time_s = np.flatnonzero(valid) / capture.rate_hz
    # One more point, without load, ends a crank that outlasts the capture.
    time_s = np.append(time_s, time_s[-1] + 1 / capture.rate_hz)
    current_a = np.append(capture.current_a[valid], 0.0)
    voltage_v = np.append(capture.voltage_v[valid], 0.0)
    # The sender says that this is a crank, so it may be small for the battery.
    least_a = float(np.clip(-_INRUSH_SHARE * current_a.min(), _SMALLEST_RATE * capacity_ah, CRANK_RATE * capacity_ah))
    samples = Samples(time_s, current_a[:, None], voltage_v[:, None], np.empty((len(time_s), 0)))
    found = find_cranks(new_finders(1), samples, least_a)
    longest = found[np.argsort(-found["duration_s"], kind="stable")[:1]]
    longest["started_s"] += capture.time_s
    longest["cell"] = capture.cell - 1
    return longest


def resistance_ohm(cranks: Records) -> Floats:
    """DCR = ΔV/ΔI."""
    ohm: Floats = (cranks["voltage_v"] - cranks["before_v"]) / (cranks["current_a"] - cranks["before_a"])
    return ohm
