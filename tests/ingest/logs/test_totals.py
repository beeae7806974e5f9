"""Logs with only a pack's totals, and logs whose current has rows of its own."""

from pathlib import Path

import numpy as np
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.ingest.logs import LogOptions, cells_in_series, open_log, read_log
from cellfleet.ingest.logs.pairing import paired
from tests.ingest.logs.sample import assert_same, read, summarise

CASES = Path(__file__).parent / "cases"


@pytest.mark.parametrize(
    "content",
    [
        "time_s,current_a,pack_voltage_v,cell_min_v,cell_max_v\n0,5,355.2,3.69,3.71",
        "Time (s);Current (A);Battery Voltage (V);Min Cell Voltage (mV);Max Cell Voltage (mV)\n0;5;355,2;3690;3710",
        "time_s,current_a,hv_voltage,cell_minVoltage,cell_maxVoltage\n0,5,355.2,3.69,3.71",
        "time_s,current_a,Vtot,Vmin,Vmax\n0,5,355.2,3690,3710",
        "time_s,current_a,PackVoltage,BrickVoltageMin,BrickVoltageMax\n0,5,355.2,3.69,3.71",
        "time_s,current_a,总电压,电池单体电压最低值,电池单体电压最高值\n0,5,355.2,3.69,3.71",
    ],
)
def test_totals_are_known_by_their_usual_names_and_show_the_count(tmp_path, content):
    samples = read(tmp_path, content)
    totals = {name: values.tolist() for name, values in samples.whole.items()}
    assert totals == {"pack_voltage_v": [355.2], "cell_min_v": [3.69], "cell_max_v": [3.71]}
    assert (samples.cells, cells_in_series(samples, LogOptions())) == (0, 96)
    summary = summarise(tmp_path, content)
    assert (summary.cells, summary.totals_only) == (96, True)


def test_codes_for_no_reading_do_not_spoil_the_count(tmp_path):
    rows = ["0,5,355.2,0,3.71", "1,5,355.2,65535,65535", "2,5,355.2,65.535,3.7", "3,5,355.2,3.69,3.71"]
    samples = read(tmp_path, "\n".join(["time_s,current_a,pack_voltage_v,cell_min_v,cell_max_v", *rows]))
    assert cells_in_series(samples, LogOptions()) == 96


def test_a_total_alone_needs_the_count(tmp_path):
    samples = read(tmp_path, "time_s,current_a,pack_voltage_v\n0,5,355.2")
    assert cells_in_series(samples, LogOptions(cells=90)) == 90
    with pytest.raises(InputError, match="--cells"):
        cells_in_series(samples, LogOptions())


def test_one_voltage_is_a_total_only_with_a_count(tmp_path):
    block = "time_s,current_a,voltage_v\n0,5,13.2"
    assert read(tmp_path, block).voltage_v.tolist() == [[13.2]]
    assert read(tmp_path, block, cells=4).mean_cell(4).voltage_v.tolist() == [[3.3]]


def test_extremes_alone_give_their_midpoint(tmp_path):
    extremes = "time_s,current_a,cell_min_v,cell_max_v\n0,5,3.6,3.8\n1,5,0,3.8"
    np.testing.assert_array_equal(read(tmp_path, extremes, cells=10).whole["pack_voltage_v"], [37, np.nan])
    with pytest.raises(InputError, match="--cells"):
        read(tmp_path, extremes)


def test_a_log_with_every_cell_keeps_no_totals_and_must_have_the_stated_count(tmp_path):
    content = "time_s,current_a,pack_voltage_v,cell_min_v,cell_max_v,v1,v2\n0,5,7.4,3.6,3.8,3.6,3.8"
    assert not read(tmp_path, content, cells=2).whole
    with pytest.raises(InputError, match="2 cells, but --cells says 3"):
        read(tmp_path, content, cells=3)


def test_cells_of_unknown_names_beside_the_total_are_pointed_out(tmp_path):
    content = "time_s,current_a,pack_voltage_v,Z1 (mV),Z2 (mV),Z3 (mV)\n0,5,11.1,3700,3700,3700"
    assert "'Z1 (mV)', 'Z2 (mV)' and 1 more may be the cells" in summarise(tmp_path, content).assumptions[0]


def test_a_count_that_the_extremes_contradict_is_named():
    with open_log(CASES / "min_max_only.csv", LogOptions(cells=9)) as log:
        assert "that of 8 cells, and not of 9" in " ".join(log.summary.warnings())


@pytest.mark.parametrize(("vehicle", "cells"), [(1, 91), (8, 156), (10, 162)])
def test_the_count_of_measured_vehicles(data_dir, vehicle, cells):
    assert cells_in_series(read_log(data_dir / f"extremes/vehicle{vehicle}.csv.gz"), LogOptions()) == cells


def test_voltages_in_rows_of_their_own_join_their_current():
    assert_same(read_log(CASES / "own_rows.csv"), read_log(CASES / "control.csv"))


def test_a_lost_current_stays_missing(tmp_path):
    samples = read(tmp_path, "time_s,current_a,voltage_v\n0,5,3.7\n0.1,,3.8\n0.2,5,3.7")
    np.testing.assert_array_equal(samples.current_a[:, 0], [5, np.nan, 5])


def test_a_slowly_polled_cell_takes_only_a_steady_current(tmp_path):
    samples = read(tmp_path, "time_s,current_a,voltage_v\n0,5,\n4,,3.7\n10,5,\n14,,3.8\n20,50,")
    np.testing.assert_array_equal(samples.current_a[:, 0], [5, 5, 5, np.nan, 50])


def test_pairing_does_not_depend_on_where_pieces_end():
    rows = np.arange(60)
    current_a = np.where(rows % 3 == 0, rows, np.nan)[:, None]
    voltage_v = np.where(rows[:, None] % 3 == [1, 2], 3 + rows[:, None] / 100, np.nan)
    samples = Samples(rows // 3 * 5 + rows % 3 / 10, current_a, voltage_v, np.empty((60, 0)))
    whole = merge(list(paired([samples])))
    assert len(whole) == 20
    for size in (1, 2, 7):
        assert_same(merge(list(paired(samples[row : row + size] for row in range(0, 60, size)))), whole)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time_s,current_a,voltage_v" + ",x" * 5000 + "\n0,1,3.7", "5,003 columns; the limit is 5,000"),
        ("a title\n" * 400 + "time_s,current_a,voltage_v\n0,1,3.7", "300"),
        ("Current limit,5\n" * 400 + "time_s,current_a,voltage_v\n0,1,3.7", "300"),
    ],
    ids=["columns", "titles", "settings"],
)
def test_a_refusal_names_its_limit(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
