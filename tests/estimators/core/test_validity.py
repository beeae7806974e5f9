import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict, screen
from cellfleet.estimators.tracker import Tracker
from tests.estimators.small_drive import small_drive
from tests.ingest.logs.sample import assert_same

NAN = np.nan


def row(voltage_v, temperature_c=(), current_a=1.0, chemistry="nmc", **settings):
    raw = Samples(np.zeros(1), *(np.array([values], float) for values in ([current_a], voltage_v, temperature_c)))
    return raw, builtin_model(chemistry), PackSpec(cells=len(voltage_v), **settings)


def names(codes):
    return " ".join(Verdict(code).name.lower() for code in codes[0])


@pytest.mark.parametrize(
    ("voltage_v", "expected"),
    [
        ([3.301, 65.535, 65.534, 0, NAN], "valid sentinel sentinel sentinel missing"),
        ([7, 7, 7], "impossible impossible impossible"),
        ([3.72, 4.87, 2.57, 3.72], "valid sense_wire sense_wire valid"),
        ([3.3, 4.15, 3.72], "sense_wire sense_wire valid"),
        ([3.72, 0, 7.44, 3.72], "valid sense_wire sense_wire valid"),
        ([3.72, 2.6, 3.72, 4.4], "valid valid valid valid"),  # a weak and an overcharged cell are real
        ([3.2, 4.1], "valid valid"),  # with no third cell, nothing says which is wrong
        ([5.0, 5.0, 0.3, 3.9], "extreme extreme extreme valid"),
    ],
)
def test_voltages_get_their_verdicts(voltage_v, expected):
    assert names(screen(*row(voltage_v)).verdicts.voltage) == expected
    assert np.isfinite(screen(*row(voltage_v)).voltage_v[0]).tolist() == [name == "valid" for name in expected.split()]


def test_a_fire_is_told_from_the_codes_of_a_dead_probe():
    verdicts = screen(*row([3.7], [-39, -40, 255, 215, 511, 130, 210, -273])).verdicts
    assert names(verdicts.temperature) == "valid sentinel sentinel sentinel sentinel extreme extreme impossible"


def test_lead_acid_is_judged_by_its_nominal_voltage():
    assert names(screen(*row([6.5], chemistry="lead-acid")).verdicts.voltage) == "valid"
    assert names(screen(*row([27.0], chemistry="lead-acid")).verdicts.voltage) == "extreme"
    assert names(screen(*row([27.0], chemistry="lead-acid", nominal_voltage_v=24)).verdicts.voltage) == "valid"


@pytest.mark.parametrize(("raw_a", "expected_a"), [(40, -40), (-5553.5, NAN), (41_500, NAN), (np.inf, NAN)])
def test_current_gets_the_packs_sign_unless_it_is_invalid(raw_a, expected_a):
    screened = screen(*row([3.7], current_a=raw_a, current_sign=-1, capacity_ah=100))
    np.testing.assert_equal(screened.current_a[0, 0], expected_a)


@pytest.mark.parametrize(
    ("probes_c", "expected_c"),
    [([], [NAN] * 3), ([20, 22], [21] * 3), ([20, 255, 24], [20, 22, 24]), ([20, 21, 23, 90], [22] * 3)],
)
def test_each_cell_gets_its_own_probe_or_the_packs_temperature(probes_c, expected_c):
    np.testing.assert_array_equal(screen(*row([3.7] * 3, probes_c)).temperature_c[0], expected_c)


@given(
    table=arrays(float, (4, 7), elements=st.floats() | st.floats(2, 5)),
    probes=st.integers(0, 3),
    more=st.integers(1, 3),
)
def test_a_row_is_screened_alike_alone_or_padded_and_raw_stays(table, probes, more):
    model, spec, before = builtin_model("nmc"), PackSpec(cells=3), table.copy()
    raw = Samples(np.arange(4.0), table[:, :1], table[:, 1:4], table[:, 4 : 4 + probes])
    padded_c = np.pad(raw.temperature_c, [(0, 0), (0, more)], constant_values=NAN)
    padded = Samples(raw.time_s, raw.current_a, raw.voltage_v, padded_c)
    assert_same(screen(padded[2:3], model, spec), screen(raw, model, spec)[2:3])
    np.testing.assert_array_equal(table, before)


def test_invalid_readings_count_as_missing_and_the_other_cells_go_on():
    def estimates(start_up_v, codes_v):
        drive = small_drive(cells=4)
        drive.voltage_v[:3], drive.voltage_v[100:110, 1:] = start_up_v, codes_v
        tracker = Tracker(builtin_model("nmc"), PackSpec(cells=4, capacity_ah=50))
        return tracker.advance(tracker.start(), drive, every_s=0).values

    faulty, missing = estimates(7.0, [65.535, 65.534, 0]), estimates(NAN, NAN)
    np.testing.assert_equal(faulty, missing)
    assert np.isfinite(faulty["soc"]).all()
    assert np.isfinite(faulty["voltage_v"][105]).tolist() == [True, False, False, False]
    assert np.ptp(faulty["soc"][-1]) < 0.01
