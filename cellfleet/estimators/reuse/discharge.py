"""Finds the capacity test in a tester's log: its last discharge from full to empty."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lithium.model import LithiumModel

_FULL_SOC, _EMPTY_SOC = 0.97, 0.01  # testers' limits differ, and leave this much either way
_MEAN_EMPTY_SOC = 0.1  # where only a module's voltage is logged, its weakest cell stops it before the mean is empty
_IDLE_C = 0.01  # a tester's offset
_QUIET_C = 0.1  # up to here the voltage shows the charge
_FASTEST_C = 1.5  # beyond, resistance ends the discharge with much charge left
_LEAST_SHARE = 0.05  # of the rating: less is a pulse
_LONGEST_GAP_S = 900.0
_MOST_OFF = 1.5  # times its usual voltage, which no cell is at for half of a test


class Discharge(NamedTuple):
    end_s: float
    capacity_ah: float
    current_a: float  # the mean while it flowed
    from_v: float
    to_v: float


def capacity_test(samples: Samples, in_series: int, model: LithiumModel, spec: PackSpec, was_full: bool) -> Discharge:
    """Of one cell, or of a module of `in_series`. `was_full` vouches for a log that starts with its discharge."""
    time_s, current_a, mean_v, lowest_v = _readings(samples, in_series)
    if not 1 / _MOST_OFF < (usual_v := np.median(mean_v)) / np.median(model.ocv.voltage_v) < _MOST_OFF:
        tested = "one cell" if in_series == 1 else f"a module of {in_series} cells"
        raise InputError(f"the log's {usual_v * in_series:.1f} V are not those of {tested}: check whole_module")
    rating_ah = model.rating_ah(spec) or float(np.abs(current_a).max())
    empty_soc = _EMPTY_SOC if samples.cells == in_series else _MEAN_EMPTY_SOC
    empty_v, full_v = np.interp((empty_soc, _FULL_SOC), model.ocv.soc, model.ocv.voltage_v)
    flowing = np.flatnonzero(np.abs(current_a) > _IDLE_C * rating_ah)
    # A rest, or the last trickle of a charge, does not end a discharge; only charging does.
    runs = np.split(flowing, np.flatnonzero(np.diff(current_a[flowing] > 0)) + 1) if len(flowing) else []
    drawn_ah = _drawn_ah(time_s, current_a, _IDLE_C * rating_ah)
    discharges = [run for run in runs if current_a[run[0]] < 0]
    discharges = [run for run in discharges if drawn_ah[run[-1]] - drawn_ah[run[0]] > _LEAST_SHARE * rating_ah]
    faults = []
    for place in reversed(range(len(discharges))):
        run = discharges[place]
        first, last, since = run[0], run[-1], discharges[place - 1][-1] + 1 if place else 0
        before_v = mean_v[since:first][np.abs(current_a[since:first]) <= _QUIET_C * rating_ah]
        steps_s = np.diff(time_s, prepend=time_s[0])[run[1:]][np.diff(run) == 1]
        capacity_ah = float(drawn_ah[last] - drawn_ah[max(first - 1, 0)])
        mean_a, from_v, to_v = -float(current_a[run].mean()), before_v.max(initial=0), float(lowest_v[run].min())
        if to_v > empty_v:
            faults.append(f"stops at {to_v:.2f} V a cell, and an empty cell is under {empty_v:.2f} V")
        elif from_v < full_v and not (was_full and place == 0):
            start = f"starts from {from_v:.2f} V a cell" if from_v else "has no rest or finished charge before it"
            faults.append(f"{start}, and a full cell is over {full_v:.2f} V. If it was full, say so (was_full)")
        elif steps_s.max(initial=0) > _LONGEST_GAP_S:
            faults.append(f"has a gap of {steps_s.max() / 60:.0f} minutes, in which the current is not known")
        elif mean_a > _FASTEST_C * rating_ah:
            faults.append(f"is too fast at {mean_a:.3g} A to show the capacity: take {rating_ah / 3:.3g} A")
        else:
            return Discharge(float(time_s[last]), capacity_ah, mean_a, float(from_v or mean_v[first]), to_v)
    if faults:
        raise InputError(f"the log has no discharge from full to empty. Its last one {faults[0]}")
    raise InputError("the log has no discharge. If its current is positive then, say so (positive=discharge)")


def _readings(samples: Samples, in_series: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Time, current, and the mean and the lowest cell's voltage, where all are there."""
    if samples.cells == in_series:
        mean_v, lowest_v = samples.voltage_v.mean(axis=1), samples.voltage_v.min(axis=1)
    elif samples.cells > 1:
        tested = "one cell is tested (whole_module)" if in_series == 1 else f"the module has {in_series}"
        raise InputError(f"the log has the voltages of {samples.cells} cells, and {tested}")
    else:
        whole_v = samples.voltage_v[:, 0] if samples.cells else samples.whole.get(PACK_VOLTAGE, np.zeros(len(samples)))
        mean_v = lowest_v = whole_v / in_series
    read = np.isfinite(samples.current_a[:, 0]) & (lowest_v > 0)
    if not read.any():
        raise InputError("the log has no row with both a current and a voltage")
    return samples.time_s[read], samples.current_a[read, 0], mean_v[read], lowest_v[read]


def _drawn_ah(time_s: Floats, current_a: Floats, idle_a: float) -> Floats:
    """Up to each row. A tester logs a step's last row as it ends, so the time after that belongs to the next step."""
    drawn_a, step_s = np.where(current_a < -idle_a, -current_a, 0.0), np.diff(time_s)
    steady = (drawn_a[1:] > 0) & (drawn_a[:-1] > 0)
    # Before the first row under load may lie any pause, so it counts for no longer than the step after it.
    step_s = np.where(steady, step_s, np.minimum(step_s, np.append(step_s[1:], 0)))
    moved_ah = np.where(steady, (drawn_a[1:] + drawn_a[:-1]) / 2, drawn_a[1:]) * step_s / 3600
    return np.append(0.0, np.cumsum(moved_ah))
