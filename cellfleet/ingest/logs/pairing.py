"""Pairs readings with a current that a logger wrote in another row: a voltage says little without its current."""

from collections.abc import Iterable, Iterator

import numpy as np

from cellfleet.estimators.core.samples import TOTALS, Flags, Floats, Samples, merge

# A tool that polls one value after another needs some tenths of a second for each.
NEAR_S = 1.0
# It takes this long to poll a hundred cells singly. The current between two polls is known if they agree.
_STEADY_S = 30.0
_STEADY_SHARE = 0.02


def paired(pieces: Iterable[Samples], on_change: bool = False) -> Iterator[Samples]:
    """Take and give samples in rising time. The last rows of a piece wait for the next one's currents.

    `on_change` says that the logger writes a current only when it differs from the last.
    """
    waiting: list[Samples] = []
    for piece in pieces:
        samples = _pair(merge([*waiting, piece]))
        if on_change:
            _hold_current(samples.current_a)
        with_current = np.flatnonzero(~np.isnan(samples.current_a).all(axis=1))
        recent = int(np.searchsorted(samples.time_s, samples.time_s[-1] - _STEADY_S))
        cut = max(recent, *with_current[-1:], 0)
        waiting = [samples[cut:]]
        if cut:
            yield samples[:cut]
    yield from waiting


def mostly_unpaired(pieces: Iterable[Samples]) -> bool:
    with_voltage = unpaired = 0
    for piece in pieces:
        totals = (values for name, values in piece.whole.items() if name in TOTALS)
        has_voltage = ~np.isnan(np.column_stack([piece.voltage_v, *totals])).all(axis=1)
        with_voltage += int(has_voltage.sum())
        unpaired += int(np.isnan(piece.current_a[has_voltage]).all(axis=1).sum())
    return 2 * unpaired > with_voltage


def _pair(samples: Samples) -> Samples:
    """Move each reading that has no current to the nearest row that has one, if its place there is free."""
    has_current = ~np.isnan(samples.current_a).all(axis=1)
    hosts, lone = np.flatnonzero(has_current), np.flatnonzero(~has_current)
    if not len(hosts) or not len(lone):
        return samples
    time_s, current_a = samples.time_s, samples.current_a.copy()
    following = np.searchsorted(hosts, lone)
    before, after = hosts[np.maximum(following - 1, 0)], hosts[np.minimum(following, len(hosts) - 1)]
    nearest = np.where(np.abs(time_s[lone] - time_s[before]) <= np.abs(time_s[after] - time_s[lone]), before, after)
    apart_s = np.abs(time_s[lone] - time_s[nearest])
    order = np.argsort(apart_s, kind="stable")[: int((apart_s < NEAR_S).sum())]

    table = np.column_stack([samples.voltage_v, samples.temperature_c, *samples.whole.values()])
    emptied = np.zeros(len(samples), np.bool_)
    for column in table.T:
        movable = order[~np.isnan(column[lone[order]]) & np.isnan(column[nearest[order]])]
        moved = movable[np.unique(nearest[movable], return_index=True)[1]]
        column[nearest[moved]], column[lone[moved]] = column[lone[moved]], np.nan
        emptied[lone[moved]] = True
    voltage_v, temperature_c, whole = np.split(table, np.cumsum([samples.cells, samples.temperature_c.shape[1]]), 1)
    read = ~np.isnan(np.column_stack([voltage_v, whole]))
    emptied &= ~read.any(axis=1)  # a temperature that is left in such a row repeats the one that it would join

    # A row like its neighbours but for the current has lost a reading, and that stays missing.
    polled = (read[lone] & ~read[before] & ~read[after]).any(axis=1) & (before < lone) & (lone < after)
    steady = polled & (time_s[after] - time_s[before] <= _STEADY_S) & _agree(current_a[before], current_a[after])
    current_a[lone[steady]] = current_a[nearest[steady]]
    named = dict(zip(samples.whole, whole.T, strict=True))
    return Samples(time_s, current_a, voltage_v, temperature_c, whole=named)[~emptied]


def _hold_current(current_a: Floats) -> None:
    rows = np.where(np.isnan(current_a[:, 0]), 0, np.arange(len(current_a)))
    current_a[:] = current_a[np.maximum.accumulate(rows)]


def _agree(first_a: Floats, second_a: Floats) -> Flags:
    return np.asarray((np.abs(first_a - second_a) <= _STEADY_SHARE * np.abs(first_a)).all(axis=1))
