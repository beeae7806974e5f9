"""The faults that can be put into a simulated battery."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

FaultKind: TypeAlias = Literal[
    "weak-cell", "self-discharge", "high-resistance", "sense-wire", "hot-cell", "runaway", "weak-battery", "wrong-type"
]

_USUAL_SIZES: dict[FaultKind, float] = {
    "weak-cell": 0.15,  # the share of its capacity that it loses. It also ages twice as fast.
    "self-discharge": 0.005,  # SOC lost a day
    "high-resistance": 0.6,  # the share that is added
    "sense-wire": 1.15,  # volts that the cell reads high, and its neighbour low
    "hot-cell": 18.0,  # kelvin above the others
    "runaway": 2.0,  # kelvin a second
    "weak-battery": 0.5,  # the share of its capacity that it loses in 45 days; the resistance rises with it
    "wrong-type": 0.0,  # a new ordinary battery takes the place of the one fitted
}


@dataclass(frozen=True, slots=True)
class Fault:
    kind: FaultKind
    cell: int = 1
    size: float | None = None  # default: a clear case of its kind
    day: int = 0  # when `live` puts it in

    @property
    def amount(self) -> float:
        return _USUAL_SIZES[self.kind] if self.size is None else self.size
