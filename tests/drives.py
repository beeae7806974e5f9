"""Small simulated logs for tests of the backend."""

from functools import cache
from itertools import pairwise

import numpy as np

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.fleet import Life, SimulatedPack
from cellfleet.vehicle.plant import PackDesign, Routine, Sensors
from tests.servers import DAY_S


@cache
def days_of_use(days, cells=3, sample_s=2, start_s=DAY_S):
    """Samples of a 50 Ah NMC pack that drives, charges and sleeps."""
    design = PackDesign("nmc", cells, 50, sensors=Sensors(sample_s=sample_s))
    life = Life(SimulatedPack("pack", "car", design, Routine(trip_s=1500), seed=3), start_s)
    return life.until(start_s + days * 86_400).samples.rounded()


def cut(samples, rows):
    return [samples[start:end] for start, end in pairwise([*range(0, len(samples), rows), len(samples)])]


def estimated_offline(samples, model="nmc", **settings):
    """The history of an undisturbed run, with no server: every 30 s, and then the last sample."""
    tracker = Tracker(builtin_model(model), PackSpec(cells=samples.cells, **({"capacity_ah": 50.0} | settings)))
    state = tracker.start()
    kept, last = tracker.advance(state, samples), tracker.believe(state)
    before = kept.time_s < samples.time_s[-1]
    values = {name: np.vstack([kept.values[name][before], last[name]]) for name in last}
    return values | {"time_s": np.append(kept.time_s[before], samples.time_s[-1])}


def assert_history_equals(backend, pack, expected):
    """Within the rounding of storage."""
    for cell in range(1, pack["cells"] + 1):
        history = backend.history(pack, cell, beliefs=True)
        np.testing.assert_array_equal(history["time_s"], expected["time_s"])
        for name, rtol in (("soc", 1e-4), ("soc_sd", 5e-3), ("soh_c", 1e-4), ("soh_c_sd", 5e-3), ("soh_r", 6e-4)):
            np.testing.assert_allclose(history[name], expected[name][:, cell - 1], rtol, 1e-9, err_msg=name)
