"""The one place that decides what a valid reading is, for files and frames alike.

Each row is judged by itself, and then against the rows before it. No later row is needed, so the result cannot
depend on how samples are split into frames.
"""

import numpy as np

from cellfleet.estimators.core.contract import State
from cellfleet.estimators.core.cross_check import rows
from cellfleet.estimators.core.cross_check.scales import scales_of
from cellfleet.estimators.core.model_base import ModelBase
from cellfleet.estimators.core.row_rules import judge_rows, limits, nominal_voltage_v
from cellfleet.estimators.core.samples import (
    HIGHEST_CELL,
    LOWEST_CELL,
    PACK_VOLTAGE,
    TOTALS,
    Codes,
    Floats,
    Samples,
    Screened,
    Verdicts,
)
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.core.verdicts import Verdict

__all__ = ["HIGHEST", "LOWEST", "MEAN", "Screen", "Verdict", "nominal_voltage_v", "plain", "screen"]

# The columns of `Screen.judge_totals`.
MEAN, LOWEST, HIGHEST = range(3)

# All-ones codes of 16 bits and their "abnormal" neighbours. Those of fewer bits are voltages that packs really have.
_PACK_CODES_V = np.outer([0, 65534, 65535], [0.01, 0.02, 0.05, 0.1, 1.0]).ravel()


class Screen:
    """Corrects the sign, makes invalid readings NaN, and gives each cell a temperature."""

    def __init__(self, model: ModelBase, spec: PackSpec) -> None:
        self._spec, self._limits, self._sign = spec.followed, limits(model, spec), float(spec.current_sign)
        # A kernel is quicker to call with a plain tuple than with a named one.
        self._bounds = tuple(map(float, self._limits))
        self._scales = tuple(scales_of(model, spec, nominal_voltage_v(model, spec)))

    def start(self) -> State:
        return rows.start(self._spec.cells)

    def advance(self, state: State, raw: Samples) -> Screened:
        screened = self.judge(raw)
        if raw.cells != self._spec.cells:
            raise ValueError(f"the samples have {raw.cells} cells, and the pack has {self._spec.cells}")
        rows.cross_check(
            np.frombuffer(state["pack"], rows.MEMORY),
            state["cells"],
            self._scales,
            screened.time_s,
            plain(raw.current_a),
            screened.current_a,
            screened.voltage_v,
            screened.verdicts.current,
            screened.verdicts.voltage,
        )
        return screened

    def judge(self, raw: Samples) -> Screened:
        """Each row by itself, which is all that a waveform capture needs."""
        kept, verdicts = self._judge(raw.current_a, raw.voltage_v, raw.temperature_c)
        whole = raw.whole
        if self._spec.totals_only:
            _, of_totals = self.judge_totals(raw)
            valid = of_totals == Verdict.VALID.value
            verdicts.voltage[:, 0], kept[1][~valid[:, MEAN]] = of_totals[:, MEAN], np.nan
            present = [(column, name) for column, name in enumerate(TOTALS) if name in whole]
            whole = {**whole, **{name: np.where(valid[:, column], whole[name], np.nan) for column, name in present}}
        return Screened(plain(raw.time_s), *kept, verdicts, whole=whole)

    def judge_totals(self, raw: Samples, wires: bool = False) -> tuple[Floats, Codes]:
        """The mean, lowest and highest cell of `Samples.mean_cell`, and their verdicts.

        With `wires`, extremes that lie equally far out are put down to a sense wire.
        """
        missing = np.full(len(raw), np.nan)
        extremes = [raw.whole.get(name, missing) for name in (LOWEST_CELL, HIGHEST_CELL)]
        voltage_v = np.column_stack([raw.voltage_v[:, 0], *extremes])
        table = voltage_v if wires else voltage_v.reshape(-1, 1)
        nothing = np.empty((len(table), 0))
        (_, kept_v, _), verdicts = self._judge(nothing, table, nothing)
        kept_v, of_totals = kept_v.reshape(-1, 3), verdicts.voltage.reshape(-1, 3)
        # The pack's voltage may be measured beyond its contactors, or be divided by a wrong count of cells.
        beyond_v = np.maximum(kept_v[:, LOWEST] - voltage_v[:, MEAN], voltage_v[:, MEAN] - kept_v[:, HIGHEST])
        of_totals[beyond_v > self._limits.wire_error_v, MEAN] = Verdict.IMPOSSIBLE.value
        coded = (np.abs(raw.whole.get(PACK_VOLTAGE, missing)[:, None] - _PACK_CODES_V) < 1e-4).any(axis=1)
        of_totals[coded, MEAN] = Verdict.SENTINEL.value
        return voltage_v, of_totals

    def _judge(
        self, current_a: Floats, voltage_v: Floats, probe_c: Floats
    ) -> tuple[tuple[Floats, Floats, Floats], Verdicts]:
        pack, cells = current_a.shape, voltage_v.shape
        verdicts = np.empty(pack, np.uint8), np.empty(cells, np.uint8), np.empty(probe_c.shape, np.uint8)
        kept = np.empty(pack), np.empty(cells), np.empty(cells)
        judge_rows(plain(current_a), plain(voltage_v), plain(probe_c), self._bounds, self._sign, *verdicts, *kept)
        return kept, Verdicts(*verdicts)


def screen(raw: Samples, model: ModelBase, spec: PackSpec) -> Screened:
    """Screen samples that have no past, however many of the pack's cells they hold."""
    judge = Screen(
        model, spec.model_copy(update={"cells": raw.cells, "totals_only": spec.totals_only and raw.cells == 1})
    )
    return judge.advance(judge.start(), raw) if raw.cells else judge.judge(raw)


def plain(values: Floats) -> Floats:
    """Numba compiles anew for each layout, so it is given only one."""
    if values.flags.carray and values.dtype == np.float64:
        return values
    return np.array(values, dtype=np.float64, order="C")
