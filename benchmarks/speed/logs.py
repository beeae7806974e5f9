"""Time and memory of the log reader as files grow, and how soon it refuses a bomb. The files are made up.

    python -m benchmarks.speed.logs [--rows 40000]

Each reading runs in a process of its own. Times are CPU seconds, without starting Python.
"""

import argparse
import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import stream_log

CELLS = 96


def write_log(path: Path, rows: int, shuffled: bool) -> None:
    random = np.random.default_rng(0)
    times_s = random.permutation(rows) if shuffled else np.arange(rows)
    with path.open("wb") as file:
        for start in range(0, rows, 10_000):
            time_s = times_s[start : start + 10_000]
            columns = {"time_s": time_s, "current_a": random.normal(0, 50, len(time_s))}
            columns |= {f"cell_{cell + 1:03}_v": random.uniform(3.5, 4, len(time_s)) for cell in range(CELLS)}
            pl.DataFrame(columns).write_csv(file, include_header=not start, float_precision=3)


def write_bombs(folder: Path) -> dict[str, Path]:
    """Each expands to 200 MB or more."""
    names = ("gzip bomb", "XLSX bomb", "Parquet bomb", "Parquet bomb of lists", "endless line")
    bombs = {name: folder / name for name in names}
    bombs["gzip bomb"].write_bytes(gzip.compress(b"time_s,current_a,voltage_v\n") + gzip.compress(b"0" * 10**7) * 100)
    with zipfile.ZipFile(bombs["XLSX bomb"], "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<a>" * 70_000_000)
    ones = pl.repeat(1, 35_000_000, dtype=pl.Int8)
    pl.select(time_s=ones, current_a=ones, voltage_v=ones).write_parquet(bombs["Parquet bomb"])
    listed = pl.select(time_s=pl.int_range(1000), current_a=1, cell_voltages=pl.lit([3.912] * 1000))
    pl.concat([listed] * 100, rechunk=False).write_parquet(bombs["Parquet bomb of lists"], row_group_size=1000)
    bombs["endless line"].write_bytes(b"[" * 200_000_000)
    return bombs


def cpu_s() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def read_here(reader: str, path: Path) -> None:
    started_s = cpu_s()
    try:
        rows = len(pl.read_csv(path)) if reader == "polars" else sum(map(len, stream_log(path)))
    except InputError:
        rows = None
    # Unlike ru_maxrss, this is not inherited from the parent.
    peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps([rows, cpu_s() - started_s, peak_kb / 1000]))


def measure(reader: str, path: Path) -> tuple[int | None, float, float]:
    command = [sys.executable, "-m", "benchmarks.speed.logs", "--read", reader, str(path)]
    return tuple(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000)
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        return read_here(arguments.read[0], Path(arguments.read[1]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for shuffled in (False, True):
            results = []
            for rows in (arguments.rows, 10 * arguments.rows):
                write_log(path, rows, shuffled)
                read, seconds, peak_mb = measure("cellfleet", path)
                assert read == rows
                _, bare_s, bare_mb = measure("polars", path)
                results.append((seconds, peak_mb))
                print(
                    f"{'shuffled' if shuffled else 'in order'}, {rows:,} rows, {path.stat().st_size / 1e6:.0f} MB: "
                    f"{seconds / bare_s:.1f} times polars.read_csv's time, {peak_mb / bare_mb:.2f} times its memory"
                )
            print(
                "  ten times the rows: {:.1f} times the time, {:.2f} times the memory".format(
                    *np.divide(*results[::-1])
                )
            )
        write_log(path, arguments.rows, shuffled=False)
        _, honest_s, _ = measure("cellfleet", path)
        for name, bomb in write_bombs(Path(folder)).items():
            read, seconds, _ = measure("cellfleet", bomb)
            outcome = "refused" if read is None else "READ"
            print(f"{name}: {outcome} in {seconds / honest_s:.1f} times the smaller log's time")
    return None


if __name__ == "__main__":
    main()
