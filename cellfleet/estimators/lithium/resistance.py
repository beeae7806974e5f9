"""Recursive least squares for each cell's resistances, from the steps of its voltage and current."""

from cellfleet.estimators.core.compiled import helper
from cellfleet.estimators.lithium import tuning
from cellfleet.estimators.lithium.circuit import fading
from cellfleet.estimators.lithium.inlining import inlined
from cellfleet.estimators.lithium.kalman import pair
from cellfleet.estimators.lithium.layout import DELAYED, INSTANT, RLS_TERMS, SOC, SOC_GAIN, Block, Work
from cellfleet.estimators.lithium.model import REFERENCE_C, REFERENCE_SOC
from cellfleet.estimators.lithium.tables import OVERPOTENTIAL_SD

_STEP_MEMORY = 0.995
_KNEE_SOC = 0.12  # below it the voltage says more about being empty than about resistance


@inlined
def coldness(temperature_c: float) -> float:
    return (REFERENCE_C - temperature_c) * (1 / 25)


@inlined
def in_step(block: Block, c: int) -> bool:
    """Whether the voltage's steps follow the current's closely enough to have been sampled with them."""
    shared_v2 = block.rls.shared_v2[c]
    least = tuning.IN_STEP_CORRELATION**2 * block.rls.measured_v2[c] * block.rls.modelled_v2[c]
    return shared_v2 * abs(shared_v2) >= least


@helper
def watch_timing(block: Block, work: Work) -> None:
    """Follow the correlation of measured and modelled voltage steps, while the current moves."""
    rls = block.rls
    for c in range(int(block.cells)):
        model_v = work.instant_v[c] + work.delayed_v[c]
        measured_v, modelled_v = work.voltage_v[c] - rls.last_v[c], model_v - rls.last_model_v[c]
        moving = abs(work.rate[c] - block.rate[c]) * block.mean[SOC_GAIN, c] > tuning.RLS_LEAST_STEP_C
        counts = moving & (measured_v == measured_v) & (block.mean[SOC, c] > _KNEE_SOC)
        kept = _STEP_MEMORY if counts else 1.0
        measured_v, modelled_v = (measured_v if counts else 0.0), (modelled_v if counts else 0.0)
        rls.measured_v2[c] = kept * rls.measured_v2[c] + measured_v**2
        rls.modelled_v2[c] = kept * rls.modelled_v2[c] + modelled_v**2
        rls.shared_v2[c] = kept * rls.shared_v2[c] + measured_v * modelled_v
        rls.last_v[c], rls.last_model_v[c] = work.voltage_v[c], model_v


@helper
def track_resistance(block: Block, work: Work, step_s: float) -> None:
    """Regress the change of voltage since the last usable sample on the model's changes.

    Where the timing is off, only samples in a steady current are usable. It forgets by the charge moved
    and not by time, so the covariance cannot wind up however long the cell rests.
    """
    rls = block.rls
    theta, p, steps_kept = rls.mean, rls.covariance, fading(step_s / tuning.RLS_SHARED_S)
    for c in range(int(block.cells)):
        rate, voltage_v, soc = work.rate[c], work.voltage_v[c], block.mean[SOC, c]
        least_step = tuning.RLS_LEAST_STEP_C / block.mean[SOC_GAIN, c]
        usable = (voltage_v == voltage_v) & (in_step(block, c) | (abs(rate - block.rate[c]) < least_step))
        stepped = (abs(rate - rls.anchor_rate[c]) > least_step) | (abs(rate - block.pair_rate[0, c]) > least_step)
        age_s, anchor_v = rls.anchor_age_s[c] + step_s, rls.anchor_v[c] + work.drift_v[c]
        learns = usable & stepped & (age_s <= tuning.RLS_LONGEST_S) & (soc > _KNEE_SOC)
        instant_v = work.instant_v[c] - rls.anchor_instant_v[c]
        delayed_v = work.delayed_v[c] - rls.anchor_delayed_v[c]
        terms = (instant_v, delayed_v, (instant_v + delayed_v) * coldness(block.temperature_c[c]))

        size_v = abs(theta[INSTANT, c] * instant_v) + abs(theta[DELAYED, c] * delayed_v)
        # The ends of the SOC range say least about the resistance in its middle.
        doubt = block.surface[OVERPOTENTIAL_SD, c] + (soc - REFERENCE_SOC) ** 4
        own_v2, shared_v2 = tuning.VOLTAGE_NOISE_V**2 + block.noise_v2[c], (doubt * size_v) ** 2
        error_v, total_v2 = voltage_v - anchor_v, own_v2 + shared_v2 * (1 + steps_kept * rls.recent_steps[c])
        for a in range(RLS_TERMS):
            error_v -= theta[a, c] * terms[a]
            spread = 0.0
            for b in range(RLS_TERMS):
                spread += p[pair(a, b), c] * terms[b]
            work.spread[a, c] = spread
            total_v2 += spread * terms[a]
        error_v = error_v if learns else 0.0
        weight = 1 / max(total_v2, error_v**2 * tuning.OUTLIER_SD**-2) if learns else 0.0
        for a in range(RLS_TERMS):
            theta[a, c] += work.spread[a, c] * weight * error_v
            for b in range(RLS_TERMS):
                if b <= a:
                    p[pair(a, b), c] -= work.spread[a, c] * work.spread[b, c] * weight
        rls.recent_steps[c] = steps_kept * rls.recent_steps[c] + (shared_v2 / (shared_v2 + own_v2) if learns else 0.0)
        drift = (tuning.RLS_DRIFT * theta[INSTANT, c]) ** 2 * abs(rate) * block.mean[SOC_GAIN, c] * step_s / 3600
        p[pair(INSTANT, INSTANT), c] += drift
        p[pair(DELAYED, INSTANT), c] += drift
        p[pair(DELAYED, DELAYED), c] += 2 * drift

        rls.anchor_age_s[c] = 0.0 if usable else age_s
        rls.anchor_rate[c] = rate if usable else rls.anchor_rate[c]
        rls.anchor_v[c] = voltage_v if usable else anchor_v
        rls.anchor_instant_v[c] = work.instant_v[c] if usable else rls.anchor_instant_v[c]
        rls.anchor_delayed_v[c] = work.delayed_v[c] if usable else rls.anchor_delayed_v[c]
        block.rate[c] = rate


@inlined
def scaled_resistance(block: Block, c: int, instant: float, delayed: float, cold: float) -> tuple[float, float]:
    """A cell's own value, with its variance, for a resistance with two parts in the model."""
    terms = (instant, delayed, (instant + delayed) * cold)
    value = variance = 0.0
    for a in range(RLS_TERMS):
        value += block.rls.mean[a, c] * terms[a]
        for b in range(RLS_TERMS):
            variance += terms[a] * block.rls.covariance[pair(a, b), c] * terms[b]
    return max(value, 0.02 * (instant + delayed)), max(variance, 0.0)
