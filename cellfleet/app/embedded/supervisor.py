"""Starts child processes, restarts those that die, and leaves none behind."""

import contextlib
import ctypes
import json
import logging
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import psutil

from cellfleet.app.embedded.files import write_private

_PR_SET_PDEATHSIG = 1
_LONGEST_RESTART_WAIT_S = 5.0
_STABLE_S = 10

_log = logging.getLogger(__name__)


@dataclass
class Child:
    name: str
    command: Sequence[str | Path]
    options: dict[str, Any] = field(default_factory=dict)  # for Popen
    log_file: Path | None = None
    stop_signal: signal.Signals = signal.SIGTERM
    stop_wait_s: float = 10
    stop_order: int = 0  # lower stops first, and equals stop together
    before_start: Callable[[], None] | None = None
    pipe: int | None = None  # takes its output, where there is no log file
    process: subprocess.Popen[bytes] | None = None
    starts: int = 0
    started_s: float = 0.0
    restart_wait_s: float = 0.0
    restart_at_s: float | None = None

    def start(self) -> None:
        if self.before_start:
            self.before_start()
        with contextlib.ExitStack() as files:
            log = files.enter_context(self.log_file.open("ab")) if self.log_file else self.pipe
            # In a session of its own, so that Ctrl-C reaches only us and we choose the order of stopping.
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=_ending_with_parent(self.stop_signal),
                **self.options,
            )
        self.starts, self.started_s, self.restart_at_s = self.starts + 1, time.monotonic(), None

    def last_words(self) -> str:
        lines = self.log_file.read_text(errors="replace").splitlines()[-3:] if self.log_file else []
        return "".join(f"\n  {line}" for line in lines)


def _ending_with_parent(stop_signal: signal.Signals) -> Callable[[], object] | None:
    """Have Linux signal a child when we die, even by kill -9."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(stop_signal))


class Supervisor:
    """Use it from the main thread: Linux ties a child's life to the thread that started it."""

    def __init__(self, folder: Path) -> None:
        self._record = folder / "children.json"
        self.children = list[Child]()

    def __enter__(self) -> Self:
        self._end_leftovers()
        return self

    def __exit__(self, *_: object) -> None:
        for order in sorted({child.stop_order for child in self.children}):
            stopping = [(child, child.process) for child in self.children if child.stop_order == order]
            since_s = time.monotonic()
            for child, process in stopping:
                if process:
                    process.send_signal(child.stop_signal)
            for child, process in stopping:
                if process:
                    _wait_or_kill(process, since_s + child.stop_wait_s - time.monotonic())
        self._record.unlink(missing_ok=True)

    def add(self, child: Child) -> Child:
        self.children.append(child)
        self._start(child)
        return child

    def tend(self) -> None:
        """Restart each child that has died, ever more slowly if it keeps dying."""
        now_s = time.monotonic()
        for child in self.children:
            if child.process is None or child.process.poll() is None:
                continue
            if child.restart_at_s is None:
                again = min(2 * child.restart_wait_s + 0.25, _LONGEST_RESTART_WAIT_S)
                child.restart_wait_s = 0 if now_s - child.started_s > _STABLE_S else again
                child.restart_at_s = now_s + child.restart_wait_s
                _log.warning("%s ended with status %d; restarting it", child.name, child.process.returncode)
            if now_s >= child.restart_at_s:
                self._start(child)

    def _start(self, child: Child) -> None:
        try:
            child.start()
        except OSError as error:
            if not child.starts:
                raise
            _log.warning("could not restart %s: %s", child.name, error)
            child.started_s, child.restart_at_s = time.monotonic(), None
        # The record is only a second line of defence, and a full disk must not stop a restart.
        with contextlib.suppress(OSError, psutil.Error):
            running = {
                other.name: (
                    other.process.pid,
                    psutil.Process(other.process.pid).create_time(),
                    other.stop_signal,
                )
                for other in self.children
                if other.process and other.process.returncode is None
            }
            write_private(self._record, json.dumps(running))

    def _end_leftovers(self) -> None:
        """End what a supervisor that was killed left running. The start time rules out a reused id."""
        recorded = json.loads(self._record.read_text()) if self._record.exists() else {}
        leftovers = []
        for pid, created_s, stop_signal in recorded.values():
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                if abs(process.create_time() - created_s) < 1:
                    process.send_signal(stop_signal)
                    leftovers.append(process)
        deadline_s = time.monotonic() + 10
        while (leftovers := [process for process in leftovers if is_running(process.pid)]) and (
            time.monotonic() < deadline_s
        ):
            time.sleep(0.05)
        for process in leftovers:
            with contextlib.suppress(psutil.Error):
                process.kill()


def is_running(pid: int) -> bool:
    """A zombie that nobody reaps, as is common in containers, has ended."""
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _wait_or_kill(process: subprocess.Popen[bytes], wait_s: float) -> None:
    try:
        process.wait(max(0.0, wait_s))
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
