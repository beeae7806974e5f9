"""The shapes that every estimator and monitor shares.

All of them obey one rule: their output is a function of the time-ordered samples alone. Splitting
the samples into other pieces, asking for other rows, or saving and loading the state in between
changes nothing. That is what makes duplicates, late frames and restarts harmless.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.samples import Capture, Flags, Floats, Samples, Screened

# Stored with estimates. Raise it when the same samples and model would give other figures.
ESTIMATOR_VERSION = 2

# Plain numeric arrays of bounded size, so that a checkpoint needs no pickle. Steps change them in place.
State: TypeAlias = dict[str, NDArray[Any]]

# Every estimator reports these for each cell. The history keeps them, and they are always finite.
CORE_FIELDS = (
    "soc",
    "soc_sd",
    "soh_c",
    "soh_c_sd",
    "soh_r",
    "soh_r_sd",
    "capacity_ah",
    "capacity_sd_ah",
    "resistance_ohm",  # over a 10 s pulse (a crank, for lead-acid) at 25 °C and a reference SOC
    "resistance_sd_ohm",
    "ocv_v",
    "energy_wh",  # left to discharge
    "discharge_power_10s_w",
    "charge_power_10s_w",
    "soh_c_evidence",
    "soh_r_evidence",
)


class Evidence(IntEnum):
    """Whether a health figure rests on enough evidence to be shown, and if not, why."""

    SUFFICIENT = 0
    SMALL_SOC_SWING = 1
    NO_RATING = 2  # the capacity in Ah is known, but there is nothing to compare it with
    NO_LOAD_STEPS = 3
    NOT_IN_STEP = 4
    NO_CRANKS = 5
    JUST_FITTED = 6
    BEYOND_RATING = 7
    UNEXPLAINED = 8

    @property
    def reason(self) -> str | None:
        return _REASONS.get(self)


_REASONS = {
    Evidence.SMALL_SOC_SWING: "the charge has not yet moved far enough between well-known points",
    Evidence.NO_RATING: "the pack has no rated capacity to compare with",
    Evidence.NO_LOAD_STEPS: "the current has not yet changed enough to show the resistance",
    Evidence.NOT_IN_STEP: "voltage and current are not sampled together, and steady stretches are too few",
    Evidence.BEYOND_RATING: "the capacity is far above the rating, so the rating, the model or the current is wrong",
    Evidence.UNEXPLAINED: "the voltages and currents do not fit this kind of battery",
    Evidence.JUST_FITTED: "the cell was fitted after the pack's last sample",
    Evidence.NO_CRANKS: "no crank or load step has been seen yet",
}


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened at one time, such as a rest or a crank.

    `time_s` is that of the sample or capture that revealed it, so that a rewind to any time
    regenerates exactly the events after that time.
    """

    kind: str
    time_s: float
    data: dict[str, Any]  # JSON, with None for what is missing


@dataclass(frozen=True, slots=True)
class Estimates:
    """Beliefs about every cell at some times."""

    time_s: Floats  # (rows,)
    values: dict[str, Floats]  # by field, each (rows, cells)
    events: list[Event] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.time_s)

    def rows(self, rows: slice | Flags) -> "Estimates":
        return Estimates(self.time_s[rows], {name: values[rows] for name, values in self.values.items()})


@dataclass(frozen=True, slots=True)
class RestReading:
    """The settled voltage predicted from a rest so far.

    Readings of one rest share their data: a later one replaces the earlier ones, and is not
    independent evidence.
    """

    row: int  # the last row of the scanned samples that it used
    started_s: float
    rested_s: float
    ocv_v: Floats  # (cells,), NaN where a cell gave too few readings
    ocv_sd_v: Floats


class Estimator(Protocol):
    """Follows every cell of one pack. It holds only constants; all that changes is in the state."""

    def start(self) -> State:
        """The belief before any sample."""

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        """Take screened samples, later than all before, and give the beliefs after the flagged rows."""

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        """Use a predicted settled voltage, just after the row that it came from."""

    def absorb_capture(self, state: State, capture: Capture) -> list[Event]:
        """Use a waveform, after all samples up to its start."""

    def believe(self, state: State) -> Mapping[str, Floats]:
        """The present beliefs, each (cells,): `CORE_FIELDS` and more. The state does not change."""

    def replace_cells(self, state: State, cells: Flags) -> None:
        """Forget all about the flagged cells."""


class Monitor(Protocol):
    """Watches a pack beside the estimator, to count or flag things. It never changes an estimate."""

    def start(self) -> State:
        """The state before any sample."""

    def observe(self, state: State, raw: Samples, screened: Screened, history: Estimates) -> list[Event]:
        """Take the next samples, with the estimates at those of them that the history keeps."""

    def replace_cells(self, state: State, cells: Flags) -> None:
        """Forget all about the flagged cells."""


def join_estimates(parts: list[Estimates]) -> Estimates:
    """Put consecutive estimates end to end."""
    if len(parts) == 1:
        return parts[0]
    return Estimates(
        np.concatenate([part.time_s for part in parts]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
        [event for part in parts for event in part.events],
    )
