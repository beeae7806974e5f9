"""Any bytes give samples or a clear error, and size is bounded."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.ingest.logs import sorting, stream_log, text
from tests.ingest.logs.sample import HEADER, assert_same, read, save, table
from tests.ingest.logs.test_layouts import TESTERS, leafspy
from tests.ingest.logs.test_spellings import SPELLINGS, dated, parquet

ORIGINALS = [
    content.encode() if isinstance(content, str) else content
    for content in (
        *(content for name, content in SPELLINGS.items() if not ("workbook" in name or "parquet" in name)),
        *(content for contents in TESTERS.values() for content in contents),
        leafspy(True),
        dated("13/01/2024 2:05 PM", "14/01/2024 2:05 PM"),
        "time,cell,current,voltage\n0,1,5,3.7\n0,2,5,3.8\n1,1,5,3.7\n",
        "vid,time,total_current,max_temp,cell_volt_list,cell_temp_list\n7,20190419080000,5,3,1:3900_3910,42_43",
    )
]
INSERTS = st.binary(max_size=4) | st.sampled_from(
    [b",", b";", b'"', b"\n", b"\r", b"-", b":", b".", b"e999", b"9" * 25, b"inf", b"nan", "٣".encode()]
)
shares_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def damaged(originals):
    @st.composite
    def damage(draw):
        content = bytearray(draw(st.sampled_from(originals)))
        for _ in range(draw(st.integers(1, 4))):
            start = draw(st.integers(0, len(content)))
            content[start : start + draw(st.integers(0, 6))] = draw(INSERTS)
        return bytes(content)

    return damage()


def assert_samples_or_clear_error(path):
    try:
        pieces = list(stream_log(path, on_clock=True))
    except InputError as error:
        assert len(str(path)) + 10 < len(str(error)) < 2000
        return
    time_s = np.concatenate([piece.time_s for piece in pieces])
    assert np.isfinite(time_s).all() and np.all(np.diff(time_s) > 0)
    for piece in pieces:
        assert piece.voltage_v.shape == (len(piece), pieces[0].cells)
        assert not np.isinf(
            np.column_stack([piece.time_s, piece.current_a, piece.voltage_v, piece.temperature_c])
        ).any()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(shares_folder, max_examples=200)
@given(content=st.binary() | damaged(ORIGINALS))
def test_any_text_gives_samples_or_a_clear_error(tmp_path, content):
    assert_samples_or_clear_error(save(tmp_path, content))


@settings(shares_folder, max_examples=4)
@given(content=damaged([SPELLINGS["workbook"], SPELLINGS["parquet"], SPELLINGS["old workbook"]]))
def test_a_damaged_binary_file_gives_samples_or_a_clear_error(tmp_path, content):
    assert_samples_or_clear_error(save(tmp_path, content))


def zip_bomb():
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<a>" * 10_000_000)
    return file.getvalue()


def vast_sheet():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(table().encode() + b"0,0,0\n" * 4_000_000), "over 400 times"),
        (zip_bomb, "over 400 times"),
        (
            lambda: parquet(pl.select(**{name: pl.repeat(1, 5_000_000, dtype=pl.Int8) for name in HEADER})),
            "400",
        ),
        (lambda: parquet(pl.select(time_s=pl.int_range(6000), cell_voltages=pl.lit([1] * 1000))), "400"),
        (lambda: ",".join(HEADER) + "," * 4000 + "\n0,1,3.7" + "\n" * 1_000_000, "almost all empty rows"),
        (lambda: np.random.default_rng(0).bytes(100_000), "neither text nor"),
        (vast_sheet, "too large to open"),
        (lambda: b"[" * 3_000_000, "a line has over 130,000"),
        (lambda: gzip.compress(table().encode())[:-9], "cut short"),
        (lambda: "time_s,current_a,voltage_v\n" + "0,1,3.7\n" * 120_000, "share one time"),
        (
            lambda: "time,cell,i,v\n" + "".join(f"0,{cell},1,3.7\n" for cell in range(1001)),
            "over 1,000 cells",
        ),
    ],
)
def test_oversize_input_is_refused_at_a_stated_limit(tmp_path, make, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, make())


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_rows_in_any_order_stream_in_small_rising_pieces(tmp_path, monkeypatch, order):
    monkeypatch.setattr(text, "_MAX_ROWS_PER_BLOCK", 700)
    monkeypatch.setattr(sorting, "_VALUES_PER_WINDOW", 1500)
    random = np.random.default_rng(0)
    rows = np.column_stack([np.sort(random.integers(0, 4000, 6000)), random.uniform(3, 4, (6000, 2)).round(3)])
    written = {"rising": rows, "falling": rows[::-1], "shuffled": random.permutation(rows)}[order]
    pl.DataFrame(written, ["time_s", "current_a", "voltage_v"]).write_csv(tmp_path / "log")
    done = []
    pieces = list(stream_log(tmp_path / "log", progress=done.append))
    assert max(map(len, pieces)) < 1500
    assert np.all(np.diff(np.concatenate([piece.time_s for piece in pieces])) > 0)
    assert_same(merge(pieces), merge([Samples(rows[:, 0], rows[:, 1:2], rows[:, 2:], rows[:, 3:])]))
    assert done == sorted(done) and done[-1] == 1
