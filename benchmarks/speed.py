"""Every speed, disk and memory figure of the backend, with all of it on this machine and fsync on.

python -m benchmarks.speed [live backlog history estimator reuse] [--vehicles 300 1000 3000] [--minutes 10]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import speed_backlog, speed_history, speed_live

_OWN_SCRIPTS = {"estimator": "estimator_speed", "reuse": "reuse_candidates"}
PARTS = ("live", "backlog", "history", *_OWN_SCRIPTS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--vehicles", type=int, nargs="+", default=[300, 1000, 3000])
    parser.add_argument("--minutes", type=float, default=10, help="of live load for the largest fleet")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    print(f"{os.cpu_count()} cores; all telemetry is simulated", flush=True)
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # /tmp may be in memory
        for part in arguments.parts or PARTS:
            print(f"\n== {part}", flush=True)
            if part == "live":
                for vehicles in arguments.vehicles:
                    minutes = arguments.minutes if vehicles == max(arguments.vehicles) else min(2, arguments.minutes)
                    speed_live.measure(Path(folder) / f"live-{vehicles}", vehicles, minutes)
            elif part in ("backlog", "history"):
                (speed_backlog if part == "backlog" else speed_history).measure(Path(folder) / part)
            else:
                subprocess.run([sys.executable, "-m", f"benchmarks.{_OWN_SCRIPTS[part]}"], check=True)


if __name__ == "__main__":
    main()
