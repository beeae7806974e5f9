"""What a simulated battery's sensors read over some time, beside what was true."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cellfleet.estimators.core.contract import Estimates, join_estimates
from cellfleet.estimators.core.samples import Capture, Floats, Samples, merge


@dataclass(frozen=True, slots=True)
class Recording:
    samples: Samples  # a row's current flowed over the step that ends at that row
    truth: Estimates  # `soc`, `soh_c` and `soh_r` of each cell, at the times of the samples
    captures: list[Capture] = field(default_factory=list)

    @property
    def end_s(self) -> float:
        return float(max([*self.samples.time_s[-1:], *(capture.time_s for capture in self.captures)]))

    def between(self, after_s: float, until_s: float) -> "Recording":
        rows = slice(*np.searchsorted(self.samples.time_s, (after_s, until_s), "right"))
        captures = [capture for capture in self.captures if after_s < capture.time_s <= until_s]
        return Recording(self.samples[rows], self.truth.rows(rows), captures)


def join(recordings: Iterable[Recording]) -> Recording:
    """Put consecutive recordings of one battery end to end."""
    parts = list(recordings)
    return Recording(
        merge([part.samples for part in parts]),
        join_estimates([part.truth for part in parts]),
        [capture for part in parts for capture in part.captures],
    )


def quantise(values: Floats, step: float) -> Floats:
    """Round as a converter with this step does."""
    return np.rint(values / step) * step
