"""From what is known of a pack to the figures that are reported, for each cell and in words."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import cells, electrodes, traits
from cellfleet.estimators.health.belief import BIAS, FADE, by_states, traits_of
from cellfleet.estimators.health.knowledge import LOW_SOC, Knowledge
from cellfleet.estimators.health.voltage import own_electrodes_v
from cellfleet.estimators.lithium.estimator import CellHealth
from cellfleet.estimators.lithium.tables import CURVE_SOCS

MOST_SOH_C = 1.2
_KNOWN_SD, _SETTLED_SD = 0.082, 0.025  # as shares of the capacity
_LEAST_SWING = 0.15
_SENSOR_GAIN_SD = 0.009  # an error of the current's scale is one of the capacity, and nothing shows it
_UNSEEN_MAKE_FACTOR = 1.2  # by which errors exceed the belief's, on measured types left out of the built-in models
_REVEALING_SOC = (0.05, 0.2)  # the anode's knee comes into view over this range
_UNRATED_SOH_SD = 0.25
_TIMES_TO_FULL = 3  # a vehicle that stops at one place this often stops there on purpose
_BEYOND_FULL = 1.02
_CLEAR_SD = 2.0
_FULL_RANGE = (0.6, 1.12)  # 4.35 V is about the most that a 4.2 V chemistry is taken to


class Cause(BaseModel):
    cause: Literal["lithium", "cathode", "anode"]
    lost: float = Field(description="The share of it that is gone. Lithium is counted against the new capacity.")
    lost_sd: float


class HealthReport(BaseModel):
    """The health of a pack's median cell, what it rests on, and what would make it surer."""

    soh_c: float | None = Field(description="The best guess, however wide. Null without a rating.")
    soh_c_low: float | None = Field(description="With `soh_c_high`, the range that holds it 19 times in 20.")
    soh_c_high: float | None
    unknown: str | None = Field(description="Why the figure is too uncertain to act on.")
    capacity_ah: float | None = Field(description="The cell's own.")
    capacity_sd_ah: float | None
    full_soc: float | None = Field(description="Where this vehicle stops charging. Null until it has shown that.")
    full_voltage_v: float | None = Field(description="A cell's settled voltage there.")
    usable_capacity_ah: float | None = Field(description="From there to empty.")
    remedy: str | None = Field(description="The cheapest way to narrow the range. Null if it is narrow.")
    went_low_at_s: float | None = Field(description="When it was last below 20 %.")
    was_full_at_s: float | None
    causes: list[Cause] = Field(description="Only those that the data shows clearly.")
    swings: int = Field(description="The charges and drives that have been used.")

    def describe(self) -> str:
        if self.soh_c is not None:
            figure = (
                f"Health is {self.soh_c:.0%}, and very likely between {self.soh_c_low:.0%} and {self.soh_c_high:.0%}."
            )
        else:
            figure = (
                f"The capacity is about {self.capacity_ah:.3g} Ah." if self.capacity_ah else "The capacity is unknown."
            )
        return " ".join(filter(None, [figure, self.remedy]))


def cell_health(known: Knowledge, rating_ah: float | None, fallback_ah: float) -> CellHealth:
    """`fallback_ah` stands in for the capacity while nothing says how large the cell is."""
    belief, memory, count = known.belief, known.memory, len(known.cells.stranger)
    own, ageing = traits_of(known.population, belief.mean[None])
    found = cells.departures(known.cells) if count > 1 else cells.alone()
    each = cells.own_traits(own, ageing, found.values)
    relative = np.exp(found.values[:, cells.CAPACITY])
    top = _top_soc(known, own[0])
    reach = top if top > _BEYOND_FULL else 1.0
    log_capacity, own_sd = belief.capacity()[0], _level_sd(known)
    capacity_ah = (memory.nominal_ah or fallback_ah) * math.exp(log_capacity) * reach * relative
    sd = np.sqrt(own_sd**2 + found.capacity_sd**2) if memory.nominal_ah else 1.0
    soh_c = capacity_ah / rating_ah if rating_ah else np.ones(count)
    overlooked = ~found.seen & found.seen.any()  # a test of the whole pack speaks for all its cells alike
    evidence = np.select(
        [
            np.full(count, memory.unexplained > 0.5),
            overlooked | (np.maximum(own_sd, sd * np.minimum(soh_c, 1)) > _KNOWN_SD) | (memory.widest < _LEAST_SWING),
            soh_c > MOST_SOH_C,
        ],
        [Evidence.UNEXPLAINED, Evidence.SMALL_SOC_SWING, Evidence.BEYOND_RATING],
        Evidence.SUFFICIENT if rating_ah else Evidence.NO_RATING,
    )
    soh_c = np.minimum(soh_c, MOST_SOH_C)
    return CellHealth(
        capacity_ah=capacity_ah,
        capacity_sd_ah=capacity_ah * sd,
        soh_c=soh_c,
        soh_c_sd=soh_c * sd if rating_ah else np.full(count, _UNRATED_SOH_SD),
        soh_c_evidence=evidence,
        relative_capacity=relative / np.median(relative),
        relative_capacity_sd=found.capacity_sd,
        full_soc=np.full(count, min(top, 1.0)),
        top_soc=np.full(count, reach),
        curve_ah=capacity_ah / reach * math.exp(own[0, traits.UNTESTED] - belief.mean[BIAS]),
        stretches=np.exp(each[:, traits.STRETCHES]).T,
        electrodes_v=own_electrodes_v(known.population.electrodes_v, own[0]),
    )


def _level_sd(known: Knowledge) -> float:
    """Of the median cell's capacity, as a share."""
    sd = known.belief.capacity()[1] * (1.0 if known.population.is_one_type else _UNSEEN_MAKE_FACTOR)
    sd = max(sd, float(np.interp(known.memory.lowest, _REVEALING_SOC, (0, known.population.hidden_sd))))
    return math.hypot(sd, _SENSOR_GAIN_SD)


def _top_soc(known: Knowledge, own: Floats) -> float:
    """On the model's curve, so a vehicle that charges to a higher voltage than the model's is above 1."""
    top = 1 - (1 - known.memory.top) * math.exp(-own[traits.CATHODE_STRETCH])
    shown = known.memory.times_at_top >= _TIMES_TO_FULL and top > _FULL_RANGE[0]
    if electrodes.is_flat(known.population.electrodes_v[0]) or not (shown or top > _BEYOND_FULL):
        return 1.0
    return min(top, _FULL_RANGE[1])


def health_report(known: Knowledge, rating_ah: float | None) -> HealthReport:
    memory, each = known.memory, cell_health(known, rating_ah, 1.0)
    capacity_ah, sd = float(each.capacity_ah.mean()), _level_sd(known)
    soh_c = [min(capacity_ah * math.exp(k * sd) / rating_ah, MOST_SOH_C) if rating_ah else None for k in (0, -2, 2)]
    evidence = Evidence(int(np.bincount(each.soh_c_evidence.astype(int)).argmax()))
    sized, stops = bool(memory.nominal_ah), memory.times_at_top >= _TIMES_TO_FULL
    full, (cathode_stretch, anode_stretch) = each.full_soc[0] * each.top_soc[0], each.stretches.mean(axis=1)
    cathode_v = np.interp(1 - (1 - full) * cathode_stretch, CURVE_SOCS, each.electrodes_v[0])
    return HealthReport(
        soh_c=soh_c[0],
        soh_c_low=soh_c[1],
        soh_c_high=soh_c[2],
        unknown=evidence.reason,
        capacity_ah=capacity_ah if sized else None,
        capacity_sd_ah=capacity_ah * sd if sized else None,
        full_soc=each.full_soc[0] if stops else None,
        full_voltage_v=cathode_v - np.interp(full * anode_stretch, CURVE_SOCS, each.electrodes_v[1]) if stops else None,
        usable_capacity_ah=capacity_ah * each.full_soc[0] if sized else None,
        remedy=_remedy(known, evidence, sd),
        went_low_at_s=memory.low_at_s if memory.low_at_s > -math.inf else None,
        was_full_at_s=memory.full_at_s if memory.full_at_s > -math.inf else None,
        causes=_causes(known) if evidence == Evidence.SUFFICIENT else [],
        swings=int(memory.swings),
    )


def _remedy(known: Knowledge, evidence: Evidence, sd: float) -> str | None:
    memory = known.memory
    if evidence in (Evidence.UNEXPLAINED, Evidence.BEYOND_RATING):
        return "Check the battery's chemistry and rated capacity, and the sign and unit of its current."
    if evidence == Evidence.NO_RATING:
        return "Enter the capacity that the battery had when new."
    if evidence == Evidence.SUFFICIENT and sd <= _SETTLED_SD:
        return None
    if memory.low_at_s == -math.inf:
        return f"Drive below {100 * LOW_SOC:.0f} %, then charge to full in one go, with the logger on."
    if memory.widest < 1 - 2 * LOW_SOC or memory.full_at_s == -math.inf:
        return f"It has been low. Now log one charge from below {100 * LOW_SOC:.0f} % to full, without a break."
    return "Driving has shown what it can. Test one cell's capacity, or add more vehicles of this type."


def _causes(known: Knowledge) -> list[Cause]:
    """Lithium limits the capacity. An electrode has shrunk by as much as its stretch falls short of the fade."""
    population, belief = known.population, known.belief
    own, ageing = traits_of(population, belief.mean[None])
    by_traits = np.zeros((1, 3, traits.TRAITS))
    by_traits[0, :, traits.UNTESTED], by_traits[0, 1:, traits.STRETCHES] = -1, np.eye(2)
    log_lost = belief.mean[FADE] + by_traits[0] @ (own[0] - population.mean[0])
    jacobian = by_states(population, belief.mean[None], ageing, by_traits)[0]
    jacobian[:, FADE] += 1
    sds = np.sqrt(np.einsum("cs,st,ct->c", jacobian, belief.covariance, jacobian))
    return [
        Cause(cause=cause, lost=1 - math.exp(-lost), lost_sd=math.exp(-lost) * sd)
        for cause, lost, sd in zip(("lithium", "cathode", "anode"), log_lost, sds, strict=True)
        if lost > _CLEAR_SD * sd
    ]
