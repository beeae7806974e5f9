"""A fleet's packs as columns, and what is to come for them: ends of life, warranties and replacements."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from cellfleet.estimators.ageing import pace
from cellfleet.estimators.ageing.futures import Futures, count_by
from cellfleet.estimators.ageing.pace import Paces, Packs, Past
from cellfleet.estimators.core.samples import Flags, Floats, Integers
from cellfleet.estimators.monitors.usage import YEAR_S
from cellfleet.estimators.reuse.forecast import QUANTILES

QUARTERS = 12

_EPOCH = date(1970, 1, 1)
_SHORTEST_MILEAGE_YEARS = 0.25
_WIDEST_SD, _HIGHEST_SOH_C = 0.5, 1.5  # a vehicle that estimates on board can send anything
_STATED = ("odometer_km", "odometer_ms", "warranty_years", "warranty_km", "warranty_soh")


def _by_name(rows: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, Floats]:
    """In one pass: a large fleet's rows do not fit the processor's cache, so each further pass costs as much again."""
    table = np.array([[*map(row.get, names)] for row in rows], float).reshape(len(rows), len(names))
    return dict(zip(names, table.T, strict=True))


@dataclass(frozen=True, slots=True)
class Columns:
    """The rows of `store.ageing.of_fleet`. A figure that is not known is NaN."""

    rows: Sequence[dict[str, Any]]
    _surveyed: dict[str, Floats]
    _stated: dict[str, Floats]

    @classmethod
    def of(cls, rows: Sequence[dict[str, Any]]) -> "Columns":
        surveys = [row["survey"] for row in rows]
        return cls(rows, _by_name(surveys, [*set[str]().union(*surveys) - {"soh_c_unknown"}]), _by_name(rows, _STATED))

    def at(self, places: Integers) -> "Columns":
        figures = ({name: values[places] for name, values in each.items()} for each in (self._surveyed, self._stated))
        return Columns([self.rows[place] for place in places.tolist()], *figures)

    def surveyed(self, name: str) -> Floats:
        return self._surveyed[name] if name in self._surveyed else np.full(len(self.rows), np.nan)

    def stated(self, name: str) -> Floats:
        return self._stated[name]

    def in_service_s(self) -> Floats:
        days: Floats = np.array([row["in_service"] and (row["in_service"] - _EPOCH).days for row in self.rows], float)
        return days * 86_400.0

    def age_years(self, time_s: Floats | float) -> Floats:
        years: Floats = np.maximum(time_s - self.in_service_s(), 0) / YEAR_S
        return years

    def distance(self) -> tuple[Floats, Floats, Floats]:
        """The odometer, when it was read, and the kilometres a year."""
        typed_km, typed_s, own_s = (
            self.stated("odometer_km"),
            self.stated("odometer_ms") / 1000,
            self.surveyed("odometer_s"),
        )
        is_typed = np.isfinite(typed_km) & ~(own_s > typed_s)
        km, read_s = np.where(is_typed, typed_km, self.surveyed("odometer_km")), np.where(is_typed, typed_s, own_s)
        age_years, lately = self.age_years(read_s), self.surveyed("km_per_year")
        so_far = km / np.where(age_years >= _SHORTEST_MILEAGE_YEARS, age_years, np.nan)
        return km, read_s, np.where(np.isnan(lately), so_far, lately)

    def warranty_ends_s(self) -> tuple[Floats, Floats]:
        """By its years, and by its distance at the present mileage."""
        km, read_s, km_per_year = self.distance()
        left_km = self.stated("warranty_km") - km
        with np.errstate(divide="ignore", invalid="ignore"):
            by_distance_s = read_s + YEAR_S * np.where(
                left_km <= 0, np.fmin(left_km / km_per_year, 0), left_km / km_per_year
            )
        return self.in_service_s() + YEAR_S * self.stated("warranty_years"), np.maximum(by_distance_s, 0)


@dataclass(frozen=True, slots=True)
class Beliefs:
    places: Integers  # of the packs whose health is known, among the rows
    packs: Packs
    paces: Paces

    def futures(self, wanted: Flags) -> tuple[Integers, Futures]:
        """Of the wanted rows that can be given a date, and which rows those are."""
        chosen = np.flatnonzero(wanted[self.places] & self.paces.is_founded)
        return self.places[chosen], Futures.of(self.packs, self.paces, chosen)


def believe(columns: Columns) -> Beliefs:
    soh_c, soh_c_sd = columns.surveyed("soh_c"), columns.surveyed("soh_c_sd")
    places = np.flatnonzero(np.isfinite(soh_c + soh_c_sd))
    known = columns.at(places)
    families: dict[object, int] = {}
    keys = [(row["type"], row["chemistry"]) if row["type"] else row["id"] for row in known.rows]
    is_lead_acid = np.array([row["chemistry"] == "lead-acid" for row in known.rows], bool)
    packs = Packs(
        soh_c=soh_c[places].clip(0, _HIGHEST_SOH_C),
        soh_c_sd=soh_c_sd[places].clip(0, _WIDEST_SD),
        past=np.array([known.surveyed(name) for name in Past._fields]),
        age_years=np.where(known.surveyed("is_rebuilt") == 1, np.nan, known.age_years(known.surveyed("time_s"))),
        usual_rate=np.where(is_lead_acid, pace.USUAL_LEAD_ACID_RATE, pace.USUAL_LITHIUM_RATE),
        family=np.array([families.setdefault(key, len(families)) for key in keys], np.int64),
    )
    return Beliefs(places, packs, pace.believe(packs))


def replacements(ordered_s: Floats, groups: Sequence[str], now_s: float) -> list[dict[str, Any]]:
    """For this quarter and the next ones. What is overdue falls in the first."""
    now = datetime.fromtimestamp(now_s, UTC)
    numbers = 4 * now.year + (now.month - 1) // 3 + np.arange(QUARTERS + 1)
    ends_s = np.array([datetime(each // 4, 3 * (each % 4) + 1, 1, tzinfo=UTC).timestamp() for each in numbers[1:]])
    chances = np.array([(ordered_s < end_s).mean(axis=1) for end_s in ends_s])
    names, codes = np.unique(np.array(groups, str), return_inverse=True)
    by_type = [np.bincount(codes, each, len(names)).round(2).tolist() for each in np.diff(chances, axis=0, prepend=0)]
    so_far = count_by(ordered_s, ends_s)
    (low, _, high), (total_low, _, total_high) = (
        np.quantile(counts, QUANTILES, axis=0, method="nearest").tolist()
        for counts in (np.diff(so_far, axis=1, prepend=0), so_far)
    )
    totals = chances.sum(axis=1)
    return [
        {"quarter": f"{number // 4}-Q{number % 4 + 1}", "expected": round(expected, 2)}
        | {"low": low[place], "high": high[place], "by_type": dict(zip(names.tolist(), by_type[place], strict=True))}
        | {"total": round(totals[place], 2), "total_low": total_low[place], "total_high": total_high[place]}
        for place, (number, expected) in enumerate(zip(numbers[:-1], np.diff(totals, prepend=0), strict=True))
    ]
