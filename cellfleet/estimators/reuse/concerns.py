"""The alerts that keep a cell from being fit, and the bench result that answers each.

Imbalance is not among them, since balancing mends it; nor are wear and cold charging, which a policy has limits for.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.monitors.alarms.kinds import Kind
from cellfleet.estimators.reuse.evidence import ROW, Table
from cellfleet.estimators.reuse.policy import Subject

DAY_MS = 86_400_000


class Concern(NamedTuple):
    kind: Kind
    words: str
    subject: Subject  # whose test answers it
    of_pack: bool = False  # where the alert names no cell, it may be any of them


# A place here is a bit in the evidence that removed cells keep, so add only at the end.
CONCERNS = (
    Concern("thermal_runaway", "a fire risk in its pack", "temperature", of_pack=True),
    Concern("hot_spot", "a hot spot", "temperature", of_pack=True),
    Concern("over_temperature", "overheating", "temperature", of_pack=True),
    Concern("over_voltage", "too high a voltage", "voltage"),
    Concern("under_voltage", "too low a voltage", "voltage"),
    Concern("weak_cell", "a weak cell", "capacity"),
    Concern("self_discharge", "losing charge while parked", "self-discharge"),
    Concern("high_resistance", "high resistance", "resistance"),
    Concern("sense_wire", "a faulty sense wire", "voltage"),
    Concern("sensor_fault", "a faulty sensor", "voltage"),
    Concern("may_not_start", "a battery that may not start the engine", "resistance"),
    Concern("wrong_chemistry", "the wrong chemistry in its pack's settings", "capacity", of_pack=True),
)
_PLACES = {concern.kind: place for place, concern in enumerate(CONCERNS)}


def named_by(bits: float) -> list[Concern]:
    """From a cell's `alerts` or `alerts_answered`."""
    return [concern for place, concern in enumerate(CONCERNS) if int(bits) >> place & 1] if bits > 0 else []


def _bits(kinds: Iterable[Kind]) -> int:
    return sum(1 << _PLACES[kind] for kind in set(kinds))


def mark(table: Table, kind: Kind, cells: Sequence[int], started_ms: int, replaced_since: Sequence[int] = ()) -> None:
    """Note an alert in a whole pack's table. It says nothing of cells that were put in after it began."""
    concerned = np.zeros(table.shape[1], np.bool_)
    concerned[[cell - 1 for cell in cells if cell <= len(concerned)]] = True
    if CONCERNS[_PLACES[kind]].of_pack and (not cells or kind == "thermal_runaway"):
        concerned[:] = True
    concerned[[cell - 1 for cell in replaced_since]] = False
    bits, day = table[ROW["alerts"]], table[ROW["alerts_since_day"]]
    bits[concerned] = np.nan_to_num(bits[concerned]).astype(np.int64) | _bits([kind])
    day[concerned] = np.fmax(day[concerned], started_ms / DAY_MS)


def answer(column: Table, subjects: Sequence[Subject], time_ms: int) -> None:
    """A bench result answers the alerts of its subjects, if it is later than all of a cell's alerts."""
    if not np.float32(time_ms / DAY_MS) >= column[ROW["alerts_since_day"]]:
        return
    standing = named_by(column[ROW["alerts"]])
    answered = [concern for concern in standing if concern.subject in subjects]
    column[ROW["alerts"]] = _bits(concern.kind for concern in standing if concern not in answered)
    answered += named_by(column[ROW["alerts_answered"]])
    column[ROW["alerts_answered"]] = _bits(concern.kind for concern in answered)
