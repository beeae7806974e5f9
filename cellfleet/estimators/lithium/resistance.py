"""Recursive least squares for each cell's resistances, from the steps of its voltage and current."""

import math

from cellfleet.estimators.compiled import inlined, kernel
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import DELAYED, INSTANT, RLS_TERMS, SLOW_SCALE, SOC, SOC_GAIN
from cellfleet.estimators.lithium.tables import OVERPOTENTIAL_SD, Record

REFERENCE_C, REFERENCE_SOC = 25.0, 0.5
_STEP_MEMORY = 0.995


@inlined
def coldness(temperature_c: float) -> float:
    return (REFERENCE_C - temperature_c) * (1 / 25)


@inlined
def in_step(block: Record, c: int) -> bool:
    """Whether the voltage's steps follow the current's closely enough to have been sampled with them."""
    shared = block.steps_shared[c]
    least = tuning.IN_STEP_CORRELATION**2 * block.steps_measured[c] * block.steps_modelled[c]
    return shared * abs(shared) >= least  # type: ignore[no-any-return]


@kernel
def watch_timing(block: Record, work: Record) -> None:
    """Follow the correlation of measured and modelled voltage steps, while the current moves."""
    for c in range(int(block.cells)):
        model_v = work.instant_v[c] + work.delayed_v[c]
        measured, modelled = work.voltage_v[c] - block.last_v[c], model_v - block.last_model_v[c]
        moving = abs(work.rate[c] - block.rate[c]) * block.mean[SOC_GAIN, c] > tuning.RLS_LEAST_STEP_C
        counts = moving & (measured == measured)
        kept = _STEP_MEMORY if counts else 1.0
        measured, modelled = (measured if counts else 0.0), (modelled if counts else 0.0)
        block.steps_measured[c] = kept * block.steps_measured[c] + measured**2
        block.steps_modelled[c] = kept * block.steps_modelled[c] + modelled**2
        block.steps_shared[c] = kept * block.steps_shared[c] + measured * modelled
        block.last_v[c], block.last_model_v[c] = work.voltage_v[c], model_v


@kernel
def track_resistance(block: Record, work: Record, step_s: float) -> None:
    """Regress the change of overpotential since the last usable sample on the model's change.

    Where the timing is off, only samples in a steady current are usable. Forgetting happens only along
    with new information, so the covariance cannot wind up however long the current is still.
    """
    theta, p = block.rls_mean, block.rls_covariance
    for c in range(int(block.cells)):
        gain = block.mean[SOC_GAIN, c]
        load_v = work.voltage_v[c] - work.ocv_v[c] - block.mean[SLOW_SCALE, c] * work.slow_v[c]
        steady = abs(work.rate[c] - block.rate[c]) * gain < tuning.RLS_LEAST_STEP_C / 2
        usable = (load_v == load_v) & (in_step(block, c) | steady)
        age_s = block.anchor_age_s[c] + step_s
        instant = work.instant_v[c] - block.anchor_instant_v[c]
        delayed = work.delayed_v[c] - block.anchor_delayed_v[c]
        terms = (instant, delayed, (instant + delayed) * coldness(block.temperature_c[c]))
        size_v = abs(theta[INSTANT, c] * instant) + abs(theta[DELAYED, c] * delayed)
        learns = usable & (age_s <= tuning.RLS_LONGEST_S) & (size_v > tuning.VOLTAGE_NOISE_V)

        # The ends of the SOC range say least about the resistance in its middle.
        doubt = block.surface[OVERPOTENTIAL_SD, c] + 4 * (block.mean[SOC, c] - REFERENCE_SOC) ** 4
        noise = tuning.VOLTAGE_NOISE_V**2 + block.noise_v2[c] + (doubt * size_v) ** 2
        error, total = load_v - block.anchor_v[c], noise
        for a in range(RLS_TERMS):
            error -= theta[a, c] * terms[a]
            spread = 0.0
            for b in range(RLS_TERMS):
                spread += p[pair(a, b), c] * terms[b]
            work.spread[a, c] = spread
            total += spread * terms[a]
        error = error if learns else 0.0
        weight = 1 / max(total, (error / tuning.OUTLIER_SD) ** 2) if learns else 0.0
        for a in range(RLS_TERMS):
            theta[a, c] += work.spread[a, c] * weight * error
            for b in range(RLS_TERMS):
                if b <= a:
                    p[pair(a, b), c] -= work.spread[a, c] * work.spread[b, c] * weight
        information = min(size_v**2 * weight * 0.01, 1.0)
        drift = (tuning.RLS_DRIFT * theta[INSTANT, c]) ** 2 * information * min(age_s, tuning.RLS_LONGEST_S)
        p[pair(INSTANT, INSTANT), c] += drift
        p[pair(DELAYED, INSTANT), c] += drift
        p[pair(DELAYED, DELAYED), c] += 2 * drift
        block.excitation[c] += information

        block.anchor_age_s[c] = 0.0 if usable else age_s
        block.anchor_v[c] = load_v if usable else block.anchor_v[c]
        block.anchor_instant_v[c] = work.instant_v[c] if usable else block.anchor_instant_v[c]
        block.anchor_delayed_v[c] = work.delayed_v[c] if usable else block.anchor_delayed_v[c]


@inlined
def scaled_resistance(
    block: Record, c: int, instant: float, delayed: float, cold: float
) -> tuple[float, float]:
    """A cell's own value, with its standard deviation, for a resistance with two parts in the model."""
    terms = (instant, delayed, (instant + delayed) * cold)
    value = variance = 0.0
    for a in range(RLS_TERMS):
        value += block.rls_mean[a, c] * terms[a]
        for b in range(RLS_TERMS):
            variance += terms[a] * block.rls_covariance[pair(a, b), c] * terms[b]
    return max(value, 0.02 * (instant + delayed)), math.sqrt(max(variance, 0.0))
