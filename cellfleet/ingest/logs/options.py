"""What a user can say about a log. The same names serve as flags, mapping-file keys and query parameters."""

import codecs
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Field, field_validator

from cellfleet.estimators.core.spec import MAX_CELLS, Checked

MAX_DBC_CHARS = 10_000_000


class SignalOptions(Checked):
    """Which readings are the battery's, in a log or on a live bus. Whatever is left out is found by its name."""

    model_config = ConfigDict(str_min_length=1, str_max_length=20_000)

    current: str | None = Field(None, description="The current column or CAN signal, or a column for each cell.")
    voltage: str | None = Field(None, description="The cell voltage columns or signals: names with commas, or 'U*'.")
    temperature: str | None = Field(None, description="The temperatures, likewise; or 'none'.")
    pack_voltage: str | None = Field(None, description="The whole pack's voltage, where not every cell is given.")
    cell_min: str | None = Field(None, description="The lowest cell's voltage, beside it.")
    cell_max: str | None = Field(None, description="The highest cell's voltage, beside it.")
    cells: int | None = Field(None, ge=1, le=MAX_CELLS, description="The count of cells in series.")
    cell_column: str | None = Field(None, description="The column or signal that names the cell, in a row per cell.")
    where: str | None = Field(None, description="Read only such rows or frames: DeviceName=LEFT, or Page>2.")
    current_unit: Literal["A", "mA", "uA", "kA", "gbt32960"] | None = Field(
        None, description="gbt32960 is 0.1 A with an offset of 1000 A."
    )
    voltage_unit: Literal["V", "mV", "uV"] | None = Field(None, description="Of the cell voltages.")
    temperature_unit: Literal["C", "F", "K", "C+40"] | None = Field(None, description="C+40 is Celsius with 40 added.")
    positive: Literal["charge", "discharge"] | None = Field(
        None, description="What a positive current in the file means."
    )
    dbc: str | None = Field(None, max_length=MAX_DBC_CHARS, description="For CAN frames: the text of their DBC.")
    current_offset_a: float | None = Field(
        None, ge=-100_000, le=100_000, description="For CAN frames: added to the current as the DBC gives it."
    )
    first_cell: int | None = Field(None, ge=0, le=1, description="For CAN frames that carry a cell's number: 0 or 1.")

    @field_validator("where")
    @classmethod
    def _a_condition(cls, words: str | None) -> str | None:
        if words is not None:
            from cellfleet.ingest.logs.conditions import Condition  # needs polars, which a gateway may lack

            Condition.parse(words)
        return words


class LogOptions(SignalOptions):
    """Whatever is left out is found from the file."""

    time: str | None = Field(None, description="The time column: its name, or #N for the Nth.")
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d", "excel"] | None = Field(
        None, description="Of times that are plain numbers."
    )
    timezone: str | None = Field(None, description="Of dates that name none: Europe/Berlin, or +08:00.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="Settles dates like 01/02/24.")
    start: datetime | None = Field(
        None, description="When time 0 was, in a log of elapsed times: 2025-03-01T08:00:00Z."
    )
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, description="Of a text file: cp1252, shift_jis, ...")
    sheet: str | None = Field(None, description="The sheet of a workbook.")

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None and fixed_offset_s(name) is None:
            try:
                ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError("not a time zone such as Europe/Berlin or +08:00") from None
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                b"    ".decode(name, "replace")
                codecs.getincrementaldecoder(name)
        except (LookupError, ValueError):
            raise ValueError("not a text encoding such as cp1252 or shift_jis") from None
        return name


def fixed_offset_s(zone: str) -> float | None:
    """The seconds east of UTC, if the zone is written as an offset."""
    try:
        offset = datetime.strptime(zone, "%z").utcoffset()
    except ValueError:
        return None
    return None if offset is None else offset.total_seconds()


def dbc_text(content: bytes) -> str:
    try:
        return content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except ValueError:
        return content.decode("cp1252", "replace")
