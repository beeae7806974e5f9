import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.estimators.core.contract import CORE_FIELDS, Evidence
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.reuse import evidence
from cellfleet.estimators.reuse.modules import by_module, by_position, usual_modules
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.estimators.reuse.reasons import explain

SOUND = dict.fromkeys(evidence.FIELDS, 0.0) | {
    "soh_c": 0.9,
    "soh_c_sd": 0.01,
    "soh_r": 1.2,
    "soh_r_sd": 0.05,
    "temperature_max_c": 38,
    "resistance_ratio": 1.0,
    "resistance_ratio_sd": 0.03,
    "self_discharge_per_month_sd": 0.003,
    "fade_per_year": 0.03,
    "fade_per_year_sd": 0.01,
}


def graded(policy=None, **figures):
    return next(explain(evidence.from_figures(SOUND | figures)[:, None], policy or Policy()))


def test_a_sound_cell_is_fit_and_says_why():
    found = graded()
    assert (found.grade, found.tests, set(found.verdicts.values())) == ("fit", [], {"pass"})
    assert found.reasons[0] == "Capacity is 90.0 ± 1.6 % of new, above the limit of 80 %."


@pytest.mark.parametrize(
    ("figures", "reason"),
    [
        ({"soh_c": 0.78}, "Capacity is 78.0 ± 1.6 % of new, below the limit of 80 %."),
        ({"soh_r": 2.3}, "Resistance against new"),
        ({"resistance_ratio": 1.6, "soh_r_sd": 0.5}, "Resistance against the pack's typical cell"),
        ({"self_discharge_per_month": 0.1}, "Self-discharge"),
        ({"fade_per_year": 0.2}, "Loss of capacity"),
        ({"hot_h": 600}, "Time above 45 °C"),
        ({"temperature_max_c": 82}, "The highest temperature"),
        ({"cold_charge_cycles": 8}, "Charging below 0 °C"),
        ({"over_voltage_h": 1}, "Time over the voltage limit is 60.0 min"),
        ({"under_voltage_h": 1}, "Time under the voltage limit"),
    ],
)
def test_any_one_fault_makes_a_cell_unfit_and_is_the_first_reason(figures, reason):
    found = graded(**figures)
    assert (found.grade, found.tests) == ("unfit", []) and found.reasons[0].startswith(reason)


@pytest.mark.parametrize(
    ("figures", "test"),
    [
        ({"soh_c": 0.81}, "Capacity test"),
        ({"soh_c": 1.3}, "Capacity test"),
        ({"soh_c": 0.95, "soh_c_sd": 0.1}, "Capacity test"),
        ({"soh_c": None, "soh_c_evidence": Evidence.SMALL_SOC_SWING}, "Capacity test"),
        ({"soh_r": None, "resistance_ratio": None, "soh_r_evidence": Evidence.NO_LOAD_STEPS}, "Pulse test"),
        ({"resistance_ratio": 1.4, "resistance_ratio_sd": 0.2}, "Pulse test"),
        ({"self_discharge_per_month": 0.028}, "Self-discharge test"),
        ({"self_discharge_per_month": 0.08, "self_discharge_per_month_sd": 0.04}, "Self-discharge test"),
        ({"self_discharge_per_month": None, "lagging_share": 0.9}, "Self-discharge test"),
        ({"extreme_readings": 1}, "Inspection"),
        ({"unread_h": 3}, "Inspection"),
    ],
)
def test_thin_or_borderline_evidence_names_the_test_to_run(figures, test):
    found = graded(**figures)
    assert found.grade == "needs-test" and [text.split(":")[0] for text in found.tests] == [test]


def test_with_a_generic_model_the_peers_vouch_for_resistance():
    assert graded(soh_r=1.4, soh_r_sd=0.5).grade == "fit"
    assert graded(soh_r=1.4, soh_r_sd=0.5, resistance_ratio=None).grade == "needs-test"


def test_a_vague_gain_of_capacity_does_not_pass_for_slow_fade():
    assert graded(fade_per_year=-1.5, fade_per_year_sd=0.6).verdicts["fade_per_year"] == "unknown"


def test_the_policy_says_what_must_be_known_how_surely_and_what_is_not_checked():
    unseen = graded(self_discharge_per_month=None)
    assert unseen.grade == "fit" and unseen.reasons[-1].startswith("Self-discharge is unknown")
    assert graded(Policy(must_be_known=("self-discharge",)), self_discharge_per_month=None).grade == "needs-test"
    assert graded(Policy(confidence=0.5), soh_c=0.801).grade == "fit"
    assert graded(Policy(max_hot_h=None), hot_h=9000).grade == "fit"


@given(st.lists(st.floats(), min_size=3 * len(CORE_FIELDS), max_size=3 * len(CORE_FIELDS)), st.booleans())
def test_whatever_a_vehicle_claims_a_fit_cell_has_the_capacity(numbers, claims_evidence):
    beliefs = dict(zip(CORE_FIELDS, np.reshape(numbers, (-1, 3)), strict=True))
    if claims_evidence:
        beliefs |= {"soh_c_evidence": np.zeros(3), "soh_r_evidence": np.zeros(3)}
    table = evidence.gather(beliefs, None, 50.0)
    for found, soh_c in zip(explain(table, Policy(must_be_known=())), beliefs["soh_c"], strict=True):
        assert found.reasons and (found.grade != "fit" or soh_c > 0.7999)


def test_a_moved_cell_keeps_its_harm_and_its_leak_but_not_its_capacity():
    now = evidence.from_figures({"hot_h": 2, "temperature_max_c": 40})
    evidence.carry_over(now, evidence.from_figures(SOUND | {"hot_h": 499, "self_discharge_per_month": 0.125}))
    figures = evidence.to_figures(now)
    assert (figures["hot_h"], figures["temperature_max_c"], figures["self_discharge_per_month"]) == (501, 40, 0.125)
    assert figures["soh_c"] is None


@pytest.mark.parametrize(("cells", "sizes"), [(96, [12] * 8), (91, [13] * 7), (1, [1]), (29, [12, 12, 5])])
def test_the_usual_modules_are_equal_runs(cells, sizes):
    assert [len(members) for members in by_module(usual_modules(cells)).values()] == sizes


@pytest.mark.parametrize(
    ("modules", "fault"),
    [({"a": [1, 2]}, "cell 3 is in no module"), ({"a": [1, 2], "b": [2, 3]}, "twice"), ({"a": [4]}, "cells 1 to 3")],
)
def test_a_layout_must_hold_every_cell_once(modules, fault):
    with pytest.raises(InputError, match=fault):
        by_position(modules, 3)
