"""What a fit says about itself, for any chemistry."""

from dataclasses import dataclass

import numpy as np

from cellfleet.estimators.core.samples import Floats


@dataclass(frozen=True, slots=True)
class FitTrace:
    """The fitted model's voltage beside one log's, at the rows that were used. It may have none."""

    time_s: Floats
    measured_v: Floats
    modelled_v: Floats
    soc: Floats

    @property
    def rmse_v(self) -> float | None:
        residual_v = self.measured_v - self.modelled_v
        return float(np.sqrt(np.mean(residual_v**2))) if len(residual_v) else None


@dataclass(frozen=True, slots=True)
class FitReport:
    traces: list[FitTrace]  # one per log, in the order given
    undetermined: list[str]  # a sentence for each thing that the logs left to the chemistry's defaults
