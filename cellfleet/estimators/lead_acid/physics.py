"""The voltage of a 12 V block, term by term. `docs/methods/lead-acid.md` derives the equations.

A `rate` is current over rated capacity, positive in charge.
"""

import math
from typing import Annotated

import numpy as np

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.core.records import Records, layout_of
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lead_acid.model import LAG_TIMES_S, MAX_OCV_POINTS, LeadAcidModel

HOUR_S = 3600.0
REFERENCE_C = 25.0
KELVIN = 273.15
LAGS = len(LAG_TIMES_S)

# The table holds the DCR from rest, at this rate and this long into the crank.
TABLE_RATE = 3.0
TABLE_AGE_S = 0.5

THERMAL_V_PER_K = 6 * 2 * 8.314 / 96485  # 2R/F for each of six cells
FULL_ACID_MOL_L = 5.3
METAL_PER_K = 0.004
ACID_ACTIVATION_K = 1800.0
REACTION_ACTIVATION_K = 3500.0
DIFFUSION_ACTIVATION_K = 2200.0
BRUGGEMAN = 1.5
_NEARLY_GONE = 0.03
_LARGEST_LAG = 1.0
_LARGEST_LOSS_V = 8.0

# A battery on charge lacks about this many hours of its present current, at this overvoltage.
ACCEPTANCE_H = 1.2
ACCEPTANCE_V = 1.5
ACCEPTANCE_ACTIVATION_K = 4500.0


class Losses:
    """This and the next three hold the model file's values, which `model.py` describes."""

    metal_ohm_ah: float
    acid_ohm_ah: float
    exchange_rate: float
    acid_use: float
    pore_closure: float
    acid_order: float
    cold_gain: float
    error: float


class LoadLosses(Losses):
    lags_h: Annotated[Floats, LAGS]


class CrankLosses(Losses):
    double_layer_f_per_ah: float
    diffusion: float
    ageing_exponent: float


class Kind:
    ocv_v: Annotated[Floats, MAX_OCV_POINTS]
    ocv_steps: float
    ocv_v_per_k: float
    ocv_error_v: float
    capacity_hours: float
    load: LoadLosses
    dcr: CrankLosses


KIND = layout_of(Kind)


def kind_of(model: LeadAcidModel) -> Records:
    """The model's constants, as an array of one record."""
    kind = np.zeros(1, KIND)
    kind["ocv_v"][0, : len(model.ocv_v)] = model.ocv_v
    kind["ocv_steps"] = len(model.ocv_v) - 1
    kind["ocv_v_per_k"], kind["ocv_error_v"] = model.ocv_v_per_k, model.ocv_error_v
    kind["capacity_hours"] = model.capacity_hours
    for block in ("load", "dcr"):
        for name in KIND[block].names or ():
            kind[block][name] = getattr(getattr(model, block), name)
    return kind


@helper
def settled_v(kind: Kind, soc: float, temperature_c: float) -> float:
    """The OCV, continued in a straight line past empty and full."""
    position = soc * kind.ocv_steps
    step = int(min(max(position, 0.0), kind.ocv_steps - 1))
    low_v, high_v = kind.ocv_v[step], kind.ocv_v[step + 1]
    return float(low_v + (position - step) * (high_v - low_v) + kind.ocv_v_per_k * (temperature_c - REFERENCE_C))


@helper
def span_v(kind: Kind) -> float:
    return float(kind.ocv_v[int(kind.ocv_steps)] - kind.ocv_v[0])


@helper
def slowing(activation_k: float, temperature_c: float) -> float:
    """Arrhenius: how many times slower a process runs than at 25 °C."""
    return math.exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (REFERENCE_C + KELVIN)))


@helper
def share_left(use: float, soc: float) -> float:
    """What is left of acid or pores. It nears zero smoothly, so that logarithms stay finite."""
    share = 1 - use * (1 - soc)
    return 0.5 * (share + math.sqrt(share * share + _NEARLY_GONE**2))


@helper
def conductivity(acid: float) -> float:
    """Of sulphuric acid, over that at full strength (the correlation of Gu, Wang and Liaw, 1997)."""
    mol_l = FULL_ACID_MOL_L * acid
    return acid * math.exp(0.134 * (FULL_ACID_MOL_L - mol_l) + 0.0161 * (FULL_ACID_MOL_L**2 - mol_l**2))


@helper
def ohmic_and_transfer_v(
    losses: Losses, soc: float, temperature_c: float, rate: float, area: float
) -> tuple[float, float]:
    """The two prompt terms, with the sign of `rate`. `area` is the share of plate area that still works."""
    soc = min(soc, 1.0)
    acid, pores = share_left(losses.acid_use, soc), share_left(losses.pore_closure, soc)
    metal_ohm_ah = losses.metal_ohm_ah * (1 + METAL_PER_K * (temperature_c - REFERENCE_C))
    acid_ohm_ah = losses.acid_ohm_ah * slowing(losses.cold_gain * ACID_ACTIVATION_K, temperature_c)
    acid_ohm_ah /= conductivity(acid) * pores**BRUGGEMAN * area
    exchange_rate = losses.exchange_rate * acid**losses.acid_order * pores * area
    exchange_rate /= slowing(losses.cold_gain * REACTION_ACTIVATION_K, temperature_c)
    transfer_v = THERMAL_V_PER_K * (temperature_c + KELVIN) * math.asinh(rate / (2 * exchange_rate))
    return rate * (metal_ohm_ah + acid_ohm_ah), transfer_v


@helper
def diffusion_v(kind: Kind, acid_use: float, soc: float, pore_soc: float, temperature_c: float) -> float:
    """The Nernst shift because the acid in the pores differs from that between the plates."""
    dilution = share_left(acid_use, pore_soc) / share_left(acid_use, soc)
    # The OCV's slope holds the activity of strong acid; the logarithm takes over as the pores run out.
    logarithmic_v = THERMAL_V_PER_K * (temperature_c + KELVIN) * math.log(dilution)
    return float(span_v(kind) * (pore_soc - soc) + logarithmic_v)


@helper
def load_v(kind: Kind, soc: float, lag: float, temperature_c: float, rate: float) -> float:
    """Terminal voltage less OCV under an ordinary load, when the pores are `lag` of SOC from the mean."""
    ohmic_v, transfer_v = ohmic_and_transfer_v(kind.load, soc + lag, temperature_c, rate, 1.0)
    loss_v = ohmic_v + transfer_v + diffusion_v(kind, kind.load.acid_use, soc, soc + lag, temperature_c)
    return min(max(loss_v, -_LARGEST_LOSS_V), _LARGEST_LOSS_V)


@helper
def follow_lags(kind: Kind, lags: Floats, rate: float, temperature_c: float, step_s: float) -> None:
    """Move the acid in the pores towards where a steady `rate` would hold it."""
    cold = slowing(0.5 * kind.load.cold_gain * DIFFUSION_ACTIVATION_K, temperature_c)
    for index in range(LAGS):
        settled = min(max(cold * kind.load.lags_h[index] * rate, -_LARGEST_LAG), _LARGEST_LAG)
        lags[index] = settled + (lags[index] - settled) * math.exp(-step_s / LAG_TIMES_S[index])


@kernel
def pulse_terms_v(
    kind: Kind, soc: float, temperature_c: float, rate: float, age_s: float, area: float
) -> tuple[float, float, float]:
    """Ohmic, charge-transfer and diffusion voltage, `age_s` into a pulse from rest."""
    dcr = kind.dcr
    ohmic_v, transfer_v = ohmic_and_transfer_v(dcr, soc, temperature_c, rate, area)
    double_layer_s = dcr.double_layer_f_per_ah * area * transfer_v / rate
    cold = slowing(dcr.cold_gain * DIFFUSION_ACTIVATION_K, temperature_c)
    pore_soc = soc + dcr.diffusion * rate * math.sqrt(age_s * cold) / area
    return (
        ohmic_v,
        transfer_v * (1 - math.exp(-age_s / double_layer_s)),
        diffusion_v(kind, dcr.acid_use, soc, pore_soc, temperature_c),
    )


@helper
def pulse_v(kind: Kind, soc: float, temperature_c: float, rate: float, age_s: float, area: float) -> float:
    ohmic_v, transfer_v, nernst_v = pulse_terms_v(kind, soc, temperature_c, rate, age_s, area)
    return ohmic_v + transfer_v + nernst_v


@kernel
def step_ohm_ah(
    kind: Kind, soc: float, temperature_c: float, before_rate: float, rate: float, age_s: float, area: float
) -> float:
    """The DCR, ΔV/ΔI, of a step that starts from a steady load."""
    ohmic_v, transfer_v = ohmic_and_transfer_v(kind.dcr, soc, temperature_c, before_rate, area)
    return (pulse_v(kind, soc, temperature_c, rate, age_s, area) - ohmic_v - transfer_v) / (rate - before_rate)
