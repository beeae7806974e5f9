import math
from dataclasses import replace

import numpy as np
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.vehicle.plant import (
    BatteryDesign,
    Climate,
    Fault,
    LithiumPack,
    PackDesign,
    Sensors,
    StarterBattery,
    characterise,
    join,
    live,
)

PERFECT = Sensors(voltage_noise_v=0, voltage_error_v=0, voltage_step_v=1e-5, current_noise_c=0, current_offset_c=0)
SMALL = PackDesign(cells=8, sensors=PERFECT, climate=Climate(25, 0))


def pulse_ohm(design, fault=None):
    pack = LithiumPack(design)
    if fault:
        pack.inject(fault)
    voltage_v = pack.run(np.r_[0, np.full(10, -60.0)]).samples.voltage_v
    return (voltage_v[0] - voltage_v[-1]) / 60


def test_a_seed_decides_everything():
    first, same, other = (join(live(LithiumPack(PackDesign(cells=4), seed), days=2)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.samples.voltage_v, same.samples.voltage_v)
    assert not np.array_equal(first.samples.voltage_v[:50], other.samples.voltage_v[:50])


def test_true_soc_moves_by_the_logged_charge_over_each_cells_capacity():
    drive = LithiumPack(replace(SMALL, soh_c=(0.7, 1.0))).drive(3600, "highway")
    charge_ah = np.sum(drive.samples.current_a[1:, 0] * np.diff(drive.samples.time_s)) / 3600
    soc, soh_c = drive.truth.values["soc"], drive.truth.values["soh_c"]
    assert charge_ah < -15
    np.testing.assert_allclose((soc[-1] - soc[0]) * soh_c[-1] * 60, charge_ah, rtol=1e-3)


@pytest.mark.parametrize(("chemistry", "limits_v"), [("nmc", (2.8, 4.2)), ("nca", (2.5, 4.2)), ("lfp", (2.5, 3.65))])
def test_months_of_use_stay_within_the_limits_and_age_the_cells(chemistry, limits_v):
    life = join(live(LithiumPack(replace(SMALL, chemistry=chemistry, climate=Climate(5))), days=60))
    truth = life.truth.values
    assert np.all(np.diff(life.samples.time_s) > 0)
    assert limits_v[0] - 0.02 < life.samples.voltage_v.min() < life.samples.voltage_v.max() < limits_v[1] + 0.02
    assert 0 < truth["soc"].min() < 0.4 and 0.97 < truth["soc"].max() < 1.01
    assert np.all(truth["soh_c"][-1] < truth["soh_c"][0]) and np.all(truth["soh_r"][-1] > truth["soh_r"][0])


def test_a_night_in_one_step_equals_a_night_in_many():
    asleep, awake = LithiumPack(SMALL), LithiumPack(SMALL)
    asleep.drive(1800), awake.drive(1800)
    silent, logged = asleep.park(36_000), awake.park(36_000, awake_s=math.inf)
    assert len(silent.samples) == 63 and len(logged.samples) == 3600
    assert asleep.time_s == awake.time_s == 37_800
    np.testing.assert_allclose(silent.samples.voltage_v[-1], logged.samples.voltage_v[-1], atol=1e-4)


def test_resistance_follows_the_cold_and_the_true_soh_r():
    healthy = pulse_ohm(SMALL)
    assert np.all(pulse_ohm(replace(SMALL, climate=Climate(0, 0))) > 1.7 * healthy)
    ratio = pulse_ohm(SMALL, Fault("high-resistance", 3, 0.5)) / healthy
    np.testing.assert_allclose(ratio, [1, 1, 1.5, 1, 1, 1, 1, 1], rtol=0.03)


def test_each_fault_shows_in_the_readings_of_its_cell():
    def parked(*faults):
        pack = LithiumPack(replace(SMALL, sensors=replace(PERFECT, probes=8)))
        for fault in faults:
            pack.inject(fault)
        pack.drive(2400, "highway")
        samples = pack.park(10 * 86_400).samples
        return samples.voltage_v[-1], samples.temperature_c[-1]

    healthy_v, healthy_c = parked()
    kinds = {1: "weak-cell", 2: "self-discharge", 3: "hot-cell", 4: "sense-wire", 7: "runaway"}
    voltage_v, temperature_c = parked(*(Fault(kind, cell) for cell, kind in kinds.items()))
    assert np.all(voltage_v[:2] < healthy_v[:2] - 0.02)
    assert temperature_c[2] - healthy_c[2] == pytest.approx(18, abs=0.2)
    np.testing.assert_allclose((voltage_v - healthy_v)[3:6], [1.15, -1.15, 0], atol=0.002)
    assert voltage_v[6] == 5 and temperature_c[6] > 100


def test_a_fault_that_does_not_fit_the_battery_is_refused():
    with pytest.raises(InputError, match="no cell 9"):
        LithiumPack(SMALL).inject(Fault("weak-cell", 9))
    with pytest.raises(InputError, match="cannot have"):
        LithiumPack(SMALL).inject(Fault("wrong-type"))
    with pytest.raises(InputError, match="cannot have"):
        StarterBattery(BatteryDesign()).inject(Fault("runaway"))


def test_the_slow_test_moves_the_rated_charge_and_shows_hysteresis():
    slow = characterise("lfp", 100)["slow_25C"]
    charge_ah = np.cumsum(slow.current_a[1:, 0] * np.diff(slow.time_s)) / 3600
    assert charge_ah.min() == pytest.approx(-100, abs=1.5)
    at_half_v = slow.voltage_v[1:][np.abs(charge_ah + 50) < 0.1]
    assert 0.025 < at_half_v[-1] - at_half_v[0] < 0.05


def test_a_start_stop_car_cranks_at_lights_and_its_battery_settles_overnight():
    def trip(start_stop):
        battery = StarterBattery(BatteryDesign(start_stop=start_stop, capture_restarts=True))
        return battery.drive(1800), battery.park(43_200)

    drive, night = trip(True)
    assert len(drive.captures) > 5 and len(trip(False)[0].captures) == 1
    assert drive.captures[0].current_a.min() < -500 and 8 < drive.captures[0].voltage_v.min() < 10
    assert drive.samples.voltage_v.max() == pytest.approx(14.3, abs=0.01)
    assert 12.6 < night.samples.voltage_v[-1, 0] < night.samples.voltage_v[5, 0] - 0.03


def test_a_cold_weak_or_ordinary_battery_dips_lower_in_a_crank():
    def lowest_v(ambient_c=25, fault=None):
        battery = StarterBattery(BatteryDesign(climate=Climate(ambient_c, 0)))
        if fault:
            battery.inject(Fault(fault))
        battery.park(45 * 86_400)
        battery.soc = 0.9
        return battery.drive(10).captures[0].voltage_v.min()

    assert max(lowest_v(-15), lowest_v(fault="weak-battery"), lowest_v(fault="wrong-type")) < lowest_v() - 0.5
