"""Finds the readings in one message, by a mapping."""

import math
import re
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import BaseModel, Field
from pydantic_core import from_json

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.formats.devices.mapping import (
    MAX_ADDRESS_CHARS,
    NUMBERED,
    Mapping,
    Signal,
    compiled,
    is_literal,
)

MAX_MESSAGE_BYTES = 1_000_000
_MOST_KEYS = 5000  # of one object, with all that is nested in it
_LARGEST_READING = 1e9
_LATEST_S = 1e11  # the year 5138: a larger time is in milliseconds
_SHOWN_CHARS, _SHOWN_VALUES, _SHOWN_READINGS = 300, 8, 250


class Reading(NamedTuple):
    signal: Signal
    place: int  # of its first cell or probe, from 0
    values: list[float]  # NaN: the device says that it has none


class Said(NamedTuple):
    """What one message says of one battery."""

    battery: str  # empty if the device speaks for only one
    time_s: float | None
    readings: list[Reading]


class Found(BaseModel):
    quantity: str
    battery: str
    first: int | None = Field(description="The cell or probe of the first value.")
    count: int
    values: list[float | None] = Field(description="The first few, in our units and sign. Null is no reading.")


class Explained(BaseModel):
    """A message, and what was made of it."""

    topic: str = Field(description="After the prefix.")
    payload: str = Field(description="Its start.")
    time_s: float | None = Field(description="Its own, or else when it arrived.")
    found: list[Found]
    problem: str | None = Field(None, description="Why nothing was made of it.")


class _Rule(NamedTuple):
    signal: Signal
    battery: str
    number: str | None  # from the topic
    path: re.Pattern[str] | None  # None: the signal's path is a plain one


class Reader:
    def __init__(self, mapping: Mapping) -> None:
        self._mapping = mapping
        self._rules = lru_cache(maxsize=20_000)(self._match)
        self._reads_items = any(re.search(r"(^|\.)([0-9]+|\{n\})$", each.path) for each in mapping.signals)

    def _match(self, topic: str) -> list[_Rule]:
        rules = []
        for signal in self._mapping.signals if len(topic) <= MAX_ADDRESS_CHARS else ():
            if found := compiled(signal.topic, "/").fullmatch(topic):
                named = found.groupdict()
                path = None if is_literal(signal.path) else compiled(signal.path, ".")
                rules.append(_Rule(signal, _name(named.get("battery", "")), named.get("n"), path))
        return rules

    def reads(self, topic: str) -> bool:
        return bool(self._rules(topic))

    def read(self, topic: str, payload: bytes) -> list[Said]:
        rules = self._rules(topic)
        if not rules:
            return []
        if len(payload) > MAX_MESSAGE_BYTES:
            raise InputError(f"a message may take at most {MAX_MESSAGE_BYTES:,} bytes")
        document = _parse(payload)
        is_many = isinstance(document, list) and document and isinstance(document[0], dict)
        return [said for each in (document if is_many else [document]) for said in self._read(rules, each)]

    def _read(self, rules: list[_Rule], document: Any) -> Iterator[Said]:
        leaves = dict[str, Any]()
        _flatten(document, "", leaves, self._reads_items)
        mapping, by_battery = self._mapping, dict[str, list[Reading]]()
        named = _name(leaves.get(mapping.battery_path)) if mapping.battery_path else ""
        for rule in rules:
            for number, value in _picked(rule, leaves):
                if reading := _reading(rule.signal, number, value):
                    by_battery.setdefault(named or rule.battery, []).append(reading)
        if by_battery and mapping.battery_path and not named:
            raise InputError(f"it names no battery at {mapping.battery_path}")
        for battery, readings in by_battery.items():
            time_s = _time_s(mapping.time_path, leaves.get(mapping.time_path)) if mapping.time_path else None
            yield Said(battery, time_s, readings)

    def explain(self, topic: str, payload: bytes, arrived_s: float | None = None) -> Explained:
        said, problem = list[Said](), None
        try:
            said = self.read(topic, payload)[:1]
        except InputError as error:
            problem = str(error)
        if not (said or problem):
            problem = "no signal has a path that is in it" if self.reads(topic) else "no signal has this topic"
        found = [
            Found(
                quantity=signal.quantity,
                battery=each.battery,
                first=place + 1 if signal.quantity in NUMBERED else None,
                count=len(values),
                values=[None if math.isnan(value) else round(value, 5) + 0.0 for value in values[:_SHOWN_VALUES]],
            )
            for each in said
            for signal, place, values in each.readings[:_SHOWN_READINGS]
        ]
        text = payload[: 4 * _SHOWN_CHARS].decode(errors="replace")
        time_s = said[0].time_s if said and said[0].time_s is not None else arrived_s
        return Explained(topic=_shown(topic), payload=_shown(text), time_s=time_s, found=found, problem=problem)


def _shown(text: str) -> str:
    return text[:_SHOWN_CHARS].replace("\0", "\ufffd")


def _name(value: Any) -> str:
    """Without what joins it to the rest of a topic, as in `info_2`."""
    text = str(value)[:100] if isinstance(value, str | int) else ""
    return "".join(filter(str.isprintable, text)).strip("_- ")


def _parse(payload: bytes) -> Any:
    try:
        return float(payload)
    except ValueError:
        payload = payload.removeprefix(b"\xef\xbb\xbf").strip(b" \t\r\n\0")
    try:
        return from_json(payload)
    except ValueError as error:
        if payload.startswith((b"{", b"[")):
            raise InputError(f"it is no valid JSON: {error}") from None
    return payload.decode(errors="replace")


def _flatten(value: Any, path: str, leaves: dict[str, Any], with_items: bool) -> None:
    """A dot within a key and a step into an object read alike, and `{"value": 3}` stands for its value."""
    if len(path) > MAX_ADDRESS_CHARS:
        return
    if len(leaves) > _MOST_KEYS:
        raise InputError(f"a message may hold at most {_MOST_KEYS:,} keys")
    inner: Any = ()
    if isinstance(value, dict):
        inner = value.items()
        if "value" in value:
            leaves[path] = value["value"]
    else:
        leaves[path] = value
        if isinstance(value, list) and (with_items or (value and isinstance(value[0], dict | list))):
            inner = enumerate(value, 1)
    for key, each in inner:
        _flatten(each, f"{path}.{key}" if path else str(key), leaves, with_items)


def _picked(rule: _Rule, leaves: dict[str, Any]) -> list[tuple[str | None, Any]]:
    if rule.path is None:
        return [(rule.number, leaves[rule.signal.path])] if rule.signal.path in leaves else []
    matches = filter(None, map(rule.path.fullmatch, leaves))
    return [(found.groupdict().get("n", rule.number), leaves[found.string]) for found in matches]


def _reading(signal: Signal, number: str | None, value: Any) -> Reading | None:
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, list) else [value]
    if signal.quantity not in NUMBERED:
        return Reading(signal, 0, [_scaled(signal, items[0]) if len(items) == 1 else math.nan])
    place = 0 if number is None else int(number) - signal.first
    if place < 0:
        return None
    place += signal.number - 1
    if place + len(items) > MAX_CELLS:
        raise InputError(f"a battery may have at most {MAX_CELLS:,} cells or probes")
    return Reading(signal, place, [_scaled(signal, item) for item in items])


def _scaled(signal: Signal, item: Any) -> float:
    try:
        value = math.nan if isinstance(item, bool) else float(item) * signal.scale + signal.offset
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return value if abs(value) < _LARGEST_READING else math.nan


def _time_s(path: str, value: Any) -> float:
    try:
        if isinstance(value, str) and ":" in value:
            moment = datetime.fromisoformat(value.replace(" UTC", "Z"))
            time_s = moment.timestamp() if moment.tzinfo else math.nan
        else:
            time_s = float(value)
    except (TypeError, ValueError, OverflowError):
        time_s = math.nan
    time_s = time_s / 1000 if time_s > _LATEST_S else time_s
    if not 0 <= time_s <= _LATEST_S:
        raise InputError(f"it has no time at {path}: Unix seconds or ms, or RFC 3339 with a zone")
    return time_s
