"""Each pack's health, pace of fade, stresses and end of life, as the API gives them."""

import time
import warnings
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
from sqlalchemy import Connection

from cellfleet.app.services.ageing import advice, outlook
from cellfleet.app.services.ageing.outlook import Columns
from cellfleet.app.services.ageing.survey import survey
from cellfleet.app.services.cell_states import rounded
from cellfleet.estimators.ageing.futures import interval
from cellfleet.estimators.ageing.stresses import STRESSES
from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.estimators.monitors.usage import YEAR_S
from cellfleet.estimators.reuse.forecast import CONFIDENCE, HORIZON_S, QUANTILES
from cellfleet.store import ageing, fleets, packs
from cellfleet.store.packs import Pack

Item: TypeAlias = dict[str, Any]  # NaN stands for null

SURE_SDS = NormalDist().inv_cdf(QUANTILES[-1])

_SMALL_FLEET = 25  # is surveyed on the spot. A larger one waits for the job, which is seconds behind
_FEWEST_TO_COMPARE = 3
_LIKELY, _POSSIBLE = 0.7, 1 - QUANTILES[-1]
_CURVE_POINTS, _SHORTEST_CURVE_YEARS = 30, 1.0
_LAST_DAY_S = 7e9  # in 2191
_UNSURVEYED = {"soh_c_unknown": "its history is still being read"}
_NO_BASIS = "its history is too short to show fade. Enter its in-service date, or give it the type of older packs"
_PRESENT = ("soh_c", "soh_c_sd", "soh_c_mean", "full_energy_wh", "new_energy_wh")


def of_fleet(connection: Connection, fleet_id: str, group: str | None = None) -> dict[str, Any]:
    """`items` has the fastest fading first. `group` is a type, or the chemistry of packs that have none."""
    columns, limit, now_s = _read(connection, fleet_id), fleets.soh_limit(connection, fleet_id), time.time()
    groups = [_group(row) for row in columns.rows]
    wanted = np.array([group in (None, each) for each in groups], bool)
    report = _Report(columns, limit, wanted, now_s)
    items = report.items()
    to_come = ~(columns.surveyed("soh_c")[report.dated] < limit)
    budgeted = [groups[place] for place in report.dated[to_come]]
    return {
        "fleet": fleet_id,
        "soh_limit": limit,
        "confidence": CONFIDENCE,
        "types": sorted(set(groups)),
        "usual_stresses": report.usual,
        "replacements": outlook.replacements(report.reaches_s[to_come], budgeted, now_s),
        "items": sorted(
            items, key=lambda item: -np.inf if np.isnan(fade := item["fade_per_year"]) else fade, reverse=True
        ),
        "next": None,
    }


def of_pack(connection: Connection, pack: Pack) -> Item:
    columns, limit = _read(connection, pack.fleet_id, pack.id), fleets.soh_limit(connection, pack.fleet_id)
    report = _Report(columns, limit, np.array([row["id"] == pack.id for row in columns.rows]), time.time())
    (item,) = report.items()
    return item | {"soh_limit": limit, "usual_stresses": report.usual, "curve": report.curve()}


def _read(connection: Connection, fleet_id: str, pack_id: str | None = None) -> Columns:
    rows = ageing.of_fleet(connection, fleet_id, pack_id)
    stale = [row["id"] for row in rows if not row["is_current"] and (len(rows) <= _SMALL_FLEET or row["id"] == pack_id)]
    fresh = {pack.id: survey(connection, pack) for pack in packs.by_id(connection, stale).values()}
    for row in rows:
        row["survey"] = fresh.get(row["id"]) or row["survey"] or _UNSURVEYED
    return Columns.of(rows)


def _group(row: Item) -> str:
    return str(row["type"] or row["chemistry"] or "unknown")


def _days(time_s: Floats) -> list[str | None]:
    is_known = np.abs(time_s) < _LAST_DAY_S
    days = np.datetime_as_string(np.where(is_known, time_s, 0).astype("datetime64[s]"), "D")
    return [day if known else None for day, known in zip(days.tolist(), is_known.tolist(), strict=True)]


def _as_items(columns: Mapping[str, Any]) -> list[Item]:
    lists = [rounded(each).tolist() if isinstance(each, np.ndarray) else each for each in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


class _Report:
    """The whole fleet teaches and is compared with, but only the wanted packs are followed into the future."""

    def __init__(self, columns: Columns, limit: float, wanted: Flags, now_s: float) -> None:
        self._fleet, self._limit, self._now_s = columns, limit, now_s
        self._places = np.flatnonzero(wanted)
        self._own = columns.at(self._places)
        self._beliefs = outlook.believe(columns)
        self.dated, self._futures = self._beliefs.futures(wanted)
        self._from_s = columns.surveyed("time_s")[self.dated, None]
        self.reaches_s = self._from_s + YEAR_S * self._futures.years_to(limit)
        self._stresses = np.array([columns.surveyed(name) for name in STRESSES]).T
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a stress that no pack has
            self._usual = np.nanmedian(self._stresses, axis=0)
        self.usual = dict(zip(STRESSES, rounded(self._usual).tolist(), strict=True))

    def items(self) -> list[Item]:
        own, (fades, is_faster) = self._own, self._fades()
        km, _, km_per_year = own.distance()
        present = {name: own.surveyed(name) for name in _PRESENT}
        stresses = self._stresses[self._places]
        high = [
            {name: value for name, value, stands_out in zip(STRESSES, *each, strict=True) if stands_out}
            for each in zip(stresses.tolist(), advice.stand_out(stresses, self._usual).tolist(), strict=True)
        ]
        return _as_items(
            {name: [row[name] for row in own.rows] for name in ("id", "name", "vehicle", "type", "chemistry")}
            | {"as_of": _days(own.surveyed("time_s")), **present}
            | {"soh_c_unknown": [row["survey"].get("soh_c_unknown") for row in own.rows]}
            | {"age_years": own.age_years(self._now_s), "odometer_km": km.round(), "km_per_year": km_per_year.round()}
            | dict(zip(("fade_per_year_low", "fade_per_year", "fade_per_year_high"), fades.T, strict=True))
            | {"faster_than_type": is_faster, "end_of_life": self._ends(), "warranty": self._warranties()}
            | {"stresses": _as_items(dict(zip(STRESSES, stresses.T, strict=True)))}
            | {"high_stresses": list(map(list, high))}
            | {
                "advice": [
                    advice.advise(each, self.usual, faster, row["chemistry"] == "lfp")
                    for each, faster, row in zip(high, is_faster, own.rows, strict=True)
                ]
            }
        )

    def curve(self) -> list[Item]:
        """Of the first wanted pack, to a little past its likeliest end."""
        if not len(self.dated):
            return []
        likeliest_years = (interval(self.reaches_s)[1, 0] - self._from_s[0, 0]) / YEAR_S
        years = np.linspace(0, np.clip(1.3 * likeliest_years, _SHORTEST_CURVE_YEARS, HORIZON_S / YEAR_S), _CURVE_POINTS)
        band = dict(zip(("low", "soh_c", "high"), self._futures.band(0, years), strict=True))
        return _as_items({"time": _days(self._from_s[0, 0] + YEAR_S * years)} | band)

    def _wanted(self, places: Integers, values: Any) -> Floats:
        """Values of some of the fleet's rows, for the wanted ones. NaN for those that have none."""
        every = np.full((len(self._fleet.rows), *np.shape(values)[1:]), np.nan)
        every[places] = values
        return every[self._places]

    def _fades(self) -> tuple[Floats, list[bool]]:
        """The interval of each rate, and whether all of it lies above the median of the pack's type."""
        paces = self._beliefs.paces
        founded = np.flatnonzero(paces.is_founded)
        rates, family = paces.rates(np.array(QUANTILES), founded), self._beliefs.packs.family[founded]
        is_faster = np.zeros(len(founded))
        for each in np.flatnonzero(np.bincount(family) >= _FEWEST_TO_COMPARE):
            is_faster[family == each] = rates[family == each, 0] > np.median(rates[family == each, 1])
        places = self._beliefs.places[founded]
        return self._wanted(places, rates), (self._wanted(places, is_faster) == 1).tolist()

    def _ends(self) -> list[Item]:
        times_s = interval(self.reaches_s).T
        times_s = self._wanted(self.dated, np.where(times_s - self._from_s > HORIZON_S, np.inf, times_s))
        soh_c, paces = self._own.surveyed("soh_c"), self._beliefs.paces
        reached = soh_c < self._limit
        basis = self._wanted(self._beliefs.places, np.column_stack([paces.by_history, paces.by_age, paces.siblings]))
        unknown = [
            "its health is not known yet" if is_unknown else _NO_BASIS if is_undated else None
            for is_unknown, is_undated in zip(np.isnan(soh_c), np.isnan(times_s[:, 1]) & ~reached, strict=True)
        ]
        times_s[reached] = np.nan
        by_history, by_age, siblings = np.nan_to_num(basis).astype(int).T
        return _as_items(
            dict(zip(("earliest", "at", "latest"), map(_days, times_s.T), strict=True))
            | {"reached": reached.tolist(), "unknown": unknown, "siblings": siblings.tolist()}
            | {"by_history": (by_history > 0).tolist(), "by_age": (by_age > 0).tolist()}
        )

    def _warranties(self) -> list[Item | None]:
        own, is_dated = self._own, np.isin(self._places, self.dated)
        by_years_s, by_distance_s = own.warranty_ends_s()
        ends_s, promised = (
            np.fmin(by_years_s, by_distance_s),
            np.nan_to_num(own.stated("warranty_soh"), nan=self._limit),
        )
        under_s = self._from_s + YEAR_S * self._futures.years_to(promised[is_dated])
        chance = self._wanted(self.dated, (under_s < ends_s[is_dated, None]).mean(axis=1))
        is_under = own.surveyed("soh_c") + SURE_SDS * own.surveyed("soh_c_sd") < promised
        is_over, is_open_ended = ends_s <= self._now_s, np.isnan(ends_s)
        state = np.select(
            [is_open_ended, is_over, is_under, chance >= _LIKELY, chance >= _POSSIBLE, chance >= 0],
            ["unknown", "expired", "claim", "likely", "possible", "unlikely"],
            "unknown",
        )
        has_years, has_km = np.isfinite(own.stated("warranty_years")), np.isfinite(own.stated("warranty_km"))
        unchecked = np.select(
            [has_years & np.isnan(by_years_s), has_km & np.isnan(by_distance_s)], ["years", "distance"], ""
        )
        found = _as_items(
            {"state": state.tolist(), "soh": promised, "ends": _days(ends_s)}
            | {"ends_by": np.where(np.isnan(by_years_s) | (by_distance_s < by_years_s), "distance", "years").tolist()}
            | {"probability": np.where(is_over | is_open_ended, np.nan, np.where(is_under, 1.0, chance.round(2)))}
            | {"unchecked": [each or None for each in unchecked.tolist()]}
        )
        return [each if has else None for each, has in zip(found, (has_years | has_km).tolist(), strict=True)]
