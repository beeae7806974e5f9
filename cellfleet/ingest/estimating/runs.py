"""A pack's tracker at some point of its clock: resumed from a checkpoint or its records, and fed stored frames."""

import math
import time
import zlib
from collections import OrderedDict
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from sqlalchemy import Connection

from cellfleet.estimators.chemistries import CellModel, builtin_model, parse_model
from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.contract import Estimates, Event
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.health.swings import SWING_EVENT
from cellfleet.estimators.monitors import usage
from cellfleet.estimators.monitors.alarms.kinds import ALARM_EVENT
from cellfleet.estimators.monitors.standard import monitors_for
from cellfleet.estimators.tracker import Tracker, TrackerState
from cellfleet.ingest.estimating import stored
from cellfleet.ingest.estimating.templates import Template
from cellfleet.store import cell_models, checkpoints, events, pack_records, packs, queue, rewinds
from cellfleet.store.checkpoints import Checkpoint
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack

# A checkpoint is as large as some 150 frames, so one is saved only every 300 to 600 rows.
_CHECKPOINT_ROWS = 300
# In a backlog each would be thinned away within seconds, and leave a dead row. So they wait, up to a point.
CHECKPOINT_PAUSE_S, _MOST_UNSAVED_ROWS = 60, 5000
_MOST_MODELS_KEPT = 256
_MOST_REPLAYED = 10_000
_CELLS_IN_MEMORY = 1_300_000  # about 3 GB
_IDLE_S = 120
_NEWEST_RECALLED, _WIDEST_RECALLED = 200, 40
# Every other alarm needs to know what kind of battery it is.
_ALARMS_OF_ANY_CHEMISTRY = ("thermal_runaway", "over_temperature", "hot_spot")

Mark = TypeVar("Mark")

_models_by_digest: dict[str, CellModel] = {}
_templates: dict[tuple[str, PackSpec], Template] = {}


class RebuildingError(Exception):
    """The pack has no usable checkpoint, as after an upgrade or a change of settings. A worker is on it."""


@dataclass(slots=True)
class Run:
    pack_id: str
    tracker: Tracker
    state: TrackerState
    position_ms: int = -1  # everything up to and including this time has been taken
    samples: int = 0
    unsaved_rows: int = 0  # what a restart would have to replay
    saved_at_s: float = -math.inf  # on the monotonic clock
    stale_checkpoints: bool = False
    is_provisional: bool = False  # its model is a stand-in, until the chemistry has been found

    def feed(self, span: Span, stretch: stored.Stretch) -> Estimates:
        made_s = [part.time_s.max() for part in stretch.on_board if len(part)]
        newest = self.state["on_board"]["last_s"]
        newest[0] = max([newest[0], *made_s])
        estimates = self.tracker.advance(self.state, stretch.samples, stretch.captures)
        if self.is_provisional:
            estimates.events[:] = filter(_holds_for_any_chemistry, estimates.events)
        for part in stretch.on_board:
            # Stored swings are recalled and teach other packs, so only the backend's own are kept.
            part.events[:] = (event for event in part.events if event.kind != SWING_EVENT)
        self.position_ms = span.until_ms
        self.samples += len(stretch.samples)
        self.unsaved_rows += len(stretch.samples) + 10 * (len(stretch.captures) + len(stretch.on_board))
        return estimates

    def should_save(self, behind: bool) -> bool:
        """A run that is `behind` saves however little it took, or one that is often forgotten would never catch up."""
        if time.monotonic() < self.saved_at_s + CHECKPOINT_PAUSE_S:
            return self.unsaved_rows >= _MOST_UNSAVED_ROWS
        # Packs that started together should not all save at once.
        return behind or self.unsaved_rows >= _CHECKPOINT_ROWS + zlib.crc32(self.pack_id.encode()) % _CHECKPOINT_ROWS

    def save(self) -> Checkpoint:
        self.unsaved_rows, self.saved_at_s = 0, time.monotonic()
        return Checkpoint(self.pack_id, self.position_ms, self.samples, save_state(self.state))


def _holds_for_any_chemistry(event: Event) -> bool:
    return event.kind != ALARM_EVENT or event.data["kind"] in _ALARMS_OF_ANY_CHEMISTRY


class Memory(Generic[Mark]):
    """The runs that a worker keeps between turns, each with a mark that tells whether it is still good."""

    def __init__(self) -> None:
        self._runs: OrderedDict[str, tuple[Mark, Run, float]] = OrderedDict()
        self._cells = 0

    def keep(self, mark: Mark, run: Run) -> None:
        """When it is full, only idle runs make room. Vehicles take turns, so the oldest is the next to be needed."""
        now_s = time.monotonic()
        self._runs[run.pack_id] = mark, run, now_s
        self._cells += _weight(run)
        while self._cells > _CELLS_IN_MEMORY:
            _, oldest, kept_s = next(iter(self._runs.values()))
            self.take(oldest.pack_id if now_s - kept_s > _IDLE_S else run.pack_id)

    def take(self, pack_id: str) -> tuple[Mark, Run] | tuple[None, None]:
        kept = self._runs.pop(pack_id, None)
        if kept is None:
            return None, None
        self._cells -= _weight(kept[1])
        return kept[:2]


def _weight(run: Run) -> int:
    """In cells. A pack's own objects take about as much memory as 20 more."""
    return run.tracker.spec.cells + 20


def model_of(connection: Connection, pack: Pack) -> CellModel:
    if pack.model_digest is None:
        return builtin_model(pack.chemistry)
    model = _models_by_digest.get(pack.model_digest)
    if model is None:
        if len(_models_by_digest) >= _MOST_MODELS_KEPT:
            _models_by_digest.clear()
        model = parse_model(cell_models.document(connection, pack.model_digest))
        _models_by_digest[pack.model_digest] = model
    return model


def blank(connection: Connection, pack: Pack) -> Run:
    """A run that knows nothing."""
    key = pack.model_digest or pack.chemistry, pack.spec
    template = _templates.get(key)
    if template is None:
        if len(_templates) >= _MOST_MODELS_KEPT:
            _templates.clear()
        model = model_of(connection, pack)
        template = _templates[key] = Template(Tracker(model, pack.spec, monitors_for(model, pack.spec)))
    return Run(pack.id, template.tracker, template.start(), is_provisional=pack.is_provisional)


def load(run: Run, saved: Checkpoint | None) -> bool:
    """Bring a blank run to a checkpoint, if there is one that this version can read."""
    if saved is None or not load_state(saved.state, run.state):
        return False
    run.position_ms, run.samples = saved.time_ms, saved.samples
    return True


def resume(connection: Connection, pack: Pack, before_ms: int) -> Run:
    """The run as it stood at the newest checkpoint before a time, or else where the retained frames begin."""
    run, saved = blank(connection, pack), checkpoints.newest_before(connection, pack.id, before_ms)
    if not load(run, saved):
        run.stale_checkpoints = saved is not None
        _start_from_records(connection, pack, run)
    return run


def _start_from_records(connection: Connection, pack: Pack, run: Run) -> None:
    """Give a blank run all that is kept of the frames that retention has taken.

    The alarms start afresh; `alerting` carries those that were open over the edge.
    """
    record = pack_records.get(connection, pack.id)
    if record is None:
        return
    run.position_ms = record.until_ms - 1
    usage.from_record(run.state["usage"], record.usage, record.current_sign != pack.spec.current_sign)
    run.state["last"]["time_s"][0] = usage.last_sample_s(run.state["usage"])  # so no replacement is applied twice
    run.state["on_board"]["last_s"][0] = record.on_board_s or -np.inf
    swings = events.swings(connection, pack.id, run.position_ms, _NEWEST_RECALLED, _WIDEST_RECALLED)
    run.tracker.recall(run.state, swings, run.state["last"]["time_s"][0])


def present(connection: Connection, pack: Pack) -> Run:
    """The run as far as the workers have come. It replays a few hundred samples at most."""
    status = queue.statuses(connection, [pack.id])[pack.id]
    position_ms = status.position_ms
    run = resume(connection, pack, position_ms + 1)
    if run.stale_checkpoints and not status.frames_pending:
        with connection.engine.begin() as own:  # the caller's transaction is about to be rolled back
            rewinds.start_afresh(own, packs.hold(own, pack).id)
    if run.stale_checkpoints or (status.frames_pending and status.samples - run.samples > _MOST_REPLAYED):
        raise RebuildingError(f"the state of pack {pack.id} is being rebuilt; ask again shortly")
    for span, stretch in stored.stretches(connection, pack, Span(pack.id, run.position_ms, position_ms)):
        run.feed(span, stretch)
    return run
