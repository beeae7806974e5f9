"""Every speed, disk and memory figure of the backend, with all of it on this machine and fsync on.

python -m benchmarks.speed [PART...] [--vehicles 300 1000 3000] [--minutes 10] [--months 1 3 10 12]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.speed import backlog, credentials, history, live


def _script(name):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)


PARTS = {
    "live": lambda folder, asked: live.measure(folder, asked.vehicles, asked.minutes),
    "backlog": lambda folder, _: backlog.measure(folder),
    "disk": lambda folder, _: backlog.measure_disk(folder),
    "history": lambda folder, asked: history.measure(folder, asked.months),
    "credentials": lambda folder, asked: credentials.measure(folder, asked.vehicles),
    "estimator": lambda *_: _script("estimator_speed"),
    "start-up": lambda *_: _script("speed.start_up"),
    "reuse": lambda *_: _script("speed.reuse_candidates"),
    "pages": lambda *_: _script("speed.fleet_pages"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--vehicles", type=int, nargs="+", default=[300, 1000, 3000])
    parser.add_argument("--minutes", type=float, default=10, help="of live load for each size of fleet")
    parser.add_argument("--months", type=int, nargs="+", default=[1, 3, 10, 12], help="of history")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if arguments.minutes < 1:
        parser.error("--minutes must be at least 1")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    print(f"{os.cpu_count()} cores; all telemetry is simulated", flush=True)
    for part in arguments.parts or PARTS:
        print(f"\n== {part}", flush=True)
        with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # /tmp may be in memory
            PARTS[part](Path(folder), arguments)


if __name__ == "__main__":
    main()
