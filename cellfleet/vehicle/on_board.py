"""On-board mode: the backend's estimators run in the vehicle, and only their results are uploaded."""

from __future__ import annotations

import hashlib
import logging
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture, Samples

if TYPE_CHECKING:  # a gateway that only forwards has no numba
    from cellfleet.estimators.tracker import Tracker, TrackerState

_MOST_AHEAD_S = 86_400.0

log = logging.getLogger(__name__)


class OnBoard:
    """Holds no state itself. The spool does, and commits it with the frames that it led to."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        # Fields that came after the first release count only when set, so that its spools keep their state.
        unset = {name for name in ("totals_only", "tests") if not getattr(tracker.spec, name)}
        settings = tracker.model.model_dump_json() + tracker.spec.model_dump_json(exclude={"replacements", *unset})
        self._fingerprint = hashlib.sha256(settings.encode()).digest()[:8]
        self.fields = len(tracker.believe(tracker.start()))

    def check(self, part: Samples | Capture) -> None:
        cells, totals_only = self._tracker.spec.cells, self._tracker.spec.totals_only
        if isinstance(part, Samples) and totals_only != (not part.cells):
            raise InputError(f"the samples must have {'only pack_voltage_v' if totals_only else 'every cell'}")
        if isinstance(part, Samples) and not totals_only and part.cells != cells:
            raise InputError(f"the samples have {part.cells} cells, but the pack has {cells}")
        if isinstance(part, Capture) and part.cell > cells:
            raise InputError(f"the capture is of cell {part.cell}, but the pack has {cells}")

    def estimate(self, saved: bytes | None, pieces: Sequence[Samples | Capture]) -> tuple[list[Estimates], bytes]:
        """Go on from a saved state. Returns the estimates to upload, and the state to save."""
        state, results = self._restore(saved), []
        for piece in pieces:
            self.check(piece)
            estimates = self._tracker.advance(state, *self._usable(piece, state))
            if len(estimates) or estimates.events:
                results.append(estimates)
        return results, self._fingerprint + save_state(state)

    def _restore(self, saved: bytes | None) -> TrackerState:
        state = self._tracker.start()
        if saved is None:
            return state
        if not (saved.startswith(self._fingerprint) and load_state(saved[len(self._fingerprint) :], state)):
            log.warning("the model, the pack's settings or the estimator has changed: estimation starts afresh")
        elif _last_time_s(state) > time.time() + _MOST_AHEAD_S:
            log.warning("the clock was set back by more than a day: estimation starts afresh")
            return self._tracker.start()
        return state

    def _usable(self, piece: Samples | Capture, state: TrackerState) -> tuple[Samples, list[Capture]]:
        """The raw record is not kept on board, so there is no rewinding for what comes late."""
        first_s, last_s = _last_time_s(state), time.time() + _MOST_AHEAD_S
        if isinstance(piece, Capture):
            samples = Samples.empty(self._tracker.spec.cells)
            captures = [piece] if first_s <= piece.time_s < last_s else []
            skipped = 1 - len(captures)
        else:
            samples, captures = piece[(first_s < piece.time_s) & (piece.time_s < last_s)], []
            skipped = len(piece) - len(samples)
        if skipped:
            log.warning("skipped %d samples or captures that came late or are dated in the future", skipped)
        return samples, captures


def _last_time_s(state: TrackerState) -> float:
    return float(state["last"]["time_s"][0])
