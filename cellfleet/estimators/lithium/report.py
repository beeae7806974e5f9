"""From the state to the reported fields: health, energy and power limits."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.contract import Evidence
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import curve_soc, own_ocv_v, pair_rate, resting_offset_v, saturation
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import FAST_SCALE, LANES, OFFSET, SLOW_SCALE, SOC, SOC_GAIN
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S, TRANSFER_KNEE_C
from cellfleet.estimators.lithium.resistance import (
    REFERENCE_C,
    REFERENCE_SOC,
    coldness,
    in_step,
    scaled_resistance,
)
from cellfleet.estimators.lithium.tables import (
    LAG_120S,
    LAG_800S,
    OCV_SD,
    OVERPOTENTIAL_SD,
    PAIR_3S,
    PAIR_20S,
    PAIR_120S,
    PAIR_800S,
    SERIES,
    TRANSFER,
    Record,
    clip,
    locate,
    read_curve,
    read_surface,
    soc_at,
)
from cellfleet.estimators.samples import Floats

HORIZONS_S = (2, 10, 30)
_WAYS = ("discharge", "charge")
_SINGLE_FIELDS = (
    *("soc", "soc_sd", "ocv_v", "ocv_sd_v", "current_offset_a"),
    *("capacity_ah", "capacity_sd_ah", "soh_c", "soh_c_sd", "soh_c_evidence"),
    *("resistance_ohm", "resistance_sd_ohm", "soh_r", "soh_r_sd", "soh_r_evidence"),
    *("series_resistance_ohm", "polarisation_resistance_ohm"),
    *("energy_wh", "energy_sd_wh", "full_energy_wh", "new_energy_wh", "dischargeable_ah", "chargeable_ah"),
)
FIELDS = (
    *_SINGLE_FIELDS,
    *(f"{way}_current_{seconds}s_a" for seconds in HORIZONS_S for way in _WAYS),
    *(f"{way}_power_{seconds}s_w" for seconds in HORIZONS_S for way in _WAYS),
    *(f"{way}_power_10s_sd_w" for way in _WAYS),
)
_SOC, _SOC_SD, _OCV, _OCV_SD, _OFFSET = range(5)
_CAPACITY, _CAPACITY_SD, _SOH_C, _SOH_C_SD, _SOH_C_EVIDENCE = range(5, 10)
_RESISTANCE, _RESISTANCE_SD, _SOH_R, _SOH_R_SD, _SOH_R_EVIDENCE = range(10, 15)
_SERIES, _POLARISATION = range(15, 17)
_ENERGY, _ENERGY_SD, _FULL_ENERGY, _NEW_ENERGY, _DISCHARGEABLE, _CHARGEABLE = range(17, 23)
_CURRENTS, _POWERS, _POWER_SDS = 23, 29, 35

# How far each pair has answered a step of current, at the end of each horizon.
_RISEN = tuple(tuple(1 - math.exp(-seconds / tau) for tau in TIME_CONSTANTS_S) for seconds in HORIZONS_S)
_TEN_SECONDS = HORIZONS_S.index(10)
_ENERGY_RATE_C = 1 / 3  # the steady discharge that usable energy is stated for
_LOW_SOC = 0.1


class Load(NamedTuple):
    """What a steady discharge costs a cell with the model's resistances."""

    loss_v: float
    end_loss_v: float
    lag: float


@kernel
def report_pack(
    blocks: NDArray[Any],
    clocks: NDArray[Any],
    constants: tuple[NDArray[Any], NDArray[Any]],
    out: Floats,
    row: int,
) -> None:
    """Write every cell's beliefs to one row of `out`, which is (fields, rows, cells)."""
    clock, settings, tables = clocks[0], constants[0][0], constants[1][0]
    at, risen = locate(REFERENCE_C, REFERENCE_SOC), _RISEN[_TEN_SECONDS]
    instant = read_surface(tables, at, SERIES) + read_surface(tables, at, TRANSFER) * saturation(1.0)
    delayed = risen[0] * read_surface(tables, at, PAIR_3S) + risen[1] * read_surface(tables, at, PAIR_20S)
    mild = _steady_load(tables, REFERENCE_C)
    top = min(soc_at(tables, settings.voltage_max_v), 1.0)
    new_wh = settings.nominal_ah * _usable(tables, settings, mild, 1.0, top)[1]
    for b in range(len(blocks)):
        block = blocks[b]
        load, load_c = mild, REFERENCE_C
        for c in range(int(block.cells)):
            fields = out[:, row, b * LANES + c]
            if abs(block.temperature_c[c] - load_c) > 0.0:
                load_c = block.temperature_c[c]
                load = _steady_load(tables, load_c)
            _report_charge(block, c, clock, settings, tables, fields)
            _report_resistance(block, c, settings, instant, delayed, fields)
            _report_energy(block, c, settings, tables, load, mild, top, fields)
            _report_power(block, c, clock, settings, tables, fields)
            fields[_NEW_ENERGY] = new_wh


@inlined
def _report_charge(
    block: Record, c: int, clock: Record, settings: Record, tables: Record, fields: Floats
) -> None:
    mean, p = block.mean, block.covariance
    soc, gain = mean[SOC, c], mean[SOC_GAIN, c]
    unseen = block.lost[c] + (tuning.UNSEEN_RATE_C * clock.unseen_s / 3600) ** 2
    curve_variance = (settings.capacity_sd * (1 - soc)) ** 2
    soc_sd = min(math.sqrt(p[pair(SOC, SOC), c] + unseen + curve_variance), 0.35)
    fields[_SOC], fields[_SOC_SD] = clip(soc, 0.0, 1.0), soc_sd
    fields[_OCV] = own_ocv_v(block, c, tables, curve_soc(block, c, soc)) + resting_offset_v(block, c)
    reach = min(math.sqrt(p[pair(SOC, SOC), c] + unseen), 0.35)
    span_v = read_curve(tables.ocv_v, min(soc + reach, 1.0)) - read_curve(tables.ocv_v, max(soc - reach, 0.0))
    fields[_OCV_SD] = math.sqrt(span_v**2 / 4 + tuning.VOLTAGE_NOISE_V**2)

    learned_variance = p[pair(SOC_GAIN, SOC_GAIN), c] / gain**2
    share_sd = math.sqrt(learned_variance + settings.capacity_sd**2)
    capacity_ah = settings.nominal_ah / gain
    fields[_OFFSET] = mean[OFFSET, c] * capacity_ah
    fields[_CAPACITY], fields[_CAPACITY_SD] = capacity_ah, capacity_ah * share_sd
    fields[_SOH_C], fields[_SOH_C_SD] = (1 / gain, share_sd / gain) if settings.rated else (1.0, 0.25)
    if learned_variance > tuning.KNOWN_CAPACITY_SD**2:
        fields[_SOH_C_EVIDENCE] = Evidence.SMALL_SOC_SWING.value
    else:
        fields[_SOH_C_EVIDENCE] = Evidence.SUFFICIENT.value if settings.rated else Evidence.NO_RATING.value


@inlined
def _report_resistance(
    block: Record, c: int, settings: Record, instant: float, delayed: float, fields: Floats
) -> None:
    value, learned_sd = scaled_resistance(block, c, instant, delayed, 0.0)
    timed = in_step(block, c)
    sd = math.sqrt(
        learned_sd**2 + (value * (tuning.RESISTANCE_FLOOR if timed else tuning.UNTIMED_FLOOR)) ** 2
    )
    fields[_RESISTANCE], fields[_RESISTANCE_SD] = value / settings.nominal_ah, sd / settings.nominal_ah
    # Without a rating, the new cell is taken to have had today's capacity.
    new = (instant + delayed) * (1.0 if settings.rated else block.mean[SOC_GAIN, c])
    fields[_SOH_R] = value / new
    fields[_SOH_R_SD] = math.sqrt(sd**2 + (value * settings.resistance_sd) ** 2) / new
    if learned_sd > tuning.KNOWN_RESISTANCE_SD * value or block.rls.excitation[c] == 0:
        fields[_SOH_R_EVIDENCE] = Evidence.NO_LOAD_STEPS.value if timed else Evidence.NOT_IN_STEP.value
    else:
        fields[_SOH_R_EVIDENCE] = Evidence.SUFFICIENT.value if settings.rated else Evidence.NO_RATING.value

    surface, cold = block.surface, coldness(block.temperature_c[c])
    series = surface[SERIES, c] + surface[TRANSFER, c] * saturation(1.0)
    fields[_SERIES] = scaled_resistance(block, c, series, 0.0, cold)[0] / settings.nominal_ah
    pairs = surface[PAIR_3S, c] + surface[PAIR_20S, c]
    fields[_POLARISATION] = scaled_resistance(block, c, 0.0, pairs, cold)[0] / settings.nominal_ah


@kernel
def _steady_load(tables: Record, temperature_c: float) -> Load:
    middle, low = locate(temperature_c, REFERENCE_SOC), locate(temperature_c, _LOW_SOC)
    loss = end_loss = 0.0
    for surface in range(SERIES, PAIR_800S + 1):
        loss += read_surface(tables, middle, surface)
        end_loss += read_surface(tables, low, surface)
    lag = read_surface(tables, low, LAG_120S) + read_surface(tables, low, LAG_800S)
    return Load(loss * _ENERGY_RATE_C, end_loss * _ENERGY_RATE_C, lag * _ENERGY_RATE_C)


@kernel
def _usable(tables: Record, settings: Record, load: Load, scale: float, soc: float) -> tuple[float, float]:
    """The SOC, and the energy per Ah of capacity, that a steady discharge gets before a limit."""
    end = max(soc_at(tables, settings.voltage_min_v + scale * load.end_loss_v) + scale * load.lag, 0.0)
    span = max(soc - end, 0.0)
    stored_v = read_curve(tables.energy_v, end + span) - read_curve(tables.energy_v, end)
    return span, max(stored_v - span * scale * load.loss_v, 0.0)


@inlined
def _report_energy(
    block: Record,
    c: int,
    settings: Record,
    tables: Record,
    load: Load,
    mild: Load,
    top: float,
    fields: Floats,
) -> None:
    soc, capacity_ah = fields[_SOC], fields[_CAPACITY]
    scale = clip(fields[_SOH_R] * fields[_SOH_C], 0.2, 5.0)
    span, energy_v = _usable(tables, settings, load, scale, soc)
    fields[_ENERGY] = capacity_ah * energy_v
    fields[_ENERGY_SD] = math.hypot(
        fields[_CAPACITY_SD] * energy_v, fields[_SOC_SD] * capacity_ah * fields[_OCV]
    )
    fields[_FULL_ENERGY] = capacity_ah * _usable(tables, settings, mild, scale, top)[1]
    fields[_DISCHARGEABLE], fields[_CHARGEABLE] = capacity_ah * span, capacity_ah * max(top - soc, 0.0)


@inlined
def _report_power(
    block: Record, c: int, clock: Record, settings: Record, tables: Record, fields: Floats
) -> None:
    """The largest steady current, each way, that ends each horizon within every limit, and its power."""
    surface, soc, gain = block.surface, block.mean[SOC, c], block.mean[SOC_GAIN, c]
    fast, slow = block.mean[FAST_SCALE, c], block.mean[SLOW_SCALE, c]
    rate_3s, rate_20s = pair_rate(block, clock, c, PAIR_3S), pair_rate(block, clock, c, PAIR_20S)
    rate_120s, rate_800s = pair_rate(block, clock, c, PAIR_120S), pair_rate(block, clock, c, PAIR_800S)
    if not in_step(block, c):  # the filter's own scale is then too low
        fast = (
            fields[_SERIES]
            * settings.nominal_ah
            / (surface[SERIES, c] + surface[TRANSFER, c] * saturation(1.0))
        )
    doubt = math.sqrt(
        block.covariance[pair(FAST_SCALE, FAST_SCALE), c] / fast**2 + surface[OVERPOTENTIAL_SD, c] ** 2
    )
    transfer = fast * surface[TRANSFER, c]
    for horizon in range(len(HORIZONS_S)):
        up_3s, up_20s, up_120s, up_800s = _RISEN[horizon]
        hours = HORIZONS_S[horizon] / 3600
        left_120s, left_800s = (1 - up_120s) * rate_120s, (1 - up_800s) * rate_800s
        surface_soc = curve_soc(block, c, soc) + slow * (surface[LAG_120S, c] * left_120s + surface[LAG_800S, c] * left_800s)
        curve_v = own_ocv_v(block, c, tables, surface_soc)
        idle_v = (
            curve_v
            + resting_offset_v(block, c)
            + fast
            * (surface[PAIR_3S, c] * (1 - up_3s) * rate_3s + surface[PAIR_20S, c] * (1 - up_20s) * rate_20s)
            + slow * (surface[PAIR_120S, c] * left_120s + surface[PAIR_800S, c] * left_800s)
        )
        linear = fast * (surface[SERIES, c] + surface[PAIR_3S, c] * up_3s + surface[PAIR_20S, c] * up_20s)
        linear += slow * (surface[PAIR_120S, c] * up_120s + surface[PAIR_800S, c] * up_800s)
        soc_per_rate = gain * hours + slow * (surface[LAG_120S, c] * up_120s + surface[LAG_800S, c] * up_800s)
        for way in range(len(_WAYS)):
            sign = 2.0 * way - 1
            room_v = max(settings.voltage_max_v - idle_v if way else idle_v - settings.voltage_min_v, 0.0)
            limit = settings.charge_limit_c if way else settings.discharge_limit_c
            room_soc = 1 - fields[_SOC] if way else fields[_SOC]
            most = min(limit, room_soc / (gain * hours)) + 1e-9
            reach = min(most, room_v / linear + 1e-9)
            ocv_change_v = abs(own_ocv_v(block, c, tables, surface_soc + sign * reach * soc_per_rate) - curve_v)
            resistance = linear + ocv_change_v / reach
            rate = _largest_rate(room_v, resistance, transfer, gain, most)
            drop_v = rate * (resistance + transfer * saturation(rate * gain))
            current_a = rate * settings.nominal_ah
            power_w = current_a * (idle_v + sign * drop_v)
            fields[_CURRENTS + 2 * horizon + way], fields[_POWERS + 2 * horizon + way] = current_a, power_w
            if horizon == _TEN_SECONDS:
                sd_v = math.sqrt((doubt * drop_v) ** 2 + fields[_OCV_SD] ** 2 + surface[OCV_SD, c] ** 2)
                # At the voltage limit an error of voltage moves the current; short of it, only the voltage.
                at_limit_w = settings.nominal_ah * idle_v * sd_v / resistance
                fields[_POWER_SDS + way] = at_limit_w if room_v - drop_v < sd_v else current_a * sd_v


@inlined
def _largest_rate(room_v: float, linear: float, transfer: float, gain: float, most: float) -> float:
    """Solve rate·(linear + transfer·saturation) = room by Newton's method, which stays on the safe side."""
    rate = max(room_v / (linear + transfer), (room_v - transfer * TRANSFER_KNEE_C / gain) / linear)
    for _ in range(2):
        share = saturation(rate * gain)
        rate += (room_v - rate * (linear + transfer * share)) / (linear + transfer * share**3)
    return clip(rate, 0.0, most)
