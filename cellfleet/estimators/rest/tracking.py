"""Follows one pack's rests as its samples arrive."""

import numpy as np

from cellfleet.estimators.contract import Event, RestReading, State
from cellfleet.estimators.rest import detection
from cellfleet.estimators.rest.detection import Stop
from cellfleet.estimators.rest.priors import RestPriors
from cellfleet.estimators.samples import Flags, Floats, Samples
from cellfleet.estimators.spec import Chemistry, PackSpec

SHORTEST_EVENT_S = 600.0


class RestTracker:
    def __init__(
        self, priors: RestPriors | None, chemistry: Chemistry, spec: PackSpec, capacity_ah: float
    ) -> None:
        self._cells = spec.cells
        self._lead = chemistry == "lead-acid"
        blocks = (spec.nominal_voltage_v or 12) / 12
        if self._lead:
            self._limits = np.array([capacity_ah / 25, capacity_ah / 100, 13.2 * blocks, 0.05 * blocks])
        else:
            self._limits = np.array([capacity_ah / 40, capacity_ah / 100, np.inf, 0.02])
        self._floor_v = 0.04 * blocks if self._lead else 0.004

    def start(self) -> State:
        progress = np.zeros(detection.PROGRESS_FIELDS)
        progress[[detection.LAST_ROW_S, detection.STARTED_S]] = np.nan
        return {
            "progress": progress,
            "marks": np.full((2, self._cells), np.nan),
            "bins": np.zeros((3, detection.BIN_COUNT, self._cells), np.float32),
        }

    def scan(self, state: State, samples: Samples) -> tuple[list[RestReading], list[Event]]:
        """Take screened samples, later than all before, and give what their rests predict."""
        readings, events, row = [], [], -1
        arrays = (samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
        while True:
            row, stop = detection.scan_rows(
                state["progress"], state["marks"], state["bins"], self._limits, *arrays, row + 1
            )
            if stop == Stop.END:
                return readings, events
            now_s, started_s = float(samples.time_s[row]), float(state["progress"][detection.STARTED_S])
            marks = state["marks"]
            last_v = marks[detection.LAST_V].copy()
            moved_v = np.abs(last_v - marks[detection.FIRST_V])
            sd_v = np.hypot(0.4 * moved_v, self._floor_v * (3 if stop == Stop.WOKE else 1))
            readings.append(RestReading(row, started_s, now_s - started_s, last_v, sd_v))
            if now_s - started_s >= SHORTEST_EVENT_S:
                data = {
                    "started_s": started_s,
                    "rested_s": now_s - started_s,
                    "temperature_c": _listed(state["progress"][[detection.TEMPERATURE_C]])[0],
                    "voltage_v": _listed(last_v),
                    "ocv_v": _listed(last_v),
                    "ocv_sd_v": _listed(sd_v),
                }
                events.append(Event("rest", now_s, data))

    def replace_cells(self, state: State, cells: Flags) -> None:
        state["marks"][:, cells] = np.nan
        state["bins"][:, :, cells] = 0.0


def _listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in np.round(values, 5).tolist()]
