"""Compiling the kernels as a worker starts, and not while the first frames wait. Later starts only load them."""

import socket

import numpy as np
from sqlalchemy import Engine

from cellfleet.estimators.chemistries import builtin_model, make_estimator
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.estimating.unpacking import sum_up
from cellfleet.ingest.formats.frames import decode_frame, encode_frame
from cellfleet.store.database import lock, try_lock

_SPEC = PackSpec(cells=1, capacity_ah=60)


def warm_up(engine: Engine) -> None:
    """The lithium filter takes as long as all the rest, so one worker of a host takes it and the others the rest."""
    name = f"compiling on {socket.gethostname()}"
    with engine.begin() as connection:
        if not try_lock(connection, name):
            _track("lead-acid", 12.5)
            lock(connection, name)
        estimator, samples = make_estimator(builtin_model("nmc"), _SPEC), _load_then_rest(3.7)
        estimator.advance(estimator.start(), samples, np.ones(len(samples), np.bool_))
    _track("nmc", 3.7)
    decode_frame(encode_frame(_load_then_rest(3.7)), None, sum_up)


def _track(chemistry: Chemistry, voltage_v: float) -> None:
    model = builtin_model(chemistry)
    tracker = Tracker(model, _SPEC, monitors_for(model, _SPEC))
    state = tracker.start()
    tracker.advance(state, _load_then_rest(voltage_v))
    tracker.believe(state)


def _load_then_rest(voltage_v: float) -> Samples:
    time_s = np.arange(0.0, 1000.0, 10.0, dtype=np.float64)
    current_a = np.where(time_s < 300, -20.0, 0.0)[:, None]
    return Samples(time_s, current_a, voltage_v + 0.002 * current_a, np.full_like(current_a, 20.0))
