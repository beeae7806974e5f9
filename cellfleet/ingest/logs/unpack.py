"""Rewrites a binary file as text: tables as CSV, and CAN frames as candump does. It runs as a process of its own.

The native readers trust the sizes that a file declares, and abort when one is absurd. Here that ends
only this process, within the limits that it sets for itself.

Usage: unpack.py excel|parquet|nda|ndax|blf|mf4 FILE FOLDER MAX_OUTPUT_BYTES. Prints the tables' names as JSON.
"""

import json
import resource
import struct
import sys
import zlib
from pathlib import Path

import polars as pl

TOO_LARGE = 3  # exit status

_BASE_MEMORY_BYTES = 1_500_000_000
_MEMORY_PER_FILE_BYTE = 60
_LISTED_VALUE_BYTES = 4  # as text: "3.9 " is the shortest that a voltage gets


def _limit_resources(file_bytes: int, max_output_bytes: int) -> None:
    for kind, wanted in (
        (resource.RLIMIT_DATA, _BASE_MEMORY_BYTES + _MEMORY_PER_FILE_BYTE * file_bytes),
        (resource.RLIMIT_FSIZE, max_output_bytes),
        (resource.RLIMIT_CPU, 30 + file_bytes // 100_000),
        (resource.RLIMIT_CORE, 0),
    ):
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (wanted if hard == resource.RLIM_INFINITY else min(wanted, hard), hard))


def _unpack_workbook(path: Path, folder: Path) -> list[str]:
    import fastexcel

    workbook = fastexcel.read_excel(path.read_bytes())
    for index in range(len(workbook.sheet_names)):
        sheet = workbook.load_sheet(index, header_row=None, skip_rows=0, dtypes="string")
        sheet.to_polars().write_csv(folder / f"{index}.csv", include_header=False)
    return workbook.sheet_names


def _unpack_neware(path: Path, folder: Path, suffix: str) -> list[str]:
    import fastnda

    (named := folder / f"test.{suffix}").symlink_to(path)  # the library goes by the suffix
    table = fastnda.read(named, cycle_mode="raw")
    headers = {"index": "DataPoint", "step_index": "Step Index", "total_time_s": "Total Time (s)"}
    headers |= {"unix_time_s": "Unix Time (s)", "current_mA": "Current (mA)", "voltage_V": "Voltage (V)"}
    probes = [name for name in table.columns if name.startswith("aux") and name.endswith("temperature_degC")]
    headers |= {name: f"T{number} (degC)" for number, name in enumerate(probes, 1)}
    table.select(pl.col(name).alias(headers[name]) for name in headers if name in table).write_csv(folder / "0.csv")
    return [""]


def _unpack_frames(path: Path, folder: Path, kind: str) -> list[str]:
    import can

    with (can.BLFReader if kind == "blf" else can.MF4Reader)(path) as frames, (folder / "0.csv").open("w") as text:
        try:
            for frame in frames:
                if not (frame.is_error_frame or frame.is_remote_frame):
                    text.write(f"({frame.timestamp:.6f}) {frame.channel} {frame.arbitration_id:X}#{frame.data.hex()}\n")
        except (can.io.blf.BLFParseError, struct.error, zlib.error):  # as when a logger loses its power
            text.write("the rest of the file is damaged\n")
    return [""]


def _unpack_parquet(path: Path, folder: Path, max_output_bytes: int) -> list[str]:
    table = pl.scan_parquet(path, glob=False, hive_partitioning=False, low_memory=True)
    schema = table.collect_schema()
    if 2 * table.select(pl.len()).collect().item() * len(schema) > max_output_bytes:
        sys.exit(TOO_LARGE)
    if _LISTED_VALUE_BYTES * _count_listed_values(table, schema) > max_output_bytes:
        sys.exit(TOO_LARGE)
    columns = [_as_text(pl.nth(index), kind) for index, kind in enumerate(schema.dtypes())]
    table.select(column for column in columns if column is not None).sink_csv(folder / "0.csv")
    return [""]


def _count_listed_values(table: pl.LazyFrame, schema: pl.Schema) -> int:
    """Counting is some fifty times quicker than writing them out."""
    counts = [
        (pl.nth(index).arr.len() if isinstance(kind, pl.Array) else pl.nth(index).list.len()).cast(pl.Int64).sum()
        for index, kind in enumerate(schema.dtypes())
        if _lists_numbers(kind)
    ]
    return int(sum(table.select(counts).collect(engine="streaming").row(0))) if counts else 0


def _lists_numbers(kind: pl.DataType) -> bool:
    return isinstance(kind, pl.List | pl.Array) and kind.inner.is_numeric()


def _as_text(column: pl.Expr, kind: pl.DataType) -> pl.Expr | None:
    if isinstance(kind, pl.Duration):
        return column.dt.total_microseconds().cast(pl.String) + " us"
    if _lists_numbers(kind):
        return column.cast(pl.List(pl.String)).list.eval(pl.element().fill_null("nan")).list.join(" ")
    return None if kind.is_nested() or kind == pl.Binary else column


def _main(kind: str, path: Path, folder: Path, max_output_bytes: int) -> None:
    _limit_resources(path.stat().st_size, max_output_bytes)
    if kind == "excel":
        print(json.dumps(_unpack_workbook(path, folder)))
    elif kind in ("blf", "mf4"):
        print(json.dumps(_unpack_frames(path, folder, kind)))
    elif kind in ("nda", "ndax"):
        print(json.dumps(_unpack_neware(path, folder, kind)))
    else:
        print(json.dumps(_unpack_parquet(path, folder, max_output_bytes)))


if __name__ == "__main__":
    _main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]))
