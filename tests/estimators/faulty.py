"""Logs with faulty sensors, and what the whole tracker makes of them. All are simulated."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.monitors.alarms.episodes import episodes_of
from cellfleet.estimators.monitors.alarms.kinds import ALARM_EVENT
from cellfleet.estimators.monitors.quality_report import quality_report
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker


def case(name):
    """Row for row, as frames would bring it. The log reader would pair rows by itself."""
    table = np.genfromtxt(Path(__file__).parent / f"cases/{name}.csv", delimiter=",", skip_header=1)
    return Samples(table[:, 0].copy(), table[:, 1:2].copy(), table[:, 2:-1].copy(), table[:, -1:].copy())


def pack(rates, step_s, capacity_ah=100.0, chemistry="nmc", cells=4, soc=0.9, seed=0, step_v=0.001):
    """Sound cells with a resistance and one lag, under these C-rates."""
    random, curve = np.random.default_rng(seed), builtin_model(chemistry).ocv
    socs = soc + (np.cumsum(rates) - rates) * step_s / 3600
    lag, kept = np.zeros(len(rates)), np.exp(-step_s / 120)
    for row in range(1, len(rates)):
        lag[row] = kept * lag[row - 1] + (1 - kept) * rates[row - 1]
    mean_v = np.interp(socs, curve.soc, curve.voltage_v) + 0.05 * rates + 0.03 * lag
    voltage_v = mean_v[:, None] + random.normal(0, 0.002, cells) + random.normal(0, 0.0005, (len(rates), cells))
    time_s, current_a = step_s * np.arange(len(rates), dtype=float), (capacity_ah * rates[:, None]).round(2)
    return Samples(time_s, current_a, step_v * (voltage_v / step_v).round(), np.full((len(rates), 1), 25.0))


def drive(step_s, seed=0, hours=1.0):
    """The C-rates of 40 minutes' rest and a drive."""
    rows = round(hours * 3600 / step_s)
    loads = np.random.default_rng(seed).normal(-0.45, 0.45, rows).repeat(2)[:rows]
    loads[:2] = -0.1
    return np.concatenate([np.zeros(round(2400 / step_s)), loads])


@dataclass
class Outcome:
    estimates: Estimates
    findings: dict
    episodes: list

    @property
    def alerts(self):
        return {(episode.kind, episode.finding.severity) for episode in self.episodes}

    def last(self, name):
        return self.estimates.values[name][-1]


def outcome(samples, chemistry="nmc", **settings):
    model, spec = builtin_model(chemistry), PackSpec(**{"cells": samples.cells, "capacity_ah": 100} | settings)
    tracker = Tracker(model, spec, monitors_for(model, spec))
    estimates = tracker.advance(state := tracker.start(), samples)
    findings = {each.kind: each.message for each in quality_report(state["quality"], model, spec).findings}
    findings.pop("not_in_step", None)
    return Outcome(estimates, findings, episodes_of(each for each in estimates.events if each.kind == ALARM_EVENT))
