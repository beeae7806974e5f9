"""Candidates as CSV and XLSX. What users typed stays text in both."""

import tempfile
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import IO

import xlsxwriter

from cellfleet.app.services import csv_files
from cellfleet.app.services.reuse.candidates import FIGURES, Item
from cellfleet.estimators.reuse.grading import NOTICE
from cellfleet.estimators.reuse.policy import Policy

COLUMNS = (
    *("pack", "cell", "cell_id", "serial", "module", "fleet", "chemistry", "time", "grade", "decision", "allotted_to"),
    *FIGURES,
    *("reasons", "tests"),
)
_PIECE_BYTES = 1 << 16


def _values(item: Item) -> list[object]:
    return [" ".join(value) if isinstance(value := item[name], list) else value for name in COLUMNS]


def as_csv(batches: Iterable[list[Item]], policy_name: str) -> Iterator[bytes]:
    rows = ([[*_values(item), policy_name] for item in batch] for batch in batches)
    return csv_files.pieces((*COLUMNS, "policy"), rows)


def as_xlsx(batches: Iterable[list[Item]], policy_name: str, policy: Policy) -> Iterator[bytes]:
    with tempfile.TemporaryFile() as file:
        _write_workbook(file, batches, policy_name, policy)
        file.seek(0)
        while piece := file.read(_PIECE_BYTES):
            yield piece


def _write_workbook(file: IO[bytes], batches: Iterable[list[Item]], policy_name: str, policy: Policy) -> None:
    with xlsxwriter.Workbook(file, {"constant_memory": True, "remove_timezone": True}) as book:
        bold, dated = book.add_format({"bold": True}), book.add_format({"num_format": "yyyy-mm-dd hh:mm"})
        sheet, row = book.add_worksheet("Candidates"), 0
        for column, name in enumerate(COLUMNS):
            sheet.set_column(column, column, 22 if name in ("cell_id", "time") else max(12, len(name) + 4))
            sheet.write_string(0, column, name, bold)
        for row, item in enumerate((item for batch in batches for item in batch), 1):
            # The general `write` would take "{=...}" for a formula, whatever the workbook's options.
            for column, value in enumerate(_values(item)):
                if isinstance(value, str):
                    sheet.write_string(row, column, value)
                elif isinstance(value, datetime):
                    sheet.write_datetime(row, column, value, dated)
                elif value is not None:
                    sheet.write_number(row, column, value)
        sheet.freeze_panes(1, 2)
        sheet.autofilter(0, 0, row, len(COLUMNS) - 1)
        about = book.add_worksheet("Policy")
        about.set_column(0, 0, 32)
        for row, (name, setting) in enumerate({"notice": NOTICE, "policy": policy_name, **dict(policy)}.items()):
            about.write_string(row, 0, name, bold)
            about.write_string(row, 1, ", ".join(setting) if isinstance(setting, tuple) else str(setting))
