"""Splits delimited text into rows and fields, a block at a time."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs.sources import Source

MAX_LINE_CHARS = 130_000
HEAD_ROWS = 300
MAX_PREAMBLE_LINES = 100_000

_FIELDS_PER_BLOCK = 300_000
_MAX_ROWS_PER_BLOCK = 50_000
# A short row costs as much as a full one, so a wide header over empty rows could take for ever.
_FIELDS_PER_CHARACTER, _FREE_FIELDS = 10, 5_000_000
_SPACES = " "
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", _SPACES: "spaces"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949", "cp1251", "big5")


@dataclass(frozen=True, slots=True)
class Block:
    first_row: int  # counted from 1, as an editor or a spreadsheet shows it
    fields: pl.DataFrame  # text, in columns named "0", "1", ...; null where empty
    done: float


class Preamble(NamedTuple):
    """Lines above the table whose end the file marks. They may be many, and hold anything."""

    lines: int = 0
    started: str = ""  # when the test began, as written


@dataclass(frozen=True, slots=True)
class Table:
    """One way to read a source, with the first rows that it gives."""

    source: Source
    encoding: str
    delimiter: str
    head: list[list[str]]
    preamble: Preamble

    @property
    def is_spread(self) -> bool:
        """Its columns were made from a row per reading."""
        return False

    @property
    def description(self) -> str:
        if self.source.unpacked:
            return self.source.format
        return f"{self.source.format}, {self.encoding}, separated by {_DELIMITERS[self.delimiter]}"

    def examples(self, first: Block) -> Block:
        """Values of the first block's columns, to tell their units and decimal mark by."""
        return first

    def blocks(self, skipped_rows: int, columns: list[int]) -> Iterator[Block]:
        lines = Lines(self.source, self.encoding)
        rest = islice(lines, self.preamble.lines, None)
        for _ in islice(_records(rest, self.delimiter), skipped_rows):
            pass
        columns, row = sorted(set(columns)), self.preamble.lines + skipped_rows + 1
        longest = max(sum(map(len, fields)) for fields in self.head)
        rows = min(_MAX_ROWS_PER_BLOCK, _FIELDS_PER_BLOCK // max(columns[-1] + 1, longest // 6))
        room = _FREE_FIELDS
        while batch := _take(rest, rows):
            fields = self._split(batch, rest, columns)
            room += _FIELDS_PER_CHARACTER * sum(map(len, batch)) - len(fields) * (columns[-1] + 1)
            if room < 0:
                raise InputError(f"by row {row:,} it is almost all empty rows: remove them")
            yield Block(row, fields, lines.done)
            row += len(fields)

    def _split(self, batch: list[str], rest: Iterator[str], columns: list[int]) -> pl.DataFrame:
        text = "\n".join(batch)
        schema = {str(index): pl.String for index in range(columns[-1] + 1)}
        if '"' not in text and self.delimiter != _SPACES:
            # The made-up header fixes the count of columns, however ragged the rows are.
            content = f"{self.delimiter.join(schema)}\n{text}\n".encode(errors="replace")
            return pl.read_csv(
                content,
                separator=self.delimiter,
                infer_schema=False,
                columns=columns,
                quote_char=None,
                truncate_ragged_lines=True,
            )
        # Slower, but it forgives stray quotes, and follows a quoted line break into the next lines.
        records = list(islice(_records(chain(batch, rest), self.delimiter), len(batch)))
        by_column = {
            str(index): [record[index] or None if index < len(record) else None for record in records]
            for index in columns
        }
        return pl.DataFrame(by_column, schema=dict.fromkeys(by_column, pl.String))


def readings_of(source: Source, encoding: str | None) -> Iterator[list[Table]]:
    """For each likely delimiter, the table under each likely encoding."""
    encodings = encodings_of(source, encoding)
    preamble = _preamble(iter(Lines(source, encodings[0])))
    heads = {name: _take(islice(Lines(source, name), preamble.lines, None), HEAD_ROWS) for name in encodings}
    for delimiter in [","] if source.unpacked or _is_padded_with_tabs(heads[encodings[0]]) else _DELIMITERS:
        if delimiter == "," or any(delimiter in line for line in heads[encodings[0]]):
            yield [Table(source, name, delimiter, _head(lines, delimiter), preamble) for name, lines in heads.items()]


def _is_padded_with_tabs(lines: list[str]) -> bool:
    """Neware puts a tab in each field between its commas, so that spreadsheets take it as text."""
    text = "\n".join(lines)
    return 2 * len(re.findall(r',"?\t|\t"?,(?!\d)', text)) > text.count("\t") > 0


def encodings_of(source: Source, encoding: str | None) -> list[str]:
    """The likely ones, the likeliest first."""
    start = next(source.chunks(), (b"", 0.0))[0]
    encodings = ["utf-8"] if source.unpacked else [encoding] if encoding else _encodings(start)
    sample = start[:4000].decode(encodings[0], "replace")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample)) > 2 + len(sample) / 50:
        raise InputError("it is neither text nor a workbook nor Parquet: export it as CSV")
    return encodings


def _preamble(lines: Iterator[str]) -> Preamble:
    """BioLogic counts the lines of its settings, and Novonix ends its own with [Data]."""
    first, second = next(lines, ""), next(lines, "")
    if counted := re.match(r"(?i)\W*nb header lines\s*:\s*([0-9]{1,5})\b", second):
        count, started = max(2, int(counted[1]) - 1), ""
        for line in islice(lines, count - 2):
            if stated := re.match(r"(?i)\W*acquisition started on\s*:([^\t;]{1,40})", line):
                started = stated[1].strip()
        # The header is the last of the counted lines, unless the file has been edited.
        if "time/" in next(lines, "").lower():
            return Preamble(count, started)
    elif re.match(r"(?i)\W*\[summary\]", first):
        for count, line in enumerate(islice(lines, MAX_PREAMBLE_LINES), 3):
            if re.match(r"(?i)\W{0,3}\[data\]", line):
                return Preamble(count)
    return Preamble()


def _encodings(start: bytes) -> list[str]:
    """Digits read alike in every code page, so the column names get the last word on which it is."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return [name]
    even_nulls, odd_nulls = start[:2000:2].count(0), start[1:2000:2].count(0)
    if abs(even_nulls - odd_nulls) > len(start[:2000]) / 4:
        return ["utf-16-be" if even_nulls > odd_nulls else "utf-16-le"]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        import charset_normalizer

        best = charset_normalizer.from_bytes(start[:20_000], cp_isolation=list(_CODE_PAGES)).best()
        return list(dict.fromkeys([*([best.encoding] if best else []), *_CODE_PAGES, "utf-8"]))
    return ["utf-8"]


class Lines:
    """A source's lines, whatever ends them."""

    def __init__(self, source: Source, encoding: str) -> None:
        self.done = 0.0
        self._source, self._encoding = source, encoding

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self._batches())

    def _batches(self) -> Iterator[list[str]]:
        decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        unfinished = ""
        for chunk, done in self._source.chunks():
            self.done = done
            try:
                text = unfinished + decoder.decode(chunk)
            except UnicodeError as error:
                raise InputError(f"it is not in {self._encoding}: {error}") from None
            held = "\r" if text.endswith("\r") else ""  # its line feed may be in the next chunk
            text = text.removesuffix(held).replace("\0", "").replace("\ufeff", "")
            lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
            if max(map(len, lines)) > MAX_LINE_CHARS:
                raise InputError(f"it is not a table: a line has over {MAX_LINE_CHARS:,} characters")
            unfinished = lines.pop() + held
            yield lines
        if unfinished:
            yield [unfinished.removesuffix("\r")]


def _take(lines: Iterator[str], count: int) -> list[str]:
    """The next lines, but fewer if they are very long."""
    taken: list[str] = []
    characters = 0
    while len(taken) < count and characters < 16 * _FIELDS_PER_BLOCK:
        some = list(islice(lines, min(100, count - len(taken))))
        if not some:
            break
        taken += some
        characters += sum(map(len, some))
    return taken


def _head(lines: list[str], delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    # The head may end inside a quote. If the file does too, reading it will say so.
    with suppress(InputError):
        rows.extend(_records(iter(lines), delimiter))
    return rows


def _records(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == _SPACES:
        lines = (re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", line.strip()) for line in lines)
    end = "\0"  # no line holds one, so it shows up in a field only if a quote was left open
    reader = csv.reader(chain(lines, [end]), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            if record == [end]:
                return
            if record and record[-1].endswith(end):
                raise csv.Error
            yield record
    except csv.Error:
        raise InputError('a field opens with a quotation mark (") that is never closed') from None
