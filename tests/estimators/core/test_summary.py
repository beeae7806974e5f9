import numpy as np
import pytest

from cellfleet.estimators.core.summary import pack_summary

TWO_CELLS = {
    "soc": np.array([0.3, 0.8]),
    "soc_sd": np.array([0.01, 0.03]),
    "capacity_ah": np.array([100.0, 50.0]),
    "ocv_v": np.array([3.6, 4.0]),
    "energy_wh": np.array([30 * 3.5, 40 * 3.7]),
    "discharge_power_10s_w": np.array([300.0, 600.0]),
}


def test_the_emptiest_and_the_fullest_cell_bound_the_pack():
    summary = pack_summary(TWO_CELLS | {"full_energy_wh": np.array([370.0, 185.0])})
    assert (summary["discharge_limiting_cell"], summary["charge_limiting_cell"]) == (1, 2)
    assert summary["capacity_ah"] == pytest.approx(30 + 10)
    assert summary["soc"] == pytest.approx(0.75)
    assert summary["soc_imbalance"] == pytest.approx(0.5)
    assert summary["energy_wh"] == pytest.approx(30 * (3.5 + 3.7))
    assert summary["full_energy_wh"] == pytest.approx(40 * 2 * 3.7)


def test_the_weakest_cells_current_sets_the_power():
    summary = pack_summary(TWO_CELLS | {"discharge_current_10s_a": np.array([100.0, 200.0])})
    assert summary["discharge_power_10s_w"] == pytest.approx(100 * (3.0 + 3.5))


def test_figures_without_their_fields_are_none():
    summary = pack_summary(TWO_CELLS)
    assert summary["full_energy_wh"] is summary["charge_power_2s_w"] is None
    assert summary["discharge_power_10s_w"] == 600


def test_an_empty_cell_beside_a_full_one_leaves_nothing():
    summary = pack_summary(TWO_CELLS | {"soc": np.array([0.0, 1.0]), "energy_wh": np.array([0.0, 185.0])})
    assert (summary["soc"], summary["energy_wh"]) == (0, 0)
