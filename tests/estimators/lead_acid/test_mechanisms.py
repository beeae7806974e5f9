"""One scripted case for each mechanism of the filter, which fails without it.

The finer terms of the voltage's error show only on real batteries, in `test_measured.py`.
"""

from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.lead_acid import builtin
from tests.estimators.lead_acid.scripts import HOUR_S, crank, last, run, steady, tracker

DAY_S, UNREAD, HALF_V = 24 * HOUR_S, np.nan, builtin().ocv_v[2]
CRANKS = [crank(100.0 + 60 * index) for index in range(20)]


def known(soc, *parts, captures=(), soc_sd=0.01):
    following = tracker()
    state = following.start() | {"cells": following.estimator.start(soc, soc_sd)}
    return following.advance(state, merge(parts), captures, every_s=0)


def pulses(seconds, late=0, step_s=10.0):
    load = np.arange(0, seconds, step_s) // 30 % 2
    return steady(0, seconds, -15 * load, lambda s: 12.5 - 0.32 * np.roll(load, late) - s * 4e-5, step_s=step_s)


def early_knee():
    """The voltage collapses with 10 % counted as left."""
    falling = steady(0, 2 * HOUR_S, -6, lambda s: 11.75 - 0.25 * s / 7200 - 0.9 * (s / 7200) ** 6)
    return known(0.3, falling, soc_sd=0.05)


def test_charge_near_full_goes_partly_into_gas():
    assert 0.975 < last(known(0.94, steady(0, 1810, 6, UNREAD)), "soc") < 0.986


def test_a_heavy_discharge_reaches_less_far():
    assert last(known(1.0, steady(0, 4330, -30, UNREAD)), "soc") == pytest.approx(1 - 0.6 * 5**0.07, abs=0.01)


def test_sparse_readings_of_a_changing_current_count_less_surely():
    changing, even = (steady(0, 7200, each, UNREAD, step_s=600) for each in (-20 * (np.arange(12) % 2), -10))
    assert last(known(0.9, changing), "soc_sd") > 1.5 * last(known(0.9, even), "soc_sd")


def test_captured_cranks_are_counted():
    estimates = known(0.8, steady(0, 1300, 0, UNREAD), captures=CRANKS, soc_sd=0.001)
    assert last(estimates, "soc") == pytest.approx(0.8 - 20 * 169 / HOUR_S / 60, abs=0.003)


def test_a_load_that_is_met_midway_has_already_drained_the_pores():
    assert last(run(steady(0, 120, -12, 11.92)), "soc") == pytest.approx(0.62, abs=0.04)


def test_one_wild_voltage_moves_little():
    soc = run(steady(0, HOUR_S, 0, lambda s: np.where(s == 3000, 9.0, 12.5), step_s=500)).values["soc"]
    assert abs(soc[6, 0] - soc[5, 0]) < 0.05


def test_a_flat_battery_is_found_by_its_first_reading():
    assert run(steady(0, 60, -6, 10.8)).values["soc"][0, 0] < 0.02


def test_a_voltage_that_stays_far_off_overrules_the_count():
    assert last(run(steady(0, 3 * HOUR_S, 0, 11.95), steady(3 * HOUR_S + 600, 300, 0, 12.6)), "soc") > 0.72


def test_a_voltage_that_is_a_row_late_does_not_hide_the_resistance():
    assert last(run(pulses(1800, late=1)), "soh_r") > 0.85 * last(run(pulses(1800)), "soh_r")


def test_fast_readings_share_their_errors():
    assert last(run(pulses(60, step_s=0.1)), "soh_r_sd") > last(run(pulses(60)), "soh_r_sd") - 0.012


def test_where_the_knee_lies_is_doubted():
    assert last(early_knee(), "soc_sd") > 0.065


def test_the_knee_is_not_taken_for_resistance():
    assert last(early_knee(), "soh_r") == pytest.approx(1, abs=0.12)


def test_a_battery_that_refuses_charge_is_full():
    assert last(run(steady(0, 900, 0.3, 14.4)), "soc") > 0.9


def test_a_battery_that_stays_above_the_full_voltage_is_full():
    assert last(run(steady(0, HOUR_S, 0, lambda s: 13.3 - s * 1e-4)), "soc") > 0.97


def test_a_standstill_shows_the_offset():
    assert last(run(steady(0, 1800, 0.5, HALF_V)), "current_offset_a") == pytest.approx(0.5, abs=0.1)


def test_a_car_that_wakes_as_it_slept_is_still_known():
    assert last(known(0.5, steady(0, HOUR_S, 0, HALF_V), steady(DAY_S, 10, 0, HALF_V)), "soc_sd") < 0.047


def test_a_full_battery_that_wakes_full_is_still_known():
    assert last(known(0.97, steady(0, 200, 0, 12.73), steady(DAY_S, 10, 0, 12.73)), "soc_sd") < 0.07


def test_a_shallow_discharge_does_not_teach_the_capacity():
    assert last(known(0.8, steady(0, HOUR_S, -6, lambda s: 12.38 - 0.25 * s / HOUR_S)), "soh_c") == pytest.approx(
        1, abs=0.005
    )


def test_two_shallow_discharges_with_a_gap_between_are_no_deep_one():
    first, second = steady(0, 5400, -6, lambda s: 12.5 - s * 3e-5), steady(DAY_S, 5400, -6, lambda s: 12 - s * 8e-5)
    assert last(known(0.9, first, second), "soh_c") == pytest.approx(1, abs=0.005)


def test_surface_charge_is_allowed_for_in_a_crank():
    plain = crank(631.0)
    charged = replace(plain, voltage_v=np.where(plain.current_a.cumsum() == 0, 13.4, plain.voltage_v))
    after = steady(640, 10, 0, UNREAD)
    fresh = run(steady(0, 600, 5, 14.2), steady(600, 30, 0, 13.4), after, captures=[charged])
    assert last(fresh, "soh_r") < 1.4 * last(run(steady(0, 630, 0, 12.6), after, captures=[plain]), "soh_r")


def test_the_resistance_is_less_sure_at_another_temperature():
    sd_ohm = run(steady(0, 600, 0, 12.6), steady(600, 600, 0, 12.56, -10), captures=CRANKS[:6]).values[
        "resistance_sd_ohm"
    ]
    assert sd_ohm[-1, 0] > 1.5 * sd_ohm[50, 0]


def test_the_cranking_resistance_is_less_sure_a_year_on():
    sd_ohm = run(steady(0, 600, 0, 12.6), steady(365 * DAY_S, 60, 0, 12.6), captures=CRANKS[:6]).values[
        "resistance_sd_ohm"
    ]
    assert sd_ohm[-1, 0] > 1.5 * sd_ohm[50, 0]


def test_the_losses_are_less_sure_a_year_on():
    later = run(pulses(1800), steady(365 * DAY_S, 60, 0, 12.4))
    assert last(later, "soh_r_sd") > 1.03 * last(run(pulses(1800)), "soh_r_sd")


def test_the_battery_s_own_ocv_is_less_sure_two_years_on():
    full = steady(0, 600, 0.03, 14.4), steady(600, DAY_S, 0, 12.76, step_s=300)
    soon, late = (last(run(*full, steady(days * DAY_S, HOUR_S, 0, HALF_V)), "soc_sd") for days in (2, 700))
    assert late > soon + 0.01
