"""What a column's header says, and which columns a user's words or the vocabulary pick."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs.units import UNITS, Quantity, plain, unit_named

_MAX_HEADER_CHARS = 120
_MAX_WILDCARDS = 20
# Car Scanner puts the control unit before each name, and we want the battery's.
_BMS_TAG = re.compile(r"^\[[^\]]*(?:bms|bmu|lbc|becm|bat|hvb)[^\]]*\] *")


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
    text = _BMS_TAG.sub("", plain(header))
    text = re.sub(r"^\|(\w+)\|", r"\1 modulus", re.sub(r"^<(\w+)>", r"\1 mean", text))  # as BioLogic marks them
    for match in (
        *re.finditer(r"[(\[]([^()\[\]]+)[)\]]", text),
        re.search(r"(?:[ _]in)?(?:[ _]deg)?[ _/#,.-]+([^ _/#,.-]+)$", text),
    ):
        if match and (unit := unit_named(match[1])):
            name = _letters(text[: match.start()] + text[match.end() :])
            if name:
                return Column(index, header, name, unit)
    # A column may be named by its unit alone. A lone C, D or H is more likely a label.
    unit = unit_named(text) if len(text) > 1 or text in ("a", "v") else None
    return Column(index, header, _letters(text), unit)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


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


def listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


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
