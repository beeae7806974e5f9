import numpy as np
import pytest

from cellfleet.estimators.core.spec import Replacement
from cellfleet.estimators.monitors.self_discharge import rate_per_month
from cellfleet.ingest.logs import LogOptions, read_log
from cellfleet.vehicle.plant import BatteryDesign, Fault, LithiumPack, PackDesign, Sensors, StarterBattery, join, live
from tests.estimators.monitors.alarms.rig import brief, episodes, parked, tracker_of

DAY_S = 86_400


def lived(days, *faults, chemistry="nmc"):
    pack = LithiumPack(PackDesign(chemistry, 12, soh_c=(0.88, 0.92), sensors=Sensors(30)), seed=1)
    return episodes(join(live(pack, days=days, faults=faults)).samples, chemistry)


@pytest.mark.parametrize("chemistry", ["nmc", "nca", "lfp"])
def test_a_healthy_pack_is_quiet(chemistry):
    assert lived(40, chemistry=chemistry) == []


@pytest.mark.parametrize(
    ("fault", "kind"),
    [("weak-cell", "weak_cell"), ("self-discharge", "self_discharge"), ("high-resistance", "high_resistance")],
)
def test_a_faulty_cell_is_named_once_and_no_other(fault, kind):
    found = lived(40, Fault(fault, cell=7))
    assert brief(found).count((kind, "warning", 7)) == 1
    assert {(episode.finding.cell, episode.ended_s) for episode in found} == {(7, None)}


def test_an_open_leak_keeps_up_with_the_rate_that_grades_use():
    pack = LithiumPack(PackDesign("nmc", 12, soh_c=(0.88, 0.92), sensors=Sensors(30)), seed=1)
    samples = join(live(pack, days=45, faults=[Fault("self-discharge", 7, day=20)])).samples
    tracker = tracker_of(12)
    events = tracker.advance(state := tracker.start(), samples).events
    told = [event.data["finding"]["evidence"] for event in events if event.data.get("kind") == "self_discharge"]
    rate, _ = rate_per_month(state["alarms"]["leads"])
    assert told[-1]["soc_per_month"] == pytest.approx(rate[6], rel=0.04)
    assert told[0]["soc_per_month"] < 0.9 * rate[6] and len(told) < 30


def test_a_leak_on_the_plateau_of_lfp_is_at_least_hinted_at():
    assert {episode.finding.cell for episode in lived(60, Fault("self-discharge", cell=7), chemistry="lfp")} == {7}


def test_a_low_cell_is_found_within_minutes_and_clears_after_balancing():
    samples = parked(1200, step_s=600)
    samples.voltage_v[:200, 3] -= 0.06
    (weak,) = episodes(samples)
    assert (weak.kind, weak.finding.cell) == ("weak_cell", 4)
    assert 200 * 600 < weak.ended_s < 200 * 600 + 2 * DAY_S
    quick = parked(90)
    quick.voltage_v[:, 3] -= 0.06
    assert brief(episodes(quick)) == [("weak_cell", "warning", 4)]


def test_replacing_a_weak_cell_closes_its_alert_at_once():
    samples = parked(600)
    samples.voltage_v[:300, 3] -= 0.06
    (weak,) = episodes(samples, replacements=(Replacement(time_s=2995, cell=4),))
    assert weak.ended_s == 3000


def test_cells_that_fan_out_near_empty_are_not_weak():
    samples = parked(600, voltage_v=3.35)
    samples.voltage_v[:, 3] -= 0.1
    assert episodes(samples) == []


def test_a_wide_spread_is_one_imbalance_and_no_weak_cells():
    samples = parked(600, 24, voltage_v=3.8 + np.r_[np.linspace(-0.07, 0.07, 23), 0.09])
    assert brief(episodes(samples)) == [("imbalance", "warning", 24)]


def test_a_small_opposite_error_in_neighbours_is_a_bad_wire_and_no_weak_cell():
    samples = parked(600)
    samples.voltage_v[:, 4:6] += 0.08, -0.08
    assert brief(episodes(samples)) == [("sense_wire", "warning", 5)]


@pytest.mark.parametrize(("soh_c", "expected"), [(1.0, []), (0.3, [("may_not_start", "warning", 1)])])
def test_only_a_worn_starter_battery_may_not_start(soh_c, expected):
    design = BatteryDesign(soh_c=soh_c, sample_s=15)
    life = join(live(StarterBattery(design), days=4))
    assert brief(episodes(life.samples, "lead-acid", life.captures, capacity_ah=design.capacity_ah)) == expected


@pytest.mark.parametrize(
    ("name", "weak"), [("fleet_car2", {83}), ("fleet_car3", {82, 3}), ("leaf_24kwh", set()), ("leaf_62kwh", set())]
)
def test_real_cars_have_their_low_cells_flagged_and_are_otherwise_quiet(data_dir, name, weak):
    found = episodes(read_log(data_dir / "packs" / f"{name}.csv.gz", LogOptions()), capacity_ah=None)
    assert {episode.finding.cell for episode in found if episode.kind == "weak_cell"} == weak
    severities = [episode.finding.severity for episode in found]
    assert "critical" not in severities
    assert severities.count("warning") <= len(weak) + 2
