"""Fits a lead-acid model to test logs of one battery, which is taken to be new."""

import math
from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from cellfleet.estimators.core.compiled import kernel
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.fit_report import FitReport, FitTrace
from cellfleet.estimators.core.records import Records, layout_of
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.lead_acid import reference
from cellfleet.estimators.lead_acid.circuit.identify import identify_circuit
from cellfleet.estimators.lead_acid.counting import SURFACE_CHARGE, SURFACE_TIME_S
from cellfleet.estimators.lead_acid.cranks import CRANK_RATE, find_cranks, new_finders, resistance_ohm
from cellfleet.estimators.lead_acid.dcr import MAX_POINTS, DcrPoint, calibrate
from cellfleet.estimators.lead_acid.model import BLOCK_V, Construction, LeadAcidModel, NominalVoltage, builtin
from cellfleet.estimators.lead_acid.physics import (
    HOUR_S,
    LAGS,
    REFERENCE_C,
    Kind,
    follow_lags,
    kind_of,
    load_v,
    settled_v,
)
from cellfleet.estimators.lead_acid.reference import QUIET_RATE, Trace
from cellfleet.estimators.lead_acid.search import free_parameters, moved, search

_OCV_STEPS = 10
_MOST_ROWS = 2000
_LEAST_DISCHARGE = 0.05
_WORST_RMSE_V = 0.3
_VALVE_REGULATED_SPAN_V = 1.2


class _Row:
    log: float
    time_s: float
    soc: float
    rate: float
    voltage_v: float
    temperature_c: float
    charged: float  # 1 on charge, and fading afterwards
    weight: float
    lags: Annotated[Floats, LAGS]  # those of a unit `lags_h`, which they scale with


_ROW = layout_of(_Row)


@dataclass(frozen=True, slots=True)
class _Stretch:
    log: int
    trace: Trace
    soc: Floats


def fit(logs: list[Samples], capacity_ah: float) -> tuple[LeadAcidModel, FitReport]:
    """Fit to screened logs of one cell. A discharge from full to the cut-off, with rests, is enough."""
    blocks = _count_blocks(logs)
    traces = [
        (number, stretch) for number, log in enumerate(logs) for stretch in _trace(log, capacity_ah, blocks).stretches()
    ]
    measured = reference.measured_capacity([trace for _, trace in traces])
    spec = PackSpec(cells=1, capacity_ah=capacity_ah, nominal_voltage_v=cast(NominalVoltage, BLOCK_V * blocks))
    model = builtin("valve-regulated").for_battery(spec)
    if measured:
        model = model.model_copy(update={"measured_capacity": measured[0], "capacity_hours": measured[1]})
    stretches = _find_soc(traces, model, by_rests=False)
    anchored = bool(stretches)
    fitted_rows = _choose_rows(stretches or _find_soc(traces, model, by_rests=True), model)
    model = _fit_voltage(model, fitted_rows, anchored)
    # The fitted OCV now places the logs that were never full or empty, such as pulse tests and drives.
    stretches = _find_soc(traces, model, by_rests=True)
    model = _with_circuit(model, stretches, blocks)
    if points := _cranks(stretches, capacity_ah, blocks):
        model = calibrate(model, points)
    fit_traces = _fit_traces(model, _choose_rows(stretches, model), len(logs), blocks)
    return model, FitReport(fit_traces, _undetermined(model, fitted_rows, anchored, bool(measured)))


def _fit_traces(model: LeadAcidModel, rows: Records, logs: int, blocks: int) -> list[FitTrace]:
    rows = rows[rows["charged"] < 0.1]
    return [
        FitTrace(own["time_s"], blocks * own["voltage_v"], blocks * _modelled_v(kind_of(model)[0], own), own["soc"])
        for own in (rows[rows["log"] == number] for number in range(logs))
    ]


def _count_blocks(logs: list[Samples]) -> int:
    voltage_v = np.concatenate([log.voltage_v[:, 0] for log in logs])
    if not np.isfinite(voltage_v).any():
        raise InputError("the logs hold no valid voltage")
    typical_v = float(np.nanmedian(voltage_v))
    for blocks in (1, 2, 3):
        if 10.5 < typical_v / blocks < 15.5:
            return blocks
    raise InputError(f"the logs read about {typical_v:.1f} V, which is no 12, 24 or 36 V lead-acid battery")


def _trace(log: Samples, capacity_ah: float, blocks: int) -> Trace:
    log = log[np.isfinite(log.current_a[:, 0] + log.voltage_v[:, 0])]
    known = np.isfinite(log.temperature_c[:, 0])
    temperature_c = np.full(len(log), REFERENCE_C)
    if known.any():
        temperature_c = np.interp(log.time_s, log.time_s[known], log.temperature_c[known, 0]).clip(-50, 90)
    return Trace(log.time_s, log.current_a[:, 0] / capacity_ah, log.voltage_v[:, 0] / blocks, temperature_c)


def _find_soc(traces: list[tuple[int, Trace]], model: LeadAcidModel, by_rests: bool) -> list[_Stretch]:
    """The stretches whose SOC can be told from a full or an empty battery, or else by the model's OCV at rest."""
    stretches = []
    for log, trace in traces:
        soc = reference.anchored_soc(trace, model.measured_capacity)
        if soc is None and by_rests:
            soc = reference.soc_from_rest(trace, model.measured_capacity, model.ocv_v)
        if soc is None:
            continue
        if soc.min() < -0.5:
            raise InputError(f"log {log + 1} draws far over {model.capacity_ah:g} Ah; check the capacity and units")
        stretches.append(_Stretch(log, trace, soc))
    if by_rests and not stretches:
        raise InputError("the SOC is nowhere known: the logs need a full charge, a discharge to 10.5 V or a rest")
    return stretches


@kernel
def _fill_history(kind: Kind, rows: Records, capacity: float, charged: float) -> None:
    lags = np.zeros(LAGS)
    for index in range(len(rows)):
        row, before = rows[index], rows[max(index - 1, 0)]
        step_s = row.time_s - before.time_s
        follow_lags(kind, lags, before.rate / capacity, row.temperature_c, step_s)
        charged *= math.exp(min(before.rate, 0.0) * step_s / HOUR_S / SURFACE_CHARGE - step_s / SURFACE_TIME_S)
        if row.rate > QUIET_RATE or row.voltage_v > 13.4:
            charged = 1.0
        row.charged = charged
        for lag in range(LAGS):
            row.lags[lag] = lags[lag]
        # Close readings share their errors, so each counts for the time, charge and voltage that it spans.
        spanned = min(step_s, 600.0) / 1800 + abs(row.soc - before.soc) / 0.02
        steady = abs(row.rate - before.rate) < 0.02 + 0.1 * abs(row.rate)
        row.weight = min(spanned + abs(row.voltage_v - before.voltage_v) / 0.1, 1.0) * steady


def _choose_rows(stretches: list[_Stretch], model: LeadAcidModel) -> Records:
    """The rows off charge, thinned evenly by weight."""
    kind = kind_of(model)
    kind["load"]["lags_h"] = 1.0
    parts = []
    for stretch in stretches:
        rows = np.zeros(len(stretch.soc), _ROW)
        rows["log"], rows["soc"] = stretch.log, stretch.soc
        for name in ("time_s", "rate", "voltage_v", "temperature_c"):
            rows[name] = getattr(stretch.trace, name)
        _fill_history(kind[0], rows, model.measured_capacity, 0.0 if stretch.trace.opens_settled() else 0.3)
        parts.append(rows[(rows["charged"] < 1) & (rows["rate"] > -CRANK_RATE) & (rows["weight"] > 0)])
    rows = np.concatenate(parts)
    drawn = sum(-np.minimum(np.diff(stretch.soc), 0).sum() for stretch in stretches)
    if drawn < _LEAST_DISCHARGE or not (rows["rate"] < -QUIET_RATE).any():
        raise InputError("the logs hold too little discharge to fit; positive current must be charge")
    total = np.cumsum(rows["weight"])
    chosen = np.unique(np.searchsorted(total, np.linspace(0, total[-1], _MOST_ROWS)))
    rows = rows[chosen]
    rows["weight"] = np.diff(total[chosen], prepend=0) * min(1.0, 500 / total[-1])
    return rows


@kernel
def _modelled_v(kind: Kind, rows: Records) -> Floats:
    voltage_v = np.empty(len(rows))
    for index in range(len(rows)):
        row, lag = rows[index], 0.0
        for which in range(LAGS):
            lag += kind.load.lags_h[which] * row.lags[which]
        ocv_v = settled_v(kind, row.soc, row.temperature_c)
        voltage_v[index] = ocv_v + load_v(kind, row.soc, lag, row.temperature_c, row.rate)
    return voltage_v


def _trial(typical: LeadAcidModel, moves: Floats) -> LeadAcidModel:
    (level, span, warmth), bends, lags, losses = np.split(moves, np.cumsum((3, _OCV_STEPS, LAGS)))
    usual_v = np.interp(np.linspace(0, 1, _OCV_STEPS + 1), np.linspace(0, 1, len(typical.ocv_v)), typical.ocv_v)
    # The slope takes a random walk, which keeps the curve smooth and rising.
    bent = 0.06 * np.cumsum(bends)
    rises_v = np.clip(np.diff(usual_v) * np.exp(0.2 * span + bent - bent.mean()), 0.02, 0.35)
    ocv_v = usual_v[-1] + 0.15 * level - np.append(np.cumsum(rises_v[::-1])[::-1], 0)
    lags_h = np.minimum(typical.load.lags_h * np.exp(0.8 * lags), 10)
    return typical.model_copy(
        update={
            "ocv_v": tuple(ocv_v.tolist()),
            "ocv_v_per_k": typical.ocv_v_per_k + 0.001 * float(warmth),
            "load": moved(typical.load, losses).model_copy(update={"lags_h": tuple(lags_h.tolist())}),
        }
    )


def _fit_voltage(typical: LeadAcidModel, rows: Records, anchored: bool) -> LeadAcidModel:
    trust = np.sqrt(rows["weight"]) / np.hypot(0.015, 0.6 * rows["charged"])

    def misfit(moves: Floats) -> Floats:
        errors: Floats = trust * (_modelled_v(kind_of(_trial(typical, moves))[0], rows) - rows["voltage_v"])
        return errors / (1 + (errors / 3) ** 2) ** 0.25  # outliers count in proportion, not squared

    model = _trial(typical, search(misfit, 3 + _OCV_STEPS + LAGS + len(free_parameters(typical.load))).moves)
    errors_v = _modelled_v(kind_of(model)[0], rows) - rows["voltage_v"]
    rmse_v = float(np.sqrt(np.average(errors_v**2, weights=trust**2)))
    if rmse_v > _WORST_RMSE_V or model.ocv_v[0] < 9:
        raise InputError(
            f"no lead-acid model fits the logs (it is off by {rmse_v:.2f} V); "
            "check the capacity, the units, and that positive current is charge"
        )
    flooded = model.ocv_v[-1] - model.ocv_v[0] < _VALVE_REGULATED_SPAN_V
    construction: Construction = "flooded" if flooded else "valve-regulated"
    return model.model_copy(
        update={
            "source": "Fitted by `cellfleet fit`.",
            "construction": construction,
            "dcr": builtin(construction).dcr,
            "ocv_error_v": math.hypot(0.03 if _shows_ocv(rows) else 0.04, rmse_v) if anchored else typical.ocv_error_v,
            "load": model.load.model_copy(update={"error": min(0.2 + 2 * rmse_v, typical.load.error)}),
        }
    )


def _cranks(stretches: list[_Stretch], capacity_ah: float, blocks: int) -> list[DcrPoint]:
    """The cranks that began without surface charge, which would pass for resistance."""
    points = []
    for stretch in stretches:
        trace = stretch.trace
        samples = _samples(trace, capacity_ah, blocks)
        for crank in find_cranks(new_finders(1), samples, CRANK_RATE * capacity_ah):
            row, ohm = int(crank["row"]), float(resistance_ohm(crank))
            if 0.02 < ohm * capacity_ah / blocks < 5 and crank["before_v"] < 13.05 * blocks:
                points.append(
                    DcrPoint(
                        soc=max(stretch.soc[row], 0),
                        temperature_c=trace.temperature_c[row],
                        dcr_ohm=ohm,
                        current_a=-crank["current_a"],
                        before_a=-crank["before_a"],
                        after_s=max(crank["age_s"], 0.001),
                    )
                )
    return points[:: len(points) // MAX_POINTS + 1]


def _with_circuit(model: LeadAcidModel, stretches: list[_Stretch], blocks: int) -> LeadAcidModel:
    logs = [_samples(stretch.trace, model.capacity_ah, blocks) for stretch in stretches]
    capacity_ah = model.capacity_ah * model.measured_capacity
    circuit = identify_circuit(logs, [stretch.soc for stretch in stretches], capacity_ah, blocks)
    return model.model_copy(update={"circuit": circuit})


def _samples(trace: Trace, capacity_ah: float, blocks: int) -> Samples:
    readings = (capacity_ah * trace.rate, blocks * trace.voltage_v, trace.temperature_c)
    return Samples(trace.time_s, *(column.reshape(-1, 1) for column in readings))


def _shows_ocv(rows: Records) -> bool:
    """Whether a rest in mid-discharge tells the OCV from the losses under load."""
    resting = (np.abs(rows["rate"]) < QUIET_RATE) & (rows["charged"] < 0.1) & (rows["soc"] > 0.25)
    return bool(rows["weight"][resting].sum() > 0.5)


def _undetermined(model: LeadAcidModel, rows: Records, anchored: bool, measured: bool) -> list[str]:
    low, high = np.clip((rows["soc"].min(), rows["soc"].max()), 0, 1)
    sentences = {
        "The battery was never full or empty, so the SOC scale rests on a typical OCV curve.": not anchored,
        "No discharge ran from full to the cut-off, so the capacity is taken as given.": not measured,
        f"The logs cover {low:.0%} to {high:.0%} SOC; the OCV beyond is extrapolated.": high - low < 0.8,
        "No discharge pauses for a rest, so the OCV is told only roughly from the losses.": not _shows_ocv(rows),
        "The logs span under 15 K, so the effect of temperature is typical.": np.ptp(rows["temperature_c"]) < 15,
        "The logs hold no cranks, so the DCR table is typical: see `cellfleet dcr calibrate`.": not model.dcr.points,
        "The effect of ageing on the DCR is typical: the logs are taken to be of a new battery.": model.dcr.points,
    }
    return [sentence for sentence, applies in sentences.items() if applies]
