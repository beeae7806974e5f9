"""Finds a pack's chemistry from its samples: the built-in model that explains them best."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from cellfleet.estimators.chemistries import CHEMISTRIES, CellModel, builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Flags, Floats, Samples, merge
from cellfleet.estimators.core.spec import Chemistry, PackSpec
from cellfleet.estimators.health import swings
from cellfleet.estimators.health.population import population_of
from cellfleet.estimators.health.siblings import log_evidence
from cellfleet.estimators.health.summariser import summarise
from cellfleet.estimators.health.swings import Swing
from cellfleet.estimators.health.visits import Visit, most_telling
from cellfleet.estimators.lithium import LithiumModel

SURE, _RULED_OUT = 0.9, 0.01
POINTS_WEIGHED = 150
# No built-in model is any pack's own, so their evidence is taken at this share of its word.
_TRUST = 0.4
_OUTSIDE_SD_V, _UNDER_LOAD_V = 0.05, 0.25
_BLOCK_FROM_V = 6.0  # no single cell is above it
_BLOCK_V, _LFP_CELLS_IN_BLOCK = 12.8, 4
_LFP_BLOCK_FROM_V, _BLOCK_DOUBT_V = 12.95, 0.06  # while it gives current, a lead-acid battery is soon below this
_BLOCK_ROWS = 20_000


class Identified(NamedTuple):
    probabilities: dict[Chemistry, float]  # the likeliest first
    in_series: int = 1  # behind each voltage that was read: more than 1 for a lithium block known only by its total

    @property
    def chemistry(self) -> Chemistry:
        return next(iter(self.probabilities))

    def describe(self) -> str:
        (best, sure), *others = self.probabilities.items()
        block = f", {self.in_series} cells in series" if self.in_series > 1 else ""
        rivals = "".join(f"; {name} {share:.0%}" for name, share in others if share >= 0.05)
        return f"{CHEMISTRIES[best].label} ({best}{block}), {min(sure, 0.99):.0%} sure{rivals}"


def identify(pieces: Iterable[Samples], spec: PackSpec) -> Identified:
    """From raw samples in time order."""
    pieces, first = iter(pieces), list[Samples]()
    while sum(map(len, first)) < _BLOCK_ROWS and (piece := next(pieces, None)) is not None:
        first.append(piece)
    raw = merge(first).mean_cell(spec.cells) if spec.totals_only else merge(first)
    high = _is_block(raw.voltage_v[:, 0])
    if high.sum() > np.sum(raw.voltage_v[:, 0] > 0) / 2:
        return _of_block(raw.voltage_v[high, 0], spec.current_sign * raw.current_a[high, 0])
    # Nickel's limits of belief let every other chemistry's readings through.
    found = list[Swing]()
    for swing in summarise(chain(first, pieces), builtin_model("nmc"), spec):
        found = most_telling([*found, swing], POINTS_WEIGHED)
    return of_swings(found, spec.capacity_ah)


def _is_block(voltage_v: Floats) -> Flags:
    return (voltage_v > _BLOCK_FROM_V) & (voltage_v < 5 * _BLOCK_V)


def of_swings(some: Sequence[Swing], rating_ah: float | None) -> Identified:
    """Among the chemistries whose cells are read one by one."""
    chosen = most_telling([swing for swing in some if len(swing.points)], POINTS_WEIGHED)
    if not chosen:
        raise InputError(
            "no voltage is one that a battery could have, so the chemistry cannot be found: check the unit"
        )
    voltage_v = np.concatenate([swing.points[:, swings.VOLTAGE_V] for swing in chosen])
    models = {name: model for name in CHEMISTRIES if isinstance(model := builtin_model(name), LithiumModel)}
    log_odds = {name: np.log(CHEMISTRIES[name].share) + _in_range(model, voltage_v) for name, model in models.items()}
    hopeless = max(log_odds.values()) + 3 * np.log(1 - SURE)
    weighed = {
        name: log_odds[name] + _TRUST * log_evidence(population_of(model), Visit(chosen, None), rating_ah)
        for name, model in models.items()
        if log_odds[name] > hopeless
    }
    total = np.logaddexp.reduce(list(weighed.values()))
    return Identified(
        {name: float(np.exp(weighed[name] - total)) for name in sorted(weighed, key=lambda n: -weighed[n])}
    )


def wrong_model(model: CellModel, some: Sequence[Swing], rating_ah: float | None) -> str | None:
    """In words, if the swings speak so clearly for another chemistry that this model's figures cannot be trusted."""
    if not some:
        return None
    found = of_swings(some, rating_ah)
    if found.probabilities.get(model.chemistry, 0.0) >= _RULED_OUT:
        return None
    return f"The {model.chemistry} model does not explain the voltages. They are those of {found.describe()}."


def _in_range(model: LithiumModel, voltage_v: Floats) -> float:
    """The log density of the usual voltage over those that such cells have, less a penalty for going beyond them."""
    low_v, usual_v, high_v = np.quantile(voltage_v, (0.1, 0.5, 0.9))
    outside_v = max(model.voltage_min_v - _UNDER_LOAD_V - low_v, high_v - model.voltage_max_v - _UNDER_LOAD_V, 0)
    curve_v = np.interp(np.linspace(0.02, 1, 50), model.ocv.soc, model.ocv.voltage_v)
    density = np.mean(1 / (1 + ((usual_v - curve_v) / (2 * _OUTSIDE_SD_V)) ** 2) ** 2)
    return float(np.log(density) - (outside_v / _OUTSIDE_SD_V) ** 2 / 2)


def _of_block(voltage_v: Floats, current_a: Floats) -> Identified:
    """A 12, 24, 36 or 48 V battery is lead-acid, or LFP that is made to stand in for it."""
    blocks = max(round(float(np.median(voltage_v)) / _BLOCK_V), 1)
    giving_v = voltage_v[current_a <= 0] / blocks
    above = (np.quantile(giving_v, 0.4) - _LFP_BLOCK_FROM_V) / _BLOCK_DOUBT_V if len(giving_v) else -0.5
    lfp = float(1 + np.tanh(above / 2)) / 2
    if lfp > 0.5 or blocks > 3:
        return Identified({"lfp": max(lfp, 0.5), "lead-acid": min(1 - lfp, 0.5)}, blocks * _LFP_CELLS_IN_BLOCK)
    return Identified({"lead-acid": 1 - lfp, "lfp": lfp})


def cells_behind(model: CellModel, samples: Samples) -> int:
    """How many of a lithium model's cells in series one reading stands for: 4 for a 12 V LFP block."""
    read_v = samples.voltage_v[samples.voltage_v > 0]
    if not isinstance(model, LithiumModel) or samples.cells != 1 or not len(read_v):
        return 1
    usual_v = np.median(read_v, keepdims=True)
    return round(usual_v[0] / np.interp(0.6, model.ocv.soc, model.ocv.voltage_v)) if _is_block(usual_v)[0] else 1
