"""Kill the backend's processes and cut its connections while units publish; then check that nothing is lost.

python -m benchmarks.speed.faults [--faults 100] [--seed 0] [--broker nats|mosquitto]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from tests.faults.harness import run_faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--broker", choices=["nats", "mosquitto"], action="append", help="default: both")
    arguments = parser.parse_args()
    for engine in arguments.broker or ["nats", "mosquitto"]:
        folder = Path(tempfile.mkdtemp(prefix="cellfleet-faults-"))
        print(f"{engine}: if this fails, the logs stay in {folder}", flush=True)
        outcome = run_faults(folder, engine, arguments.faults, arguments.seed, lambda text: print(text, flush=True))
        shutil.rmtree(folder)
        print(f"{engine}: {dict(outcome.faults)}")
        print(f"  {outcome.samples:,} samples in {outcome.frames:,} frames, each stored once")
        print(f"  {outcome.estimates:,} estimates, all equal to the undisturbed run's")
        print(f"  recovery: median {np.median(outcome.recoveries_s):.1f} s, longest {max(outcome.recoveries_s):.1f} s")


if __name__ == "__main__":
    main()
