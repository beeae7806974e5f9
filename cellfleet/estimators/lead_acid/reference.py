"""The SOC along a test log, found with hindsight: charge counted from where the battery was full or empty."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.estimators.lead_acid.counting import GAP_S
from cellfleet.estimators.lead_acid.physics import HOUR_S

QUIET_RATE = 0.01
_EMPTY_V, _EMPTY_RATE = 10.85, 0.6  # a heavier load reaches the cut-off long before the battery is empty
_FULL_V, _TAIL_RATE, _TAIL_S = 13.4, 0.02, 900.0
_RESTING_FULL_V, _CHARGED_V = 12.9, 13.05
_PLAUSIBLE_CAPACITY = (0.5, 1.6)


@dataclass(frozen=True, slots=True)
class Trace:
    """One log's complete rows, per 12 V and per rated capacity."""

    time_s: Floats
    rate: Floats
    voltage_v: Floats
    temperature_c: Floats

    @property
    def step_s(self) -> Floats:
        """From the row before."""
        return np.diff(self.time_s, prepend=self.time_s[:1])

    @property
    def counted(self) -> Floats:
        step_s = self.step_s
        return np.cumsum(np.where(step_s <= GAP_S, step_s, 0) * np.roll(self.rate, 1)) / HOUR_S

    def opens_settled(self) -> bool:
        """Whether it begins with half an hour at rest in which the voltage hardly moves."""
        rows = int(np.searchsorted(self.time_s, self.time_s[0] + HOUR_S / 2)) + 1
        resting = rows < len(self.rate) and np.all(np.abs(self.rate[:rows]) < QUIET_RATE)
        return bool(resting and np.ptp(self.voltage_v[:rows]) < 0.004 and self.voltage_v[0] < _CHARGED_V)

    def stretches(self) -> list["Trace"]:
        """Split at gaps, other than those in which the battery plainly stood still."""
        quiet = np.abs(self.rate) < QUIET_RATE
        stood = quiet & np.roll(quiet, 1) & (np.abs(self.voltage_v - np.roll(self.voltage_v, 1)) < 0.1)
        edges = [0, *np.flatnonzero((self.step_s > GAP_S) & ~stood), len(self.time_s)]
        columns = (self.time_s, self.rate, self.voltage_v, self.temperature_c)
        return [Trace(*(column[start:end] for column in columns)) for start, end in pairwise(edges) if end > start]


def _runs(flags: Flags) -> Integers:
    """The first and last row of each run of flags, (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2) - np.arange(2)


def _full_rows(trace: Trace) -> list[int]:
    tails = _runs((trace.voltage_v > _FULL_V) & (np.abs(trace.rate) < _TAIL_RATE))
    return [int(last) for first, last in tails if trace.time_s[last] - trace.time_s[first] >= _TAIL_S]


def _empty_rows(trace: Trace) -> list[int]:
    """Where a moderate discharge ended at the cut-off."""
    loaded = (trace.rate < -QUIET_RATE) & (trace.rate > -_EMPTY_RATE)
    rows = []
    for first, last in _runs(loaded & (trace.voltage_v < _EMPTY_V)):
        past = np.flatnonzero(trace.voltage_v[first : last + 1] <= 10.5)
        # One low reading straight after a sound one is a fault of the sensor, or the tail of a crank.
        if last > first or trace.voltage_v[max(first - 1, 0)] < _EMPTY_V + 0.5:
            rows.append(int(first + past[0] if len(past) else last))
    return rows


def _starts_full(trace: Trace) -> bool:
    return bool(abs(trace.rate[0]) < QUIET_RATE and trace.voltage_v[0] > _RESTING_FULL_V)


def _depth(trace: Trace) -> Floats:
    """Charge drawn since the battery was last full, or NaN before it first was."""
    counted, depth = trace.counted, np.full(len(trace.time_s), np.nan)
    starts = [0] * _starts_full(trace) + _full_rows(trace)
    for start, end in pairwise([*starts, len(counted)]):
        depth[start:end] = np.maximum.accumulate(counted[start:end]) - counted[start:end]
    return depth


def measured_capacity(traces: list[Trace]) -> tuple[float, float] | None:
    """The charge from full to empty over the rated capacity, and the hours that it takes at that load."""
    low, high = _PLAUSIBLE_CAPACITY
    discharges = []
    for trace in traces:
        depth = _depth(trace)
        discharges += [(depth[row], -trace.rate[row]) for row in _empty_rows(trace) if low < depth[row] < high]
    if not discharges:
        return None
    capacity, rate = sorted(discharges)[len(discharges) // 2]
    return float(capacity), float(capacity / rate)


def anchored_soc(trace: Trace, capacity: float) -> Floats | None:
    """The SOC of each row, or None if the battery was never full or empty."""
    soc, counted = 1 - _depth(trace) / capacity, trace.counted / capacity
    unknown = int(np.isnan(soc).sum())
    empties = [row for row in _empty_rows(trace) if row < unknown]
    if empties:
        soc[:unknown] = counted[:unknown] - counted[empties[0]]
    elif unknown < len(soc):
        soc[:unknown] = 1 + counted[:unknown] - counted[unknown]
    else:
        return None
    return np.minimum(soc, 1.0)


def soc_from_rest(trace: Trace, capacity: float, ocv_v: tuple[float, ...]) -> Floats | None:
    """The SOC of each row, from an OCV curve and the end of the longest rest. None without a rest."""
    rests = _runs((np.abs(trace.rate) < QUIET_RATE) & (trace.voltage_v < _FULL_V))
    if not len(rests):
        return None
    # A log that opens at rest has probably rested for a long time.
    rested_s = np.diff(trace.time_s[rests]).ravel() + HOUR_S * (rests[:, 0] == 0)
    if rested_s.max() < GAP_S:
        return None
    row = rests[np.argmax(rested_s), 1]
    counted = trace.counted / capacity
    rested_soc = np.interp(trace.voltage_v[row], ocv_v, np.linspace(0, 1, len(ocv_v)))
    soc: Floats = np.minimum(rested_soc + counted - counted[row], 1.0)
    return soc
