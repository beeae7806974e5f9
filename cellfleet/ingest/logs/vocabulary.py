"""The names by which columns are known, as patterns for `Column.name`."""

import re

from cellfleet.estimators.core.gauges import ODOMETER, VEHICLE_CAPACITY, VEHICLE_SOC, VEHICLE_SOH
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, PACK_VOLTAGE
from cellfleet.ingest.logs.units import Quantity


def _patterns(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(re.compile(pattern) for pattern in patterns)


_TEMPERATURE = "(?:temp|temperature|temperatur|température|温度|온도|температура)"

# In each tuple an earlier pattern wins. A group captures the number of a cell or probe.
ELAPSED = _patterns(
    "(?:test|total|progr?|program|elapsed|run|cumulative)time|elapsed|programduration|programmdauer|progzeit|总时间|测试时间"
)
DATES = _patterns(
    "(?:epoch|unix)(?:time|timestamp)?",
    "date(?:and)?time(?:utc)?|dpt(?:time)?|last(?:changed|updated)|timestamp(?:utc)?|timeutc|utc|zeitstempel|日期时间|日時|绝对时间",
    "(?:absolute|real)time",
    "(?:tbox|terminal|collect|collection|record|data|msg|report)time|yrmodahrmn|(?:数据)?(?:采集|上报)?时间",
    "starttime",
)
TIME = _patterns(
    "time|zeit|uhrzeit|temps|tiempo|時間|時刻|시간|время", "t|seconds|duration|secs?|ms|millis|minutes|hours"
)
DAY = _patterns("date|day|datum|日期|日付|날짜|дата")
CELL = _patterns("cell(?:id|no|nr|num|number|index|name)?|zelle|单体(?:编号|序号)")
VEHICLE = _patterns("vin|vid|vehicle(?:id)?|pack(?:id)?|batteryid|车架号|车辆vin")
DEVICE = _patterns("device(?:name|id|address)?|battery(?:name|label)|bms(?:name|id)|mac(?:address)?")
STEP = _patterns("step(?:index|id|no|number|type)?|ns|cyc|cycle(?:index|id|number)|工步(?:号|序号)?")
STATE = _patterns(
    "state|md|direction", "step(?:type|name)|工步(?:类型|状态)", "status|mode|(?:charge|battery)stat(?:e|us)|状态"
)
# In a table with a row per reading.
READING_NAME = _patterns(
    "pid|entityid", "field", "signal(?:name)?|parameter|sensor|metric|variable|topic|key|name|measurement|tag|channel"
)
READING_VALUE = _patterns("value|val|reading|wert", "state")
READING_UNIT = _patterns("units?|unitofmeasurement|einheit")
HOTTEST = _patterns("bmsprobetempmax|maxtemp(?:erature)?(?:value)?|最高温度值?")
# What an app shows of a battery whose probes were not logged.
COLDEST_AND_HOTTEST = _patterns(rf"(?:hv)?(?:battery)?(?:min|max)(?:imum)?(?:module|cell|battery)?{_TEMPERATURE}")
SIGNALS: dict[Quantity, tuple[re.Pattern[str], ...]] = {
    "current": _patterns(
        "current|strom|courant|corriente|电流|電流|전류|ток",
        "(?:pack|battery|batt?|cell|bmsbattery|total|sum|t)current|总电流|(?:chan\\d+)?vehbmspackcrnt",
        "(?:hv|dc|traction)(?:battery|batt?|pack)current|(?:hv)?battery(?:dc|pack)current|hvcurrent"
        "|hybridevbatterysystemcurrent",
        "currentmeasured|amps|i|可充电储能装置电流",
        "imean|cur|curr|mamps|m?a|(?:milli)?amperes?|milliamps?",
        r"(?:cell|current|i)(\d+)(?:current)?",
    ),
    "voltage": _patterns(
        r"(?:(?:hv)?(?:battery|batt?)?(?:cell|brick)(?:volt(?:age)?s?n?)?|cp|v|u|[vu]cell|volt(?:age)?|cellv|zelle|セル|单体(?:电池)?(?:电压)?|电压)(\d+)"
        r"(?:v|volt|voltage|电压|電圧)?|bmscellvoltagem()",
        "cellvolt(?:age)?(?:s|list)?|(?:chan\\d+)?vehbmscellvolt|单体(?:电池)?电压值?(?:列表)?",
        "voltage|spannung|tension|voltaje|电压|電圧|전압|напряжение",
        "(?:battery|batt?|terminal)voltage|voltagemeasured|volts?|v|u",
        "potential|ecell|eweece|vol|mv|millivolts?",
        "ewe|ewemean|ecellmean",
    ),
    "temperature": _patterns(
        rf"(?:cell|probe|pack|aux|log|surface|module)?(?:{_TEMPERATURE}t?|t|probe|探针温度)(\d+)"
        rf"|(?:hv)?(?:battery|batt?)?(?:cell|probe|pack|cellpack|module)(\d+){_TEMPERATURE}|bmsprobetempm()"
        rf"|(?:hv)?(?:battery|batt?)?{_TEMPERATURE}(?:sensor|point|probe)?(\d+)"
        r"|aux(?:iliary)?ch(?:annel)?tu(\d+)t|batterypackb(\d+)",
        rf"(?:cell|probe|mod|(?:hv)?battery|batt?|pack|(?:cell)?surface|aux|电池|探针|单体)?{_TEMPERATURE}(?:s|list|measured|值)?(?:列表)?"
        r"|(?:chan\d+)?vehbmscelltemp?|ttemperature",
        rf"(?:ambient|chamber|ev|环境){_TEMPERATURE}|tenv|tamb|degc|celsius",
    ),
}

_VOLTAGE = "(?:voltage|volts?|v|u|spannung)"
_OWNER = "(?:bms|hv|hvb|dc|battery|batt?|pack|traction){0,3}"


def _extreme(word: str, chinese: str) -> tuple[re.Pattern[str], ...]:
    cell = "(?:(?:single)?cell|cp|brick|zell(?:en?)?)"
    return _patterns(
        f"{_OWNER}(?:{word}{cell}{_VOLTAGE}|{cell}{word}{_VOLTAGE}|{cell}{_VOLTAGE}{word}|{word}{_VOLTAGE}{cell}"
        f"|{_VOLTAGE}{cell}{word})(?:value)?|{chinese}(?:电池)?单体(?:电池)?电压值?|(?:电池)?单体(?:电池)?(?:电压{chinese}|{chinese}电压)值?",
        f"{_OWNER}(?:{word}{_VOLTAGE}|{_VOLTAGE}{word})(?:value|(?:single)?battery)?|{chinese}电压值?",
    )


TOTALS = {
    PACK_VOLTAGE: _patterns(
        f"{_OWNER}(?:pack|total|sum|stack|hv|hvbattery|dcbattery|bmsbattery|tractionbattery|batterydc|gesamt){_VOLTAGE}"
        "|hybridevbatterysystemvoltage"
        f"|{_VOLTAGE}(?:pack|tot|total|sum)|tvolt|总电压|可充电储能装置电压|(?:chan\\d+)?vehbmspackvol(?:t|tage)?"
    ),
    LOWEST_CELL: _extreme("(?:min|minimum|lowest|low)", "最低"),
    HIGHEST_CELL: _extreme("(?:max|maximum|highest|high)", "最高"),
}

_TELLER, _PER_CENT = "(?:vehicle|veh|bms|hv|battery|batt?|pack){0,3}", "(?:pct|percent|in%)?"
GAUGES = {
    VEHICLE_SOC: _patterns(
        f"{_TELLER}(?:soc|stateofcharge)(?:bms)?{_PER_CENT}",
        f"{_TELLER}(?:displaysoc|(?:soc|stateofcharge)display(?:ed)?){_PER_CENT}",
    ),
    VEHICLE_SOH: _patterns(f"{_TELLER}(?:soh|stateofhealth){_PER_CENT}"),
    VEHICLE_CAPACITY: _patterns("vehiclecapacityah"),
    ODOMETER: _patterns("(?:vehicle|veh|dash)?odo(?:meter)?(?:reading)?(?:in)?(?:km|mi|miles)|vehodo|累计里程(?:km)?"),
}

# What a column that is not known by its name may yet be, for suggesting it.
HINTS = {"time": "time|date|zeit|clock|sec", "current": "^i|curr|amp|strom", "voltage": "^[uv]|volt|cell|spann"}
