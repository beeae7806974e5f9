import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.contract import Evidence, RestReading, join_estimates
from cellfleet.estimators.core.samples import Capture, Samples, merge
from cellfleet.estimators.core.spec import PackSpec, Replacement
from cellfleet.estimators.lead_acid import LeadAcidEstimator, builtin
from cellfleet.estimators.lead_acid.report import FIELDS
from cellfleet.vehicle.plant import BatteryDesign, Routine, StarterBattery, join, live
from tests.estimators.lead_acid.scripts import HOUR_S, crank, cranks_of, last, run, steady, tracker

HALF_V = builtin().ocv_v[2]


@pytest.fixture(scope="module")
def two_days():
    """Parks, drives, captures, and a crank in the samples themselves."""
    recording = join(list(live(StarterBattery(BatteryDesign(), seed=1), Routine(), days=2, seed=1)))
    burst = crank(recording.samples.time_s[-1] + 5, rate_hz=10)
    fast = steady(burst.time_s, 1.15, burst.current_a, burst.voltage_v, step_s=0.1)
    return merge([recording.samples, fast]), recording.captures


def test_pieces_and_restarts_change_nothing(two_days):
    samples, captures = two_days
    following = tracker()
    state = following.start()
    whole = following.advance(state, samples, captures, every_s=0)
    edges = np.unique(
        [0, *np.random.default_rng(0).integers(len(samples), size=40), *range(len(samples) - 12, len(samples) + 1)]
    )
    saved, parts = save_state(following.start()), []
    for start, end in pairwise(edges):
        resumed = following.start()
        assert load_state(saved, resumed)
        after_s = samples.time_s[start - 1] if start else -np.inf
        own = [capture for capture in captures if after_s < capture.time_s <= samples.time_s[end - 1]]
        parts.append(following.advance(resumed, samples[start:end], own, every_s=0))
        saved = save_state(resumed)
    pieces = join_estimates(parts)
    assert {data["source"] for data in cranks_of(whole)} == {"capture", "telemetry"}
    assert pieces.events == whole.events
    assert saved == save_state(state)
    for name in FIELDS:
        np.testing.assert_array_equal(pieces.values[name], whole.values[name], name)


def test_reporting_and_asking_leave_the_state_alone(two_days):
    following = tracker()
    every, few = following.start(), following.start()
    estimates = following.advance(every, *two_days, every_s=0)
    following.advance(few, *two_days, every_s=5000)
    now = following.believe(few)
    assert save_state(every) == save_state(few)
    assert all(now[name][0] == last(estimates, name) for name in FIELDS)


def test_the_clock_may_start_anywhere(two_days):
    samples, captures = two_days
    later = [replace(capture, time_s=capture.time_s + 1.8e9) for capture in captures]
    shifted = run(replace(samples, time_s=samples.time_s + 1.8e9), captures=later)
    np.testing.assert_allclose(shifted.values["soc"], run(samples, captures=captures).values["soc"], atol=1e-3)


def test_a_battery_held_at_14_4_v_with_next_to_no_current_is_not_taken_for_a_rest():
    estimates = run(steady(0, 6 * HOUR_S, 0.03, 14.4))
    assert not [event for event in estimates.events if event.kind == "rest"]
    assert estimates.values["ocv_v"].max() < 12.9
    # It is full because it refuses charge, which takes minutes to show; the voltage alone says nothing.
    assert estimates.values["soc_sd"][5, 0] > 0.25
    assert last(estimates, "soc") > 0.95


def test_a_converter_that_holds_13_v_does_not_make_the_battery_look_full_or_perfect():
    current_a = np.random.default_rng(0).uniform(0, 1.5, 720)
    estimates = run(steady(0, HOUR_S, 0, 12.51), steady(HOUR_S, 2 * HOUR_S, current_a, 13.0))
    assert last(estimates, "soc") == pytest.approx(0.78, abs=0.05)
    assert last(estimates, "soh_r") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("temperature_c", [25, -10])
def test_surface_charge_is_not_taken_for_charge(temperature_c):
    """Ten minutes on the alternator add 5 points. The voltage then stays for an hour above a full battery's."""
    settled_v = HALF_V + 0.0012 * (temperature_c - 25)
    estimates = run(
        steady(0, 2 * HOUR_S, 0, settled_v, temperature_c),
        steady(2 * HOUR_S, 600, 18, 14.4, temperature_c),
        steady(
            7800,
            8 * HOUR_S,
            0,
            lambda s: settled_v + 0.06 + 0.5 * np.exp(-s / 300) + 0.6 * np.exp(-s / 5000),
            temperature_c,
        ),
    )
    assert np.abs(estimates.values["soc"][estimates.time_s >= 7800] - 0.55).max() < 0.06


def test_the_settled_voltage_is_corrected_for_temperature():
    warm = run(steady(0, 4 * HOUR_S, 0, HALF_V))
    cold = run(steady(0, 4 * HOUR_S, 0, HALF_V - 45 * 0.0012, -20))
    assert last(warm, "soc") == pytest.approx(0.5, abs=0.03)
    assert last(cold, "soc") == pytest.approx(last(warm, "soc"), abs=0.01)


def test_readings_of_one_rest_count_once():
    estimator = LeadAcidEstimator(builtin(), PackSpec(cells=1))
    once, often = estimator.start(), estimator.start()
    reading = RestReading(0, 0.0, 600.0, np.array([HALF_V]), np.array([0.2]))
    estimator.absorb_rest(once, reading)
    for _ in range(10):
        estimator.absorb_rest(often, reading)
    assert 0.5 < estimator.believe(once)["soc"][0] < 0.6
    assert estimator.believe(often)["soc_sd"] == estimator.believe(once)["soc_sd"]


def test_the_same_voltage_means_less_charge_in_a_valve_regulated_battery():
    flooded, sealed = (
        last(run(steady(0, HOUR_S, 0, 12.55), construction=kind), "soc") for kind in ("flooded", "valve-regulated")
    )
    assert flooded > sealed + 0.05


@pytest.mark.parametrize("blocks", [2, 3])
def test_24_and_36_v_batteries_give_the_same_charge_and_scaled_volts(two_days, blocks):
    samples, captures = two_days
    single = run(samples, captures=captures)
    scaled = [replace(capture, voltage_v=blocks * capture.voltage_v) for capture in captures]
    stack = run(replace(samples, voltage_v=blocks * samples.voltage_v), captures=scaled, nominal_voltage_v=12 * blocks)
    np.testing.assert_allclose(stack.values["soc"], single.values["soc"], atol=0.005)
    for name in ("resistance_ohm", "cold_crank_voltage_v", "energy_wh", "discharge_power_10s_w"):
        assert last(stack, name) == pytest.approx(blocks * last(single, name), rel=0.01)


def test_batteries_in_series_are_followed_apart_and_one_can_be_replaced():
    log = steady(0, HOUR_S, 0, 12.0)
    pair = replace(log, voltage_v=np.tile([12.6, 12.0], (len(log), 1)))
    captures = [crank(100.0, 0.008, 12.6), crank(100.0, 0.016, 12.0, cell=2)]
    values = run(pair, captures=captures, cells=2, replacements=(Replacement(time_s=3000, cell=2),)).values
    assert values["soc"][290, 0] > values["soc"][290, 1] + 0.3
    assert values["soh_r"][290, 1] > 1.3 * values["soh_r"][290, 0]
    assert values["soh_r_evidence"][-1].tolist() == [Evidence.SUFFICIENT, Evidence.NO_CRANKS]


@pytest.mark.parametrize("offset_a", [0.5, -0.5])
def test_a_sensor_offset_does_not_run_away_in_two_weeks_of_rest(offset_a):
    estimates = run(steady(0, 14 * 24 * HOUR_S, offset_a, HALF_V, step_s=600))
    assert np.abs(estimates.values["soc"][3:] - 0.5).max() < 0.05
    assert last(estimates, "current_offset_a") == pytest.approx(offset_a, abs=0.05)


@pytest.mark.parametrize(("drain_a", "read_a"), [(0.5, 0.5), (0.08, 0.08), (0.03, 0.0)])
def test_a_small_drain_is_not_taken_for_an_offset(drain_a, read_a):
    """A lamp left on, a controller that stays awake, and a drain too small to read. Each takes 24 of 60 Ah."""
    seconds = 24 / drain_a * HOUR_S
    estimates = run(steady(0, seconds, -read_a, lambda s: 12.48 - 0.44 * s / seconds, step_s=600))
    assert estimates.values["soc"][3, 0] - last(estimates, "soc") == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("gap_s", [600, 48 * HOUR_S])
def test_charge_that_moved_unseen_is_found_again_without_touching_the_capacity(gap_s):
    estimates = run(steady(0, 3 * HOUR_S, 0, 11.95), steady(3 * HOUR_S + gap_s, HOUR_S, 0, 12.6))
    assert last(estimates, "soc") == pytest.approx(0.84, abs=0.07)
    assert last(estimates, "soh_c") == pytest.approx(1, abs=0.01)
    assert last(estimates, "soh_c_evidence") == Evidence.SMALL_SOC_SWING


def test_soc_is_doubted_when_a_gap_ends_on_charge():
    estimates = run(steady(0, HOUR_S, 0, HALF_V), steady(30 * HOUR_S, 60, 20, 14.3))
    assert last(estimates, "soc_sd") > 0.25


def test_a_simulated_car_is_followed_for_weeks_and_its_shallow_cycles_claim_no_capacity():
    recording = join(list(live(StarterBattery(BatteryDesign(), seed=2), Routine(), days=21, seed=2)))
    values = run(recording.samples, captures=recording.captures, capacity_ah=55).values
    error = values["soc"] - recording.truth.values["soc"]
    assert np.sqrt(np.mean(error**2)) < 0.04
    assert np.mean(np.abs(error) < 2 * values["soc_sd"]) > 0.9
    assert values["soh_c_evidence"][-1, 0] == Evidence.SMALL_SOC_SWING
    assert values["soh_c"][-1, 0] == pytest.approx(1, abs=0.05)


def test_power_limits_fall_with_time_and_cold_and_keep_to_the_settings():
    warm, cold = (run(steady(0, 600, 0, 12.5, temperature_c)) for temperature_c in (25, -18))
    assert (
        last(warm, "discharge_power_2s_w") > last(warm, "discharge_power_30s_w") > last(cold, "discharge_power_30s_w")
    )
    assert last(warm, "discharge_power_10s_w") == pytest.approx(10.5 * last(warm, "discharge_current_10s_a"), rel=0.01)
    assert last(warm, "charge_current_30s_a") > last(cold, "charge_current_30s_a")
    limited = run(steady(0, 600, 0, 12.5), discharge_limit_a=50, charge_limit_a=5)
    assert (last(limited, "discharge_current_2s_a"), last(limited, "charge_current_2s_a")) == pytest.approx((50, 5))


@example(88, None)  # an absurd current once drove the covariance to infinity
@given(st.integers(0, 10_000), st.sampled_from([None, 0.5, 60, 2000]))
def test_estimates_stay_finite_and_in_range_whatever_is_sent(seed, capacity_ah):
    random, rows = np.random.default_rng(seed), 300

    def wild(*typical):
        values = random.choice([*typical, np.nan], (rows // 5, 1)).repeat(5, axis=0)
        return values * random.normal(1, random.choice([0, 0.05]), values.shape)

    time_s = np.cumsum(random.choice([0.001, 0.5, 1, 60, 800, 3000, 1e7], rows // 10).repeat(10))
    samples = Samples(
        time_s, wild(0, 0.1, -3, 40, -300, 3000, -3000), wild(3.1, 10, 12.4, 13, 14.4, 17.9), wild(-55, 20, 95)
    )
    captures = [
        Capture(
            start_s,
            random.choice([1.0, 100.0, 1e6]),
            wild(0, 0, -300, -1e9)[:, 0],
            wild(0, 9, 12.5, 65.535)[:, 0],
            255.0,
        )
        for start_s in np.sort(random.uniform(-10, time_s[-1], 4))
    ]
    estimates = run(samples, captures=captures, capacity_ah=capacity_ah)
    for name in FIELDS:
        assert np.isfinite(estimates.values[name]).all(), name
        assert name == "current_offset_a" or (estimates.values[name] >= 0).all(), name
    assert estimates.values["soc"].max() <= 1
    json.dumps(cranks_of(estimates), allow_nan=False)
