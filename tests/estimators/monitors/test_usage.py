from itertools import pairwise

import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.contract import Estimates, Evidence
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.monitors.usage import YEAR_S, UsageMonitor, fade_per_year, usage
from cellfleet.vehicle.plant import Fault, LithiumPack, PackDesign, join, live

NO_HISTORY = Estimates(np.empty(0), {})


def watch(pieces, chemistry="nmc", capacity_ah=60.0):
    model, spec = builtin_model(chemistry), PackSpec(cells=pieces[0].cells, capacity_ah=capacity_ah)
    monitor = UsageMonitor(model, spec)
    state = monitor.start()
    for piece in pieces:
        monitor.observe(state, piece, screen(piece, model, spec), NO_HISTORY)
        saved, state = save_state({"usage": state}), monitor.start()
        assert load_state(saved, {"usage": state})
    return state


def hour_of(current_a, voltage_v=3.7, temperature_c=25.0, start_s=0.0):
    rows = np.ones((361, 1))
    return Samples(start_s + 10.0 * np.arange(361), rows * current_a, rows * voltage_v, rows * temperature_c)


def weeks_of(chemistry, faults, days=35):
    pack = LithiumPack(PackDesign(chemistry, 9, soh_c=(0.78, 0.92)), seed=3)
    return join(live(pack, days=days, faults=faults)).samples


def test_throughput_counts_logged_time_and_not_gaps():
    found = usage(watch([hour_of(-30.0), hour_of(12.0, 4.0, start_s=86_400)]))
    expected = {"logged_h": 2, "discharged_ah": 30, "discharged_wh": 111, "charged_ah": 12, "charged_wh": 48}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("hour", "harm"),
    [
        (hour_of(-30.0, temperature_c=50.0), {"hot_h": 1}),
        (hour_of(30.0, temperature_c=-5.0), {"cold_charged_ah": 30}),
        (hour_of(-30.0, temperature_c=-5.0), {}),
        (hour_of(1.0, 4.35), {"over_voltage_h": 1}),
        (hour_of(1.0, 4.21), {}),
        (hour_of(-1.0, 2.0), {"under_voltage_h": 1}),
        (hour_of(30.0, 65.535, -40.0), {}),
    ],
)
def test_each_harm_is_counted_only_under_its_own_condition(hour, harm):
    found = usage(watch([hour]))
    for name in ("hot_h", "cold_charged_ah", "over_voltage_h", "under_voltage_h"):
        assert found[name][0] == pytest.approx(harm.get(name, 0))


@pytest.mark.parametrize(("voltage_v", "hours"), [(3.75, 0), (3.85, 1)])
def test_lfp_is_over_its_voltage_only_where_an_alert_opens(voltage_v, hours):
    assert usage(watch([hour_of(1.0, voltage_v)], "lfp"))["over_voltage_h"][0] == pytest.approx(hours)


@pytest.mark.parametrize(
    ("hour", "extreme_readings", "unread_h"),
    [(hour_of(0.0, 0.6), 360, 1), (hour_of(0.0, 3.7, 180.0), 360, 0), (hour_of(0.0, 65.535, 255.0), 0, 1)],
)
def test_readings_that_screening_hides_still_leave_a_mark(hour, extreme_readings, unread_h):
    found = usage(watch([hour[:7], hour[7:]]))
    assert (found["extreme_readings"][0], found["unread_h"][0]) == (extreme_readings, pytest.approx(unread_h))


def test_one_odd_reading_is_no_harm():
    hour = hour_of(-30.0)
    hour.temperature_c[100], hour.voltage_v[200] = 85.0, 4.5
    found = usage(watch([hour]))
    assert (found["temperature_max_c"][0], found["hot_h"][0], found["over_voltage_h"][0]) == (25, 0, 0)


@pytest.mark.parametrize("capacity_ah", [60.0, None])
def test_a_leak_stands_out_and_small_or_resistive_cells_do_not(capacity_ah):
    faults = [Fault("self-discharge", 1), Fault("weak-cell", 2), Fault("high-resistance", 3)]
    found = usage(watch([weeks_of("nmc", faults)], capacity_ah=capacity_ah))
    rate, sd = found["self_discharge_per_month"], found["self_discharge_per_month_sd"]
    assert 0.07 < rate[0] < 0.15 and rate[0] > 5 * sd[0]
    assert np.all(rate[1:] < 0.015)


def test_a_leaking_lfp_cell_is_called_lagging_and_never_sound():
    found = usage(watch([weeks_of("lfp", [Fault("self-discharge", 1)], days=60)], "lfp"))
    assert found["lagging_share"][0] > 0.5 and np.isnan(found["self_discharge_per_month"][0])
    assert np.all(found["lagging_share"][1:] < 0.2)


def test_self_discharge_is_unknown_after_two_days_or_without_peers():
    days = weeks_of("nmc", [], days=2)
    alone = weeks_of("nmc", [])
    alone = Samples(alone.time_s, alone.current_a, alone.voltage_v[:, :2].copy(), alone.temperature_c[:, :1].copy())
    for samples in (days, alone):
        assert np.isnan(usage(watch([samples]))["self_discharge_per_month"]).all()


def test_the_state_does_not_depend_on_how_the_samples_are_split():
    samples = weeks_of("nmc", [], days=6)
    cuts = [0, *np.sort(np.random.default_rng(0).choice(np.arange(1, len(samples)), 60, replace=False)), len(samples)]
    pieces = [samples[start:end] for start, end in pairwise(cuts)]
    assert save_state({"usage": watch(pieces)}) == save_state({"usage": watch([samples])})


def fade_after(soh_c, sd):
    """From one estimate a day."""
    time_s = 86_400.0 * np.arange(len(soh_c))
    values = {"soh_c": soh_c, "soh_c_sd": sd, "soh_c_evidence": np.full(len(sd), float(Evidence.SUFFICIENT))}
    history = Estimates(time_s, {name: column[:, None] for name, column in values.items()})
    samples = Samples(time_s, *(np.full((len(time_s), 1), reading) for reading in (0.0, 3.7, 25.0)))
    model, spec = builtin_model("nmc"), PackSpec(cells=1, capacity_ah=60)
    monitor = UsageMonitor(model, spec)
    monitor.observe(state := monitor.start(), samples, screen(samples, model, spec), history)
    return [figure[0] for figure in fade_per_year(state, soh_c[-1:], sd[-1:])]


def test_fade_is_that_of_the_last_year():
    years = 86_400 * np.arange(1100) / YEAR_S
    rate, sd = fade_after(1 - 0.02 * years - 0.1 * np.maximum(years - 1.9, 0), np.full(1100, 0.01))
    assert rate == pytest.approx(0.12) and sd < 0.02


def test_an_estimate_that_is_still_finding_the_capacity_is_not_fade():
    doubt = 0.04 * np.exp(-np.arange(90) / 8)
    rate, sd = fade_after(0.8 + doubt, np.hypot(doubt, 0.005))
    assert abs(rate) < min(sd, 0.03)
