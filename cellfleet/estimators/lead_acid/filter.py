"""The loop over samples: count charge, weigh the voltage, use the cranks, report."""

import math

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.records import Records
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.estimators.lead_acid.belief import (
    CRANK_SCALE,
    LOAD_SCALE,
    SURFACE_V,
    UNKNOWN_SOC_SD,
    Battery,
    Pack,
    clear_workspace,
    usable_soc,
    wander,
)
from cellfleet.estimators.lead_acid.counting import (
    GAP_S,
    PARKED_GAP_S,
    age,
    count,
    count_crank,
    doubt_soc,
    follow_reach,
    join_under_load,
    lose_track,
    relax,
)
from cellfleet.estimators.lead_acid.cranks import CRANK_RATE, Crank
from cellfleet.estimators.lead_acid.report import report
from cellfleet.estimators.lead_acid.starter import use_crank
from cellfleet.estimators.lead_acid.voltage import use_voltage

LOAD_STEP_RATE = 0.04
DEEP_SOC, KNEE_V = 0.05, 0.5
SAME_CRANK_S = 1.0
SWING_MEMORY_S = 20 * 86400.0  # the time in which a whole swing is forgotten
COLDEST_C, HOTTEST_C = -50.0, 90.0  # beyond, the Arrhenius terms mean nothing
SCALE_SD_PER_K, ERROR_PER_K = 0.01, 0.08  # over 40 K, a table can be off by half its error again


@helper
def take_temperature(pack: Pack, battery: Battery, temperature_c: float) -> None:
    """The tables err differently at another temperature. Steps of a degree keep noise from adding up."""
    if math.isnan(temperature_c):
        return
    battery.temperature_c = min(max(temperature_c, COLDEST_C), HOTTEST_C)
    battery.temperature_known = 1.0
    change_k = abs(battery.temperature_c - battery.scales_at_c)
    if change_k > 1:
        wander(battery, CRANK_SCALE, (SCALE_SD_PER_K + ERROR_PER_K * pack.kind.dcr.error) ** 2 * change_k, 1.0)
        wander(battery, LOAD_SCALE, (SCALE_SD_PER_K + ERROR_PER_K * pack.kind.load.error) ** 2 * change_k, 1.0)
        battery.scales_at_c = battery.temperature_c


@helper
def pass_time(pack: Pack, battery: Battery, time_s: float, reading: float) -> None:
    step_s = time_s - battery.time_s
    first = math.isnan(step_s)
    parked = abs(battery.rate) < pack.idle_rate and abs(reading) < pack.idle_rate
    followed = time_s - battery.rate_s <= (PARKED_GAP_S if parked else GAP_S)
    moved = 0.0
    if not first:
        if followed:
            moved = count(battery, battery.rate if math.isnan(reading) else reading, step_s)
            relax(pack, battery, moved, step_s)
            follow_reach(pack, battery, moved)
        else:
            lose_track(pack, battery, step_s, time_s - max(battery.rate_s, battery.first_s))
        age(pack, battery, moved, step_s)
    else:
        battery.first_s = time_s
    battery.time_s = time_s
    if not math.isnan(reading):
        if not followed:
            join_under_load(pack, battery, reading)
        elif battery.rate - reading > LOAD_STEP_RATE and reading < 0:
            battery.load_steps += 1
        battery.rate, battery.rate_s = reading, time_s
    note_swing(battery, moved, step_s)


@helper
def note_swing(battery: Battery, moved: float, step_s: float) -> None:
    """Keep the recent and the widest range of counted charge, and when the battery was last nearly empty."""
    battery.counted += moved
    forgotten = step_s / SWING_MEMORY_S if step_s > 0 else 0.0
    battery.high_soc = max(battery.high_soc - forgotten, battery.counted)
    battery.low_soc = min(battery.low_soc + forgotten, battery.counted)
    battery.swing = max(battery.swing, battery.high_soc - battery.low_soc)
    if moved < 0 and battery.loss_v < -KNEE_V and usable_soc(battery) < DEEP_SOC:
        battery.deep_s = battery.time_s


@helper
def take_voltage(pack: Pack, battery: Battery, reading: float, voltage_v: float) -> None:
    # A crank's own voltage is used once, as its DCR.
    if reading > -CRANK_RATE and not math.isnan(voltage_v):
        use_voltage(pack, battery, reading, voltage_v, battery.time_s - battery.voltage_s)
        battery.voltage_s, battery.surface_before_v = battery.time_s, battery.mean[SURFACE_V]
    if battery.unseen:
        doubt_soc(battery, battery.unseen * UNKNOWN_SOC_SD**2)
    clear_workspace(battery)


@kernel
def use_captured_crank(pack: Pack, battery: Battery, crank: Crank) -> None:
    take_temperature(pack, battery, crank.temperature_c)
    use_crank(pack, battery, crank)
    if crank.used:
        count_crank(pack, battery, crank)
    clear_workspace(battery)


@kernel
def follow(
    packs: Records,
    batteries: Records,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    cranks: Records,
    wanted: Flags,
    reports: Records,
) -> None:
    """Take the samples and the cranks found in them. `reports` has a row for each wanted sample."""
    pack: Pack = packs[0]
    next_crank = next_report = 0
    for row in range(len(time_s)):
        for cell in range(len(batteries)):
            battery: Battery = batteries[cell]
            reading = current_a[row, min(cell, current_a.shape[1] - 1)] / pack.rating_ah
            take_temperature(pack, battery, temperature_c[row, cell])
            if reading < -CRANK_RATE and time_s[row] < battery.captured_until_s + SAME_CRANK_S:
                reading = math.nan  # the capture has counted it
            pass_time(pack, battery, time_s[row], reading)
            if next_crank < len(cranks) and cranks[next_crank]["row"] == row and cranks[next_crank]["cell"] == cell:
                crank: Crank = cranks[next_crank]
                next_crank += 1
                crank.captured = crank.started_s < battery.captured_until_s + SAME_CRANK_S
                if not crank.captured:
                    use_crank(pack, battery, crank)
            take_voltage(pack, battery, reading, voltage_v[row, cell] / pack.blocks)
            if wanted[row]:
                report(pack, battery, reports[next_report, cell])
        next_report += wanted[row]
