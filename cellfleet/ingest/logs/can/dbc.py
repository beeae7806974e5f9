"""Loads a DBC, however untidy. Of 16 public ones, cantools took 6 as they were."""

import logging
import re
from typing import NamedTuple

from cantools.database import Database, Message, load_string

from cellfleet.estimators.core.errors import InputError

MAX_MESSAGES = 5000
MAX_FAULTY_MESSAGES = 200

_EXTENDED = 0x8000_0000
_NAME = r"[^\s:]{1,200}"
_NUMBER = r"\s{0,9}([-+.\deE]{1,40})\s{0,9}"
# Only what decoding needs is kept, wherever its lines break. Comments come first, since they may quote anything.
_STATEMENT = re.compile(
    r'(?P<comment>\bCM_ [^";]{0,300}"[^"]{0,20000}")'
    rf"|(?P<message>\bBO_\s+(\d{{1,10}})\s+({_NAME})\s*:\s*(\d{{1,4}}))"
    rf"|(?P<signal>\bSG_\s+({_NAME})(?:\s+(M|m\d{{1,10}}M?))?\s*:\s*(\d{{1,5}})\s*\|\s*(\d{{1,4}})\s*@\s*([01]\s*[-+])"
    rf'\s*\({_NUMBER},{_NUMBER}\)\s*\[[^\]]{{0,200}}\]\s*"([^"]{{0,200}})")'
    rf'|(?P<note>\b(VAL_|SG_MUL_VAL_|SIG_VALTYPE_)\s+(\d{{1,10}})\s+({_NAME})((?:[^";_]|_(?!\s)|"[^"]{{0,999}}"){{0,9999}}+);)'
)

# It warns of each repeated name, and we tell signals apart by their messages.
logging.getLogger("cantools").setLevel(logging.ERROR)


class Dbc(NamedTuple):
    messages: list[Message]
    faulty: list[str]  # the names of messages that could not be loaded


class _Definition(NamedTuple):
    name: str
    lines: list[str]
    notes: list[str]


def load_dbc(text: str) -> Dbc:
    """`text` may be several DBCs, one after another."""
    definitions = _definitions(text)
    if len(definitions) > MAX_MESSAGES:
        raise InputError(f"the DBC has {len(definitions):,} messages; the limit is {MAX_MESSAGES:,}")
    dbc = Dbc([], [])
    _load(definitions, dbc)
    if not any(message.signals for message in dbc.messages):
        raise InputError("the DBC defines no signals: it should have lines that start with BO_ and SG_")
    return dbc


def _definitions(text: str) -> list[_Definition]:
    definitions: list[_Definition] = []
    by_id: dict[int, _Definition] = {}
    for match in _STATEMENT.finditer(text):
        parts = match.groups()
        if match["message"]:
            number, name, length = _frame_id(parts[2]), _word(parts[3]), parts[4]
            definitions.append(_Definition(name, [f"BO_ {number} {name}: {length} Node"], []))
            by_id[number] = definitions[-1]
        elif match["signal"] and definitions:
            name, page, start, length, order, scale, offset, unit = parts[6:14]
            layout = f"{start}|{length}@{''.join(order.split())} ({scale},{offset})"
            unit = unit.replace("\\", "")
            definitions[-1].lines.append(f' SG_ {_word(name)} {page or ""} : {layout} [0|0] "{unit}" Node')
        elif match["note"] and (number := _frame_id(parts[16])) in by_id:
            by_id[number].notes.append(f"{parts[15]} {number} {_word(parts[17])} {parts[18]};")
    return definitions


def _frame_id(digits: str) -> int:
    """Many DBCs leave out the bit that marks a 29-bit id."""
    return int(digits) | _EXTENDED if int(digits) > 0x7FF else int(digits)


def _word(name: str) -> str:
    return re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)


def _load(definitions: list[_Definition], dbc: Dbc, with_notes: bool = True) -> None:
    """Halve what fails, until the faulty messages stand alone."""
    lines = [line for each in definitions for line in each.lines]
    notes = [note for each in definitions for note in each.notes if with_notes or not note.startswith("VAL_")]
    try:
        database = load_string("\n".join(['VERSION ""', "BU_: Node", *lines, *notes, ""]), "dbc", strict=False)
    except Exception:  # cantools lets many kinds through
        if len(definitions) > 1:
            _load(definitions[: len(definitions) // 2], dbc)
            _load(definitions[len(definitions) // 2 :], dbc)
        elif with_notes:
            _load(definitions, dbc, with_notes=False)
        else:
            dbc.faulty.extend(each.name for each in definitions)
        if len(dbc.faulty) > MAX_FAULTY_MESSAGES:
            raise InputError(f"over {MAX_FAULTY_MESSAGES} messages of the DBC are faulty") from None
        return
    assert isinstance(database, Database)
    dbc.messages.extend(database.messages)
