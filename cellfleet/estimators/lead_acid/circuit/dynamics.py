"""The circuit's equations, compiled. Everything here is per 12 V and per Ah: a current is a "rate"."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import helper, inlined, kernel
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lead_acid.circuit.parameters import OVERCHARGE_SOC, Branch, CircuitParameters, Pair

# Places in the packed parameters: of the circuit, of a pair, and of a branch.
EMF_EMPTY, EMF_RISE, SERIES, FIRST, SECOND = 0, 1, 2, 3, 13
DISCHARGE, CHARGE, TIME_CONSTANT, HALVING = 0, 4, 8, 9
OHM, RISE, WIDTH, BEND = range(4)

# Columns of a run's result.
RATE, VOLTAGE, SOC, MOVED = range(4)

_LONGEST_STEP_S = 5.0
_SHORTEST_STEP_S = 0.01
_STEP_GROWTH = 0.03  # at constant voltage, of the time since the charger came on
_TOLERANCE_V = 1e-6


def pack(parameters: CircuitParameters) -> Floats:
    values = [parameters.emf_empty_v, parameters.emf_rise_v, parameters.series_ohm_ah]
    for pair in (parameters.first, parameters.second):
        for branch in (pair.discharge, pair.charge):
            values += [branch.ohm_ah, branch.rise, branch.width_soc, branch.bend_v]
        values += [pair.time_constant_s, pair.halving_rate]
    return np.array(values)


def unpack(packed: Floats) -> CircuitParameters:
    values = [float(f"{value:.6g}") for value in packed]

    def branch(at: int) -> Branch:
        ohm_ah, rise, width_soc, bend_v = values[at : at + 4]
        return Branch(ohm_ah=ohm_ah, rise=rise, width_soc=width_soc, bend_v=bend_v)

    def pair(at: int) -> Pair:
        return Pair(
            discharge=branch(at + DISCHARGE),
            charge=branch(at + CHARGE),
            time_constant_s=values[at + TIME_CONSTANT],
            halving_rate=values[at + HALVING],
        )

    return CircuitParameters(
        emf_empty_v=values[EMF_EMPTY],
        emf_rise_v=values[EMF_RISE],
        series_ohm_ah=values[SERIES],
        first=pair(FIRST),
        second=pair(SECOND),
    )


@helper
def _pair_after(packed: Floats, pair: int, voltage_v: float, rate: float, soc: float, step_s: float) -> float:
    """A pair's voltage after a step at constant current."""
    branch = pair + (CHARGE if rate > 0 else DISCHARGE)
    room = max(1 - soc if rate > 0 else soc, 0.0)
    ohm_ah = packed[branch + OHM] * (1 + packed[branch + RISE] * math.exp(-room / packed[branch + WIDTH]))
    settled_v = packed[branch + BEND] * math.asinh(rate * ohm_ah / packed[branch + BEND])
    speed = (1 + abs(rate) / packed[pair + HALVING]) / packed[pair + TIME_CONSTANT]
    return float(settled_v + (voltage_v - settled_v) * math.exp(-speed * step_s))


@inlined
def _terminal_v(packed: Floats, rate: float, soc: float, pairs_v: float) -> float:
    return float(packed[EMF_EMPTY] + packed[EMF_RISE] * soc + packed[SERIES] * rate + pairs_v)


@helper
def _step(
    packed: Floats, state: tuple[float, float, float], rate: float, step_s: float
) -> tuple[tuple[float, float, float], float]:
    """The SOC and the pairs' voltages after a step, and the terminal voltage."""
    soc, first_v, second_v = state
    stored = min(max((1 + OVERCHARGE_SOC - soc) / OVERCHARGE_SOC, 0.0), 1.0) if rate > 0 else 1.0
    moved = stored * rate * step_s / 3600
    first_v = _pair_after(packed, FIRST, first_v, rate, soc + moved / 2, step_s)
    second_v = _pair_after(packed, SECOND, second_v, rate, soc + moved / 2, step_s)
    return (soc + moved, first_v, second_v), _terminal_v(packed, rate, soc + moved, first_v + second_v)


@helper
def _accepted_rate(
    packed: Floats, state: tuple[float, float, float], most: float, limit_v: float, step_s: float
) -> float:
    """The rate, from 0 to `most`, that ends the step at the limit; by the Illinois method."""
    low, high = 0.0, most
    under_v, over_v = _step(packed, state, low, step_s)[1] - limit_v, _step(packed, state, high, step_s)[1] - limit_v
    if over_v <= 0 or under_v >= 0:
        return high if over_v <= 0 else low
    rate, excess_v = low, 0.0
    for _ in range(60):
        rate = (low * over_v - high * under_v) / (over_v - under_v)
        before_v, excess_v = excess_v, _step(packed, state, rate, step_s)[1] - limit_v
        if abs(excess_v) < _TOLERANCE_V:
            break
        stalled = 0.5 if before_v * excess_v > 0 else 1.0
        if excess_v > 0:
            high, over_v, under_v = rate, excess_v, stalled * under_v
        else:
            low, under_v, over_v = rate, excess_v, stalled * over_v
    return rate


@kernel
def run_rows(packed: Floats, soc: float, duration_s: Floats, rate: Floats, limit_v: Floats) -> Floats:
    """From a settled battery, hold each rate for its duration; a charge gives way at its voltage limit."""
    result = np.empty((len(duration_s), 4))
    state, moved, limited_s = (soc, 0.0, 0.0), 0.0, 0.0
    for row in range(len(duration_s)):
        limited = rate[row] > 0 and limit_v[row] < np.inf
        if row and (rate[row] != rate[row - 1] or limit_v[row] != limit_v[row - 1]):
            limited_s = 0.0
        left_s = duration_s[row]
        while True:
            step_s, now = min(left_s, _LONGEST_STEP_S), rate[row]
            if limited:
                step_s = min(step_s, max(_SHORTEST_STEP_S, _STEP_GROWTH * limited_s))
                now = _accepted_rate(packed, state, now, limit_v[row], step_s)
            state, voltage_v = _step(packed, state, now, step_s)
            moved, limited_s, left_s = moved + now * step_s / 3600, limited_s + step_s, left_s - step_s
            if left_s <= 0:
                break
        result[row, RATE], result[row, VOLTAGE] = now, voltage_v
        result[row, SOC], result[row, MOVED] = state[0], moved
    return result


@kernel
def voltages_at(packed: Floats, duration_s: Floats, rate: Floats, soc: Floats) -> Floats:
    """For identification, where the SOC is known. An infinite duration settles the battery."""
    voltage_v = np.empty(len(duration_s))
    first_v = second_v = 0.0
    for row in range(len(duration_s)):
        if duration_s[row] == np.inf:
            first_v = second_v = 0.0
        else:
            first_v = _pair_after(packed, FIRST, first_v, rate[row], soc[row], duration_s[row])
            second_v = _pair_after(packed, SECOND, second_v, rate[row], soc[row], duration_s[row])
        voltage_v[row] = _terminal_v(packed, rate[row], soc[row], first_v + second_v)
    return voltage_v
