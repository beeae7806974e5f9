"""Will it start? The next crank's lowest voltage, against the least that the engine's controllers need."""

from statistics import NormalDist
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from cellfleet.estimators.core.contract import Evidence, State
from cellfleet.estimators.lead_acid.estimator import LeadAcidEstimator

# Per 12 V, for the milliseconds of the inrush. A sound battery dips to about 7 V at -18 °C.
NEEDED_V = 6.0
YES_FROM, NO_BELOW = 0.95, 0.2
WIDEST_SOC_SD = 0.2
_SD_FOR_90_PERCENT = 1.645

# Where the acid freezes, by the settled voltage of a 12 V battery.
_ACID_V = (11.1, 11.7, 12.0, 12.3, 12.6)
_FREEZES_C = (0.0, -8.0, -15.0, -27.0, -52.0)


class Outlook(BaseModel):
    answer: Literal["yes", "doubtful", "no", "unknown"]
    reason: str
    probability: float | None = Field(None, description="That the lowest voltage stays above `needed_v`.")
    lowest_v: float | None = None
    lowest_sd_v: float | None = None
    needed_v: float
    temperature_c: float = Field(description="Of the battery.")


def will_it_start(
    estimator: LeadAcidEstimator, state: State, cell: int, temperature_c: float, needed_v: float | None = None
) -> Outlook:
    """For a crank at the present SOC and age, after the battery has come to `temperature_c`."""
    needed_v = needed_v or NEEDED_V * estimator.blocks
    unknown = Outlook(answer="unknown", reason="", needed_v=needed_v, temperature_c=temperature_c)
    now = {name: float(values[cell - 1]) for name, values in estimator.believe(state).items()}
    if now["crank_evidence"] != Evidence.SUFFICIENT:
        reason = "No engine start has been seen yet, so the starter's load is not known."
        return unknown.model_copy(update={"reason": reason})
    if now["soc_sd"] > WIDEST_SOC_SD:
        return unknown.model_copy(update={"reason": "The state of charge is not known since a gap in the telemetry."})
    lowest_v, sd_v = estimator.crank_voltage_v(state, cell, temperature_c)
    # The ends are cut off, because a Gaussian's tails promise more than the model can.
    probability = float(np.clip(1 - NormalDist(lowest_v, sd_v).cdf(needed_v), 0.01, 0.99))
    answer = "yes" if probability >= YES_FROM else "no" if probability < NO_BELOW else "doubtful"
    reason = (
        f"At {temperature_c:.0f} °C and {100 * now['soc']:.0f} % charge the voltage should dip to "
        f"{lowest_v:.1f} ± {_SD_FOR_90_PERCENT * sd_v:.1f} V; the engine needs {needed_v:.1f} V."
    )
    freezes_c = np.interp(now["ocv_v"] / estimator.blocks, _ACID_V, _FREEZES_C)
    if temperature_c < freezes_c and answer != "no":
        reason = f"Acid this weak freezes at about {freezes_c:.0f} °C, and a frozen battery cannot be predicted."
        return unknown.model_copy(update={"reason": reason})
    figures = {"probability": probability, "lowest_v": lowest_v, "lowest_sd_v": sd_v}
    return unknown.model_copy(update={"answer": answer, "reason": reason, **figures})
