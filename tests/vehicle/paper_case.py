"""The published field case: a used car in town for 2.5 h, between two rests."""

import numpy as np

from cellfleet.vehicle.plant import LithiumPack, PackDesign, Sensors, join
from cellfleet.vehicle.plant.surroundings import traction_rate_c

RATED_AH = 66


def used_car_in_town(seed, start_s):
    design = PackDesign("nmc", 96, RATED_AH, soc=0.93, soh_c=(0.67, 0.74), sensors=Sensors(sample_s=1))
    pack = LithiumPack(design, seed, start_s)
    pack.cells["hysteresis"] = 1  # it was charged before
    current_a = RATED_AH * traction_rate_c(np.random.default_rng(seed), 9000, "town")
    # Sharpen the hardest pulls, so that the range is the published one.
    hard = current_a < -100
    current_a[hard] = np.interp(current_a[hard], (current_a.min(), -100), (-250, -100))
    return join([pack.park(1800, np.inf), pack.run(current_a.clip(max=60)), pack.park(1800, np.inf)])
