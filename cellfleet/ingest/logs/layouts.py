"""The layouts that we know by their headers, and what each leaves unsaid."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Literal

from cellfleet.ingest.logs.columns import Column


@dataclass(frozen=True, slots=True)
class Layout:
    name: str
    marks: tuple[str, ...] = ()  # each pattern matches the name of some column
    positive: Literal["charge", "discharge"] | None = "charge"
    timezone: str | None = None
    usual_date_order: Literal["mdy"] | None = None  # only ever used to place a test on the clock
    tester: bool = False
    usual_units: bool = True  # a column that states no unit is in A, V or °C
    polled: bool = False  # each value comes by itself, from a device whose sign only the voltage can show
    on_change: bool = False  # a current holds until the next one is written
    time_of_day: bool = False  # its seconds count from midnight, and only the file's name has the day


LEAFSPY = Layout("LeafSpy", ("cp1", "cp2", "pack"), "discharge")
GBT32960 = Layout(
    "GB/T 32960 table",
    ("(?:bmsbattery|total|sum|t)current|总电流|可充电储能装置电流|(?:chan\\d+)?vehbmspackcrnt",),
    "discharge",
    timezone="+08:00",
)
_tester = partial(Layout, usual_date_order="mdy", tester=True)
ARBIN = _tester("Arbin", ("testtime", "datapoint|stepindex|cycleindex", "datetime|steptime"))
DIGATRON = _tester("Digatron", ("progr?time|program(?:time|duration)|programmdauer|progzeit",))
MACCOR = _tester("Maccor", ("rec|cyc", "testtime|test"), usual_units=False)
NEWARE = _tester(
    "Neware",
    (
        "datapoint|record(?:id|index|(?:serial)?number)?",
        "(?:cumulative|total|relative|real|absolute)time|steptype|step(?:id|index)",
    ),
)
BIOLOGIC = _tester("BioLogic", ("ecell|ewe|ewemean|eweece", "time"))
NOVONIX = _tester("Novonix", ("runtime", "potential"))
PEC = _tester("PEC", ("test", "totaltime", "rack|shelf|position|cellid"))
CAR_SCANNER = Layout("Car Scanner", positive="discharge", usual_units=False, polled=True, time_of_day=True)
HOME_ASSISTANT = Layout("Home Assistant", positive=None, usual_units=False, polled=True, on_change=True)
ROW_PER_READING = Layout("a row per reading", positive=None, usual_units=False, polled=True)
CAN = Layout("CAN frames", positive=None, polled=True)
BDF = Layout("Battery Data Format")
OWN = Layout("cellfleet")
UNKNOWN = Layout("other", positive=None, usual_units=False)

_LEAFSPY_START = (
    "Date/Time,Lat,Long,Elv,Speed,Gids,SOC,AHr,Pack Volts,Pack Amps,Max CP mV,Min CP mV,Avg CP mV,CP mV Diff,"
    "Judgment Value"
)
_LEAFSPY_HEADER = [
    *_LEAFSPY_START.split(","),
    *(f"Pack T{probe} {unit}" for probe in range(1, 5) for unit in "FC"),
    *(f"CP{cell}" for cell in range(1, 97)),
    *[""] * 15,
    "epoch time",
]


def recognise(columns: list[Column]) -> Layout:
    headers = {re.sub(r"\s+", "", column.header.lower()) for column in columns}
    if headers & {"current_a", "cell_001_a"}:
        return OWN
    if headers & {"testtime/s", "testtime/ms", "test_time_second", "test_time_millisecond"}:
        return BDF
    if any(each.name == "time" for each in columns) and any(
        re.match(r"\[[\w .-]{2,20}\] \w", each.header) for each in columns
    ):
        return CAR_SCANNER
    for layout in (LEAFSPY, GBT32960, MACCOR, ARBIN, DIGATRON, NEWARE, BIOLOGIC, NOVONIX, PEC):
        if all(any(re.fullmatch(mark, column.name) for column in columns) for mark in layout.marks):
            return layout
    return UNKNOWN


def missing_leafspy_header(row: list[str]) -> list[str] | None:
    """LeafSpy starts some files without a header. Its rows are known by 96 cells in their usual place."""
    first, last = _LEAFSPY_HEADER.index("CP1"), _LEAFSPY_HEADER.index("CP96")
    cells = row[first : last + 1]
    if len(cells) < 96 or ":" not in row[0] or not all(re.fullmatch(r"-?[2-4]\d{3}", mv) for mv in cells):
        return None
    has_epoch = len(row) >= len(_LEAFSPY_HEADER) and re.match(r"\d{10}\b", row[len(_LEAFSPY_HEADER) - 1])
    return _LEAFSPY_HEADER if has_epoch else _LEAFSPY_HEADER[: last + 1]
