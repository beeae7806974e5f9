"""Made-up values, laid out with the quirks that testers' and apps' files in public repositories have."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from cellfleet.estimators.core.samples import merge
from cellfleet.ingest.logs import LogOptions, read_log, stream_log
from tests.ingest.logs.sample import assert_same, read, save

CASES = Path(__file__).parent / "cases"
NINE = datetime(2025, 3, 17, 9, tzinfo=UTC)
ROWS, STEP_ROWS, PERIOD_S = 45, 15, 10
CURRENTS_A = np.repeat([-2.5, 0, 1.5], STEP_ROWS)
VOLTAGES_V = np.round(3.7 + CURRENTS_A / 50 + np.arange(ROWS) / 10_000, 4)


def clock(seconds):
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def written(header, record, step=""):
    lines = [header]
    for row, (amps, volts) in enumerate(zip(CURRENTS_A, VOLTAGES_V, strict=True)):
        total_s, step_s, number = PERIOD_S * row, PERIOD_S * (row % STEP_ROWS), row // STEP_ROWS
        values = {"row": row + 1, "step": number + 1, "a": amps, "ma": 1000 * amps, "size": abs(amps), "v": volts}
        values |= {"s": total_s, "h": total_s / 3600, "clock": clock(total_s), "step_clock": clock(step_s)}
        values |= {"date": NINE.replace(tzinfo=None) + timedelta(seconds=total_s), "state": "DRC"[number]}
        lines += [step.format(**values)] * bool(step and not step_s) + [record.format(**values)]
    return "\n".join(lines)


def in_quotes_with_tabs(text):
    return "\n".join(",".join(field and f'"\t{field}"' for field in line.split(",")) for line in text.splitlines())


OLD_NEWARE = written(
    "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh),Charge Time(h:min:s.ms)\n,Step ID,Step Type,Step Time(h:min:s.ms),Cap(mAh)\n"
    ",,Record ID,Time(h:min:s.ms),Voltage(V),Current(mA),Temperature(?),Realtime\n1,62.5,104.2,0:02:30.000",
    ",,{row},{step_clock}.000,{v},{ma},0.0,{date}",
    ",{step},CC_Chg,0:02:30.000,62.5,7.1,0.0",
)
LAYOUTS = {
    "Novonix with more fields than names": (
        written(
            "[Summary]\nNovonix HPC data file\n[End Summary]\n[Data]\nDate and Time,Cycle Number,Step Type,"
            "Run Time (h),Step Time (h),Current (A),Potential (V),Temperature (°C),Circuit Temperature (°C)",
            "{date:%Y-%m-%d %-I:%M:%S %p},1,7,{h:.7f},0.0,{a},{v},40.1,22.3,0,0,,0.01,5.5",
        ),
        [40.1],
    ),
    "Maccor with a colon before the days": (
        written(
            "Rec#,Cycle P,Step,Test Time,Current (A),Voltage (V),MD,ES,DPT,EVTemp (C),Aux #1",
            "{row},0,{step},:0:0{clock},{size},{v},{state},0,{date:%m/%d/%Y %H:%M:%S},25,1.58",
        ),
        [25],
    ),
    "Maccor with one probe among open inputs": (
        written(
            "Rec#\tCyc#\tStep\tTestTime\tAmps\tVolts\tState\tDPt Time"
            "\tAux #1\t Units\tAux #2\t Units\tAux #3\t Units\t",
            "{row}\t0\t{step}\t  0d 0{clock}\t{size}\t{v}\t{state}\t{date:%m/%d/%Y %H:%M:%S}"
            "\t-2501.7\t C  \t23.5\t C  \t3.1\t V  \t",
        ),
        [23.5],
    ),
    "Maccor with named months": (
        written(
            "Today's Date ,18-Mar-25\nRec,Cycle C,Step,Test Time (sec),Current,Voltage,DPT Time,Temp 1",
            "{row},1,{step},{s}.0000,{a},{v},{date:%d-%b-%y %-I:%M:%S %p},22.25",
        ),
        [22.25],
    ),
    "BioLogic with dates for its seconds": (
        written(
            "BT-Lab ASCII FILE\nNb header lines : 3   \nNs\ttime/s\tEcell/V\tI/mA\tstep time/s\tTemperature/\ufffdC\t",
            "{step}\t{date:%m/%d/%Y %H:%M:%S}.000\t{v:.7E}\t{ma:.7E}\t0.0E+000\t1.95E+001",
        ),
        [19.5],
    ),
    "PEC with hours as a clock": (
        written(
            "Test:,7\nParameter names:,C-Rate (mAh),Mass (kg)\nParameter values:,64000,1.161\nStart Time:,03/17/2025\n"
            "Test,Cell,Rack,Cell ID,Step,Total Time (Hours in hh:mm:ss.xxx),Step Time (Seconds),Real Time,"
            "Position Start Time,Voltage (V),Current (A),Open Circuit Voltage 1 (mV),Temp (°C),"
            "Station Temperature (°C),",
            "7,1,A4,3_6,{step},0{clock}.000,1,{date:%m/%d/%Y %H:%M:%S},03/17/2025 09:00:00,{v},{a},,19.25,,",
        ),
        [19.25],
    ),
    "Neware's general report, with no probe": (OLD_NEWARE, []),
    "the same, with a tab in each field": (in_quotes_with_tabs(OLD_NEWARE), []),
    "the same, without the quotes": (in_quotes_with_tabs(OLD_NEWARE).replace('"', ""), []),
    "the same, indented by two tabs": (
        written(
            "CycleID \tCap_Chg(mAh) \t\n\t\tStep ID \tStep Type \tStep Time(h:m:s:ms:us) \tCap(mAh) \tEnergy(mWh) \t\n"
            "\t\t\t\tRecord ID \tTime(h:m:s:ms:us) \tVoltage(V) \tCurrent(mA) \tRealtime \t\n1\t62.5",
            "\t\t\t\t{row}\t{step_clock}:000:000\t{v}\t{ma}\t{date}\t",
            "\t\t{step}\tCC_Chg\t0:02:30:000:000\t62.5\t7.1\t3.9\t{date}",
        ),
        [],
    ),
    "Neware with the step's time under another name": (
        written(
            "Step Name,Record Number,Record Time(h:min:s.ms),Voltage(V),Current(mA),Absolute Time,Aux.CH TU1 T(°C)",
            "CC,{row},{step_clock}.000,{v},{ma},{date},26.5",
        ),
        [26.5],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_test_reads_alike_from_each(tmp_path, layout):
    content, probes_c = LAYOUTS[layout]
    (samples,) = stream_log(save(tmp_path, content), on_clock=True)
    np.testing.assert_allclose(samples.time_s - NINE.timestamp(), PERIOD_S * np.arange(ROWS), atol=0.002)
    np.testing.assert_array_equal(samples.current_a[:, 0], CURRENTS_A)
    np.testing.assert_array_equal(samples.voltage_v[:, 0], VOLTAGES_V)
    assert samples.temperature_c[-1].tolist() == probes_c


@pytest.mark.parametrize("unmoved_headers", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_newares_layers_are_told_apart_in_any_order_of_columns(tmp_path, seed, unmoved_headers):
    rows = [line.split(",") for line in (CASES / "neware_layers.csv").read_text().splitlines()]
    order = np.random.default_rng(seed).permutation(width := max(map(len, rows)))
    moved = [[(row + [""] * width)[place] for place in order] for row in rows[unmoved_headers:]]
    shuffled = map(",".join, rows[:unmoved_headers] + moved)
    assert_same(read(tmp_path, "\n".join(shuffled)), read_log(CASES / "neware_layers.csv"))


def test_a_title_about_cycles_over_a_column_of_row_numbers_hides_no_row(tmp_path):
    assert len(read(tmp_path, "Cycle\n,time_s,current_a,voltage_v\n0,0,1,3.7\n1,5,1,3.8")) == 2


def car_scanner(first_s):
    lines = ['"SECONDS";"PID";"VALUE";"UNITS";"LATITUDE";"LONGTITUDE";']
    for poll, amps in enumerate([10, 80, 5, -30, 60, 0, 90, 20, -10, 70]):
        readings = [
            ("[BMS] Battery Current", amps, "A", 0),
            ("[BMS] Battery DC Voltage", 729.6 - amps / 10, "V", 0),
            ("[BMS] Maximum Cell Voltage", 3.82, "V", 0),
            ("[BMS] Minimum Cell Voltage", 3.78, "V", 0),
            ("[BMS] Minimum Cell Voltage No", 17, "", 0),
            ("[BMS] Battery Max Temperature", 77, "℉", 0),
            ("[BMS] Battery Inlet Temperature", 50, "℉", 0),
            ("[ICCU] Aux. Battery Current", 3, "A", 0.5),
            ("[BMS] State of Charge Display", 64, "%", 2),
            ("[BMS] State of Charge BMS", 61.5, "%", 2),
            ("[BMS] State of Health", 100, "%", 2),
            ("[DASH] Odometer", 200_000, "miles", 2),
        ]
        for name, value, unit, later_s in readings:
            lines.append(f'"{(first_s + 5 * poll + later_s) % 86_400}";"{name}";"{value}";"{unit}";"50.1";"8.6";')
    return "\n".join(lines)


def test_car_scanners_drive_through_midnight_is_dated_by_its_name_and_keeps_the_cars_own_figures(tmp_path):
    (path := tmp_path / "2025-03-17 23-59-38.csv").write_text(car_scanner(86_380))
    samples = merge(list(stream_log(path, LogOptions(timezone="+01:00"), on_clock=True)))
    began_s = datetime(2025, 3, 17, 22, 59, 40, tzinfo=UTC).timestamp()
    assert (samples.time_s - began_s).tolist() == list(range(0, 50, 5))
    assert (samples.current_a[1, 0], samples.temperature_c[1].tolist()) == (-80, [25])
    assert {name: values[1] for name, values in samples.whole.items()} == {
        "pack_voltage_v": 721.6,
        "cell_min_v": 3.78,
        "cell_max_v": 3.82,
        "vehicle_soc": 0.615,
        "vehicle_soh": 1,
        "odometer_km": 321_868.8,
    }


@pytest.mark.parametrize(
    ("header", "value", "gauges"),
    [
        ("time_s,current_a,voltage_v,vehicle_soc", "0.61", {"vehicle_soc": 0.61}),
        ("time_s,current_a,voltage_v,bms_soc_pct", "1", {"vehicle_soc": 0.01}),
        ("time_s,current_a,voltage_v,soc", "0.61", {}),
        ("Time (s),Current (A),Voltage (V),SOC", "61", {"vehicle_soc": 0.61}),
        ("Time (s),Current (A),Voltage (V),SOH", "0.9", {"vehicle_soh": 0.9}),
        ("Time (s),Current (A),Voltage (V),Odometer", "5000", {}),
    ],
)
def test_a_gauge_is_read_only_where_its_meaning_is_clear(tmp_path, header, value, gauges):
    samples = read(tmp_path, f"{header}\n0,1,3.7,{value}\n5,1,3.7,{value}")
    assert {name: values[1] for name, values in samples.whole.items()} == gauges
