"""The slow estimator on simulated packs, and on measured cells where those are at hand."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.accuracy.measured import AgedCell, cell_types, first_days
from benchmarks.accuracy.used_cells import errors
from cellfleet.estimators.core.contract import Event, Evidence
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import CapacityTest, PackSpec
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.health import traits
from cellfleet.estimators.health.figures import cell_health
from cellfleet.estimators.health.knowledge import Knowledge
from cellfleet.estimators.health.population import population_of
from cellfleet.estimators.health.siblings import learn_model
from cellfleet.estimators.health.summariser import summarise
from cellfleet.estimators.health.swings import VOLTAGE_V, Swing
from cellfleet.estimators.lithium import builtin
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.plant import join
from tests.estimators.lithium.support import RATED_AH, commute, plant

SPEC = PackSpec(cells=4, capacity_ah=RATED_AH)


@cache
def shallow_and_deep():
    pack = plant(soh_c=(0.85, 0.9), soc=0.9)
    shallow = commute(pack, 2)
    deep = join([shallow, pack.drive(6 * 3600, "highway"), pack.park(3600), pack.charge(1.0), pack.park(7200)])
    return shallow, deep


def run(samples, spec=SPEC):
    tracker = Tracker(builtin("nmc"), spec)
    state = tracker.start()
    return tracker, state, tracker.advance(state, samples).events


def test_the_traits_fill_the_model_files_count():
    assert traits.HYSTERESIS.stop == traits.TRAITS


def test_the_remedy_is_named_and_narrows_the_range():
    (before, _), (after, deep) = ((t.health(s), e) for t, s, e in (run(each.samples) for each in shallow_and_deep()))
    assert "below 20 %" in before.remedy and before.went_low_at_s is None
    assert after.went_low_at_s and after.was_full_at_s and "Drive below" not in (after.remedy or "")
    assert after.soh_c_high - after.soh_c_low < (before.soh_c_high - before.soh_c_low) / 2
    truth = shallow_and_deep()[1].truth.values["soh_c"][-1].mean()
    assert before.soh_c_low < truth < before.soh_c_high
    assert after.soh_c == pytest.approx(truth, abs=0.04)
    assert any(event.kind == "swing" for event in deep)


def test_a_vehicle_that_stops_short_of_full_has_less_usable_than_its_cells_hold():
    tracker, state, _ = run(commute(plant(soc=0.9), 4).samples)  # it charges to 92 %
    report, belief = tracker.health(state), tracker.believe(state)
    assert report.full_soc == pytest.approx(0.92, abs=0.04)
    assert 4.05 < report.full_voltage_v < 4.15
    assert belief["usable_capacity_ah"] == pytest.approx(report.full_soc * belief["capacity_ah"])
    assert np.all(belief["usable_soc"] > belief["soc"] + 0.03)


def test_a_weak_cell_stands_out_long_before_the_level_is_known():
    pack = plant(cells=12, soh_c=(0.9, 0.9), soc=0.9)
    pack.cells["soh_c"][4] *= 0.85
    tracker, state, _ = run(commute(pack, 3).samples, SPEC.model_copy(update={"cells": 12}))
    belief = tracker.believe(state)
    assert belief["relative_capacity"][4] == pytest.approx(0.85, abs=0.05)
    assert np.delete(belief["relative_capacity"], 4) == pytest.approx(1, abs=0.02)
    assert np.median(belief["relative_capacity_sd"]) < np.median(belief["soh_c_sd"]) / 3


def test_a_bench_test_of_one_cell_settles_its_neighbours():
    shallow, _ = shallow_and_deep()
    truth = shallow.truth.values["soh_c"][-1]
    test = CapacityTest(time_s=shallow.samples.time_s[-2], cell=2, capacity_ah=truth[1] * RATED_AH)
    tracker, state, _ = run(shallow.samples, SPEC.model_copy(update={"tests": (test,)}))
    belief = tracker.believe(state)
    assert belief["soh_c"] == pytest.approx(truth, abs=0.03)
    assert np.all(belief["soh_c_sd"] < 0.035)


def test_a_test_of_a_whole_pack_gives_its_health_before_any_drive():
    known = Knowledge.before_any(population_of(builtin("nmc")), 50, 3)
    health = cell_health(known.tested(CapacityTest(time_s=0, cell=0, capacity_ah=45)), 50, 50)
    assert health.soh_c == pytest.approx(0.9, abs=0.005) and np.all(health.soh_c_evidence == Evidence.SUFFICIENT)


def test_recorded_swings_give_back_the_health_that_their_samples_gave():
    _, deep = shallow_and_deep()
    tracker, state, events = run(deep.samples)
    fresh = tracker.start()
    tracker.recall(fresh, events, deep.samples.time_s[-1])
    assert tracker.believe(fresh)["soh_c"] == pytest.approx(tracker.believe(state)["soh_c"], abs=0.015)
    assert np.all(tracker.believe(fresh)["soh_c_evidence"] == Evidence.SUFFICIENT)


def test_a_swing_recorded_with_the_wrong_sign_reads_as_if_it_had_been_right():
    log = shallow_and_deep()[0].samples
    right, wrong = (
        next(summarise([each], builtin("nmc"), SPEC)) for each in (log, replace(log, current_a=-log.current_a))
    )
    read = Swing.from_event(wrong.to_event(0.0, -1), 1)
    assert read.points == pytest.approx(right.points, rel=1e-4, abs=1e-3)
    assert read.cell_v == pytest.approx(right.cell_v, abs=5e-5)
    assert read.range_ah == pytest.approx(right.range_ah, abs=1e-3)
    with pytest.raises(InputError, match="version 2"):
        Swing.from_event(Event("swing", 0.0, right.to_event(0.0, 1).data | {"format_version": 2}), 1)


def test_a_wrong_belief_gives_way_to_a_wide_swing():
    _, deep = shallow_and_deep()
    known = Knowledge.before_any(population_of(builtin("nmc")), RATED_AH)
    known = replace(known, belief=known.belief.tested(np.log(0.5), 0.01**2))
    known = known.after_each(summarise([deep.samples], builtin("nmc"), SPEC))
    assert cell_health(known, RATED_AH, RATED_AH).soh_c == pytest.approx(0.875, abs=0.05)


def test_an_lfp_cell_is_followed_through_400_cycles(data_dir):
    (cell,) = cell_types(data_dir)["calce_k2_lfp"].cells
    time_s, capacity_ah = (values[:400] for values in cell.tests.values())
    tracker = Tracker(builtin("lfp"), PackSpec(cells=1, capacity_ah=2.07))
    history = tracker.advance(tracker.start(), cell.log[cell.log.time_s <= time_s[-1]], every_s=600)
    found = np.interp(time_s[2:], history.time_s, history.values["soh_c"][:, 0])
    assert np.abs(found - capacity_ah[2:] / 2.07).max() < 0.04


def test_a_siblings_life_shows_a_cells_health_from_the_middle_of_a_charge(data_dir):
    kind = cell_types(data_dir)["oxford_kokam"]
    model = learn_model([kind.cells[0].life()], builtin("nmc"), kind.new_ah)
    life, misses = kind.cells[1].life(), []
    for swing in life.swings[::12]:
        middle = (swing.points[:, VOLTAGE_V] > 3.78) & (swing.points[:, VOLTAGE_V] < 3.98)
        cut = kind.cells[1].log
        began_s = swing.end_s - swing.totals[0]
        first_s, last_s = began_s + swing.points[middle][[0, -1], 0]
        part = summarise([cut[(cut.time_s >= first_s) & (cut.time_s <= last_s)]], model, PackSpec(cells=1))
        known = Knowledge.before_any(population_of(model), kind.new_ah).after_each(part)
        truth_ah = np.interp(swing.end_s, *kind.cells[1].tests.values())
        misses.append((cell_health(known, kind.new_ah, 1).capacity_ah[0] - truth_ah) / kind.new_ah)
    assert len(misses) > 4 and np.abs(misses).mean() < 0.025


def test_a_whole_discharge_counts_as_it_ends_and_a_cell_charged_as_usual_is_never_beyond_full(data_dir):
    """This cell regains several points of capacity in each pause, which its next discharge must show."""
    folder = data_dir / "ageing/nasa_b0018"
    (first, new_ah), cell = first_days(folder), AgedCell(folder, "lco", 0)
    time_s, capacity_ah = (values[3:] for values in cell.tests.values())
    tracker = Tracker(fit_model([first], "lco", new_ah)[0], PackSpec(cells=1))
    history = tracker.advance(tracker.start(), cell.log[cell.log.time_s <= time_s[-1]], every_s=0)
    found = history.values["soh_c"][np.searchsorted(history.time_s, time_s, "right") - 1, 0]
    assert np.abs(found - capacity_ah / new_ah).mean() < 0.014


def test_a_cell_met_when_worn_and_never_low_is_not_confidently_wrong_with_a_model_of_a_new_one(data_dir):
    folder = data_dir / "ageing/nasa_b0005"
    (first, new_ah), cell = first_days(folder), AgedCell(folder, "lco", 0)
    time_s, capacity_ah = (values[[115, 125]] for values in cell.tests.values())
    log = cell.log[(cell.log.time_s > time_s[0]) & (cell.log.time_s < time_s[1])]
    shallow = log[log.voltage_v[:, 0] > np.where(log.current_a[:, 0] < -1, 3.5, 3.95)]
    tracker = Tracker(fit_model([first], "lco", new_ah)[0], PackSpec(cells=1))
    tracker.advance(state := tracker.start(), shallow)
    report = tracker.health(state)
    # It reads 88 % for 75 %, the worst of the measured cells. The range must reach that far, to within a point.
    assert report.soh_c_low - 0.01 < capacity_ah[1] / new_ah < report.soh_c_high


def test_tested_siblings_do_not_make_an_lfp_plateau_sure(data_dir):
    kind = cell_types(data_dir)["a123_71_lfp"]
    model = learn_model([cell.life() for cell in kind.cells[::4]], builtin("lfp"), kind.new_ah)
    found = np.array([result for use, *result in errors(kind.cells[1::2], model, kind.new_ah) if use == "top"])
    assert len(found) > 8 and np.mean(np.abs(found[:, 0]) < 2 * found[:, 1]) >= 0.8
