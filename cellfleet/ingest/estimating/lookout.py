"""Judges the newest frames of a pack whose estimates are being made in the background.

A second run takes them as they arrive, for their safety alerts. If it could start from a checkpoint, it also keeps the
latest state going. What it finds is provisional: the background work replaces it on catching up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection

from cellfleet.estimators.core.contract import Event
from cellfleet.ingest.estimating import alerting, runs, stored
from cellfleet.ingest.estimating.runs import Run
from cellfleet.ingest.estimating.turns import newest_estimate
from cellfleet.store import checkpoints, frames, latest, queue
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack
from cellfleet.store.queue import Claim

# A checkpoint is at most some 600 samples old, and each may have come in a frame of its own.
_MOST_BLOCKS = 1024
_MOST_TAIL_READINGS, _BATCH_READINGS = 100_000, 1_000_000
# An alarm needs a few readings in a row, and a vehicle may send only one in five minutes.
_RUN_UP_SAMPLES, _RUN_UP_MS = 3, 900_000


class _Mark(NamedTuple):
    pack: Pack
    informed: bool  # it began from a checkpoint, so its estimates are worth showing


@dataclass(slots=True)
class _Look:
    claim: Claim
    mark: _Mark
    run: Run

    @property
    def span(self) -> Span:
        return Span(self.claim.pack_id, self.run.position_ms, self.claim.until_ms)


class Lookout:
    def __init__(self) -> None:
        self._memory = runs.Memory[_Mark]()

    def look(self, connection: Connection, worker: str, enrolled: Mapping[str, Pack], claims: Sequence[Claim]) -> int:
        """Judge what is new of the claims, and leave all to the background. Returns how many fitted into a batch."""
        looks = [self._begin(connection, enrolled[claim.pack_id], claim) for claim in claims if _has_news(claim)]
        looks = _fill_batch(connection, looks)
        payloads, shown = frames.payloads(connection, [look.span for look in looks]), []
        for look in looks:
            claim, (pack, informed), run = look.claim, look.mark, look.run
            stretch = stored.decode(look.span, payloads.pop(pack.id), pack)
            found = run.feed(look.span, stretch).events + [event for part in stretch.on_board for event in part.events]
            alerting.raise_early(connection, pack.id, _after(found, claim.reached_ms))
            if newest := newest_estimate(pack, claim, run if informed else None, stretch):
                shown.append((pack.id, newest))
            self._memory.keep(look.mark, run)
        latest.put(connection, shown)
        served = [look.claim for look in looks] + [claim for claim in claims if not _has_news(claim)]
        if served:
            _leave_to_background(connection, worker, served)
        return len(served)

    def forget(self, pack_id: str) -> None:
        self._memory.take(pack_id)

    def _begin(self, connection: Connection, pack: Pack, claim: Claim) -> _Look:
        mark, run = self._memory.take(pack.id)
        if mark and run and mark.pack == pack and run.position_ms == claim.reached_ms:
            return _Look(claim, mark, run)
        run = runs.blank(connection, pack)
        informed = not claim.is_from_older_version and runs.load(
            run, checkpoints.newest_before(connection, pack.id, claim.reached_ms + 1)
        )
        if not informed:
            before = Span(pack.id, claim.reached_ms - _RUN_UP_MS, claim.reached_ms)
            run_up = frames.tail(connection, before, _RUN_UP_SAMPLES, _RUN_UP_SAMPLES * pack.spec.followed.cells)
            run.position_ms = run_up.after_ms
        return _Look(claim, _Mark(pack, informed), run)


def _has_news(claim: Claim) -> bool:
    """A claim that holds as many rows as it can is followed by another, with the newest."""
    return claim.until_ms > claim.reached_ms and len(claim.pending) < queue.MOST_PENDING_ROWS


def _fill_batch(connection: Connection, looks: list[_Look]) -> list[_Look]:
    """A look that has too far to go takes only the last of it. Those that do not fit keep their place in line."""
    extents, taken, readings = frames.extents(connection, [look.span for look in looks], _MOST_BLOCKS), [], 0
    for look in looks:
        if readings >= _BATCH_READINGS:
            break
        if stored.is_one_bite(own := extents[look.claim.pack_id], _MOST_BLOCKS):
            readings += sum(extent.readings for extent in own)
        else:
            newest = look.span._replace(after_ms=look.claim.reached_ms - _RUN_UP_MS)
            look.run, look.mark = runs.blank(connection, look.mark.pack), look.mark._replace(informed=False)
            look.run.position_ms = frames.tail(connection, newest, stored.BITE_BLOCKS, _MOST_TAIL_READINGS).after_ms
            readings += _MOST_TAIL_READINGS
        taken.append(look)
    return taken


def _after(events: list[Event], time_ms: int) -> list[Event]:
    return [event for event in events if to_ms(event.time_s) > time_ms]


def _leave_to_background(connection: Connection, worker: str, claims: Sequence[Claim]) -> None:
    """One row for each pack is enough, since a rewind always runs on to where the pack has reached."""
    staying = {claim.pending[0] for claim in claims if claim.pending[0].background}
    queue.remove(connection, [row for claim in claims for row in claim.pending if row not in staying])
    moved = [claim for claim in claims if claim.pending[0] not in staying]
    queue.add(connection, [(claim.pack_id, claim.pending[0].first_ms, claim.until_ms, True) for claim in moved])
    queue.reach(connection, worker, [(claim.pack_id, claim.until_ms) for claim in claims])
