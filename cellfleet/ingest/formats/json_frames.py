"""The JSON form of a frame."""

from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag
from pydantic_core import from_json

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.gauges import GAUGES, VEHICLE_SOC, VEHICLE_SOH
from cellfleet.estimators.core.samples import TOTALS, Capture, Floats, Samples
from cellfleet.estimators.core.spelling import meant

_MOST_KEYS_JUDGED = 50

_Readings: TypeAlias = Annotated[list[float | None], Field(fail_fast=True)]
_Row: TypeAlias = Annotated[
    Annotated[_Readings, Tag("list")] | Annotated[float | None, Tag("number")],
    Discriminator(lambda row: "list" if isinstance(row, list) else "number"),
]
_Rows: TypeAlias = Annotated[list[_Row], Field(fail_fast=True)]


class SamplesFrame(BaseModel):
    """Samples of one pack. `null` is a missing reading, and positive current is charge."""

    model_config = ConfigDict(strict=True)

    time: list[float] = Field(fail_fast=True, description="Unix seconds, one for each sample.")
    current_a: _Rows = Field(description="For each sample, a number or a list with one value per cell.")
    voltage_v: _Rows | None = Field(None, description="For each sample, a list with one value per cell.")
    temperature_c: _Rows | None = Field(None, description="For each sample, a list per cell or per probe.")
    pack_voltage_v: _Readings | None = Field(None, description="In place of voltage_v: the whole pack's.")
    cell_min_v: _Readings | None = Field(None, description="With pack_voltage_v: the lowest cell's.")
    cell_max_v: _Readings | None = Field(None, description="With pack_voltage_v: the highest cell's.")
    vehicle_soc: _Readings | None = Field(None, description="The vehicle's own gauge, from 0 to 1. Only shown.")
    vehicle_soh: _Readings | None = Field(None, description="Its own figure for health, likewise.")
    vehicle_capacity_ah: _Readings | None = Field(None, description="Or the capacity that it believes in.")
    odometer_km: _Readings | None = None


class Waveform(BaseModel):
    """A short, evenly sampled burst, such as a crank or a test pulse."""

    model_config = ConfigDict(strict=True)

    time: float = Field(description="Unix seconds of the first point.")
    rate_hz: float
    current_a: _Readings
    voltage_v: _Readings
    temperature_c: float | None = Field(None, allow_inf_nan=False)
    purpose: Literal["crank", "pulse"] = "crank"
    cell: int = 1


class CaptureFrame(BaseModel):
    capture: Waveform


def decode_json(payload: bytes, most_values: int, remarks: list[str] | None = None) -> Samples | Capture:
    # Counting commas refuses an oversize frame before any memory is spent on it.
    if payload.count(b",") > most_values:
        raise InputError(f"a frame may hold at most {most_values:,} values")
    try:
        document = from_json(payload.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise InputError(f"the frame is neither packed binary nor valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError("a JSON frame is an object with time, current_a and voltage_v")
    if "capture" in document:
        return _capture(CaptureFrame.model_validate(document).capture)
    slips = _slips(document)
    for name in ("time", "current_a", "voltage_v"):
        if name in slips and not (name == "voltage_v" and document.keys() & TOTALS):
            raise InputError(f"{name} is missing: {slips[name]}")
    if remarks is not None:
        remarks += [*slips.values(), *_percentages(document)]
    if document.get("voltage_v") is not None:  # every cell says more than the totals can
        document = {name: value for name, value in document.items() if name not in TOTALS}
    return _samples(SamplesFrame.model_validate(document), most_values)


def _slips(document: dict[str, Any]) -> dict[str, str]:
    """By the key that is lacking, what to tell a sender who has misspelt it."""
    unknown = [name for name in document if name not in SamplesFrame.model_fields][:_MOST_KEYS_JUDGED]
    unwanted = TOTALS if "voltage_v" in document else ()
    lacking = [name for name in SamplesFrame.model_fields if name not in document and name not in unwanted]
    return {
        right: f"the key {name[:100]!r} was ignored; did you mean {right}?"
        for name in unknown
        if (right := meant(name, lacking))
    }


def _percentages(document: dict[str, Any]) -> list[str]:
    return [
        f"{name} seems to be in per cent, and is not shown: send it from 0 to 1"
        for name in (VEHICLE_SOC, VEHICLE_SOH)
        if isinstance(values := document.get(name), list)
        and any(isinstance(value, int | float) and value > GAUGES[name][1] for value in values)
    ]


def _samples(frame: SamplesFrame, most_values: int) -> Samples:
    given = {name: getattr(frame, name) for name in (*TOTALS, *GAUGES)}
    whole = {name: np.array(values, np.float64) for name, values in given.items() if values is not None}
    if frame.voltage_v is None and not whole.keys() & TOTALS:
        raise InputError("voltage_v is missing: give each cell's voltage, or else pack_voltage_v")
    nothing: list[Any] = [[]] * len(frame.time)
    return Samples(
        np.array(frame.time, np.float64),
        _table("current_a", frame.current_a, most_values),
        _table("voltage_v", nothing if frame.voltage_v is None else frame.voltage_v, most_values),
        _table("temperature_c", frame.temperature_c or nothing, most_values),
        whole=whole,
    )


def _capture(waveform: Waveform) -> Capture:
    return Capture(
        waveform.time,
        waveform.rate_hz,
        np.array(waveform.current_a, np.float64),
        np.array(waveform.voltage_v, np.float64),
        waveform.temperature_c,
        waveform.purpose,
        waveform.cell,
    )


def _table(name: str, rows: list[Any], most_values: int) -> Floats:
    """Make rows of one width. A null or an empty list stands for a whole row of missing readings."""
    widths = {len(row) for row in rows if isinstance(row, list)}
    if not widths:
        return np.array(rows, np.float64).reshape(-1, 1)
    width = max(widths)
    if width * len(rows) > most_values:
        raise InputError(f"a frame may hold at most {most_values:,} values")
    full = []
    for number, row in enumerate(rows, 1):
        if row is None or row == []:
            row = [None] * width
        elif not isinstance(row, list):
            row = [row] * width if name == "current_a" else [row]
        if len(row) != width:
            raise InputError(f"{name}: sample {number} has {len(row)} values where others have {width}")
        full.append(row)
    return np.array(full, np.float64).reshape(len(rows), width)
