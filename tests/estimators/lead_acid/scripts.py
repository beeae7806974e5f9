"""Short scripted logs, and a way to run them."""

import numpy as np

from cellfleet.estimators.core.samples import Capture, Samples, merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid import builtin
from cellfleet.estimators.tracker import Tracker

HOUR_S = 3600


def steady(start_s, seconds, current_a, voltage_v, temperature_c=25.0, step_s=10.0):
    """`voltage_v` may be a function of the time since the start."""
    since_s = np.arange(0, seconds, step_s, dtype=float)
    voltage_v = voltage_v(since_s) if callable(voltage_v) else voltage_v
    columns = (
        np.broadcast_to(value, since_s.shape).astype(float)[:, None] for value in (current_a, voltage_v, temperature_c)
    )
    return Samples(start_s + since_s, *columns)


def crank(time_s, ohm=0.008, rest_v=12.6, temperature_c=25.0, rate_hz=1000.0, cell=1):
    """A battery that is a plain resistance: 20 ms of inrush at 450 A, then 0.8 s at 200 A."""
    since_s = np.arange(int(1.2 * rate_hz)) / rate_hz
    current_a = np.select([since_s < 0.1, since_s < 0.12, since_s < 0.92], [0.0, -450.0, -200.0], 0.0)
    return Capture(time_s, rate_hz, current_a, rest_v + ohm * current_a, temperature_c, cell=cell)


def tracker(model=None, **settings):
    return Tracker(model or builtin(), PackSpec(**{"cells": 1, "capacity_ah": 60} | settings))


def run(*parts, captures=(), model=None, **settings):
    following = tracker(model, **settings)
    return following.advance(following.start(), merge(parts), captures, every_s=0)


def last(estimates, name):
    return float(estimates.values[name][-1, 0])


def cranks_of(estimates):
    return [event.data for event in estimates.events if event.kind == "crank"]
