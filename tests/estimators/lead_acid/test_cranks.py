from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.lead_acid.outlook import will_it_start
from cellfleet.vehicle.plant import BatteryDesign, Climate, StarterBattery, join
from tests.estimators.lead_acid.scripts import HOUR_S, crank, cranks_of, last, run, steady, tracker

PARKED = steady(0, 100, 0, 12.6, step_s=1)


def as_samples(capture):
    step_s = 1 / capture.rate_hz
    return steady(
        capture.time_s, (len(capture.current_a) - 0.5) * step_s, capture.current_a, capture.voltage_v, step_s=step_s
    )


def test_a_capture_gives_the_dcr_and_the_dip():
    (found,) = cranks_of(run(PARKED, captures=[crank(100.0)]))
    assert found["dcr_ohm"] == pytest.approx(0.008)
    assert (found["lowest_v"], found["peak_current_a"]) == pytest.approx((9.0, 450))
    assert found["duration_s"] == pytest.approx(0.82, abs=0.002)
    assert found["inrush_seen"]
    assert found["unused_because"] is None


@pytest.mark.parametrize("rate_hz", [2, 10, 100])
def test_cranks_are_found_in_telemetry_that_is_fast_enough(rate_hz):
    estimates = run(PARKED, as_samples(crank(100.0, rate_hz=rate_hz)), steady(101.5, 5, 0, 12.6, step_s=1))
    (found,) = cranks_of(estimates)
    assert (found["source"], found["inrush_seen"]) == ("telemetry", rate_hz == 100)
    assert found["dcr_ohm"] == pytest.approx(0.008)
    assert abs(last(estimates, "crank_voltage_v") - 9.0) < 2 * last(estimates, "crank_voltage_sd_v")


@pytest.mark.parametrize(("seconds", "step_s"), [(10, 10), (40, 1)], ids=["a slow spot reading", "a winch"])
def test_other_heavy_loads_are_not_cranks(seconds, step_s):
    before, after = steady(0, 100, 0, 12.6, step_s=step_s), steady(100 + seconds, 30, 0, 12.6, step_s=step_s)
    assert not cranks_of(run(before, steady(100, seconds, -200, 11, step_s=step_s), after))


def test_a_crank_in_both_a_capture_and_the_samples_counts_once():
    idle = steady(101.5, 5, 0, np.nan, step_s=1)
    fast = as_samples(crank(100.0, rate_hz=10))
    assert len(cranks_of(run(PARKED, fast, idle, captures=[crank(100.0)]))) == 1
    both = run(PARKED, replace(fast, voltage_v=fast.voltage_v * np.nan), idle, captures=[crank(100.0)])
    captured = run(PARKED, idle, captures=[crank(100.0)])
    # The crank's own charge is 0.0008.
    assert last(both, "soc") == pytest.approx(last(captured, "soc"), abs=0.0002)


def test_captures_are_screened_like_samples():
    clean = crank(100.0)
    voltage_v = clean.voltage_v.copy()
    voltage_v[[300, 500]] = 0.0, 65.535
    sent = replace(clean, current_a=-clean.current_a, voltage_v=voltage_v, temperature_c=255.0)
    (found,) = cranks_of(run(PARKED, captures=[sent], current_sign=-1))
    assert (found["dcr_ohm"], found["lowest_v"], found["temperature_c"]) == pytest.approx((0.008, 9.0, 25))


@pytest.mark.parametrize(
    ("capture", "reason"),
    [(replace(crank(50.0), current_a=np.zeros(1200)), "no step"), (crank(50.0, ohm=0.0), "did not fall")],
)
def test_a_capture_that_cannot_be_used_says_why_and_changes_no_health(capture, reason):
    estimates = run(PARKED, captures=[capture])
    assert reason in cranks_of(estimates)[0]["unused_because"]
    assert last(estimates, "soh_r_evidence") == Evidence.NO_CRANKS


def test_a_car_that_sends_only_captures_still_has_a_soc():
    following = tracker()
    state = following.start()
    following.advance(state, PARKED[:0], [crank(0.0, rest_v=12.6), crank(48.0 * HOUR_S, 0.01, rest_v=12.1)])
    assert following.believe(state)["soc"][0] == pytest.approx(0.38, abs=0.08)


def test_dcr_finds_soc_again_when_the_slow_voltage_is_lost():
    """The method's own idea: with the ageing known, a higher DCR means less charge."""
    captures = [crank(10.0 * n, 0.008) for n in range(1, 9)] + [
        crank(9 * HOUR_S + 10.0 * n, 0.0105, 12.0) for n in range(1, 9)
    ]
    estimates = run(PARKED, steady(9 * HOUR_S, 100, 0, np.nan, step_s=1), captures=captures)
    assert estimates.values["soc"][len(PARKED), 0] > 0.8
    assert last(estimates, "soc") < 0.5


def _driven(soh_c, soc=0.85):
    battery = StarterBattery(BatteryDesign("ordinary", soh_c=soh_c, soc=soc, climate=Climate(20)), seed=3)
    recording = join([part for _ in range(4) for part in (battery.park(6 * HOUR_S), battery.drive(60))])
    following = tracker(capacity_ah=55)
    state = following.start()
    following.advance(state, recording.samples, recording.captures)
    return battery, following, state


@pytest.mark.parametrize("temperature_c", [20, 0, -18])
def test_the_dip_at_another_temperature_is_predicted_within_its_error_bar(temperature_c):
    battery, following, state = _driven(0.8)
    outlook = will_it_start(following.estimator, state["cells"], 1, temperature_c)
    battery.park(HOUR_S)
    battery.temperature_c = temperature_c
    true_v = battery.drive(10).captures[0].voltage_v.min()
    assert abs(outlook.lowest_v - true_v) < 2 * outlook.lowest_sd_v < 2.2


def test_a_worn_battery_shows_in_its_health_and_in_the_cold():
    (_, new, new_state), (truth, worn, worn_state) = _driven(1.0), _driven(0.5)
    assert worn.believe(worn_state)["soh_r"] / new.believe(new_state)["soh_r"] == pytest.approx(truth.soh_r, rel=0.1)
    assert worn.believe(worn_state)["soh_dcr"] < new.believe(new_state)["soh_dcr"] - 0.25
    assert will_it_start(new.estimator, new_state["cells"], 1, 20).answer == "yes"
    assert will_it_start(worn.estimator, worn_state["cells"], 1, -25).answer == "no"


@pytest.mark.parametrize(
    ("parts", "captures", "reason"),
    [
        ([PARKED], [], "No engine start"),
        ([PARKED, steady(20 * HOUR_S, 30, 30, 14.2)], [crank(50.0)], "gap"),
        ([steady(0, 100, 0, 11.85)], [crank(50.0, 0.003, 11.85)], "freezes"),
    ],
)
def test_will_it_start_says_unknown_and_why(parts, captures, reason):
    following = tracker()
    state = following.start()
    for part in parts:
        following.advance(state, part, captures if part is parts[0] else [])
    outlook = will_it_start(following.estimator, state["cells"], 1, -18)
    assert (outlook.answer, outlook.probability, outlook.lowest_v) == ("unknown", None, None)
    assert reason in outlook.reason
