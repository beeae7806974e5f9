"""`learn`, and `estimate` with no model named. The packs are simulated."""

import numpy as np
import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from cellfleet.app.commands import estimate, learn
from cellfleet.estimators.chemistries import parse_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.identify import identify
from cellfleet.vehicle.plant import join
from tests.estimators.faulty import case, outcome
from tests.estimators.lithium.support import RATED_AH, commute, plant


def call(module, *arguments):
    app = typer.Typer()
    app.command()(module.command)
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def write(path, samples, in_series=1):
    columns = samples.time_s, samples.current_a[:, 0], in_series * samples.voltage_v[:, 0]
    pl.DataFrame(dict(zip(("time_s", "current_a", "voltage_v"), columns, strict=True))).write_csv(path)
    return path


@pytest.mark.parametrize(("name", "chemistry"), [("lto", "lto"), ("sodium", "sodium-ion")])
def test_the_new_chemistries_are_found_and_followed(name, chemistry):
    assert identify([case(name)], PackSpec(cells=2, capacity_ah=100)).chemistry == chemistry
    found = outcome(case(name), chemistry)
    assert np.all(np.abs(found.last("soc") - 0.92) < 2 * found.last("soc_sd"))
    assert not found.findings


def test_a_12_v_lfp_block_needs_neither_a_model_nor_a_count_of_cells(tmp_path):
    pack = plant(chemistry="lfp", cells=1, soc=0.9)
    day = join([pack.park(3600), pack.charge(1.0), pack.park(3600), pack.drive(3600), pack.park(3600)])
    log = write(tmp_path / "block.csv", day.samples, in_series=4)
    said = call(estimate, log, "--model", "auto", "--capacity-ah", RATED_AH, "--out-dir", tmp_path / "out")
    last = pl.read_csv(tmp_path / "out/block.csv").row(-1, named=True)
    assert "lfp, 4 cells in series" in said and last["cell"] == 0
    assert last["soc"] == pytest.approx(day.truth.values["soc"][-1, 0], abs=0.05)


def test_a_few_tested_siblings_give_a_shallow_pack_its_health(tmp_path):
    healths, logs = (0.97, 0.88, 0.76, 0.8), []
    for seed, health in enumerate(healths):
        days = commute(plant(seed, cells=1, soh_c=(health, health), soc=0.9), 2)
        logs.append(write(tmp_path / f"van-{seed}.csv", days.samples))
    tests, model = tmp_path / "tests.csv", tmp_path / "van.json"
    rows = (f"{log.name},3600,{health * RATED_AH}\n" for log, health in zip(logs[:3], healths, strict=False))
    tests.write_text("log,time_s,capacity_ah\n" + "".join(rows))
    flags = "--chemistry", "nmc", "--capacity-ah", RATED_AH, "--tests", tests, "--out", model
    call(learn, *logs[:3], *flags)
    assert parse_model(model.read_text()).format_version == 2
    call(estimate, logs[3], "--model", model, "--out-dir", tmp_path / "out")
    last = pl.read_csv(tmp_path / "out/van-3.csv").row(-1, named=True)
    assert last["soh_c"] == pytest.approx(healths[3], abs=0.03)
    assert last["soh_c_sd"] < 0.04
    with pytest.raises(InputError, match=r"none of the logs are named 'van-0\.csv'"):
        call(learn, *logs[1:3], *flags)
    tests.write_text(f"log,time_s,capacity_ah\nC:\\logs\\bu\u0308s.csv,1750032000000,{RATED_AH}\n", "utf-8")
    with pytest.raises(InputError, match="over ten years from the log"):
        call(learn, logs[0].rename(tmp_path / "büs.csv"), *flags)
