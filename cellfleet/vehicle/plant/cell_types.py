"""The lithium-ion cell types that the simulator builds packs from.

Open-circuit voltage is the mean of a slow charge and discharge at 25 °C, and hysteresis is half their
gap less the resistive drop. The nickel cells' resistances follow their pulse tests. Measured by:

- NMC: Kollmeyer, Vidal, Naguib and Skells, LG 18650HG2 data, doi:10.17632/cp3473x7xv.3 (CC BY 4.0).
- NCA: Kollmeyer, Panasonic 18650PF data, doi:10.17632/wykht8y7tg.1 (CC BY 4.0).
- LFP: Gregory Plett's A123 data, University of Colorado Colorado Springs.

The LFP resistances, and all diffusion, thermal and ageing constants, are plausible values and not fits.
"""

from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cellfleet.estimators.core.samples import Floats

LithiumChemistry: TypeAlias = Literal["nmc", "nca", "lfp"]

# Tables reach past empty and full, where the surface of the particles can be under load.
TABLE_FIRST_SOC = -0.1
TABLE_STEP_SOC = 0.001
_TABLE_SOC = TABLE_FIRST_SOC + TABLE_STEP_SOC * np.arange(1201)
_SMOOTHING_POINTS = 9


class CellType(NamedTuple):
    """Resistances are volts at a current of 1C, for a new cell at 25 °C and half charge."""

    ocv_v: Floats
    hysteresis_v: Floats
    voltage_min_v: float
    voltage_max_v: float
    ohmic_v: float
    transfer_v: float
    electrolyte_v: float
    diffusion_time_s: float  # particle radius squared over diffusivity
    hysteresis_swing: float  # the change of SOC that moves the hysteresis 63 % of its way
    fade_per_cycle: float
    fade_per_year: float


# fmt: off
_KNOT_SOC = (-0.1, 0, .01, .02, .035, .05, .075, .1, .15, .2, .25, .3, .35, .4, .45, .5, .55, .6, .65, .7,
             .75, .8, .85, .9, .925, .95, .965, .98, .99, 1, 1.1)
_OCV_MV = {
    "nmc": (1500, 2879, 3007, 3090, 3176, 3232, 3298, 3358, 3438, 3502, 3544, 3596, 3631, 3661, 3696, 3740,
            3789, 3844, 3893, 3933, 3978, 4030, 4072, 4091, 4101, 4115, 4129, 4148, 4167, 4188, 4450),
    "nca": (1000, 2713, 3023, 3143, 3253, 3310, 3341, 3364, 3427, 3486, 3533, 3566, 3594, 3621, 3650, 3685,
            3733, 3788, 3834, 3876, 3916, 3962, 4016, 4070, 4091, 4112, 4127, 4146, 4163, 4185, 4450),
    "lfp": (500, 2161, 2724, 2853, 2964, 3037, 3123, 3183, 3219, 3245, 3264, 3280, 3292, 3302, 3306, 3308,
            3312, 3317, 3323, 3330, 3341, 3345, 3348, 3352, 3356, 3366, 3381, 3418, 3473, 3590, 4800),
}
# fmt: on
_HYSTERESIS_SOC = (0.1, 0.3, 0.5, 0.7, 0.9)
_HYSTERESIS_MV = {"nmc": (35, 18, 8, 5, 3), "nca": (14, 8, 6, 4, 3), "lfp": (18, 22, 14, 16, 9)}
_CONSTANTS = {
    "nmc": (2.8, 4.2, 0.036, 0.018, 0.014, 3500.0, 0.04, 1.3e-4, 0.012),
    "nca": (2.5, 4.2, 0.062, 0.032, 0.020, 4200.0, 0.04, 1.8e-4, 0.014),
    "lfp": (2.5, 3.65, 0.030, 0.018, 0.022, 2500.0, 0.08, 0.6e-4, 0.008),
}


@cache
def cell_type(chemistry: LithiumChemistry) -> CellType:
    cornered_v = np.interp(_TABLE_SOC, _KNOT_SOC, _OCV_MV[chemistry]) / 1000
    padded_v = np.pad(cornered_v, _SMOOTHING_POINTS // 2, mode="edge")
    ocv_v = np.convolve(padded_v, np.ones(_SMOOTHING_POINTS) / _SMOOTHING_POINTS, mode="valid")
    hysteresis_v = np.interp(_TABLE_SOC, _HYSTERESIS_SOC, _HYSTERESIS_MV[chemistry]) / 1000
    return CellType(ocv_v, hysteresis_v, *_CONSTANTS[chemistry])
