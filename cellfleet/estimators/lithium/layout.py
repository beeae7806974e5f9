"""How the estimator's state lies in memory: blocks of cells, with each field's cells side by side."""

import numpy as np

from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.tables import SURFACES

LANES = 32  # cells in a block
PAIRS = len(TIME_CONSTANTS_S)

STATES = 9
(
    SOC,
    SOC_GAIN,  # nominal capacity over the true one, in which charge counting is linear
    OFFSET,  # of the current sensor, in SOC per hour
    FAST_SCALE,  # of the resistances that act within seconds, against the model's
    SLOW_SCALE,  # of diffusion
    BRANCH,  # of the hysteresis: -1 after discharge, 1 after charge
    EARLIER_RATE,  # the unseen C-rate before the samples began or resumed
    OCV_ERROR,  # the model's errors, in units of their standard deviations
    LOAD_ERROR,
) = range(STATES)

RLS_TERMS = 3
INSTANT, DELAYED, COLD = range(RLS_TERMS)


def _per_cell(*names: str, **shapes: int) -> list[tuple[str, type, tuple[int, ...]]]:
    singles = [(name, float, (LANES,)) for name in names]
    return [*singles, *((name, float, (size, LANES)) for name, size in shapes.items())]


BLOCK = np.dtype(
    [
        ("cells", float),
        *_per_cell(
            mean=STATES,
            covariance=STATES * (STATES + 1) // 2,
            pair_rate=PAIRS,  # the C-rate through each RC pair's resistor
            rls_mean=RLS_TERMS,
            rls_covariance=RLS_TERMS * (RLS_TERMS + 1) // 2,
            surface=SURFACES,  # the model's tables, where the cell last was
        ),
        *_per_cell(
            "rate",  # the last current, over the nominal capacity
            "temperature_c",
            "lost",  # the SOC variance that unseen time may have added; 0 once a voltage has settled it
            "restlessness",  # mean square of the C-rate's steps
            "load_v2",  # mean square of the recent overpotential
            "noise_v2",  # the voltage's scatter from sample to sample, beyond what the model explains
            "last_innovation_v",
            "quiet_s",
            "rest_weight",  # 1/variance that the present rest's readings have already brought
            "anchor_age_s",  # the last sample that the RLS could use
            "anchor_v",
            "anchor_instant_v",
            "anchor_delayed_v",
            "last_v",  # moments of the steps of measured and modelled voltage
            "last_model_v",
            "steps_measured",
            "steps_modelled",
            "steps_shared",
            "excitation",
        ),
    ]
)

# What one sample's steps hand to each other. It is not kept.
WORK = np.dtype(
    _per_cell(
        "rate",
        "voltage_v",
        "ocv_v",
        "slope_v",
        "lag",
        "instant_v",
        "delayed_v",
        "slow_v",
        "moved",
        "innovation",
        "variance",
        jacobian=STATES,
        spread=STATES,
        kept=STATES,
        added=STATES,
    )
)

CLOCK = np.dtype(
    [
        ("time_s", float),
        ("step_s", float),
        ("usual_step_s", float),
        ("unseen_s", float),  # how long the current has been missing
        ("rest_started_s", float),
        ("tables_read_s", float),
        ("pair_decay", float, PAIRS),  # over the last step
        ("earlier_share", float, PAIRS),  # what is left in each pair of the time before the samples
    ]
)

SETTINGS = np.dtype(
    [
        (name, float)
        for name in (
            "nominal_ah",
            "rated",
            "voltage_min_v",
            "voltage_max_v",
            "discharge_limit_c",
            "charge_limit_c",
            "hysteresis_span",
            "resistance_sd",
            "capacity_sd",
        )
    ]
)
