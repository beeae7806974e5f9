"""The fast filter of a lithium-ion pack: the belief that it starts from, and the calls to its kernels."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cellfleet.estimators.core.contract import Estimates, RestReading, State
from cellfleet.estimators.core.records import view
from cellfleet.estimators.core.samples import Flags, Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.table import FieldTable
from cellfleet.estimators.lithium import adoption, steps, tuning
from cellfleet.estimators.lithium.fields import FIELDS
from cellfleet.estimators.lithium.gaps import UNKNOWN_SOC_VARIANCE
from cellfleet.estimators.lithium.layout import (
    BLOCK,
    BRANCH,
    COLD,
    DELAYED,
    FAST_SCALE,
    INSTANT,
    LANES,
    LINE_FLOATS,
    LOAD_ERROR,
    OCV_ERROR,
    OFFSET,
    PACK,
    RLS_TERMS,
    SETTINGS,
    SLOW_SCALE,
    SOC,
    SOC_GAIN,
    STATES,
    lined_up,
)
from cellfleet.estimators.lithium.model import REFERENCE_C, REFERENCE_SOC, LithiumModel
from cellfleet.estimators.lithium.report import report_pack
from cellfleet.estimators.lithium.tables import GRID_SOCS, GRID_TEMPERATURES, build_tables

_SHOWN = BLOCK["shown"].names or ()


class CellHealth(NamedTuple):
    """What the health estimator says of each cell: first the fields of `layout.Shown`, then the cell's own model."""

    capacity_ah: Floats
    capacity_sd_ah: Floats
    soh_c: Floats
    soh_c_sd: Floats
    soh_c_evidence: Floats
    relative_capacity: Floats
    relative_capacity_sd: Floats
    full_soc: Floats
    top_soc: Floats
    curve_ah: Floats  # the charge between the ends of its curve
    stretches: Floats  # (2, cells): of the cathode and the anode
    electrodes_v: Floats  # (2, CURVE_POINTS)


class LithiumFilter:
    """An extended Kalman filter and a resistance tracker for every cell. See docs/methods/lithium.md."""

    def __init__(self, model: LithiumModel, spec: PackSpec) -> None:
        self._model, self._cells = model, spec.cells
        rating_ah = model.rating_ah(spec)
        self._rated = rating_ah is not None
        self._nominal_ah = nominal_ah = rating_ah or model.capacity_ah
        settings = (
            nominal_ah,
            self._rated,
            *model.voltage_limits_v(spec),
            spec.discharge_limit_a / nominal_ah if spec.discharge_limit_a else model.discharge_limit_c,
            spec.charge_limit_a / nominal_ah if spec.charge_limit_a else model.charge_limit_c,
            model.hysteresis_span,
            model.resistance_sd,
            model.capacity_sd,
        )
        self._constants = np.array([settings], SETTINGS), build_tables(model.ocv, model.surfaces)
        self._no_rows = dict.fromkeys(FIELDS, np.empty((0, self._cells)))  # what most live frames report

    def start(self) -> State:
        blocks = lined_up(-(-self._cells // LANES) * BLOCK.itemsize // 8).view(BLOCK)
        blocks[:] = _new_block(self._model.resistance_sd, self._rated)
        blocks["cells"] = np.minimum(self._cells - LANES * np.arange(len(blocks)), LANES)
        blocks["surface"] = self._constants[1]["surfaces"][0, GRID_TEMPERATURES // 2, GRID_SOCS // 2, :, None]
        pack = np.zeros(1, PACK)
        pack["time_s"] = pack["rest_started_s"] = -np.inf
        pack["usual_step_s"] = 10.0
        pack["cathode_v"] = self._constants[1]["ocv_v"]  # until health tells the electrodes apart
        return {"blocks": blocks.view(float), "pack": pack.view(float)}

    def advance(self, state: State, samples: Samples, report: Flags) -> Estimates:
        time_s = samples.time_s[report]
        out = np.empty((len(FIELDS), len(time_s), self._cells))
        readings = samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c
        steps.run(*_records(state), self._constants, readings, report, out)
        return Estimates(time_s, dict(zip(FIELDS, out, strict=True)) if len(time_s) else self._no_rows.copy())

    def absorb_rest(self, state: State, reading: RestReading) -> None:
        blocks, pack = _records(state)
        if pack["rest_started_s"][0] != reading.started_s:
            pack["rest_started_s"], blocks["rest_weight"] = reading.started_s, 0.0
        steps.absorb_ocv(blocks, pack, np.array(reading.ocv_v), np.array(reading.ocv_sd_v))

    def show(self, state: State, health: CellHealth) -> None:
        """Report these figures from now on."""
        blocks = _records(state)[0]
        lanes = np.zeros((len(_SHOWN), len(blocks) * LANES))
        lanes[:, : self._cells] = health[: len(_SHOWN)]
        for name, values in zip(_SHOWN, lanes, strict=True):
            blocks["shown"][name] = values.reshape(-1, LANES)

    def adopt(self, state: State, health: CellHealth) -> None:
        """Count and weigh voltages with this capacity and curve from now on."""
        given = self._nominal_ah / health.curve_ah, health.capacity_sd_ah / health.capacity_ah
        adoption.adopt(*_records(state), np.array([*given, *health.stretches, health.top_soc]), health.electrodes_v)

    def believe(self, state: State) -> FieldTable:
        out = np.empty((len(FIELDS), 1, self._cells))
        report_pack(*_records(state), self._constants, out, 0)
        return FieldTable(FIELDS, out[:, 0])

    def replace_cells(self, state: State, cells: Flags) -> None:
        # After a block's first line, every field is a run of lanes.
        now, new = (s["blocks"].reshape(-1, BLOCK.itemsize // 8)[:, LINE_FLOATS:] for s in (state, self.start()))
        for cell in np.flatnonzero(cells):
            block, lane = divmod(cell, LANES)
            now[block, lane::LANES] = new[block, lane::LANES]


def _records(state: State) -> tuple[Any, Any]:
    return view(state["blocks"], BLOCK), view(state["pack"], PACK)


@lru_cache(maxsize=256)
def _new_block(resistance_sd: float, rated: bool) -> np.ndarray:
    """The belief about cells of which nothing has been seen."""
    block = np.zeros(1, BLOCK)
    block["mean"][0, SOC] = REFERENCE_SOC
    block["mean"][0, [SOC_GAIN, FAST_SCALE, SLOW_SCALE]] = 1.0
    block["rls"]["mean"][0, [INSTANT, DELAYED]] = 1.0
    block["cathode_stretch"] = block["anode_stretch"] = block["top_soc"] = 1.0
    block["slope_v"] = 0.7
    block["temperature_c"] = REFERENCE_C
    block["lost"] = UNKNOWN_SOC_VARIANCE
    block["rls"]["anchor_age_s"], block["rls"]["last_v"] = np.inf, np.nan

    covariance = np.zeros((STATES, STATES))
    for state, variance in (
        (SOC, UNKNOWN_SOC_VARIANCE),
        (SOC_GAIN, tuning.CAPACITY_SD**2 * (1 - tuning.AGEING_CORRELATION**2)),
        (OFFSET, tuning.OFFSET_SD_C**2),
        (SLOW_SCALE, tuning.SLOW_SCALE_SD**2 + resistance_sd**2),
        (BRANCH, 0.5),
        (OCV_ERROR, 1.0),
        (LOAD_ERROR, 1.0),
    ):
        covariance[state, state] = variance
    # Each cause moves the capacity and the resistances together: age, the cell's make, its size.
    size_sd = 0.0 if rated else tuning.UNRATED_SD
    for gain_sd, scale_sd in (
        (tuning.CAPACITY_SD * tuning.AGEING_CORRELATION, tuning.AGED_RESISTANCE_SD),
        (0.0, resistance_sd),
        (size_sd, size_sd),
        (size_sd / 3, 0.0),
    ):
        cause = np.zeros(STATES)
        cause[[SOC_GAIN, FAST_SCALE, SLOW_SCALE]] = gain_sd, scale_sd, scale_sd
        covariance += np.outer(cause, cause)
    block["covariance"] = covariance[np.tril_indices(STATES)][:, None]

    rls = np.zeros((RLS_TERMS, RLS_TERMS))
    rls[:COLD, :COLD] = 4 * covariance[FAST_SCALE, FAST_SCALE]
    rls[DELAYED, DELAYED] += tuning.SLOW_SCALE_SD**2 + resistance_sd**2
    rls[COLD, COLD] = (tuning.COLD_SD * (0.5 + 3 * resistance_sd)) ** 2
    block["rls"]["covariance"] = rls[np.tril_indices(RLS_TERMS)][:, None]
    return block
