"""From the state to the reported fields: charge, resistance and energy."""

import math
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.records import Many
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import own_ocv_v, resting_offset_v, saturation
from cellfleet.estimators.lithium.fields import FIELDS, REPORT, Report
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import LANES, OCV_ERROR, OFFSET, SOC, SOC_GAIN, WORK, Block, Pack, Settings
from cellfleet.estimators.lithium.model import REFERENCE_C, REFERENCE_SOC
from cellfleet.estimators.lithium.power import RISEN, TEN_SECONDS, report_power
from cellfleet.estimators.lithium.resistance import coldness, in_step, scaled_resistance
from cellfleet.estimators.lithium.tables import (
    HYSTERESIS_V,
    LAG_120S,
    LAG_800S,
    OCV_SD,
    PAIR_3S,
    PAIR_20S,
    PAIR_120S,
    PAIR_800S,
    SERIES,
    TRANSFER,
    Tables,
    clip,
    locate,
    read_curve,
    read_surface,
    soc_at,
)

_FIELD_COUNT = len(FIELDS)
_ENERGY_RATE_C = 1 / 3  # the steady discharge that usable energy is stated for
_LOW_SOC, _KNEE_SOC = 0.1, 0.3
_USUAL_ERROR_SD = 1.5
_WIDEST_SOC_SD = 0.35

_SUFFICIENT, _NO_RATING = float(Evidence.SUFFICIENT), float(Evidence.NO_RATING)
_NO_LOAD_STEPS, _NOT_IN_STEP = float(Evidence.NO_LOAD_STEPS), float(Evidence.NOT_IN_STEP)


class Discharge(NamedTuple):
    """What the steady discharge costs a cell with the model's resistances."""

    loss_v: float
    end_soc: float  # where it meets the voltage limit
    end_soc_per_scale: float  # and how that moves with the resistances


@kernel
def report_pack(
    blocks: Many[Block], packs: Many[Pack], constants: tuple[Many[Settings], Many[Tables]], out: Floats, row: int
) -> None:
    """Write every cell's beliefs to one row of `out`, which is (fields, rows, cells)."""
    pack, settings, tables = packs[0], constants[0][0], constants[1][0]
    temperature_c = 0.0
    for b in range(len(blocks)):
        for c in range(int(blocks[b].cells)):
            temperature_c += blocks[b].temperature_c[c]
    present = _discharge(tables, settings, temperature_c / out.shape[2])
    mild = _discharge(tables, settings, REFERENCE_C)
    works, flat = np.empty(1, WORK), np.empty(_FIELD_COUNT * LANES)
    for b in range(len(blocks)):
        block, fields = blocks[b], flat.view(REPORT)[0]
        _report_health(block, fields)
        _report_resistance(block, settings, tables, fields)
        _report_charge(block, pack, settings, tables, present, mild, fields)
        report_power(block, works[0], pack, settings, fields)
        for field in range(out.shape[0]):
            for c in range(int(block.cells)):
                out[field, row, np.uint64(b * LANES + c)] = flat[np.uint64(field * LANES + c)]


@inlined
def _report_health(block: Block, out: Report) -> None:
    shown = block.shown
    for c in range(int(block.cells)):
        out.capacity_ah[c], out.capacity_sd_ah[c] = shown.capacity_ah[c], shown.capacity_sd_ah[c]
        out.soh_c[c], out.soh_c_sd[c], out.soh_c_evidence[c] = (
            shown.soh_c[c],
            shown.soh_c_sd[c],
            shown.soh_c_evidence[c],
        )
        out.relative_capacity[c], out.relative_capacity_sd[c] = (
            shown.relative_capacity[c],
            shown.relative_capacity_sd[c],
        )
        out.full_soc[c] = shown.full_soc[c]


@inlined
def _report_resistance(block: Block, settings: Settings, tables: Tables, out: Report) -> None:
    at, risen, surface = locate(REFERENCE_C, REFERENCE_SOC), RISEN[TEN_SECONDS], block.surface
    instant = read_surface(tables, at, SERIES) + read_surface(tables, at, TRANSFER) * saturation(1.0)
    delayed = risen[0] * read_surface(tables, at, PAIR_3S) + risen[1] * read_surface(tables, at, PAIR_20S)
    slow = risen[2] * read_surface(tables, at, PAIR_120S) + risen[3] * read_surface(tables, at, PAIR_800S)
    lag = 10 / 3600 + risen[2] * read_surface(tables, at, LAG_120S) + risen[3] * read_surface(tables, at, LAG_800S)
    slow += (
        lag * (read_curve(tables.ocv_v, REFERENCE_SOC + 0.05) - read_curve(tables.ocv_v, REFERENCE_SOC - 0.05)) / 0.1
    )
    per_ah = 1 / settings.nominal_ah
    for c in range(int(block.cells)):
        value, learned_variance = scaled_resistance(block, c, instant, delayed, 0.0)
        value += slow * block.mean[SOC_GAIN, c]
        timed = in_step(block, c)
        floor = max(tuning.RESISTANCE_FLOOR, tuning.SPOT_FLOOR * block.spottiness[c])
        variance = learned_variance + (value * (floor if timed else tuning.UNTIMED_FLOOR)) ** 2
        out.resistance_ohm[c], out.resistance_sd_ohm[c] = value * per_ah, math.sqrt(variance) * per_ah
        # Without a rating, the new cell is taken to have had today's capacity.
        per_new = 1 / ((instant + delayed + slow) * (1.0 if settings.rated else block.mean[SOC_GAIN, c]))
        out.soh_r[c] = value * per_new
        out.soh_r_sd[c] = math.sqrt(variance + (value * settings.resistance_sd) ** 2) * per_new
        known = _SUFFICIENT if settings.rated else _NO_RATING
        unknown = _NO_LOAD_STEPS if timed else _NOT_IN_STEP
        # Known at the cell's own temperature is enough. The way from there to 25 °C shows in the error bar.
        cold = coldness(block.temperature_c[c])
        least_variance = min(learned_variance, scaled_resistance(block, c, instant, delayed, cold)[1])
        out.soh_r_evidence[c] = known if least_variance < (tuning.KNOWN_RESISTANCE_SD * value) ** 2 else unknown

        series = surface[SERIES, c] + surface[TRANSFER, c] * saturation(1.0)
        pairs = surface[PAIR_3S, c] + surface[PAIR_20S, c]
        out.series_resistance_ohm[c] = scaled_resistance(block, c, series, 0.0, cold)[0] * per_ah
        out.polarisation_resistance_ohm[c] = scaled_resistance(block, c, 0.0, pairs, cold)[0] * per_ah


@inlined
def _report_charge(
    block: Block, pack: Pack, settings: Settings, tables: Tables, present: Discharge, mild: Discharge, out: Report
) -> None:
    top = min(soc_at(tables, settings.voltage_max_v), 1.0)
    new_wh = settings.nominal_ah * _usable(tables, mild, 1.0, top)[1]
    unseen_variance = (tuning.UNSEEN_RATE_C * pack.unseen_s / 3600) ** 2
    for c in range(int(block.cells)):
        soc, capacity_ah = clip(block.mean[SOC, c] / block.top_soc[c], 0.0, 1.0), out.capacity_ah[c]
        variance = min(block.covariance[pair(SOC, SOC), c] + block.lost[c] + unseen_variance, _WIDEST_SOC_SD**2)
        # The voltage shows how far the cell is from full. Only near empty does it show how far from that.
        hidden2 = (1 - soc) ** 2 * (settings.capacity_sd**2 + (block.hidden_sd[c] * min(soc / _KNEE_SOC, 1.0)) ** 2)
        # What the filter puts down to the curve, beyond its usual error, may as well be charge that went uncounted.
        strain = max(abs(block.mean[OCV_ERROR, c]) - _USUAL_ERROR_SD, 0.0)
        uncounted = 2 * strain * block.surface[OCV_SD, c] / max(block.slope_v[c], 1.0)
        soc_sd = min(math.sqrt(variance + hidden2 + uncounted**2), _WIDEST_SOC_SD)
        ocv_v = own_ocv_v(block, c, pack, block.mean[SOC, c]) + resting_offset_v(block, c)
        out.soc[c], out.soc_sd[c], out.ocv_v[c] = soc, soc_sd, max(ocv_v, 0.0)
        out.ocv_sd_v[c] = math.sqrt(variance * block.slope_v[c] ** 2 + tuning.VOLTAGE_NOISE_V**2)

        scale = clip(out.soh_r[c] * out.soh_c[c], 0.2, 5.0)
        span, energy_v = _usable(tables, present, scale, soc)
        out.energy_wh[c], out.new_energy_wh[c] = capacity_ah * energy_v, new_wh
        out.energy_sd_wh[c] = math.sqrt((out.capacity_sd_ah[c] * energy_v) ** 2 + (soc_sd * capacity_ah * ocv_v) ** 2)
        out.full_energy_wh[c] = capacity_ah * _usable(tables, mild, scale, top)[1]
        out.dischargeable_ah[c], out.chargeable_ah[c] = capacity_ah * span, capacity_ah * max(top - soc, 0.0)
        full = min(out.full_soc[c], top)
        out.usable_soc[c], out.usable_capacity_ah[c] = min(soc / max(full, _LOW_SOC), 1.0), capacity_ah * max(full, 0.0)
        out.usable_energy_wh[c] = capacity_ah * _usable(tables, mild, scale, full)[1]
        out.current_offset_a[c] = block.mean[OFFSET, c] * capacity_ah


@helper
def _discharge(tables: Tables, settings: Settings, temperature_c: float) -> Discharge:
    middle, low = locate(temperature_c, REFERENCE_SOC), locate(temperature_c, _LOW_SOC)
    loss_v, end_loss_v = read_surface(tables, middle, HYSTERESIS_V), read_surface(tables, low, HYSTERESIS_V)
    for surface in range(SERIES, PAIR_800S + 1):
        loss_v += _ENERGY_RATE_C * read_surface(tables, middle, surface)
        end_loss_v += _ENERGY_RATE_C * read_surface(tables, low, surface)
    lag = _ENERGY_RATE_C * (read_surface(tables, low, LAG_120S) + read_surface(tables, low, LAG_800S))
    end_soc = soc_at(tables, settings.voltage_min_v + end_loss_v) + lag
    return Discharge(loss_v, end_soc, soc_at(tables, settings.voltage_min_v + 2 * end_loss_v) + 2 * lag - end_soc)


@inlined
def _usable(tables: Tables, discharge: Discharge, scale: float, soc: float) -> tuple[float, float]:
    """The SOC, and the energy per Ah of capacity, that the steady discharge gets before a limit."""
    end = clip(discharge.end_soc + (scale - 1) * discharge.end_soc_per_scale, 0.0, soc)
    stored_v = read_curve(tables.energy_v, soc) - read_curve(tables.energy_v, end)
    return soc - end, max(stored_v - (soc - end) * scale * discharge.loss_v, 0.0)
