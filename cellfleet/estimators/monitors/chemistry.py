"""Tells from the voltages alone when a pack's model is of another chemistry."""

import math
from enum import IntEnum

import numpy as np

from cellfleet.estimators.chemistries import CHEMISTRIES
from cellfleet.estimators.core.compiled import helper, inlined
from cellfleet.estimators.core.cross_check.scales import GAP_S, HOUR_S
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.samples import Codes, Floats
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Verdict, nominal_voltage_v


class Family(IntEnum):
    """Kinds of battery that their voltages tell apart."""

    NONE = 0
    TITANATE = 1
    SODIUM = 2
    PHOSPHATE = 3
    NICKEL = 4
    ANY_CELL = 5
    LEAD_12 = 6
    LEAD_24 = 7
    LEAD_36 = 8


_WORDS = {
    Family.TITANATE: "an lto cell. If the cells are not lto, they are deeply discharged",
    Family.SODIUM: "a sodium-ion cell",
    Family.PHOSPHATE: "an lfp cell",
    Family.NICKEL: "a nickel or cobalt cell, such as nmc",
    Family.ANY_CELL: "a lithium-ion cell",
    Family.LEAD_12: "a 12 V battery",
    Family.LEAD_24: "a 24 V battery",
    Family.LEAD_36: "a 36 V battery",
}

# The tallies start with a count of rows for each family, in the range of voltage that marks it. NONE counts all.
_RANGES_V = np.array(
    [(-np.inf, np.inf), (1.9, 2.85), (0, 0), (3.1, 3.42), (3.72, 4.5), (1.5, 4.5), (9, 16), (20, 32), (32, 48)]
)
_LAST_S, LOGGED_S, _MOVED, _ABOVE_TITANATE, _ALIKE, _LOW_GAIN, _MOST_LOW_GAIN = range(len(Family), len(Family) + 7)

TITANATE_LOWEST_V = 1.5
FEWEST_ROWS = 20
_MOSTLY = 0.7
_ALIKE_V = 0.05  # other cells that are run down this far fan out by much more
_LOW_V, _SODIUM_GAIN = 3.0, 0.12  # on charge, nickel cells and LFP pass this voltage within 4 % of their capacity
_TITANATE_MOVED = 0.05  # more than they hold below an LTO cell's highest voltage
_WELL_USED = 0.3
_ON_PLATEAU, _STRAY, _OFTEN = 0.6, 0.001, 0.1  # shares of the rows


def start() -> Floats:
    tallies = np.zeros(_MOST_LOW_GAIN + 1)
    tallies[_LAST_S] = -np.inf
    return tallies


def family_of(model: ModelBase, spec: PackSpec) -> int:
    family = CHEMISTRIES[model.chemistry].family
    if family == "lead":
        return Family.LEAD_12 + round(nominal_voltage_v(model, spec) / 12) - 1
    return Family[family.upper()].value


def describe(chemistry: str, seen: int) -> str:
    return f"The model is {chemistry}, but the voltages are those of {_WORDS[Family(seen)]}."


@helper
def _is_real(verdict: int) -> bool:
    """A wrong model makes sound readings invalid, so those count too."""
    return verdict not in (Verdict.MISSING.value, Verdict.SENTINEL.value)


@helper
def _note_titanate(tallies: Floats, voltage_v: Floats, verdicts: Codes, row: int) -> None:
    count, lowest_v, highest_v = 0, math.inf, -math.inf
    for cell in range(voltage_v.shape[1]):
        if verdicts[row, cell] == Verdict.VALID.value:
            value_v = voltage_v[row, cell]
            count, lowest_v, highest_v = count + 1, min(lowest_v, value_v), max(highest_v, value_v)
    tallies[_ABOVE_TITANATE] = highest_v >= _RANGES_V[Family.TITANATE.value, 1]
    tallies[_ALIKE] += count > 1 and highest_v - lowest_v < _ALIKE_V


@helper
def follow(tallies: Floats, time_s: float, rate: float, voltage_v: Floats, verdicts: Codes, row: int) -> None:
    """Take a row of raw voltages, of which the first real one stands for all."""
    first = 0
    while first < voltage_v.shape[1] and not _is_real(verdicts[row, first]):
        first += 1
    if first == voltage_v.shape[1]:
        return
    value_v, step_s = voltage_v[row, first], time_s - tallies[_LAST_S]
    tallies[_LAST_S] = time_s
    for family in range(len(_RANGES_V)):
        tallies[family] += _RANGES_V[family, 0] <= value_v < _RANGES_V[family, 1]
    if not tallies[_ABOVE_TITANATE]:
        _note_titanate(tallies, voltage_v, verdicts, row)
    gained = rate * step_s / HOUR_S if step_s < GAP_S and not math.isnan(rate) else 0.0
    tallies[LOGGED_S] += step_s if step_s < GAP_S else 0.0
    tallies[_MOVED] += abs(gained)
    # With a reversed sign a discharge would pass for a charge, but its voltage does not rise through the mark.
    if TITANATE_LOWEST_V < value_v < _LOW_V:
        tallies[_LOW_GAIN] = max(tallies[_LOW_GAIN] + gained, 0.0)
    else:
        if gained > 0 and value_v >= _LOW_V:
            tallies[_MOST_LOW_GAIN] = max(tallies[_MOST_LOW_GAIN], tallies[_LOW_GAIN])
        tallies[_LOW_GAIN] = 0.0


@inlined
def other_family(tallies: Floats, own: int) -> int:
    """The family that the voltages are of, if it is not the model's own."""
    rows, is_cell = tallies[Family.NONE.value], own < Family.ANY_CELL.value
    # This one cannot wait for more rows, or the low voltages would raise an alarm.
    low = not tallies[_ABOVE_TITANATE] and tallies[Family.TITANATE.value] > _MOSTLY * rows
    sound = tallies[_ALIKE] > _MOSTLY * rows or tallies[_MOVED] > _TITANATE_MOVED
    if low and sound and own in (Family.PHOSPHATE.value, Family.NICKEL.value):
        return Family.TITANATE.value
    if rows < FEWEST_ROWS:
        return Family.NONE.value
    for family in range(Family.ANY_CELL.value + is_cell, Family.LEAD_36.value + 1):
        if family != own and tallies[family] > _MOSTLY * rows:
            return family
    nickel, plateau = tallies[Family.NICKEL.value] / rows, tallies[Family.PHOSPHATE.value] / rows
    # Some chargers take LFP cells to 4.2 V, but those spend longer on their plateau.
    if nickel > max(_OFTEN, plateau) and own in (Family.TITANATE.value, Family.PHOSPHATE.value):
        return Family.NICKEL.value
    if tallies[_MOST_LOW_GAIN] > _SODIUM_GAIN and is_cell and own not in (Family.SODIUM.value, Family.NONE.value):
        return Family.SODIUM.value
    # A nickel or cobalt cell is on LFP's plateau only for its last few percent.
    used = own == Family.TITANATE.value or (own == Family.NICKEL.value and tallies[_MOVED] > _WELL_USED)
    return Family.PHOSPHATE.value if used and plateau > _ON_PLATEAU and nickel < _STRAY else Family.NONE.value
