from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Screen, Verdict, screen
from cellfleet.ingest.logs import read_log
from tests.estimators.faulty import case, drive, outcome, pack

FAULTS = {
    "frozen_row": ("frozen_readings", "warning", "keep arriving"),
    "frozen_module": ("frozen_readings", "warning", "frozen"),
    "current_stuck_zero": ("stuck_current", "warning", "stuck"),
    "current_unsigned": ("wrapped_current", "warning", "wraps"),
    "current_wrap": ("wrapped_current", "warning", "wraps"),
    "dead_band": ("dead_band", "info", "dead band"),
}


def screened(samples, chemistry="nmc", capacity_ah=100, **settings):
    return screen(samples, builtin_model(chemistry), PackSpec(cells=1, capacity_ah=capacity_ah, **settings))


def is_untouched(samples, *arguments, **settings):
    verdicts = screened(samples, *arguments, **settings).verdicts
    return verdicts.current.max() < Verdict.FROZEN and verdicts.voltage.max() < Verdict.FROZEN


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_gets_one_finding_and_an_alert_that_name_it(name):
    kind, severity, words = FAULTS[name]
    found = outcome(case(name))
    assert list(found.findings) == [kind]
    assert words in found.findings[kind]
    assert found.alerts == {("sensor_fault", severity)}
    assert all(words in episode.finding.message for episode in found.episodes)


@pytest.mark.parametrize(
    ("name", "true_soc"),
    [
        ("control", 0.92),
        ("own_rows", 0.92),
        ("current_unsigned", 0.92),
        ("dead_band", 0.443),
        ("current_wrap", 0.681),
        ("frozen_module", 0.198),
        ("frozen_row", 0.198),
        ("current_stuck_zero", 0.23),
    ],
)
def test_the_error_bar_covers_the_truth(name, true_soc):
    found = outcome(case(name))
    assert (np.abs(found.last("soc") - true_soc) < 2 * found.last("soc_sd")).all()


@pytest.mark.parametrize("voltage_first", [False, True])
def test_a_current_and_voltages_in_rows_of_their_own_are_paired(voltage_first):
    whole = case("control")
    currents = replace(whole, voltage_v=whole.voltage_v * np.nan)
    voltages = replace(
        whole, time_s=whole.time_s + (-0.3 if voltage_first else 0.3), current_a=whole.current_a * np.nan
    )
    found, control = outcome(merge([currents, voltages])), outcome(whole)
    assert (found.findings, found.alerts, control.findings, control.alerts) == ({}, set(), {}, set())
    assert found.last("soc") == pytest.approx(control.last("soc"), abs=0.015)
    assert found.last("soc_sd") == pytest.approx(control.last("soc_sd"), abs=0.01)
    late = screened(merge([currents, replace(voltages, time_s=whole.time_s + 2)]))
    assert np.isnan(late.current_a + late.voltage_v).all()


@pytest.mark.parametrize(
    ("span_a", "capacity_ah", "step_s", "sign"),
    [(655.36, 100, 10, 1), (6553.6, 40, 1, 1), (65.536, 20, 30, 1), (3276.8, 200, 5, 1), (655.36, 100, 10, -1)],
)
def test_an_unsigned_16_bit_current_is_put_right_and_never_counted_wrongly(span_a, capacity_ah, step_s, sign):
    sound = pack(sign * drive(step_s), step_s, capacity_ah, soc=0.5 + 0.3 * sign)
    sent = replace(sound, current_a=(sign * sound.current_a) % span_a)
    current_a = screened(sent, capacity_ah=capacity_ah, current_sign=sign).current_a
    known = ~np.isnan(current_a)
    np.testing.assert_allclose(current_a[known], sound.current_a[known], atol=1e-6)
    assert known.mean() > 0.95


@pytest.mark.parametrize("ramp", [[], [1.0, 2.0, 3.0, 3.2]], ids=["at once", "ramping"])
def test_a_fast_charge_that_overflows_is_put_right(ramp):
    sound = pack(np.concatenate([drive(10), np.zeros(9), ramp, np.full(40, 3.5), ramp[::-1], np.zeros(9)]), 10, soc=0.7)
    sent = replace(sound, current_a=(sound.current_a + 327.68) % 655.36 - 327.68)
    current_a = screened(sent).current_a
    known = ~np.isnan(current_a)
    np.testing.assert_allclose(current_a[known], sound.current_a[known], atol=1e-6)
    assert (~known).sum() == 2


@pytest.mark.parametrize("rate", [-0.6, -3.0, -6.0, 0.6, 3.0, 6.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_neither_a_large_current_nor_a_reversed_sign_is_taken_for_a_wrap(rate, sign):
    sound = pack(np.concatenate([np.zeros(20), np.full(12, rate), drive(10, hours=0.2)]), 10, soc=0.5)
    assert is_untouched(replace(sound, current_a=sign * sound.current_a))
    assert is_untouched(replace(sound, voltage_v=np.roll(sound.voltage_v, 1, axis=0))[1:])


def test_a_current_without_its_sign_is_named():
    sound = case("control")
    assert "unsigned_current" in outcome(replace(sound, current_a=np.abs(sound.current_a))).findings
    assert "wrong_sign" not in outcome(replace(sound, current_a=np.abs(sound.current_a))).findings


@pytest.mark.parametrize(
    ("chemistry", "step_s", "stuck_a"), [("nmc", 1, 0.0), ("nmc", 10, -12.5), ("lfp", 10, 0.0), ("nca", 30, 3.0)]
)
def test_a_current_that_sticks_in_a_drive_is_left_out_until_it_moves_again(chemistry, step_s, stuck_a):
    samples = pack(drive(step_s), step_s, chemistry=chemistry)
    stuck = (samples.time_s >= 3000) & (samples.time_s < 5400)
    samples.current_a[stuck] = stuck_a
    missing = np.isnan(screened(samples, chemistry).current_a[:, 0])
    assert missing[stuck].mean() > 0.7
    assert not missing[~stuck].any()


@pytest.mark.parametrize(("chemistry", "cells"), [("nmc", 1), ("nmc", 24), ("lfp", 16)])
@pytest.mark.parametrize("current_too", [True, False])
def test_voltages_that_freeze_in_a_drive_are_left_out(chemistry, cells, current_too):
    samples = pack(drive(10), 10, chemistry=chemistry, cells=cells)
    samples.current_a[300], samples.voltage_v[300:-5] = -40, samples.voltage_v[300]
    if current_too:
        samples.current_a[300:-5] = -40
    kept = screened(samples, chemistry)
    assert np.isnan(kept.voltage_v[350:-5]).all()
    assert np.isnan(kept.current_a[350:-5]).all() == current_too
    assert not np.isnan(kept.current_a + kept.voltage_v)[np.r_[:300, -5:0]].any()


def test_frozen_cells_stay_near_the_others():
    soc = outcome(case("frozen_module")).last("soc")
    assert np.abs(soc[2:] - soc[0]).max() < 0.1


@pytest.mark.parametrize(("chemistry", "step_v"), [("lfp", 0.001), ("lfp", 0.01), ("nmc", 0.011), ("nmc", 0.02)])
@pytest.mark.parametrize("rate", [-0.03, -0.3, 0.1])
def test_a_steady_current_with_coarse_voltages_is_not_frozen(chemistry, step_v, rate):
    rates = np.concatenate([np.zeros(60), np.full(round(0.8 / abs(rate) * 120), rate), np.zeros(500)])
    sound = pack(rates, 30, chemistry=chemistry, cells=1, soc=0.1 if rate > 0 else 0.9, step_v=step_v)
    assert is_untouched(sound, chemistry)


@pytest.mark.parametrize(
    ("current_a", "voltage_v"),
    [
        (lambda hours: 30 * np.exp(-hours), lambda hours: 4.1 + 0 * hours),
        (lambda hours: 0 * hours, lambda hours: 3.45 - 0.6 / np.sqrt(1 + 100 * hours)),
        (lambda hours: 0 * hours, lambda hours: 4.0 + 0.15 / np.sqrt(1 + 100 * hours)),
        (lambda hours: 0 * hours, lambda hours: 3.9 - 0.0003 * hours),
        (lambda hours: 1 + 0 * hours, lambda hours: 3.9 + 0 * hours),
    ],
    ids=["constant voltage", "recovery from empty", "relaxation after a charge", "self-discharge", "an offset"],
)
def test_what_sound_cells_do_is_left_alone(current_a, voltage_v):
    hours = np.arange(0, 300, 1 / 30)[:, None]
    samples = Samples(3600 * hours[:, 0], current_a(hours).round(2), voltage_v(hours).round(3), hours[:, :0])
    samples.voltage_v[0] += 0.001
    assert is_untouched(samples)


@pytest.mark.parametrize("offset_v", [-0.08, 0.08])
def test_one_cell_that_rejoins_the_others_at_rest_does_not_accuse_the_current(offset_v):
    samples = pack(np.zeros(600), 10, soc=0.6)
    samples.voltage_v[:300, 1] += offset_v
    assert is_untouched(samples)


def test_one_failing_cell_accuses_neither_the_current_nor_its_neighbours():
    samples = pack(np.zeros(2000), 10)
    samples.voltage_v[5:] = samples.voltage_v[5]
    samples.voltage_v[:, 1] -= np.linspace(0, 1, 2000) + 0.2 * (np.arange(2000) % 2)
    assert is_untouched(samples)


@pytest.mark.parametrize("name", [*FAULTS, "own_rows"])
def test_pieces_restarts_and_a_column_for_each_cell_change_nothing(name):
    samples = case(name)
    judge = Screen(builtin_model("nmc"), PackSpec(cells=samples.cells, capacity_ah=100))
    whole = judge.advance(state := judge.start(), samples)
    wide = replace(samples, current_a=samples.current_a.repeat(samples.cells, axis=1))
    saved = save_state({"screen": judge.start()})
    edges = np.unique([0, *np.random.default_rng(1).integers(len(samples), size=50), len(samples)])
    for start, end in pairwise(edges):
        resumed = {"screen": judge.start()}
        assert load_state(saved, resumed)
        piece = judge.advance(resumed["screen"], (wide if start % 2 else samples)[start:end])
        np.testing.assert_array_equal(piece.current_a[:, -1:], whole.current_a[start:end])
        np.testing.assert_array_equal(piece.voltage_v, whole.voltage_v[start:end])
        saved = save_state(resumed)
    assert saved == save_state({"screen": state})


@pytest.mark.parametrize(
    ("name", "chemistry", "capacity_ah"),
    [
        ("packs/fleet_car2", "nmc", 130),
        ("packs/leaf_62kwh", "nmc", 176),
        ("relaxation/vtc5a_gitt_charge_a", "nca", None),
        ("relaxation/lgm50_1c_0degc", "nmc", 5),
        ("used/calce_k2_lfp/k2_016/telemetry", "lfp", 2.07),
        ("lead_acid/leaf_aux_12v", "lead-acid", 45),
        ("lead_acid/ub121000_100ah", "lead-acid", 100),
    ],
)
def test_measured_logs_are_left_alone(data_dir, name, chemistry, capacity_ah):
    assert is_untouched(read_log(data_dir / f"{name}.csv.gz"), chemistry, capacity_ah)
