"""Scripted readings, and the episodes that the monitor finds in them."""

import numpy as np

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.monitors.alarms.episodes import episodes_of
from cellfleet.estimators.monitors.alarms.kinds import ALARM_EVENT
from cellfleet.estimators.monitors.alarms.monitor import AlarmMonitor
from cellfleet.estimators.tracker import Tracker


def parked(rows, cells=12, step_s=10.0, start_s=0.0, voltage_v=3.72, probes=4):
    """A sound pack at rest. Tests write their faults into its arrays."""
    noise_v = np.random.default_rng(0).normal(0, 0.001, (rows, cells)).round(3)
    time_s = start_s + step_s * np.arange(rows)
    return Samples(time_s, np.zeros((rows, 1)), voltage_v + noise_v, np.full((rows, probes), 25.0))


def tracker_of(cells, chemistry="nmc", **settings):
    model, spec = builtin_model(chemistry), PackSpec(cells=cells, **({"capacity_ah": 60} | settings))
    return Tracker(model, spec, {"alarms": AlarmMonitor(model, spec)})


def episodes(samples, chemistry="nmc", captures=(), **settings):
    tracker = tracker_of(samples.cells, chemistry, **settings)
    events = tracker.advance(tracker.start(), samples, captures).events
    return episodes_of(event for event in events if event.kind == ALARM_EVENT)


def brief(found):
    return [(episode.kind, episode.finding.severity, episode.finding.cell) for episode in found]
