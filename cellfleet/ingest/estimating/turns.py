"""One worker's turn at one pack: which span to estimate, and the rows that come of it. No SQL."""

from dataclasses import dataclass, field
from uuid import UUID, uuid4

import numpy as np

from cellfleet.estimators.core.contract import Estimates, Event
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, VOLTAGE_CODES, Floats, Samples, is_possible
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.estimating.runs import Run
from cellfleet.store import events, history, latest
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
    id: UUID = field(default_factory=uuid4)
    extents: list[Extent] = field(default_factory=list)
    points: list[history.Point] = field(default_factory=list)
    hourly_points: list[history.Point] = field(default_factory=list)
    found: list[Event] = field(default_factory=list)
    event_rows: list[events.Encoded] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    newest: latest.Encoded | None = None

    @property
    def outdated_from_ms(self) -> int:
        return self.claim.pending[0].first_ms

    @property
    def wanted(self) -> Span:
        """From where the run stands to the end of all that is out of date."""
        until_ms = max(self.claim.reached_ms, *(row.last_ms for row in self.claim.pending))
        return Span(self.pack.id, self.run.position_ms, until_ms)

    @property
    def span(self) -> Span:
        """As much of what is wanted as one turn takes."""
        wanted = self.wanted
        return wanted._replace(until_ms=min(wanted.until_ms, self.extents[-1].last_ms)) if self.extents else wanted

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

    def remainder(self) -> list[tuple[str, int, int]]:
        """After `estimate`: what must be queued in place of the pending rows that this turn reached."""
        position_ms = self.run.position_ms
        reached = [row.last_ms for row in self.claim.pending if row.first_ms <= position_ms]
        last_ms = max(self.claim.reached_ms, *reached) if reached else position_ms
        return [(self.pack.id, position_ms + 1, last_ms)] if last_ms > position_ms else []

    def estimate(self, payloads: list[bytes]) -> None:
        run, span = self.run, self.span
        if run.unsaved_rows and span.after_ms // WEEK_MS != span.until_ms // WEEK_MS:
            self.checkpoints.append(run.save())  # the week's last, which retention relies on
        previous_s = max(run.state["last"]["time_s"][0], run.state["on_board"]["last_s"][0], -1)
        stretch = stored.decode(span, payloads, self.pack)
        estimates = run.feed(span, stretch)
        self._keep_points(estimates, stretch.on_board, to_ms(previous_s))
        self._keep_events(estimates, stretch.on_board)
        self._keep_latest(stretch)
        if run.should_save(self.is_behind):
            self.checkpoints.append(run.save())

    def _keep_points(self, estimates: Estimates, on_board: list[Estimates], previous_ms: int) -> None:
        points = [point for part in on_board for point in history.encode(self.pack.id, part, True)]
        points += history.encode(self.pack.id, estimates, False)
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

    def _keep_latest(self, stretch: stored.Stretch) -> None:
        newest: tuple[float, bool, dict[str, Floats]] | None = None
        if times_s := [*stretch.samples.time_s[-1:], *(capture.time_s for capture in stretch.captures)]:
            newest = max(times_s), False, self.run.tracker.believe(self.run.state) | self._extremes(stretch.samples)
        for part in filter(len, stretch.on_board):
            row = int(part.time_s.argmax())
            if newest is None or part.time_s[row] > newest[0]:
                newest = part.time_s[row], True, {name: values[row] for name, values in part.values.items()}
        # A rewind shows nothing as the latest until it has caught up.
        if newest and to_ms(newest[0]) >= (self.claim.latest_ms or 0):
            self.newest = latest.encode(self.pack.id, to_ms(newest[0]), *newest[1:])

    def _extremes(self, samples: Samples) -> dict[str, Floats]:
        """The last sample's lowest and highest cell, which are all that shows the spread of a pack without cells."""
        found = {}
        for name in (LOWEST_CELL, HIGHEST_CELL) if self.pack.spec.totals_only else ():
            last_v = np.append(np.nan, samples.whole.get(name, ()))[-1:]
            found[name] = np.where(is_possible(last_v, VOLTAGE_CODES, stored.highest_cell_v(self.pack)), last_v, np.nan)
        return found
