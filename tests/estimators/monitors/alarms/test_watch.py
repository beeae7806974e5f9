import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfleet.estimators.core.checkpoint import load_state, save_state
from cellfleet.estimators.core.samples import Samples
from tests.estimators.monitors.alarms.rig import brief, episodes, parked, tracker_of

DAY_S = 86_400


def critical(found):
    return [episode.kind for episode in found if episode.finding.severity == "critical"]


@pytest.mark.parametrize("heat_c", [100.5, 130, 210, 600])
@pytest.mark.parametrize("pinned", [slice(4, 5), slice(4, 8), slice(None)])
def test_a_runaway_is_critical_in_a_packs_very_first_sample(heat_c, pinned):
    samples = parked(1)
    samples.voltage_v[0, pinned], samples.temperature_c[0, 1] = 5.0, heat_c
    assert brief(episodes(samples)) == [("thermal_runaway", "critical", (pinned.start or 0) + 1)]


def test_a_runaway_is_not_taken_for_a_loose_wire_or_hidden_by_invalid_readings():
    samples = parked(20)
    samples.voltage_v[19, :4], samples.temperature_c[19] = (5.0, 2.44, 0.0, 65.535), (-40, 255, 140, np.nan)
    (runaway,) = (episode for episode in episodes(samples) if episode.kind == "thermal_runaway")
    assert (runaway.started_s, runaway.finding.cell, runaway.finding.evidence["temperature_c"]) == (190, 1, 140)


def test_a_pinned_cell_beside_a_probe_that_has_just_gone_over_range_is_a_runaway():
    samples = parked(20)
    samples.voltage_v[19, 2], samples.temperature_c[19, 0] = 5.0, 255
    assert brief(episodes(samples)) == [("thermal_runaway", "critical", 3)]


def test_a_fast_climb_is_a_runaway_before_it_reaches_100_degrees():
    samples = parked(60, step_s=1)
    samples.temperature_c[30:, 2] += 2 * np.arange(30)
    assert [episode.started_s for episode in episodes(samples) if episode.kind == "thermal_runaway"] == [46]


def test_a_long_runaway_is_one_alert_of_its_kind():
    samples = parked(2000)
    samples.voltage_v[10:, 4], samples.temperature_c[10:, 1] = 5.0, 180
    assert [episode.ended_s for episode in episodes(samples) if episode.kind == "thermal_runaway"] == [None]


@pytest.mark.parametrize("voltage_v", [0.0, 7.0, 65.534, 65.535, 66.535, 255, 511, np.nan])
@pytest.mark.parametrize("temperature_c", [-40, 215, 255, 471, 511, np.nan])
def test_a_spell_of_invalid_readings_raises_nothing(voltage_v, temperature_c):
    samples = parked(40)
    for rows, channels in ((slice(0, 3), slice(None)), (slice(20, 30), slice(1, 3))):
        samples.voltage_v[rows, channels], samples.temperature_c[rows, channels] = voltage_v, temperature_c
    assert episodes(samples) == []


def test_one_stray_reading_of_one_sensor_raises_nothing():
    samples = parked(40)
    samples.temperature_c[10, 0], samples.voltage_v[20, 3], samples.voltage_v[30, 5] = 150, 5.0, 0.4
    assert episodes(samples) == []


def test_a_probe_that_never_read_anything_normal_is_not_critical():
    samples = parked(200)
    samples.temperature_c[:, 0] = 127
    samples.voltage_v[150, 3] = 0.4
    assert brief(episodes(samples)) == [("over_temperature", "warning", None), ("sensor_fault", "info", None)]


def test_a_working_probe_that_stays_over_100_degrees_is_critical():
    samples = parked(12)
    samples.temperature_c[10:, 0] = 127
    assert critical(episodes(samples)) == ["over_temperature"]


@pytest.mark.parametrize("pair_v", [(4.87, 2.57), (2.57, 4.87), (4.1, 3.34), (5.0, 0.0)])
@pytest.mark.parametrize(("cells", "first"), [(12, 0), (12, 6), (12, 10), (4, 1)])
def test_neighbours_that_err_in_opposite_directions_are_a_sense_wire_and_nothing_else(pair_v, cells, first):
    samples = parked(600, cells)
    samples.voltage_v[100:400, first : first + 2] = pair_v
    (wire,) = episodes(samples)
    assert (wire.kind, wire.finding.cells) == ("sense_wire", [first + 1, first + 2])
    assert (wire.started_s, wire.ended_s) == (1000, 4000)


def test_a_known_loose_wire_is_no_voltage_fault_when_the_cells_fan_out():
    samples = parked(200, voltage_v=3.0)
    samples.voltage_v[:100, 2:4], samples.voltage_v[100:, 2:4] = (4.15, 1.85), (4.04, 1.55)
    assert [(episode.kind, episode.ended_s) for episode in episodes(samples, "lfp")] == [("sense_wire", None)]


def test_a_loose_wire_leaves_health_untouched():
    sound, faulty, tracker = parked(300), parked(300), tracker_of(12)
    faulty.voltage_v[100:, 5:7] = 4.87, 2.57
    sound, faulty = (tracker.advance(tracker.start(), samples).values for samples in (sound, faulty))
    for name in ("soh_c", "soh_r", "soc"):
        np.testing.assert_allclose(faulty[name][-1], sound[name][-1], atol=0.01)


def test_blocks_of_cells_read_at_different_moments_are_no_loose_wire():
    samples = parked(5)
    samples.voltage_v[2] = [3.72] * 4 + [4.0] * 4 + [3.44] * 4
    assert episodes(samples) == []


@pytest.mark.parametrize(
    ("chemistry", "usual_v", "voltage_v", "expected"),
    [
        ("nmc", 4.15, 4.24, None),
        ("nmc", 4.15, 4.3, ("over_voltage", "warning", 2)),
        ("nmc", 4.15, 4.5, ("over_voltage", "critical", 2)),
        ("nmc", 3.7, 5.0, ("over_voltage", "critical", 2)),
        ("nmc", 3.3, 2.6, ("under_voltage", "warning", 2)),
        ("nmc", 3.3, 1.9, ("under_voltage", "critical", 2)),
        ("nmc", 3.3, 0.3, ("under_voltage", "warning", 2)),
        ("lfp", 3.45, 3.7, None),
        ("lfp", 3.45, 3.9, ("over_voltage", "warning", 2)),
    ],
)
def test_voltage_limits(chemistry, usual_v, voltage_v, expected):
    samples = parked(6, voltage_v=usual_v)
    samples.voltage_v[2:, 1] = voltage_v
    assert brief(episodes(samples, chemistry)) == ([expected] if expected else [])


def test_the_packs_own_limits_count():
    assert episodes(parked(10, voltage_v=4.33), voltage_max_v=4.35) == []
    (over,) = episodes(parked(10, voltage_v=4.33))
    assert len(over.finding.cells) == 12


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_crank_or_a_winter_charge_is_no_fault_but_a_flat_battery_is(blocks):
    samples = parked(600, 1, step_s=1, voltage_v=12.5 * blocks, probes=1)
    samples.voltage_v[50:58], samples.voltage_v[100:300] = 8.0 * blocks, 15.2 * blocks
    samples.voltage_v[400:] = 10.0 * blocks
    found = episodes(samples, "lead-acid", nominal_voltage_v=12 * blocks)
    assert [(episode.kind, episode.started_s) for episode in found] == [("under_voltage", 400)]


def test_heat_that_hovers_at_the_limit_and_then_worsens_is_one_episode():
    samples = parked(400, step_s=30)
    samples.temperature_c[10:200] = 55 + 2 * np.sin(np.arange(190) / 10)[:, None]
    samples.temperature_c[200:220] = 72
    (hot,) = episodes(samples)
    assert (hot.kind, hot.finding.severity, hot.ended_s) == ("over_temperature", "critical", 6600)


def test_a_fault_that_returns_every_day_becomes_one_standing_alert():
    samples = parked(40 * 144, 4, step_s=600)
    samples.temperature_c[(samples.time_s % DAY_S < 3600) & (samples.time_s < 30 * DAY_S)] = 60
    assert [episode.ended_s // DAY_S for episode in episodes(samples)] == [0, 1, 29]


@pytest.mark.parametrize(
    ("temperature_c", "current_a", "count"), [(-10, 30, 1), (-10, 5, 0), (5, 60, 0), (-10, -60, 0)]
)
def test_only_fast_charging_in_frost_is_cold_charging(temperature_c, current_a, count):
    samples = parked(20)
    samples.temperature_c[:], samples.current_a[:] = temperature_c, current_a
    assert brief(episodes(samples)) == [("cold_charging", "warning", None)] * count


def test_a_hot_spot_names_its_cell_where_each_has_a_probe_and_a_cold_probe_accuses_nobody():
    samples = parked(100, probes=12)
    samples.temperature_c[:, 2] = -5
    assert episodes(samples) == []
    samples.temperature_c[:, 7] = 42
    assert brief(episodes(samples)) == [("hot_spot", "warning", 8)]


def test_each_kind_of_sensor_that_stops_is_one_alert_and_an_unfitted_probe_is_none():
    samples = parked(400)
    samples.temperature_c[:, 3] = np.nan
    samples.voltage_v[50:300, 2:6], samples.temperature_c[60:300, 1], samples.current_a[70:300] = 65.535, -40, np.nan
    found = episodes(samples)
    assert [episode.finding.message for episode in found] == [
        "The voltage reading of cells 3, 4, 5 and 6 is missing or invalid.",
        "No valid temperature comes from probe 2.",
        "The current sensor gives no valid reading.",
    ]
    assert {episode.ended_s for episode in found} == {3000}


def test_a_frozen_reading_is_a_sensor_fault():
    samples = parked(600, voltage_v=np.linspace(4.1, 3.6, 600)[:, None])
    samples.current_a[:], samples.voltage_v[:, 4] = -20, 4.1
    assert ("sensor_fault", "warning", 5) in brief(episodes(samples))


def troubled(seed, cells):
    """Spells of every sort of odd reading, with gaps."""
    random, samples = np.random.default_rng(seed), parked(300, cells)
    samples.time_s[:] = np.cumsum(random.choice([0.5, 10, 60, 40_000], 300, p=[0.2, 0.4, 0.37, 0.03]))
    for values, odd in (
        (samples.voltage_v, [0, 0.3, 2.0, 2.57, 3.6, 4.3, 4.87, 5.0, 7, 65.535, -3.7, np.nan]),
        (samples.temperature_c, [-40, -10, 45, 60, 80, 130, 255, 2000, np.nan]),
        (samples.current_a, [-100, 50, 1e6, np.nan]),
    ):
        for row in random.integers(0, 300, 25):
            column = random.integers(values.shape[1]) if random.random() < 0.8 else slice(None)
            values[row : row + random.integers(1, 40), column] = random.choice(odd)
    return samples


@pytest.mark.parametrize("limits_v", [(None, None), (0.32, 0.9), (4.5, 4.98), (20, 100)])
@pytest.mark.parametrize("chemistry", ["lfp", "lead-acid"])
def test_any_readings_under_any_limits_can_be_put_into_words(chemistry, limits_v):
    for seed in range(8):
        samples = troubled(seed, 1 + seed % 5)
        samples.voltage_v[:] *= 4 if chemistry == "lead-acid" else 1
        found = episodes(samples, chemistry, voltage_min_v=limits_v[0], voltage_max_v=limits_v[1])
        assert found
        assert not [e.finding.message for e in found if {"nan", "inf", "-inf"} & set(e.finding.message.split())]


@settings(max_examples=24, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 9]), st.lists(st.integers(1, 299), max_size=12, unique=True))
def test_alarms_do_not_depend_on_framing_padding_or_restarts(seed, cells, cuts):
    samples, tracker = troubled(seed, cells), tracker_of(cells)
    whole = tracker.start()
    expected = tracker.advance(whole, samples).events
    state, events = tracker.start(), []
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), 300], strict=True):
        part, saved, state = samples[start:end], save_state(state), tracker.start()
        load_state(saved, state)
        padded_c = np.pad(part.temperature_c, ((0, 0), (0, start % 3)), constant_values=np.nan)
        events += tracker.advance(state, Samples(part.time_s, part.current_a, part.voltage_v, padded_c)).events
    assert [e for e in events if e.kind == "alarm"] == [e for e in expected if e.kind == "alarm"] != []
    assert save_state({"alarms": state["alarms"]}) == save_state({"alarms": whole["alarms"]})
