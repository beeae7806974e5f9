"""Situations that fleets really bring. The packs are simulated, by a plant richer than the filter's model."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec, Replacement
from cellfleet.estimators.core.summary import pack_summary
from cellfleet.estimators.lithium import builtin
from cellfleet.estimators.lithium.layout import BLOCK, STATES
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.plant import Climate, Sensors, join
from tests.estimators.lithium.support import RATED_AH, commute, fitted, one_cell, plant, track, truth_at
from tests.vehicle.paper_case import used_car_in_town


def test_a_used_car_in_town_gets_its_soc_and_every_cells_capacity():
    trip = used_car_in_town(seed=1, start_s=0)
    history, belief = track(trip.samples)
    assert np.sqrt(np.mean((history.values["soc"] - truth_at(trip, history, "soc")) ** 2)) < 0.01
    # The top third cannot show lost lithium, so the level is uncertain. The cells' differences are not.
    truth = trip.truth.values["soh_c"][-1]
    assert np.all(np.abs(belief["soh_c"] - truth) < np.minimum(2 * belief["soh_c_sd"], 0.08))
    assert np.abs(belief["relative_capacity"] - truth / np.median(truth)).max() < 0.02
    assert np.all(belief["soh_c_evidence"] == Evidence.SUFFICIENT)


def test_a_resting_lfp_cell_does_not_follow_its_sensors_offset():
    model = builtin("lfp")
    history, belief = track(one_cell(np.arange(0, 14 * 86400, 60), 0.1, 3.30), model, capacity_ah=100)
    soc = history.values["soc"][:, 0]
    assert np.ptp(soc[10:]) < 0.12  # counting would add 0.34
    # On one branch or the other of the hysteresis, each of these rests at 3.30 V.
    for possible in (0.33, 0.6):
        assert abs(belief["soc"][0] - possible) < 2 * belief["soc_sd"][0]
    assert belief["soh_c_evidence"][0] == Evidence.SMALL_SOC_SWING


def test_soc_does_not_jump_when_charging_starts_after_a_long_rest():
    pack = plant(sensors=Sensors(current_offset_c=0.015))
    before = join([pack.drive(3600), pack.park(6 * 3600, np.inf)])
    day = join([before, pack.charge(0.9)])
    history, _ = track(day.samples, every_s=0)
    error = history.values["soc"] - day.truth.values["soc"]
    start = len(before.samples)
    assert np.abs(error[start - 1]).max() < 0.015
    assert np.abs(error[start : start + 30] - error[start - 1]).max() < 0.003


def test_pieces_restarts_and_reported_rows_change_nothing():
    samples = commute(plant(cells=37, sensors=Sensors(sample_s=3)), 1).samples
    random = np.random.default_rng(0)
    samples.voltage_v[random.random(samples.voltage_v.shape) < 0.05] = np.nan
    samples.current_a[random.random(len(samples)) < 0.02] = np.nan
    whole, belief = track(samples)

    tracker = Tracker(fitted()[0], PackSpec(cells=37))
    state, soc = tracker.start(), {}
    cuts = [0, *np.sort(random.choice(len(samples), 60)), len(samples)]
    for piece, (start, end) in enumerate(pairwise(cuts)):
        part = tracker.advance(state, samples[start:end], every_s=30 * (piece % 2))
        soc |= dict(zip(part.time_s, part.values["soc"], strict=True))
        saved, state = save_state(state), tracker.start()
        assert load_state(saved, into=state)
    np.testing.assert_array_equal([soc[time_s] for time_s in whole.time_s], whole.values["soc"])
    np.testing.assert_equal(dict(tracker.believe(state)), dict(belief))


def test_the_clocks_offset_and_a_current_per_cell_change_nothing():
    samples = commute(plant(sensors=Sensors(sample_s=1)), 1).samples
    later = Samples(
        samples.time_s + 1.8e9, np.repeat(samples.current_a, 4, 1), samples.voltage_v, samples.temperature_c
    )
    for (name, values), moved in zip(track(samples)[1].items(), track(later)[1].values(), strict=True):
        np.testing.assert_allclose(moved, values, rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("generic", [False, True])
def test_small_swings_leave_the_capacity_unknown(generic):
    pack = plant(soc=0.6, soh_c=(0.8, 0.8))
    swing_a = np.r_[np.full(36, -0.24 * RATED_AH), np.zeros(200)]
    parts = [pack.run(sign * swing_a, 10) for sign in (1, -1) * 10]
    _, belief = track(join(parts).samples, builtin("nmc") if generic else None, capacity_ah=RATED_AH)
    assert np.all(belief["soh_c_evidence"] == Evidence.SMALL_SOC_SWING)


@pytest.mark.parametrize("spot_readings", [False, True])
def test_a_pack_enrolled_aged_is_judged_against_its_rating(spot_readings):
    days = commute(plant(soh_c=(0.7, 0.85), soc=0.9, sensors=Sensors(spot_readings=spot_readings)), 4)
    _, belief = track(days.samples)
    assert np.all(np.abs(belief["soh_c"] - days.truth.values["soh_c"][-1]) < np.minimum(2 * belief["soh_c_sd"], 0.05))
    assert np.abs(belief["soh_r"] / days.truth.values["soh_r"][-1] - 1).max() < 0.08


@pytest.mark.parametrize("capacity_ah", [3, 40, 250])
def test_without_a_rating_capacity_converges_and_health_is_unknown(capacity_ah):
    days = commute(plant(capacity_ah=capacity_ah, soh_c=(0.8, 0.8), soc=0.9), 14)
    _, belief = track(days.samples, builtin("nmc"))
    error_ah = np.abs(belief["capacity_ah"] - 0.8 * capacity_ah)
    assert np.all(error_ah < np.minimum(0.1 * capacity_ah, 2 * belief["capacity_sd_ah"]))
    assert np.all(belief["soh_c_evidence"] == Evidence.NO_RATING)


def test_five_still_days_leave_the_filter_sound_for_a_pulse():
    pack = plant(cells=1, soc=0.6, sensors=Sensors(sample_s=1, current_noise_c=0, current_offset_c=0))
    log = join([pack.run(np.zeros(5 * 86400)), pack.run(np.r_[np.full(10, -2.0 * RATED_AH), np.zeros(20)])])
    tracker = Tracker(fitted()[0], PackSpec(cells=1))
    state = tracker.start()
    history = tracker.advance(state, log.samples, every_s=3600)
    belief = tracker.believe(state)
    assert np.all(history.values["soh_r_evidence"][:-1] == Evidence.NO_LOAD_STEPS)
    assert all(np.isfinite(values).all() for values in belief.values())
    covariance = np.zeros((STATES, STATES))
    covariance[np.tril_indices(STATES)] = state["cells"]["blocks"].view(BLOCK)["covariance"][0, :, 0]
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert belief["soc"] == pytest.approx(log.truth.values["soc"][-1], abs=0.025)
    assert belief["soh_r"] == pytest.approx(log.truth.values["soh_r"][-1], rel=0.1)


def test_a_charge_hidden_in_a_gap_is_found_and_spares_the_capacity():
    pack = plant(soh_c=(0.85, 0.9), soc=0.9)
    before = join([commute(pack, 2), pack.run(np.full(700, -0.3 * RATED_AH), 10), pack.park(86400)])
    assert pack.soc < 0.27
    pack.charge(0.9)
    pack.park(86400)
    both = join([before, pack.drive(1800)])
    history, belief = track(both.samples, every_s=0)
    after = slice(len(before.samples), None)
    error = np.abs(history.values["soc"] - both.truth.values["soc"])[after]
    assert error[30:].max() < 0.025
    assert np.all(error < 3 * history.values["soc_sd"][after])
    assert np.abs(belief["soh_c"] - history.values["soh_c"][after.start - 1]).max() < 0.005


@pytest.mark.parametrize("in_a_gap", [True, False])
def test_rebalancing_raises_the_packs_energy_but_no_cells_health(in_a_gap):
    pack = plant(soh_c=(0.9, 0.9), soc=0.9)
    pack.cells["soc"][0] -= 0.12
    before = commute(pack, 5)
    if in_a_gap:
        pack.park(3600)
        pack.cells["soc"][1:] -= 0.12
        balancing = [pack.park(7200, 0)]
    else:  # the BMS bleeds the full cells, unseen by the current sensor
        pack.cells["leak_per_day"][1:] += 0.12
        balancing = [pack.park(86400, np.inf)]
        pack.cells["leak_per_day"][1:] -= 0.12
    _, old = track(before.samples)
    _, new = track(join([before, *balancing, commute(pack, 2)]).samples)
    assert pack_summary(new)["full_energy_wh"] > 1.08 * pack_summary(old)["full_energy_wh"]
    assert np.all(new["soh_c"] < old["soh_c"] + 0.012)


def test_winter_does_not_look_like_ageing():
    pack = plant(climate=Climate(25), soc=0.9)
    warm = commute(pack, 2)
    pack.design = replace(pack.design, climate=Climate(0))
    _, summer = track(warm.samples)
    _, winter = track(join([warm, pack.park(86400), commute(pack, 4)]).samples)
    assert np.all(winter["series_resistance_ohm"] > 1.3 * summer["series_resistance_ohm"])
    assert winter["soh_r"] == pytest.approx(summer["soh_r"], rel=0.06)


def test_voltages_out_of_step_give_no_confident_wrong_resistance():
    day = commute(plant(sensors=Sensors(sample_s=1), soc=0.9), 3)
    log, rows = day.samples, np.arange(9, len(day.samples), 10)
    stale = rows[:, None] - np.random.default_rng(0).integers(0, 10, (len(rows), 4))
    late = Samples(log.time_s[rows], log.current_a[rows], log.voltage_v[stale, np.arange(4)], log.temperature_c[rows])
    _, belief = track(late)
    error = np.abs(belief["soh_r"] - day.truth.values["soh_r"][-1])
    assert np.all(error < 2 * belief["soh_r_sd"])
    assert np.all((error < 0.2) | (belief["soh_r_evidence"] == Evidence.NOT_IN_STEP))
    assert np.abs(belief["soh_c"] - day.truth.values["soh_c"][-1]).max() < 0.03


def test_a_replaced_cell_starts_afresh_and_the_others_go_on():
    samples = commute(plant(cells=34, soh_c=(0.8, 0.8), soc=0.9), 2).samples
    _, kept = track(samples)
    _, changed = track(samples, replacements=(Replacement(time_s=samples.time_s[-2], cell=34),))
    assert changed["soh_c_evidence"][33] == Evidence.SMALL_SOC_SWING
    assert changed["soh_c"][33] == pytest.approx(1, abs=0.05)
    assert changed["soc"][33] == pytest.approx(kept["soc"][33], abs=0.08)
    np.testing.assert_allclose(changed["soh_c"][:33], kept["soh_c"][:33], atol=1e-3)


def test_a_cell_without_voltages_stays_unknown():
    samples = commute(plant(soc=0.9), 1).samples
    samples.voltage_v[:, 2] = np.nan
    _, belief = track(samples)
    assert belief["soc_sd"][2] > 0.25 > 0.03 > belief["soc_sd"][1]
    assert belief["soh_c_evidence"][2] != Evidence.SUFFICIENT != belief["soh_r_evidence"][2]
