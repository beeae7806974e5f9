"""One worker's turn at one pack: which span to estimate, and the rows that come of it. No SQL."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from uuid import UUID, uuid4

import numpy as np

from cellfleet.estimators.core.contract import Estimates, Event
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, VOLTAGE_CODES, Floats, Samples, is_possible
from cellfleet.estimators.monitors import usage
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.estimating.runs import Run
from cellfleet.store import events, history, latest, makers
from cellfleet.store.checkpoints import Checkpoint
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Extent, Span
from cellfleet.store.packs import Pack
from cellfleet.store.partitions import HOUR_MS, WEEK_MS
from cellfleet.store.queue import Claim


@dataclass(slots=True)
class Turn:
    pack: Pack
    claim: Claim
    run: Run
    outdated_from_ms: int = field(init=False)
    wanted: Span = field(init=False)  # from where the run stood to the end of all that is out of date
    span: Span = field(init=False)  # the part of that which this turn takes
    id: UUID = field(default_factory=uuid4)
    readings: int = 0
    points: list[history.Point] = field(default_factory=list)
    hourly_points: list[history.Point] = field(default_factory=list)
    found: list[Event] = field(default_factory=list)
    event_rows: list[events.Encoded] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    newest: latest.Latest | None = None
    conflicts_ms: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.outdated_from_ms = self.claim.pending[0].first_ms
        self.span = self.wanted = Span(
            self.pack.id, self.run.position_ms, max(self.claim.until_ms, self.run.position_ms)
        )

    def bite(self, extents: list[Extent]) -> None:
        """Settle how much of what is wanted this turn takes."""
        if taken := stored.bite(extents):
            self.span = Span(self.pack.id, self.wanted.after_ms, min(self.wanted.until_ms, taken[-1].last_ms))
            self.readings = sum([extent.readings for extent in taken])

    @property
    def written(self) -> Span:
        """After `estimate`: the span whose rows this turn gives. What it replayed before that stands."""
        return Span(self.pack.id, self.outdated_from_ms - 1, self.run.position_ms)

    @property
    def is_behind(self) -> bool:
        """After `estimate`: whether the pack needs another turn."""
        return self.run.position_ms < self.wanted.until_ms

    @property
    def rewrites(self) -> bool:
        return self.outdated_from_ms <= self.claim.reached_ms

    @property
    def has_nothing_to_show(self) -> bool:
        """After `estimate`: whether all retained frames have been taken, and they gave no figures."""
        return not (self.newest or self.is_behind or (self.run.samples and _has_figures(self.run)))

    def remainder(self) -> list[tuple[str, int, int, bool]]:
        """After `estimate`: what must be queued in place of the pending rows that this turn reached."""
        position_ms = self.run.position_ms
        reached = [row.last_ms for row in self.claim.pending if row.first_ms <= position_ms]
        last_ms = max(self.claim.reached_ms, *reached) if reached else position_ms
        return [(self.pack.id, position_ms + 1, last_ms, self.claim.in_background)] if last_ms > position_ms else []

    def estimate(self, stretch: stored.Stretch) -> None:
        """Take the frames of `span`."""
        run, span = self.run, self.span
        if run.unsaved_rows and span.after_ms // WEEK_MS != span.until_ms // WEEK_MS:
            self.checkpoints.append(run.save())  # the week's last, from which retention makes the record
        previous_s = max(run.state["last"]["time_s"][0], run.state["on_board"]["last_s"][0], -1)
        estimates = run.feed(span, stretch)
        if len(estimates) or estimates.events or stretch.on_board:  # most live frames give neither a point nor an event
            self._keep_points(estimates, stretch.on_board, to_ms(previous_s))
            self._keep_events(estimates, stretch.on_board)
        self.conflicts_ms = [to_ms(time_s) for time_s in stretch.conflicts_s]
        self.newest = newest_estimate(self.pack, self.claim, run, stretch)
        if run.should_save(self.is_behind):
            self.checkpoints.append(run.save())

    def _keep_points(self, estimates: Estimates, on_board: list[Estimates], previous_ms: int) -> None:
        points = [point for part in on_board for point in history.points_of(self.pack.id, part, makers.VEHICLE)]
        points += history.points_of(self.pack.id, estimates, makers.backend(self.pack))
        # Where the vehicle and the backend estimated the same time, the backend's stands.
        for time_ms, point in sorted({point.time_ms: point for point in points}.items()):
            if time_ms >= self.outdated_from_ms:
                self.points.append(point)
                if time_ms // HOUR_MS != previous_ms // HOUR_MS:
                    self.hourly_points.append(point)
            previous_ms = time_ms

    def _keep_events(self, estimates: Estimates, on_board: list[Estimates]) -> None:
        every = estimates.events + [event for part in on_board for event in part.events]
        self.found = [event for event in every if to_ms(event.time_s) >= self.outdated_from_ms]
        self.event_rows = events.encode(self.pack.id, self.found)


def newest_estimate(pack: Pack, claim: Claim, run: Run | None, stretch: stored.Stretch) -> latest.Latest | None:
    """The latest state after a stretch: that of the run which has just taken it, or the vehicle's own."""
    newest: tuple[float, makers.Maker, Mapping[str, Floats]] | None = None
    times_s = [*stretch.samples.time_s[-1:].tolist(), *(capture.time_s for capture in stretch.captures)]
    if run and times_s and (stretch.captures or _has_figures(run)):
        beliefs, is_totals = run.tracker.believe(run.state), pack.spec.totals_only
        values = beliefs | _extremes(pack, stretch.samples) if is_totals else beliefs
        newest = max(times_s), makers.backend(pack), values
    for part in filter(len, stretch.on_board):
        row = int(part.time_s.argmax())
        if newest is None or part.time_s[row] > newest[0]:
            newest = part.time_s[row], makers.VEHICLE, {name: values[row] for name, values in part.values.items()}
    # A rewind shows nothing as the latest until it has caught up.
    if newest and to_ms(newest[0]) >= (claim.latest_ms or 0):
        return latest.Latest(*newest)
    return None


def _has_figures(run: Run) -> bool:
    """Until a voltage has been valid, the estimator's beliefs are only its assumptions."""
    return usage.has_read_a_voltage(run.state["usage"])


def _extremes(pack: Pack, samples: Samples) -> dict[str, Floats]:
    """The last sample's lowest and highest cell, which are all that shows the spread of a pack without cells."""
    found = {}
    for name in (LOWEST_CELL, HIGHEST_CELL):
        last_v = np.append(np.nan, samples.whole.get(name, ()))[-1:]
        found[name] = np.where(is_possible(last_v, VOLTAGE_CODES, stored.highest_cell_v(pack)), last_v, np.nan)
    return found
