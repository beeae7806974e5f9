"""Listens to a live CAN bus through python-can. Nothing here sends a frame."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Self

import can
import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, Floats, Samples
from cellfleet.ingest.logs.can.assembly import Assembler
from cellfleet.ingest.logs.can.choice import choose
from cellfleet.ingest.logs.can.dbc import load_dbc
from cellfleet.ingest.logs.can.decoder import Decoder
from cellfleet.ingest.logs.can.frames import Frame
from cellfleet.ingest.logs.can.pack import Columns
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.ingest.logs.pairing import NEAR_S
from cellfleet.ingest.logs.polarity import follows_current
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.times import UNIX_RANGE_S
from cellfleet.ingest.logs.totals import with_total

MAX_WAITING_S = 3600  # of samples, while the unit takes none

_TICK_S = 1.0
_SETTLING_S = 2 * NEAR_S  # an ISO-TP answer is dated by its first frame, and so arrives late
_JUDGED_ROWS = 1000
_SILENCE_S = 60.0

log = logging.getLogger(__name__)


class BusListener:
    """A thread takes the frames as they come, so that a slow disk loses none."""

    def __init__(self, open_bus: Callable[[], can.BusABC], options: SignalOptions) -> None:
        self._open_bus, self._options, self.summary = open_bus, options, LogSummary()
        choice = choose(load_dbc(options.dbc or "").messages, options)
        if not options.cells and (choice.cell_number or not (choice.cells or PACK_VOLTAGE in choice.totals)):
            raise InputError("the DBC does not show how many cells are in series: say so with --cells")
        if choice.page and not options.where:
            raise InputError(
                f"{choice.page.name} may mark frames that hold no cell: say which do, as in --where "
                f"'{choice.page.name}>=0'. `cellfleet inspect` finds that from a log of this bus"
            )
        self._decoder = Decoder(choice, options, self.summary)
        self._assembler = Assembler(self._decoder)
        cells = (options.cells or len(choice.cells)) if choice.cells else 0
        first_cell = 0 if not choice.cell_number else 1 if options.first_cell is None else options.first_cell
        self._columns = Columns(self._decoder, first_cell, cells, list(choice.totals))
        self.cells = cells  # 0 for a pack of which only totals are read
        self._ready: deque[Floats] = deque(maxlen=round(MAX_WAITING_S / _TICK_S))
        self._judged: list[Floats] | None = []
        self._closing = threading.Event()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="can", daemon=True)
        log.info("reading %s, %d cell(s) and %d probe(s)", choice.current.name, cells, len(choice.probes))

    def __enter__(self) -> Self:
        try:
            self._bus = self._open()
        except (can.CanError, OSError, ValueError, ImportError, NotImplementedError) as error:
            raise InputError(f"the CAN bus cannot be opened: {error}") from None
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()

    def take(self) -> list[Samples]:
        """What has come since the last call."""
        if self._failure:
            raise self._failure
        blocks = [self._ready.popleft() for _ in range(len(self._ready))]
        if not blocks:
            return []
        self._judge(rows := np.concatenate(blocks))
        return [self._samples(rows)]

    def _samples(self, rows: Floats) -> Samples:
        return with_total(self._columns.samples(rows, self._options.positive == "discharge"), self._options.cells)

    def _judge(self, rows: Floats) -> None:
        """Once, early on. The samples are sent all the same: a pack's sign can be corrected later, and a gap cannot."""
        if self._judged is None:
            return
        self._judged.append(rows)
        if sum(map(len, self._judged)) >= _JUDGED_ROWS:
            rows, self._judged = np.concatenate(self._judged), None
            for doubt in filter(
                None, [*self._columns.implausible(rows, self._options), self._columns.miscounted(rows)]
            ):
                log.warning("%s", doubt)
            if follows_current([self._samples(rows)]) is False:
                log.warning("the voltage falls when the current says charge: the sign looks reversed (--positive)")

    def _open(self) -> can.BusABC:
        bus = self._open_bus()
        bus.set_filters([{"can_id": key & mask, "can_mask": mask} for key, mask in self._decoder.id_masks.items()])
        return bus

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                try:
                    self._listen()
                except (can.CanError, OSError) as error:
                    log.warning("the CAN bus failed, and will be opened again: %s", error)
                    self._reopen()
        except Exception as error:
            self._failure = error
        finally:
            self._hand_over(math.inf)
            self._bus.shutdown()

    def _listen(self) -> None:
        shift_s, handed_s, started_s = None, -math.inf, time.monotonic()
        while not self._closing.is_set():
            message = self._bus.recv(_TICK_S)
            if message is None:
                self._hand_over(math.inf)
                if shift_s is None and time.monotonic() - started_s > _SILENCE_S:
                    log.warning("no frame of the chosen signals has come yet: the vehicle may be asleep")
                    started_s = math.inf
            elif not (message.is_error_frame or message.is_remote_frame):
                if shift_s is None:  # some adapters count from when they were plugged in
                    shift_s = 0.0 if message.timestamp > UNIX_RANGE_S[0] else time.time() - message.timestamp
                time_s = message.timestamp + shift_s
                frame = Frame(time_s, str(message.channel), message.arbitration_id, bytes(message.data))
                for reading in self._decoder.take(frame):
                    self._assembler.add(reading)
                if abs(time_s - handed_s) >= _TICK_S:
                    self._hand_over(time_s - _SETTLING_S if time_s > handed_s else math.inf)
                    handed_s = time_s

    def _reopen(self) -> None:
        self._hand_over(math.inf)
        self._bus.shutdown()
        while not self._closing.wait(_TICK_S):
            try:
                self._bus = self._open()
            except (can.CanError, OSError):
                continue
            return

    def _hand_over(self, until_s: float) -> None:
        if len(rows := self._assembler.take(until_s)):
            if len(self._ready) == self._ready.maxlen:
                self.summary.skip("samples dropped while the spool was full", len(self._ready[0]), 0, "")
            self._ready.append(rows)
