"""One physical cell over time, from pack to pack: where it was, its history, and its forecast."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellfleet.app.services.cell_states import known
from cellfleet.app.services.times import moment
from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.reuse.forecast import CONFIDENCE, HORIZON_S, Trend, fit_trend
from cellfleet.store import history, packs
from cellfleet.store.database import END_MS
from cellfleet.store.frames import Span
from cellfleet.store.packs import Pack
from cellfleet.store.placements import Placement

_HISTORY_POINTS = 240
_CURVE_POINTS = 40


class CurvePoint(BaseModel):
    time: datetime
    soh_c: float
    low: float
    high: float


class Forecast(BaseModel):
    """If the cell goes on being used as it has been. A date beyond 30 years is null."""

    soh: float = Field(description="The SOH_C that was asked about.")
    unknown: str | None = Field(None, description="Why there is no likeliest date.")
    reached: bool = Field(False, description="The cell is at or below it now.")
    at: datetime | None = None
    earliest: datetime | None = None
    latest: datetime | None = None
    confidence: float = Field(CONFIDENCE, description="That the date lies between `earliest` and `latest`.")
    curve: list[CurvePoint] = []


def shown_stays(stays: Sequence[Placement]) -> list[dict[str, Any]]:
    return [
        {
            "pack": stay.pack_id,
            "cell": stay.cell,
            "from": moment(stay.from_ms / 1000) if stay.from_ms else None,
            "to": moment(stay.until_ms / 1000) if stay.until_ms else None,
            "by": stay.recorded_by,
            "note": stay.note,
        }
        for stay in stays
    ]


def spans(connection: Connection, stays: Sequence[Placement]) -> Iterator[tuple[Pack, int, Span]]:
    """Each stay's pack, position and stretch of time."""
    enrolled = packs.by_id(connection, {stay.pack_id for stay in stays})
    for stay in stays:
        if pack := enrolled.get(stay.pack_id):
            yield pack, stay.cell, Span(pack.id, stay.from_ms - 1, (stay.until_ms or END_MS) - 1)


def forecast(connection: Connection, stays: Sequence[Placement], soh: float) -> Forecast:
    time_s, soh_c, soh_c_sd = _health(connection, stays)
    seen = soh_c[np.isfinite(soh_c)]
    if len(seen) and seen[-1] <= soh:
        return Forecast(soh=soh, reached=True)
    trend = fit_trend(time_s, soh_c, soh_c_sd)
    if trend is None:
        return Forecast(soh=soh, unknown="the capacity has not been known for a week yet")
    times_s = trend.reaches_s(soh)
    earliest, at, latest = (moment(time_s) if math.isfinite(time_s) else None for time_s in times_s)
    if not trend.fading:
        unknown = "this cell alone shows no fade yet that is large enough to measure"
        curve = _curve(trend, min(times_s[0], trend.time_s + HORIZON_S))
        return Forecast(soh=soh, unknown=unknown, earliest=earliest, curve=curve)
    until_s = min(times_s[2], 2 * times_s[1] - trend.time_s, trend.time_s + HORIZON_S)
    return Forecast(soh=soh, at=at, earliest=earliest, latest=latest, curve=_curve(trend, until_s))


def _health(connection: Connection, stays: Sequence[Placement]) -> Floats:
    """Rows of time, SOH_C and its sd."""
    parts = [np.empty((3, 0))]
    for pack, cell, span in spans(connection, stays):
        kept = history.thinned(connection, span, pack.spec.cells, _HISTORY_POINTS, cell)
        values = known(kept.values)
        parts.append(np.array([kept.time_s, values["soh_c"][:, 0], values["soh_c_sd"][:, 0]]))
    return np.concatenate(parts, axis=1)


def _curve(trend: Trend, until_s: float) -> list[CurvePoint]:
    times_s = np.linspace(trend.time_s, until_s, _CURVE_POINTS)
    return [
        CurvePoint(time=moment(time_s), soh_c=likeliest, low=low, high=high)
        for time_s, (low, likeliest, high) in zip(times_s, trend.band(times_s).T.round(4).tolist(), strict=True)
    ]
