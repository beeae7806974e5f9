"""Reads the JSON that EMQX's GB/T 32960 gateway publishes for a vehicle's reports (the 2016 edition).

The gateway passes the standard's integers on unscaled. Codes for "invalid" are scaled like any other
value and kept, as all raw readings are; `estimators.validity` knows them.
"""

import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_pascal

from cellfleet.estimators.core.errors import InputError, describe
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import MAX_PROBES

# Live reports, and those sent later to fill a gap.
TOPIC_FILTERS = ("gbt32960/+/upstream/info", "gbt32960/+/upstream/reinfo")
MAX_REPORT_BYTES = 500_000  # the standard's packets end at 64 KB

_CHINA = timezone(timedelta(hours=8))
_REPORT_COMMANDS = (2, 3)
_NOT_ENCRYPTED = 1
_ABNORMAL_WORD = 0xFFFE
_CELLS_PER_REPORT = 200
_VIN = re.compile(r"[A-Za-z0-9]{17}")
_BLOCKS_OF_2025 = ("MinVoltageOfPowerBattery", "TempOfPowerBattery")

_Byte = Annotated[int, Field(ge=0, le=0xFF)]
_Word = Annotated[int, Field(ge=0, le=0xFFFF)]


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_pascal)


class _Time(_Part):
    year: _Byte
    month: _Byte
    day: _Byte
    hour: _Byte
    minute: _Byte
    second: _Byte


class _Data(_Part):
    time: _Time
    infos: list[dict[str, Any]] = Field(fail_fast=True)


class _Report(_Part):
    cmd: int
    encrypt: int = _NOT_ENCRYPTED
    vin: object = None
    data: dict[str, Any]


class _Vehicle(_Part):
    current: _Word = _ABNORMAL_WORD


class _Voltages(_Part):
    chargeable_subsys_no: _Byte
    chargeable_current: _Word
    cells_total: _Word
    frame_cells_index: _Word
    frame_cells_count: _Byte
    cells_voltage: list[_Word] = Field(fail_fast=True)


class _Temperatures(_Part):
    chargeable_subsys_no: _Byte
    probes_temp: list[_Byte] = Field(fail_fast=True)


class _VoltageBlock(_Part):
    sub_systems: list[_Voltages] = Field(fail_fast=True)


class _TemperatureBlock(_Part):
    sub_systems: list[_Temperatures] = Field(fail_fast=True)


def pack_of_topic(topic: str) -> str | None:
    """The gateway's client id, which is the VIN, is the pack's id."""
    match = re.fullmatch(r"gbt32960/([^/]*)/upstream/(?:re)?info", topic)
    return match[1] if match else None


def decode_report(
    payload: bytes, cells: int, pack_id: str = "", is_enrolled: Callable[[str], bool] = lambda _: False
) -> Samples:
    """One sample, with NaN for the cells that other reports of the same time carry.

    A report without cell voltages or temperatures, such as a position, gives no sample.
    """
    if len(payload) > MAX_REPORT_BYTES:
        raise InputError(f"a GB/T 32960 report may take at most {MAX_REPORT_BYTES:,} bytes")
    try:
        report = _Report.model_validate_json(payload)
        if report.cmd not in _REPORT_COMMANDS:
            return Samples.empty(cells)
        _check_vin(report.vin, pack_id, is_enrolled)
        if report.encrypt != _NOT_ENCRYPTED:
            raise InputError("the report is encrypted: set the terminal to send it plain, over TLS")
        return _sample(_Data.model_validate(report.data), cells)
    except ValidationError as error:
        raise InputError(f"not a GB/T 32960 report: {describe(error)}") from None


def _check_vin(sent: object, pack_id: str, is_enrolled: Callable[[str], bool]) -> None:
    """A pack that is not named after its VIN can be told from another only if that one is enrolled."""
    vin = sent.strip("\0 ") if isinstance(sent, str) else ""
    if not vin or vin.upper() == pack_id.upper():
        return
    if _VIN.fullmatch(pack_id) or (vin.isprintable() and is_enrolled(vin)):
        raise InputError(
            f"the report's Vin is {vin[:64]!r}, but it came on the topic of {pack_id}: "
            "was the terminal moved from another vehicle?"
        )


def _sample(data: _Data, cells: int) -> Samples:
    def blocks(*kinds: str) -> list[dict[str, Any]]:
        return [info for info in data.infos if info.get("Type") in kinds]

    if blocks(*_BLOCKS_OF_2025):
        raise InputError("the report follows GB/T 32960-2025; only the 2016 edition is read")
    voltages = [part for info in blocks("ChargeableVoltage") for part in _VoltageBlock.model_validate(info).sub_systems]
    probes = [part for info in blocks("ChargeableTemp") for part in _TemperatureBlock.model_validate(info).sub_systems]
    if not voltages and not probes:
        return Samples.empty(cells)
    vehicle = _Vehicle.model_validate(next(iter(blocks("Vehicle")), {}))
    current_a, voltage_v = _cell_readings(voltages, vehicle, cells)
    time_s = np.array([_unix_seconds(data.time)])
    return Samples(time_s, current_a[None], voltage_v[None], _temperatures_c(probes)[None]).rounded()


def _unix_seconds(time: _Time) -> float:
    try:
        moment = datetime(2000 + time.year, time.month, time.day, time.hour, time.minute, time.second, tzinfo=_CHINA)
    except ValueError as error:
        raise InputError(f"the report's time does not exist: {error}") from None
    return moment.timestamp()


def _offset(number: int, sizes: dict[int, int]) -> int:
    """Subsystems lie end to end. One that this report leaves out is taken to be as large as this one."""
    return sum(sizes.get(earlier, sizes[number]) for earlier in range(min(1, *sizes), number))


def _cell_readings(parts: list[_Voltages], vehicle: _Vehicle, cells: int) -> tuple[Floats, Floats]:
    sizes = {part.chargeable_subsys_no: part.cells_total for part in parts}
    current_a, voltage_v = np.full(cells, np.nan), np.full(cells, np.nan)
    for part in parts:
        # Some terminals count the cells of the whole pack in each subsystem.
        start = 0 if part.cells_total == cells else _offset(part.chargeable_subsys_no, sizes)
        end = start + part.cells_total
        if end > cells or not (sum(sizes.values()) == cells or (part.cells_total and cells % part.cells_total == 0)):
            raise InputError(f"the report's subsystems have {sum(sizes.values())} cells, but the pack has {cells}")
        carried = voltage_v[start:end][_cells_carried(part)]
        if not np.isnan(carried).all():
            raise InputError("the report gives a cell twice: enrol the pack with the cells of all its subsystems")
        carried[:] = np.array(part.cells_voltage) / 1000
        raw = part.chargeable_current
        if raw >= _ABNORMAL_WORD > vehicle.current and part.cells_total == cells:
            raw = vehicle.current
        current_a[start:end] = (10_000 - raw) / 10  # the standard counts discharge as positive
    shared = np.array_equal(current_a, np.full(cells, current_a[0]), equal_nan=True)
    return current_a[:1] if shared else current_a, voltage_v


def _cells_carried(part: _Voltages) -> slice:
    """The standard counts cells from 1. A start at 0, 200 or 400 shows a terminal that counts from 0."""
    index, count = part.frame_cells_index, len(part.cells_voltage)
    first = index if index % _CELLS_PER_REPORT == 0 else index - 1
    if count != part.frame_cells_count:
        raise InputError(f"FrameCellsCount is {part.frame_cells_count}, but CellsVoltage has {count} values")
    if first + count > part.cells_total:
        raise InputError(f"cells {first + 1} to {first + count} lie beyond CellsTotal, {part.cells_total}")
    return slice(first, first + count)


def _temperatures_c(parts: list[_Temperatures]) -> Floats:
    readings = {part.chargeable_subsys_no: part.probes_temp for part in parts}
    sizes = {number: len(values) for number, values in readings.items()}
    count = _offset(max(sizes), sizes) + sizes[max(sizes)] if sizes else 0
    temperature_c = np.full(min(count, MAX_PROBES), np.nan)
    for number, values in readings.items():
        start = _offset(number, sizes)
        if start + len(values) > len(temperature_c):
            raise InputError(f"the report's probes cannot be numbered within {MAX_PROBES:,}")
        temperature_c[start : start + len(values)] = np.array(values) - 40.0
    return temperature_c
