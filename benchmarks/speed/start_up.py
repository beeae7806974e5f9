"""How long commands take to start, once their source and kernels are compiled.

python -m benchmarks.speed.start_up [--rounds 5]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.estimator_speed import filterpy_rate
from tests.drives import days_of_use

_ROWS = 160
_BASELINE = "import numpy"
_SERVICES = ("worker", "receiver", "api", "broker")


def _commands(folder):
    samples, log = days_of_use(1)[:_ROWS], folder / "log.csv"
    header = ",".join(["time_s", "current_a", *(f"cell_{cell}_v" for cell in range(1, samples.cells + 1))])
    table = np.column_stack([samples.time_s, samples.current_a, samples.voltage_v])
    np.savetxt(log, table, "%.3f", ",", header=header, comments="")
    estimate = ["estimate", log, "--model", "nmc", "--capacity-ah", "50", "--out-dir", folder / "estimates"]
    return {
        _BASELINE: ["-c", _BASELINE],
        "cellfleet --help": ["-m", "cellfleet", "--help"],
        f"cellfleet estimate, {_ROWS} rows": ["-m", "cellfleet", *estimate],
        # A command's own help loads all that the command imports, and needs no database.
        **{f"cellfleet {name} --help": ["-m", "cellfleet", name, "--help"] for name in _SERVICES},
    }


def _processor_and_wall_s(arguments):
    def clocks_s():
        return np.array([sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()])

    began_s = clocks_s()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return clocks_s() - began_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        commands = _commands(Path(folder))
        times_s = [[_processor_and_wall_s(each) for each in commands.values()] for _ in range(1 + rounds)]
    medians_s = dict(zip(commands, np.median(times_s[1:], axis=0), strict=True))  # the first round compiles
    print(f"filterpy: {filterpy_rate():,.0f} cell-samples/s; medians of {rounds} rounds")
    print(f"{'':30}{'processor':>10}{'wall':>9}  processor time over numpy's")
    for name, (processor_s, wall_s) in medians_s.items():
        print(f"{name:30}{processor_s:8.2f} s{wall_s:7.2f} s  {processor_s / medians_s[_BASELINE][0]:.1f}")


if __name__ == "__main__":
    main()
