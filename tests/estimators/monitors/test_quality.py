from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.monitors.quality import QualityMonitor
from cellfleet.estimators.monitors.quality_report import QualityCheck
from cellfleet.ingest.logs import read_log
from tests.estimators.small_drive import small_drive

DRIVE = small_drive()
LATE_V = np.roll(DRIVE.voltage_v, 1, axis=0)
FALLING_V = np.linspace(4.0, 3.8, 300)[:, None] * np.ones(3)


def report(samples, chemistry="nmc", capacity_ah=50, **settings):
    check = QualityCheck(builtin_model(chemistry), PackSpec(cells=samples.cells, capacity_ah=capacity_ah, **settings))
    check.take(samples)
    return check.report()


def kinds(quality):
    return {finding.kind for finding in quality.findings}


@pytest.mark.parametrize(
    ("change", "chemistry", "expected"),
    [
        ({}, "nmc", set()),
        ({"current_a": -DRIVE.current_a}, "nmc", {"wrong_sign"}),
        ({"voltage_v": LATE_V}, "nmc", {"not_in_step"}),
        ({"voltage_v": LATE_V, "current_a": -DRIVE.current_a}, "nmc", {"not_in_step", "wrong_sign"}),
        ({"voltage_v": FALLING_V, "current_a": np.full((300, 1), 20.0)}, "nmc", {"wrong_sign"}),
        ({"voltage_v": FALLING_V, "current_a": np.full((300, 1), -20.0)}, "nmc", set()),
        ({"current_a": DRIVE.current_a * 1000}, "nmc", {"wrong_unit"}),
        ({"current_a": DRIVE.current_a * 50}, "nmc", {"wrong_unit"}),
        ({"voltage_v": DRIVE.voltage_v * 1000}, "nmc", {"wrong_unit", "dead_cells"}),
        ({"temperature_c": DRIVE.temperature_c + 40}, "nmc", {"wrong_unit"}),
        ({}, "lfp", {"wrong_chemistry"}),
        ({"voltage_v": 3.3 + 0.0015 * DRIVE.current_a, "current_a": 2 * DRIVE.current_a}, "nmc", {"wrong_chemistry"}),
        ({"voltage_v": DRIVE.voltage_v + 8.5}, "nmc", {"wrong_chemistry", "dead_cells"}),
        ({"current_a": DRIVE.current_a * np.nan}, "nmc", {"no_current"}),
    ],
)
def test_what_is_wrong_is_found_and_nothing_else(change, chemistry, expected):
    assert kinds(report(replace(DRIVE, **change), chemistry)) == expected


@pytest.mark.parametrize(
    ("capacity_ah", "last_v", "expected"), [(50_000, 3.3, {"wrong_unit"}), (50, 3.3, set()), (50_000, 3.7, set())]
)
def test_a_rating_in_mah_is_found_once_the_voltage_has_ranged_widely(capacity_ah, last_v, expected):
    voltage_v = np.linspace(4.0, last_v, 300)[:, None] * np.ones(3)
    discharge = replace(DRIVE, voltage_v=voltage_v, current_a=np.full((300, 1), -100.0))
    assert kinds(report(discharge, capacity_ah=capacity_ah)) == expected


def flawed_drive():
    drive = small_drive(cells=4)
    drive.time_s[100:] += 3595
    drive.voltage_v[5] = [3.301, 65.535, np.nan, 7]
    drive.voltage_v[6] = [3.72, 4.87, 2.57, 3.72]
    drive.temperature_c[:, 0] = 255
    return drive


def test_coverage_gaps_and_invalid_readings_are_counted():
    quality = report(flawed_drive())
    assert (quality.samples, quality.gaps, quality.longest_gap_s, quality.usual_step_s) == (300, 1, 3600, 5)
    assert quality.coverage == pytest.approx(298 * 5 / (298 * 5 + 3600))
    assert dict(quality.voltage) == {
        "valid": 1195,
        "missing": 1,
        "sentinel": 1,
        "impossible": 1,
        "sense_wire": 2,
        "extreme": 0,
        "frozen": 0,
        "stuck": 0,
        "wrapped": 0,
        "dead_band": 0,
    }
    assert (quality.dead_probes, quality.dead_cells) == ([1], [])


def test_with_no_samples_nothing_is_claimed():
    quality = report(DRIVE[:0])
    assert (quality.coverage, quality.in_step, quality.findings) == (None, None, [])


def test_the_tallies_do_not_depend_on_pieces_or_padding():
    model, spec, drive = builtin_model("nmc"), PackSpec(cells=4, capacity_ah=50), flawed_drive()
    monitor = QualityMonitor(model, spec)
    whole, pieces = monitor.start(), monitor.start()
    monitor.observe(whole, drive, screen(drive, model, spec), None)
    padded_c = np.pad(drive.temperature_c, [(0, 0), (0, 2)], constant_values=np.nan)
    padded = replace(drive, temperature_c=padded_c, current_a=drive.current_a.repeat(4, axis=1))
    for start in range(0, 300, 7):
        piece = (padded if start % 2 else drive)[start : start + 7]
        monitor.observe(pieces, piece, screen(piece, model, spec), None)
    np.testing.assert_equal(pieces, whole)


@pytest.mark.parametrize(
    ("name", "capacity_ah", "in_step", "dead_probes"),
    [("fleet_car2", 120, False, []), ("fleet_car3", 120, False, [*range(9, 17)]), ("leaf_24kwh", 66, True, [3])],
)
def test_measured_cars_are_described_and_a_reversed_sign_is_found(data_dir, name, capacity_ah, in_step, dead_probes):
    samples = read_log(data_dir / f"packs/{name}.csv.gz")
    quality = report(samples, capacity_ah=capacity_ah)
    assert (quality.in_step, quality.dead_probes) == (in_step, dead_probes)
    assert kinds(quality) <= {"not_in_step", "dead_probes"}
    assert "wrong_sign" in kinds(report(samples, capacity_ah=capacity_ah, current_sign=-1))
