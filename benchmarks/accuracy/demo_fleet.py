"""Start the demo on an empty folder, time its history, and set what the API then shows beside the truth.

python -m benchmarks.accuracy.demo_fleet [--cold]
"""

import argparse
import json
import os
import tempfile
import time
from datetime import datetime

import numpy as np
import psutil

from cellfleet.vehicle.demo_fleet import DEMO_DAYS, DEMO_PACKS
from cellfleet.vehicle.fleet import Life
from tests.servers import Server, wait_for

_DAY_S = 86_400


def days_of_history(server):
    """Of each pack, as far as it has been estimated."""
    time.sleep(1)
    start_s = time.time() - DEMO_DAYS * _DAY_S
    latest = {pack["id"]: pack["latest_at"] for pack in server.get("/v1/packs")["items"] if pack["latest_at"]}
    return [
        (datetime.fromisoformat(latest[pack.id]).timestamp() - start_s) / _DAY_S if pack.id in latest else 0
        for pack in DEMO_PACKS
    ]


def time_history(server, began_s):
    marks = {
        "the first history": lambda days: max(days) > 0,
        "some in every pack": lambda days: min(days) > 0,
        "a month in every pack": lambda days: min(days) > 30,
        "all of it": lambda days: min(days) > DEMO_DAYS - 2,
    }
    for name, is_reached in marks.items():
        wait_for(lambda is_reached=is_reached: is_reached(days_of_history(server)), 1800, name)
        print(f"{name}: {time.monotonic() - began_s:.0f} s", flush=True)
    wait_for(lambda: not any(each["learning"] for each in server.get("/v1/types")["items"]), 1800, "learning")
    print(f"the types have learned: {time.monotonic() - began_s:.0f} s")
    for each in server.get("/v1/types")["items"]:
        print(f"  {each['type']}: version {each['version']}. {each['outcome']}")
    spent_s = {name: cpu_s(psutil.Process(pid)) for name, pid in server.children().items()}
    print("CPU seconds:", ", ".join(f"{name} {seconds:.0f}" for name, seconds in spent_s.items()))


def cpu_s(process):
    family = [process, *process.children()] if process.name() == "postgres" else [process]
    return sum(sum(each.cpu_times()[:4]) for each in family)


def compare(server, pack, start_s):
    server.settle({"id": pack.id})
    cells = server.get(f"/v1/packs/{pack.id}/cells", beliefs=True)["items"]
    truth = Life(pack, start_s).until(datetime.fromisoformat(cells[0]["time"]).timestamp() + 1e-3).truth.values
    errors = {name: 100 * (np.array([cell[name] for cell in cells]) - truth[name][-1]) for name in ("soc", "soh_c")}
    alerts = server.get("/v1/alerts", pack=pack.id)["items"]
    print(
        f"{pack.id:14} SOC {errors['soc'].mean():+.1f}, SOH_C {errors['soh_c'].min():+.1f} to"
        f" {errors['soh_c'].max():+.1f} (sd {100 * np.median([cell['soh_c_sd'] for cell in cells]):.1f}) points;"
        f" faults {[(fault.kind, fault.cell) for fault in pack.faults]};"
        f" {len(alerts)} alert(s), open {[(each['kind'], each['cell']) for each in alerts if not each['ended_at']]},"
        f" ended {sorted({each['kind'] for each in alerts if each['ended_at']})}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cold", action="store_true", help="with no compiled kernels, as on a new machine")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.cold:
            os.environ["NUMBA_CACHE_DIR"] = folder
        began_s = time.monotonic()
        with Server(folder, "demo", workers="") as server:
            time_history(server, began_s)
            start_s = json.loads((server.data_dir / "vehicles/simulation.json").read_text())["start_s"]
            for pack in DEMO_PACKS:
                compare(server, pack, start_s)
        print(server.log.read_text().partition("finds the data again.")[2])


if __name__ == "__main__":
    main()
