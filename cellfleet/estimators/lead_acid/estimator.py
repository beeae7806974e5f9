"""The estimator for a pack of lead-acid batteries: the Python side of the compiled filter."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from cellfleet.estimators.core.contract import Estimates, Event, RestReading, State
from cellfleet.estimators.core.records import Records
from cellfleet.estimators.core.samples import Capture, Flags, Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.validity import Screen
from cellfleet.estimators.lead_acid import belief
from cellfleet.estimators.lead_acid.battery_type.pulse import capture_parameters
from cellfleet.estimators.lead_acid.belief import BATTERY, PACK, Pack
from cellfleet.estimators.lead_acid.cranks import (
    CRANK,
    CRANK_RATE,
    FINDER,
    INRUSH_S,
    Crank,
    find_cranks,
    measure_capture,
    new_finders,
    resistance_ohm,
)
from cellfleet.estimators.lead_acid.filter import follow, use_captured_crank
from cellfleet.estimators.lead_acid.model import LeadAcidModel
from cellfleet.estimators.lead_acid.physics import REFERENCE_C, kind_of
from cellfleet.estimators.lead_acid.report import FIELDS, REPORT, report
from cellfleet.estimators.lead_acid.starter import TYPICAL_STARTER_OHM_AH, predict_crank
from cellfleet.estimators.lead_acid.voltage import use_rest

AGEING_SD = 0.25  # of the log of the resistance, for a battery of unknown age
CAPACITY_SD, UNRATED_SD = 0.15, 0.6  # of the log of the capacity

_FRESH_S = 60.0
_NO_STEP = "the capture shows no step from a light load to a crank"
# A sensor that must read a crank is off by some tenths of an ampere, unless the battery is very large or small.
_OFFSET_SD_A, _OFFSET_SD_RATES = 0.4, (0.003, 0.015)
_WEAR_SD = 0.2  # of the log of an unrated battery's capacity, apart from its size
_DIP_SCATTER_V = 0.15  # between one engine's cranks, until its own are known


class LeadAcidEstimator:
    """Each cell of the pack is one battery of 12, 24 or 36 V."""

    def __init__(self, model: LeadAcidModel, spec: PackSpec) -> None:
        self.model, self.packs = _constants(model, spec)
        self.cells, self.blocks, self.rating_ah = spec.cells, model.blocks(spec), self.model.capacity_ah
        self._spec = spec

    def start(self, soc: float = belief.UNKNOWN_SOC, soc_sd: float = belief.UNKNOWN_SOC_SD) -> State:
        batteries = np.repeat(_unknown_battery(self.packs[0], self.model, soc, soc_sd), self.cells)
        return {"batteries": _plain(batteries), "cranks": _plain(new_finders(self.cells))}

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        cranks = find_cranks(_records(state["cranks"], FINDER), samples, CRANK_RATE * self.rating_ah)
        values = self._follow(state, samples, cranks, report)
        events = [
            Event("crank", float(samples.time_s[int(crank["row"])]), _describe(crank, "telemetry"))
            for crank in cranks
            if not crank["captured"]
        ]
        return Estimates(samples.time_s[report], _by_field(values), events)

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        for battery, ocv_v, sd_v in zip(batteries_of(state), reading.ocv_v, reading.ocv_sd_v, strict=True):
            if math.isfinite(ocv_v + sd_v):
                use_rest(self.packs[0], battery, float(reading.started_s), ocv_v / self.blocks, sd_v / self.blocks)

    def absorb_capture(self, state: State, capture: Capture) -> list[Event]:
        if not 1 <= capture.cell <= self.cells:
            return []
        capture, battery = self._screened(capture), batteries_of(state)[capture.cell - 1]
        data: dict[str, Any] = {"cell": capture.cell, "source": "capture"}
        if capture.purpose == "crank":
            cranks = measure_capture(capture, self.rating_ah)
            data |= self._absorb_crank(state, capture, cranks[0]) if len(cranks) else {"unused_because": _NO_STEP}
        soc = belief.usable_soc(battery)
        temperature_c = float(battery["temperature_c"] if capture.temperature_c is None else capture.temperature_c)
        pulse = capture_parameters(capture, soc, self.blocks, temperature_c)
        data |= {"soc": soc, "temperature_c": temperature_c, "pulse": pulse}
        return [Event(capture.purpose, capture.time_s, data)]

    def _screened(self, capture: Capture) -> Capture:
        points = len(capture.voltage_v)
        temperature_c = np.full((points, 1), np.nan if capture.temperature_c is None else capture.temperature_c)
        raw = Samples(
            np.arange(points) / capture.rate_hz, capture.current_a[:, None], capture.voltage_v[:, None], temperature_c
        )
        valid = Screen(self.model, self._spec.model_copy(update={"totals_only": False})).judge(raw)
        return replace(
            capture,
            current_a=valid.current_a[:, 0],
            voltage_v=valid.voltage_v[:, 0],
            temperature_c=None if np.isnan(valid.temperature_c).all() else capture.temperature_c,
        )

    def _absorb_crank(self, state: State, capture: Capture, crank: Crank) -> dict[str, Any]:
        battery = batteries_of(state)[capture.cell - 1]
        crank["temperature_c"] = np.nan if capture.temperature_c is None else capture.temperature_c
        if not capture.time_s - battery["time_s"] < _FRESH_S:
            # A car that wakes with a crank has sent no sample since it was parked, so the lead-in serves as one.
            own = np.where(np.arange(1, self.cells + 1) == capture.cell, 1.0, np.nan)[None]
            readings = (own * crank[name] for name in ("before_a", "before_v", "temperature_c"))
            lead_in = Samples(np.array([capture.time_s], float), *readings)
            self._follow(state, lead_in, np.zeros(0, CRANK), np.zeros(1, bool))
        use_captured_crank(self.packs[0], battery, crank)
        return _describe(crank, "capture")

    def _follow(self, state: State, samples: Samples, cranks: Records, report: Flags) -> Floats:
        values = np.empty((np.count_nonzero(report), self.cells, len(FIELDS)))
        readings = (samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
        follow(self.packs, batteries_of(state), *readings, cranks, report, _records(values, REPORT))
        return values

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
    return dict(zip(FIELDS, values.transpose(-1, *range(values.ndim - 1)).copy(), strict=True))


@lru_cache(maxsize=256)
def _constants(model: LeadAcidModel, spec: PackSpec) -> tuple[LeadAcidModel, Records]:
    model = model.for_battery(spec)
    rating_ah, blocks = model.rating_ah(spec), model.blocks(spec)
    pack = np.zeros(1, PACK)
    pack["kind"], pack["blocks"], pack["rated"] = kind_of(model), blocks, rating_ah is not None
    pack["capacity_sd"] = CAPACITY_SD if rating_ah else UNRATED_SD
    pack["rating_ah"] = rating_ah = rating_ah or model.capacity_ah
    pack["offset_sd"] = np.clip(_OFFSET_SD_A / rating_ah, *_OFFSET_SD_RATES)
    pack["idle_rate"] = belief.OUTLIER_SD * pack["offset_sd"]
    pack["min_v"], pack["max_v"] = np.divide(model.voltage_limits_v(spec), blocks)
    pack["discharge_limit_rate"] = (spec.discharge_limit_a or np.inf) / rating_ah
    pack["charge_limit_rate"] = (spec.charge_limit_a or np.inf) / rating_ah
    return model, pack


def _unknown_battery(pack: Pack, model: LeadAcidModel, soc: float, soc_sd: float) -> Records:
    battery = np.zeros(1, BATTERY)
    battery["mean"][0, [belief.SOC, belief.CAPACITY]] = soc, math.log(model.measured_capacity)
    own_sd = {
        belief.SOC: soc_sd,
        belief.CAPACITY: pack["capacity_sd"] if pack["rated"] else _WEAR_SD,
        belief.OFFSET: pack["offset_sd"],
        belief.CRANK_SCALE: model.dcr.error,
        belief.LOAD_SCALE: model.load.error,
        belief.FULL_V: model.ocv_error_v,
        belief.EMPTY_V: model.ocv_error_v,
        belief.SURFACE_V: belief.UNKNOWN_SURFACE_SD_V,
        belief.UNSEEN_LAG: belief.UNKNOWN_LAG_SD,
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
    starter["ohm_ah"], starter["dip_gain"], starter["scatter_v2"] = TYPICAL_STARTER_OHM_AH, 1.0, _DIP_SCATTER_V**2
    return battery


def _describe(crank: Crank, source: str) -> dict[str, Any]:
    """A crank as an event's data. Its currents are those drawn, so they are positive."""
    numbers = {
        "started_s": crank["started_s"],
        "duration_s": crank["duration_s"],
        "before_v": crank["before_v"],
        "lowest_v": crank["lowest_v"],
        "predicted_lowest_v": crank["predicted_v"],
        "peak_current_a": -crank["peak_a"],
        "mean_current_a": -crank["current_a"],
        "dcr_ohm": float(resistance_ohm(np.asarray(crank))),
        "new_dcr_ohm": crank["expected_ohm"],
        "soc": crank["soc"],
        "soc_sd": crank["soc_sd"],
        "temperature_c": crank["temperature_c"],
    }
    return {name: float(value) if math.isfinite(value) else None for name, value in numbers.items()} | {
        "cell": int(crank["cell"]) + 1,
        "source": source,
        "inrush_seen": bool(crank["step_s"] <= INRUSH_S),
        "unused_because": None if crank["used"] else "the voltage did not fall as a battery's does",
    }
