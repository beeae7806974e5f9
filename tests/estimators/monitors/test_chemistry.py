from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.chemistries import CHEMISTRIES
from tests.estimators.faulty import case, outcome, pack

WRONG = ("wrong_chemistry", "warning")


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("first_row", [0, 45, 70])
def test_lto_cells_under_another_model_are_named_and_raise_no_voltage_alarm(chemistry, first_row):
    found = outcome(case("lto")[first_row:], chemistry)
    assert "lto" in found.findings["wrong_chemistry"]
    assert found.alerts == {WRONG}
    assert found.episodes[0].finding.message == found.findings["wrong_chemistry"]


def test_sodium_cells_are_named_once_they_have_been_charged_from_low():
    found = outcome(case("sodium"))
    assert "sodium-ion" in found.findings["wrong_chemistry"]
    assert WRONG in found.alerts


@pytest.mark.parametrize("name", ["lto", "sodium"])
def test_a_chemistry_of_no_family_is_not_taken_for_another_cell(monkeypatch, name):
    monkeypatch.setitem(CHEMISTRIES, "nmc", CHEMISTRIES["nmc"]._replace(family="none"))
    found = outcome(case(name), "nmc", capacity_ah=100.25)  # limits are cached, so no other test may share them
    assert "wrong_chemistry" not in found.findings and WRONG not in found.alerts


@pytest.mark.parametrize(
    ("rows", "cells", "voltages_v"),
    [(slice(50, None), slice(None), 2.2), (slice(None), 0, 2.2), (slice(None), slice(None), [2.2, 2.5, 2.7, 2.4])],
    ids=["the pack falls", "one cell is low", "it is met flat"],
)
def test_nickel_cells_that_are_really_so_low_still_alert(rows, cells, voltages_v):
    samples = pack(np.zeros(400), 10, soc=0.05)
    samples.voltage_v[rows, cells] = voltages_v
    found = outcome(samples)
    assert ("under_voltage", "critical") in found.alerts
    assert WRONG not in found.alerts
    assert "wrong_chemistry" not in found.findings


def test_one_lto_cell_that_collapses_still_alerts():
    samples = case("lto")
    samples.voltage_v[70:80, 1] = 1.2
    assert ("under_voltage", "warning") in outcome(samples).alerts


def test_nickel_cells_under_the_lfp_model_get_the_alert():
    assert WRONG in outcome(case("control"), "lfp").alerts


def test_a_first_row_in_millivolts_is_named():
    first = case("control")[:1]
    assert "millivolts" in outcome(replace(first, voltage_v=1000 * first.voltage_v)).findings["wrong_unit"]
