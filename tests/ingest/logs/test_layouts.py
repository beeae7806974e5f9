"""Known layouts are read with their units and signs; others by the user's mapping."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict, screen
from cellfleet.ingest.logs import LogOptions, read_log, stream_log
from tests.ingest.logs.sample import EXPECTED, ROWS, assert_same, read, save, summarise, table

TESTERS = {
    "Battery Data Format": [
        "Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature / degC\n"
        "90000.5,3.7,-2,20,25",
        "test_time_second,voltage_volt,current_ampere,temperature_t1_celsius\n90000.5,3.7,-2,25",
    ],
    "Arbin": [
        "Data Point,Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),Aux_Voltage_1 (V),"
        "Aux_Temperature_1 (C),Aux_dT/dt_1 (C)\n1,\t09/02/2024 08:37:05.772,90000.5,3,-2,3.7,0.1,25,0",
        "Data_Point,Test_Time,DateTime,Current,Voltage,Temperature\n1,90000.5,1494652917,-2,3.7,25",
        "Test_Time(s),Step_Time(s),Step_Index,Current(A),Voltage(V),Temperature (C)_1\n90000.5,1,1,-2,3.7,25",
    ],
    "Digatron": [
        "\nMeasurement ID,5\nNominal Voltage, 3.7\n\0\nTime Stamp,Step,Prog Time,Step Time,Voltage,Current,"
        "Temperature,\n,,,,[V],[mA],[C],\n1/2/2018 9:29:22 AM,22,25:00:00.500,00:01:00.002,3.7,-2000,25,",
        "Step,Timestamp,Program Duration#s,Voltage#V,Current#A,Tenv#degC,T1#degC\n"
        "1,2024-01-02 03:04:05,90000.5,3.7,-2,20,25",
    ],
}


@pytest.mark.parametrize(("layout", "content"), [(name, each) for name in TESTERS for each in TESTERS[name]])
def test_testers_need_no_mapping(tmp_path, layout, content):
    summary = summarise(tmp_path, content)
    assert (summary.layout, summary.warnings()) == (layout, [])
    assert_same(read(tmp_path, content), Samples(np.array([90000.5]), *np.array([[[-2.0]], [[3.7]], [[25.0]]])))


def leafspy(header):
    names = "Date/Time,Lat,Long,Elv,Speed,Gids,SOC,AHr,Pack Volts,Pack Amps,a,b,c,d,e".split(",")  # noqa: SIM905
    names += [f"Pack T{probe} {unit}" for probe in "1234" for unit in "FC"]
    names += [f"CP{cell}" for cell in range(1, 97)] + ["12v Bat Amps", "VIN", "Hx", "12v Bat Volts"]
    names += ["x"] * 11 + ["epoch time"]
    row = ["01/02/2021 12:04:19", *"0" * 7, "395.2", "11.5", *"0" * 5, "77", "25", "77", "25", "none", "none"]
    row += [
        "77",
        "25",
        "-4101",
        *["4102"] * 95,
        "1.5",
        "",
        "80",
        "12.88V",
        *"0" * 11,
        "1612181059.25",
        "7",
        "8",
    ]
    return table([names, row] if header else [row])


@pytest.mark.parametrize("header", [True, False])
def test_leafspy_has_its_sign_turned_and_its_balancing_marks_removed(tmp_path, header):
    samples = read(tmp_path, leafspy(header))
    assert (samples.time_s[0], samples.current_a[0, 0]) == (1612181059.25, -11.5)
    assert samples.voltage_v[0].tolist() == [4.101] + [4.102] * 95
    np.testing.assert_array_equal(samples.temperature_c, [[25, 25, np.nan, 25]])


def test_leafspys_12_v_battery_does_not_take_the_traction_packs_sign(tmp_path):
    samples = read(tmp_path, leafspy(True), current="12v Bat Amps", voltage="12v bat volts", temperature="none")
    assert (samples.current_a.tolist(), samples.voltage_v.tolist()) == ([[1.5]], [[12.88]])


@pytest.mark.parametrize(
    "content",
    [
        "tboxTime,BMSBatteryVoltage,BMSBatteryCurrent,BMSProbeTempMax,BMSCellVoltageM,V_1,V_2,BMSProbeTempM,T_1"
        "\n2019-04-19 08:00:00,11.7,49.6,3,3.9,3.91,3.92,42,43",
        "TIME,SUM_VOLTAGE,SUM_CURRENT,MAX_TEMP,U_1,U_2,U_3,T_1,T_2\n1555632000,11.7,49.6,3,3900,3910,3920,2,3",
        "terminaltime,totalcurrent,batteryvoltage,probetemperatures\n1555632000000,49.6,3.9~3.91~3.92,2~3",
        "vid,yr_modahrmn,total_current,max_temp,cell_volt_list,cell_temp_list\n"
        "7,20190419080000,10496,3,1:3900_3910_3920,1:42_43",
        '数据采集时间,总电流(A),单体电池电压,探针温度\n2019/4/19 8:00,49.6,"[3.9, 3.91, 3.92]","[2, 3]"',
    ],
)
def test_fleet_tables_are_in_chinas_time_with_discharge_positive(tmp_path, content):
    readings = ([1555632000.0], [[-49.6]], [[3.9, 3.91, 3.92]], [[2.0, 3.0]])
    assert_same(read(tmp_path, content), Samples(*map(np.array, readings)))


def test_a_fleet_tables_codes_for_no_probe_are_kept_and_judged_to_be_codes(tmp_path):
    samples = read(tmp_path, "time,total_current,v1,v2,t1,t2,t3,t4\n1555632000,5,3.7,3.7,65,254,255,511")
    assert samples.temperature_c.tolist() == [[25, 214, 215, 471]]
    verdicts = screen(samples, builtin_model("nmc"), PackSpec(cells=2)).verdicts.temperature
    assert verdicts.tolist() == [[Verdict.VALID, *[Verdict.SENTINEL] * 3]]


def test_a_table_of_several_vehicles_is_refused(tmp_path):
    with pytest.raises(InputError, match="several packs"):
        read(tmp_path, "vin,time,total_current,v1,v2\nA,1,5,3.7,3.7\nB,2,5,3.7,3.7")


@pytest.mark.parametrize("labels", [("1", "2"), ("0", "1"), ("cell 9", "cell 10"), ("a", "b")])
def test_a_row_per_cell_gives_the_wide_samples(tmp_path, labels):
    rows = [[row[0], labels[cell], row[1], row[2 + cell]] for cell in (1, 0) for row in ROWS if row[2 + cell]]
    samples = read(tmp_path, table([["time_s", "cell", "current_a", "voltage_v"], *rows]))
    assert_same(samples, Samples(EXPECTED.time_s, EXPECTED.current_a, EXPECTED.voltage_v, np.empty((3, 0))))


def test_currents_that_differ_by_cell_are_kept(tmp_path):
    long = read(tmp_path, "time_s,cell,current_a,voltage_v,temperature_c\n0,1,5,3.7,20\n0,2,6,3.8,21")
    wide = read(tmp_path, "time_s,cell_001_a,cell_002_a,cell_002_v,cell_001_v,t1,t2\n0,5,6,3.8,3.7,20,21")
    assert long.current_a.tolist() == [[5, 6]]
    assert_same(long, wide)


OTHER = "Takt,Last,Z10,Z9,Warm\n0,1203500,3915,3912,76.1\n1500,40000,,3911,76.1\n3000,-12250,3951,3950,28.4\n"
UNITS = {"time_unit": "ms", "current_unit": "mA", "temperature_unit": "F", "positive": "discharge"}


def test_any_other_layout_is_mapped_by_name_or_number(tmp_path):
    by_name = read(tmp_path, OTHER, time="takt", current="Last", voltage="Z*", temperature="Warm", **UNITS)
    assert_same(by_name, EXPECTED)
    for content in (OTHER, OTHER.partition("\n")[2]):
        by_number = read(tmp_path, content, time="#1", current="#2", voltage="#4,#3", temperature="#5", **UNITS)
        assert_same(by_number, EXPECTED)


def test_nothing_is_assumed_silently(tmp_path):
    assumed = " ".join(summarise(tmp_path, "Time,Current,Voltage\n0,1,3700\n").assumptions)
    assert all(flag in assumed for flag in ("--time-unit", "--current-unit", "--voltage-unit", "--positive"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (OTHER, {}, "no time column.*--time.*'Takt', 'Last'"),
        (table(), {"temperature": "T*x"}, "no column matches --temperature"),
        ("time_s,current_a,voltage_v,Voltage\n0,1,3,4", {}, "several columns.*--voltage"),
        ("time_s,current_a,voltage_v\n0,1,3700", {}, "about 3700 V.*--voltage-unit"),
        ("time_s,current_a,voltage_v\n0,1,370", {}, "about 370 V.*--voltage"),
        ("time_s,current_a,voltage_v\n0,on,3.7", {}, "'on', are no numbers"),
        ("time_s,current_a,voltage_v\nnoon,1,3.7", {}, "'noon', are not times"),
        ("time_s,current_a,voltage_v\n", {}, "no rows"),
        ('time_s,current_a,voltage_v\n0,1,3.7\n1,"1,3.7\n2,1,3.7', {}, "never closed"),
        ("time,current_a,voltage_v\n45322.5,1,3.7\n45322.5001,1,3.7", {}, "--time-unit excel"),
        ("time_s,current_a,voltage_v\n1700000000,1,3.7", {"start": "2024-01-01"}, "dates of its own"),
        ("0,1,3.7\n", {}, "no header"),
        ("", {}, "empty"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


def test_two_tests_with_one_clock_are_not_shuffled_together(tmp_path):
    rows = [f"{time_s},1,{volts}" for volts in (3.7, 4.0) for time_s in range(50)]
    with pytest.raises(InputError, match="starts again, from 49 s back to 0 s"):
        read(tmp_path, "\n".join(["time_s,current_a,voltage_v", *rows]))


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        (table(), {}, "2020-01-01T00:00:00"),
        (table(), {"start": "2025-03-01T08:00:00+01:00"}, "2025-03-01T07:00:00"),
        (table(), {"start": "2025-03-01 08:00", "timezone": "Asia/Tokyo"}, "2025-02-28T23:00:00"),
        (TESTERS["Digatron"][0], {}, "2018-01-02T09:29:22"),
        (TESTERS["Digatron"][0], {"date_order": "dmy"}, "2018-02-01T09:29:22"),
    ],
)
def test_elapsed_times_are_placed_by_start_or_dates_or_a_fixed_default(tmp_path, content, options, first):
    samples = next(stream_log(save(tmp_path, content), LogOptions(**options), on_clock=True))
    assert samples.time_s[0] == datetime.fromisoformat(first).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("original", "converted"),
    [("fleet_car2", "fleet_car2"), ("fleet_car3", "fleet_car3"), ("leafspy_24kwh", "leaf_24kwh")],
)
def test_measured_vehicle_logs_agree_with_their_conversions(data_dir, original, converted):
    excerpt = read_log(data_dir / f"packs/original_layout/{original}.csv")
    whole = read_log(data_dir / f"packs/{converted}.csv.gz")
    starts = np.flatnonzero((whole.voltage_v == excerpt.voltage_v[0]).all(axis=1))
    same = whole[starts[0] : starts[0] + len(excerpt)]
    same.time_s[:] += excerpt.time_s[0] - same.time_s[0]
    # The conversions left empty what the probes sent as 255 and 511.
    excerpt.temperature_c[np.isin(excerpt.temperature_c, (215, 471))] = np.nan
    assert_same(replace(excerpt, whole={}), replace(same, whole={}))
    np.testing.assert_allclose(excerpt.whole["vehicle_soc"], same.whole["vehicle_soc"], atol=0.001)


@pytest.mark.parametrize(
    ("export", "converted"),
    [
        ("549_C20DisCh.csv", "lg_18650hg2/characterisation/ocv_25C"),
        ("A123_OCV_P25_S1.csv", "a123_lfp_2300/characterisation/ocv_discharge_25C"),
    ],
)
def test_measured_tester_exports_agree_with_their_conversions(data_dir, export, converted):
    samples = read_log(data_dir / "raw_exports" / export)
    reference = pl.read_csv(data_dir / f"lithium/{converted}.csv.gz")
    time_s = samples.time_s - samples.time_s[0] + reference["time_s"][0]
    for name in ("current_a", "voltage_v"):
        expected = np.interp(time_s, reference["time_s"], reference[name])
        assert np.quantile(np.abs(getattr(samples, name)[:, 0] - expected), 0.99) < 2e-4


def test_every_measured_export_is_read_whole_with_no_mapping(data_dir):
    for path in (data_dir / "raw_exports").glob("*.[cx]*"):
        samples = merge(list(stream_log(path, on_clock=True)))
        assert len(samples) > 250
        assert np.all((samples.voltage_v > 2.5) & (samples.voltage_v < 4.25))
        assert np.isfinite(samples.current_a).all()
