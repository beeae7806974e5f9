"""Reads the columns in which a vehicle tells its own charge, health and distance. They make no sample by themselves."""

import re

import numpy as np
import polars as pl

from cellfleet.estimators.core.gauges import GAUGES, ODOMETER, VEHICLE_CAPACITY, VEHICLE_SOC
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, find
from cellfleet.ingest.logs.headers import field_of
from cellfleet.ingest.logs.layouts import BDF, LEAFSPY, OWN
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers
from cellfleet.ingest.logs.text import Block

_MILE_KM = 1.609344
_LEAFSPY_SCALES = {VEHICLE_SOC: 1e-6, VEHICLE_CAPACITY: 1e-4}
_NEAR_S = 30.0


class Gauges:
    def __init__(self, mapping: Mapping, numbers: Numbers) -> None:
        self._mapping, self._numbers = mapping, numbers
        self.columns = _columns(mapping)

    def read(self, block: Block, kept: Flags, time_s: Floats, current_a: Floats) -> list[Floats]:
        """For each gauge, its believable readings, each moved to the next row that has a current."""
        if not self.columns:
            return []
        hosts = np.flatnonzero(~np.isnan(current_a))
        hosts = hosts[np.argsort(time_s[hosts], kind="stable")]
        moved = np.full((len(self.columns), len(time_s)), np.nan)
        for place, (name, column) in enumerate(self.columns.items() if len(hosts) else ()):
            values = self._numbers.read(block.fields[column.key].filter(kept))[0].clip(-1e12, 1e12) * self._scale(name)
            told = np.flatnonzero((values >= GAUGES[name][0]) & (values <= GAUGES[name][1]))
            host = hosts[np.searchsorted(time_s[hosts], time_s[told]).clip(max=len(hosts) - 1)]
            near = np.abs(time_s[host] - time_s[told]) <= _NEAR_S
            moved[place, host[near]] = values[told[near]]
        return list(moved)

    def _scale(self, name: str) -> float:
        column = self.columns[name]
        if self._mapping.layout is LEAFSPY and name in _LEAFSPY_SCALES:
            return _LEAFSPY_SCALES[name]
        if name == ODOMETER:
            return _MILE_KM if re.search("mi(?:les)?$", column.name) else 1.0
        if column.header == name or name == VEHICLE_CAPACITY:
            return 1.0
        first = pl.Series([field_of(row, column) for row in self._mapping.first_rows], dtype=pl.String)
        values = self._numbers.read(first)[0]
        is_marked = re.search("%|pct|percent", column.header + column.name)
        is_fraction = not is_marked and np.any(values > 0) and not np.any(values > GAUGES[name][1])
        return 1.0 if is_fraction else 0.01


def _columns(mapping: Mapping) -> dict[str, Column]:
    layout = mapping.layout
    if layout.tester or layout is BDF or mapping.cell:
        return {}
    # In our own layout a bare `soc` is an estimate, or a simulation's truth.
    offered = [each for each in mapping.columns if layout is not OWN or each.name not in ("soc", "soh")]
    found = {name: find(offered, patterns, None) for name, patterns in words.GAUGES.items()}
    if layout is LEAFSPY:
        found[VEHICLE_CAPACITY] = [each for each in offered if each.name == "ahr"]
    return {name: some[0] for name, some in found.items() if some}
