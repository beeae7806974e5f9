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

_ROUNDING = 0.0051  # of a log that keeps two decimals of a volt or an ampere

# What a pack that does not report every cell gives instead. Only the first is needed.
TOTALS = PACK_VOLTAGE, LOWEST_CELL, HIGHEST_CELL = "pack_voltage_v", "cell_min_v", "cell_max_v"

# All-ones codes of 8, 9, 13 and 16 bits and their "abnormal" neighbours, under the usual scales and offsets.
VOLTAGE_CODES = np.array([0.0, 8.191, 65.534, 65.535, 66.534, 66.535, 255.0, 511.0, 655.35, 6553.5, 65534.0, 65535.0])
CURRENT_CODES = np.array([3276.7, 3276.8, 5553.4, 5553.5, 6553.4, 6553.5, 65534.0, 65535.0])
TEMPERATURE_CODES = np.array([-40.0, 214.0, 215.0, 254.0, 255.0, 471.0, 511.0, 6553.5, 65534.0, 65535.0])
# No sensor truly reads more: a lithium cell's monitor chip, a 36 V battery on charge, a pack, a fire.
HIGHEST_LITHIUM_V, HIGHEST_BATTERY_V, _HIGHEST_PACK_V, _HIGHEST_A, _HIGHEST_C = 5.55, 90.0, 2000.0, 5000.0, 1200.0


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

    def as_totals(self) -> "Samples":
        """What a pack that reports only `TOTALS` would have sent of the same cells."""
        if not self.cells:
            return self
        cell_v = np.where(is_possible(self.voltage_v, VOLTAGE_CODES, HIGHEST_BATTERY_V), self.voltage_v, np.nan)
        totals = cell_v.sum(axis=1), np.fmin.reduce(cell_v, axis=1), np.fmax.reduce(cell_v, axis=1)
        whole = dict(zip(TOTALS, totals, strict=True)) | dict(self.whole)
        return Samples(self.time_s, self.current_a[:, :1], cell_v[:, :0], self.temperature_c, whole=whole).rounded()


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


def is_possible(readings: Floats, codes: Floats, highest: float) -> Flags:
    """Whether each reading is present, no logger's code for "no reading", and of a size that a sensor can give."""
    possible: Flags = (np.abs(readings) <= highest) & ~np.isin(np.round(readings, 4), codes)
    return possible


def merge(parts: Sequence[Samples], highest_cell_v: float = HIGHEST_BATTERY_V) -> Samples:
    """Join samples into strictly rising time, whatever their order and overlap.

    Rows that share a time become one, reading by reading: a present reading wins over a missing one, a possible
    one over an impossible one, and then the higher of two. That does not depend on arrival order or on repeats.
    """
    joined = parts[0] if len(parts) == 1 else _concatenate(parts)
    if (joined.time_s[1:] > joined.time_s[:-1]).all():
        return joined
    ordered = joined[np.argsort(joined.time_s, kind="stable")]
    time_s, firsts = np.unique(ordered.time_s, return_index=True)

    def best(readings: Floats, codes: Floats, highest: float) -> Floats:
        possible = np.fmax.reduceat(np.where(is_possible(readings, codes, highest), readings, np.nan), firsts, axis=0)
        return np.where(np.isnan(possible), np.fmax.reduceat(readings, firsts, axis=0), possible)

    highest = {PACK_VOLTAGE: _HIGHEST_PACK_V, LOWEST_CELL: highest_cell_v, HIGHEST_CELL: highest_cell_v}
    return Samples(
        time_s,
        best(ordered.current_a, np.append(CURRENT_CODES, -CURRENT_CODES), _HIGHEST_A),
        best(ordered.voltage_v, VOLTAGE_CODES, highest_cell_v),
        best(ordered.temperature_c, TEMPERATURE_CODES, _HIGHEST_C),
        whole={name: best(values, VOLTAGE_CODES, highest.get(name, np.inf)) for name, values in ordered.whole.items()},
    )


def disagreeing_s(one: Samples, other: Samples) -> Floats:
    """The times at which both have a reading of a current or a voltage, and these differ by more than rounding."""
    time_s, ours, theirs = np.intersect1d(one.time_s, other.time_s, return_indices=True)
    pairs = [(one.whole[name][:, None], other.whole[name][:, None]) for name in one.whole.keys() & other.whole.keys()]
    pairs += [(one.current_a, other.current_a), *([(one.voltage_v, other.voltage_v)] * (one.cells == other.cells))]
    differs = [(np.abs(first[ours] - second[theirs]) > _ROUNDING).any(axis=1) for first, second in pairs]
    found: Floats = time_s[np.any(differs, axis=0)]
    return found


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
