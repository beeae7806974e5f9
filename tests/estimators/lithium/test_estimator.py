import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.estimators.core.contract import CORE_FIELDS, Evidence, RestReading
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.health.estimator import LithiumEstimator
from cellfleet.estimators.lithium import builtin
from cellfleet.estimators.lithium.layout import BLOCK, SOC
from cellfleet.vehicle.plant import Climate, Sensors, join
from tests.estimators.lithium.support import RATED_AH, commute, fitted, one_cell, plant, track

CHEMISTRIES = ("nmc", "nca", "lfp", "lco", "lmo", "lto", "sodium-ion")


@given(st.sampled_from(CHEMISTRIES), st.sampled_from([None, 0.001, 50, 100_000]), st.integers(0, 10**6))
def test_any_readings_give_finite_beliefs(chemistry, capacity_ah, seed):
    random, rows = np.random.default_rng(seed), 400

    def wild(low, high):
        values = np.repeat(random.uniform(low, high, rows), random.integers(1, 9))[:rows]
        return np.where(random.random(rows) < 0.1, np.nan, values)

    time_s = np.cumsum(10 ** random.uniform(-3, random.choice([0, 2, 7]), rows))
    size_a = (capacity_ah or 60) * random.choice([0, 0.01, 1, 100])
    log = one_cell(time_s, size_a * wild(-1, 1), wild(1, 4.8), wild(-60, 100))
    history, belief = track(log, builtin(chemistry), every_s=0, capacity_ah=capacity_ah)
    assert set(CORE_FIELDS) <= set(belief) <= set(history.values)
    for name in set(belief) - {"current_a", "voltage_v", "temperature_c"}:
        values = history.values[name]
        assert np.isfinite(values).all(), name
        assert name == "current_offset_a" or values.min() >= 0, name
    assert history.values["soc"].max() <= 1
    for way in ("charge", "discharge"):
        for quantity in ("current_{}s_a", "power_{}s_w"):
            by_horizon = [history.values[f"{way}_{quantity.format(seconds)}"] for seconds in (2, 10, 30)]
            assert np.diff(by_horizon, axis=0).max() <= 0


def _after_one_loaded_sample():
    estimator = LithiumEstimator(fitted()[0], PackSpec(cells=1))
    state = estimator.start()
    estimator.advance(state, one_cell([0], -RATED_AH, 3.7), np.array([False]))
    return estimator, state


def _reading(ocv_v, sd_v, started_s=0.0):
    return RestReading(0, started_s, 600.0, np.array([ocv_v]), np.array([sd_v]))


def test_a_rests_prediction_pulls_the_soc_to_it():
    estimator, state = _after_one_loaded_sample()
    before = estimator.believe(state)
    estimator.absorb_rest(state, _reading(before["ocv_v"][0] + 0.03, 0.003))
    after = estimator.believe(state)
    assert after["ocv_v"] == pytest.approx(before["ocv_v"] + 0.03, abs=0.005)
    assert after["soc"] > before["soc"] + 0.015
    assert after["soc_sd"] < before["soc_sd"] / 2


def test_readings_of_one_rest_count_once():
    estimator, state = _after_one_loaded_sample()
    estimator.absorb_rest(state, _reading(3.8, 0.02))
    once = estimator.believe(state)
    for reading in (_reading(3.8, 0.02), _reading(np.nan, np.nan)):
        estimator.absorb_rest(state, reading)
    for name in ("soc", "soc_sd", "soh_c"):
        assert estimator.believe(state)[name] == once[name]
    estimator.absorb_rest(state, _reading(3.8, 0.02, started_s=1.0))
    assert estimator.believe(state)["soc_sd"] < once["soc_sd"]


@pytest.mark.parametrize("seconds", [2, 10, 30])
@pytest.mark.parametrize(("way", "sign", "limit_v"), [("discharge", -1, 3.6), ("charge", 1, 4.0)])
def test_the_promised_current_ends_at_the_voltage_limit(way, sign, limit_v, seconds):
    pack = plant(cells=1, soc=0.75, soh_c=(0.85, 0.85), sensors=Sensors(sample_s=1), climate=Climate(15))
    log = join([pack.drive(2400), pack.park(20)]).samples
    _, belief = track(log, voltage_min_v=3.6, voltage_max_v=4.0, charge_limit_a=1000)
    current_a = belief[f"{way}_current_{seconds}s_a"][0]
    end_v = pack.run(np.full(seconds, sign * current_a)).samples.voltage_v[-1, 0]
    assert end_v == pytest.approx(limit_v, abs=0.15 * abs(limit_v - log.voltage_v[-1, 0]))
    assert belief[f"{way}_power_{seconds}s_w"][0] == pytest.approx(current_a * limit_v, rel=0.002)


def test_power_keeps_to_the_current_and_soc_limits():
    _, half = track(one_cell([0], 0, 3.75), discharge_limit_a=40, charge_limit_a=20)
    assert (half["discharge_current_2s_a"][0], half["charge_current_30s_a"][0]) == pytest.approx((40, 20))
    _, full = track(one_cell([0], 0, 4.2), voltage_max_v=4.5)
    assert full["charge_current_30s_a"][0] < 0.02 * RATED_AH


def test_a_wide_doubt_near_empty_does_not_shut_out_the_voltage():
    log = one_cell(np.arange(0, 600, 5), -0.1 * RATED_AH, 3.77)
    estimator = LithiumEstimator(builtin("lmo"), PackSpec(cells=1, capacity_ah=RATED_AH))
    state, silent = estimator.start(), np.zeros(len(log), bool)
    estimator.advance(state, log[:1], silent[:1])
    state["blocks"].view(BLOCK)["covariance"][0, SOC] = 0.3**2
    estimator.advance(state, log[1:], silent[1:])
    assert estimator.believe(state)["soc_sd"] < 0.1


def test_a_long_trickle_at_the_top_voltage_is_not_capacity():
    pack = plant(cells=1, soc=0.6, soh_c=(0.85, 0.85), sensors=Sensors(sample_s=10))
    log = join([pack.park(3600), pack.charge(1.0, 0.5)]).samples
    age_s = np.arange(10.0, 3 * 3600, 10)
    trickle = one_cell(log.time_s[-1] + age_s, 0.05 * RATED_AH * np.exp(-age_s / 5000), 4.2)
    before, after = (track(merge(parts))[1]["soh_c"] for parts in ([log], [log, trickle]))
    assert 0.85 - 0.015 < after < before + 0.015  # the trickle is 6 % of the rating


def test_capacity_below_the_lowest_soc_seen_keeps_a_wide_error_bar():
    pack = plant(cells=1, soc=0.92)
    days = commute(pack, 4)
    assert days.truth.values["soc"].min() > 0.3
    deep = join([days, pack.run(np.full(880, -RATED_AH / 3), 10), pack.park(3600)])
    shallow_sd, deep_sd = (track(each.samples)[1]["soh_c_sd"][0] for each in (days, deep))
    assert shallow_sd > max(0.025, 1.4 * deep_sd)
    assert deep_sd < 0.03


def test_a_capacity_far_above_the_rating_is_not_shown_as_health():
    log = commute(plant(cells=1, soc=0.9), 6).samples
    _, belief = track(Samples(log.time_s, 2 * log.current_a, log.voltage_v, log.temperature_c))
    assert belief["soh_c_evidence"] == Evidence.BEYOND_RATING


def test_the_promised_energy_is_what_a_steady_discharge_gives():
    pack = plant(cells=1, soc=0.9, soh_c=(0.8, 0.8))
    _, belief = track(commute(pack, 3).samples, voltage_min_v=3.3)
    log = pack.run(np.full(1100, -0.8 * RATED_AH / 3), 10).samples
    usable = log.voltage_v[:, 0] > 3.3
    assert not usable[-1]
    given_wh = -np.sum((log.current_a * log.voltage_v)[usable]) * 10 / 3600
    assert belief["energy_wh"][0] == pytest.approx(given_wh, rel=0.045)
    assert belief["full_energy_wh"][0] / belief["new_energy_wh"][0] == pytest.approx(0.8, abs=0.03)
