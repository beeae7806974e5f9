"""Checks the current against what else a table says of it: a column of states, and counters of charge."""

import re

import numpy as np
import polars as pl

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats
from cellfleet.ingest.logs import vocabulary as words
from cellfleet.ingest.logs.columns import Column, find
from cellfleet.ingest.logs.layouts import BDF, OWN
from cellfleet.ingest.logs.mapping import Mapping
from cellfleet.ingest.logs.numbers import Numbers, tidy
from cellfleet.ingest.logs.options import LogOptions
from cellfleet.ingest.logs.summary import LogSummary
from cellfleet.ingest.logs.text import Block
from cellfleet.ingest.logs.units import plain

_DISCHARGE = r"^(?:d|dis)$|dis[ _-]?ch|dch|dsch|dsg|entlad|décharg|放电|放電"
_CHARGE = r"^(?:c|cha)$|^(?:c[cvp]+[ _-]*)*(?:charg(?:e|ing)|chr?g)|^laden|^[^未]*充[电電]"
_COUNTER = re.compile(
    r"(?P<kind>d(?:is)?ch(?:ar)?ge?|ch(?:ar)?ge?)?(?:cap(?:acity)?)?(?P<milli>m)?(?:ah|amphr|amphours?)"
    r"|q(?P<biologic>discharge|charge)(?P<biologic_milli>m)?ah"
)
_NOISE_SHARE = 0.01  # of the current that flows against the state, as when a step begins
_UNIT_MISTAKES = (1000, 60, 3600)
_FEWEST_STEPS = 10


class Direction:
    """Reads +1 for a row that charges and -1 for one that discharges. The whole file shows what to make of them."""

    def __init__(self, mapping: Mapping, numbers: Numbers, options: LogOptions, summary: LogSummary) -> None:
        self._numbers, self._options, self._summary = numbers, options, summary
        ours = mapping.layout in (OWN, BDF) or mapping.layout.polled  # their currents have a sign by definition
        self._states = [] if ours else [each for some in words.STATE for each in find(mapping.columns, (some,), None)]
        # A BMS's "capacity" is what is left, and counts nothing. Testers' tables are known by their steps.
        counts = not ours and not mapping.cell and find(mapping.columns, words.STEP, None)
        self._counters = {each: kind for each in mapping.columns if counts and (kind := _counter(each))}
        self.columns = [*self._states, *self._counters]
        self._source: Column | None = None
        self._with_state_a = np.zeros((2, 2))  # by discharge or charge, then by negative or positive current
        self._counted_ah = self._integrated_ah = 0.0
        self._steps = 0
        self.unsigned = False

    def read(self, block: Block, kept: Flags, time_s: Floats, current_a: Floats) -> Floats:
        direction = self._count(block, kept, time_s, current_a)
        for column in reversed(self._states):
            stated = _stated(block.fields[column.key].filter(kept))
            if stated.any():
                self._source, direction = column, np.where(stated != 0, stated, direction)
        for state, of_state in zip((-1, 1), self._with_state_a, strict=True):
            flowing_a = current_a[direction == state]
            of_state += -flowing_a[flowing_a < 0].sum(), flowing_a[flowing_a > 0].sum()
        return direction

    def settle(self) -> None:
        """After the last block."""
        self._check_units()
        summary, noise_a = self._summary, _NOISE_SHARE * self._with_state_a.sum()
        (out_negative, out_positive), (in_negative, in_positive) = self._with_state_a > noise_a
        if not (self._source and out_positive) or out_negative:
            return
        if not in_negative and (in_positive or summary.positive != "discharge"):
            self.unsigned, summary.positive = True, "charge"
            summary.assume(f"the current has no sign, and takes its direction from {self._source.label!r}")
        elif not in_positive and summary.positive != "discharge" and not self._options.positive:
            summary.positive = "discharge"
            summary.assume(f"{self._source.label!r} shows that a positive current is discharge (--positive)")

    def _count(self, block: Block, kept: Flags, time_s: Floats, current_a: Floats) -> Floats:
        """Tally what the counters gain. Returns the direction that they show."""
        gained_ah = {sign: np.zeros(max(0, len(time_s) - 1)) for sign in (-1, 0, 1)}
        for column, (sign, scale) in self._counters.items():
            values = self._numbers.read(block.fields[column.key].filter(kept))[0].clip(-1e12, 1e12)
            gained_ah[sign] = np.fmax(gained_ah[sign], np.diff(np.abs(values)) * scale)
            self._source = self._source or (column if sign < 0 else None)
        counted_ah = np.maximum(gained_ah[0], gained_ah[1] + gained_ah[-1])
        flowed_ah = np.abs(current_a[1:] + current_a[:-1]) / 2 * np.diff(time_s) / 3600
        compared = (counted_ah > 0) & (flowed_ah > 0)
        self._counted_ah += counted_ah[compared].sum()
        self._integrated_ah += flowed_ah[compared].sum()
        self._steps += int(compared.sum())
        # A step's first row has counted nothing yet, and goes the way of its second.
        signs = np.sign(gained_ah[1] - gained_ah[-1])
        before, after = np.concatenate(([0.0], signs)), np.concatenate((signs, [0.0]))
        return np.where(before != 0, before, after)[: len(time_s)]

    def _check_units(self) -> None:
        if self._steps < _FEWEST_STEPS or self._options.current_unit or self._options.time_unit:
            return
        counter, ratio = next(iter(self._counters)).label, self._integrated_ah / self._counted_ah
        for mistake in _UNIT_MISTAKES:
            if abs(max(ratio, 1 / ratio) / mistake - 1) < 0.1:
                raise InputError(
                    f"current times time comes to {self._integrated_ah:.4g} Ah where {counter!r} "
                    f"counts {self._counted_ah:.4g} Ah: say which unit is meant with --current-unit or --time-unit"
                )


def _counter(column: Column) -> tuple[int, float] | None:
    """What the column counts (+1 charge, -1 discharge, 0 either), and its unit in Ah."""
    if not (match := _COUNTER.fullmatch(re.sub(r"[\W_]+", "", plain(column.header)))):
        return None
    kind = match["kind"] or match["biologic"] or ""
    return {"d": -1, "c": 1, "": 0}[kind[:1]], 1e-3 if match["milli"] or match["biologic_milli"] else 1.0


def _stated(text: pl.Series) -> Floats:
    spellings = text.unique().drop_nulls()
    words_ = tidy(spellings)
    signs = np.where(words_.str.contains(_DISCHARGE), -1.0, np.where(words_.str.contains(_CHARGE), 1.0, 0.0))
    if not signs.any():
        return np.zeros(len(text))
    return text.replace_strict(spellings, pl.Series(signs), default=0.0).fill_null(0.0).to_numpy()
