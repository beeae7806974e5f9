"""The estimator for a pack of lead-acid batteries: the Python side of the compiled filter."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from cellfleet.estimators.contract import Estimates, Event, RestReading, State
from cellfleet.estimators.lead_acid import belief
from cellfleet.estimators.lead_acid.belief import BATTERY, PACK
from cellfleet.estimators.lead_acid.counting import count_crank
from cellfleet.estimators.lead_acid.cranks import (
    CRANK_RATE,
    FINDER,
    INRUSH_S,
    find_cranks,
    measure_capture,
    new_finders,
    resistance_ohm,
)
from cellfleet.estimators.lead_acid.filter import follow
from cellfleet.estimators.lead_acid.model import LeadAcidModel, builtin
from cellfleet.estimators.lead_acid.physics import REFERENCE_C, Record, Records, kind_of
from cellfleet.estimators.lead_acid.report import FIELDS, REPORT, report
from cellfleet.estimators.lead_acid.starter import TYPICAL_STARTER_OHM_AH, predict_crank, use_crank
from cellfleet.estimators.lead_acid.voltage import use_rest
from cellfleet.estimators.samples import Capture, Flags, Floats, Samples
from cellfleet.estimators.spec import PackSpec

AGEING_SD = 0.25  # of the log of the resistance, for a battery of unknown age
CAPACITY_SD, UNRATED_SD = 0.15, 0.6  # of the log of the capacity


class LeadAcidEstimator:
    """Each cell of the pack is one battery of 12, 24 or 36 V."""

    def __init__(self, model: LeadAcidModel, spec: PackSpec) -> None:
        self.model = builtin(spec.construction) if model is builtin() and spec.construction else model
        self.cells, self.blocks = spec.cells, model.blocks(spec)
        self.rating_ah = model.rating_ah(spec) or model.capacity_ah
        self.packs = _pack_of(self.model, spec)

    def start(self, soc: float = belief.UNKNOWN_SOC, soc_sd: float = belief.UNKNOWN_SOC_SD) -> State:
        batteries = np.repeat(_unknown_battery(self.packs[0], self.model, soc, soc_sd), self.cells)
        return {"batteries": _plain(batteries), "cranks": _plain(new_finders(self.cells))}

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        cranks = find_cranks(_records(state["cranks"], FINDER), samples, CRANK_RATE * self.rating_ah)
        time_s = samples.time_s[report]
        values = np.empty((len(time_s), self.cells, len(FIELDS)))
        readings = (samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
        follow(self.packs, batteries_of(state), *readings, cranks, report, _records(values, REPORT))
        events = [
            Event("crank", float(samples.time_s[int(crank["row"])]), _describe(crank, "telemetry"))
            for crank in cranks
            if not crank["captured"]
        ]
        return Estimates(time_s, _by_field(values), events)

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        for battery, ocv_v, sd_v in zip(batteries_of(state), reading.ocv_v, reading.ocv_sd_v, strict=True):
            if math.isfinite(ocv_v + sd_v):
                use_rest(self.packs[0], battery, float(reading.started_s), ocv_v / self.blocks, sd_v / self.blocks)

    def absorb_capture(self, state: State, capture: Capture) -> list[Event]:
        if not 1 <= capture.cell <= self.cells:
            return []
        battery: Record = batteries_of(state)[capture.cell - 1]
        temperature_c = battery["temperature_c"] if capture.temperature_c is None else capture.temperature_c
        data: dict[str, Any] = {
            "cell": capture.cell,
            "source": "capture",
            "soc": belief.usable_soc(battery),
            "temperature_c": float(temperature_c),
        }
        if capture.purpose == "crank":
            data |= {
                "dcr_ohm": None,
                "unused_because": "the capture shows no step from a light load to a crank",
            }
            for crank in measure_capture(capture, self.rating_ah):
                crank["temperature_c"] = temperature_c
                use_crank(self.packs[0], battery, crank)
                count_crank(self.packs[0], battery, crank)
                data |= _describe(crank, "capture")
        return [Event(capture.purpose, capture.time_s, data)]

    def believe(self, state: State) -> dict[str, Floats]:
        values = np.empty((self.cells, len(FIELDS)))
        for battery, out in zip(batteries_of(state).copy(), _records(values, REPORT), strict=True):
            report(self.packs[0], battery, out)
        return _by_field(values)

    def replace_cells(self, state: State, cells: Flags) -> None:
        for name, fresh in self.start().items():
            state[name][cells] = fresh[cells]

    def crank_voltage_v(self, state: State, cell: int, temperature_c: float) -> tuple[float, float]:
        """The lowest voltage of a crank at this temperature and the present SOC, and its sd."""
        voltage_v, sd_v = predict_crank(self.packs[0], batteries_of(state)[cell - 1], float(temperature_c))
        return self.blocks * voltage_v, self.blocks * sd_v


def batteries_of(state: State) -> Records:
    """The state's batteries as records. Changing them changes the state."""
    return _records(state["batteries"], BATTERY)


def _records(values: Floats, layout: np.dtype[np.void]) -> Records:
    return values.view(layout)[..., 0]


def _plain(records: Records) -> Floats:
    return records.view(np.float64).reshape(len(records), -1)


def _by_field(values: Floats) -> dict[str, Floats]:
    return dict(zip(FIELDS, np.ascontiguousarray(np.moveaxis(values, -1, 0)), strict=True))


@lru_cache(maxsize=256)
def _pack_of(model: LeadAcidModel, spec: PackSpec) -> Records:
    rating_ah, blocks = model.rating_ah(spec), model.blocks(spec)
    pack = np.zeros(1, PACK)
    pack["kind"], pack["blocks"], pack["rated"] = kind_of(model), blocks, rating_ah is not None
    pack["capacity_sd"] = CAPACITY_SD if rating_ah else UNRATED_SD
    pack["rating_ah"] = rating_ah = rating_ah or model.capacity_ah
    # A sensor that must read a crank is off by some tenths of an ampere, whatever the battery's size.
    pack["offset_sd"] = np.clip(0.4 / rating_ah, 0.003, 0.015)
    pack["min_v"], pack["max_v"] = np.divide(model.voltage_limits_v(spec), blocks)
    pack["discharge_limit_rate"] = (spec.discharge_limit_a or np.inf) / rating_ah
    pack["charge_limit_rate"] = (spec.charge_limit_a or np.inf) / rating_ah
    return pack


def _unknown_battery(pack: Record, model: LeadAcidModel, soc: float, soc_sd: float) -> Records:
    battery = np.zeros(1, BATTERY)
    battery["mean"][0, [belief.SOC, belief.CAPACITY]] = soc, math.log(model.measured_capacity)
    own_sd = {
        belief.SOC: soc_sd,
        belief.CAPACITY: pack["capacity_sd"] if pack["rated"] else 0.2,
        belief.OFFSET: pack["offset_sd"],
        belief.CRANK_SCALE: model.dcr.error,
        belief.LOAD_SCALE: model.load.error,
        belief.FULL_V: model.ocv_error_v,
        belief.EMPTY_V: model.ocv_error_v,
        belief.SURFACE_V: 0.1,
        belief.UNSEEN_LAG: 0.02,
        belief.DRIFT: 1.0,
    }
    covariance = np.diag([own_sd[state] ** 2 for state in range(belief.STATES)])
    # Age raises both resistances, and a battery smaller than assumed has more of both.
    ageing, size = np.zeros((2, belief.STATES))
    ageing[[belief.CRANK_SCALE, belief.LOAD_SCALE]] = AGEING_SD
    if not pack["rated"]:
        size[[belief.CAPACITY, belief.CRANK_SCALE, belief.LOAD_SCALE]] = -UNRATED_SD, UNRATED_SD, UNRATED_SD
    battery["covariance"] = covariance + np.outer(ageing, ageing) + np.outer(size, size)
    battery["time_s"], battery["reach"], battery["surface_doubt_v"] = np.nan, 1.0, 0.05
    for name in ("rate_s", "voltage_s", "captured_until_s", "deep_s"):
        battery[name] = -np.inf
    battery["temperature_c"] = battery["scales_at_c"] = REFERENCE_C
    starter = battery["starter"]
    starter["ohm_ah"], starter["dip_gain"], starter["scatter_v2"] = TYPICAL_STARTER_OHM_AH, 1.0, 0.15**2
    return battery


def _describe(crank: Record, source: str) -> dict[str, Any]:
    """A crank as an event's data. Its currents are those drawn, so they are positive."""
    numbers = {
        "started_s": crank["started_s"],
        "duration_s": crank["duration_s"],
        "before_v": crank["before_v"],
        "lowest_v": crank["lowest_v"],
        "predicted_lowest_v": crank["predicted_v"],
        "peak_current_a": -crank["peak_a"],
        "mean_current_a": -crank["current_a"],
        "dcr_ohm": resistance_ohm(crank),
        "new_dcr_ohm": crank["expected_ohm"],
        "soc": crank["soc"],
        "soc_sd": crank["soc_sd"],
        "temperature_c": crank["temperature_c"],
    }
    return {name: float(value) for name, value in numbers.items()} | {
        "cell": int(crank["cell"]) + 1,
        "source": source,
        "inrush_seen": bool(crank["step_s"] <= INRUSH_S),
        "unused_because": None if crank["used"] else "the voltage did not fall as a battery's does",
    }
