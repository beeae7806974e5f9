"""Logs of CAN frames, decoded with a DBC."""

import gzip
import math
import re
from pathlib import Path

import can
import cantools
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import LogOptions, open_log, read_log
from cellfleet.ingest.logs.can.bits import Field
from cellfleet.ingest.logs.can.dbc import load_dbc
from cellfleet.ingest.logs.can.isotp import Joiner
from tests.ingest.logs.can_pack import DBC, OHMS, START_S, candump, drive, slopes_ohm
from tests.ingest.logs.sample import assert_same, read, save, summarise, table
from tests.ingest.logs.test_any_bytes import damaged, shares_folder

FRAMES = drive()
CANDUMP = candump(FRAMES)


def dbc(*lines):
    """The pack's current in id 0x100, and then these messages and signals."""
    current = ["BO_ 256 Pack: 2 X", 'SG_ PackCurrent : 7|16@0- (0.1,0) [0|0] "A" X']
    return "\n".join([*current, *lines])


def frames(*texts):
    """A tenth of a second apart, after a current of 1 A."""
    return "".join(f"({row / 10:.1f}) can0 {text}\n" for row, text in enumerate(["100#000a", *texts]))


def cells_v(samples):
    return np.fmax.reduce(samples.voltage_v).tolist()


def test_each_cell_meets_the_current_of_its_own_moment(tmp_path):
    samples = read(tmp_path, CANDUMP, dbc=DBC, current="PackCurrent", voltage="Cell*", temperature="Temp*")
    assert (samples.cells, np.isfinite(samples.voltage_v).sum(), samples.whole) == (4, 4 * 30, {})
    np.testing.assert_allclose(slopes_ohm(samples), OHMS, rtol=0.01)
    assert np.fmax.reduce(samples.temperature_c).tolist() == [21, -5]
    assert len(samples) < len(FRAMES) / 4


def test_signals_and_the_sign_are_found_with_no_flags(tmp_path):
    expected = read(
        tmp_path, CANDUMP, dbc=DBC, current="Pack.PackCurrent", voltage="Cell1,Cell2,Cell3,Cell4", temperature="T*"
    )
    assert_same(read(tmp_path, candump(drive(sign=-1)), dbc=DBC), expected)


def written_by(writer):
    def write(path):
        with writer(path.with_suffix(".mf4")) as file:
            for frame in FRAMES:
                file.on_message_received(frame)
        return path.with_suffix(".mf4").read_bytes()

    return write


def lines(header, line):
    return lambda _: (
        header
        + "".join(
            line.format(
                s=each.timestamp, us=round(each.timestamp * 1e6), id=each.arbitration_id, size=each.dlc
            ).replace("DATA", each.data.hex("," if "," in line else " "))
            + "\r\n"
            for each in FRAMES
        )
    )


FORMATS = {
    "gzip": lambda _: gzip.compress(CANDUMP.encode()),
    "candump's screen": lines("", " ({s:.6f})  can0  {id:03X}   [{size}]  DATA"),
    "CRTD": lines("1.0 CXX OVMS CRTD\n", "{s:.6f} 1R11 {id:03X} DATA"),
    "SavvyCAN": lines("Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3\n", "{us},{id:08X},false,Rx,0,{size},DATA,"),
    "another table": lines("Ch\tTime (s)\tCAN ID\tLen\tData\t\n", "0\t{s:.3f}\t0x{id:08X}\t{size}\t0xDATA\t"),
    "ASC": written_by(can.ASCWriter),
    "PCAN": written_by(can.TRCWriter),
    "BLF": written_by(can.BLFWriter),
    "MF4": written_by(can.MF4Writer),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_readings(tmp_path, name):
    content = FORMATS[name](tmp_path / "written")
    samples, expected = read(tmp_path, content, dbc=DBC), read(tmp_path, CANDUMP, dbc=DBC)
    samples, expected = (each[np.isfinite(each.voltage_v).any(axis=1)] for each in (samples, expected))
    np.testing.assert_allclose(np.diff(samples.time_s), np.diff(expected.time_s), atol=0.002)
    np.testing.assert_array_equal(samples.voltage_v, expected.voltage_v)
    np.testing.assert_array_equal(samples.current_a, expected.current_a)


@pytest.mark.parametrize("name", ["ASC", "PCAN", "SavvyCAN", "CRTD"])
def test_a_garbled_line_is_counted_and_passed_over(tmp_path, name):
    content = FORMATS[name](tmp_path / "written")
    rows = (content if isinstance(content, str) else content.decode()).splitlines()
    rows[100] = rows[100][:-4] + "zz " + rows[100][-4:]
    samples = read(tmp_path, "\n".join(rows), dbc=DBC)
    assert np.isfinite(samples.voltage_v).sum() >= 4 * 30 - 2
    assert [(each.count, each.first_row) for each in summarise(tmp_path, "\n".join(rows), dbc=DBC).skipped] == [
        (1, 101)
    ]


def test_cut_frames_unknown_pages_and_codes_are_counted(tmp_path):
    junk = ("101#00a00f", "101#09a00fa00f", "101#00ffff0000", "100#7fff000000000000", "BUFFER FULL")
    content = CANDUMP + "".join(f"({START_S + 30}) can0 {text}\n" for text in junk)
    counts = {each.reason.split(",")[0]: each.count for each in summarise(tmp_path, content, dbc=DBC).skipped}
    assert counts == {
        "frames that are cut short": 1,
        "frames of pages that the DBC does not have": 1,
        "codes for no reading": 4,
        "lines that are no frame": 1,
    }
    assert_same(read(tmp_path, content, dbc=DBC), read(tmp_path, CANDUMP, dbc=DBC))


def test_frames_with_whole_seconds_keep_their_order(tmp_path):
    samples = read(tmp_path, re.sub(r"\.\d+\)", ")", candump(FRAMES[:23] * 3 + FRAMES)), dbc=DBC)
    assert np.isfinite(samples.voltage_v).sum(axis=1).max() == 2
    np.testing.assert_allclose(slopes_ohm(samples), OHMS, rtol=0.01)


def test_a_sender_whose_frames_are_all_shorter_than_the_dbc_says_is_read(tmp_path):
    assert read(tmp_path, CANDUMP, dbc=DBC.replace("Cells: 5", "Cells: 8")).cells == 4


def test_an_untidy_dbc_is_loaded_as_far_as_it_goes(tmp_path):
    untidy = (
        'CM_ "no BO_ 9 Quoted: 8 X here";\n'
        + DBC.replace("Cell", "4S-Cell").replace(" BMS\n", "\n")
        + 'BO_ 419385573 Unmarked: 8 X\n SG_ A : 0|8@1+ (1,0) [0|0] "" X\n SG_ B : 4|8@1+ (1,0) [0|0] "" X\n'
        + 'BO_ 7 Broken: 8 X\n SG_ C : 0|8@1+ (1..5,0) [0|0] "" X\nVAL_ 256 PackCurrent 1 "a" 2;'
    )
    for text in (untidy, untidy.replace("\n", " ")):
        assert [each.name for each in load_dbc(text).messages] == ["Pack", "_4S_Cells", "Unmarked"]
        assert load_dbc(text).faulty == ["Broken"]
        assert read(tmp_path, CANDUMP, dbc=text, voltage="4S_Cell*").cells == 4


NUMBERED = dbc(
    "BO_ 54 Cell: 4 X",
    'SG_ Page : 0|8@1+ (1,0) [0|0] "" X',
    'SG_ CellId : 8|8@1+ (1,0) [0|0] "" X',
    'SG_ Reading : 23|16@0+ (0.001,0) [0|0] "V" X',
)


@pytest.mark.parametrize("first", [0, 1])
def test_a_cells_number_may_be_data(tmp_path, first):
    content = frames(*(f"036#{cell + 3:02x}{cell + first:02x}{3700 + cell:04x}" for cell in (0, 1, 3)), "036#00010fa0")
    np.testing.assert_array_equal(cells_v(read(tmp_path, content, dbc=NUMBERED)), [3.7, 3.701, np.nan, 3.703])
    assert "--where 'Page>0'" in summarise(tmp_path, content, dbc=NUMBERED).assumptions[0]


def test_a_flag_of_validity_and_a_j1939_senders_address_are_heeded(tmp_path):
    text = dbc(
        f"BO_ {0x98FF50FE} Cells: 5 X",
        *(f'SG_ Cell{cell} : {16 * cell}|16@1+ (1,0) [0|0] "mV" X' for cell in (0, 1)),
        *(f'SG_ Cell{cell}_flag : {32 + cell}|1@1+ (1,0) [0|0] "" X' for cell in (0, 1)),
        *(f'VAL_ {0x98FF50FE} Cell{cell}_flag 0 "Invalid" 1 "Valid" ;' for cell in (0, 1)),
    )
    samples = read(tmp_path, frames("0CFF50F3#740e750e02"), dbc=text, voltage="Cell*")
    np.testing.assert_array_equal(cells_v(samples), [np.nan, 3.701])


POLLED = dbc(
    "BO_ 1979 Answer: 14 X",
    'SG_ Group M : 7|16@0+ (1,0) [0|0] "" X',
    *(f'SG_ Cell{cell} m24834 : {7 + 16 * cell}|16@0+ (0.001,0) [0|0] "V" X' for cell in range(1, 7)),
)
ANSWER = ["7BB#100e61020e740e75", "79B#300000", "7BB#210e760e770e780e", "100#ff00", "7BB#2279ffffffffffff"]


def test_an_iso_tp_answer_is_joined_and_meets_the_current_of_its_first_frame(tmp_path):
    samples = read(tmp_path, frames(*ANSWER[:2], *ANSWER[3:], "100#000a", *ANSWER), dbc=POLLED)
    (row,) = np.flatnonzero(np.isfinite(samples.voltage_v).any(axis=1))
    assert (samples.time_s[row], samples.current_a[row, 0]) == (0.6, 1)
    assert samples.voltage_v[row].tolist() == [3.7, 3.701, 3.702, 3.703, 3.704, 3.705]


@given(st.binary(min_size=8, max_size=300), st.data())
def test_an_answer_is_joined_whole_or_not_at_all(payload, data):
    parts = [payload[start : start + 7].ljust(7, b"\xaa") for start in range(6, len(payload), 7)]
    sent = [(0x1000 + len(payload)).to_bytes(2) + payload[:6]]
    sent += [bytes([0x20 + number % 16]) + part for number, part in enumerate(parts, 1)]
    joiner, spoilt = Joiner(), data.draw(st.integers(0, len(sent) - 1))
    lossy = [
        *sent[:spoilt],
        sent[spoilt][: data.draw(st.integers(0, 7)) if spoilt < len(parts) else 0],
        *sent[spoilt + 1 :],
    ]
    assert [answer.payload for frame in lossy + sent if (answer := joiner.take(0, frame))] == [payload]


@given(
    st.integers(0, 63),
    st.integers(1, 64),
    st.sampled_from(["0+", "0-", "1+", "1-"]),
    st.binary(min_size=16, max_size=16),
)
def test_any_signal_reads_as_cantools_reads_it(start, length, kind, payload):
    text = f'VERSION ""\nBO_ 1 M: 16 X\n SG_ S : {start}|{length}@{kind} (0.5,-3) [0|0] "" X\n'
    (message,) = cantools.database.load_string(text, "dbc").messages
    field = Field(message, message.signals[0])
    assert field.raw(payload) == message.decode(payload, scaling=False)["S"]
    assert math.isnan(field.value(payload)) or field.value(payload) == message.decode(payload)["S"]


def test_with_no_cells_the_totals_are_read(tmp_path):
    samples = read(tmp_path, candump(frame for frame in FRAMES if frame.arbitration_id == 256), dbc=DBC)
    assert (samples.cells, list(samples.whole)) == (0, ["pack_voltage_v"])
    assert np.polyfit(samples.current_a[:, 0], samples.whole["pack_voltage_v"], 1)[0] == pytest.approx(OHMS.sum(), 0.01)


def test_a_current_that_is_1000_a_off_is_shown_refused_and_mended(tmp_path):
    other_firmware = DBC.replace("(0.1,0)", "(0.1,-1000)")
    with open_log(save(tmp_path, CANDUMP), LogOptions(dbc=other_firmware), to_inspect=True) as log:
        assert "--current-offset-a 1000" in log.summary.implausible[0]
    with pytest.raises(InputError, match="--current-offset-a 1000"):
        read(tmp_path, CANDUMP, dbc=other_firmware)
    assert_same(read(tmp_path, CANDUMP, dbc=other_firmware, current_offset_a=1000), read(tmp_path, CANDUMP, dbc=DBC))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CANDUMP, {}, "CAN frames.*--dbc"),
        ((Path(__file__).parent / "cases/raw_can.log").read_text(), {}, "CAN frames.*--dbc"),
        ("  can0  100   [2]  00 0A\n" * 9, {}, "CAN frames with no times"),
        (2 * CANDUMP.replace("(17000000", "("), {"dbc": DBC}, "starts again in row 691"),
        (CANDUMP + "?\n" * 700, {"dbc": DBC}, "only 690 frames"),
        (table(), {"dbc": DBC}, "no log of CAN frames"),
        (CANDUMP, {"dbc": "hello"}, "defines no signals"),
        (CANDUMP, {"dbc": DBC, "current": "Amps"}, "no signal.*'PackCurrent'"),
        (CANDUMP, {"dbc": DBC.replace("ChargeCurrentLimit", "BattCurrent")}, "--current, perhaps from.*'BattCurrent'"),
        (CANDUMP, {"dbc": DBC.replace("BO_ 256", "BO_ 300")}, "none of its 690 frames gives PackCurrent.*0x12c"),
        (CANDUMP, {"dbc": DBC.replace('"mV"', '"V"')}, "cells are usually at 37"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_cannot_be_decoded_is_refused_with_the_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


@settings(shares_folder, max_examples=60)
@given(
    content=damaged([candump(FRAMES[:30]).encode(), frames(*ANSWER).encode()]),
    text=damaged([DBC.encode(), POLLED.encode()]),
)
def test_any_damage_gives_samples_or_a_clear_error(tmp_path, content, text):
    try:
        samples = read(tmp_path, content, dbc=text.decode("latin-1"))
    except InputError as error:
        assert len(str(error)) < 2000
    else:
        assert np.all(np.diff(samples.time_s) > 0) and not np.isinf(samples.voltage_v).any()


LEAF = "leaf.dbc", "leaf_reassembled.dbc"


@pytest.mark.parametrize(
    ("log", "dbcs", "options", "cells", "readings", "current_a", "voltage_v"),
    [
        ("tesla_model_s/drive_200s.log.gz", ["model_s.dbc"], {}, 96, 5320, (-182.3, 92.5), (3.443, 3.665)),
        ("leaf_62kwh/accelerate_30s.log.gz", LEAF, {}, 96, 7 * 96, (-430, 61.5), (3.813, 4.130)),
        ("leaf_62kwh/accelerate_19s.log.gz", LEAF, {}, 96, 4 * 96, (-482.5, 40), (3.853, 4.115)),
        ("leaf_62kwh/env200_charge_55s_original.crtd.gz", LEAF, {}, 96, 96, (-3.5, 5.5), (3.731, 3.737)),
        ("volvo_ex30/ex30.log.gz", ["sea.dbc"], {}, 107, 451, (-0.9, 30.1), (3.704, 3.751)),
        ("hyundai_kia_uds/eniro_bench_original.csv.gz", ["reassembled.dbc"], {}, 98, 3 * 98, (0, 0), (3.7, 3.7)),
        ("hyundai_kia_uds/kona_parked.MF4", ["reassembled.dbc"], {}, 0, 120, (-0.3, 0), (3.64, 3.64)),
        (
            "tesla_model3/drive.log.gz",
            ["Model3CAN.dbc"],
            {"current": "SmoothBattCurrent132", "current_offset_a": 1000},
            *(96, 117, (-841.8, 163.2), (3.682, 4.024)),
        ),
    ],
)
def test_measured_buses_give_their_published_figures(
    data_dir, log, dbcs, options, cells, readings, current_a, voltage_v
):
    path = data_dir / "can" / log
    text = "\n".join(path.with_name(name).read_text("latin-1") for name in dbcs)
    samples = read_log(path, LogOptions(dbc=text, **options))
    read_v = samples.voltage_v if cells else samples.whole["cell_min_v"]
    assert (samples.cells, np.isfinite(read_v).sum()) == (cells, readings)
    assert (np.nanmin(samples.current_a), np.nanmax(samples.current_a)) == current_a
    np.testing.assert_allclose([np.nanmin(read_v), np.nanmax(read_v)], voltage_v, atol=0.00051)
