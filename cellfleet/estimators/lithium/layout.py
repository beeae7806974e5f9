"""How the estimator's state lies in memory: blocks of cells, with each field's cells side by side."""

from typing import Any

import numpy as np

from cellfleet.estimators.core.compiled import inlined
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.tables import SURFACES, numbered

LANES = 32  # cells in a block
LINE_FLOATS = 8  # lanes that begin on a cache line are up to twice as quick to go through
PAIRS = len(TIME_CONSTANTS_S)

STATES = 11
(
    SOC,  # on the new cell's curve, counted from full
    SOC_GAIN,  # nominal capacity over the one that spans that curve, in which charge counting is linear
    OFFSET,  # of the current sensor, in SOC per hour
    FAST_SCALE,  # of the resistances that act within seconds, against the model's
    SLOW_SCALE,  # of diffusion
    BRANCH,  # of the hysteresis: -1 after discharge, 1 after charge
    LITHIUM_LOSS,  # the fade that cuts the OCV curve short instead of shrinking it
    VARIETY,  # where the cell lies among the makes that a generic model covers
    EARLIER_RATE,  # the unseen C-rate before the samples began or resumed
    OCV_ERROR,  # the model's errors, in units of their standard deviations
    LOAD_ERROR,
) = numbered(STATES)

RLS_TERMS = 3
INSTANT, DELAYED, COLD = numbered(RLS_TERMS)


def _per_cell(*names: str, **counts: int) -> list[Any]:
    singles = [(name, float, (LANES,)) for name in names]
    return [*singles, *((name, float, (count, LANES)) for name, count in counts.items())]


# Sums over the samples since the filter's last update: first of them all, then of those with a voltage.
WINDOW = np.dtype(_per_cell("charge", "travel", "miscount", "readings", "voltage_v", "soc", "fast_v", "slow_v", "lag"))

RLS = np.dtype(
    _per_cell(
        "recent_steps",  # which share their model error with the next
        "anchor_age_s",  # the last sample that it could use
        "anchor_rate",
        "anchor_v",
        "anchor_instant_v",
        "anchor_delayed_v",
        "last_v",  # the last sample, and moments of the steps of measured and modelled voltage
        "last_model_v",
        "measured_v2",
        "modelled_v2",
        "shared_v2",
        mean=RLS_TERMS,
        covariance=RLS_TERMS * (RLS_TERMS + 1) // 2,
    )
)

BLOCK = np.dtype(
    [
        ("cells", float),
        ("padding", float, LINE_FLOATS - 1),
        ("window", WINDOW),
        ("rls", RLS),
        *_per_cell(
            "rate",  # the last current, over the nominal capacity
            "temperature_c",
            "lost",  # the SOC variance that unseen time may have added; 0 once a voltage has settled it
            "slope_v",  # of the OCV, by SOC
            "restlessness",  # mean square of the C-rate's steps
            "held",  # near 1 if the voltages show that each current stood for its whole step; 0 for spot readings
            "spottiness",  # the share of the recent steps of current that was a guess for that reason
            "load_v2",  # mean square of the recent overpotential
            "noise_v2",  # the innovation's scatter from one update to the next
            "last_innovation_v",
            "drawn",  # the SOC that counted charge has moved since its latest peak, and since its latest trough
            "charged",
            "widest_swing",  # of those two, over the cycles that the filter remembers
            "deepest",  # how far below full the cell has surely been
            "joined",  # 1 while the samples have only just begun, in the middle of a load
            "usual_health",  # the estimate of SOH_C over the last few cycles, and its mean square scatter
            "health_scatter",
            "loss_allowed",  # the variance of lost lithium from before the samples, as far as it has been added
            "quiet_s",
            "rest_weight",  # 1/variance that the present rest's readings have already brought
            mean=STATES,
            covariance=STATES * (STATES + 1) // 2,
            pair_rate=PAIRS,  # the C-rate through each RC pair's resistor
            surface=SURFACES,  # the model's tables, where the cell was when the window began
        ),
    ]
)

# What the steps of one sample hand to each other. It is not kept.
WORK = np.dtype(
    _per_cell(
        *("rate", "voltage_v", "instant_v", "delayed_v", "drift_v"),
        *(
            "ocv_v",
            "variety_v",
            "bend_v",
            "loss_slope_v",
            "innovation",
            "variance",
            "weight",
            "gain",
            "fast_scale",
            "shared_ageing",
        ),
        pulse_slope_v=2,
        jacobian=STATES,
        spread=STATES,
        kept=STATES,
        added=STATES,
    )
)
WORK_FLOATS = WORK.itemsize // 8


@inlined
def lined_up(size: int) -> Floats:
    """An empty array that begins on a cache line."""
    spare = np.empty(size + LINE_FLOATS)
    skip = LINE_FLOATS - np.int64(spare.ctypes.data) // spare.itemsize % LINE_FLOATS
    return spare[skip : skip + size]


CLOCK = np.dtype(
    [
        ("time_s", float),
        ("step_s", float),
        ("usual_step_s", float),
        ("unseen_s", float),  # how long the current has been missing
        ("window_s", float),  # counted since the last update
        ("gap_s", float),  # and not counted
        ("rest_started_s", float),
        ("pair_decay", float, PAIRS),  # over the last step
        ("earlier_share", float, PAIRS),  # what is left in each pair of the time before the samples
    ]
)

SETTINGS = np.dtype(
    [
        (name, float)
        for name in (
            *("nominal_ah", "rated", "voltage_min_v", "voltage_max_v", "discharge_limit_c", "charge_limit_c"),
            *("full_v", "hysteresis_span", "lithium_loss_share", "resistance_sd", "capacity_sd"),
        )
    ]
)
