"""From logs to a model: the solution, the size of its errors, and what it leaves open."""

from collections.abc import Sequence

import numpy as np

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.fit_report import FitReport, FitTrace
from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.lithium.fit.prior import Prior
from cellfleet.estimators.lithium.fit.record import MAX_STRETCHES, Record, build_record
from cellfleet.estimators.lithium.fit.solve import STEP_C, Solution, solve
from cellfleet.estimators.lithium.fit.voltage import CURVE_SOC, GRID_C, GRID_SOC, respond
from cellfleet.estimators.lithium.model import SURFACE_NAMES, LithiumModel, OcvCurve, Surfaces
from cellfleet.estimators.lithium.tables import HYSTERESIS_V, OCV_SD, resample

_LEAST_SWING = 0.05
_MOST_SWING = 1.6
_WORST_MEDIAN_ERROR_V = 0.05
_UNFINISHED_CHARGE = 0.03  # what a slow charge may lack for want of a constant-voltage phase
_ENOUGH_STEPS = 4
_TRACE_ROWS = 20_000


def fit(logs: Sequence[Samples], capacity_ah: float, default: LithiumModel) -> tuple[LithiumModel, FitReport]:
    """Fit screened one-cell logs. Where they say nothing, the result stays near `default`."""
    record = build_record(logs, capacity_ah, default)
    _check_record(record, default)
    shown = _shown_capacity(record, default)
    prior = Prior(default, loaded=bool(np.quantile(np.abs(record.rate), 0.999) > STEP_C))
    solution = solve(record, prior, 1 / shown)
    # A cell cannot give more than refills it. An offset in the current can make it seem to, and errs alike each way.
    if (overcount := (_shortfall(record, solution) - _UNFINISHED_CHARGE) / 2) > 0:
        solution = solve(record, prior, 1 / shown, overcount)
    levels = solution.evidence.levels
    rows, soc = solution.evidence.rows[:levels], solution.response.soc[:levels]
    residual_v = record.voltage_v[rows] - solution.response.voltage_v[:levels]
    if not np.median(np.abs(residual_v)) < _WORST_MEDIAN_ERROR_V:
        raise InputError(f"no {default.chemistry} cell of {capacity_ah:g} Ah fits these logs: check both")

    fitted = solution.values.surfaces.reshape(-1, len(GRID_C), len(GRID_SOC))
    tables = np.concatenate([fitted, _error_surfaces(record, solution, residual_v, default)])
    has_steps = solution.evidence.steps_seen >= _ENOUGH_STEPS
    unseen = 1 - min(np.ptp(soc), 1)
    model = LithiumModel(
        chemistry=default.chemistry,
        capacity_ah=capacity_ah,
        voltage_min_v=_bottom_voltage_v(record, soc, record.voltage_v[rows], default),
        voltage_max_v=record.top_v,
        source=f"Fitted to {len(record.rate):,} samples in {len(logs)} logs.",
        ocv=ocv_curve(solution.values.ocv_v),
        surfaces=surfaces(tables),
        hysteresis_span=default.hysteresis_span,
        resistance_sd=0.03 if has_steps else default.resistance_sd,
        capacity_sd=round(float(np.hypot(0.004 + unseen * default.capacity_sd, _shortfall(record, solution) / 4)), 4),
    )
    traces = [_trace(record, solution, log) for log in range(len(logs))]
    notes = _undetermined(record, solution, shown * capacity_ah if shown != 1 else None)
    if overcount > 0:
        notes.append(f"The capacity: more charge came out than went back, so {overcount:.0%} is taken as an offset.")
    return model, FitReport(traces, notes)


def ocv_curve(ocv_v: Floats) -> OcvCurve:
    """Round a curve on the fit's knots to 10 µV, and keep it strictly rising."""
    least_v = 2e-5 * np.arange(len(ocv_v))
    rising_v = np.maximum.accumulate(np.clip(ocv_v, 0, 5.9) - least_v) + least_v
    return OcvCurve(soc=tuple(CURVE_SOC.round(4)), voltage_v=tuple(rising_v.round(5)))


def surfaces(tables: Floats) -> Surfaces:
    """Round tables on the fit's grid to three digits."""
    rounded = np.vectorize(lambda value: float(f"{value:.3g}"))(tables).tolist()
    grid = {"temperature_c": GRID_C.tolist(), "soc": GRID_SOC.tolist()}
    return Surfaces.model_validate(grid | dict(zip(SURFACE_NAMES, rounded, strict=True)))


def _check_record(record: Record, default: LithiumModel) -> None:
    swing = np.max(np.maximum.reduceat(record.net, record.firsts) - np.minimum.reduceat(record.net, record.firsts))
    if swing < _LEAST_SWING:
        raise InputError(f"the logs move only {swing:.1%} of the capacity: check it, and the current's unit")
    if swing > _MOST_SWING:
        raise InputError(f"the logs move {swing:.1f} times the capacity: check it, and the current's unit")
    middle = np.bincount(record.stretch, record.net) / np.bincount(record.stretch)
    if np.dot(record.net - middle[record.stretch], record.voltage_v) < 0:
        raise InputError("the voltage falls as charge goes in: the current's sign looks reversed")
    middle_v, highest_v = np.quantile(record.voltage_v, (0.5, 0.99))
    too_low = swing > 0.7 and highest_v < np.interp(0.5, default.ocv.soc, default.ocv.voltage_v)
    if too_low or (default.chemistry == "lfp" and middle_v > default.voltage_max_v + 0.02):
        raise InputError(f"voltages around {middle_v:.2f} V are not those of {default.chemistry}: check the chemistry")


def _shown_capacity(record: Record, default: LithiumModel) -> float:
    """The capacity in the logs over the stated one. It is 1 unless they clearly show another."""
    depth, from_full = -record.net, record.starts_full[record.stretch]
    deepest = float(depth[from_full].max(initial=0))
    empty_v = np.interp(0.01, default.ocv.soc, default.ocv.voltage_v)
    gentle = (record.pair_rate.min(axis=0) > -0.35) & (record.temperature_c > 18)
    emptied = from_full & gentle & (record.voltage_v < empty_v) & (depth > 0.95 * deepest)
    return deepest if deepest > 1.03 or (0.3 < deepest < 0.97 and emptied.any()) else 1.0


def _bottom_voltage_v(record: Record, soc: Floats, voltage_v: Floats, default: LithiumModel) -> float:
    """The cut-off that the logs emptied the cell to, if they did."""
    if soc.min() > 0.03:
        return default.voltage_min_v
    return round(float(np.sort(record.voltage_v)[1]) * 20) / 20


def _error_surfaces(record: Record, solution: Solution, residual_v: Floats, default: LithiumModel) -> Floats:
    """Split the residuals near each knot into an error at rest and one that grows with the load.

    Far from any data, both go back to the chemistry's generic errors.
    """
    evidence, response = solution.evidence, solution.response
    rows, count = evidence.rows[: evidence.levels], evidence.count[: evidence.levels]
    soc, load_v2 = response.soc[: evidence.levels], response.load_v[: evidence.levels] ** 2
    near_soc = np.exp(-0.5 * ((GRID_SOC[:, None] - soc) / np.gradient(GRID_SOC)[:, None]) ** 2)
    near_c = np.exp(-0.5 * ((GRID_C[:, None] - record.temperature_c[rows]) / 7) ** 2)
    # A slow test says little of the error under a real load.
    loaded = np.minimum(np.abs(record.pair_rate[:, rows]).max(axis=0) / STEP_C, 1) ** 2
    generic = resample(default.surfaces, GRID_C, GRID_SOC)
    variances = generic[OCV_SD:] ** 2
    for _ in range(12):
        at_rows = np.einsum("vts,tr,sr->vr", variances, near_c, near_soc, optimize=True)
        parts = at_rows / (near_c.sum(axis=0) * near_soc.sum(axis=0) + 1e-12) * [np.ones(len(rows)), load_v2]
        total = parts.sum(axis=0) + 1e-12
        weights = count * parts / total * [np.ones(len(rows)), loaded]
        seen = (near_c * weights[:, None]) @ near_soc.T
        excess = (near_c * (weights * np.minimum(residual_v**2 / total, 25))[:, None]) @ near_soc.T
        variances = (variances * excess + 0.3 * generic[OCV_SD:] ** 2) / (seen + 0.3)

    # Other days and other cells differ by more than the residuals of the fitted logs show.
    ocv_v = solution.values.ocv_v
    slope_v = (np.interp(GRID_SOC + 0.02, CURVE_SOC, ocv_v) - np.interp(GRID_SOC - 0.02, CURVE_SOC, ocv_v)) / 0.04
    variances[0] = 1.4**2 * variances[0] + 0.0025**2 + (0.0055 * slope_v) ** 2
    variances[1] += 0.03**2
    if not _has_both_branches(record):
        variances[0] += (generic[HYSTERESIS_V] / 2) ** 2
    if solution.evidence.steps_seen < _ENOUGH_STEPS:
        variances[1] = np.maximum(variances[1], generic[-1] ** 2)
    return np.asarray(np.sqrt(variances))


def _shortfall(record: Record, solution: Solution) -> float:
    """The share by which the charge that was counted in falls short of what it replaced."""
    drawn = (record.charged - record.net)[record.lasts] + 1e-9
    surplus = solution.values.stretches[2] * np.minimum(record.charged[record.lasts], 1)
    return float(np.average(surplus, weights=drawn))


def _has_both_branches(record: Record) -> bool:
    moved = np.abs(record.rate) * record.step_s / 3600
    return bool(min(moved[record.branch > 0.8].sum(), moved[record.branch < -0.8].sum()) > 0.3)


def _trace(record: Record, solution: Solution, log: int) -> FitTrace:
    rows = np.flatnonzero(record.log == log)
    rows = rows[:: len(rows) // _TRACE_ROWS + 1]
    response = respond(record, rows, solution.values)
    return FitTrace(record.time_s[rows], record.voltage_v[rows], response.voltage_v, response.soc)


def _undetermined(record: Record, solution: Solution, shown_ah: float | None) -> list[str]:
    soc = solution.response.soc
    loaded_c = record.temperature_c[np.abs(record.rate) > STEP_C]
    notes = []
    if shown_ah:
        notes.append(f"The logs show {shown_ah:.4g} Ah. SOC is a share of that, and SOH_C of the stated capacity.")
    if not (record.starts_full.any() or record.ends_full.any()):
        notes.append("Where full is: no log starts full or finishes a charge.")
    if soc.min() > 0.1 or soc.max() < 0.9:
        notes.append(f"The curve outside {max(soc.min(), 0):.0%} to {min(soc.max(), 1):.0%} SOC.")
    if not _has_both_branches(record):
        notes.append("Hysteresis: it takes a long charge and a long discharge.")
    if solution.evidence.steps_seen < _ENOUGH_STEPS:
        notes.append("The resistances: they take pulses or a drive. SOH_R will have a wide error bar.")
    elif not record.has_temperature:
        notes.append("The effect of temperature: the logs have none, and were taken to be at 25 °C.")
    elif loaded_c.min() > -10 or loaded_c.max() < 35:
        notes.append(f"The resistances outside {loaded_c.min():.0f} to {loaded_c.max():.0f} °C.")
    if record.rows_left_out:
        notes.append(
            f"The last {record.rows_left_out:,} rows were not used: {MAX_STRETCHES} cycles or trips are enough."
        )
    return notes
