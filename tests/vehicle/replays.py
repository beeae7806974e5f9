"""Sets what a replayed log gives over REST beside what `cellfleet estimate` gives on the file."""

import subprocess
import sys

import numpy as np
import polars as pl

from cellfleet.store.arrays import kept_bits
from tests.servers import DAY_S, clean_environment

FIELDS = ("soc", "soc_sd", "soh_c", "soh_c_sd", "soh_r", "soh_r_sd")
_START = "2025-06-16T00:00:00Z"  # DAY_S
_CSV_ROUNDING, _JSON_ROUNDING = 1e-5, 5e-5


def replay_and_estimate(server, log, pack_id, model, capacity_ah, folder):
    """Each field as (times, cells), first from REST and then from the file. Both also hold `time_s`."""
    flags = [log, "--model", model, "--capacity-ah", str(capacity_ah), "--start", _START]
    for arguments in (
        ["replay", *flags, "--pack", pack_id],
        ["estimate", *flags, "--every-s", "30", "--out-dir", folder / "estimates"],
    ):
        command = [sys.executable, "-m", "cellfleet", *arguments]
        subprocess.run(command, env=clean_environment() | server.env, check=True)
    table = pl.read_csv(folder / "estimates" / log.name.removesuffix(".gz"), columns=["time_s", "cell", *FIELDS])
    pack = server.settle({"id": pack_id}, timeout_s=900)
    from_file = {name: table[name].to_numpy().reshape(-1, pack["cells"]) for name in ("time_s", *FIELDS)}
    rows = len(from_file["time_s"])
    assert from_file["time_s"][0, 0] >= DAY_S
    served = every_cell(server, pack)
    assert len(served["time_s"]) - rows in (0, 1), "REST adds only the newest sample to those of each 30 s"
    return {name: values[:rows] for name, values in served.items()}, from_file


def every_cell(server, pack):
    histories = [server.history(pack, cell, beliefs=True) for cell in range(1, pack["cells"] + 1)]
    return {name: np.column_stack([each[name] for each in histories]) for name in ("time_s", *FIELDS)}


def assert_equal_within_rounding(served, from_file):
    np.testing.assert_allclose(served["time_s"], from_file["time_s"], rtol=0, atol=1e-3)
    for name in FIELDS:
        rounding = 2.0 ** -kept_bits(name) + _JSON_ROUNDING
        np.testing.assert_allclose(served[name], from_file[name], rounding, _CSV_ROUNDING, err_msg=name)
