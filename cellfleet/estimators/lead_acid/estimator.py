"""Follows lead-acid batteries by counted charge and settled voltage."""

import numpy as np

from cellfleet.estimators.contract import Estimates, Event, Evidence, RestReading, State
from cellfleet.estimators.lead_acid.model import LeadAcidModel
from cellfleet.estimators.samples import Capture, Flags, Floats, Samples
from cellfleet.estimators.spec import PackSpec

EMPTY_V, SPAN_V = 11.6, 1.25


class LeadAcidEstimator:
    def __init__(self, model: LeadAcidModel, spec: PackSpec) -> None:
        self._cells, self._blocks = spec.cells, model.blocks(spec)
        self._capacity_ah = model.rating_ah(spec) or model.capacity_ah

    def start(self) -> State:
        return {
            "soc": np.full(self._cells, 0.7),
            "variance": np.full(self._cells, 0.09),
            "time_s": np.full(1, np.nan),
        }

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        rows = []
        for row, time_s in enumerate(samples.time_s):
            hours = np.nan_to_num(time_s - state["time_s"][0]) / 3600
            moved = np.nan_to_num(samples.current_a[row]) * min(hours, 0.2) / self._capacity_ah
            state["soc"][:] = np.clip(state["soc"] + moved, 0, 1)
            state["variance"][:] = np.minimum(state["variance"] + 1e-4 * hours, 0.09)
            state["time_s"][0] = time_s
            if report[row]:
                rows.append(self.believe(state))
        values = {
            name: np.reshape([r[name] for r in rows], (-1, self._cells)) for name in self.believe(state)
        }
        return Estimates(samples.time_s[report], values)

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        soc = np.clip((reading.ocv_v / self._blocks - EMPTY_V) / SPAN_V, 0, 1)
        variance = (reading.ocv_sd_v / self._blocks / SPAN_V) ** 2 + 0.01
        better = variance < state["variance"]
        state["soc"][better], state["variance"][better] = soc[better], variance[better]

    def absorb_capture(self, state: State, capture: Capture) -> list[Event]:
        return []

    def believe(self, state: State) -> dict[str, Floats]:
        soc, one = state["soc"].copy(), np.ones(self._cells)
        ocv_v = self._blocks * (EMPTY_V + SPAN_V * soc)
        ohm = self._blocks * 0.5 / self._capacity_ah * one
        return {
            "soc": soc,
            "soc_sd": np.sqrt(state["variance"]),
            "soh_c": one.copy(),
            "soh_c_sd": 0.2 * one,
            "soh_r": one.copy(),
            "soh_r_sd": 0.3 * one,
            "capacity_ah": self._capacity_ah * one,
            "capacity_sd_ah": 0.2 * self._capacity_ah * one,
            "resistance_ohm": ohm,
            "resistance_sd_ohm": 0.3 * ohm,
            "ocv_v": ocv_v,
            "energy_wh": soc * self._capacity_ah * ocv_v,
            "discharge_power_10s_w": 10.5 * self._blocks * (ocv_v - 10.5 * self._blocks) / ohm,
            "charge_power_10s_w": 15 * self._blocks * (1 - soc) * self._capacity_ah,
            "soh_c_evidence": Evidence.SMALL_SOC_SWING * one,
            "soh_r_evidence": Evidence.NO_CRANKS * one,
        }

    def replace_cells(self, state: State, cells: Flags) -> None:
        for name in ("soc", "variance"):
            state[name][cells] = self.start()[name][cells]
