import numpy as np
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.rest import RestTracker, published
from cellfleet.estimators.rest.curve import decays
from cellfleet.estimators.rest.learn import learn_priors
from cellfleet.estimators.rest.logged import final_rest, predict
from tests.estimators.rest.curves import PAPER_SHAPE, log_of, paper_log

THREE_DAYS_S = 72 * 3600


@pytest.fixture(scope="module")
def learned():
    rng = np.random.default_rng(0)
    return learn_priors([paper_log(rng, THREE_DAYS_S, vary=0.2) for _ in range(12)], "lead-acid", 5.5)


def paper_prediction(priors=None, solver="bayes", rest_s=1800, noise_v=0.001):
    log = paper_log(np.random.default_rng(1), rest_s, noise_v=noise_v)
    return predict(final_rest(log, 0, True), 5 * 3600, True, priors, solver)


def test_the_interval_from_half_an_hour_holds_the_published_ocv():
    answer = paper_prediction()
    assert abs(answer.ocv_v - PAPER_SHAPE.ocv_v) < 2 * answer.ocv_sd_v < 0.9
    assert answer.voltage_v == pytest.approx(13.15, abs=0.05)


def test_priors_learned_from_similar_curves_come_within_a_tenth_of_a_volt(learned):
    answer = paper_prediction(learned)
    assert len(learned.shapes) == 12
    assert abs(answer.ocv_v - PAPER_SHAPE.ocv_v) < min(0.1, 2 * answer.ocv_sd_v)


def test_the_live_tracker_agrees_with_the_prediction_from_a_log(learned):
    tracker = RestTracker(learned, "lead-acid", PackSpec(cells=1), 5.5)
    readings, _ = tracker.scan(tracker.start(), paper_log(np.random.default_rng(1), 1860))
    assert readings[-1].ocv_v[0] == pytest.approx(paper_prediction(learned).ocv_v, abs=0.04)


def test_learning_follows_the_temperature():
    time_s = np.arange(-60.0, 40_000, 20.0)

    def rest(tail_v, temperature_c):
        voltage_v = 3.7 - decays(time_s.clip(0), np.array([100.0, 9000.0])) @ [0.03, tail_v]
        noise_v = np.random.default_rng(0).normal(0, 0.002, len(time_s))
        return log_of(time_s, np.where(time_s < 0, -3.0, 0.0), voltage_v + noise_v, temperature_c)

    priors = learn_priors([rest(0.03, -10), rest(0.002, 35)], "nmc", 3.0)
    cold, warm = (predict(final_rest(rest(0.01, c)[:18], 0, False), 0, False, priors) for c in (-10, 35))
    assert cold.ocv_v > warm.ocv_v + 0.005


def test_nothing_is_learned_from_short_rests_or_slow_tests():
    time_s = np.arange(-60.0, 40_000, 20.0)
    slow_test = log_of(time_s, np.where(time_s < 0, -3.0, -0.03), 4.1 - time_s * 1e-6)
    assert learn_priors([slow_test, paper_log(np.random.default_rng(0), 1800)], "nmc", 3.0) is None


@pytest.mark.parametrize("solver", published.SOLVERS)
def test_the_published_solvers_find_the_ocv_of_a_three_day_rest(solver):
    assert paper_prediction(solver=solver, rest_s=THREE_DAYS_S).ocv_v == pytest.approx(12.81, abs=0.015)


def test_the_published_solvers_fail_from_half_an_hour_even_without_noise():
    assert abs(paper_prediction(solver="least-squares", noise_v=0).ocv_v - 12.81) > 100
    assert abs(paper_prediction(solver="kalman", noise_v=0).ocv_v - 12.81) > 1


def test_the_kalman_filter_gives_the_batch_solution_of_its_prior():
    age_s, ahead_s = np.arange(0.0, 1800, 5), np.array([np.inf])
    voltage_v = 12.8 + decays(age_s, published.TIME_CONSTANTS_S) @ [0.2, 0.4, 0.9, 0.3, 0.3]
    terms = np.column_stack([np.ones(360), decays(age_s, published.TIME_CONSTANTS_S)])
    design, wanted = np.vstack([terms / 1e-7**0.5, np.eye(6)]), [*voltage_v / 1e-7**0.5, 13, *[0.5] * 5]
    forecast = published.kalman_filter(age_s, voltage_v, published.TIME_CONSTANTS_S, 13.0, ahead_s)
    assert forecast.voltage_v[0] == pytest.approx(np.linalg.lstsq(design, wanted)[0][0], abs=1e-6)


@pytest.mark.parametrize(("offset_a", "noise_a"), [(0.0, 0.0), (0.1, 0.0), (-0.1, 0.01)])
def test_the_rest_is_found_after_a_taper_whatever_the_sensor(offset_a, noise_a):
    time_s = np.arange(6000.0)
    current_a = np.where(time_s < 4000, 0.2 + 5 * np.exp(-time_s / 500), 0.0) + offset_a
    current_a += np.random.default_rng(0).normal(0, noise_a, 6000)
    assert final_rest(log_of(time_s, current_a, np.full(6000, 4.1)), 0, False).started_s == 4000


def test_a_charge_hidden_in_a_gap_is_not_taken_for_relaxation():
    log = log_of([0, 1, 600, 50_000, 50_600], [-3.0, 0, 0, 0, 0], [3.5, 3.6, 3.61, 4.1, 4.1])
    answer = predict(final_rest(log, 0, False), 6000, False, None)
    assert (answer.started_s, answer.ocv_v) == (50_000, pytest.approx(4.1, abs=0.01))


def test_a_log_that_ends_under_load_is_refused():
    with pytest.raises(InputError, match="does not end in a rest"):
        final_rest(log_of([0, 1, 2], [0, 0, -3.0], [3.7, 3.7, 3.6]), 0, False)


def test_a_floating_battery_comes_with_a_warning():
    rest = final_rest(log_of(np.arange(900.0), 0.01, np.full(900, 14.4)), 0, True)
    assert "charger" in predict(rest, 6000, True, None).warning
