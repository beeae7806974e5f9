"""Workers claim packs with pending frames, and commit estimates and progress together."""

import contextlib
import logging
import threading
import time
from collections import Counter
from itertools import takewhile

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from cellfleet.ingest.estimating import alerting, edge, stored
from cellfleet.ingest.estimating.evidence import EvidenceKeeper
from cellfleet.ingest.estimating.lookout import Lookout
from cellfleet.ingest.estimating.planning import Planner
from cellfleet.ingest.estimating.turns import Turn
from cellfleet.ingest.estimating.unpacking import sum_up
from cellfleet.ingest.estimating.warm_up import warm_up
from cellfleet.ingest.heartbeat import Heartbeat, database_fault
from cellfleet.store import (
    cell_evidence,
    checkpoints,
    conflicts,
    events,
    frames,
    history,
    latest,
    pack_records,
    packs,
    queue,
)
from cellfleet.store.database import is_outage
from cellfleet.store.queue import Advance, Claim

_FIRST_BATCH_PACKS, _BATCH_PACKS = 4, 512
_BUSY_PACKS, _BUSY_S = 100, 5
_BACKGROUND_PACKS = 2  # a live frame may have to wait for one such batch
_BACKGROUND_SHARE = 0.25  # of a worker's time, while live frames are waiting
# Waiting this long after a small batch lets the next one share its queries among more packs.
_PAUSE_S, _PAUSE_PER_PACK_S, _LONGEST_PAUSE_S = 0.15, 0.005, 0.4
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
        self._planner, self._lookout = Planner(self._figures), Lookout()
        self._background_due_s = self._busy_until_s = 0.0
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
                turns_before = self._figures["turns"]
                if not self.work():
                    served = self._figures["turns"] - turns_before
                    stop.wait(min(_PAUSE_S + _PAUSE_PER_PACK_S * served, _LONGEST_PAUSE_S))
            except SQLAlchemyError as error:
                _log.warning("waiting for the database: %s", database_fault(error))
                stop.wait(1)
        with contextlib.suppress(SQLAlchemyError), self._engine.begin() as connection:
            queue.release(connection, self._heartbeat.name)
        beating.join()

    def is_busy(self) -> bool:
        """Whether live frames have lately come from many packs at once."""
        return time.monotonic() < self._busy_until_s

    def drain(self) -> None:
        """Work until nothing is due."""
        while self.work() is not None:
            pass

    def work(self) -> bool | None:
        """Take a batch of live frames, and one of background work. True if more is waiting, None if nothing was."""
        live = self._take_batch(background=False)
        if live and time.monotonic() < self._background_due_s:
            return True
        began_s = time.monotonic()
        if self._take_batch(background=True) is None:
            return live
        self._background_due_s = began_s + (time.monotonic() - began_s) / _BACKGROUND_SHARE
        return True

    def _take_batch(self, background: bool) -> bool | None:
        taken, most = list[Claim](), _BACKGROUND_PACKS if background else self._batch_packs
        try:
            with self._engine.begin() as connection:
                claims = queue.claim(connection, self._heartbeat.name, most, background)
                if not claims:
                    return None
                taken = list(takewhile(lambda claim: claim.is_trusted, claims)) or claims[:1]
                turns, served = self._attempt(connection, taken, background)
        except Exception as error:
            if not taken:
                raise
            self._recover(taken, error)
            return True
        for turn in turns:
            self._remember(turn)
        if not background:
            if served >= _BUSY_PACKS:
                self._busy_until_s = time.monotonic() + _BUSY_S
            # Packs that were claimed but did not fit were kept from other workers for nothing.
            self._batch_packs = served + 1 if served < len(claims) else min(2 * most, _BATCH_PACKS)
        return served < len(claims) or len(claims) == most or any(turn.is_behind for turn in turns)

    def _attempt(self, connection: Connection, claims: list[Claim], background: bool) -> tuple[list[Turn], int]:
        """The turns that were taken, and the count of packs that were served in any way."""
        first, pack_ids = claims[0], [claim.pack_id for claim in claims]
        if first.unfinished >= (1 if first.failures else _UNFINISHED_TO_BLAME):
            raise WorkerDiedError("the worker's process dies whenever it estimates this pack")
        # Committed at once, so that it outlasts a crash.
        with self._engine.begin() as apart:
            queue.begin_attempts(apart, pack_ids)
        enrolled = packs.by_id(connection, pack_ids)
        turns, looked_at = self._planner.plan(connection, enrolled, claims, background)
        looks = self._lookout.look(connection, self._heartbeat.name, enrolled, looked_at)
        payloads = frames.payloads(connection, [turn.span for turn in turns])
        # One step for all packs and then the next, since the processor is quicker at what it has just done.
        stretches = [stored.decode(turn.span, payloads.pop(turn.pack.id), turn.pack, sum_up) for turn in turns]
        for turn, stretch in zip(turns, stretches, strict=True):
            turn.estimate(stretch)
            if turn.rewrites and turn.has_nothing_to_show:
                _fall_back(connection, turn)
        _write(connection, self._heartbeat.name, turns)
        self._evidence.keep(connection, turns)
        queue.end_attempts(connection, pack_ids)
        return turns, len(turns) + looks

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

    def _remember(self, turn: Turn) -> None:
        self._figures["turns"] += 1
        self._figures["rewinds"] += turn.outdated_from_ms <= turn.claim.position_ms
        self._figures["cell_samples"] += turn.readings
        self._planner.remember(turn)
        if not turn.is_behind:
            self._lookout.forget(turn.pack.id)


def _fall_back(connection: Connection, turn: Turn) -> None:
    """Where the retained frames give no figures, show the last from before them, or none."""
    if turn.run.state["on_board"]["last_s"][0] >= pack_records.edge_ms(connection, turn.pack.id) / 1000:
        return  # the vehicle's own estimate stands
    if figures := edge.last_figures(connection, turn.pack):
        turn.newest = latest.Latest(figures.time_s, figures.maker, figures.values)
    elif turn.claim.latest_ms is not None:
        latest.delete(connection, turn.pack.id)
        cell_evidence.delete(connection, turn.pack.id)


def _write(connection: Connection, worker: str, turns: list[Turn]) -> None:
    if not turns:
        return
    for turn in turns:
        if turn.rewrites:
            checkpoints.delete(connection, turn.written)
            history.delete(connection, turn.written)
            events.delete(connection, turn.written)
    history.add(connection, "history", [point for turn in turns for point in turn.points])
    history.add(connection, "hourly_history", [point for turn in turns for point in turn.hourly_points])
    events.add(connection, [row for turn in turns for row in turn.event_rows])
    conflicts.add(connection, [(turn.pack.id, time_ms) for turn in turns for time_ms in turn.conflicts_ms])
    alerting.update_alerts(connection, turns)
    checkpoints.add(connection, [saved for turn in turns for saved in turn.checkpoints])
    latest.put(connection, [(turn.pack.id, turn.newest) for turn in turns if turn.newest])
    reached = [row for turn in turns for row in turn.claim.pending if row.first_ms <= turn.run.position_ms]
    queue.remove(connection, reached)
    queue.add(connection, [stretch for turn in turns for stretch in turn.remainder()])
    advances = [Advance(turn.pack.id, turn.id, turn.run.position_ms, turn.run.samples) for turn in turns]
    queue.advance(connection, worker, advances)
