import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Capture
from cellfleet.estimators.core.spec import PackSpec, Replacement
from cellfleet.estimators.lead_acid.battery_type.assess import assess
from cellfleet.estimators.lead_acid.battery_type.classifier import STARTER_WARNING, classifier_for, starters
from cellfleet.estimators.lead_acid.battery_type.pulse import Pulse, Traits, capture_parameters, fit_pulse
from cellfleet.estimators.lead_acid.battery_type.train import fit_svm, train
from cellfleet.vehicle.plant import BatteryDesign, Climate, StarterBattery
from tests.estimators.lead_acid.battery_type.waveforms import PUBLISHED, capture_of

ORDINARY, START_STOP = PUBLISHED[5].array(), PUBLISHED[7].array()
SURE = np.full(3, 0.01)
SPEC = PackSpec(cells=1, case_width_mm=173, start_stop=True)
DAY_S = 86_400.0


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("purpose", ["pulse", "crank"])
@pytest.mark.parametrize("battery", PUBLISHED, ids=lambda battery: battery.model)
def test_the_fit_recovers_each_published_battery_within_five_percent(battery, purpose, rng):
    pulse = fit_pulse(capture_of(battery.array(), rng, purpose), soc=1.0)
    assert pulse.corrected.array() == pytest.approx(battery.array(), rel=0.05)


def test_missing_readings_and_a_24_volt_battery_change_nothing(rng):
    capture = capture_of(ORDINARY, rng)
    capture.voltage_v[::7] = np.nan
    capture.current_a[1000] = np.nan
    pulse = fit_pulse(replace(capture, voltage_v=2 * capture.voltage_v), 1.0, blocks=2)
    assert pulse.measured.array() == pytest.approx(ORDINARY, rel=0.05)


def test_a_cold_half_empty_battery_is_corrected_to_within_its_error_bar():
    warm, cold = (
        StarterBattery(BatteryDesign(soc=soc, climate=Climate(mean_c)), seed=1) for soc, mean_c in ((1, 25), (0.6, -10))
    )
    true = fit_pulse(warm.drive(10).captures[0], 1.0).corrected.array()
    pulse = fit_pulse(cold.drive(10).captures[0], 0.6)
    found = assess([Event("crank", 0, {"cell": 1, "pulse": pulse.model_dump()})], SPEC)
    assert np.all(pulse.measured.array()[:2] > 1.5 * true[:2])
    assert np.all(np.abs(np.log(found.traits.array() / true)) < np.minimum(0.15, 2 * np.array(found.relative_sd)))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c, rng: replace(c, rate_hz=100.0), "1000 samples a second"),
        (lambda c, rng: replace(c, current_a=0 * c.current_a), "no step"),
        (lambda c, rng: replace(c, current_a=-c.current_a), "sign"),
        (lambda c, rng: replace(c, voltage_v=rng.normal(c.voltage_v, 0.06)), "noisy"),
        (lambda c, rng: replace(c, voltage_v=c.voltage_v * np.nan), "too few"),
    ],
)
def test_a_capture_that_shows_nothing_is_refused_with_the_cause(spoil, cause, rng):
    with pytest.raises(InputError, match=cause):
        fit_pulse(spoil(capture_of(ORDINARY, rng), rng), 1.0)


@given(st.integers(0, 2**32), st.integers(1, 400), st.sampled_from([1e3, 1e5]), st.sampled_from([0, 1, 1e4, 1e300]))
def test_noise_is_never_taken_for_a_battery(seed, points, rate_hz, size):
    current_a, voltage_v = np.random.default_rng(seed).normal(12, size, (2, points))
    assert capture_parameters(Capture(0.0, rate_hz, current_a, voltage_v), 0.5) is None


def test_the_starter_separates_the_published_batteries_and_is_made_from_them():
    for battery in PUBLISHED:
        assert classifier_for(battery.case_width_mm).classify(battery.array(), SURE) == (battery.type, None)
    for starter, trained in zip(starters(), train(PUBLISHED), strict=True):
        assert starter.coefficients == pytest.approx(trained.coefficients, rel=1e-4)
        assert (starter.warning, starter.cross_validation) == (STARTER_WARNING, trained.cross_validation)


def test_the_twenty_coefficients_give_the_svms_own_decisions(rng):
    batteries = PUBLISHED[4:]
    svm = fit_svm(np.array([one.array() for one in batteries]), [one.type == "start-stop" for one in batteries])
    anywhere = ORDINARY * rng.uniform(0.3, 2.5, (1000, 3))
    assert train(batteries)[0].decision(anywhere) == pytest.approx(svm.decision_function(anywhere), abs=1e-8)


def test_it_abstains_far_from_its_training_and_on_the_boundary():
    classifier = classifier_for(175)
    assert "unlike any" in classifier.classify(3 * ORDINARY, SURE)[1]
    assert "boundary" in classifier.classify(np.array([0.0053, 0.0021, 2.87]), 5 * SURE)[1]
    assert classifier_for(150) is None


def fleet_of(rng, label):
    """Ten batteries of each of eight models, which differ far more than the batteries of one."""
    sizes = np.linspace(0.8, 1.2, 8)
    return [
        PUBLISHED[5].model_copy(
            update={"model": str(model), "type": label(model)}
            | Traits.of(ORDINARY * [size, size, 1 / size] * rng.normal(1, 0.003, 3)).model_dump()
        )
        for model, size in enumerate(sizes)
        for _ in range(10)
    ]


def test_validation_leaves_out_whole_models_so_that_learning_them_by_heart_scores_badly(rng):
    (ordered,) = train(fleet_of(rng, lambda model: "start-stop" if model < 4 else "ordinary"))
    (arbitrary,) = train(fleet_of(rng, lambda model: "start-stop" if model % 2 else "ordinary"))
    assert (ordered.cross_validation.right, ordered.cross_validation.wrong) == (60, 0)  # the two nearest abstain
    assert arbitrary.cross_validation.accuracy_if_forced < 0.5


def test_training_names_what_is_wrong_with_the_labels():
    with pytest.raises(InputError, match="129 mm has only ordinary"):
        train(PUBLISHED[:2])
    with pytest.raises(InputError, match="both types"):
        train([*PUBLISHED, PUBLISHED[0].model_copy(update={"type": "start-stop"})])


def events_of(series, step_s=DAY_S):
    pulses = [Pulse(measured=Traits.of(x), corrected=Traits.of(x), relative_sd=(0.01, 0.01, 0.01)) for x in series]
    return [Event("crank", n * step_s, {"cell": 1, "pulse": pulse.model_dump()}) for n, pulse in enumerate(pulses)]


def test_a_swap_for_an_ordinary_battery_is_flagged_once_a_second_capture_confirms_it():
    events = events_of([START_STOP] * 10 + [ORDINARY] * 2)
    assert (assess(events[:-1], SPEC).swapped_s, assess(events[:-1], SPEC).type) == (None, "start-stop")
    found = assess(events, SPEC)
    assert (found.swapped_s, found.wrong_type, found.captures, found.warning) == (10 * DAY_S, True, 2, STARTER_WARNING)


def test_a_recorded_replacement_is_no_surprise():
    spec = SPEC.model_copy(update={"replacements": (Replacement(time_s=9.5 * DAY_S, cell=1),)})
    found = assess(events_of([START_STOP] * 10 + [ORDINARY] * 2), spec)
    assert (found.swapped_s, found.type) == (None, "ordinary")


def test_neither_ageing_nor_one_odd_capture_changes_the_verdict(rng):
    series = np.geomspace(START_STOP, ORDINARY, 700) * rng.normal(1, 0.02, (700, 3))
    series[300] *= 1.5
    found = assess(events_of(series), SPEC)
    assert (found.swapped_s, found.type) == (None, "start-stop")
    assert assess(events_of([START_STOP] * 3 + [START_STOP * [1.3, 1.3, 0.8]] * 3, 100 * DAY_S), SPEC).swapped_s is None


@pytest.mark.parametrize("from_day", [35, 49])
def test_a_battery_that_fails_fast_is_not_taken_for_another_after_a_few_days_parked(from_day):
    days = np.r_[np.arange(50.0), np.arange(55.0, 60.0)]
    failing = START_STOP * np.exp(np.outer(np.maximum(days - from_day, 0), [0.02, 0.02, -0.02]))
    events = [replace(event, time_s=day * DAY_S) for event, day in zip(events_of(failing), days, strict=True)]
    found = assess(events, SPEC)
    assert (found.swapped_s, found.type) == (None, "start-stop")
    renewed = [replace(event, time_s=event.time_s + 60 * DAY_S) for event in events_of([START_STOP] * 2)]
    assert assess(events + renewed, SPEC).swapped_s == 60 * DAY_S


def test_odd_events_are_passed_over():
    events = [Event("crank", 0, data) for data in ({}, {"cell": 1, "pulse": None}, {"cell": 1, "pulse": {"x": 1}})]
    assert "no crank or pulse" in assess(events, SPEC).unknown


def test_only_training_loads_scikit_learn():
    code = "import sys, cellfleet.ingest.estimating.worker, cellfleet.estimators.lead_acid.battery_type.train; "
    code += "print('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
