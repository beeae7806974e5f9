import json

import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.rest.learn import learn_priors
from tests.estimators.rest.curves import log_of


def cell_v(time_s):
    return 3.7 - 0.02 * np.exp(-time_s.clip(0) / 100) - 0.04 * np.exp(-time_s.clip(0) / 5000)


@pytest.fixture
def log(tmp_path):
    """Two cells, of which the second is never read, that rest for ten minutes."""
    time_s = np.arange(-100.0, 601)
    rows = [f"{t + 100},{-3 * (t < 0)},{v:.5f},65.535,25" for t, v in zip(time_s, cell_v(time_s), strict=True)]
    path = tmp_path / "pack.csv"
    path.write_text("\n".join(["time_s,current_a,cell_001_v,cell_002_v,temp_1_c", *rows]))
    return path


def test_a_line_per_log_and_cell_from_a_models_own_priors(cellfleet, log, tmp_path):
    time_s = np.arange(-100.0, 40_000, 10)
    priors = learn_priors([log_of(time_s, -3.0 * (time_s < 0), cell_v(time_s))], "nmc", 3.0)
    model = tmp_path / "model.json"
    model.write_text(builtin_model("nmc").model_copy(update={"rest": priors}).model_dump_json())
    printed = cellfleet("predict-rest", log, log, "--model", model, "--after-s", 5000).stdout
    lines = [json.loads(line) for line in printed.splitlines()]
    assert [line["cell"] for line in lines] == [1, 2, 1, 2]
    assert (lines[0]["started_s"], lines[0]["rested_s"]) == (100, 600)
    assert lines[0]["voltage_v"] == pytest.approx(3.7 - 0.04 / np.e, abs=0.003)
    assert lines[0]["ocv_v"] == pytest.approx(3.7, abs=0.005)
    assert lines[1]["ocv_v"] is None
    assert "no valid reading" in lines[1]["warning"]


def test_a_log_that_ends_under_load_is_named(cellfleet, log):
    log.write_text(log.read_text() + "\n701,-3,3.6,3.6,25")
    done = cellfleet("predict-rest", log, "--chemistry", "nmc", "--after-s", 60, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "pack.csv: the log does not end in a rest" in done.stderr
