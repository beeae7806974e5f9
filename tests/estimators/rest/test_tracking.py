import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.rest import RestTracker
from tests.estimators.rest.curves import log_of

DAY_S = 86_400.0


def scan(log, chemistry="nmc", capacity_ah=50.0, **settings):
    tracker = RestTracker(None, chemistry, PackSpec(cells=log.cells, **settings), capacity_ah)
    return tracker.scan(tracker.start(), log)


def left_to_relax(age_s):
    return sum(share * np.exp(-age_s.clip(0) / tau_s) for share, tau_s in ((0.5, 40), (0.3, 400), (0.2, 2500)))


def drive_and_rest(rest_s=4000, sag_v=(0.06,), ocv_v=3.7, offset_a=0.0, noise_v=0.0, step_s=1.0):
    rng = np.random.default_rng(0)
    time_s = np.arange(-300.0, rest_s, step_s)
    voltage_v = ocv_v - np.outer(left_to_relax(time_s), sag_v)
    current_a = np.where(time_s < 0, -40.0, 0.0) + offset_a + rng.normal(0, 0.02, len(time_s))
    return log_of(time_s, current_a, voltage_v + rng.normal(0, noise_v, voltage_v.shape))


def holds(reading, ocv_v):
    return np.all(np.abs(reading.ocv_v - ocv_v) <= 2 * reading.ocv_sd_v)


def test_readings_come_at_fixed_ages_and_close_in_on_the_ocv():
    readings, events = scan(drive_and_rest())
    assert [reading.rested_s for reading in readings] == [300, 600, 1200, 1800, 3600]
    assert all(holds(reading, 3.7) for reading in readings)
    assert readings[-1].ocv_sd_v[0] < readings[0].ocv_sd_v[0] / 3
    assert [event.time_s for event in events] == [600, 1200, 1800, 3600]


def test_a_stop_at_the_lights_is_no_rest():
    assert scan(drive_and_rest(rest_s=120)) == ([], [])


def test_each_cell_of_a_noisy_pack_gets_its_own_ocv():
    rng = np.random.default_rng(1)
    ocv_v, sag_v = rng.uniform(3.68, 3.72, 96), rng.uniform(0.04, 0.08, 96)
    sag_v[5] = 0.3
    reading = scan(drive_and_rest(2000, sag_v, ocv_v, noise_v=0.002))[0][-1]
    assert holds(reading, ocv_v)
    assert np.median(np.abs(reading.ocv_v - ocv_v)) < 0.004


def test_a_biased_sensor_still_rests_with_a_wider_error_bar():
    true, biased = (scan(drive_and_rest(offset_a=offset_a))[0][-1] for offset_a in (0.0, 1.0))
    assert biased.ocv_v == pytest.approx(true.ocv_v)
    assert biased.ocv_sd_v > true.ocv_sd_v


def test_a_slow_discharge_is_no_rest():
    time_s = np.arange(0, 20_000, 10.0)
    assert scan(log_of(time_s, -50 / 30, 4.1 - time_s * 1e-5)) == ([], [])


def test_the_rest_begins_when_a_tapering_charger_lets_go():
    time_s = np.arange(0.0, 2000.0)
    voltage_v = np.where(time_s < 200, 4.2, 4.18 + 0.02 * left_to_relax(time_s - 200))
    readings, _ = scan(log_of(time_s, np.where(time_s < 200, 1.0, 0.0), voltage_v))
    assert {reading.started_s for reading in readings} == {200}


def test_missing_readings_spoil_only_the_cell_that_has_none():
    log = drive_and_rest(sag_v=[0.06] * 4)
    whole = scan(log)[0][-1]
    log.voltage_v[np.random.default_rng(2).random(len(log)) < 0.7, 1] = np.nan
    log.voltage_v[:, 2] = np.nan
    log.voltage_v[500:, 3] = np.nan
    log.current_a[::7] = np.nan
    readings, events = scan(log)
    assert readings[-1].ocv_v[:2] == pytest.approx(whole.ocv_v[:2], abs=0.001)
    assert json.loads(json.dumps(events[-1].data, allow_nan=False))["ocv_v"][2:] == [None, None]


def test_a_car_that_slept_gives_a_reading_as_it_wakes():
    (reading,), (event,) = scan(log_of([0, 10, 30_000, 30_010], [-40, -40, -0.3, -40], [3.6, 3.6, 3.7, 3.6]))
    assert (reading.row, reading.started_s, event.data["began_in_gap"]) == (2, 10, True)
    assert reading.ocv_v[0] == pytest.approx(3.7, abs=0.003)
    assert 0.002 < reading.ocv_sd_v[0] < 0.02


def test_a_rest_goes_on_through_a_gap_unless_the_gap_hid_a_charge():
    for woke_v, started_s in ((3.7, 0), (4.05, 699)):
        log = merge([drive_and_rest(700), log_of([2 * DAY_S], 0.0, [woke_v])])
        reading = scan(log)[0][-1]
        assert reading.started_s == started_s
        assert reading.ocv_v[0] == pytest.approx(woke_v, abs=0.003)


def test_two_weeks_on_the_lfp_plateau_with_an_offset_is_one_rest():
    time_s = np.arange(0, 14 * DAY_S + 1, 60.0)
    readings, _ = scan(log_of(time_s, 0.1, np.full(len(time_s), 3.3)), "lfp", 100.0)
    assert len(readings) == 9 + 14
    assert {reading.started_s for reading in readings} == {0}
    assert all(abs(reading.ocv_v[0] - 3.3) < min(0.001, reading.ocv_sd_v[0]) for reading in readings)
    assert 0.0005 < readings[-1].ocv_sd_v[0] < 0.001


def test_five_days_at_one_hertz_lose_no_precision():
    time_s = np.arange(0, 5 * DAY_S + 1)
    voltage_v = 3.7 - 0.3 * left_to_relax(time_s)
    assert scan(log_of(time_s, 0.0, voltage_v))[0][-1].ocv_v[0] == pytest.approx(3.7, abs=2e-4)


@pytest.mark.parametrize("blocks", [1, 2, 3])
@pytest.mark.parametrize("held_v", [14.4, 13.5])
@pytest.mark.parametrize("step_s", [1.0, 1800.0])
def test_a_battery_held_by_a_charger_is_not_resting(blocks, held_v, step_s):
    time_s = np.arange(0, 20_000, step_s)
    noisy_v = held_v + np.random.default_rng(3).normal(0, 0.02, len(time_s))
    assert scan(log_of(time_s, 0.01, blocks * noisy_v), "lead-acid", 60.0) == ([], [])


def test_a_charger_stepping_down_to_float_is_no_rest_but_letting_go_is():
    time_s = np.arange(0, 30_000, 5.0)
    free_v = 12.8 + 0.7 * left_to_relax(time_s - 20_000)
    voltage_v = np.select([time_s < 3000, time_s < 20_000], [14.4, 13.5], free_v)
    readings, _ = scan(log_of(time_s, 0.0, voltage_v), "lead-acid", 60.0)
    assert all(reading.started_s == pytest.approx(20_000, abs=30) for reading in readings)
    assert holds(readings[-1], 12.8)


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_surface_charge_is_seen_through(blocks):
    log = drive_and_rest(2000, sag_v=[-1.2 * blocks], ocv_v=12.6 * blocks)
    readings, _ = scan(log, "lead-acid", 60.0)
    assert all(holds(reading, 12.6 * blocks) for reading in readings)
    assert readings[-1].rested_s == 1800
    assert readings[-1].ocv_v[0] < log.voltage_v[2100, 0] - 0.05 * blocks


def test_a_replaced_cell_forgets_the_old_one():
    log = drive_and_rest(sag_v=[0.06, 0.06])
    log.voltage_v[1000:, 1] = 3.9
    tracker = RestTracker(None, "nmc", PackSpec(cells=2), 50.0)
    state = tracker.start()
    tracker.scan(state, log[:1000])
    tracker.replace_cells(state, np.array([False, True]))
    reading = tracker.scan(state, log[1000:])[0][-1]
    assert abs(reading.ocv_v[0] - 3.7) < 2 * reading.ocv_sd_v[0] < 0.03
    assert np.isnan(reading.ocv_v[1])


@given(st.integers(0, 2**32), st.sampled_from(["nmc", "lead-acid"]), st.lists(st.integers(0, 60), max_size=5))
def test_any_samples_give_the_same_sound_readings_however_they_are_split(seed, chemistry, cuts):
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.choice([0.001, 10.0, 200.0, 900.0, 1e5], 60, p=[0.1, 0.4, 0.3, 0.15, 0.05]))
    voltage_v = rng.normal(3.7 if chemistry == "nmc" else 13.1, rng.choice([0, 0.002, 0.2]), (60, 3))
    voltage_v[rng.random((60, 3)) < rng.choice([0, 0.5])] = np.nan
    log = log_of(time_s, rng.choice([0.0, 0.1, -30.0, np.nan], 60, p=[0.7, 0.2, 0.05, 0.05]), voltage_v)
    readings, events = scan(log, chemistry)
    for reading in readings:
        assert np.array_equal(np.isfinite(reading.ocv_v), reading.ocv_sd_v > 0)

    tracker = RestTracker(None, chemistry, PackSpec(cells=3), 50.0)
    state, pieced = tracker.start(), []
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), 60], strict=True):
        pieced += tracker.scan(state, log[start:end])[1]
        saved, state = save_state({"rest": state}), tracker.start()
        assert load_state(saved, into={"rest": state})
    assert pieced == events
