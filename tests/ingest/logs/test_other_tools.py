"""The exports of testers, apps and home servers, as their users save them."""

import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import LogOptions, read_log, stream_log, text
from tests.ingest.logs.sample import assert_same, read, save, summarise
from tests.ingest.logs.test_spellings import workbook

CASES = Path(__file__).parent / "cases"
NINE = datetime(2025, 3, 17, 9, tzinfo=UTC)


def case(name):
    return (CASES / name).read_bytes()


@pytest.mark.parametrize(
    ("name", "layout", "start", "probes_c"),
    [
        ("maccor_unsigned.txt", "Maccor", NINE, []),
        ("maccor_mamps.txt", "Maccor", NINE, []),
        ("neware_flat.csv", "Neware", NINE.replace(hour=23), []),
        ("biologic.mpt", "BioLogic", NINE, [25]),
        ("novonix.csv", "Novonix", NINE, [25]),
        ("pec.csv", "PEC", NINE, [31.5]),
    ],
)
def test_one_test_reads_alike_from_each_tester(tmp_path, name, layout, start, probes_c):
    (samples,) = stream_log(CASES / name, on_clock=True)
    assert summarise(tmp_path, case(name)).layout == layout
    np.testing.assert_allclose(samples.time_s - start.timestamp(), np.arange(54) * 120, atol=0.002)
    assert samples.current_a[:, 0].tolist() == [-2.5] * 20 + [0] * 8 + [2] * 20 + [0] * 6
    assert (samples.voltage_v[0].tolist(), samples.temperature_c[0].tolist()) == ([3.959], probes_c)


def test_newares_rows_of_cycles_and_steps_are_no_samples():
    samples = read_log(CASES / "neware_layers.csv")
    assert (len(samples), samples.time_s[-1], np.abs(samples.current_a).max()) == (42, 147_600, 0.2)
    assert (samples.voltage_v.min(), samples.voltage_v.max()) == (3.445, 3.991)


@pytest.mark.parametrize("block_rows", [7, 50_000])
def test_stray_zeros_in_the_time_are_left_out(tmp_path, monkeypatch, block_rows):
    monkeypatch.setattr(text, "_MAX_ROWS_PER_BLOCK", block_rows)
    samples = read_log(CASES / "bdf_time_zero.bdf.csv")
    assert (len(samples), samples.current_a[0, 0], samples.voltage_v[0, 0]) == (51, -2.5, 3.959)
    assert summarise(tmp_path, case("bdf_time_zero.bdf.csv")).skipped[0].count == 3


def test_car_scanners_two_layouts_give_a_sample_for_each_poll():
    samples = read_log(CASES / "carscanner_long.csv")
    assert_same(samples, read_log(CASES / "carscanner_wide.csv"))
    assert (len(samples), samples.time_s[0], samples.current_a[0, 0]) == (12, 32_400, -26.5)
    assert samples.voltage_v[1, [0, 1, 9]].tolist() == [3.858, 3.858, 3.861]
    assert np.isfinite(samples.voltage_v).all() and (samples.temperature_c == 18).all()


def test_car_scanners_sign_is_that_of_the_car(tmp_path):
    lines = case("carscanner_long.csv").decode().splitlines()
    turned = [line.replace('Current";"', 'Current";"-').replace("--", "") for line in lines]
    assert_same(read(tmp_path, "\n".join(turned)), read_log(CASES / "carscanner_long.csv"))


def test_probes_on_a_sheet_of_their_own_join_the_log():
    samples = read_log(CASES / "bms_sheets.xlsx")
    assert samples.voltage_v.shape == (20, 8) and samples.temperature_c.tolist() == [[7, 8]] * 20


def test_probes_that_have_only_dates_join_a_log_of_elapsed_times(tmp_path):
    dates = [f"2025-03-17 09:00:{second:02}" for second in (0, 10)]
    record = [["DataPoint", "Step Type", "Time", "Total Time", "Current(A)", "Voltage(V)", "Date"]]
    record += [
        [1, "Rest", "00:00:00", "01:00:00", 0, 3.7, dates[0]],
        [2, "CC Chg", "00:00:00", "01:00:10", 1, 3.8, dates[1]],
    ]
    probes = [["DataPoint", "Date", "T1(℃)"], [1, dates[0], 21], [2, dates[1], 22]]
    samples = read(tmp_path, workbook({"step": [["Step Index"], [1]], "record": record, "auxTemp": probes}))
    assert (samples.time_s.tolist(), samples.temperature_c.tolist()) == ([3600, 3610], [[21], [22]])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("neware_stub.ndax", "Neware .ndax"),
        ("logger_iinst.log", "--current, perhaps from 'Iavg', 'Iinst'"),
        ("two_devices.csv", "'DeviceName'.*--where 'DeviceName=LEFT'"),
    ],
)
def test_a_refusal_names_the_cause_and_the_remedy(name, message):
    with pytest.raises(InputError, match=message):
        read_log(CASES / name)


@pytest.mark.parametrize("column", ["DeviceName", "Side"])
def test_one_of_two_batteries_is_chosen(tmp_path, column):
    content = case("two_devices.csv").decode().replace("DeviceName", column)
    with pytest.raises(InputError, match=column):
        read(tmp_path, content)
    for side, current_a in (("left", -20), ("RIGHT", -4)):
        assert read(tmp_path, content, where=f"{column}={side}").current_a.tolist() == [[current_a]] * 20
    with pytest.raises(InputError, match="no row matches"):
        read(tmp_path, content, where=f"{column}=middle")


# Each holds 0 s, 2.5 A out, 3.7 V; and 60 s, 1.5 A in, 3.9 V.
SPELLINGS = {
    "Maccor in minutes": "Rec#,Cyc#,Step,Test (Min),Step (Min),Amp-hr,Amps,Volts,MD\n1,0,1,0,0,0,2.5,3.7,D\n"
    "2,0,2,1,0,0,1.5,3.9,C",
    "Maccor with short seconds": "Rec#\tTestTime\tAmps\tVolts\tState\tAux #1\t Units\t\n"
    "1\t  0d 00:00:0\t2.5\t3.7\tD\t-2501.7\t C  \t\n2\t  0d 00:01:0.000000047\t1.5\t3.9\tC\t-2501.7\t C  \t",
    "Neware without a sign": "Record Index,Status,Step,Cur(mA),Vol(mV),Total Time(h:min:s.ms)\n"
    "1,CCCV_DChg,1,2500,3700,0:00:00.000\n2,CC_Chg,2,1500,3900,0:01:00.000",
    "Neware with auxiliary voltages": "DataPoint,Time,Total Time,Current(A),Voltage(V),V1(V),V2(V)\n"
    "1,00:00:00,00:00:00,-2.5,3.7,0,0\n2,00:00:00,00:01:00,1.5,3.9,0,0",
    "Chinese states": "测试时间(s),工步状态,电流(A),电压(V)\n0,恒流放电,2.5,3.7\n60,恒流充电,1.5,3.9",
    "states that show the sign": "Time (s),Mode,Current (A),Voltage (V)\n0,Discharging,2.5,3.7\n60,Charging,-1.5,3.9",
    "EC-Lab": "EC-Lab ASCII FILE\nNb header lines : 404\n"
    + "Loop 0 from point number 0 to 9\n" * 401
    + "mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\t|I|/A\n1\t0,0E+000\t1\t3,7E+000\t-2,5E+003\t0\n"
    "1\t6,0E+001\t1\t3,9E+000\t1,5E+003\t0",
    "Novonix with a long protocol": '[Summary]\nComment: 5" cell, "new\n[End Summary]\n'
    + "[Current 1 A, Voltage 4.2 V, Time 1 h]\n" * 400
    + "[Data]\nRun Time (h),Current (A),Potential (V)\n0,-2.5,3.7\n0.01666667,1.5,3.9",
    "PEC": "Test:,7\n#RESULTS CHECK\nReqYear,Test,CellNr\n2019,7,1\n#END RESULTS CHECK\n"
    "Test,Cell,Rack,Cell ID,Total Time (Hours in hh:mm:ss.xxx),Voltage (V),Current (A),Open Circuit Voltage 1 (mV),\n"
    "7,3,A,x_6,00:00:00.000,3.7,-2.5,,\n7,3,A,x_6,00:01:00.000,3.9,1.5,,",
    "units for names": "Duration (sec),mV,mA\n0,3700,-2500\n60,3900,1500",
    "a row per reading": "time_s,signal,value,unit\n0,Current,-2500,mA\n60,Current,1500,mA\n0,Speed,9,km/h\n"
    "0.2,Voltage,3.7,V\n60.2,Voltage,3.9,V",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_of_those_layouts(tmp_path, spelling):
    samples = read(tmp_path, SPELLINGS[spelling])
    assert np.column_stack([samples.time_s, samples.current_a, samples.voltage_v]).tolist() == [
        [0, -2.5, 3.7],
        [60, 1.5, 3.9],
    ]


@pytest.mark.parametrize("name", ["biologic.mpt", "novonix.csv"])
def test_with_one_unknown_name_the_real_header_is_listed(tmp_path, name):
    content = case(name).decode("cp1252").replace("Ecell/V", "Z/V").replace("Potential", "Z")
    unmarked = content.replace("Nb header", "").replace("[Summary]", "Time Voltage Current\nin the settings\n")
    with pytest.raises(InputError, match=r"no voltage column.*from 'Z.*columns are '(Ns', 'time/s|Date and Time)'"):
        read(tmp_path, unmarked)


def test_home_assistant_holds_a_current_that_did_not_change(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_MAX_ROWS_PER_BLOCK", 2)
    states = {
        "outdoor_temperature": [(0, "3")],
        "jk_bms_cell_voltage_1": [(0, "3301"), (10, "3302"), (20, "unavailable")],
        "jk_bms_cell_voltage_2": [(0, "3311"), (30, "3312")],
        "jk_bms_balancing_current": [(0, "0.4")],
        "jk_bms_current": [(0, "-5.5"), (30, "2")],
        "jk_bms_temperature_sensor_1": [(0, "19")],
    }
    rows = [
        f"sensor.{name},{state},2025-03-17T09:{minute:02}:00.000Z" for name in states for minute, state in states[name]
    ]
    samples = read(tmp_path, "\n".join(["entity_id,state,last_changed", *rows]))
    assert (samples.time_s - NINE.timestamp()).tolist() == [0, 600, 1800]
    assert (samples.current_a[:, 0].tolist(), samples.temperature_c[0].tolist()) == ([-5.5, -5.5, 2], [19])
    np.testing.assert_array_equal(samples.voltage_v, [[3.301, 3.311], [3.302, np.nan], [np.nan, 3.312]])


def test_influxdbs_tags_tell_cells_and_batteries_apart(tmp_path):
    header = (
        "#datatype,string,long,dateTime:RFC3339\n,result,table,_start,_stop,_time,_value,_field,_measurement,cell,host"
    )
    span = ",,0,2025-03-01T00:00:00Z,2025-04-01T00:00:00Z,2025-03-17T09:00:00Z"
    shed = [f"{span},-4,current,bms,,shed", f"{span},3.2,voltage,bms,2,shed", f"{span},3.1,voltage,bms,1,shed"]
    samples = read(tmp_path, "\n".join([header, shed[0], "", header, *shed[1:]]))
    assert (samples.time_s[0], samples.current_a[0, 0], samples.voltage_v[0].tolist()) == (
        NINE.timestamp(),
        -4,
        [3.1, 3.2],
    )
    both = "\n".join([header, *shed, *(row.replace("shed", "van").replace("-4", "9") for row in shed)])
    with pytest.raises(InputError, match="'current shed'"):
        read(tmp_path, both)
    assert_same(read(tmp_path, both, where="host=shed"), samples)


def steps(header, row, hours=(20, 3, 2)):
    """A discharge, a charge and a discharge at 0.1 A, with a row for each half hour."""
    lines, total_s = [header], 0
    for step, length_h in enumerate(hours):
        for step_s in range(0, length_h * 3600, 1800):
            values = {"step": step, "step_s": step_s, "total_s": total_s, "sign": "-" * (step != 1)}
            values |= {
                "clock": f"{step_s // 3600}:{step_s // 60 % 60:02}:00",
                "date": NINE + timedelta(seconds=total_s),
            }
            values |= {"in_ah": step_s / 36_000 * (step == 1), "out_ah": step_s / 36_000 * (step != 1)}
            lines.append(row.format(**values, minutes=total_s / 60, volts=3.7 + values["in_ah"] - values["out_ah"] / 4))
            total_s += 1800
    return "\n".join(lines)


@pytest.mark.parametrize("hours", [(20, 3, 2), (2, 3, 20)])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Record ID,Time(h:min:s.ms),Realtime,Current(A),Voltage(V)", "1,{clock},{date},{sign}0.1,{volts}"),
        ("Time,Timestamp,Current(A),Voltage(V)", "{clock},{date},{sign}0.1,{volts}"),
        ("Time,Date,Current(A),Voltage(V)", "{clock},{date},{sign}0.1,{volts}"),
        ("Rec#,TestTime,DPt Time,Amps,Volts", "1,{minutes},{date},{sign}0.1,{volts}"),
        (
            "Step,Test Time (s),Current (A),Voltage (V),Charge Capacity (Ah),Discharge Capacity (Ah)",
            "{step},{total_s},0.1,{volts},{in_ah},{out_ah}",
        ),
    ],
)
def test_other_clocks_and_counters_mend_the_reading(tmp_path, header, row, hours):
    samples = read(tmp_path, steps(header, row, hours))
    assert np.diff(samples.time_s).tolist() == [1800] * 49
    assert samples.current_a[:, 0].tolist() == np.repeat([-0.1, 0.1, -0.1], 2 * np.array(hours)).tolist()


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("DataPoint,Step Index,Time,Current(A),Voltage(V)", "1,{step},{clock},{sign}0.1,{volts}", "starts again"),
        (
            "Step,Time (s),Current,Voltage,Capacity (Ah)",
            "{step},{total_s},{sign}100,{volts},{out_ah}",
            "--current-unit",
        ),
        ("Date,Current (A),Voltage (V)", "{date:%Y-%m-%d},{sign}0.1,{volts}", "finer clock"),
    ],
)
def test_a_reading_that_the_file_contradicts_is_refused(tmp_path, header, row, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, steps(header, row))


def test_losing_most_rows_is_a_refusal(tmp_path):
    with pytest.raises(InputError, match=r"only 1 rows.*--time"):
        read(tmp_path, "time_s,current_a,voltage_v\n0,1,3.7\nx,1,3.7\ny,1,3.7")


def test_the_voltage_shows_a_lost_or_reversed_sign(tmp_path):
    header = "Time (s),Current (A),Voltage (V)"
    assert "lost its sign" in summarise(tmp_path, steps(header, "{total_s},0.1,{volts}")).assumptions[0]
    currents_a = np.random.default_rng(0).normal(0, 30, 40)
    for lag in (0, 1):
        rows = [f"{row},{currents_a[row]:.1f},{3.7 - currents_a[row - lag] / 1000:.4f}" for row in range(1, 40)]
        content = "\n".join([header, *rows])
        assert "--positive discharge" in summarise(tmp_path, content).assumptions[0]
        assert not summarise(tmp_path, content, positive="discharge").assumptions


def test_newares_binary_file_is_read(tmp_path):
    """Made up after version 29 of the format: 86 bytes a record, with voltage in 0.1 mV."""
    record = struct.Struct("<BxIIHBBQii8x4qH5Bxi4x")
    records = [
        record.pack(
            0x55,
            row + 1,
            0,
            1,
            2,
            1,
            row * 10_000,
            37_000 - row,
            -25_000,
            0,
            0,
            0,
            0,
            2025,
            3,
            17,
            9,
            0,
            row * 10,
            6000,
        )
        for row in range(4)
    ]
    content = (b"NEWARE20250317" + bytes([29])).ljust(4096, b"\0") + b"".join(records)
    (samples,) = stream_log(save(tmp_path, content), LogOptions(), on_clock=True)
    assert (samples.time_s - NINE.timestamp()).tolist() == [0, 10, 20, 30]
    assert (samples.current_a[0, 0], samples.voltage_v[:2, 0].tolist()) == (-2.5, [3.7, 3.6999])
