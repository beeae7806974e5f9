"""Taking the capacity and the curve from the health estimator, without a jump in what the voltage has shown."""

import math

import numpy as np

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.records import Many
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lithium.circuit import own_ocv_v
from cellfleet.estimators.lithium.kalman import pair, rebase
from cellfleet.estimators.lithium.layout import LANES, SOC, SOC_GAIN, Block, Pack
from cellfleet.estimators.lithium.tables import clip

_REACH_SOC = 0.02
_FLAT_V = 0.2  # on a flatter curve than this, the voltage does not say where the cell is


@kernel
def adopt(blocks: Many[Block], packs: Many[Pack], given: Floats, electrodes_v: Floats) -> None:
    """`given` has a column for each cell: its gain, that gain's sd as a share, its two stretches and its top SOC."""
    pack, ocv_v = packs[0], np.empty(given.shape[1])
    for cell in range(len(ocv_v)):
        block, c = blocks[cell // LANES], cell % LANES
        rebase(block, c, SOC_GAIN, given[0, cell], (given[0, cell] * given[1, cell]) ** 2)
        ocv_v[cell] = own_ocv_v(block, c, pack, block.mean[SOC, c])
    for point in range(electrodes_v.shape[1]):
        pack.cathode_v[point], pack.anode_v[point] = electrodes_v[0, point], electrodes_v[1, point]
    for cell in range(len(ocv_v)):
        block, c = blocks[cell // LANES], cell % LANES
        block.hidden_sd[c], block.top_soc[c] = given[1, cell], given[4, cell]
        block.cathode_stretch[c], block.anode_stretch[c] = given[2, cell], given[3, cell]
        soc = before = block.mean[SOC, c]
        for _ in range(6):
            rise_v = own_ocv_v(block, c, pack, soc + _REACH_SOC) - own_ocv_v(block, c, pack, soc - _REACH_SOC)
            slope_v, error_v = rise_v / (2 * _REACH_SOC), ocv_v[cell] - own_ocv_v(block, c, pack, soc)
            step = (error_v * slope_v - (soc - before) * _FLAT_V**2) / (slope_v**2 + _FLAT_V**2)
            soc += clip(step, -2 * _REACH_SOC, 2 * _REACH_SOC) if math.isfinite(step) else 0.0
        block.mean[SOC, c] = soc
        block.window.soc[c] += (soc - before) * block.window.readings[c]
        block.covariance[pair(SOC, SOC), c] += ((soc - before) / 2) ** 2
