"""What a crank says about the battery, and what the battery will do at the next one."""

import math

from cellfleet.estimators.core.compiled import helper, kernel
from cellfleet.estimators.lead_acid.belief import (
    CRANK_SCALE,
    OFFSET,
    SOC,
    UNREAD_TEMPERATURE_SD,
    Battery,
    Pack,
    clear_workspace,
    deviation,
    keep_physical,
    observe,
    open_circuit_v,
    usable_soc,
)
from cellfleet.estimators.lead_acid.counting import MONTH_S, RESISTANCE_MONTH_SD, SURFACE_CHARGE
from cellfleet.estimators.lead_acid.cranks import INRUSH_S, Crank
from cellfleet.estimators.lead_acid.physics import (
    HOUR_S,
    REFERENCE_C,
    TABLE_AGE_S,
    TABLE_RATE,
    pulse_v,
    step_ohm_ah,
)

TYPICAL_STARTER_OHM_AH = 0.95  # stalled, with its cables: an inrush of about nine times the capacity
STARTER_PER_K = 0.002  # half of copper's, since the starter follows the battery's temperature only in part
TYPICAL_INRUSH = 3.0  # over the current once the engine turns
PLAUSIBLE_LOG_RATIO = 2.0  # a drop seven times off is a sensor's fault
MEMORY = 4  # cranks
LEAST_OHM_AH, HALVINGS = 0.02, 20  # less than any battery's, to bracket a current that is then found to a millionth
COLD_SD_PER_K, COLD_ERROR_PER_K = 0.003, 0.015  # the starter's own temperature, and the table's slope
REPEAT_SD = 0.03  # between two cranks in the same conditions
UNKNOWN_STARTER_SD = 0.35  # of the log of its resistance, between vehicles with batteries of one size
DEEPEST_UNSEEN = 0.6  # of the lowest voltage seen: a deeper dip would have reset the logger
LEAST_DIP_GAIN = 0.1  # keeps the resistance positive when surface charge hides the dip
LOW_SOC, HIGH_SOC = 0.4, 0.9  # where starter batteries work
READING_SD = 0.08  # of one reading within a crank: the ripple of the engine's compression


@helper
def starter_warmth(temperature_c: float) -> float:
    return 1 + STARTER_PER_K * (temperature_c - REFERENCE_C)


@helper
def balance_rate(
    pack: Pack, soc: float, temperature_c: float, age_s: float, scale: float, spare_v: float, ohm_ah: float
) -> float:
    """The discharge rate at which the battery's losses and an outer resistance use up `spare_v`."""
    if spare_v <= 0:
        return 0.0
    low, high = 0.0, spare_v / (ohm_ah + LEAST_OHM_AH * scale)
    for _ in range(HALVINGS):
        rate = 0.5 * (low + high)
        if rate * ohm_ah - scale * pulse_v(pack.kind, soc, temperature_c, -rate, age_s, 1.0) > spare_v:
            high = rate
        else:
            low = rate
    return 0.5 * (low + high)


@helper
def lowest_v(pack: Pack, battery: Battery, soc: float, temperature_c: float) -> float:
    """The voltage at the inrush, when the battery feeds the stalled starter."""
    ohm_ah = battery.starter.ohm_ah * starter_warmth(temperature_c)
    scale = battery.starter.dip_gain * math.exp(battery.mean[CRANK_SCALE])
    ocv_v = open_circuit_v(pack, battery, soc, temperature_c)
    return float(ohm_ah * balance_rate(pack, soc, temperature_c, INRUSH_S, scale, ocv_v, ohm_ah))


@kernel
def predict_crank(pack: Pack, battery: Battery, temperature_c: float) -> tuple[float, float]:
    """The next crank's lowest voltage per block, and its sd."""
    starter, soc = battery.starter, battery.mean[SOC]
    voltage_v = lowest_v(pack, battery, soc, temperature_c)
    soc_sd_v = voltage_v - lowest_v(pack, battery, soc - deviation(battery, SOC), temperature_c)
    # The doubt about the battery's resistance over the starter's, as a variance of its logarithm.
    if starter.cranks:
        per_k = COLD_SD_PER_K + COLD_ERROR_PER_K * pack.kind.dcr.error
        doubt = (per_k * (temperature_c - starter.temperature_c)) ** 2 + REPEAT_SD**2
        doubt += RESISTANCE_MONTH_SD**2 * abs(battery.time_s - starter.time_s) / MONTH_S
        doubt += 0.0 if battery.temperature_known else UNREAD_TEMPERATURE_SD**2
        doubt += 0.0 if starter.peak_seen else UNKNOWN_STARTER_SD**2
    else:
        doubt = battery.covariance[CRANK_SCALE, CRANK_SCALE] + UNKNOWN_STARTER_SD**2
    divider_v = voltage_v * (1 - voltage_v / open_circuit_v(pack, battery, soc, temperature_c))
    return voltage_v, math.sqrt(soc_sd_v**2 + divider_v**2 * doubt + starter.scatter_v2)


@helper
def learn_starter(pack: Pack, battery: Battery, crank: Crank) -> None:
    """Follow the starter's resistance, and the depth of the dip against the DCR."""
    starter, soc, temperature_c = battery.starter, battery.mean[SOC], crank.temperature_c
    peak_seen = crank.step_s <= INRUSH_S
    if starter.peak_seen and not peak_seen:
        return
    if peak_seen and not starter.peak_seen:
        starter.cranks, starter.peak_seen = 0.0, 1.0
    ocv_v, scale = open_circuit_v(pack, battery, soc, temperature_c), math.exp(battery.mean[CRANK_SCALE])
    rate, dip_v = crank.peak_a / pack.rating_ah, crank.lowest_v / pack.blocks
    if not peak_seen:
        rate = min(rate, TYPICAL_INRUSH * crank.current_a / pack.rating_ah)
    expected_v = scale * pulse_v(pack.kind, soc, temperature_c, rate, INRUSH_S, 1.0)
    if not peak_seen:
        dip_v = min(dip_v, max(ocv_v + expected_v, DEEPEST_UNSEEN * dip_v))
    elif starter.cranks:
        starter.scatter_v2 += ((dip_v - crank.predicted_v / pack.blocks) ** 2 - starter.scatter_v2) / (2 * MEMORY)
    starter.cranks += 1
    share = 1 / min(starter.cranks, MEMORY)
    starter.ohm_ah += share * (-dip_v / rate / starter_warmth(temperature_c) - starter.ohm_ah)
    starter.dip_gain += share * (max((dip_v - ocv_v) / expected_v, LEAST_DIP_GAIN) - starter.dip_gain)
    starter.temperature_c += share * (temperature_c - starter.temperature_c)
    starter.time_s = crank.started_s


@helper
def table_ohm_ah(pack: Pack, soc: float, area: float) -> float:
    return -pulse_v(pack.kind, soc, REFERENCE_C, -TABLE_RATE, TABLE_AGE_S, area) / TABLE_RATE


@helper
def crank_ohm_ah(pack: Pack, battery: Battery, crank: Crank, soc: float) -> float:
    """The DCR that a new battery would show in this crank."""
    before = crank.before_a / pack.rating_ah - battery.mean[OFFSET]
    rate = before + (crank.current_a - crank.before_a) / pack.rating_ah
    return step_ohm_ah(pack.kind, soc, crank.temperature_c, before, rate, crank.age_s, 1.0)


@helper
def use_crank(pack: Pack, battery: Battery, crank: Crank) -> None:
    """Update SOC and ageing by the DCR, and note in `crank` what was expected and what is now believed."""
    soc, crank.temperature_c = battery.mean[SOC], battery.temperature_c
    step_rate = (crank.before_a - crank.current_a) / pack.rating_ah
    # Surface charge goes within the crank, and would pass for resistance.
    surface_v = battery.surface_before_v * (1 - math.exp(-step_rate * crank.age_s / HOUR_S / SURFACE_CHARGE))
    drop_v = (crank.before_v - crank.voltage_v) / pack.blocks
    new_ohm_ah = crank_ohm_ah(pack, battery, crank, soc)
    expected_v = step_rate * new_ohm_ah * math.exp(battery.mean[CRANK_SCALE]) + surface_v
    crank.expected_ohm = new_ohm_ah * pack.blocks / pack.rating_ah
    crank.predicted_v = pack.blocks * lowest_v(pack, battery, soc, crank.temperature_c)
    if not battery.starter.cranks:
        crank.predicted_v = math.nan
    crank.used = drop_v > 0 and abs(math.log(drop_v / expected_v)) < PLAUSIBLE_LOG_RATIO
    if crank.used:
        clear_workspace(battery)
        battery.slopes[CRANK_SCALE] = 1.0
        # As for the OCV, one slope serves for all SOC.
        battery.slopes[SOC] = math.log(table_ohm_ah(pack, HIGH_SOC, 1.0) / table_ohm_ah(pack, LOW_SOC, 1.0)) / (
            HIGH_SOC - LOW_SOC
        )
        noise = REPEAT_SD**2 + READING_SD**2 / crank.readings + (surface_v / expected_v) ** 2
        observe(battery, math.log(drop_v / expected_v), noise)
        keep_physical(battery)
        learn_starter(pack, battery, crank)
    crank.soc, crank.soc_sd = usable_soc(battery), deviation(battery, SOC)
