"""Runs `cellfleet unit` while a log is played on python-can's virtual bus, which exists only within a process.

Usage: play_bus.py LOG ARGUMENTS... It ends the unit as systemd would, and fails if the unit sent a frame.
"""

import os
import signal
import sys
import threading
import time

import can
from can.interfaces import virtual

from cellfleet.app.cli import main


def play(log):
    while not virtual.channels.get("car"):
        time.sleep(0.05)
    (waiting,) = virtual.channels["car"]
    with can.Bus("car", "virtual", preserve_timestamps=True) as bus:
        for frame in can.LogReader(log):
            bus.send(frame)
        while not waiting.empty():
            time.sleep(0.05)
        if bus.recv(0.2):
            os._exit(9)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=play, args=[sys.argv.pop(1)], daemon=True).start()
    sys.argv += ["--can-interface", "virtual", "--can-channel", "car"]
    main()
