"""A rest's voltages, averaged in bins of log time."""

from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.samples import Floats

BINS_PER_DOUBLING = 2
FIRST_BIN_S = 4.0
EARLIEST_S = 15.0  # before this age, the exact moment at which the load went off matters too much


@dataclass(frozen=True, slots=True)
class Curve:
    age_s: Floats  # rising
    count: Floats  # of readings
    voltage_v: Floats
    temperature_c: float = np.nan

    def __getitem__(self, bins: slice) -> "Curve":
        return Curve(self.age_s[bins], self.count[bins], self.voltage_v[bins], self.temperature_c)

    def since(self, age_s: float) -> "Curve":
        """The bins from that age on, or else the last one."""
        return self[min(int(np.searchsorted(self.age_s, age_s)), len(self.age_s) - 1) :]


@dataclass(frozen=True, slots=True)
class Forecast:
    voltage_v: Floats  # (ages,)
    sd_v: Floats
    log_evidence: float = 0.0


def bin_readings(age_s: Floats, voltage_v: Floats, temperature_c: float = np.nan) -> Curve:
    """The curve of one cell, from readings of which none is missing."""
    position = BINS_PER_DOUBLING * np.log2(np.maximum(age_s, FIRST_BIN_S) / FIRST_BIN_S)
    _, member, count = np.unique(position.astype(int), return_inverse=True, return_counts=True)
    mean_position, mean_v = (np.bincount(member, values) / count for values in (position, voltage_v))
    return Curve(age_at(mean_position), count.astype(float), mean_v, temperature_c)


def age_at(position: Floats) -> Floats:
    return FIRST_BIN_S * np.exp2(position / BINS_PER_DOUBLING)


def decays(age_s: Floats, time_constants_s: Floats) -> Floats:
    """exp(-t/τ), with ages along the first axis."""
    return np.exp(-np.multiply.outer(age_s, 1 / time_constants_s))
