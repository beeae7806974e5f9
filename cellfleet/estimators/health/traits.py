"""The numbers that make one cell differ from its model: a few physical ones, and tables of what they leave over.

Their order and knots are part of the model file's format.
"""

import numpy as np

from cellfleet.estimators.lithium.ageing import TRAITS as TRAITS

# All but the last are logarithms. A stretch is the share of an electrode's new range that one whole swing still covers.
# COLD multiplies the resistances 25 K below 25 °C. UNTESTED is the charge between the curve's ends over what a test
# finds. CONTACT is the volts at 1C across joints and wires, which depend on neither the SOC nor the cell's age.
SCALARS = 10
CATHODE_STRETCH, ANODE_STRETCH, FAST, PAIR_120S, PAIR_800S, LAG_120S, LAG_800S, COLD, UNTESTED, CONTACT = range(SCALARS)
STRETCHES, RESISTANCES = slice(FAST), slice(FAST, COLD)
SCALAR_EFFECT_V = (0.4, 0.3, 0.08, 0.04, 0.04, 0.03, 0.03, 0.04, 1.5, 1.0)  # roughly, of a unit of each, at 1C

CATHODE_KNOTS = np.r_[-10:90:5, 90:100:2.5, 100, 103, 110, 120] / 100
ANODE_KNOTS = np.r_[-6:10:2, 10:25:3, 25:50:5, 50:77:3, 77, 82, 90, 105] / 100
LOAD_KNOTS = np.r_[0, 4, 8, 14, 22, 32, 44, 56, 68, 80, 88, 94, 100] / 100
HYSTERESIS_KNOTS = np.r_[0, 10, 25, 50, 75, 100] / 100

_KNOTS = CATHODE_KNOTS, ANODE_KNOTS, LOAD_KNOTS, LOAD_KNOTS, HYSTERESIS_KNOTS
_EDGES = np.cumsum([SCALARS, *map(len, _KNOTS)]).tolist()
# Volts for the electrodes and the hysteresis, and logarithms of the overpotential for charge and discharge.
CATHODE, ANODE, CHARGING, DISCHARGING, HYSTERESIS = map(slice, _EDGES, _EDGES[1:])
# Each of these groups differs between siblings by an amount of its own.
GROUPS = STRETCHES, slice(FAST, UNTESTED), slice(CONTACT, SCALARS), CATHODE, ANODE, CHARGING, DISCHARGING, HYSTERESIS
FIRSTS = list(np.array(_EDGES[:-1]))  # for kernels, which would compile a helper anew for each plain int
