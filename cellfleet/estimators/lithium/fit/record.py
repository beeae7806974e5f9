"""The logs as one record, cut into stretches over which charge can be counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats, Integers, Samples
from cellfleet.estimators.lithium.model import REFERENCE_C, TIME_CONSTANTS_S, LithiumModel
from cellfleet.estimators.lithium.sampling import GAP_STEPS, LONGEST_STEP_S, SHORTEST_GAP_S
from cellfleet.estimators.lithium.tables import SERIES, TRANSFER, resample

MAX_STRETCHES = 300
FEWEST_ROWS = 50

_AT_TOP_V = 0.03
_LFP_FULL_FROM_V = 3.57
_TAPERED_C = 0.35
_FULL_SOC = 0.96  # a log that starts above this most likely starts from a full charge


@dataclass(frozen=True, slots=True)
class Record:
    """Every usable row of every log, end to end. A stretch ends at a gap, or where a charge has finished."""

    log: Integers
    stretch: Integers
    time_s: Floats
    step_s: Floats  # over which the row's current flowed; 0 after a gap
    rate: Floats
    voltage_v: Floats
    temperature_c: Floats
    pair_rate: Floats  # (pairs, rows)
    branch: Floats
    net: Floats  # charge since the stretch began, over the capacity
    charged: Floats  # the part of it that went in
    firsts: Integers  # each stretch's first row
    lasts: Integers
    starts_full: Flags  # by stretch
    ends_full: Flags
    start_soc: Floats  # a first guess
    top_v: float
    has_temperature: bool
    rows_left_out: int


def build_record(logs: Sequence[Samples], capacity_ah: float, prior: LithiumModel) -> Record:
    columns = np.concatenate([_usable_rows(log, index) for index, log in enumerate(logs)], axis=1)
    if columns.shape[1] < FEWEST_ROWS:
        raise InputError(f"a fit needs at least {FEWEST_ROWS} rows that have a valid current and voltage")
    log, time_s, current_a, voltage_v, temperature_c = columns
    rate = current_a / capacity_ah
    elapsed_s = np.where(np.diff(log, prepend=-1) > 0, np.inf, np.diff(time_s, prepend=0))
    gap = _find_gaps(elapsed_s)
    step_s = np.where(gap, 0, elapsed_s)
    top_v = _top_voltage_v(voltage_v, rate, prior)
    finished = _finished_charges(voltage_v, rate, step_s, gap, top_v)

    begins = gap | np.roll(finished, 1)
    stretch = np.cumsum(begins) - 1
    rows = int(np.searchsorted(stretch, MAX_STRETCHES))
    firsts = np.flatnonzero(begins[:rows])
    lasts = np.append(firsts[1:], rows) - 1
    moved = rate * step_s / 3600
    net, charged = (since(firsts, stretch[:rows], part[:rows]) for part in (moved, np.maximum(moved, 0)))
    has_temperature = bool(np.isfinite(temperature_c).any())
    temperature_c = np.nan_to_num(temperature_c, nan=REFERENCE_C)

    start_soc = _guess_soc(voltage_v[firsts], rate[firsts], temperature_c[firsts], prior, top_v)
    # A charge that is still going on is not full, however high its voltage.
    starts_full = np.where(gap[firsts], (start_soc > _FULL_SOC) & (net[np.minimum(firsts + 30, lasts)] < 0.002), True)
    ends_full = finished[lasts]
    start_soc = np.where(starts_full, 1.0, np.where(ends_full, 1 - net[lasts], start_soc))
    start_branch = np.full(len(rate), np.nan)
    start_branch[np.isinf(elapsed_s)] = 0.0
    start_branch[firsts[starts_full]] = 1.0
    pair_rate, branch = _follow(np.where(gap, 0, rate), elapsed_s, start_branch, prior.hysteresis_span)
    return Record(
        log[:rows].astype(np.int64),
        stretch[:rows],
        time_s[:rows],
        step_s[:rows],
        rate[:rows],
        voltage_v[:rows],
        temperature_c[:rows],
        pair_rate[:, :rows],
        branch[:rows],
        net,
        charged,
        firsts,
        lasts,
        starts_full,
        ends_full,
        start_soc,
        top_v,
        has_temperature,
        len(rate) - rows,
    )


def _usable_rows(log: Samples, index: int) -> Floats:
    known = np.isfinite(log.temperature_c[:, 0])
    temperature_c = log.temperature_c[:, 0]
    if known.any():
        temperature_c = np.interp(log.time_s, log.time_s[known], temperature_c[known])
    columns = np.array([np.full(len(log), index), log.time_s, log.current_a[:, 0], log.voltage_v[:, 0], temperature_c])
    return columns[:, np.isfinite(columns[:4]).all(axis=0)]


def since(firsts: Integers, stretch: Integers, steps: Floats) -> Floats:
    total = np.cumsum(steps)
    return np.asarray(total - (total - steps)[firsts][stretch])


def _find_gaps(elapsed_s: Floats) -> Flags:
    """Testers change their logging rate with every step, so a gap must be long against both neighbours."""
    finite_s = np.where(np.isfinite(elapsed_s), elapsed_s, 0)
    usual_s = np.maximum(np.roll(finite_s, 1), np.roll(finite_s, -1))
    longest_s = np.clip(GAP_STEPS * usual_s, 2 * SHORTEST_GAP_S, LONGEST_STEP_S)
    return np.asarray(elapsed_s > longest_s)


def _top_voltage_v(voltage_v: Floats, rate: Floats, prior: LithiumModel) -> float:
    """The voltage that a full charge ends at: the chemistry's, unless the logs charge gently to another."""
    gentle = (rate >= 0) & (rate < _TAPERED_C)
    highest_v = float(np.quantile(voltage_v[gentle], 0.998)) if gentle.any() else 0.0
    # An LFP cell is full at any of the voltages that its chargers use.
    if highest_v > (_LFP_FULL_FROM_V if prior.chemistry == "lfp" else prior.voltage_max_v + 2 * _AT_TOP_V):
        return round(highest_v * 20) / 20
    return prior.voltage_max_v


def _finished_charges(voltage_v: Floats, rate: Floats, step_s: Floats, gap: Flags, top_v: float) -> Flags:
    """Flag the last row of each long charge that ended gently at the top voltage."""
    charging = (rate > 0.005) & ~gap
    starts = np.flatnonzero(charging & ~np.roll(charging, 1))
    ends = np.flatnonzero(charging & ~np.append(charging[1:], False))
    charge = np.cumsum(rate * step_s / 3600)
    long = charge[ends] - charge[starts] > 0.03
    finished = np.zeros(len(rate), dtype=np.bool_)
    finished[ends] = long & (voltage_v[ends] > top_v - _AT_TOP_V) & (rate[ends] < _TAPERED_C)
    return finished


def _guess_soc(voltage_v: Floats, rate: Floats, temperature_c: Floats, prior: LithiumModel, top_v: float) -> Floats:
    ohm_ah = resample(prior.surfaces, temperature_c, np.array([0.8]))[[SERIES, TRANSFER], :, 0].sum(axis=0)
    ocv_v = voltage_v - ohm_ah * rate - (top_v - prior.voltage_max_v) * (prior.chemistry != "lfp")
    return np.asarray(np.clip(np.interp(ocv_v, prior.ocv.voltage_v, prior.ocv.soc), 0, 1))


@kernel
def _follow(rate: Floats, elapsed_s: Floats, start_branch: Floats, span: float) -> tuple[Floats, Floats]:
    """The RC pairs' currents and the hysteresis branch, which depend on the current alone."""
    pair_rate, branch = np.zeros((len(TIME_CONSTANTS_S), len(rate))), np.zeros(len(rate))
    for row in range(len(rate)):
        for k, tau_s in enumerate(TIME_CONSTANTS_S):
            pair_rate[k, row] = rate[row] + np.exp(-elapsed_s[row] / tau_s) * (pair_rate[k, row - 1] - rate[row])
        if np.isnan(start_branch[row]):
            branch[row] = min(max(branch[row - 1] + 2 * rate[row] * elapsed_s[row] / 3600 / span, -1.0), 1.0)
        else:
            branch[row] = start_branch[row]
    return pair_rate, branch
