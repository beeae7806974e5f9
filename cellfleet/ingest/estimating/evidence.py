"""Takes the evidence for reuse from a pack's run: as the worker goes, or as it stood at some time."""

import zlib
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.monitors import usage
from cellfleet.estimators.reuse import evidence
from cellfleet.ingest.estimating import edge, runs, stored
from cellfleet.ingest.estimating.runs import Run
from cellfleet.ingest.estimating.turns import Turn
from cellfleet.ingest.rate import RateLimit
from cellfleet.store import cell_evidence, history, latest, queue
from cellfleet.store.cell_evidence import Snapshot
from cellfleet.store.database import to_ms
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

_LONGEST_LAG_MS = 900_000
_BULK_SAMPLES = 100
_SPARE_PER_S, _SPARE_BURST = 5, 1000
_MOST_BITES = 300


class EvidenceKeeper:
    """Saves after every turn, unless so many packs are streaming that this would take the worker's time.

    Then a pack that sends little at a time lags by up to a quarter of an hour of its own clock.
    """

    def __init__(self) -> None:
        self._spare = RateLimit(_SPARE_PER_S, _SPARE_BURST)

    def keep(self, connection: Connection, turns: Sequence[Turn]) -> None:
        """Call it once the turns' latest estimates are written."""
        graded = (turn for turn in turns if turn.newest and not turn.pack.spec.totals_only)
        due = {turn.pack.id: turn.run for turn in graded if _is_due(turn) or self._spare.allow(None)}
        if due:
            newest = latest.by_id(connection, due)
            snapshots = [_snapshot(run, newest[pack_id].time_s, newest[pack_id].values) for pack_id, run in due.items()]
            cell_evidence.put(connection, snapshots)


def _is_due(turn: Turn) -> bool:
    stagger_ms = zlib.crc32(turn.pack.id.encode())
    since_ms = turn.claim.position_ms if turn.claim.position_ms >= 0 else turn.outdated_from_ms
    before, after = (since_ms + stagger_ms) // _LONGEST_LAG_MS, (turn.run.position_ms + stagger_ms) // _LONGEST_LAG_MS
    return before != after or turn.rewrites or turn.run.samples - turn.claim.samples >= _BULK_SAMPLES


def _snapshot(run: Run, time_s: float, beliefs: Mapping[str, Floats]) -> Snapshot:
    spec = run.tracker.spec
    rating_ah = run.tracker.model.rating_ah(spec)
    was_watched = usage.last_sample_s(run.state["usage"]) > 0
    table = evidence.gather(beliefs, run.state["usage"] if was_watched else None, rating_ah)
    reflected = [(change.time_s, change.cell) for change in spec.replacements if change.time_s <= time_s]
    return Snapshot(run.pack_id, to_ms(time_s), rating_ah, reflected, table)


def before(connection: Connection, pack: Pack, time_ms: int) -> Snapshot:
    """The evidence from all that is stored of a pack before a time."""
    status = queue.statuses(connection, [pack.id])[pack.id]
    run = runs.resume(connection, pack, min(time_ms, status.outdated_from_ms) if status.frames_pending else time_ms)
    span = Span(pack.id, run.position_ms, time_ms - 1)
    for count, (part, stretch) in enumerate(stored.stretches(connection, pack, span)):
        if count == _MOST_BITES:
            raise InputError(f"pack {pack.id} has too much telemetry pending; try again once it is estimated")
        run.feed(part, stretch)
    sampled_s, on_board_s = run.state["last"]["time_s"][0], run.state["on_board"]["last_s"][0]
    if on_board_s > sampled_s:
        kept = history.thinned(
            connection, Span(pack.id, to_ms(on_board_s) - 3_600_000, time_ms - 1), pack.spec.cells, 2
        )
        if len(kept.time_s):
            return _snapshot(run, kept.time_s[-1], {name: values[-1] for name, values in kept.values.items()})
    if not run.samples:
        if figures := edge.last_figures(connection, pack):
            return _snapshot(run, figures.time_s, figures.values)
        return Snapshot(pack.id, time_ms, None, [], evidence.blank(pack.spec.cells))
    return _snapshot(run, sampled_s, run.tracker.believe(run.state))
