import numpy as np
import pytest

from benchmarks.accuracy.lead_acid import discharge_errors, read_battery, rms
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.lead_acid import builtin
from cellfleet.estimators.lead_acid.fit import fit
from cellfleet.estimators.lead_acid.report import FIELDS
from tests.estimators.lead_acid.scripts import cranks_of, last, run


@pytest.mark.parametrize(("joined", "goal"), [(0.0, 0.03), (0.3, 0.04)])
def test_a_fit_to_the_first_cycle_follows_the_later_discharges(data_dir, joined, goal):
    log, (_, *later) = read_battery(data_dir, "bboxx_17ah_a")
    model, _ = fit([log[log.time_s < later[0][0]]], 19.74)
    for span in later:
        error, sd = discharge_errors(log, span, joined, model)
        assert np.sqrt(np.mean(error**2)) < goal
        assert np.mean(np.abs(error) < 2 * sd) > 0.9


@pytest.mark.parametrize(("name", "rating_ah", "true_ah"), [("bboxx_17ah_a", 17, 19.5), ("ub121000_100ah", 100, 92.3)])
@pytest.mark.parametrize("rated", [True, False])
def test_the_built_in_model_finds_the_capacity(data_dir, name, rating_ah, true_ah, rated):
    estimates = run(read_battery(data_dir, name)[0], capacity_ah=rating_ah if rated else None)
    assert all(np.isfinite(estimates.values[field]).all() for field in FIELDS)
    assert last(estimates, "capacity_ah") == pytest.approx(true_ah, rel=0.06)
    assert abs(last(estimates, "capacity_ah") - true_ah) < 2 * last(estimates, "capacity_sd_ah")
    assert not cranks_of(estimates)


@pytest.mark.parametrize(("name", "rating_ah", "points"), [("bboxx_17ah_a", 17, 3.9), ("ub121000_100ah", 100, 8.1)])
def test_the_built_in_model_follows_discharges_as_well_as_the_docs_say(data_dir, name, rating_ah, points):
    """Each of the finer terms of the voltage's error is needed for this."""
    log, spans = read_battery(data_dir, name)
    model = builtin("valve-regulated")
    errors = [discharge_errors(log, span, 0.0, model, capacity_ah=rating_ah)[0] for span in spans[-3:]]
    assert 100 * np.mean([rms(error) for error in errors]) < points


def test_a_battery_that_never_rests_or_cranks_gets_no_health_figure(data_dir):
    values = run(read_battery(data_dir, "leaf_aux_12v")[0], capacity_ah=None).values
    assert all(np.isfinite(values[field]).all() for field in FIELDS)
    assert set(values["soh_c_evidence"].flat) == {Evidence.SMALL_SOC_SWING}
    assert set(values["soh_r_evidence"].flat) == {Evidence.NO_CRANKS}
    assert np.median(values["soc_sd"]) > 0.05
