"""The whole Tracker against a bare two-state filterpy EKF, on one core, in processor time.

python -m benchmarks.estimator_speed
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lithium import builtin
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.plant import LithiumPack, PackDesign, Sensors, join

CELLS, CAPACITY_AH, ROUNDS = 96, 60.0, 5


def drive(sample_s: float) -> Samples:
    pack = LithiumPack(PackDesign("nmc", CELLS, CAPACITY_AH, soc=0.9, sensors=Sensors(sample_s=sample_s)))
    return join([pack.drive(7200), pack.park(1200, np.inf), pack.charge(0.9, 0.5)]).samples


def run_filterpy(log: Samples) -> int:
    """SOC and one RC pair, for one cell. Returns the cell-samples taken."""
    curve = builtin("nmc").ocv
    soc, ocv_v = np.array(curve.soc), np.array(curve.voltage_v)
    slope_v, decay = np.gradient(ocv_v, soc), np.exp(-1 / 20)
    ekf = ExtendedKalmanFilter(dim_x=2, dim_z=1)
    ekf.x, ekf.F = np.array([[0.9], [0.0]]), np.diag([1, decay])
    ekf.B = np.array([[1 / 3600 / CAPACITY_AH], [0.0005 * (1 - decay)]])
    ekf.P, ekf.Q, ekf.R = np.diag([0.01, 1e-4]), np.diag([1e-9, 1e-7]), np.array([[1e-4]])
    for current_a, voltage_v in zip(log.current_a[:, 0], log.voltage_v[:, 0], strict=True):
        ekf.predict(u=np.array([[current_a]]))
        ekf.update(
            voltage_v - 0.001 * current_a,
            lambda x: np.array([[np.interp(x[0, 0], soc, slope_v), 1.0]]),
            lambda x: np.array([[np.interp(x[0, 0], soc, ocv_v) + x[1, 0]]]),
        )
    return len(log)


def run_tracker(log: Samples, rows: int, as_worker: bool = False) -> int:
    """Screening, rests, filter, RLS and a report every 30 s. Returns the cell-samples taken."""
    model, spec = builtin("nmc"), PackSpec(cells=CELLS, capacity_ah=CAPACITY_AH)
    tracker = Tracker(model, spec, monitors_for(model, spec) if as_worker else None)
    state = tracker.start()
    for start in range(0, len(log), rows):
        tracker.advance(state, log[start : start + rows])
        if as_worker:
            tracker.believe(state)
    return len(log) * CELLS


def per_second(job: Callable[[], int]) -> float:
    start_s = time.process_time()
    return job() / (time.process_time() - start_s)


def filterpy_rate() -> float:
    """The baseline for other benchmarks, since a machine's speed varies."""
    job = partial(run_filterpy, drive(1)[:3000])
    return float(np.median([per_second(job) for _ in range(ROUNDS)]))


def main() -> None:
    dense, sparse = drive(1), drive(10)
    jobs = {
        "filterpy EKF": partial(run_filterpy, dense[:3000]),
        "1 Hz, blocks of 1,000 rows": partial(run_tracker, dense, 1000),
        "1 Hz, frames of 10 rows": partial(run_tracker, dense, 10),
        "the same, with monitors and all fields after each": partial(run_tracker, dense, 10, as_worker=True),
        "0.1 Hz, blocks of 1,000 rows": partial(run_tracker, sparse, 1000),
    }
    # The first round compiles. Taking turns gives every job the same machine.
    rates = np.median([[per_second(job) for job in jobs.values()] for _ in range(ROUNDS + 1)][1:], axis=0)
    for name, rate in zip(jobs, rates, strict=True):
        print(f"{name:<52}{rate:>12,.0f} cell-samples/s {rate / rates[0]:>7,.0f} times")


if __name__ == "__main__":
    main()
