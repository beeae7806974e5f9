"""`estimate`, `inspect`, `import` and `export`. Most run in this process, which has the kernels loaded."""

import gzip
import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from cellfleet.app.cli import app
from cellfleet.app.commands import estimate
from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.contract import CORE_FIELDS
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import read_log
from tests.estimators.small_drive import log_text, small_drive
from tests.ingest.logs.sample import assert_same
from tests.servers import DAY_S

DRIVE = small_drive(start_s=DAY_S)


def run(*arguments, env=None):
    result = CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "a.csv.gz"
    path.write_bytes(gzip.compress(log_text(DRIVE).encode()))
    return path


@pytest.mark.parametrize("every_s", [0, 60])
def test_estimate_writes_the_trackers_beliefs_for_each_sample_and_cell(log, tmp_path, monkeypatch, every_s):
    monkeypatch.setattr(estimate, "_CELL_SAMPLES_AT_ONCE", 100)
    run("estimate", log, "--model", "nmc", "--capacity-ah", 50, "--every-s", every_s, "--out-dir", tmp_path / "out")
    table = pl.read_csv(tmp_path / "out/a.csv")
    tracker = Tracker(builtin_model("nmc"), PackSpec(cells=3, capacity_ah=50))
    expected = tracker.advance(tracker.start(), DRIVE, every_s=every_s)
    assert table.columns == ["time_s", "cell", *CORE_FIELDS]
    assert table.select("time_s", "cell").rows() == [(time_s, cell) for time_s in expected.time_s for cell in (1, 2, 3)]
    for name in CORE_FIELDS:
        np.testing.assert_allclose(table[name], expected.values[name].ravel(), rtol=5.1e-5)


def test_estimate_takes_a_model_file_and_warns_of_a_reversed_sign(log, tmp_path):
    (model := tmp_path / "model.json").write_text(builtin_model("nmc").model_dump_json())
    done = run("estimate", log, "--model", model, "--current-sign", -1, "--all-fields", "--out-dir", tmp_path)
    assert "sign looks reversed" in done.stderr
    assert "discharge_power_30s_w" in pl.read_csv(tmp_path / "a.csv").columns


def test_estimate_overwrites_no_log_and_no_other_output(log, tmp_path):
    (twin := tmp_path / "a.csv").write_text(log_text(DRIVE))
    with pytest.raises(InputError, match="would both be written"):
        run("estimate", log, twin, "--model", "nmc", "--out-dir", tmp_path / "out")
    with pytest.raises(InputError, match="would be overwritten"):
        run("estimate", twin, "--model", "nmc", "--out-dir", tmp_path)


def test_estimate_leaves_no_file_when_no_voltage_fits_the_model(tmp_path):
    (log := tmp_path / "a.csv").write_text(log_text(small_drive(full_v=12.6)))
    with pytest.raises(InputError, match="those of a 12 V battery"):
        run("estimate", log, "--model", "nmc", "--out-dir", tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


def test_inspect_takes_a_mapping_file_that_flags_override(tmp_path):
    (log := tmp_path / "log.txt").write_text("when;load;u_a;u_b\n0;1500;3,7;3,8\nEnd\n")
    (mapping := tmp_path / "map.toml").write_text(
        'time = "when"\ncurrent = "load"\nvoltage = "u_*"\ncurrent-unit = "A"'
    )
    flags = ("--mapping", mapping, "--current-unit", "mA", "--positive", "discharge")
    shown = json.loads(run("inspect", log, *flags, "--json").stdout)
    assert (shown["cells"], shown["readings"]["current_a"]["lowest"]) == (2, -1.5)
    assert "without a readable time, left out: 1, the first in row 3 ('End')" in run("inspect", log, *flags).stdout


def test_a_bad_log_ends_the_command_with_one_line(cellfleet, tmp_path):
    (log := tmp_path / "log.csv").write_text("Date,current_a,voltage_v\n01/02/2024 10:00,1,3.7\n")
    done = cellfleet("inspect", log, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "--date-order" in done.stderr


def test_import_enrols_stores_and_export_gives_it_back(server, log, tmp_path):
    with pytest.raises(InputError, match="give --model"):
        run("import", log, "--pack", "imported-log", env=server.env)
    for _ in range(2):
        assert "300 samples" in run("import", log, "--pack", "imported-log", "--model", "nmc", env=server.env).stdout
    assert server.settle({"id": "imported-log"})["samples_stored"] == 300
    out = tmp_path / "back.csv"
    run("export", "telemetry", "--pack", "imported-log", "--out", out, "--to", "2025-06-16T00:01:00Z", env=server.env)
    assert_same(read_log(out), DRIVE[:13])
    with pytest.raises(InputError, match="there is no cell 4"):
        run("export", "bdf", "--pack", "imported-log", "--cell", 4, "--out", out, env=server.env)
    assert_same(read_log(out), DRIVE[:13])


@pytest.mark.parametrize(("folder", "model"), [("packs", "nmc"), ("lead_acid", "lead-acid")])
def test_every_measured_vehicle_log_gives_finite_estimates(data_dir, tmp_path, folder, model):
    logs = sorted((data_dir / folder).glob("*.csv.gz"))
    run("estimate", *logs, "--model", model, "--every-s", 600, "--out-dir", tmp_path)
    assert len(logs) >= 3
    for log in logs:
        assert np.isfinite(pl.read_csv(tmp_path / log.stem, infer_schema_length=None).to_numpy()).all()
