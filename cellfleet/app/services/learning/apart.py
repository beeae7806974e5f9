"""Runs slow arithmetic in a child process of low priority, where it cannot hold up live estimates."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from cellfleet.estimators.core.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LONGEST_S = 3600
_IDLE_S = 40  # starting takes seconds, so a child waits a while for more
_START = f"import os; os.nice(10); from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_own = threading.local()  # each job has its own child


class KilledError(Exception):
    """The child was ended from outside, so the same call may well work next time."""


class FailedError(Exception):
    """The child has logged why."""


def call(function: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
    child = _child()
    assert child.stdin
    assert child.stdout
    try:
        pickle.dump((function, arguments, named), child.stdin)
        child.stdin.flush()
        reply: Result | InputError = pickle.load(child.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        end()
        raise (KilledError if child.returncode < 0 else FailedError)(f"status {child.returncode}") from None
    _own.used_s = time.monotonic()
    if isinstance(reply, InputError):
        raise reply
    return reply


def end() -> None:
    """End this thread's child, if it has one."""
    if child := vars(_own).pop("child", None):
        with contextlib.suppress(BrokenPipeError):
            child.communicate()


def end_if_idle() -> None:
    if time.monotonic() > getattr(_own, "used_s", 0.0) + _IDLE_S:
        end()


def _child() -> "subprocess.Popen[bytes]":
    if not hasattr(_own, "child"):
        command, pipe = [sys.executable, "-P", "-c", _START], subprocess.PIPE
        _own.child = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD)
    child: subprocess.Popen[bytes] = _own.child
    return child


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(calls,), daemon=True).start()
    while True:
        function, arguments, named = calls.get()
        signal.alarm(_LONGEST_S)
        try:
            reply = function(*arguments, **named)
        except InputError as error:
            reply = error
        signal.alarm(0)
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _listen(calls: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes when the parent dies, however it does, and that ends the child in the middle of any call."""
    try:
        with open(sys.stdin.fileno(), "rb", closefd=False) as pipe, contextlib.suppress(EOFError):
            while True:
                calls.put(pickle.load(pipe))
    finally:
        os._exit(1)
