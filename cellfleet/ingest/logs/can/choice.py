"""Picks the battery's signals from a DBC: those that the user names, or else those whose names and units fit."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from cantools.database import Message, Signal

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import HIGHEST_CELL, LOWEST_CELL, PACK_VOLTAGE
from cellfleet.estimators.core.spec import MAX_CELLS
from cellfleet.ingest.logs.columns import Column, listed, natural_order, select
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.ingest.logs.units import UNITS, Quantity, unit_named

_OF_BATTERY = "batt|pack|bms|hv|^(?:current|voltage|total.*)$"
_NO_READING = "lim|req|target|allow|avail|12v|lv|motor|dcdc|bal|avg|mean|delta|diff|model|ocv"
_EXTREME = "max|min|high|low"
_OF_CELL = "cell|brick"
_CELL_NUMBER = re.compile(r".*(?:cell|brick)_?(?:id|no|nr|num|number|idx|index)")
_PAGE = re.compile(r".*(?:page|mux|multiplex\w*|selector)")


@dataclass(frozen=True, eq=False)
class Source:
    """A signal in its message."""

    message: Message
    signal: Signal

    @property
    def name(self) -> str:
        return self.signal.name

    @property
    def unit(self) -> str | None:
        return unit_named(self.signal.unit or "")

    def is_of(self, quantity: Quantity) -> bool:
        return self.unit is not None and UNITS[self.unit].quantity == quantity

    def has(self, wanted: str, unwanted: str = "$^") -> bool:
        return bool(re.search(wanted, self.name.lower())) and not re.search(unwanted, self.name.lower())


class Choice(NamedTuple):
    current: Source
    cells: list[Source]  # in the pack's order; or one signal for all, beside `cell_number`
    cell_number: Source | None
    page: Source | None  # beside `cell_number`; it may say that a frame holds something else than a cell
    probes: list[Source]
    totals: dict[str, Source]
    guessed: list[str]  # the flags that were not given
    unread_probes: list[Source]


def choose(messages: list[Message], options: SignalOptions) -> Choice:
    every = [Source(message, signal) for message in messages for signal in message.signals]
    current = _current(every, options)
    totals = _totals(every, current, options)
    cells = _cells(every, options)
    number = _cell_number(every, cells, options)
    if len(cells) == 1 and not number and ((options.cells or 1) > 1 or cells[0] is totals.get(PACK_VOLTAGE)):
        cells, totals = [], totals | {PACK_VOLTAGE: cells[0]}
    if not (cells or PACK_VOLTAGE in totals or len(totals) == 2):
        raise _unsure("--voltage", "the cells' voltages", [each for each in every if each.is_of("voltage")], every)
    pages = [each for each in every if number and each.message is number.message and _PAGE.fullmatch(each.name.lower())]
    page = next((each for each in pages if not each.signal.is_multiplexer), None)
    probes, offered = _probes(every, options), []
    if options.current and options.voltage and not options.temperature:  # who names the signals gets no others
        probes, offered = [], probes
    if max(len(cells), len(probes)) > MAX_CELLS:
        raise InputError(f"{max(len(cells), len(probes)):,} signals are chosen; the limit is {MAX_CELLS:,}")
    found = {"current": True, "voltage": cells, "temperature": probes}
    guessed = [f"--{name}" for name, some in found.items() if some and not getattr(options, name)]
    return Choice(current, cells, number, page, probes, totals, guessed, offered)


def _named(every: list[Source], flag: str, words: str, quantity: Quantity | None) -> list[Source]:
    """By name, wildcard or MESSAGE.SIGNAL. A wildcard passes over flags, counters and the like."""
    names = [f"{each.message.name}.{each.name}" if "." in words else each.name for each in every]
    columns = [Column(index, re.sub(r"(?<![^.])_(?=\d)", "", name), "", None) for index, name in enumerate(names)]
    found = [every[column.index] for column in select(columns, words)]
    if not found:
        fitting = [each.name for each in every if quantity and each.is_of(quantity)] or [each.name for each in every]
        raise InputError(f"no signal of the DBC matches {flag} {words!r}. It has {listed(fitting)}")
    if "*" in words and quantity:
        found = [each for each in found if each.is_of(quantity)] or found
        found = [each for each in found if each.has(r"\d", _EXTREME)] or found
    return found


def _one(every: list[Source], flag: str, words: str, quantity: Quantity | None) -> Source:
    first, *others = _named(every, flag, words, quantity)
    if others:
        raise InputError(f"{flag} {words!r} could mean any of {listed(_full_names([first, *others]))}: give one")
    return first


def _current(every: list[Source], options: SignalOptions) -> Source:
    if options.current:
        return _one(every, "--current", options.current, "current")
    amperes = [each for each in every if each.is_of("current")]
    amperes = amperes or [each for each in every if each.has("curr") and each.signal.length > 1]
    likely = [each for each in amperes if each.has(_OF_BATTERY, f"{_NO_READING}|{_EXTREME}")]
    if len(likely or amperes) != 1:
        raise _unsure("--current", "the pack's current", likely or amperes, every)
    return (likely or amperes)[0]


def _cells(every: list[Source], options: SignalOptions) -> list[Source]:
    if options.voltage:
        found = _named(every, "--voltage", options.voltage, "voltage")
        return [each for each in found if "*" not in options.voltage or not each.has(_EXTREME)]
    if options.pack_voltage:
        return []
    volts = [each for each in every if each.is_of("voltage") and each.has("", f"{_NO_READING}|{_EXTREME}")]
    numbered = {id(each.message) for each in every if _CELL_NUMBER.fullmatch(each.name.lower())}
    beside_number = [each for each in volts if id(each.message) in numbered and not each.has("ocv|open")]
    return _family([each for each in volts if each.has(_OF_CELL)]) or (beside_number if len(beside_number) == 1 else [])


def _cell_number(every: list[Source], cells: list[Source], options: SignalOptions) -> Source | None:
    if options.cell_column and options.cell_column.lower() == "none":
        return None
    beside = [each for each in every if len(cells) == 1 and each.message is cells[0].message]
    if options.cell_column and not beside:
        raise InputError("with --cell-column, --voltage names the one signal that carries each cell in turn")
    if options.cell_column:
        return _one(beside, "--cell-column", options.cell_column, None)
    return next((each for each in beside if _CELL_NUMBER.fullmatch(each.name.lower())), None)


def _probes(every: list[Source], options: SignalOptions) -> list[Source]:
    if options.temperature:
        none = options.temperature.lower() == "none"
        return [] if none else _named(every, "--temperature", options.temperature, "temperature")
    of_battery = rf"{_OF_CELL}|batt|pack|module|probe|^t(?:emp\w*?)?_?\d+$"
    return _family([each for each in every if each.is_of("temperature") and each.has(of_battery, _NO_READING)])


def _totals(every: list[Source], current: Source, options: SignalOptions) -> dict[str, Source]:
    volts = [each for each in every if each.is_of("voltage")]
    whole = [each for each in volts if each.has(_OF_BATTERY, f"{_NO_READING}|{_EXTREME}|{_OF_CELL}")]
    extremes = [each for each in volts if each.has(_OF_CELL, _NO_READING)]
    likely = {
        PACK_VOLTAGE: [each for each in whole if each.message is current.message] or whole,
        LOWEST_CELL: [each for each in extremes if each.has("min|low")],
        HIGHEST_CELL: [each for each in extremes if each.has("max|high")],
    }
    totals = {}
    for name, some in likely.items():
        if words := getattr(options, option := name.removesuffix("_v")):
            totals[name] = _one(every, "--" + option.replace("_", "-"), words, "voltage")
        elif len(some) == 1:
            totals[name] = some[0]
    return totals


def _family(sources: list[Source]) -> list[Source]:
    """The most signals whose names differ only in their numbers, in the order of those."""
    families: dict[str, dict[str, Source]] = {}
    for each in sources:
        families.setdefault(re.sub(r"\d+", "#", each.name), {}).setdefault(each.name, each)
    largest = max(families.values(), key=len, default={})
    return [largest[name] for name in sorted(largest, key=natural_order)] if len(largest) > 1 else []


def _full_names(sources: list[Source]) -> list[str]:
    names = [each.name for each in sources]
    return names if len(set(names)) == len(names) else [f"{each.message.name}.{each.name}" for each in sources]


def _unsure(flag: str, what: str, likely: list[Source], every: list[Source]) -> InputError:
    offer = f"perhaps from {listed(_full_names(likely))}" if likely else f"from {listed(_full_names(every))}"
    return InputError(f"the DBC's names do not show which signal is {what}: give it with {flag}, {offer}")
