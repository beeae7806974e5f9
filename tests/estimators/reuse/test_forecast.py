import numpy as np
import pytest

from benchmarks.accuracy.reuse_forecast import back_test
from cellfleet.estimators.monitors.usage import YEAR_S
from cellfleet.estimators.reuse.forecast import fit_trend

YEARS = np.linspace(0, 3, 300)


def trend_of(soh_c, sd=0.01, start_s=0.0):
    noise = np.random.default_rng(0).normal(0, 0.003, len(YEARS))
    return fit_trend(start_s + YEARS * YEAR_S, soh_c + noise, np.broadcast_to(sd, YEARS.shape))


@pytest.mark.parametrize(
    ("soh_c", "reaches_years"),
    [(1 - 0.04 * YEARS, 5), (1 - 0.07 * np.sqrt(YEARS), 8.16), (1 - 0.02 * YEARS - 0.008 * YEARS**2, 3.9)],
)
def test_the_interval_holds_straight_flattening_and_steepening_fade(soh_c, reaches_years):
    earliest, likeliest, latest = trend_of(soh_c).reaches_s(0.8) / YEAR_S
    assert 3 < earliest < reaches_years < latest < 14 and earliest < likeliest < latest


def test_the_curve_meets_the_level_at_the_forecast_dates():
    trend = trend_of(1 - 0.04 * YEARS, start_s=1.7e9)
    assert trend.fade_per_year == pytest.approx(0.04, abs=0.002)
    assert np.diag(trend.band(trend.reaches_s(0.75))) == pytest.approx([0.75] * 3, abs=0.001)


def test_an_estimator_that_converges_on_an_aged_cell_shows_no_fade():
    doubt = 0.04 * np.exp(-YEARS * 3)
    assert not trend_of(0.8 + doubt, np.hypot(doubt, 0.01)).fading


def test_a_few_days_or_no_known_capacity_give_no_forecast():
    sd = np.full(len(YEARS), 0.01)
    assert fit_trend(YEARS * 86_400, 1 - 0.04 * YEARS, sd) is None
    assert fit_trend(YEARS * YEAR_S, np.full(len(YEARS), np.nan), sd) is None


@pytest.mark.parametrize("cell", ["calce_cs2_35", "samsung_30q_cell2"])
def test_on_measured_cells_with_a_knee_the_forecast_beats_a_straight_line(data_dir, cell):
    true, line, earliest, likeliest, latest = back_test(data_dir / "ageing" / cell).T
    assert np.all((earliest <= true) & (true <= latest))
    assert np.abs(likeliest - true).mean() < np.abs(line - true).mean()
