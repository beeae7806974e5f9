"""Which of a pack's stresses stand out, and what to do about them. It never says that one caused the fade."""

from typing import NamedTuple

import numpy as np

from cellfleet.estimators.ageing.stresses import COLD_C, DEEP_SOC, NEAR_FULL_SOC, STRESSES, Stress
from cellfleet.estimators.core.samples import Flags, Floats


class _Rule(NamedTuple):
    floor: float  # below it a stress is mild, whatever the fleet does
    margin: float  # above the fleet's median
    ceiling: float  # from here on it is high even if the whole fleet shares it
    finding: str
    remedy: str


_RULES: dict[Stress, _Rule] = {
    "heat_c": _Rule(
        *(25, 5, 35),
        "It runs at {} on average",
        "Park it in the shade, let it cool before charging, and have its cooling checked.",
    ),
    "near_full_share": _Rule(
        *(0.25, 0.15, 0.5),
        f"It stands above {100 * NEAR_FULL_SOC:.0f} % charge for {{}} of the time",
        "Set a lower charge limit, or time the charge to end just before it leaves.",
    ),
    "fast_charging_share": _Rule(
        *(0.2, 0.15, 0.5),
        "It takes {} of its charge from fast charging",
        "Charge it slowly overnight where the work allows.",
    ),
    "cold_charging_share": _Rule(
        *(0.1, 0.1, 0.3),
        f"It takes {{}} of its charge while colder than {COLD_C:.0f} °C",
        "Charge it straight after a drive while it is warm, or indoors.",
    ),
    "deep_discharge_share": _Rule(
        *(0.1, 0.1, 0.3),
        f"It goes below {100 * DEEP_SOC:.0f} % charge on {{}} of its days",
        "Charge it sooner, or give it shorter routes.",
    ),
}
_FLOORS, _MARGINS, _CEILINGS = np.array([_RULES[name][:3] for name in STRESSES]).T
_FASTER = "It is losing capacity faster than most of its type."
_UNEXPLAINED = f"{_FASTER} No stress that is measured stands out, so have it looked at, and check its warranty."
_NO_PROOF = f"{_FASTER} These habits are known to wear batteries, but the data cannot show that they are the cause."


def stand_out(stresses: Floats, usual: Floats) -> Flags:
    """Of (packs, STRESSES), against the fleet's medians."""
    high: Flags = ((stresses >= _FLOORS) & (stresses >= usual + _MARGINS)) | (stresses >= _CEILINGS)
    return high


def advise(high: dict[Stress, float], usual: dict[Stress, float], is_faster: bool, is_lfp: bool) -> list[str]:
    said = []
    for name, value in high.items():
        rule = _RULES[name]
        finding = f"{rule.finding.format(_shown(name, value))}; the fleet's usual is {_shown(name, usual[name])}."
        # Only a full charge lets the gauge of an LFP pack find its place.
        caveat = " Still fill it about once a week, as LFP needs." if is_lfp and name == "near_full_share" else ""
        said.append(f"{finding} {rule.remedy}{caveat}")
    return [*said, _NO_PROOF if high else _UNEXPLAINED] if is_faster else said


def _shown(name: Stress, value: float) -> str:
    return f"{value:.0f} °C" if name == "heat_c" else f"{100 * value:.0f} %"
