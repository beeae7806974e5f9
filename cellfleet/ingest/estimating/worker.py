"""Workers claim packs with pending frames, and commit estimates and progress together."""

import contextlib
import logging
import threading
from collections import Counter, OrderedDict
from itertools import takewhile
from uuid import UUID

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.ingest.estimating import alerting, runs, stored
from cellfleet.ingest.estimating.evidence import EvidenceKeeper
from cellfleet.ingest.estimating.runs import Run
from cellfleet.ingest.estimating.turns import Turn
from cellfleet.ingest.estimating.warm_up import warm_up
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.store import checkpoints, events, frames, history, latest, packs, queue
from cellfleet.store.database import is_outage
from cellfleet.store.packs import Pack
from cellfleet.store.queue import Advance, Claim

_FIRST_BATCH_PACKS, _BATCH_PACKS = 4, 128
_BATCH_READINGS = 1_000_000
# Waiting this long after a small batch lets the next one share its queries among more packs.
_PAUSE_S = 0.15
_CELLS_IN_MEMORY = 500_000
# A worker may be killed for any reason, but hardly three times running during one pack's turn.
_UNFINISHED_TO_BLAME = 3

_log = logging.getLogger(__name__)


class WorkerDiedError(Exception):
    """Stands for a crash that left no exception, such as a segmentation fault or a kill for want of memory."""


class Worker:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._figures = Counter(turns=0, rewinds=0, resumes=0, failures=0, cell_samples=0)
        self._heartbeat = Heartbeat(engine, "worker", self._figures)
        # Each run is good only while the pack's turn in the database is the one that made it.
        self._runs: OrderedDict[str, tuple[UUID, Run]] = OrderedDict()
        self._cells_in_memory = 0
        self._batch_packs = _FIRST_BATCH_PACKS
        self._evidence = EvidenceKeeper()

    def serve(self, stop: threading.Event) -> None:
        # From a thread, because the first batch of a new installation waits for the compiler.
        beating = threading.Thread(target=self._heartbeat.beat_until, args=(stop,), daemon=True)
        beating.start()
        with contextlib.suppress(SQLAlchemyError):  # then the first frames compile what they need
            warm_up(self._engine)
        while not stop.is_set():
            try:
                if not self.work():
                    stop.wait(_PAUSE_S)
            except SQLAlchemyError as error:
                _log.warning("waiting for the database: %s", database_fault(error))
                stop.wait(1)
        with contextlib.suppress(SQLAlchemyError), self._engine.begin() as connection:
            queue.release(connection, self._heartbeat.name)
        beating.join()

    def drain(self) -> None:
        """Work until nothing is due."""
        while self.work() is not None:
            pass

    def work(self) -> bool | None:
        """Take one batch. True if more is surely waiting, and None if nothing was."""
        taken = list[Claim]()
        try:
            with self._engine.begin() as connection:
                claims = queue.claim(connection, self._heartbeat.name, self._batch_packs)
                if not claims:
                    return None
                taken = list(takewhile(_is_trusted, claims)) or claims[:1]
                turns = self._attempt(connection, taken)
        except Exception as error:
            if not taken:
                raise
            self._recover(taken, error)
            return True
        for turn in turns:
            self._remember(turn)
        is_full = len(turns) < len(claims) or len(claims) == self._batch_packs
        # Packs that were claimed but did not fit were kept from other workers for nothing.
        self._batch_packs = len(turns) + 1 if len(turns) < len(claims) else min(2 * self._batch_packs, _BATCH_PACKS)
        return is_full or any(turn.is_behind for turn in turns)

    def _attempt(self, connection: Connection, claims: list[Claim]) -> list[Turn]:
        first, pack_ids = claims[0], [claim.pack_id for claim in claims]
        if first.unfinished >= (1 if first.failures else _UNFINISHED_TO_BLAME):
            raise WorkerDiedError("the worker's process dies whenever it estimates this pack")
        # Committed at once, so that it outlasts a crash.
        with self._engine.begin() as apart:
            queue.begin_attempts(apart, pack_ids)
        enrolled = packs.by_id(connection, pack_ids)
        turns = self._plan(connection, [self._begin(connection, enrolled[claim.pack_id], claim) for claim in claims])
        payloads = frames.payloads(connection, [turn.span for turn in turns])
        for turn in turns:
            turn.estimate(payloads.pop(turn.pack.id))
        _write(connection, self._heartbeat.name, turns)
        self._evidence.keep(connection, turns)
        queue.end_attempts(connection, pack_ids)
        return turns

    def _recover(self, claims: list[Claim], error: Exception) -> None:
        """An outage is no pack's fault. Any other error is, once the pack has met it alone."""
        pack_ids = [claim.pack_id for claim in claims]
        if is_outage(error):
            with contextlib.suppress(SQLAlchemyError), self._engine.begin() as connection:
                queue.end_attempts(connection, pack_ids)
            raise error
        cause = getattr(error, "orig", None) or error
        if len(claims) > 1:
            _log.warning("a batch failed with %s, so its packs are taken one by one", type(cause).__name__)
            return
        _log.error("could not estimate a pack", exc_info=cause, extra={"pack": pack_ids[0]})
        self._figures["failures"] += 1
        with self._engine.begin() as connection:
            queue.fail(connection, claims[0], f"{type(cause).__name__}: {cause}")

    def _begin(self, connection: Connection, pack: Pack, claim: Claim) -> Turn:
        outdated_from_ms = claim.pending[0].first_ms
        turn_id, run = self._forget(pack.id)
        if run is None or turn_id != claim.turn or run.position_ms >= outdated_from_ms:
            run = runs.resume(connection, pack, min(outdated_from_ms, claim.position_ms + 1))
            self._figures["resumes"] += 1
        return Turn(pack, claim, run)

    def _plan(self, connection: Connection, turns: list[Turn]) -> list[Turn]:
        """Give each pack a bounded bite, until the batch is full. The others keep their place in line."""
        extents = frames.extents(connection, [turn.wanted for turn in turns], stored.BITE_BLOCKS)
        taken, readings = [], 0
        for turn in turns:
            if readings < _BATCH_READINGS:
                turn.extents = stored.bite(extents[turn.pack.id])
                readings += sum(extent.readings for extent in turn.extents)
                taken.append(turn)
            elif turn.run.position_ms == turn.claim.position_ms:
                self._keep(turn.claim.turn, turn.run)
        return taken

    def _remember(self, turn: Turn) -> None:
        self._figures["turns"] += 1
        self._figures["rewinds"] += turn.outdated_from_ms <= turn.claim.position_ms
        self._figures["cell_samples"] += sum(extent.readings for extent in turn.extents)
        turn.run.stale_checkpoints = False
        self._keep(turn.id, turn.run)

    def _keep(self, turn_id: UUID, run: Run) -> None:
        self._runs[run.pack_id] = turn_id, run
        self._cells_in_memory += _weight(run)
        while self._cells_in_memory > _CELLS_IN_MEMORY:
            self._forget(next(iter(self._runs)))

    def _forget(self, pack_id: str) -> tuple[UUID, Run] | tuple[None, None]:
        kept = self._runs.pop(pack_id, None)
        if kept is None:
            return None, None
        self._cells_in_memory -= _weight(kept[1])
        return kept


def _is_trusted(claim: Claim) -> bool:
    """A pack whose last turn went wrong takes the next alone, where it can harm no other."""
    return not (claim.unfinished or claim.failures)


def _weight(run: Run) -> int:
    """In cells. A pack's own objects take about as much memory as 20 more."""
    return run.tracker.spec.cells + 20


def _write(connection: Connection, worker: str, turns: list[Turn]) -> None:
    for turn in turns:
        if turn.run.stale_checkpoints:
            checkpoints.delete_from(connection, turn.pack.id, 0)
        if turn.rewrites:
            checkpoints.delete_from(connection, turn.pack.id, turn.outdated_from_ms)
            history.delete(connection, turn.written)
            events.delete(connection, turn.written)
    history.add(connection, "history", [point for turn in turns for point in turn.points])
    history.add(connection, "hourly_history", [point for turn in turns for point in turn.hourly_points])
    events.add(connection, [row for turn in turns for row in turn.event_rows])
    alerting.update_alerts(connection, turns)
    checkpoints.add(connection, [saved for turn in turns for saved in turn.checkpoints])
    latest.put(connection, [turn.newest for turn in turns if turn.newest])
    reached = [row for turn in turns for row in turn.claim.pending if row.first_ms <= turn.run.position_ms]
    queue.remove(connection, reached)
    queue.add(connection, [stretch for turn in turns for stretch in turn.remainder()])
    advances = [Advance(turn.pack.id, turn.id, turn.run.position_ms, turn.run.samples) for turn in turns]
    queue.advance(connection, worker, advances)
