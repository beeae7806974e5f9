"""The lithium filter for one cell in plain NumPy, on filterpy, as docs/methods/lithium.md states it.

It covers unbroken driving: no gaps, landmarks or bounds.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.interpolate import RegularGridInterpolator

from cellfleet.estimators.lithium import layout, tables
from cellfleet.estimators.lithium import tuning as t
from cellfleet.estimators.lithium.layout import (
    BRANCH,
    EARLIER_RATE,
    FAST_SCALE,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    STATES,
)
from cellfleet.estimators.lithium.model import SURFACE_NAMES, TIME_CONSTANTS_S, TRANSFER_KNEE_C


def fading(amount):
    return 1 / (1 + amount + amount**2 / 2)


def unpack(state):
    """The mean and covariance of a one-cell state."""
    block = state["blocks"].view(layout.BLOCK)[0]
    lower = np.zeros((STATES, STATES))
    lower[np.tril_indices(STATES)] = block["covariance"][:, 0]
    return block["mean"][:, 0].copy(), lower + np.tril(lower, -1).T


class Reference:
    """Goes on from a state of the compiled filter, with a generic model and samples a second apart."""

    def __init__(self, model, state):
        self.model, self.ekf = model, ExtendedKalmanFilter(dim_x=STATES, dim_z=1)
        self.ekf.x, self.ekf.P = unpack(state)
        block = state["blocks"].view(layout.BLOCK)[0]
        self.pairs = block["pair_rate"][:, 0].copy()
        self.earlier = state["pack"].view(layout.PACK)["earlier_share"][0].copy()
        self.load_v2, self.noise_v2, self.last_v = (
            block[name][0] for name in ("load_v2", "noise_v2", "last_innovation_v")
        )
        surfaces = model.surfaces
        values = np.moveaxis([getattr(surfaces, name) for name in SURFACE_NAMES], 0, -1)
        self.surfaces = RegularGridInterpolator((surfaces.temperature_c, surfaces.soc), values)
        self.pack, self.stretches = (
            state["pack"].view(layout.PACK)[0],
            (block["cathode_stretch"][0], block["anode_stretch"][0]),
        )

    def ocv_v(self, soc):
        cathode_v = np.interp(1 - (1 - soc) * self.stretches[0], tables.CURVE_SOCS, self.pack["cathode_v"])
        return cathode_v - np.interp(soc * self.stretches[1], tables.CURVE_SOCS, self.pack["anode_v"])

    def take_window(self, rates, voltage_v, temperature_c):
        x, rows, decay = self.ekf.x, [], np.exp(-1 / np.array(TIME_CONSTANTS_S))
        for rate in rates:
            moved = (x[SOC_GAIN] * rate - x[OFFSET]) / 3600
            x[SOC] += moved
            x[BRANCH] = np.clip(x[BRANCH] + 2 * moved / self.model.hysteresis_span, -1, 1)
            self.pairs, self.earlier = rate + decay * (self.pairs - rate), decay * self.earlier
            if not rows:
                surface = self.surfaces((temperature_c, x[SOC]))
                series, transfer, *pair_ohm = surface[:6]
            through = self.pairs + self.earlier * x[EARLIER_RATE]
            instant_v = rate * (series + transfer / np.hypot(1, x[SOC_GAIN] * rate / TRANSFER_KNEE_C))
            pair_v = pair_ohm * through
            rows.append((x[SOC], instant_v + pair_v[:2].sum(), pair_v[2:].sum(), surface[6:8] @ through[2:]))
        self._predict(rates)
        self._update(*np.mean(rows, axis=0), voltage_v.mean(), surface, len(rates))

    def _predict(self, rates):
        x, seconds, (gain, fast, branch) = self.ekf.x, len(rates), self.ekf.x[[SOC_GAIN, FAST_SCALE, BRANCH]]
        moved, travel = gain * rates.sum() / 3600, gain * np.abs(rates).sum() / 3600
        jacobian, noise = np.eye(STATES), np.zeros((STATES, STATES))
        jacobian[SOC, [SOC_GAIN, OFFSET]] = rates.sum() / 3600, -seconds / 3600
        jacobian[BRANCH, BRANCH] = fading(2 * max(moved * branch, 0) * branch**2 / self.model.hysteresis_span)
        for state, age, sd in (
            (OFFSET, seconds / t.OFFSET_MEMORY_S, t.OFFSET_SD_C),
            (OCV_ERROR, abs(moved) / t.OCV_ERROR_SPAN + seconds / t.OCV_ERROR_MEMORY_S, 1),
            (LOAD_ERROR, seconds / t.LOAD_ERROR_MEMORY_S, 1),
        ):
            jacobian[state, state], noise[state, state] = fading(age), sd**2 * (1 - fading(age) ** 2)
            x[state] *= fading(age)
        for state, drift in (
            (SOC, t.COUNTING_DRIFT),
            (FAST_SCALE, t.FAST_SCALE_DRIFT * fast),
            (SLOW_SCALE, t.SLOW_SCALE_DRIFT * fast),
            (BRANCH, t.BRANCH_DRIFT),
        ):
            noise[state, state] = drift**2 * travel
        noise[SOC, SOC] += t.CHARGING_DRIFT**2 * max(moved, 0)
        self.ekf.F, self.ekf.Q = jacobian, noise
        self.ekf.predict()
        self.ekf.x = x  # which the samples have already moved

    def _update(self, soc, fast_v, slow_v, lag, voltage_v, surface, seconds):
        x, (hysteresis_v, shift_v, ocv_sd_v, doubt) = self.ekf.x, surface[8:]
        fast, slow = x[[FAST_SCALE, SLOW_SCALE]]
        soc, reach = soc + slow * lag, t.SLOPE_REACH + t.SLOPE_REACH_SD * np.sqrt(self.ekf.P[SOC, SOC])
        rises_v = np.diff(self.ocv_v(soc + reach * np.array([-1, 0, 1])))
        slope_v = 1 / np.mean(reach / rises_v)
        diffusion_v = slow_v + slope_v * lag
        load_v2 = (fast * fast_v + slow * diffusion_v) ** 2
        self.load_v2 += (1 - fading(seconds / t.LOAD_MEMORY_S)) * (load_v2 - self.load_v2)

        h = np.zeros(STATES)
        h[[BRANCH, OCV_ERROR, FAST_SCALE]] = hysteresis_v, ocv_sd_v, fast_v
        h[LOAD_ERROR] = doubt * np.sqrt(self.load_v2 + (slow * diffusion_v) ** 2)
        model_v = self.ocv_v(soc) + shift_v + slow * slow_v + h @ x
        h[[SOC, SLOW_SCALE]] = slope_v, diffusion_v
        h[EARLIER_RATE] = self.earlier @ np.r_[fast * surface[2:4], slow * (surface[4:6] + slope_v * surface[6:8])]

        innovation_v = voltage_v - model_v
        self.noise_v2 += t.NOISE_SMOOTHING * ((innovation_v - self.last_v) ** 2 / 2 - self.noise_v2)
        self.last_v = innovation_v
        variance = t.VOLTAGE_NOISE_V**2 + t.NOISE_WEIGHT * self.noise_v2 + (t.LOAD_WEIGHT * doubt) ** 2 * load_v2
        variance += t.BEND_WEIGHT * min(np.ptp(rises_v) / 2, t.LARGEST_BEND_V) ** 2
        variance = max(variance, (innovation_v / t.OUTLIER_SD) ** 2 - h @ self.ekf.P @ h)
        self.ekf.update(np.array([voltage_v]), lambda _: h[None], lambda _: np.array([model_v]), R=variance)
        self.ekf.x[BRANCH] = np.clip(self.ekf.x[BRANCH], -1, 1)
