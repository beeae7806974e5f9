import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from benchmarks.accuracy import circuit as bench
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.lead_acid.circuit import TYPICAL_CIRCUIT
from cellfleet.estimators.lead_acid.circuit.identify import identify_circuit
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit
from cellfleet.estimators.lead_acid.circuit.patterns import Charger, Step, simulate
from tests.estimators.rest.curves import log_of

BATTERY = Circuit(TYPICAL_CIRCUIT, 32.0)
STOP_AND_GO = [Step(duration_s=30, current_a=-45), Step(duration_s=60, current_a=100, limit_v=14)]


def as_log(run):
    return log_of(run.time_s, run.current_a, run.voltage_v)


def test_a_discharge_follows_the_documented_equations():
    p, rate = TYPICAL_CIRCUIT, -0.5

    def slopes(time_s, pairs_v):
        soc = 0.6 + rate * time_s / 3600
        for pair, voltage_v in zip((p.first, p.second), pairs_v, strict=True):
            branch = pair.discharge
            ohm_ah = branch.ohm_ah * (1 + branch.rise * np.exp(-soc / branch.width_soc))
            settled_v = branch.bend_v * np.arcsinh(rate * ohm_ah / branch.bend_v)
            yield (settled_v - voltage_v) * (1 + abs(rate) / pair.halving_rate) / pair.time_constant_s

    run, _ = simulate(BATTERY, [Step(duration_s=4000, current_a=32 * rate)], soc=0.6, every_s=100)
    pairs_v = solve_ivp(lambda t, v: list(slopes(t, v)), (0, 4000), [0, 0], t_eval=run.time_s, rtol=1e-8).y
    expected_v = p.emf_empty_v + p.emf_rise_v * run.soc + p.series_ohm_ah * rate + pairs_v.sum(axis=0)
    assert run.voltage_v[1:] == pytest.approx(expected_v[1:], abs=0.001)
    assert run.soc[-1] == pytest.approx(0.6 - 0.5 * 4000 / 3600)


def test_a_charger_starts_at_its_current_limit_and_tapers_at_its_voltage():
    run, _ = simulate(BATTERY, STOP_AND_GO, soc=0.8, every_s=0.1)
    assert run.current_a[301] == pytest.approx(100)
    assert run.voltage_v[-1] == pytest.approx(14, abs=1e-5)
    assert np.all(np.diff(run.current_a[301:]) < 1e-3)
    assert 0 < run.current_a[-1] < 50


def test_a_full_battery_takes_little_and_stores_less():
    run, _ = simulate(BATTERY, [Step(duration_s=86_400, current_a=100, limit_v=14.4)], soc=1.0, every_s=3600)
    assert run.current_a[-1] < 1
    assert run.soc[-1] <= 1.02


def test_a_battery_of_twice_the_size_and_voltage_behaves_alike():
    doubled = [Step(duration_s=30, current_a=-90), Step(duration_s=60, current_a=200, limit_v=28)]
    small = simulate(BATTERY, STOP_AND_GO, soc=0.9)[0]
    large = simulate(Circuit(TYPICAL_CIRCUIT, 64, 2), doubled, soc=0.9)[0]
    assert (large.voltage_v, large.current_a) == (
        pytest.approx(2 * small.voltage_v),
        pytest.approx(2 * small.current_a),
    )


@given(
    st.lists(st.builds(Step, duration_s=st.floats(0.01, 30), current_a=st.floats(-60, 500), limit_v=st.floats(11, 16))),
    st.floats(0.2, 1),
)
def test_a_charger_never_exceeds_either_limit_nor_discharges(steps, soc):
    for step in steps[:10]:
        run, _ = simulate(BATTERY, [*STOP_AND_GO, step], soc=soc, every_s=1000)
        assert min(step.current_a, 0) - 1e-9 <= run.current_a[-1] <= step.current_a + 1e-9
        assert run.current_a[-1] <= 0 or run.voltage_v[-1] < step.limit_v + 1e-4


def test_errors_against_a_log_are_its_known_offsets():
    log = as_log(simulate(BATTERY, STOP_AND_GO, soc=0.9)[0])
    log.voltage_v[:] += 0.05
    log.current_a[:] += 3.6
    log.time_s[:] += 1.7e9
    errors = simulate(BATTERY, STOP_AND_GO, log, 0.9)[1]
    assert (errors.rows, errors.voltage_rmse_v, errors.current_rmse_a) == (91, 0.05, 3.6)
    assert errors.charge_rmse_ah == pytest.approx(0.09 / np.sqrt(3), rel=0.01)


def test_a_log_alone_is_its_own_pattern_and_gives_the_starting_soc():
    log = as_log(simulate(BATTERY, STOP_AND_GO, soc=0.9)[0])
    run, errors = simulate(BATTERY, None, log, charger=Charger(limit_v=14))
    assert run.soc[0] == pytest.approx(0.9)
    assert errors.voltage_rmse_v < 1e-4 and errors.current_rmse_a < 0.01


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pattern": STOP_AND_GO}, "SOC at its start"),
        ({"pattern": [], "soc": 1}, "1 to 10,000 steps"),
        ({"pattern": STOP_AND_GO, "soc": 90}, "a fraction"),
        ({"pattern": STOP_AND_GO * 10, "soc": 1, "every_s": 0.001}, "report less often"),
        ({"pattern": [Step(duration_s=9000, current_a=-32)], "soc": 1}, "past empty"),
        ({"pattern": None, "measured": log_of([0, 1], -30.0, [12, 12])}, "does not begin at rest"),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate(BATTERY, **arguments)


def test_what_the_logs_do_not_show_stays_typical():
    weaker = Circuit(TYPICAL_CIRCUIT.model_copy(update={"series_ohm_ah": 0.5}), 32.0)
    steps = [Step(duration_s=60, current_a=current_a) for current_a in (0, -10, 0, -60, 0, -150, 0)]
    run, _ = simulate(weaker, steps, soc=0.9, every_s=0.2)
    fitted = identify_circuit([as_log(run)], [run.soc], 32.0)
    assert fitted.series_ohm_ah == pytest.approx(0.5, rel=0.03)
    assert fitted.second.charge == TYPICAL_CIRCUIT.second.charge
    assert identify_circuit([as_log(run)], [run.soc * np.nan], 32.0) == TYPICAL_CIRCUIT


def test_fitted_to_pybamm_it_beats_constant_parameters_on_patterns_it_never_saw():
    runs = [test.log() for test in (bench.pulse_test(0.9, (0.5, 4, 9.5)), bench.slow_cycle(0.4))]
    circuits = bench.fit_both([run.samples for run in runs], [run.soc for run in runs], bench.CAPACITY_AH)
    for name, most_v in (("X", 0.14), ("Y", 0.11)):
        steps = bench.pattern(7, *bench.PATTERNS[name])
        log = bench.on_the_bench(steps)
        ours, constant = (simulate(circuits[kind], steps, log, 0.9)[1] for kind in ("fitted", "constant"))
        assert ours.voltage_rmse_v <= most_v
        assert ours.current_rmse_a < constant.current_rmse_a
        assert ours.charge_rmse_ah < constant.charge_rmse_ah
