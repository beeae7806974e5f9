"""What a worker does with each claimed pack: a turn of bounded size, or only a look at its newest frames."""

import time
from collections import Counter
from uuid import UUID

from sqlalchemy import Connection

from cellfleet.ingest.estimating import runs, stored
from cellfleet.ingest.estimating.turns import Turn
from cellfleet.store import checkpoints, frames, queue, rewinds
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Extent
from cellfleet.store.packs import Pack
from cellfleet.store.queue import Claim

_LIVE_READINGS = 1_000_000
_BACKGROUND_READINGS = 150_000  # a live frame may have to wait for one such batch
_CLOCK_ERROR_S = 300  # a sample dated further ahead than this cannot be from the same clock as one that is not


class Planner:
    def __init__(self, figures: Counter[str]) -> None:
        self._figures = figures
        # Each run is good only while the pack's turn in the database is the one that made it.
        self._runs = runs.Memory[UUID]()

    def plan(
        self, connection: Connection, enrolled: dict[str, Pack], claims: list[Claim], background: bool
    ) -> tuple[list[Turn], list[Claim]]:
        """The turns to take, and the claims whose live frames would wait behind long work."""
        turns, looked_at = [], []
        new = checkpoints.without_past(connection, [claim.pack_id for claim in claims if claim.position_ms < 0])
        for claim in claims:
            if _has_run_ahead(claim):
                rewinds.pull_back(connection, claim.pack_id, to_ms(time.time() + _CLOCK_ERROR_S))
                queue.read_pending(connection, [claim])
                queue.read_position(connection, claim)
            # Even clearing away an older version's checkpoints is too slow for a whole fleet's live frames to wait.
            if (claim.in_background or claim.is_from_older_version) and claim.is_trusted and not background:
                looked_at.append(claim)
                continue
            if claim.is_from_older_version:
                _start_afresh(connection, claim)
            turns.append(self._begin(connection, enrolled[claim.pack_id], claim, claim.pack_id in new))
        extents, short = frames.extents(connection, [turn.wanted for turn in turns], stored.BITE_BLOCKS), []
        for turn in turns:
            turn.bite(extents[turn.pack.id])
            if background or not turn.claim.is_trusted or _is_short(connection, turn, extents[turn.pack.id]):
                short.append(turn)
            else:
                looked_at.append(turn.claim)
        return self._fill_batch(short, _BACKGROUND_READINGS if background else _LIVE_READINGS), looked_at

    def remember(self, turn: Turn) -> None:
        """Call it once the turn is committed."""
        self._runs.keep(turn.id, turn.run)

    def _begin(self, connection: Connection, pack: Pack, claim: Claim, is_new: bool) -> Turn:
        outdated_from_ms = claim.pending[0].first_ms
        turn_id, run = self._runs.take(pack.id)
        if is_new:
            run = runs.blank(connection, pack)
        elif run is None or turn_id != claim.turn or run.position_ms >= outdated_from_ms:
            run = runs.resume(connection, pack, min(outdated_from_ms, claim.position_ms + 1))
            self._figures["resumes"] += 1
        if run.stale_checkpoints:
            _start_afresh(connection, claim)
            run = runs.resume(connection, pack, claim.pending[0].first_ms)
        return Turn(pack, claim, run)

    def _fill_batch(self, turns: list[Turn], most_readings: int) -> list[Turn]:
        """The packs that do not fit keep their place in line."""
        taken, readings = [], 0
        for turn in turns:
            if readings < most_readings:
                readings += turn.readings
                taken.append(turn)
            elif turn.run.position_ms == turn.claim.position_ms:
                self._runs.keep(turn.claim.turn, turn.run)
        return taken


def _start_afresh(connection: Connection, claim: Claim) -> None:
    """Another version has been at the pack, so all its estimates are made again."""
    rewinds.start_afresh(connection, claim.pack_id)
    queue.read_pending(connection, [claim])
    queue.read_position(connection, claim)


def _has_run_ahead(claim: Claim) -> bool:
    """Whether a sample from the future has been estimated, and the vehicle has since gone back to the present.

    A clock that is always ahead does no harm, and its frames do not wait.
    """
    horizon_ms = to_ms(time.time() + _CLOCK_ERROR_S)
    if claim.reached_ms <= horizon_ms:
        return False
    arrived_ms = [row.last_ms for row in claim.pending if not row.background]
    return bool(arrived_ms) and max(arrived_ms) <= horizon_ms


def _is_short(connection: Connection, turn: Turn, extents: list[Extent]) -> bool:
    """Whether what is out of date is live work. The replay from a checkpoint before it is bounded by itself."""
    if stored.is_one_bite(extents, stored.BITE_BLOCKS):
        return True
    outdated = turn.wanted._replace(after_ms=turn.outdated_from_ms - 1)
    return stored.is_one_bite(
        frames.extents(connection, [outdated], stored.BITE_BLOCKS)[turn.pack.id], stored.BITE_BLOCKS
    )
