"""Kill the backend's processes and cut its connections while vehicles publish; then check that nothing is lost.

python -m benchmarks.speed.faults [--faults 100] [--seed 0] [--broker nats|mosquitto]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from tests.faults.harness import LEARNERS, PACKS, run_faults

_ROUND = 125  # faults on one database: each recompute takes longer as its packs' history grows


def _run_round(engine, count, seed):
    folder = Path(tempfile.mkdtemp(prefix="cellfleet-faults-"))
    print(f"{engine}, seed {seed}: if this fails, the logs stay in {folder}", flush=True)
    packs = PACKS + LEARNERS if seed == 0 else PACKS  # learning doubles a round's time
    outcome = run_faults(folder, engine, count, seed, lambda text: print(text, flush=True), packs)
    shutil.rmtree(folder)
    print(f"{engine}: {dict(outcome.faults)}")
    print(f"  {outcome.samples:,} samples in {outcome.frames:,} frames, each stored once")
    print(f"  {outcome.estimates:,} estimates, all equal to the undisturbed run's")
    for name, count in outcome.messages.items():
        print(f"  pack {name}: {count['stored']:,} of {count['sent']:,} messages stored, {count['held_up']} held up,")
        print("    and the rest sent while the broker or the link to it was down")
    print(f"  {outcome.versions_learned} versions of a type's model were learned")
    print(f"  recovery: median {np.median(outcome.recoveries_s):.1f} s, longest {max(outcome.recoveries_s):.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--broker", choices=["nats", "mosquitto"], action="append", help="default: both")
    arguments = parser.parse_args()
    for engine in arguments.broker or ["nats", "mosquitto"]:
        for number, done in enumerate(range(0, arguments.faults, _ROUND)):
            _run_round(engine, min(_ROUND, arguments.faults - done), arguments.seed + number)


if __name__ == "__main__":
    main()
