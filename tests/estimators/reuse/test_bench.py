"""Bench results over evidence, the choice of the next tests, and capacity tests in testers' logs."""

import math

import numpy as np
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lithium.model import builtin
from cellfleet.estimators.reuse import concerns, evidence
from cellfleet.estimators.reuse.concerns import DAY_MS
from cellfleet.estimators.reuse.discharge import capacity_test
from cellfleet.estimators.reuse.evidence import ROW
from cellfleet.estimators.reuse.grading import FIT, NEEDS_TEST, UNFIT, grade
from cellfleet.estimators.reuse.matching import Pool
from cellfleet.estimators.reuse.measured import Result, take_in
from cellfleet.estimators.reuse.next_tests import Batch, suggest
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.estimators.reuse.reasons import explain
from cellfleet.ingest.logs import read_log
from tests.estimators.reuse.test_grading import SOUND, graded

NOW_MS = 20_000 * DAY_MS


def lot(soh_c, sd=0.04, own_sd=0.008, **figures):
    """Cells rated 100 Ah. Their errors are shares of their capacity."""
    table = np.repeat(evidence.from_figures(SOUND | {"resistance_ohm": 0.002} | figures)[:, None], len(soh_c), axis=1)
    table[[ROW["soh_c"], ROW["soh_c_sd"]]] = np.outer([1, sd], soh_c)
    table[[ROW["capacity_ah"], ROW["capacity_sd_ah"]]] = np.outer([100, 100 * sd], soh_c)
    table[ROW["relative_capacity_sd"]] = own_sd
    return table


def after(table, *results, unseen_ms=-math.inf):
    take_in(table, 100.0, results, NOW_MS, unseen_ms)
    return grade(table, Policy()).grades.tolist()


def result(cell, capacity_ah, days=0, **more):
    return Result(cell, NOW_MS + days * DAY_MS, capacity_ah, capacity_ah / 100, **more)


def test_suggested_tests_settle_about_as_many_grades_as_promised_and_the_intervals_still_hold():
    random, promised, settled, misses = np.random.default_rng(0), [], [], []
    soh_c = np.linspace(0.81, 0.85, 24)
    (first,) = suggest([Batch(lot(soh_c), True)], Policy(), 1)
    for _ in range(150):
        table = lot(soh_c)
        true = soh_c * np.exp(math.sqrt(0.04**2 - 0.008**2) * random.normal() + 0.008 * random.normal(size=24))
        grades = after(table, result(first.cell, 100 * true[first.cell] * (1 + 0.01 * random.normal())))
        promised.append(first.settles)
        settled.append(24 - grades.count(NEEDS_TEST))
        misses.append(np.abs(table[ROW["soh_c"]] - true) > 1.645 * table[ROW["soh_c_sd"]])
    assert np.mean(settled) == pytest.approx(np.mean(promised), rel=0.15) and np.mean(settled) > 12
    assert 0.05 < np.mean(misses) < 0.14


def test_each_pack_gets_a_test_before_any_gets_its_second_and_sure_cells_get_none():
    batches = [Batch(lot([0.83] * count), False) for count in (12, 30)] + [Batch(lot([0.95] * 40), False)]
    assert [each.batch for each in suggest(batches, Policy(), 3)] == [1, 0, 1]


def test_a_test_decides_a_close_call_and_overrules_a_sure_estimate_but_not_for_ever():
    assert after(lot([0.8, 0.8]), result(0, 80.5), result(1, 79.5)) == [FIT, UNFIT]
    assert after(lot([0.95], sd=0.005), result(0, 75), unseen_ms=math.inf) == [UNFIT]
    assert after(lot([0.7], sd=0.01), result(0, 90, days=-200)) == [UNFIT]
    assert after(lot([0.8]), result(0, 81)._replace(capacity_sd_ah=5)) == [NEEDS_TEST]


def test_one_odd_cell_does_not_condemn_those_that_left_with_it():
    assert after(lot([0.9] * 3), result(0, 60)) == [UNFIT, NEEDS_TEST, NEEDS_TEST]


def test_no_cell_holds_less_than_its_module_and_a_failed_module_leaves_sound_cells_open():
    apart = {"own_sd": 0.04}
    assert after(lot([0.8, 0.84, np.nan], **apart), result(0, 83, module=[0, 1, 2])) == [FIT] * 3
    assert after(lot([0.7, 0.82], **apart), result(0, 68, module=[0, 1])) == [UNFIT, NEEDS_TEST]


def test_a_pulse_test_settles_resistance_unless_it_was_measured_another_way():
    def doubtful():
        return lot([0.95], resistance_ratio=1.35, resistance_ratio_sd=0.1, resistance_ohm=0.0027)

    for ohm, expected in ((None, NEEDS_TEST), (0.0021, FIT), (0.004, UNFIT), (0.001, NEEDS_TEST)):
        assert after(doubtful(), result(0, 95, resistance_ohm=ohm)) == [expected]


def test_an_alert_is_answered_only_by_a_later_test_of_its_own_subject():
    for days, leak, expected in ((1, None, NEEDS_TEST), (-1, 0.005, NEEDS_TEST), (1, 0.06, UNFIT), (1, 0.005, FIT)):
        concerns.mark(table := lot([0.95] * 2), "self_discharge", [1], NOW_MS)
        assert after(table, result(0, 95, days, self_discharge_per_month=leak)) == [expected, FIT]
    assert "has been tested since" in " ".join(next(explain(table, Policy())).reasons)


def test_a_hot_spot_that_no_cell_can_be_named_for_holds_up_the_whole_pack():
    concerns.mark(table := lot([0.95] * 3), "hot_spot", [], NOW_MS, replaced_since=[3])
    assert after(table) == [NEEDS_TEST, NEEDS_TEST, FIT]


def test_a_figure_that_says_nothing_is_not_shown():
    assert (
        "Loss of capacity is not known well enough yet." in graded(fade_per_year=0.468, fade_per_year_sd=1.29).reasons
    )


def test_matching_knows_a_cell_against_its_own_pack_far_better_than_in_ah():
    pool = Pool.of(lot([0.9]), np.zeros(1, int))
    assert (pool.own_sd_ah[0], pool.shared_sd_ah[0]) == pytest.approx((0.72, 3.53), abs=0.01)


def discharge(time_s, current_a, voltage_v, was_full=False):
    samples = Samples(np.array(time_s, float), np.c_[current_a], np.c_[voltage_v], np.empty((len(time_s), 0)))
    return capacity_test(samples, 1, builtin("nmc"), PackSpec(cells=1, capacity_ah=3), was_full)


def test_a_discharge_is_counted_across_a_pause_and_refused_if_it_shows_no_capacity():
    time_s, voltage_v, current_a = 60.0 * np.arange(1, 181), np.linspace(4.1, 2.8, 180), np.full(180, -1.0)
    with pytest.raises(InputError, match="no rest or finished charge"):
        discharge(time_s, current_a, voltage_v)
    assert discharge(time_s, current_a, voltage_v, True).capacity_ah == pytest.approx(179 / 60)
    with pytest.raises(InputError, match="gap of 61 minutes"):
        discharge(time_s + 3600 * (time_s > 5000), current_a, voltage_v, True)
    with pytest.raises(InputError, match="too fast"):
        discharge(time_s / 10, 10 * current_a, voltage_v, True)
    with pytest.raises(InputError, match="has no discharge"):
        discharge(time_s, -current_a, voltage_v)
    current_a[80:90] = 0
    assert discharge([-9e4, *time_s], [0, *current_a], [4.19, *voltage_v]).capacity_ah == pytest.approx(170 / 60)


@pytest.mark.parametrize(
    ("cell", "chemistry", "rating_ah"), [("calce_cs2_35", "lco", 1.1), ("samsung_30q_cell2", "nca", 3.0)]
)
def test_measured_logs_give_their_laboratorys_capacities(data_dir, cell, chemistry, rating_ah):
    samples = read_log(data_dir / "ageing" / cell / "telemetry.csv.gz")
    truth = np.loadtxt(data_dir / "ageing" / cell / "capacity.csv", delimiter=",", skiprows=1)
    for end_s, capacity_ah in truth[5::40]:
        part = samples[(samples.time_s > end_s - 40_000) & (samples.time_s < end_s + 100)]
        found = capacity_test(part, 1, builtin(chemistry), PackSpec(cells=1, capacity_ah=rating_ah), False)
        assert found.capacity_ah == pytest.approx(capacity_ah, abs=0.01 * rating_ah)
