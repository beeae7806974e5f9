"""Predicts from a whole log that ends in a rest. With hindsight, the rest is found without a capacity."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.samples import Flags, Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.rest import published
from cellfleet.estimators.rest.bayes import predictor_for
from cellfleet.estimators.rest.curve import Curve, Forecast, bin_readings
from cellfleet.estimators.rest.detection import (
    CEILING_V,
    GAP_S,
    LEAD_ACID_MOVED_V,
    LITHIUM_MOVED_V,
    blocks_at,
    quiet_limit_a,
)
from cellfleet.estimators.rest.priors import RestPriors

SolverName: TypeAlias = Literal["bayes", "levenberg-marquardt", "least-squares", "kalman"]

_LOAD_SHARE = 0.1  # of the log's highest current: surely a load
_LEAST_STEP_SHARE = 0.005
_STEP_IN_JITTERS = 3.3  # six standard deviations, if the noise is Gaussian
_FIRST_WINDOW_ROWS = 12
_LITHIUM_SLEEP_A = 0.002
_LEAD_ACID_SLEEP_A = 0.04  # what a parked vehicle or a logger draws, on and off
_MOST_PUBLISHED_READINGS = 20_000
_PUBLISHED_GUESS_V = 13.0


@dataclass(frozen=True, slots=True)
class LoggedRest:
    """One cell's readings at rest. Lead-acid voltages are divided by `blocks`, to be those of 12 V."""

    started_s: float  # the first row at rest
    unseen_s: float  # from the row before it, in which time the load went off
    since_start_s: Floats
    voltage_v: Floats
    temperature_c: float
    blocks: float

    @property
    def lead_in_s(self) -> float:
        return self.unseen_s / 2 if self.unseen_s <= GAP_S else 0.0

    def curve(self) -> Curve:
        return bin_readings(self.since_start_s + self.lead_in_s, self.voltage_v, self.temperature_c)


@dataclass(frozen=True, slots=True)
class RestPrediction:
    started_s: float
    rested_s: float
    voltage_v: float
    voltage_sd_v: float
    ocv_v: float
    ocv_sd_v: float
    warning: str | None


def screen_unrated(log: Samples, model: ModelBase, capacity_ah: float | None) -> Samples:
    """Screen a log of a battery whose capacity and nominal voltage may be unknown."""
    readings_v = log.voltage_v[log.voltage_v > 0]
    nominal_v = None
    if model.chemistry == "lead-acid" and len(readings_v):
        nominal_v = round(12 * blocks_at(float(np.median(readings_v))))
    spec = {"cells": log.cells, "capacity_ah": capacity_ah or 100_000, "nominal_voltage_v": nominal_v}
    return screen(log, model, PackSpec.model_validate(spec))


def final_rest(log: Samples, cell: int, lead_acid: bool, capacity_ah: float | None = None) -> LoggedRest | None:
    """The rest that a screened log ends in, or None if the cell (from 0) has no reading in it."""
    current_a = log.current_a[:, min(cell, log.current_a.shape[1] - 1)]
    known = np.flatnonzero(~np.isnan(current_a))
    if not len(known):
        raise InputError("the log has no current readings, so its rest cannot be found")
    rows = known[_first_quiet_row(current_a[known], lead_acid, capacity_ah) :]
    voltage_v = log.voltage_v[:, cell]
    read = rows[~np.isnan(voltage_v[rows])]
    if not len(read):
        return None
    blocks = blocks_at(voltage_v[read[-1]]) if lead_acid else 1.0
    first = rows[0] + (_held_rows(voltage_v[rows[0] : read[-1] + 1] / blocks) if lead_acid else 0)
    hidden = (np.diff(log.time_s[read]) > GAP_S) & (
        np.abs(np.diff(voltage_v[read])) > (LEAD_ACID_MOVED_V * blocks if lead_acid else LITHIUM_MOVED_V)
    )
    if hidden.any():  # a gap hid a load or a charge
        first = max(first, read[_after_last(hidden)])
    read = read[read >= first]
    probes_c = log.temperature_c[read[-100:]]
    return LoggedRest(
        started_s=float(log.time_s[first]),
        unseen_s=float(log.time_s[first] - log.time_s[max(first - 1, 0)]),
        since_start_s=log.time_s[read] - log.time_s[first],
        voltage_v=voltage_v[read] / blocks,
        temperature_c=np.nan if np.isnan(probes_c).all() else float(np.nanmean(probes_c)),
        blocks=blocks,
    )


def predict(
    rest: LoggedRest, after_s: float, lead_acid: bool, priors: RestPriors | None, solver: SolverName = "bayes"
) -> RestPrediction:
    """The voltage `after_s` from the rest's first row, and the settled one."""
    ahead_s = np.array([after_s + rest.lead_in_s, np.inf])
    if solver == "bayes":
        gap_s = rest.unseen_s if rest.unseen_s > GAP_S else 0.0
        forecast = predictor_for(priors, lead_acid).predict_after_gap(rest.curve(), ahead_s, gap_s)
    else:
        forecast = _solve_as_published(rest, ahead_s, lead_acid, priors, solver)
    (voltage_v, ocv_v), (voltage_sd_v, ocv_sd_v) = rest.blocks * np.array([forecast.voltage_v, forecast.sd_v])
    held = lead_acid and min(forecast.voltage_v[-1], rest.voltage_v[-1]) > CEILING_V
    warning = "this is above any open-circuit voltage: a charger may be holding the battery" if held else None
    rested_s = float(rest.since_start_s[-1])
    return RestPrediction(rest.started_s, rested_s, voltage_v, voltage_sd_v, ocv_v, ocv_sd_v, warning)


def _solve_as_published(
    rest: LoggedRest, ahead_s: Floats, lead_acid: bool, priors: RestPriors | None, solver: str
) -> Forecast:
    time_constants_s = published.TIME_CONSTANTS_S
    if priors is not None:
        time_constants_s = np.median([sorted(shape.time_constants_s) for shape in priors.shapes], axis=0)
    kept = slice(None, None, 1 + len(rest.voltage_v) // _MOST_PUBLISHED_READINGS)
    guess_v = _PUBLISHED_GUESS_V if lead_acid else rest.voltage_v[-1]
    age_s = rest.since_start_s[kept] + rest.lead_in_s
    return published.SOLVERS[solver](age_s, rest.voltage_v[kept], time_constants_s, guess_v, ahead_s)


def _first_quiet_row(current_a: Floats, lead_acid: bool, capacity_ah: float | None) -> int:
    """Where the current last came to its final level, which may be a sensor's offset."""
    peak_a = np.abs(current_a).max()
    sleep_a = _LEAD_ACID_SLEEP_A if lead_acid else _LITHIUM_SLEEP_A
    quiet_a = max(sleep_a, quiet_limit_a(capacity_ah, lead_acid) if capacity_ah else _LOAD_SHARE * peak_a)
    tail_a = current_a[_after_last(np.abs(current_a) > quiet_a) :]
    if not len(tail_a):
        hint = "" if capacity_ah else "; if that is a sensor's offset, give the capacity"
        raise InputError(f"the log does not end in a rest: its last current is {current_a[-1]:g} A{hint}")
    # Grow the rest backwards: the longer it gets, the better its level and its noise are known.
    first, rows = len(current_a), _FIRST_WINDOW_ROWS
    while True:
        window_a = tail_a[-rows:]
        jitter_a = np.quantile(np.abs(np.diff(window_a)), 0.8, method="lower") if len(window_a) > 2 else 0.0
        step_a = min(max(_STEP_IN_JITTERS * jitter_a, _LEAST_STEP_SHARE * peak_a, sleep_a), quiet_a)
        level_a = np.quantile(window_a[-max(3, rows // 4) :], 0.5, method="nearest")
        first = min(first, _after_last(np.abs(current_a[:-1] - level_a) > step_a))
        if len(current_a) - first < 2 * rows:
            return first
        rows = len(current_a) - first


def _held_rows(voltage_v: Floats) -> int:
    """How many rows a charger held the battery for, with no current to show for it, before it let go."""
    held = voltage_v > max(CEILING_V, np.nanmax(voltage_v) - LEAD_ACID_MOVED_V / 5)
    count = _after_last(held)
    let_go = np.nanmax(voltage_v) - voltage_v[-1] > 2 * LEAD_ACID_MOVED_V
    return count - 1 if count and let_go else 0


def _after_last(flags: Flags) -> int:
    return int(np.flatnonzero(flags)[-1]) + 1 if flags.any() else 0
