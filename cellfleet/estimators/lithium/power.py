"""State of power: the largest steady current, each way, that ends a horizon within every limit."""

import math

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium.circuit import own_ocv_v, pair_rate, resting_offset_v, saturation
from cellfleet.estimators.lithium.fields import HORIZONS_S, WAYS, Report
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import FAST_SCALE, SLOW_SCALE, SOC, SOC_GAIN, Block, Pack, Settings, Work
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S, TRANSFER_KNEE_C
from cellfleet.estimators.lithium.resistance import in_step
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
    clip,
)

# How far each pair has answered a step of current, at the end of each horizon.
RISEN = tuple(tuple(1 - math.exp(-seconds / tau) for tau in TIME_CONSTANTS_S) for seconds in HORIZONS_S)
TEN_SECONDS = HORIZONS_S.index(10)
_PULSE_SOC = 0.02  # about what a hard pulse moves


@helper
def report_power(block: Block, work: Work, pack: Pack, settings: Settings, out: Report) -> None:
    for c in range(int(block.cells)):
        _prepare(block, work, c, pack, settings, out)
    for horizon in (0, 2, TEN_SECONDS):  # the standard deviations that stay are those of the last
        for way in range(len(WAYS)):
            _limit(block, work, pack, settings, horizon, way, out)
    # What is held for a horizon must also get through the shorter ones.
    for horizon in range(1, len(HORIZONS_S)):
        for way in range(len(WAYS)):
            for c in range(int(block.cells)):
                out.current_a[horizon, way, c] = min(out.current_a[horizon, way, c], out.current_a[horizon - 1, way, c])
                out.power_w[horizon, way, c] = min(out.power_w[horizon, way, c], out.power_w[horizon - 1, way, c])


@inlined
def _prepare(block: Block, work: Work, c: int, pack: Pack, settings: Settings, out: Report) -> None:
    """The OCV at the particles' surface, its slope each way, and the scale of the fast resistances."""
    surface = block.surface
    lag = surface[LAG_120S, c] * pair_rate(block, pack, c, PAIR_120S)
    lag += surface[LAG_800S, c] * pair_rate(block, pack, c, PAIR_800S)
    soc = block.mean[SOC, c] + block.mean[SLOW_SCALE, c] * lag
    ocv_v = own_ocv_v(block, c, pack, soc)
    work.ocv_v[c] = ocv_v + resting_offset_v(block, c)
    work.pulse_slope_v[0, c] = abs(ocv_v - own_ocv_v(block, c, pack, soc - _PULSE_SOC)) * (1 / _PULSE_SOC)
    work.pulse_slope_v[1, c] = abs(ocv_v - own_ocv_v(block, c, pack, soc + _PULSE_SOC)) * (1 / _PULSE_SOC)
    # Readings out of step blur the filter's own scale, which the RLS avoids.
    series = surface[SERIES, c] + surface[TRANSFER, c] * saturation(1.0)
    untimed = out.series_resistance_ohm[c] * settings.nominal_ah / series
    work.fast_scale[c] = block.mean[FAST_SCALE, c] if in_step(block, c) else untimed


@helper
def _limit(block: Block, work: Work, pack: Pack, settings: Settings, horizon: int, way: int, out: Report) -> None:
    surface, sign, per_hour = block.surface, 2.0 * way - 1, 3600 / HORIZONS_S[horizon]
    up_3s, up_20s, up_120s, up_800s = RISEN[horizon]
    limit_v = settings.voltage_max_v if way else settings.voltage_min_v
    limit_c = settings.charge_limit_c if way else settings.discharge_limit_c
    for c in range(int(block.cells)):
        fast, slow, gain = work.fast_scale[c], block.mean[SLOW_SCALE, c], block.mean[SOC_GAIN, c]
        slope_v = work.pulse_slope_v[way, c]
        pair_3s, pair_20s = fast * surface[PAIR_3S, c], fast * surface[PAIR_20S, c]
        pair_120s, pair_800s = slow * surface[PAIR_120S, c], slow * surface[PAIR_800S, c]
        lag_120s, lag_800s = slow * slope_v * surface[LAG_120S, c], slow * slope_v * surface[LAG_800S, c]
        idle_v = (  # at the end of the horizon, were no current to flow
            work.ocv_v[c]
            + pair_3s * (1 - up_3s) * pair_rate(block, pack, c, PAIR_3S)
            + pair_20s * (1 - up_20s) * pair_rate(block, pack, c, PAIR_20S)
            + (pair_120s - (pair_120s + lag_120s) * up_120s) * pair_rate(block, pack, c, PAIR_120S)
            + (pair_800s - (pair_800s + lag_800s) * up_800s) * pair_rate(block, pack, c, PAIR_800S)
        )
        linear = fast * surface[SERIES, c] + pair_3s * up_3s + pair_20s * up_20s + slope_v * gain / per_hour
        linear += (pair_120s + lag_120s) * up_120s + (pair_800s + lag_800s) * up_800s
        transfer, room_v = fast * surface[TRANSFER, c], max(sign * (limit_v - idle_v), 0.0)
        most = min(
            limit_c, (1 - out.soc[c] if way else out.soc[c]) * per_hour * out.capacity_ah[c] / settings.nominal_ah
        )
        rate = clip(_rate_for(room_v, linear, transfer, gain), 0.0, most)
        drop_v, current_a = rate * (linear + transfer * saturation(rate * gain)), rate * settings.nominal_ah
        out.current_a[horizon, way, c] = current_a
        out.power_w[horizon, way, c] = current_a * max(idle_v + sign * drop_v, 0.0)

        doubt2 = block.covariance[pair(FAST_SCALE, FAST_SCALE), c] / fast**2 + surface[OVERPOTENTIAL_SD, c] ** 2
        sd_v = math.sqrt(doubt2 * drop_v**2 + out.ocv_sd_v[c] ** 2 + surface[OCV_SD, c] ** 2)
        # At the voltage limit an error of voltage moves the current; short of it, only the voltage.
        at_limit_w = settings.nominal_ah * limit_v * min(sd_v / linear, limit_c)
        out.power_sd_w[way, c] = at_limit_w if room_v - drop_v < sd_v else current_a * sd_v


@inlined
def _rate_for(drop_v: float, linear: float, transfer: float, gain: float) -> float:
    """Solve rate·(linear + transfer·saturation) = drop by Newton's method, which stays on the safe side."""
    rate = max(drop_v / (linear + transfer), (drop_v - transfer * TRANSFER_KNEE_C / gain) / linear)
    for _ in range(2):
        share = saturation(rate * gain)
        rate += (drop_v - rate * (linear + transfer * share)) / (linear + transfer * share**3)
    return rate
