"""How the fast filter's state lies in memory: blocks of cells, with each field's cells side by side."""

from typing import Annotated, TypeAlias

import numpy as np

from cellfleet.estimators.core.compiled import inlined
from cellfleet.estimators.core.records import Numbers, layout_of
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.ageing import CURVE_POINTS
from cellfleet.estimators.lithium.model import TIME_CONSTANTS_S
from cellfleet.estimators.lithium.tables import SURFACES, numbered

LANES = 32  # cells in a block
LINE_FLOATS = 8  # lanes that begin on a cache line are up to twice as quick to go through
PAIRS = len(TIME_CONSTANTS_S)

STATES = 9
(
    SOC,  # on the cell's own curve, where 1 is the model's full
    SOC_GAIN,  # nominal capacity over the one that spans that curve, in which charge counting is linear
    OFFSET,  # of the current sensor, in SOC per hour
    FAST_SCALE,  # of the resistances that act within seconds, against the model's
    SLOW_SCALE,  # of diffusion
    BRANCH,  # of the hysteresis: -1 after discharge, 1 after charge
    EARLIER_RATE,  # the unseen C-rate before the samples began or resumed
    OCV_ERROR,  # the model's errors, in units of their standard deviations
    LOAD_ERROR,
) = numbered(STATES)

RLS_TERMS = 3
INSTANT, DELAYED, COLD = numbered(RLS_TERMS)

Lanes: TypeAlias = Annotated[Numbers, LANES]
ByState: TypeAlias = Annotated[Numbers, STATES, LANES]


class Window:
    """Sums over the samples since the filter's last update: first of them all, then of those with a voltage."""

    charge: Lanes
    travel: Lanes
    miscount: Lanes
    readings: Lanes
    voltage_v: Lanes
    soc: Lanes
    fast_v: Lanes
    slow_v: Lanes
    lag: Lanes


class Rls:
    recent_steps: Lanes  # which share their model error with the next
    anchor_age_s: Lanes  # the last sample that it could use
    anchor_rate: Lanes
    anchor_v: Lanes
    anchor_instant_v: Lanes
    anchor_delayed_v: Lanes
    last_v: Lanes  # the last sample, and moments of the steps of measured and modelled voltage
    last_model_v: Lanes
    measured_v2: Lanes
    modelled_v2: Lanes
    shared_v2: Lanes
    mean: Annotated[Numbers, RLS_TERMS, LANES]
    covariance: Annotated[Numbers, RLS_TERMS * (RLS_TERMS + 1) // 2, LANES]


class Shown:
    """What the health estimator reports, which passes through here unchanged."""

    capacity_ah: Lanes
    capacity_sd_ah: Lanes
    soh_c: Lanes
    soh_c_sd: Lanes
    soh_c_evidence: Lanes
    relative_capacity: Lanes
    relative_capacity_sd: Lanes
    full_soc: Lanes


class Block:
    cells: float
    padding: Annotated[Numbers, LINE_FLOATS - 1]
    window: Window
    rls: Rls
    shown: Shown
    cathode_stretch: Lanes  # these four come from the health estimator
    anode_stretch: Lanes
    top_soc: Lanes  # above 1 for a vehicle that charges beyond the model's full
    hidden_sd: Lanes  # the doubt of where empty is, as a share of the capacity
    rate: Lanes  # the last current, over the nominal capacity
    temperature_c: Lanes
    lost: Lanes  # the SOC variance that unseen time may have added; 0 once a voltage has settled it
    slope_v: Lanes  # of the OCV, by SOC
    restlessness: Lanes  # mean square of the C-rate's steps
    held: Lanes  # near 1 if the voltages show that each current stood for its whole step; 0 for spot readings
    spottiness: Lanes  # the share of the recent steps of current that was a guess for that reason
    load_v2: Lanes  # mean square of the recent overpotential
    noise_v2: Lanes  # the innovation's scatter from one update to the next
    last_innovation_v: Lanes
    joined: Lanes  # 1 while the samples have only just begun, in the middle of a load
    quiet_s: Lanes
    rest_weight: Lanes  # 1/variance that the present rest's readings have already brought
    mean: ByState
    covariance: Annotated[Numbers, STATES * (STATES + 1) // 2, LANES]
    pair_rate: Annotated[Numbers, PAIRS, LANES]  # the C-rate through each RC pair's resistor
    surface: Annotated[Numbers, SURFACES, LANES]  # the model's tables, where the cell was when the window began


class Work:
    """What the steps of one sample hand to each other. It is not kept."""

    rate: Lanes
    voltage_v: Lanes
    instant_v: Lanes
    delayed_v: Lanes
    drift_v: Lanes
    ocv_v: Lanes
    bend_v: Lanes
    innovation: Lanes
    variance: Lanes
    weight: Lanes
    gain: Lanes
    fast_scale: Lanes
    pulse_slope_v: Annotated[Numbers, 2, LANES]
    jacobian: ByState
    spread: ByState
    kept: ByState
    added: ByState


class Pack:
    """What all the cells share."""

    time_s: float
    step_s: float
    usual_step_s: float
    unseen_s: float  # how long the current has been missing
    window_s: float  # counted since the last update
    gap_s: float  # and not counted
    rest_started_s: float
    pair_decay: Annotated[Numbers, PAIRS]  # over the last step
    earlier_share: Annotated[Numbers, PAIRS]  # what is left in each pair of the time before the samples
    cathode_v: Annotated[Numbers, CURVE_POINTS]  # from the health estimator
    anode_v: Annotated[Numbers, CURVE_POINTS]


class Settings:
    nominal_ah: float
    rated: float
    voltage_min_v: float
    voltage_max_v: float
    discharge_limit_c: float
    charge_limit_c: float
    hysteresis_span: float
    resistance_sd: float
    capacity_sd: float


BLOCK, WORK, PACK, SETTINGS = map(layout_of, (Block, Work, Pack, Settings))
WORK_FLOATS = WORK.itemsize // 8


@inlined
def lined_up(size: int) -> Floats:
    """An empty array that begins on a cache line."""
    spare = np.empty(size + LINE_FLOATS)
    skip = LINE_FLOATS - np.int64(spare.ctypes.data) // spare.itemsize % LINE_FLOATS
    return spare[skip : skip + size]
