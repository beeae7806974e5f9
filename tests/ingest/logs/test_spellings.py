"""A file as people save it gives the same samples as a clean one."""

import gzip
import io
import os
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import read_log, sources, text
from tests.ingest.logs.sample import EXPECTED, HEADER, ROWS, assert_same, read, save, summarise, table

CLEAN = table()


def with_values(change, **options):
    return table([HEADER, *([change(value) if value else "" for value in row] for row in ROWS)], **options)


def with_header(header):
    return table([header.split(","), *ROWS])


def workbook(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


NUMBERS = [[float(value) if value else None for value in row] for row in ROWS]
SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": table(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "shift-jis": with_header("時間(s),電流(A),セル1電圧(V),セル2電圧(V),温度(℃)").encode("shift_jis"),
    "gbk": with_header("测试时间(s),电流(A),单体电压1(V),单体电压2(V),温度(℃)").encode("gbk"),
    "cp1252": with_header("Zeit [s],Strom [A],U1 [V],U2 [V],Temperatur [°C]").encode("cp1252"),
    "old mac line ends": table(end="\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": with_values(lambda value: value.replace(".", ","), delimiter=";"),
    "quoted decimal commas": with_values(lambda value: f'"{value.replace(".", ",")}"'),
    "thousands": with_values(lambda value: f'"{float(value):,}"'),
    "thousands with spaces": with_values(lambda value: f"{float(value):_}".replace("_", "\u202f")),
    "exponents": with_values(lambda value: f"{float(value):E}"),
    "typographic minus": with_values(lambda value: value.replace("-", "−")),
    "accountant's minus": with_values(lambda value: f"({value[1:]})" if "-" in value else value),
    "full-width digits": with_values(lambda value: value.replace("3", "３")),
    "padding": table(delimiter=" , "),
    "aligned with spaces": table([HEADER, *([value or "NaN" for value in row] for row in ROWS)], "   "),
    "units in the values": CLEAN.replace("3.912", "3.912 V").replace("24.5", "24.5°C"),
    "case and words": with_header("TIME S, Current (A) ,Cell 1 [V],CELL 2 / V,Temp 1 degC"),
    "titles": 'sep=,\nA "test",of 2024,\n\n' + CLEAN,
    "unit row": table([["Time", "Current", "V1", "V2", "Temp"], ["s", "[A]", "V", "(V)", "°C"], *ROWS]),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "ragged rows": table([[*HEADER, "note", "more"], ROWS[0], [*ROWS[1], "a", "b", "c"], [*ROWS[2], ""]]),
    "notes with line breaks": table([["note", *HEADER], *(['"a,\nb ""c"""', *row] for row in ROWS)]),
    "stray quotes": table([["note", *HEADER], *(['5" pipe', *row] for row in ROWS)]),
    "repeated header and a footer": table([HEADER, ROWS[0], HEADER, *ROWS[1:], ["Total", "7"]]),
    "reversed rows and columns": table([row[::-1] for row in [HEADER, *ROWS[::-1]]]),
    "totals": table([["note", *HEADER], *(["", *row] for row in ROWS), ["Total", "4.5", "1", "11.7"]]),
    "saved twice over": CLEAN + CLEAN,
    "words for missing": CLEAN.replace(",,", ",#N/A,"),
    "workbook": workbook({"About": [["A test"]], "Data": [[], ["Title"], HEADER, *NUMBERS]}),
    "old workbook": Path(__file__).with_name("sample.xls").read_bytes(),
    "parquet": parquet(pl.DataFrame(NUMBERS, HEADER, orient="row").cast(pl.Float32)),
    "parquet with lists": parquet(
        pl.DataFrame(NUMBERS, HEADER, orient="row").select(
            (pl.col("time_s") * 1000).cast(pl.Duration("ms")).alias("time"),
            "current_a",
            pl.concat_list("^cell.*$").alias("voltage_v"),
            "temp_1_c",
        )
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_clean_samples(tmp_path, spelling):
    assert_same(read(tmp_path, SPELLINGS[spelling]), EXPECTED)


@pytest.mark.parametrize("spelling", ["utf-16 with tabs", "notes with line breaks", "decimal commas"])
def test_the_edges_of_chunks_and_blocks_change_nothing(tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(sources, "CHUNK_BYTES", 7)
    monkeypatch.setattr(text, "_MAX_ROWS_PER_BLOCK", 1)
    assert_same(read(tmp_path, SPELLINGS[spelling]), EXPECTED)


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert_same(read_log(pipe), EXPECTED)


def test_what_is_left_out_is_counted_with_its_row(tmp_path):
    content = table([HEADER, ROWS[0], [], ["oops", "1"], ["2", "about 3", "3.9", "3.9", "20"], *ROWS[1:]])
    skipped = summarise(tmp_path, content).skipped
    assert [(each.count, each.first_row, each.example) for each in skipped] == [
        (1, 4, "oops"),
        (1, 5, "about 3"),
    ]


def test_a_comma_that_could_mark_thousands_is_not_guessed(tmp_path):
    content = "time_s;current_a;Voltage (mV)\n0;1,250;3912\n1;2;3913\n"
    with pytest.raises(InputError, match=r"'1,250'.*--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal="comma").current_a[0, 0] == 1.25
    assert read(tmp_path, content, decimal="point").current_a[0, 0] == 1250


def test_decimal_commas_between_commas_are_refused(tmp_path):
    with pytest.raises(InputError, match="more fields than the header"):
        read(tmp_path, with_values(lambda value: value.replace(".", ",")))


def dated(*dates, header="Date Time"):
    return table([[header, "current_a", "voltage_v"], *([date, "1", "3.7"] for date in dates)], ";")


MOMENT_S = datetime(2024, 1, 31, 14, 5, 9, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "date",
    [
        *("2024-01-31T14:05:09Z", "2024-01-31 22:05:09+08:00", "2024-01-31T09:05:09.000-0500"),
        *("2024/1/31 14:05:09", "31.01.2024 14:05:09", "31.01.24 14:05:09,0", "31/01/2024 14:05:09"),
        *("1/31/2024 2:05:09 PM", "01/31/24 14:05:09", "31 Jan 2024 14:05:09", "31-JAN-24 14:05:09"),
        *("January 31, 2024, 2:05:09 p.m.", "Wed, 31 Jan 2024 14:05:09 GMT", "2024年1月31日 下午2:05:09"),
        *("20240131140509", "20240131T140509Z", "45322.58690972", "1706709909", "1706709909000"),
    ],
)
def test_each_spelling_of_a_date_gives_the_same_time(tmp_path, date):
    assert read(tmp_path, dated(date)).time_s.tolist() == [MOMENT_S]


def test_a_day_and_a_time_of_day_are_joined(tmp_path):
    assert read(tmp_path, dated("31/01/2024;14:05:09", header="Date;Time")).time_s.tolist() == [MOMENT_S]


def test_day_first_dates_need_a_flag_unless_some_row_shows_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_MAX_ROWS_PER_BLOCK", 1)
    with pytest.raises(InputError, match=r"'01/02/2024 00:00'.*--date-order dmy or --date-order mdy"):
        read(tmp_path, dated("01/02/2024 00:00"))
    first_of_february_s = datetime(2024, 2, 1, tzinfo=UTC).timestamp()
    assert read(tmp_path, dated("01/02/2024 00:00"), date_order="dmy").time_s[0] == first_of_february_s
    assert read(tmp_path, dated("01/02/2024", "02/02/2024", "13/02/2024")).time_s[0] == first_of_february_s


def test_dates_in_mixed_orders_are_refused(tmp_path):
    with pytest.raises(InputError, match="mix day-first and month-first"):
        read(tmp_path, dated("13/02/2024", "02/14/2024"))


def test_the_hour_that_repeats_when_summer_time_ends_stays_in_order(tmp_path):
    clocks = ("01:45", "02:15", "02:45", "02:15", "02:45", "03:15")
    samples = read(tmp_path, dated(*(f"2024-10-27 {clock}" for clock in clocks)), timezone="Europe/Berlin")
    assert samples.time_s[0] == datetime(2024, 10, 26, 23, 45, tzinfo=UTC).timestamp()
    assert np.diff(samples.time_s).tolist() == [1800] * 5


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (("23:59:59", "00:00:01"), [86399, 86401]),
        (("59:59.5", "00:00.5"), [3599.5, 3600.5]),
        (("29:20:19.688", "129:00:00"), [105619.688, 464400]),
        (("0 days 00:00:01", "1d 02:00:00", "2.00:00:00,5"), [1, 93600, 172800.5]),
    ],
)
def test_durations_and_times_of_day_become_seconds(tmp_path, times, seconds):
    assert read(tmp_path, dated(*times, header="Time")).time_s.tolist() == seconds


def test_a_time_that_may_start_with_hours_or_minutes_needs_a_flag(tmp_path):
    content = dated("12:05", "12:06", header="Time")
    with pytest.raises(InputError, match="--time-unit h or --time-unit min"):
        read(tmp_path, content)
    assert read(tmp_path, content, time_unit="h").time_s.tolist() == [43500, 43560]
    assert read(tmp_path, content, time_unit="min").time_s.tolist() == [725, 726]


def test_a_workbook_may_hold_durations_as_such(tmp_path):
    seconds = [1.5, 105619.688, 58 * 86400]
    rows = [["Prog Time", "Current", "Voltage"], *([timedelta(seconds=each), 1, 3.7] for each in seconds)]
    assert read(tmp_path, workbook({"Data": rows})).time_s.tolist() == seconds


def test_sheets_that_continue_are_joined_and_rivals_need_a_choice(tmp_path):
    first, second = [HEADER, NUMBERS[0]], [HEADER, *NUMBERS[1:]]
    continued = workbook({"Channel_1_1": first, "Channel_1_2": second, "Statistics_1": [HEADER, [9] * 5]})
    assert_same(read(tmp_path, continued), EXPECTED)
    rivals = save(tmp_path, workbook({"Channel_1": first, "Channel_2": second})).read_bytes()
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path, rivals)
    assert_same(read(tmp_path, rivals, sheet="channel_2"), EXPECTED[1:])
