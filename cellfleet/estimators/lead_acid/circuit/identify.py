"""Fits the circuit to logs of pulses and slow cycles, all parameters at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.lead_acid.circuit import dynamics
from cellfleet.estimators.lead_acid.circuit.dynamics import EMF_EMPTY, EMF_RISE, SERIES
from cellfleet.estimators.lead_acid.circuit.parameters import TYPICAL_CIRCUIT, CircuitParameters

_MOST_ROWS = 40_000
_GAP_S = 1200.0
_STEP_RATE = 0.05
_ROWS_AFTER_STEP = 10
_ERROR_V = 0.02  # larger errors count only linearly
_INDEPENDENT_ROWS = 400  # errors of neighbouring rows are alike, so all the logs weigh as much as this many

# The prior, and the bounds, on each parameter's log ratio to its typical value.
_LOG_SD = np.full(len(dynamics.pack(TYPICAL_CIRCUIT)), 1.5)
_LOG_SD[[EMF_EMPTY, EMF_RISE, SERIES]] = 0.03, 0.3, 0.6
_LOG_BOUND = 4 * _LOG_SD
for _pair in (dynamics.FIRST, dynamics.SECOND):
    _LOG_BOUND[_pair + dynamics.WIDTH + np.array([dynamics.DISCHARGE, dynamics.CHARGE])] = 2.5


@dataclass(frozen=True, slots=True)
class Rows:
    """Logs end to end, per 12 V and per Ah. The voltage is NaN where it is not to be fitted."""

    duration_s: Floats
    rate: Floats
    soc: Floats
    voltage_v: Floats


def identify_circuit(
    logs: Sequence[Samples], socs: Sequence[Floats], capacity_ah: float, blocks: int = 1
) -> CircuitParameters:
    """From screened one-cell logs and the SOC at each row, NaN if unknown.

    What the logs do not show, such as charging if there is none, stays near its typical value.
    """
    typical = dynamics.pack(TYPICAL_CIRCUIT)
    rows = prepare(logs, socs, capacity_ah, blocks)
    return dynamics.unpack(fit_rows(rows, lambda log_ratio: typical * np.exp(log_ratio)))


def fit_rows(rows: Rows, packed_from: Callable[[Floats], Floats]) -> Floats:
    """The packed parameters that best give the rows' voltages from their currents."""
    read = ~np.isnan(rows.voltage_v)
    weight = np.sqrt(min(1.0, _INDEPENDENT_ROWS / max(read.sum(), 1)))

    def residuals(log_ratio: Floats) -> Floats:
        modelled_v = dynamics.voltages_at(packed_from(log_ratio), rows.duration_s, rows.rate, rows.soc)
        error = (modelled_v - rows.voltage_v)[read] / _ERROR_V
        return np.concatenate([weight * error / (1 + error**2) ** 0.25, log_ratio / _LOG_SD])

    bounds = (-_LOG_BOUND, _LOG_BOUND)
    fit = least_squares(residuals, 0 * _LOG_SD, bounds=bounds, x_scale=_LOG_SD, ftol=1e-4, max_nfev=60)
    return packed_from(fit.x)


def prepare(logs: Sequence[Samples], socs: Sequence[Floats], capacity_ah: float, blocks: int) -> Rows:
    total = sum(len(log) for log in logs)
    parts = [np.empty((4, 0))]
    for log, soc in zip(logs, socs, strict=True):
        usable = ~np.isnan(log.current_a[:, 0] + soc)
        if usable.any():
            most = max(_MOST_ROWS * len(log) // total, _MOST_ROWS // len(logs)) // 2 + 1
            rate, voltage_v = log.current_a[usable, 0] / capacity_ah, log.voltage_v[usable, 0] / blocks
            parts.append(_thinned(log.time_s[usable], rate, soc[usable], voltage_v, most))
    return Rows(*np.ascontiguousarray(np.hstack(parts)))


def _thinned(time_s: Floats, rate: Floats, soc: Floats, voltage_v: Floats, most: int) -> Floats:
    """Keep the rows around steps of current, and a share of those between, where the current is steady."""
    gaps = np.diff(time_s, prepend=-np.inf) > _GAP_S
    steps = gaps | (np.abs(np.diff(rate, prepend=rate[0])) > _STEP_RATE)
    rows = np.arange(len(time_s))
    since_step = rows - np.maximum.accumulate(np.where(steps, rows, 0))
    regular = since_step % (1 + len(rows) // most) == 0
    kept = np.flatnonzero((since_step < _ROWS_AFTER_STEP) | np.roll(steps, -1) | regular)
    duration_s = np.where(gaps[kept], np.inf, np.diff(time_s[kept], prepend=0.0))
    # After a gap the pairs' voltages are unknown, unless the battery is at rest.
    unknown = gaps[kept] & (np.abs(rate[kept]) > _STEP_RATE)
    columns = np.array([duration_s, rate[kept], soc[kept], np.where(unknown, np.nan, voltage_v[kept])])
    return columns[:, : 3 * most]
