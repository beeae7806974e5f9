import json

import numpy as np
import pytest

from cellfleet.estimators.chemistries import parse_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.lithium import builtin
from cellfleet.vehicle.plant import Climate
from tests.estimators.lithium.support import RATED_AH, commute, fitted, laboratory, one_cell, plant, track, truth_at


def soc_errors(model, **design):
    days = commute(plant(soc=0.9, **design), 2)
    history, _ = track(days.samples, model)
    return history.values["soc"] - truth_at(days, history, "soc"), history.values["soc_sd"]


def test_a_fit_follows_its_logs_and_survives_its_file():
    model, report = fitted()
    assert max(trace.rmse_v for trace in report.traces) < 0.006
    assert parse_model(model.model_dump_json()) == model
    assert not model.generic and model.rest is not None


def test_a_slow_test_alone_gives_a_usable_model_that_admits_its_gaps():
    model, report = fit_model([laboratory()["slow_25C"]], "nmc", RATED_AH)
    assert any("resistances" in sentence for sentence in report.undetermined)
    assert model.resistance_sd > 5 * fitted()[0].resistance_sd
    error, sd = soc_errors(model, climate=Climate(10))
    assert np.sqrt(np.mean(error**2)) < 0.025
    assert np.mean(np.abs(error) < 2 * sd) > 0.85


def test_a_slow_test_with_an_offset_does_not_stretch_the_curve():
    log = laboratory()["slow_25C"]
    current_a = log.current_a - 0.08 * np.abs(log.current_a)
    model, report = fit_model(
        [Samples(log.time_s, current_a, log.voltage_v, log.temperature_c)], "nmc", 1.08 * RATED_AH
    )
    assert any("offset" in sentence for sentence in report.undetermined)
    empty_soc = np.interp(3.3, model.ocv.voltage_v, model.ocv.soc)
    true_empty_soc = np.interp(3.3, fitted()[0].ocv.voltage_v, fitted()[0].ocv.soc)
    assert 1.08 * (1 - empty_soc) == pytest.approx(1 - true_empty_soc, abs=0.03)


def test_the_order_of_the_logs_does_not_matter():
    logs = list(laboratory().values())
    model = fit_model(logs[::-1], "nmc", RATED_AH)[0]
    assert model.ocv.voltage_v == pytest.approx(fitted()[0].ocv.voltage_v, abs=1e-4)
    np.testing.assert_allclose(model.surfaces.series_ohm_ah, fitted()[0].surfaces.series_ohm_ah, rtol=0.01)


def test_a_packs_everyday_log_can_be_fitted_without_a_full_charge():
    model, report = fit_model([commute(plant(seed=5, soc=0.9), 2).samples], "nmc", RATED_AH)
    assert any("full" in sentence for sentence in report.undetermined)
    error, sd = soc_errors(model)
    assert np.sqrt(np.mean(error**2)) < 0.05
    assert np.mean(np.abs(error) < 2 * sd) > 0.85


def test_a_stated_capacity_that_the_logs_contradict_does_not_move_empty():
    model, report = fit_model([laboratory()["slow_25C"]], "nmc", 1.15 * RATED_AH)
    assert any("The logs show" in sentence for sentence in report.undetermined)
    assert np.sqrt(np.mean(soc_errors(model)[0] ** 2)) < 0.025


@pytest.mark.parametrize(
    ("scale", "chemistry", "cause"),
    [(-1, "nmc", "reversed"), (0.001, "nmc", "move only"), (10, "nmc", "times the capacity"), (1, "lfp", "lfp")],
)
def test_logs_that_cannot_be_right_are_refused_with_the_cause(scale, chemistry, cause):
    log = laboratory()["slow_25C"]
    with pytest.raises(InputError, match=cause):
        fit_model([Samples(log.time_s, scale * log.current_a, log.voltage_v, log.temperature_c)], chemistry, RATED_AH)


def test_a_log_without_valid_readings_is_refused():
    with pytest.raises(InputError, match="at least 50 rows"):
        fit_model([one_cell(np.arange(500), -1, 65.535)], "nmc", 3)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (("ocv", "voltage_v"), [4.0, 3.0], "strictly rising"),
        (("ocv", "soc"), [0, 1], "equally long"),
        (("surfaces", "lag_120s_h"), [[0.1]], "a row per temperature"),
        (("surfaces", "temperature_c"), [25], "temperature_c"),
    ],
)
def test_a_malformed_model_file_is_refused(place, value, cause):
    model = builtin("nmc").model_dump()
    model[place[0]][place[1]] = value
    with pytest.raises(InputError, match=cause):
        parse_model(json.dumps(model))


def test_the_command_writes_a_model_and_a_plot_and_names_what_is_open(cellfleet, tmp_path):
    log, path = laboratory()["slow_25C"], tmp_path / "slow $x^$.csv"
    columns = np.column_stack([log.time_s, log.current_a, log.voltage_v])
    np.savetxt(path, columns, "%.4f", ",", header="time_s,current_a,voltage_v", comments="")
    out = tmp_path / "new/cell.json"
    done = cellfleet("fit", path, "--chemistry", "NMC", "--capacity-ah", RATED_AH, "--out", out)
    assert parse_model(out.read_text()).capacity_ah == RATED_AH
    assert (tmp_path / "new/cell.residuals.png").read_bytes().startswith(b"\x89PNG")
    assert "mV" in done.stdout and "The resistances" in done.stdout

    refused = cellfleet("fit", path, "--chemistry", "nmc", "--capacity-ah", RATED_AH, "--out", path, check=False)
    assert "would be overwritten" in refused.stderr
