"""The command line as a user runs it, without the seconds that a new Python spends on imports."""

import contextlib
import io
import logging
import os
import signal
import subprocess
import sys
from unittest import mock

from cellfleet.app import cli

# The others read standard input, start children or change the process for good. The guides' test starts real ones.
_CAN_SHARE_A_PROCESS = {"battery-type", "circuit", "dcr", "fit", "import", "predict-rest", "replay", "simulate"}


def run_command(*arguments, check=True, env=None, **options):
    words, env = list(map(str, arguments)), env or {}
    if words[0] in _CAN_SHARE_A_PROCESS and not options:
        done = _in_this_process(words, env)
    else:
        command = [sys.executable, "-m", "cellfleet", *words]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | env, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def _in_this_process(words, env):
    out, errors, status, log = io.StringIO(), io.StringIO(), 0, logging.getLogger("cellfleet")
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.getsignal(number))
        stack.callback(log.setLevel, log.level)
        stack.enter_context(mock.patch.object(log, "handlers", []))
        stack.enter_context(mock.patch.dict(os.environ, env))
        stack.enter_context(mock.patch.multiple(sys, argv=["cellfleet", *words], stdout=out, stderr=errors))
        try:
            cli.main()
        except SystemExit as ending:
            status = ending.code or 0
    return subprocess.CompletedProcess(words, status, out.getvalue(), errors.getvalue())
