"""Short versions of `benchmarks/accuracy/lead_acid.py`."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from benchmarks.accuracy.pybamm_battery import Battery
from benchmarks.accuracy.pybamm_duty import CAPACITY_AH, FIVE_POINTS, bench_discharge, measure_dcr, start_stop
from cellfleet.estimators.chemistries import parse_model
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.lead_acid.dcr import calibrate, modelled_ohm
from cellfleet.estimators.lead_acid.fit import fit
from tests.estimators.lead_acid.scripts import cranks_of, last, run, steady, tracker


@pytest.fixture(scope="module")
def bench():
    return bench_discharge(pauses=3)


@pytest.fixture(scope="module")
def model(bench):
    return calibrate(fit([bench], CAPACITY_AH)[0], [measure_dcr(*point) for point in FIVE_POINTS])


@pytest.fixture(scope="module")
def drive():
    """Twenty minutes in town, then twelve hours parked, all read 0.5 A high."""
    return start_stop(Battery(CAPACITY_AH, 0.7), 1200, offset_a=0.5, park_s=12 * 3600)


def test_the_bench_battery_has_the_capacity_that_it_claims(model):
    assert (model.measured_capacity, model.capacity_hours) == pytest.approx((1, 5), rel=0.01)
    assert parse_model(model.model_dump_json()) == model


def test_five_points_give_the_rest_of_the_table_within_10_percent(model):
    others = [measure_dcr(*point) for point in product((0.1, 0.3, 0.6, 0.9), (-18.0, 25.0), (1.0, 0.6))]
    np.testing.assert_allclose(modelled_ohm(model, others), [point.dcr_ohm for point in others], rtol=0.1)


@pytest.mark.parametrize("start_error", [-0.3, 0.3])
def test_a_start_error_goes_in_3_minutes_and_an_offset_never_builds_up(model, drive, start_error):
    following = tracker(model)
    state = following.start() | {"cells": following.estimator.start(drive.soc[0] + start_error)}
    estimates = following.advance(state, drive.samples, drive.captures, every_s=0)
    counted = np.trapezoid(drive.samples.current_a[:, 0], drive.samples.time_s) / 3600 / CAPACITY_AH
    assert drive.soc[0] + counted - drive.soc[-1] > 0.09
    assert np.abs(estimates.values["soc"][:, 0] - drive.soc)[estimates.time_s >= 180].max() < 0.05


def test_restarts_from_a_load_show_a_new_battery_as_new(model, drive):
    assert last(run(drive.samples, captures=drive.captures, model=model), "soh_r") == pytest.approx(1, abs=0.04)


def test_each_dip_is_predicted_from_the_cranks_before(model, drive):
    cranks = cranks_of(run(drive.samples, captures=drive.captures, model=model))
    assert len(cranks) == len(drive.captures) > 8
    assert max(abs(crank["lowest_v"] - crank["predicted_lowest_v"]) for crank in cranks[1:]) < 0.15


def test_deep_cycles_give_the_capacity_of_an_aged_battery_without_cranks(model):
    battery = Battery(CAPACITY_AH, health=0.7)
    for _ in range(2):
        battery.hold(0, 1800, step_s=60)
        battery.hold(-8.4, 0.97 * 5 * 3600, step_s=60)
        battery.hold(0, 1800, step_s=60)
        battery.hold(8.4, 0.97 * 5 * 3600, step_s=60)
    estimates = run(battery.log().samples, model=model)
    assert last(estimates, "soh_c") == pytest.approx(0.7, abs=0.04)
    assert last(estimates, "soh_c_evidence") == last(estimates, "soh_r_evidence") == Evidence.SUFFICIENT
    assert abs(last(estimates, "soh_r") - 1.25) < 2 * last(estimates, "soh_r_sd")


def test_without_a_rating_the_capacity_is_found_but_not_the_health(bench):
    small = replace(bench, current_a=bench.current_a / 3)
    estimates = run(small, capacity_ah=None, construction="valve-regulated")
    assert last(estimates, "capacity_ah") == pytest.approx(20, rel=0.12)
    assert (last(estimates, "soh_c"), last(estimates, "soh_c_evidence")) == (1, Evidence.NO_RATING)


def test_fit_finds_the_nominal_voltage_and_a_capacity_above_the_rating(bench):
    model, report = fit([replace(bench, voltage_v=2 * bench.voltage_v)], 50)
    assert (model.nominal_voltage_v, model.voltage_min_v, model.capacity_ah) == (24, 21, 50)
    assert model.measured_capacity == pytest.approx(1.2, rel=0.01)
    assert report.traces[0].rmse_v < 0.02
    assert any("no cranks" in sentence for sentence in report.undetermined)


def test_fit_calibrates_the_table_from_cranks_in_the_logs(bench):
    """The log of cranks is never full or empty, so its SOC comes from its rests."""
    battery = Battery(CAPACITY_AH, 0.85)
    for _ in range(4):
        battery.hold(0, 1800, step_s=60)
        battery.hold(0, 1, step_s=0.1)
        battery.hold(-180, 0.8, step_s=0.1)
        battery.hold(0, 1, step_s=0.1)
        battery.hold(-12, 3000, step_s=60)
    model, _ = fit([bench, battery.log().samples], CAPACITY_AH)
    point = measure_dcr(0.6, 25.0, 1.0)
    assert model.dcr.points == 4
    assert modelled_ohm(model, [point])[0] == pytest.approx(point.dcr_ohm, rel=0.05)


@pytest.mark.parametrize(
    ("spoil", "capacity_ah", "message"),
    [
        (lambda log: replace(log, current_a=-log.current_a), 60, "positive current"),
        (lambda log: replace(log, voltage_v=log.voltage_v / 3.3), 60, "no 12, 24 or 36 V"),
        (lambda log: replace(log, voltage_v=log.voltage_v * np.nan), 60, "no valid voltage"),
        (lambda log: log, 6, "check the capacity"),
        (lambda log: merge([steady(0, 7200, -5, 12.3)]), 60, "nowhere known"),
        (lambda log: log[:1], 60, "too little discharge"),
    ],
)
def test_fit_refuses_logs_that_it_cannot_use(bench, spoil, capacity_ah, message):
    with pytest.raises(InputError, match=message):
        fit([spoil(bench)], capacity_ah)
