"""Checks the current's sign against the voltage, which rises when charge flows in."""

from collections.abc import Iterable, Iterator

import numpy as np

from cellfleet.estimators.core.samples import PACK_VOLTAGE, Floats, Samples
from cellfleet.ingest.logs.layouts import Layout
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary

_CELLS_JUDGED = 8
_FEWEST_STEPS = 8
_CLEAR_CORRELATION = 0.6
_LOAD_STEP_SHARE = 0.1  # of the largest current; below it the sensor's noise may be all that changes
_SWING_SHARE = 0.03  # of a cell's voltage: far more than it drifts by while it rests or floats


def settle_sign(pieces: list[Samples], layout: Layout, options: LogOptions, summary: LogSummary) -> None:
    """`pieces` were read by the summary's sign, or as charge where that is empty.

    Only a device's sign is ever turned. A pack's `current_sign` may be turning that of other logs already.
    """
    known, summary.positive = summary.positive, summary.positive or "charge"
    other = "charge" if summary.positive == "discharge" else "discharge"
    follows = follows_current(pieces)
    if _lacks_sign(pieces):
        summary.assume(
            "the current flows one way only, yet the voltage both climbs and sinks under it: "
            "it may have lost its sign (--current)"
        )
    elif follows is False and layout.polled and not options.positive:
        summary.positive = other
        summary.assume(f"the voltage shows that a positive current is {other}, and it is read so (--positive)")
    elif follows is False:
        summary.assume(f"the voltage falls when the current says charge: the sign looks reversed (--positive {other})")
    elif follows is None and not options.positive and (layout.polled or not known):
        summary.assume(f"the current's sign is not known, and positive is read as {summary.positive} (--positive)")


def follows_current(pieces: Iterable[Samples]) -> bool | None:
    """Whether the voltage steps with the current or against it. None if the samples do not show it."""
    moments = np.zeros((3, 4))
    for current_a, voltage_v in _series(pieces):
        steps_a, steps_v = np.diff(current_a), np.diff(voltage_v) / np.median(voltage_v)
        # A voltage that is read a row early or late moves against the step in its own row.
        for row, (some_a, some_v) in zip(
            moments, ((steps_a, steps_v), (steps_a[1:], steps_v[:-1]), (steps_a[:-1], steps_v[1:])), strict=True
        ):
            large = np.abs(some_a) > _LOAD_STEP_SHARE * np.abs(current_a).max()
            some_a, some_v = some_a[large], some_v[large]
            row += some_a @ some_v, some_a @ some_a, some_v @ some_v, large.sum()
    products, currents, voltages, steps = moments.T
    known = (steps >= _FEWEST_STEPS) & (currents * voltages > 0)
    correlations = products[known] / np.sqrt(currents * voltages)[known]
    strongest = max(correlations, key=abs, default=0.0)
    return bool(strongest > 0) if abs(strongest) >= _CLEAR_CORRELATION else None


def _lacks_sign(pieces: Iterable[Samples]) -> bool:
    """The current only ever flows one way, and yet the voltage climbs under it at times and sinks at others."""
    swings, signs = [0.0], set[float]()
    for current_a, voltage_v in _series(pieces):
        flowing = np.abs(current_a) > _LOAD_STEP_SHARE * np.abs(current_a).max()
        signs.update(np.sign(current_a[flowing]))
        steady = flowing[1:] & (np.abs(np.diff(current_a)) < _LOAD_STEP_SHARE * np.abs(current_a[1:]))
        starts, ends = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2).T
        # A current that tapers lets the voltage drift either way.
        same = np.abs(current_a[ends] - current_a[starts]) < _LOAD_STEP_SHARE * np.abs(current_a[starts])
        same &= ends - starts >= _FEWEST_STEPS / 2
        for run_v in (voltage_v[start : end + 1] for start, end in zip(starts[same], ends[same], strict=True)):
            swings += [min(run_v / np.maximum.accumulate(run_v)) - 1, max(run_v / np.minimum.accumulate(run_v)) - 1]
    return len(signs) == 1 and min(swings) < -_SWING_SHARE and max(swings) > _SWING_SHARE


def _series(pieces: Iterable[Samples]) -> Iterator[tuple[Floats, Floats]]:
    """The pairs of current and voltage of a few cells, without codes for no reading."""
    for piece in pieces:
        voltages_v = piece.voltage_v.T[:_CELLS_JUDGED] if piece.cells else [piece.whole[PACK_VOLTAGE]]
        for cell, voltage_v in enumerate(voltages_v):
            current_a = piece.current_a[:, min(cell, piece.current_a.shape[1] - 1)]
            paired = ~np.isnan(current_a) & (voltage_v > 0)
            if paired.any():
                paired &= np.abs(voltage_v / np.median(voltage_v[paired]) - 1) < 0.5
            if paired.sum() > 2:
                yield current_a[paired], voltage_v[paired]
