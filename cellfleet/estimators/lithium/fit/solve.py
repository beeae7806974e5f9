"""Robust Gauss-Newton for the model and for each stretch's SOC together."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.estimators.lithium.fit.prior import MODEL_UNKNOWNS, Prior
from cellfleet.estimators.lithium.fit.record import Record, since
from cellfleet.estimators.lithium.fit.voltage import Response, Sparse, Values, respond, soc_matrix

STEP_C = 0.2  # a change of current that shows the resistance

_MOST_LEVELS, _MOST_STEPS = 16_000, 10_000
_MOST_ITERATIONS = 25
_TAIL = 4.0  # Student's degrees of freedom
_SENSOR_OFFSET_C = 0.003


@dataclass(frozen=True, slots=True)
class Evidence:
    """What is fitted: voltages spread over time and SOC, then changes of voltage over steps of current.

    Neighbouring rows share their errors, so each counts as only a part of an independent reading.
    """

    rows: Integers
    combine: Sparse  # (levels + steps, rows)
    count: Floats
    levels: int  # the first rows, and the first combinations
    steps_seen: int


@dataclass(frozen=True, slots=True)
class Solution:
    values: Values
    evidence: Evidence
    response: Response


def solve(record: Record, prior: Prior, gain: float, overcount: float = 0.0) -> Solution:
    """`gain` is the stated capacity over the one that the logs show, and `overcount` the error of their discharges."""
    evidence = choose_evidence(record)
    ties, targets = _ties(record, gain - overcount)
    stretches = len(record.firsts)
    start_soc = 1 - (1 - record.start_soc) * np.where(record.ends_full, gain, 1)
    unknowns = np.r_[np.zeros(MODEL_UNKNOWNS), start_soc, np.full(stretches, gain), np.zeros(stretches)]
    measured_v = record.voltage_v[evidence.rows]
    response = respond(record, evidence.rows, prior.values(unknowns))

    def misfit(unknowns: Floats, response: Response, sd_v: Floats) -> Floats:
        voltages = evidence.combine @ (measured_v - response.voltage_v) / sd_v
        return np.append(voltages, targets - ties @ unknowns[MODEL_UNKNOWNS:])

    def cost(unknowns: Floats, errors: Floats) -> float:
        own = unknowns[:MODEL_UNKNOWNS]
        return float(count @ np.log1p(errors**2 / _TAIL) * _TAIL + own @ prior.precision @ own)

    count = np.r_[evidence.count, np.ones(len(targets))]
    padded_ties = sparse.hstack([sparse.csr_matrix((len(targets), MODEL_UNKNOWNS)), ties])
    for iteration in range(_MOST_ITERATIONS):
        # Wide errors at first let the ties place each stretch before the voltages pull on it.
        sd_v = _expected_error_v(evidence, response) * max(16 / 2**iteration, 1)
        errors = misfit(unknowns, response, sd_v)
        jacobian = sparse.vstack([sparse.diags(1 / sd_v) @ evidence.combine @ response.jacobian, padded_ties])
        change = _newton_step(prior, unknowns, jacobian.tocsr(), count / (1 + errors**2 / _TAIL), errors)
        before = cost(unknowns, errors)
        for share in (1, 0.5, 0.2, 0.05):
            trial = unknowns + share * change
            tried = respond(record, evidence.rows, prior.values(trial))
            gained = before - cost(trial, misfit(trial, tried, sd_v))
            if gained > 0:
                unknowns, response = trial, tried
                break
        if iteration > 5 and not gained > 0.001 * before:
            break
    return Solution(prior.values(unknowns), evidence, response)


def _newton_step(prior: Prior, unknowns: Floats, jacobian: Sparse, weights: Floats, errors: Floats) -> Floats:
    weighted = (sparse.diags(weights) @ jacobian).T.tocsr()
    normal = prior.by_unknowns(unknowns, prior.by_unknowns(unknowns, (weighted @ jacobian).toarray()).T)
    gradient = prior.by_unknowns(unknowns, (weighted @ errors)[:, None])[:, 0]
    normal[:MODEL_UNKNOWNS, :MODEL_UNKNOWNS] += prior.precision
    gradient[:MODEL_UNKNOWNS] -= prior.precision @ unknowns[:MODEL_UNKNOWNS]
    normal[np.diag_indices_from(normal)] += 1.0  # damps only what nothing else holds
    change = linalg.cho_solve(linalg.cho_factor(normal), gradient)
    return np.asarray(change / max(np.abs(change).max() / 2, 1))


def _expected_error_v(evidence: Evidence, response: Response) -> Floats:
    # Where the voltage collapses changes from day to day. Chasing that would bend the rest of the model.
    collapse_v = 0.12 * np.exp(-np.maximum(response.soc, 0) / 0.05)
    level_v = np.sqrt(0.003**2 + (0.12 * response.load_v) ** 2 + (0.003 * response.slope_v) ** 2 + collapse_v**2)
    steps = evidence.combine[evidence.levels :]
    step_v = np.hypot(0.001, 0.025 * abs(steps) @ response.load_v + 0.0002 * abs(steps) @ response.slope_v)
    return np.append(level_v[: evidence.levels], step_v)


def choose_evidence(record: Record) -> Evidence:
    """Pick a bounded number of rows, evenly by how much news they bring."""
    news = np.minimum(record.step_s, 120) / 1200 + np.abs(record.rate) * record.step_s / 3600 / 0.01
    # Under a load that began before the log, the slow pairs are unknown for a while.
    age_s = record.time_s - record.time_s[record.firsts][record.stretch]
    unsettled = ~record.starts_full & (record.rate[record.firsts] < -STEP_C)
    news *= np.where(unsettled[record.stretch] & (age_s < 600), 0.1, 1)
    levels, level_count = _spread(record, np.minimum(news, 1), _MOST_LEVELS)

    jump = np.abs(np.diff(record.rate, prepend=0)) * (record.step_s > 0)
    jump[record.firsts] = 0
    steps, step_count = _spread(record, np.where(jump > STEP_C / 10, np.minimum(jump, 2) ** 2, 0), _MOST_STEPS // 3)
    clock_s = np.cumsum(record.step_s)
    after = [
        np.clip(np.searchsorted(clock_s, clock_s[steps] + wait_s), steps, record.lasts[record.stretch[steps]])
        for wait_s in (0, 2, 8)
    ]
    ones = sparse.identity(len(steps))
    differences = sparse.hstack([sparse.vstack([-ones] * len(after)), sparse.identity(len(after) * len(steps))])
    step_count *= min(1, level_count.sum() / max(3 * step_count.sum(), 1e-9))
    return Evidence(
        np.concatenate([levels, steps - 1, *after]),
        sparse.block_diag([sparse.identity(len(levels)), differences], format="csr"),
        np.concatenate([level_count, *[step_count] * len(after)]),
        len(levels),
        int(np.sum(jump > STEP_C)),
    )


def _spread(record: Record, amounts: Floats, most: int) -> tuple[Integers, Floats]:
    """Rows at even steps of each stretch's running total, and the amount that each stands for.

    A stretch's rows do not depend on those before it, so neither does the fit on the order of its logs.
    """
    step = max(amounts.sum(), 1e-9) / most
    total = since(record.firsts, record.stretch, amounts) / step + 0.5
    passed = np.floor(total) - np.floor(np.maximum(total - amounts / step, 0))
    rows = np.flatnonzero(passed)
    return rows, passed[rows] * step


def _ties(record: Record, gain: float) -> tuple[Sparse, Floats]:
    """What is believed of the stretches' SOC, as equations with errors of standard deviation 1."""
    count = len(record.firsts)
    start, gains, surplus = (sparse.eye(count, 3 * count, k * count, format="csr") for k in range(3))
    end = soc_matrix(record, record.lasts)
    charged = record.charged[record.lasts]
    drawn = charged - record.net[record.lasts]
    hours_in, hours_out = (
        np.bincount(record.stretch, record.step_s * flowing) / 3600 for flowing in (record.rate > 0, record.rate < 0)
    )
    # A tester's offset is a large share of a slow test's current.
    gain_sd = 0.0005 + 0.03 * np.minimum(hours_out / (drawn + 1e-6) / 20, 1) ** 2
    surplus_sd = 0.002 + _SENSOR_OFFSET_C * np.minimum(hours_in / (charged + 1e-6), 40)
    trust = (drawn + 1e-6) / gain_sd**2
    follows = np.flatnonzero(np.diff(record.log[record.firsts]) == 0)
    equations: list[tuple[Sparse, Floats | float, Floats | float]] = [
        (start, record.start_soc, np.where(record.starts_full, 0.001, 0.1)),
        (end[record.ends_full], 1.0, 0.003),
        (start[follows + 1] - end[follows], 0.0, 0.005),
        (gains, gain, gain_sd),
        (surplus, 0.0, surplus_sd),
        # Nothing in the voltages fixes the scale of the SOC axis. The capacity does.
        (sparse.csr_matrix(trust / trust.sum()) @ gains, gain, 0.001),
    ]
    sd = np.concatenate([np.broadcast_to(sd, matrix.shape[0]) for matrix, _, sd in equations])
    targets = np.concatenate([np.broadcast_to(target, matrix.shape[0]) for matrix, target, _ in equations])
    return sparse.diags(1 / sd) @ sparse.vstack([matrix for matrix, _, _ in equations]), targets / sd
