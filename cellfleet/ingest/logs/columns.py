"""What a column's header says, and which columns a user's words or our vocabulary pick."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, PACK_VOLTAGE
from cellfleet.ingest.logs.units import UNITS, Quantity, plain, unit_named

_MAX_HEADER_CHARS = 120
_MAX_WILDCARDS = 20


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    header: str  # as written
    name: str  # its letters and digits in lower case, without the unit
    unit: str | None

    @property
    def key(self) -> str:
        """Its name in a block."""
        return str(self.index)

    @property
    def label(self) -> str:
        return self.header or f"#{self.index + 1}"


def parse_header(index: int, header: str) -> Column:
    header = header.strip()[:_MAX_HEADER_CHARS]
    text = plain(header)
    for match in (
        *re.finditer(r"[(\[]([^()\[\]]+)[)\]]", text),
        re.search(r"(?:[ _]in)?(?:[ _]deg)?[ _/#,.-]+([^ _/#,.-]+)$", text),
    ):
        if match and (unit := unit_named(match[1])):
            name = _letters(text[: match.start()] + text[match.end() :])
            if name:
                return Column(index, header, name, unit)
    return Column(index, header, _letters(text), None)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


def _patterns(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(re.compile(pattern) for pattern in patterns)


_TEMPERATURE = "(?:temp|temperature|temperatur|température|温度|온도|температура)"

# In each tuple an earlier pattern wins. A group captures the number of a cell or probe.
ELAPSED = _patterns(
    "(?:test|total|progr?|program|elapsed|run)time|elapsed|programduration|programmdauer|progzeit|总时间|测试时间"
)
DATES = _patterns(
    "(?:epoch|unix)(?:time|timestamp)?",
    "datetime(?:utc)?|timestamp(?:utc)?|timeutc|utc|zeitstempel|日期时间|日時|绝对时间",
    "(?:tbox|terminal|collect|collection|record|data|msg|report|absolute|real)time|yrmodahrmn|(?:数据)?(?:采集|上报)?时间",
    "starttime",
)
TIME = _patterns("time|zeit|uhrzeit|temps|tiempo|時間|時刻|시간|время", "t|seconds")
DAY = _patterns("date|day|datum|日期|日付|날짜|дата")
CELL = _patterns("cell(?:id|no|nr|num|number|index|name)?|zelle|单体(?:编号|序号)")
VEHICLE = _patterns("vin|vid|vehicle(?:id)?|pack(?:id)?|batteryid|车架号|车辆vin")
HOTTEST = _patterns("bmsprobetempmax|maxtemp(?:erature)?(?:value)?|最高温度值?")
SIGNALS: dict[Quantity, tuple[re.Pattern[str], ...]] = {
    "current": _patterns(
        "current|strom|courant|corriente|电流|電流|전류|ток",
        "(?:pack|battery|batt?|cell|bmsbattery|total|sum|t)current|总电流|(?:chan\\d+)?vehbmspackcrnt",
        "currentmeasured|amps|i|可充电储能装置电流",
        r"(?:cell|current|i)(\d+)(?:current)?",
    ),
    "voltage": _patterns(
        r"(?:cell|cp|v|u|[vu]cell|(?:cell)?volt(?:age)?|cellv|zelle|セル|单体(?:电池)?(?:电压)?|电压)(\d+)"
        r"(?:v|volt|voltage|电压|電圧)?|bmscellvoltagem()",
        "cellvolt(?:age)?(?:s|list)?|(?:chan\\d+)?vehbmscellvolt|单体(?:电池)?电压值?(?:列表)?",
        "voltage|spannung|tension|voltaje|电压|電圧|전압|напряжение",
        "(?:battery|batt?|terminal)voltage|voltagemeasured|volts?|v|u",
    ),
    "temperature": _patterns(
        rf"(?:cell|probe|pack|aux|log|surface|module)?(?:{_TEMPERATURE}t?|t|probe|探针温度)(\d+)"
        rf"|(?:cell|probe)(\d+){_TEMPERATURE}|bmsprobetempm()",
        rf"(?:cell|probe|mod|battery|batt?|pack|surface|aux|电池|探针|单体)?{_TEMPERATURE}(?:s|list|measured|值)?(?:列表)?"
        r"|(?:chan\d+)?vehbmscelltemp?|ttemperature",
        rf"(?:ambient|chamber|环境){_TEMPERATURE}|tenv|tamb",
    ),
}

_VOLTAGE = "(?:voltage|volts?|v|u|spannung)"
_OWNER = "(?:bms|hv|hvb|battery|batt?|pack|traction)*"


def _extreme(word: str, chinese: str) -> tuple[re.Pattern[str], ...]:
    cell = "(?:(?:single)?cell|cp|brick|zell(?:en?)?)"
    return _patterns(
        f"{_OWNER}(?:{word}{cell}{_VOLTAGE}|{cell}{word}{_VOLTAGE}|{cell}{_VOLTAGE}{word}|{word}{_VOLTAGE}{cell}"
        f"|{_VOLTAGE}{cell}{word})(?:value)?|{chinese}(?:电池)?单体(?:电池)?电压值?|(?:电池)?单体(?:电池)?(?:电压{chinese}|{chinese}电压)值?",
        f"{_OWNER}(?:{word}{_VOLTAGE}|{_VOLTAGE}{word})(?:value|(?:single)?battery)?|{chinese}电压值?",
    )


TOTALS = {
    PACK_VOLTAGE: _patterns(
        f"{_OWNER}(?:pack|total|sum|stack|hv|hvbattery|bmsbattery|tractionbattery|batterydc|gesamt){_VOLTAGE}"
        f"|{_VOLTAGE}(?:pack|tot|total|sum)|tvolt|总电压|可充电储能装置电压|(?:chan\\d+)?vehbmspackvol(?:t|tage)?"
    ),
    LOWEST_CELL: _extreme("(?:min|minimum|lowest|low)", "最低"),
    HIGHEST_CELL: _extreme("(?:max|maximum|highest|high)", "最高"),
}


def find(columns: list[Column], patterns: tuple[re.Pattern[str], ...], quantity: Quantity | None) -> list[Column]:
    """The columns that the first fruitful pattern matches, unless their unit is of something else."""
    fitting = [each for each in columns if each.unit is None or UNITS[each.unit].quantity == quantity]
    lone: list[Column] = []
    for pattern in patterns:
        # "Pack Amps" and "cell_7_a" say what they hold only by their unit.
        found = [
            each
            for each in fitting
            if pattern.fullmatch(each.name) or (each.unit and pattern.fullmatch(f"{each.name}{quantity}"))
        ]
        if len(found) == 1 and pattern.groups and quantity == "voltage":
            lone = found  # one numbered voltage beside a plain one is an auxiliary channel
        elif found:
            return found
    return lone


def number_in(name: str) -> int | None:
    """The number of a cell or probe. Some fleet tables end the first one's name in M, then count from 1."""
    if name in ("bmscellvoltagem", "bmsprobetempm"):
        return 0
    numbers = re.findall(r"[0-9]{1,9}", name)
    return int(numbers[-1]) if numbers else None


def natural_order(text: str) -> list[tuple[int, str]]:
    """A sort key that puts cell 2 before cell 10."""
    return [(int(digits or -1), rest) for digits, rest in re.findall(r"([0-9]{1,18})|([^0-9]+)", text)]


def by_number(words: str | None) -> bool:
    return words is not None and re.fullmatch(r"(?:#[0-9]{1,5}(?:-#?[0-9]{1,5})?(?:, ?|$))+", words) is not None


def select(columns: list[Column], words: str) -> list[Column]:
    """The columns that a user means by names, wildcards, #N and #N-M; none if any of them is absent."""
    if words.count("*") > _MAX_WILDCARDS:
        raise InputError(f"a choice of columns may hold at most {_MAX_WILDCARDS} wildcards")
    named: dict[str, list[Column]] = {}
    for column in columns:
        named.setdefault(plain(column.header), []).append(column)
    if plain(words) in named:
        return named[plain(words)]
    chosen: dict[Column, None] = {}
    for word in map(plain, words.split(",")):
        if span := re.fullmatch(r"#([1-9][0-9]{0,4})(?:-#?([0-9]{1,5}))?", word):
            last = int(span[2] or span[1])
            found = columns[int(span[1]) - 1 : last] if last <= len(columns) else []
        elif "*" in word:
            pattern = word.replace("[", "[[]")
            matches = sorted((name for name in named if fnmatchcase(name, pattern)), key=natural_order)
            found = [column for name in matches for column in named[name]]
        else:
            found = named.get(word, [])
        if not found:
            return []
        chosen |= dict.fromkeys(found)
    return list(chosen)
