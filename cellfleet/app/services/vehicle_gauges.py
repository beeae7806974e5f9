"""Holds what a vehicle says of itself against our estimates."""

import math
from datetime import datetime

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellfleet.app.services.times import moment
from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.gauges import GAUGES, ODOMETER, VEHICLE_CAPACITY, VEHICLE_SOC, VEHICLE_SOH
from cellfleet.store import history, latest, vehicle_gauges
from cellfleet.store.frames import Span
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack
from cellfleet.store.vehicle_gauges import Reading

_SIGMAS = 3
# Makers hide up to a tenth of the cells' range at each end, and a sound gauge errs by some points.
_HIDDEN_SOC, _GAUGE_SOC_ERROR = 0.10, 0.05
# A maker's health may count energy or the usable part, and may give up hidden range as the cells age.
_GAUGE_SOH_ERROR = 0.08
_NEAR_MS = 30_000  # estimates are kept at this step
_STALE_S = 90 * 86_400
READINGS_JUDGED = 3


class Compared(BaseModel):
    time: datetime = Field(description="Of the vehicle's reading.")
    vehicle: float
    ours: float | None = Field(description="The cells' mean. Null where we have none to compare.")
    ours_sd: float | None
    drifts: bool | None = Field(description="Whether they differ by more than both can explain.")


class Told(BaseModel):
    time: datetime
    value: float


class Gauges(BaseModel):
    """None of this feeds our estimates."""

    soc: Compared | None
    soh: Compared | None = Field(description="As told, or else its capacity over the pack's rating.")
    capacity_ah: Told | None
    odometer_km: Told | None


def gauges_of(connection: Connection, pack: Pack) -> Gauges:
    told = {name: each for name in GAUGES for each in vehicle_gauges.newest(connection, pack.id, name, 1)}
    plain = {name: Told(time=moment(each.time_ms / 1000), value=each.value) for name, each in told.items()}
    ours = latest.get(connection, pack.id)
    charges = compared_charges(connection, pack, ours)
    if not charges and VEHICLE_SOC in told:
        charges = [_alone(told[VEHICLE_SOC])]
    return Gauges(
        soc=next(iter(charges), None),
        soh=compared_health(connection, pack, ours),
        capacity_ah=plain.get(VEHICLE_CAPACITY),
        odometer_km=plain.get(ODOMETER),
    )


def _alone(told: Reading) -> Compared:
    return Compared(time=moment(told.time_ms / 1000), vehicle=told.value, ours=None, ours_sd=None, drifts=None)


def _judged(told: Reading, mean: float, sd: float, explained: tuple[float, float], gauge_error: float) -> Compared:
    margin = math.hypot(_SIGMAS * sd, gauge_error)
    drifts = not explained[0] - margin <= told.value <= explained[1] + margin
    return _alone(told).model_copy(update={"ours": round(mean, 4), "ours_sd": round(sd, 4), "drifts": drifts})


def compared_charges(connection: Connection, pack: Pack, ours: Latest | None) -> list[Compared]:
    """The newest readings, each against our estimate of the same moment."""
    if ours is None or pack.is_provisional:
        return []
    stops_at = np.fmin.reduce(ours.values.get("full_soc", np.empty(0)), initial=1 - _HIDDEN_SOC)
    found = []
    for told in vehicle_gauges.newest(connection, pack.id, VEHICLE_SOC, READINGS_JUDGED + 1):
        span = Span(pack.id, told.time_ms - _NEAR_MS, told.time_ms)
        then = history.read(connection, span, pack.spec.followed.cells, 2).values
        if len(then["soc"]) and np.isfinite(soc := then["soc"][-1]).all():
            explained = (soc.min() - _HIDDEN_SOC) / (1 - _HIDDEN_SOC), soc.max() / max(stops_at, _HIDDEN_SOC)
            sd = float(then["soc_sd"][-1].mean())
            found.append(_judged(told, float(soc.mean()), sd, explained, _GAUGE_SOC_ERROR))
    return found[:READINGS_JUDGED]


def compared_health(connection: Connection, pack: Pack, ours: Latest | None) -> Compared | None:
    told = next(iter(vehicle_gauges.newest(connection, pack.id, VEHICLE_SOH, 1)), None)
    if told is None and pack.spec.capacity_ah:
        for capacity in vehicle_gauges.newest(connection, pack.id, VEHICLE_CAPACITY, 1):
            told = capacity._replace(value=round(capacity.value / pack.spec.capacity_ah, 4))
    if told is None:
        return None
    if ours is None or abs(ours.time_s - told.time_ms / 1000) > _STALE_S:
        return _alone(told)
    known = (ours.values["soh_c_evidence"] == Evidence.SUFFICIENT) & np.isfinite(ours.values["soh_c"])
    if not known.any():
        return _alone(told)
    soh, sd = ours.values["soh_c"][known], float(ours.values["soh_c_sd"][known].mean())
    # A vehicle may go by its weakest cell, and few admit to more than new.
    return _judged(told, float(soh.mean()), sd, (min(soh.min(), 1.0), soh.mean()), _GAUGE_SOH_ERROR)
