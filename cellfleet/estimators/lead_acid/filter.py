"""The loop over samples: count charge, weigh the voltage, use the cranks, report."""

import math

from cellfleet.estimators.compiled import kernel
from cellfleet.estimators.lead_acid.belief import (
    CRANK_SCALE,
    LOAD_SCALE,
    SOC,
    SURFACE_V,
    clear_workspace,
    deviation,
    wander,
)
from cellfleet.estimators.lead_acid.counting import GAP_S, age, count, join_under_load, lose_track, relax
from cellfleet.estimators.lead_acid.cranks import CRANK_RATE
from cellfleet.estimators.lead_acid.physics import Record, Records
from cellfleet.estimators.lead_acid.report import report
from cellfleet.estimators.lead_acid.starter import use_crank
from cellfleet.estimators.lead_acid.voltage import use_voltage
from cellfleet.estimators.samples import Flags, Floats

LOAD_STEP_RATE = 0.04
DEEP_SOC = 0.1
SAME_CRANK_S = 2.0


@kernel
def take_temperature(pack: Record, battery: Record, temperature_c: float) -> None:
    """The tables err differently at another temperature. Steps of a degree keep probe noise from adding up."""
    if math.isnan(temperature_c):
        return
    battery.temperature_c = min(max(temperature_c, -50.0), 90.0)
    change_k = abs(battery.temperature_c - battery.scales_at_c)
    if change_k > 1:
        wander(battery, CRANK_SCALE, (0.01 + 0.08 * pack.kind.dcr.error) ** 2 * change_k, 1.0)
        wander(battery, LOAD_SCALE, (0.01 + 0.08 * pack.kind.load.error) ** 2 * change_k, 1.0)
        battery.scales_at_c = battery.temperature_c


@kernel
def pass_time(pack: Record, battery: Record, time_s: float, reading: float) -> None:
    step_s = time_s - battery.time_s
    first = math.isnan(step_s)
    moved = 0.0
    if not first:
        if time_s - battery.rate_s <= GAP_S:
            moved = count(battery, battery.rate if math.isnan(reading) else reading, step_s)
            relax(pack, battery, moved, step_s)
        else:
            lose_track(pack, battery, step_s, time_s - max(battery.rate_s, battery.first_s))
        age(pack, battery, moved, step_s)
    else:
        battery.first_s = time_s
    battery.time_s = time_s
    if not math.isnan(reading):
        if time_s - battery.rate_s > GAP_S:
            join_under_load(pack, battery, reading)
        elif battery.rate - reading > LOAD_STEP_RATE and reading < 0:
            battery.load_steps += 1
        battery.rate, battery.rate_s = reading, time_s
    note_swing(battery, moved)


@kernel
def note_swing(battery: Record, moved: float) -> None:
    """Keep the widest range of counted charge without a gap, and when the battery was last nearly empty."""
    battery.counted += moved
    battery.high_soc = max(battery.high_soc, battery.counted)
    battery.low_soc = min(battery.low_soc, battery.counted)
    battery.swing = max(battery.swing, battery.high_soc - battery.low_soc)
    if battery.mean[SOC] + deviation(battery, SOC) < DEEP_SOC:
        battery.deep_s = battery.time_s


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
    pack: Record = packs[0]
    next_crank = next_report = 0
    for row in range(len(time_s)):
        for cell in range(len(batteries)):
            battery: Record = batteries[cell]
            reading = current_a[row, min(cell, current_a.shape[1] - 1)] / pack.rating_ah
            take_temperature(pack, battery, temperature_c[row, cell])
            pass_time(pack, battery, time_s[row], reading)
            if next_crank < len(cranks) and cranks[next_crank]["row"] == row and cranks[next_crank]["cell"] == cell:
                crank: Record = cranks[next_crank]
                next_crank += 1
                crank.temperature_c = battery.temperature_c
                crank.captured = crank.started_s < battery.captured_until_s + SAME_CRANK_S
                if not crank.captured:
                    use_crank(pack, battery, crank)
            # A crank's own voltage is used once, as its DCR.
            if reading > -CRANK_RATE and not math.isnan(voltage_v[row, cell]):
                use_voltage(pack, battery, reading, voltage_v[row, cell] / pack.blocks, time_s[row] - battery.voltage_s)
                battery.voltage_s, battery.surface_before_v = time_s[row], battery.mean[SURFACE_V]
            clear_workspace(battery)
            if wanted[row]:
                report(pack, battery, reports[next_report, cell])
        next_report += wanted[row]
