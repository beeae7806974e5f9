"""Turns the belief about a battery into the fields that are reported."""

import math

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.records import layout_of
from cellfleet.estimators.lead_acid.belief import (
    CAPACITY,
    CRANK_SCALE,
    LOAD_SCALE,
    OFFSET,
    SOC,
    UNKNOWN_SOC_SD,
    UNREAD_TEMPERATURE_SD,
    Battery,
    Pack,
    clear_workspace,
    deviation,
    open_circuit_v,
    project,
    set_ocv_slopes,
    usable_soc,
)
from cellfleet.estimators.lead_acid.counting import MONTH_S, SOC_ERROR_SHARE, SURFACE_CHARGE
from cellfleet.estimators.lead_acid.physics import (
    ACCEPTANCE_ACTIVATION_K,
    ACCEPTANCE_H,
    ACCEPTANCE_V,
    HOUR_S,
    REFERENCE_C,
    pulse_v,
    slowing,
)
from cellfleet.estimators.lead_acid.starter import balance_rate, predict_crank, table_ohm_ah

COLD_C = -18.0
REFERENCE_SOC = 0.8
UNRATED_SOH_SD = 0.25
LEAST_SWING = 0.3
WIDEST_CAPACITY_SD = 0.15
LEAST_LOAD_STEPS = 2
WIDEST_LOAD_SD = 0.25
_ENERGY_POINTS = 8
DEPTH_MONTHS = 6  # plates can fail within this time
PLATES_SD, DCR_LOSS_SHARE = 0.1, 0.6  # unseen loss of plates: any battery's, and of what its resistance suggests
GAIN_SD = 0.02  # of the current sensor
_HALVINGS = 12  # finds SOH to a fortieth of a point
READ_TEMPERATURE_SD = 0.05  # of the log of a resistance: the probe is not in the acid
AGEING_MODE_SD = 0.08  # of SOH_C, between batteries of the same resistance
EMPTY_SD, EMPTY_SD_PER_V = 0.015, 0.5  # where a discharge ends varies, and so does the OCV there
FULL_SD = 0.01  # chargers stop at different points
VOLTMETER_SD_V = 0.01


class Report:
    """`CORE_FIELDS` come first."""

    soc: float
    soc_sd: float
    soh_c: float
    soh_c_sd: float
    soh_r: float
    soh_r_sd: float
    capacity_ah: float
    capacity_sd_ah: float
    resistance_ohm: float
    resistance_sd_ohm: float
    ocv_v: float
    energy_wh: float
    discharge_power_10s_w: float
    charge_power_10s_w: float
    soh_c_evidence: float
    soh_r_evidence: float
    ocv_sd_v: float
    energy_sd_wh: float
    full_energy_wh: float
    new_energy_wh: float
    soh_dcr: float
    soh_dcr_sd: float
    crank_voltage_v: float
    crank_voltage_sd_v: float
    cold_crank_voltage_v: float
    cold_crank_voltage_sd_v: float
    crank_evidence: float
    current_offset_a: float
    discharge_power_2s_w: float
    discharge_power_30s_w: float
    discharge_current_2s_a: float
    discharge_current_10s_a: float
    discharge_current_30s_a: float
    charge_power_2s_w: float
    charge_power_30s_w: float
    charge_current_2s_a: float
    charge_current_10s_a: float
    charge_current_30s_a: float


REPORT = layout_of(Report)
FIELDS = tuple(REPORT.names or ())

SUFFICIENT, SMALL_SOC_SWING = float(Evidence.SUFFICIENT), float(Evidence.SMALL_SOC_SWING)
NO_RATING, NO_CRANKS = float(Evidence.NO_RATING), float(Evidence.NO_CRANKS)


@helper
def _depth_unknown(battery: Battery) -> float:
    """0 just after a deep discharge, and 1 if there was none in the last half year."""
    months = (battery.time_s - battery.deep_s) / MONTH_S
    return float(months / DEPTH_MONTHS) if months < DEPTH_MONTHS else 1.0


@helper
def _report_capacity(pack: Pack, battery: Battery, out: Report) -> None:
    # Voltage against charge measures the acid. Plates can fail first, which only a deep discharge shows.
    out.soh_c = math.exp(battery.mean[CAPACITY]) if pack.rated else 1.0
    lost_by_dcr = max(1 - out.soh_dcr / out.soh_c, 0.0)
    plates_sd = math.hypot(PLATES_SD, DCR_LOSS_SHARE * lost_by_dcr) * _depth_unknown(battery)
    relative_sd = math.sqrt(battery.covariance[CAPACITY, CAPACITY] + plates_sd**2 + GAIN_SD**2)
    out.soh_c_sd = out.soh_c * (relative_sd if pack.rated else UNRATED_SOH_SD)
    out.capacity_ah = math.exp(battery.mean[CAPACITY]) * pack.rating_ah
    out.capacity_sd_ah = out.capacity_ah * relative_sd
    if battery.swing < LEAST_SWING or relative_sd > WIDEST_CAPACITY_SD:
        out.soh_c_evidence = SMALL_SOC_SWING
    else:
        out.soh_c_evidence = SUFFICIENT if pack.rated else NO_RATING


@helper
def _health_by_dcr(pack: Pack, soh_r: float) -> float:
    """Read the table backwards: the SOH_C at which the DCR is `soh_r` times a new battery's."""
    wanted_ohm_ah = soh_r * table_ohm_ah(pack, REFERENCE_SOC, 1.0)
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        health = 0.5 * (low + high)
        if table_ohm_ah(pack, REFERENCE_SOC, health**pack.kind.dcr.ageing_exponent) > wanted_ohm_ah:
            low = health
        else:
            high = health
    return 0.5 * (low + high)


@helper
def _report_resistance(pack: Pack, battery: Battery, out: Report) -> None:
    cranked = battery.starter.cranks > 0
    state, error = (CRANK_SCALE, pack.kind.dcr.error) if cranked else (LOAD_SCALE, pack.kind.load.error)
    stepped = battery.load_steps >= LEAST_LOAD_STEPS and deviation(battery, LOAD_SCALE) < WIDEST_LOAD_SD
    # Without a rating, the nearest thing to a new battery is one of the capacity that was found.
    out.soh_r = math.exp(battery.mean[state] + (0.0 if pack.rated else battery.mean[CAPACITY]))
    conditions_sd = READ_TEMPERATURE_SD if battery.temperature_known else UNREAD_TEMPERATURE_SD
    relative_sd = math.sqrt(battery.covariance[state, state] + error**2 + conditions_sd**2)
    out.soh_r_sd = out.soh_r * (relative_sd if pack.rated else math.hypot(relative_sd, pack.capacity_sd))
    out.soh_r_evidence = (SUFFICIENT if pack.rated else NO_RATING) if cranked or stepped else NO_CRANKS
    scale = math.exp(battery.mean[CRANK_SCALE])
    out.resistance_ohm = scale * table_ohm_ah(pack, REFERENCE_SOC, 1.0) * pack.blocks / pack.rating_ah
    out.resistance_sd_ohm = out.resistance_ohm * math.hypot(deviation(battery, CRANK_SCALE), SOC_ERROR_SHARE * error)
    out.soh_dcr = _health_by_dcr(pack, out.soh_r)
    # Batteries that lose the same capacity in different ways gain different resistance.
    out.soh_dcr_sd = math.hypot(out.soh_dcr - _health_by_dcr(pack, out.soh_r + out.soh_r_sd), AGEING_MODE_SD)


@helper
def _mean_ocv_v(pack: Pack, battery: Battery, soc: float) -> float:
    """Over a discharge from `soc` to empty."""
    total_v = 0.0
    for point in range(_ENERGY_POINTS):
        total_v += open_circuit_v(pack, battery, soc * (point + 0.5) / _ENERGY_POINTS, REFERENCE_C)
    return float(pack.blocks * total_v / _ENERGY_POINTS)


@helper
def _report_energy(pack: Pack, battery: Battery, out: Report) -> None:
    out.energy_wh = out.soc * battery.reach * out.capacity_ah * _mean_ocv_v(pack, battery, out.soc)
    out.full_energy_wh = out.capacity_ah * _mean_ocv_v(pack, battery, 1.0)
    out.new_energy_wh = out.full_energy_wh / out.soh_c
    out.energy_sd_wh = out.full_energy_wh * math.hypot(out.soc_sd, out.soc * out.capacity_sd_ah / out.capacity_ah)


@helper
def _limits(pack: Pack, battery: Battery, seconds: float) -> tuple[float, float, float, float]:
    """The current and power of discharge, then of charge, that can be held for this long."""
    soc, temperature_c = battery.mean[SOC], battery.temperature_c
    ocv_v, scale = open_circuit_v(pack, battery, soc, temperature_c), math.exp(battery.mean[CRANK_SCALE])
    rate = balance_rate(pack, soc, temperature_c, seconds, scale, ocv_v - pack.min_v, 0.0)
    rate = min(rate, pack.discharge_limit_rate, max(soc, 0.0) * math.exp(battery.mean[CAPACITY]) * HOUR_S / seconds)
    discharge_v = ocv_v + scale * pulse_v(pack.kind, soc, temperature_c, -max(rate, 1e-6), seconds, 1.0)
    # Charge goes into the plates as fast as sulphate dissolves, and for a moment into their surface.
    spare_v = max(pack.max_v - ocv_v, 0.0)
    plates = (1 - soc) / (ACCEPTANCE_H * slowing(ACCEPTANCE_ACTIVATION_K, temperature_c))
    accepted = math.exp(battery.mean[CAPACITY]) * (plates + SURFACE_CHARGE * HOUR_S / seconds) / ACCEPTANCE_V
    ohm_ah = scale * pulse_v(pack.kind, soc, temperature_c, 1.0, seconds, 1.0) + 1 / accepted
    charge_rate = min(spare_v / ohm_ah, pack.charge_limit_rate)
    discharge_a, charge_a = rate * pack.rating_ah, charge_rate * pack.rating_ah
    charge_v = ocv_v + charge_rate * ohm_ah
    return discharge_a, discharge_a * discharge_v * pack.blocks, charge_a, charge_a * charge_v * pack.blocks


@helper
def _report_limits(pack: Pack, battery: Battery, out: Report) -> None:
    limits = _limits(pack, battery, 2.0)
    out.discharge_current_2s_a, out.discharge_power_2s_w, out.charge_current_2s_a, out.charge_power_2s_w = limits
    limits = _limits(pack, battery, 10.0)
    out.discharge_current_10s_a, out.discharge_power_10s_w = limits[:2]
    out.charge_current_10s_a, out.charge_power_10s_w = limits[2:]
    limits = _limits(pack, battery, 30.0)
    out.discharge_current_30s_a, out.discharge_power_30s_w = limits[:2]
    out.charge_current_30s_a, out.charge_power_30s_w = limits[2:]


@helper
def _report_cranks(pack: Pack, battery: Battery, out: Report) -> None:
    voltage_v, sd_v = predict_crank(pack, battery, battery.temperature_c)
    out.crank_voltage_v, out.crank_voltage_sd_v = pack.blocks * voltage_v, pack.blocks * sd_v
    voltage_v, sd_v = predict_crank(pack, battery, COLD_C)
    out.cold_crank_voltage_v, out.cold_crank_voltage_sd_v = pack.blocks * voltage_v, pack.blocks * sd_v
    out.crank_evidence = SUFFICIENT if battery.starter.cranks else NO_CRANKS


@kernel
def report(pack: Pack, battery: Battery, out: Report) -> None:
    """Fill a record of `REPORT`."""
    out.soc = usable_soc(battery)
    # Until the battery has been run down, where it is empty rests on the model's OCV alone.
    empty_sd = EMPTY_SD + EMPTY_SD_PER_V * pack.kind.ocv_error_v * _depth_unknown(battery)
    out.soc_sd = math.sqrt(
        min(battery.covariance[SOC, SOC], UNKNOWN_SOC_SD**2) + (empty_sd * (1 - out.soc)) ** 2 + FULL_SD**2
    )
    out.ocv_v = pack.blocks * open_circuit_v(pack, battery, battery.mean[SOC], battery.temperature_c)
    set_ocv_slopes(pack, battery)
    out.ocv_sd_v = pack.blocks * math.sqrt(project(battery) + VOLTMETER_SD_V**2)
    clear_workspace(battery)
    out.current_offset_a = battery.mean[OFFSET] * pack.rating_ah
    _report_resistance(pack, battery, out)
    _report_capacity(pack, battery, out)
    _report_energy(pack, battery, out)
    _report_limits(pack, battery, out)
    _report_cranks(pack, battery, out)
