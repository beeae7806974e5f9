"""Says how good a pack's data is, and what looks wrongly set, from the tallies of `QualityMonitor`."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, Field

from cellfleet.estimators.core.contract import Estimates, State
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.samples import Floats, Integers, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Screen, Verdict
from cellfleet.estimators.monitors import chemistry
from cellfleet.estimators.monitors.quality import (
    SINCE_VALID,
    TEMPERATURE_EDGES_C,
    USUAL_STEPS_S,
    VOLTAGE_EDGES_V,
    Lag,
    Moment,
    QualityMonitor,
    Tally,
)
from cellfleet.estimators.monitors.sensor_findings import CURRENT_FAULTS

_FEWEST_ROWS = 20
_FEWEST_STEPS = 20
_FEWEST_FROZEN = 10
_NOTABLE_SHARE = 0.001
_DEAD_AFTER_ROWS = 500
_IN_STEP_CORRELATION = 0.6
_SIGN_STANDARD_ERRORS = 4.0
# Resistance times capacity, per volt of the cell. Real cells, hot or frozen, lie from 0.005 to 0.5.
_PLAUSIBLE_OHM_AH_PER_V = (0.001, 3.0)
_IDLE_C_RATE = 0.01
_LITHIUM_BANDS_V = (2.0, 3.1, 3.42, 3.72, 4.5)


class Readings(BaseModel):
    """Counts of readings by verdict."""

    valid: int
    missing: int
    sentinel: int
    impossible: int
    sense_wire: int
    extreme: int
    frozen: int = 0
    stuck: int = 0
    wrapped: int = 0
    dead_band: int = 0


FindingKind: TypeAlias = Literal[
    "wrong_sign",
    "wrong_unit",
    "wrong_chemistry",
    "wrong_cell_count",
    "not_in_step",
    "dead_cells",
    "dead_probes",
    "no_current",
    "frozen_readings",
    "stuck_current",
    "wrapped_current",
    "unsigned_current",
    "dead_band",
    "clock",
]
_CURRENT_FINDINGS: dict[Verdict, FindingKind] = {
    Verdict.FROZEN: "frozen_readings",
    Verdict.STUCK: "stuck_current",
    Verdict.WRAPPED: "wrapped_current",
    Verdict.DEAD_BAND: "dead_band",
}


class Finding(BaseModel):
    kind: FindingKind
    message: str
    fix: dict[str, int] | None = Field(None, description="The change of the pack's settings that mends it.")


class QualityReport(BaseModel):
    samples: int
    logged_s: float = Field(description="The time between samples, leaving out the gaps.")
    coverage: float | None = Field(description="The logged share of the time from first to last sample.")
    usual_step_s: float | None
    gaps: int = Field(description="Silences of 15 minutes or more.")
    longest_gap_s: float | None
    current: Readings
    voltage: Readings
    temperature: Readings
    dead_cells: list[int] = Field(description="No valid voltage ever, or for the last 500 samples.")
    dead_probes: list[int]
    in_step: bool | None = Field(description="Voltage is sampled with the current. Null until load steps show it.")
    step_correlation: float | None = Field(description="Of changes in current and in mean cell voltage.")
    findings: list[Finding]


class QualityCheck:
    """The report for samples that go through no `Tracker`."""

    def __init__(self, model: ModelBase, spec: PackSpec) -> None:
        self._model, self._spec, self._monitor = model, spec, QualityMonitor(model, spec)
        self._state, self._screen = self._monitor.start(), Screen(model, spec)
        self._screen_state = self._screen.start()

    def take(self, raw: Samples) -> None:
        if self._spec.totals_only:
            raw = raw.mean_cell(self._spec.cells)
        screened = self._screen.advance(self._screen_state, raw)
        self._monitor.observe(self._state, raw, screened, Estimates(np.empty(0), {}))

    def report(self) -> QualityReport:
        return quality_report(self._state, self._model, self._spec)


def quality_report(state: State, model: ModelBase, spec: PackSpec) -> QualityReport:
    tally = state["tally"]
    rows, span_s = int(tally[Tally.ROWS]), tally[Tally.LAST_S] - tally[Tally.FIRST_S]
    reported = np.flatnonzero(state["probes"][:, :SINCE_VALID].any(axis=1))
    probes = state["probes"][: reported[-1] + 1 if len(reported) else 0]
    steps = np.cumsum(state["steps"])
    correlation = _correlation(state["moments"][Lag.NONE])
    report = QualityReport(
        samples=rows,
        logged_s=tally[Tally.LOGGED_S],
        coverage=min(1.0, tally[Tally.LOGGED_S] / span_s) if span_s else None,
        usual_step_s=USUAL_STEPS_S[np.searchsorted(steps, steps[-1] / 2)] if steps[-1] else None,
        gaps=int(tally[Tally.GAPS]),
        longest_gap_s=tally[Tally.LONGEST_GAP_S] or None,
        current=_readings(state["current"], rows),
        voltage=_readings(state["cells"], rows),
        temperature=_readings(probes, rows),
        dead_cells=_dead(state["cells"], rows),
        dead_probes=_dead(probes, rows),
        in_step=None if correlation is None else _in_step(state["moments"], correlation),
        step_correlation=correlation,
        findings=[],
    )
    report.findings += _voltage_units(state)
    if rows >= _FEWEST_ROWS:
        report.findings += list(_lost_sign(tally)) or _sign(state, spec)
        report.findings += _units(state, report, model, spec)
        report.findings += _cell_count(state, spec)
        report.findings += _sensors(report)
    report.findings += _chemistry(state, model, spec)
    report.findings += _against_voltage(state, report, spec)
    return report


def _readings(tallies: Integers, rows: int) -> Readings:
    counts = {verdict.name.lower(): int(tallies[:, verdict].sum()) for verdict in Verdict}
    return Readings(**counts | {"missing": rows * len(tallies) - sum(counts.values())})


def _dead(tallies: Integers, rows: int) -> list[int]:
    dead = tallies[:, SINCE_VALID] >= np.clip(rows, _FEWEST_ROWS, _DEAD_AFTER_ROWS)
    return [int(index) + 1 for index in np.flatnonzero(dead)]


def _correlation(moments: Floats) -> float | None:
    spread = moments[Moment.CURRENT] * moments[Moment.VOLTAGE]
    if moments[Moment.STEPS] < _FEWEST_STEPS or spread <= 0:
        return None
    return float(moments[Moment.PRODUCT] / math.sqrt(spread))


def _strongest_lag(moments: Floats) -> Floats:
    """A voltage that comes a row late moves against the present change of current, whatever the sign."""
    return max(moments, key=lambda row: abs(_correlation(row) or 0.0))  # type: ignore[no-any-return]


def _in_step(moments: Floats, correlation: float) -> bool:
    return abs(correlation) >= _IN_STEP_CORRELATION and _correlation(_strongest_lag(moments)) == correlation


def _sign(state: State, spec: PackSpec) -> Iterator[Finding]:
    moments, tally = _strongest_lag(state["moments"]), state["tally"]
    score = (_correlation(moments) or 0.0) * math.sqrt(moments[Moment.STEPS])
    if abs(score) >= _SIGN_STANDARD_ERRORS:
        reversed_ = score < 0
    else:
        falling = tally[Tally.STEADY_AGREEMENT] < -0.4 * tally[Tally.STEADY_MAGNITUDE]
        reversed_ = falling and tally[Tally.STEADY_ROWS] >= 5 * _FEWEST_ROWS
    if reversed_:
        yield Finding(
            kind="wrong_sign",
            message="The current's sign looks reversed: the voltage falls when the current says charge. "
            f"Set current_sign to {-spec.current_sign}.",
            fix={"current_sign": -spec.current_sign},
        )


def _share(counts: Integers, edges: Floats, low: float, high: float) -> float:
    """Of a histogram, between two of its edges."""
    first, last = np.searchsorted(edges, [low, high]) + 1
    return float(counts[first:last].sum() / max(1, counts.sum()))


def _voltage_units(state: State) -> Iterator[Finding]:
    """One row is enough for these."""
    if _share(state["voltages"], VOLTAGE_EDGES_V, 1000, 20_000) > 0.5:
        yield Finding(kind="wrong_unit", message="Voltages look like millivolts.")
    if _share(state["voltages"], VOLTAGE_EDGES_V, 48, 1000) > 0.5:
        yield Finding(kind="wrong_unit", message="Voltages look like those of a whole pack, not of a cell.")


def _units(state: State, report: QualityReport, model: ModelBase, spec: PackSpec) -> Iterator[Finding]:
    suspicions = {
        "Temperatures look like Fahrenheit, or like Celsius with 40 added.": (
            _share(state["temperatures"], TEMPERATURE_EDGES_C, 55, 150) > 0.7
        ),
        "Temperatures look like kelvin, or like tenths of a degree.": (
            _share(state["temperatures"], TEMPERATURE_EDGES_C, 150, 340) > 0.7
        ),
    }
    response = _response(state, model, spec)
    lowest, highest = _PLAUSIBLE_OHM_AH_PER_V
    too_large = report.current.impossible > 0.1 * report.samples or (response is not None and response < lowest)
    suspicions["Currents look too large: they may be in mA, or capacity_ah may be too small."] = too_large
    suspicions["Currents look too small: they may be in another unit, or capacity_ah may be too large."] = (
        response > highest if response is not None else _empties_without_current(state, model, spec)
    )
    return (Finding(kind="wrong_unit", message=message) for message, holds in suspicions.items() if holds)


def _response(state: State, model: ModelBase, spec: PackSpec) -> float | None:
    """The resistance that the load steps show, scaled to be alike for cells of all sizes."""
    moments, rating_ah = _strongest_lag(state["moments"]), model.rating_ah(spec)
    if rating_ah is None or abs(_correlation(moments) or 0.0) < 0.25:
        return None
    return math.sqrt(moments[Moment.VOLTAGE] / moments[Moment.CURRENT]) * rating_ah / model.voltage_max_v


def _empties_without_current(state: State, model: ModelBase, spec: PackSpec) -> bool:
    """Against a rating in mAh no change of current counts as a load step, but the voltage still crosses its range."""
    bands = sum(_share(state["voltages"], VOLTAGE_EDGES_V, *band) > 0.01 for band in pairwise(_LITHIUM_BANDS_V))
    return bool(bands >= 3 and 0 < state["tally"][Tally.LARGEST_A] < _IDLE_C_RATE * (model.rating_ah(spec) or 0))


def _chemistry(state: State, model: ModelBase, spec: PackSpec) -> Iterator[Finding]:
    if seen := chemistry.other_family(state["chemistry"], chemistry.family_of(model, spec)):
        yield Finding(kind="wrong_chemistry", message=chemistry.describe(model.chemistry, seen))


def _cell_count(state: State, spec: PackSpec) -> Iterator[Finding]:
    below, between, above = state["mean_cell"].tolist()
    if max(below, above) > max(between + min(below, above), _FEWEST_ROWS):
        side, count = ("below the lowest", "fewer") if below > above else ("above the highest", "more")
        yield Finding(
            kind="wrong_cell_count",
            message=f"The pack's voltage over {spec.cells} cells lies {side} cell, so it probably has {count} "
            "cells in series. Divide the pack's voltage by a cell's to get their count.",
        )


def _lost_sign(tally: Floats) -> Iterator[Finding]:
    one_way = not (tally[Tally.CHARGE_ROWS] and tally[Tally.DISCHARGE_ROWS])
    fewer, more = sorted(tally[[Tally.RISES, Tally.FALLS]])
    if one_way and fewer >= max(2, more / 3):
        yield Finding(
            kind="unsigned_current",
            message="The current has no sign: it reads the same way whether the voltage is rising or falling. "
            "Have the logger send charge as positive and discharge as negative.",
        )


def _against_voltage(state: State, report: QualityReport, spec: PackSpec) -> Iterator[Finding]:
    """What the screen found. A short spell drops out of the report as sound samples gather."""
    fewest = _NOTABLE_SHARE * report.samples
    for verdict, kind in _CURRENT_FINDINGS.items():
        if state["current"][0, verdict] > fewest:
            yield Finding(kind=kind, message=CURRENT_FAULTS[verdict])
    frozen = state["cells"][:, Verdict.FROZEN] - state["current"][0, Verdict.FROZEN] > max(fewest, _FEWEST_FROZEN)
    if frozen.any():
        subject = "the pack" if spec.totals_only else _named("cell", (np.flatnonzero(frozen) + 1).tolist())
        yield Finding(
            kind="frozen_readings",
            message=f"The voltage of {subject} stayed frozen under load, so it was left out. "
            "Restart the logger, and check its link to the module that measures there.",
        )


def _sensors(report: QualityReport) -> Iterator[Finding]:
    if report.current.valid + report.current.wrapped + report.current.dead_band < report.samples / 10:
        yield Finding(kind="no_current", message="Hardly any current is valid, so charge cannot be counted.")
    if report.in_step is False:
        yield Finding(
            kind="not_in_step",
            message="Voltage is not sampled with the current, so a load step does not show the resistance.",
        )
    if report.dead_cells:
        yield Finding(kind="dead_cells", message=f"No valid voltage comes from {_named('cell', report.dead_cells)}.")
    if report.dead_probes:
        yield Finding(
            kind="dead_probes",
            message=f"No valid temperature comes from {_named('probe', report.dead_probes)}.",
        )


def _named(noun: str, numbers: list[int]) -> str:
    more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"
