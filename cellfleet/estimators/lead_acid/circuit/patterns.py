"""Runs a pattern of loads and charges through the circuit, and compares the result with a measured log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import Checked
from cellfleet.estimators.lead_acid.circuit import dynamics
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit

MAX_STEPS = 10_000
MAX_ROWS = 200_000
MAX_DURATION_S = 30 * 86_400.0

_RESTING_RATE = 0.02
_CHARGING_RATE = 0.002
_LOWEST_SOC = -0.2


class Step(Checked):
    duration_s: float = Field(ge=0.001, le=MAX_DURATION_S)
    current_a: float = Field(ge=-100_000, le=100_000, description="Positive is charge.")
    limit_v: float | None = Field(None, gt=0, le=100, description="A charge turns to constant voltage here.")


class Charger(Checked):
    """Takes the place of the measured current wherever a log charges."""

    limit_v: float = Field(gt=0, le=100)
    current_a: float = Field(100.0, gt=0, le=100_000)


class Errors(Checked):
    """Root mean square, over the measured rows."""

    rows: int
    voltage_rmse_v: float
    current_rmse_a: float
    charge_rmse_ah: float


@dataclass(frozen=True, slots=True)
class Run:
    time_s: Floats  # from the start
    current_a: Floats
    voltage_v: Floats
    soc: Floats
    charge_ah: Floats  # since the start


def simulate(
    circuit: Circuit,
    pattern: Sequence[Step] | None,
    measured: Samples | None = None,
    soc: float | None = None,
    charger: Charger | None = None,
    every_s: float = 1.0,
) -> tuple[Run, Errors | None]:
    """Run the pattern, or else the log's own current. With a log, whose first row is the start, give the errors."""
    if soc is not None and not 0 <= soc <= 1:
        raise InputError("the SOC is a fraction, from 0 to 1")
    if pattern is not None and charger is not None:
        raise InputError("a charger stands in for a log's charging; a pattern has its own limit_v")
    if measured is None:
        if pattern is None or soc is None:
            raise InputError("give a pattern and the SOC at its start, or a measured log")
        return _run(circuit, soc, *_pattern_rows(pattern, _regular_times(pattern, every_s))), None
    measured = _usable(measured)
    time_s = measured.time_s - measured.time_s[0]
    soc = _resting_soc(circuit, measured) if soc is None else soc
    rows = _log_rows(circuit, measured, charger) if pattern is None else _pattern_rows(pattern, time_s)
    run = _run(circuit, soc, *rows)
    return run, _errors(run, measured[: len(run.time_s)])


def _usable(log: Samples) -> Samples:
    if log.cells != 1:
        raise InputError(f"the log has {log.cells} voltages; the circuit is that of one battery")
    log = log[~np.isnan(log.current_a[:, 0])]
    if len(log) < 2 or np.isnan(log.voltage_v).all():
        raise InputError("the log needs at least two rows with a current, and a voltage")
    if len(log) > MAX_ROWS or log.time_s[-1] - log.time_s[0] > MAX_DURATION_S:
        raise InputError(f"a log may have at most {MAX_ROWS:,} rows, over {MAX_DURATION_S / 86_400:g} days")
    return log


def _resting_soc(circuit: Circuit, log: Samples) -> float:
    voltage_v = log.voltage_v[0, 0] / circuit.blocks
    if abs(log.current_a[0, 0]) > _RESTING_RATE * circuit.capacity_ah or np.isnan(voltage_v):
        raise InputError("the log does not begin at rest, so give the SOC at its start")
    return float(np.clip((voltage_v - circuit.parameters.emf_empty_v) / circuit.parameters.emf_rise_v, 0, 1))


def _regular_times(pattern: Sequence[Step], every_s: float) -> Floats:
    total_s = sum(step.duration_s for step in pattern)
    if not total_s < MAX_ROWS * every_s:
        raise InputError(f"that is over {MAX_ROWS:,} rows: report less often than every {every_s:g} s")
    return np.append(np.arange(0, total_s - 1e-6, min(every_s, MAX_DURATION_S)), total_s)


def _pattern_rows(pattern: Sequence[Step], report_s: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The ends of the steps and the times to report, with the demand that lasts until each."""
    ends_s = np.cumsum([0.0, *(step.duration_s for step in pattern)]).round(3)
    if not 0 < len(pattern) <= MAX_STEPS or ends_s[-1] > MAX_DURATION_S:
        raise InputError(f"a pattern has 1 to {MAX_STEPS:,} steps, over at most {MAX_DURATION_S / 86_400:g} days")
    report_s = report_s.round(3)
    report_s = report_s[report_s <= ends_s[-1]]
    time_s = np.union1d(ends_s, report_s)
    demands = np.array([(0.0, np.inf), *((step.current_a, step.limit_v or np.inf) for step in pattern)])
    current_a, limit_v = demands[np.searchsorted(ends_s, time_s)].T
    return time_s, current_a, limit_v, report_s


def _log_rows(circuit: Circuit, log: Samples, charger: Charger | None) -> tuple[Floats, Floats, Floats, Floats]:
    time_s, current_a = log.time_s - log.time_s[0], log.current_a[:, 0].copy()
    limit_v = np.full(len(log), np.inf)
    if charger is not None:
        charging = current_a > _CHARGING_RATE * circuit.capacity_ah
        if np.count_nonzero(np.diff(charging)) > MAX_STEPS:
            raise InputError(f"the charger would be switched more than {MAX_STEPS:,} times; take a shorter log")
        current_a[charging], limit_v[charging] = charger.current_a, charger.limit_v
    return time_s, current_a, limit_v, time_s


def _run(circuit: Circuit, soc: float, time_s: Floats, current_a: Floats, limit_v: Floats, report_s: Floats) -> Run:
    capacity_ah, blocks = circuit.capacity_ah, circuit.blocks
    packed, duration_s = dynamics.pack(circuit.parameters), np.diff(time_s, prepend=0.0)
    result = dynamics.run_rows(packed, float(soc), duration_s, current_a / capacity_ah, limit_v / blocks)
    if (empty := result[:, dynamics.SOC] < _LOWEST_SOC).any():
        raise InputError(f"the battery is far past empty after {time_s[empty][0]:g} s; check its capacity and SOC")
    result = result[np.searchsorted(time_s, report_s)]
    return Run(
        report_s,
        result[:, dynamics.RATE] * capacity_ah,
        result[:, dynamics.VOLTAGE] * blocks,
        result[:, dynamics.SOC],
        result[:, dynamics.MOVED] * capacity_ah,
    )


def _errors(run: Run, log: Samples) -> Errors:
    """Both charges are summed from the rows' currents, so that slow sampling is not taken for an error."""
    voltage_error_v, current_error_a = run.voltage_v - log.voltage_v[:, 0], run.current_a - log.current_a[:, 0]
    if np.isnan(voltage_error_v).all():
        raise InputError("the log has no valid voltage while the pattern lasts")
    charge_error_ah = np.cumsum(current_error_a * np.diff(run.time_s, prepend=0.0)) / 3600
    voltage_v, current_a, charge_ah = (
        round(float(np.sqrt(np.nanmean(error**2))), 5) for error in (voltage_error_v, current_error_a, charge_error_ah)
    )
    return Errors(rows=len(log), voltage_rmse_v=voltage_v, current_rmse_a=current_a, charge_rmse_ah=charge_ah)
