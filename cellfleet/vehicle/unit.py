"""The vehicle unit: takes samples, keeps them on disk, and delivers them as binary frames."""

import logging
import math
import re
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import PACK_VOLTAGE, TOTALS, Capture, Samples
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.formats.frames import decode_frame, encode_frame
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.ingest.receiving.topics import ID_PATTERN, telemetry_topic
from cellfleet.vehicle.batching import in_time_order, rows_per_frame
from cellfleet.vehicle.on_board import OnBoard
from cellfleet.vehicle.spool import Spool
from cellfleet.vehicle.uplink import Uplink

if TYPE_CHECKING:
    from cellfleet.estimators.tracker import Tracker

WhenFull: TypeAlias = Literal["wait", "drop-oldest"]

_ID = f"({ID_PATTERN.strip('^$')})"
_TOPIC = re.compile(telemetry_topic(_ID, _ID))
_RECHECK_S = 0.5
_FULL_WARNING_EVERY_S = 600.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Status:
    waiting: int  # frames in the spool
    stored: int  # frames that the backend has stored since the unit started
    set_aside: int  # and those that it has set aside, with a reason that is in the log
    dropped: int  # frames ever dropped from this spool when it was full
    problem: str | None  # why frames are not getting through


class Unit:
    """Delivers one pack's telemetry. What `add` has taken survives a crash and any time offline.

    A frame leaves the spool only on the backend's receipt. When the spool is full, `add` waits, or with
    `when_full="drop-oldest"` makes room; both are logged. With `on_board`, only estimates are uploaded.
    """

    def __init__(
        self,
        spool: Path | str,
        broker: Broker,
        topic: str,
        *,
        frame_s: float = 10.0,
        spool_mb: float = 500.0,
        when_full: WhenFull = "wait",
        receipt_timeout_s: float = 15.0,
        on_board: "Tracker | None" = None,
    ) -> None:
        if not (named := _TOPIC.fullmatch(topic)):
            raise InputError(f"the topic must be {telemetry_topic('FLEET', 'PACK')}, not {topic!r}")
        if not (0 <= frame_s <= 86_400 and 0 < receipt_timeout_s <= 86_400 and math.isfinite(spool_mb)):
            raise InputError("the frame length and the receipt timeout must be under a day, and the spool finite")
        if when_full not in get_args(WhenFull):
            raise InputError(f"when_full must be 'wait' or 'drop-oldest', not {when_full!r}")
        self._frame_s, self._when_full = frame_s, when_full
        self._on_board = OnBoard(on_board) if on_board else None
        self._values_per_cell = self._on_board.fields if self._on_board else 1
        self._lock = threading.Lock()
        self._closed = False
        self._timer: threading.Timer | None = None
        self._warned_full_s = -math.inf
        with ExitStack() as on_failure:
            self._spool = Spool(Path(spool), round(spool_mb * 1e6))
            on_failure.callback(self._spool.close)
            self._claim_spool(pack=named[2])
            self._batch = [_decode(payload) for payload in self._spool.batch()]
            self._seal()
            self._uplink = Uplink(self._spool, broker, topic, receipt_timeout_s)
            on_failure.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def newest_time_s(self) -> float:
        """The time of the last sample or capture that this spool has taken, to resume a source from."""
        newest_s = self._spool.note("newest_time_s")
        return -math.inf if newest_s is None else float(newest_s)

    def status(self) -> Status:
        uplink = self._uplink
        with uplink.freed:
            dropped = self._spool.note("dropped") or 0
            return Status(self._spool.count(), uplink.stored, uplink.set_aside, dropped, uplink.problem)

    def is_full(self) -> bool:
        """Whether `add` would have to wait for room."""
        return self._when_full == "wait" and self._spool.is_full()

    def add_sample(
        self,
        time_s: float,
        current_a: ArrayLike,
        voltage_v: ArrayLike = (),
        temperature_c: ArrayLike = (),
        *,
        pack_voltage_v: float | None = None,
        cell_min_v: float | None = None,
        cell_max_v: float | None = None,
    ) -> None:
        """Take the readings of one time. None or NaN is a missing reading.

        A pack that does not report every cell gives `pack_voltage_v`, and perhaps its extremes, for `voltage_v`.
        """
        totals = np.array([[pack_voltage_v], [cell_min_v], [cell_max_v]], np.float64)
        whole = {} if np.size(voltage_v) or np.isnan(totals).all() else dict(zip(TOTALS, totals, strict=True))
        rows = (np.array(each, np.float64).reshape(1, -1) for each in (current_a, voltage_v, temperature_c))
        self.add(Samples(np.array([time_s], np.float64), *rows, whole=whole))

    def add(self, *parts: Samples | Capture) -> None:
        """Take samples and captures of any size. They are on the disk when this returns."""
        for part in parts:
            self.check(part)
        for piece in in_time_order(parts, self._values_per_cell):
            payload = encode_frame(piece)
            self._make_room()
            with self._lock:
                self._take(_decode(payload), payload)

    def check(self, part: Samples | Capture) -> None:
        """Raise an `InputError` if `add` would refuse this."""
        if isinstance(part, Samples):
            tables = (part.current_a, part.voltage_v, part.temperature_c)
            if any(table.ndim != 2 or len(table) != len(part) for table in tables):
                raise InputError("current_a, voltage_v and temperature_c must each have a row for each time")
            if any(np.shape(values) != (len(part),) for values in part.whole.values()):
                raise InputError(f"{' and '.join(part.whole)} must have one value for each time")
            if not part.cells and not part.whole.keys() & TOTALS:
                raise InputError(f"samples need the voltage_v of 1 to {MAX_CELLS} cells, or else {PACK_VOLTAGE}")
            if part.current_a.shape[1] not in (1, part.cells or 1):
                raise InputError(f"current_a must hold one value or one for each of {part.cells} cells")
        if not np.all(np.isfinite(part.time_s)):
            raise InputError("every time must be a number of Unix seconds")
        if self._on_board:
            self._on_board.check(part)

    def flush(self, patience_s: float = math.inf) -> bool:
        """Send the open batch now, and wait for every receipt. False if none comes for `patience_s`."""
        with self._lock:
            self._seal()
        return self.wait(0, patience_s)

    def wait(self, most_frames: int, patience_s: float = math.inf) -> bool:
        """Wait until few enough frames lack a receipt. False if none comes for `patience_s`."""
        freed = self._uplink.freed
        with freed:
            while len(self._spool.oldest(most_frames + 1)) > most_frames:
                if not freed.wait(min(patience_s, threading.TIMEOUT_MAX)):
                    return False
        return True

    def close(self) -> None:
        """Stop at once. What has no receipt stays in the spool for the next start."""
        self._uplink.stop()
        with self._lock:
            self._closed = True
            self._cancel_timer()
            self._spool.close()

    def _claim_spool(self, pack: str) -> None:
        owner = self._spool.note("pack")
        if owner not in (None, pack):
            raise InputError(f"{self._spool.path} is the spool of pack {owner}, not of {pack}")
        self._spool.set_notes({"pack": pack})

    def _make_room(self) -> None:
        while self._spool.is_full() and (oldest := self._spool.oldest(1)):
            dropped = self._spool.note("dropped") or 0
            if self._when_full == "drop-oldest":
                self._spool.remove([oldest[0].id], {"dropped": dropped + 1})
                self._warn_full(f"dropping its oldest frames, {dropped + 1} so far")
            else:
                self._warn_full("taking no more samples until the backend has confirmed some")
                with self._uplink.freed:
                    self._uplink.freed.wait(_RECHECK_S)

    def _warn_full(self, consequence: str) -> None:
        if time.monotonic() - self._warned_full_s > _FULL_WARNING_EVERY_S:
            self._warned_full_s = time.monotonic()
            log.warning("the spool %s is full: %s", self._spool.path, consequence)

    def _take(self, piece: Samples | Capture, payload: bytes) -> None:
        notes = {"newest_time_s": float(np.max(piece.time_s))}
        if isinstance(piece, Capture) or self._fills_batch(piece):
            self._seal(piece, notes=notes, payload=payload)
            return
        self._spool.extend_batch(payload, notes)
        self._batch.append(piece)
        if self._timer is None:
            self._timer = threading.Timer(self._frame_s, self._seal_when_due)
            self._timer.daemon = True
            self._timer.start()

    def _fills_batch(self, piece: Samples) -> bool:
        first_s = np.min(self._batch[0].time_s) if self._batch else piece.time_s[0]
        rows = len(piece) + sum(np.size(part.time_s) for part in self._batch)
        long_enough = abs(piece.time_s[-1] - first_s) >= self._frame_s
        return bool(long_enough or rows >= rows_per_frame(piece, self._values_per_cell))

    def _seal_when_due(self) -> None:
        """The last samples before a vehicle sleeps must not wait for the next ones."""
        with self._lock:
            try:
                if not self._closed:
                    self._seal()
            except OSError as error:
                log.error("%s; the batch is kept", error)

    def _seal(self, *last: Samples | Capture, notes: dict[str, Any] | None = None, payload: bytes = b"") -> None:
        """Turn the batch into frames. `payload` is `last` as a frame, which saves encoding it again."""
        self._cancel_timer()
        notes = notes or {}
        pieces = list(in_time_order([*self._batch, *last], self._values_per_cell))
        if not pieces:
            return
        if self._on_board:
            estimates, notes["state"] = self._on_board.estimate(self._spool.note("state"), pieces)
            frames = [encode_frame(each) for each in estimates]
        else:
            frames = [encode_frame(piece) for piece in pieces] if self._batch else [payload]
        self._spool.replace_batch(frames, notes)
        self._batch = []

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None


def _decode(payload: bytes) -> Samples | Capture:
    """Reading back what was encoded applies the backend's checks and its rounding."""
    frame = decode_frame(payload)
    assert isinstance(frame, Samples | Capture)
    return frame
