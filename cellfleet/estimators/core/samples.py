"""What a pack measures: slow samples and fast waveform captures. Positive current is charge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Integers: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.uint8]

# Readings are kept to these decimals everywhere, so that a file and its frames give the same estimates.
TIME_DECIMALS = 3
CURRENT_DECIMALS = 5
VOLTAGE_DECIMALS = 5
TEMPERATURE_DECIMALS = 2

# What a pack that does not report every cell gives instead. Only the first is needed.
TOTALS = PACK_VOLTAGE, LOWEST_CELL, HIGHEST_CELL = "pack_voltage_v", "cell_min_v", "cell_max_v"


@dataclass(frozen=True, slots=True)
class Samples:
    """Readings of one pack, a row per time. NaN is a missing reading."""

    time_s: Floats  # (rows,)
    current_a: Floats  # (rows, 1) for the pack, or (rows, cells)
    voltage_v: Floats  # (rows, cells); no columns if the pack reports only `TOTALS`
    temperature_c: Floats  # (rows, probes), where there may be no probes or one per cell
    whole: Mapping[str, Floats] = field(default_factory=dict, kw_only=True)  # of the pack as a whole, each (rows,)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Flags | Integers) -> "Samples":
        readings = self.current_a[rows], self.voltage_v[rows], self.temperature_c[rows]
        return Samples(self.time_s[rows], *readings, whole={name: values[rows] for name, values in self.whole.items()})

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])

    @classmethod
    def empty(cls, cells: int) -> Self:
        return cls(np.empty(0), np.empty((0, 1)), np.empty((0, cells)), np.empty((0, 0)))

    def rounded(self) -> "Samples":
        """The same readings at the resolution that frames and the store keep."""
        return Samples(
            np.round(self.time_s, TIME_DECIMALS),
            np.round(self.current_a, CURRENT_DECIMALS),
            np.round(self.voltage_v, VOLTAGE_DECIMALS),
            np.round(self.temperature_c, TEMPERATURE_DECIMALS),
            whole={name: np.round(values, VOLTAGE_DECIMALS) for name, values in self.whole.items()},
        )

    def mean_cell(self, in_series: int) -> "Samples":
        """The one cell that stands for a pack of which only the total voltage is known."""
        total_v = self.whole.get(PACK_VOLTAGE, np.full(len(self), np.nan))
        return Samples(self.time_s, self.current_a, total_v[:, None] / in_series, self.temperature_c, whole=self.whole)


class Verdicts(NamedTuple):
    """A `validity.Verdict` for each raw reading, in the readings' own shapes."""

    current: Codes
    voltage: Codes
    temperature: Codes


@dataclass(frozen=True, slots=True)
class Screened(Samples):
    """The valid readings, with a temperature for each cell, and why the others were left out."""

    verdicts: Verdicts


@dataclass(frozen=True, slots=True)
class Capture:
    """A short, evenly sampled burst from one cell, such as a crank or a test pulse."""

    time_s: float  # of the first point
    rate_hz: float
    current_a: Floats  # (points,)
    voltage_v: Floats  # (points,)
    temperature_c: float | None = None
    purpose: Literal["crank", "pulse"] = "crank"
    cell: int = 1


def merge(parts: Sequence[Samples]) -> Samples:
    """Join samples into strictly rising time, whatever their order and overlap.

    Rows that share a time become one, reading by reading: a present reading wins over a missing one,
    and the higher of two wins. That rule does not depend on arrival order or on repeats.
    """
    joined = parts[0] if len(parts) == 1 else _concatenate(parts)
    if (joined.time_s[1:] > joined.time_s[:-1]).all():
        return joined
    ordered = joined[np.argsort(joined.time_s, kind="stable")]
    time_s, firsts = np.unique(ordered.time_s, return_index=True)
    readings = (ordered.current_a, ordered.voltage_v, ordered.temperature_c)
    whole = {name: np.fmax.reduceat(values, firsts) for name, values in ordered.whole.items()}
    return Samples(time_s, *(np.fmax.reduceat(values, firsts, axis=0) for values in readings), whole=whole)


def _concatenate(parts: Sequence[Samples]) -> Samples:
    rows = sum(len(part) for part in parts)
    current_a = np.empty((rows, max(part.current_a.shape[1] for part in parts)))
    temperature_c = np.full((rows, max(part.temperature_c.shape[1] for part in parts)), np.nan)
    whole = {name: np.full(rows, np.nan) for name in sorted({name for part in parts for name in part.whole})}
    start = 0
    for part in parts:
        end = start + len(part)
        current_a[start:end] = part.current_a
        temperature_c[start:end, : part.temperature_c.shape[1]] = part.temperature_c
        for name, values in part.whole.items():
            whole[name][start:end] = values
        start = end
    time_s = np.concatenate([part.time_s for part in parts])
    return Samples(time_s, current_a, np.concatenate([part.voltage_v for part in parts]), temperature_c, whole=whole)
