"""Least squares with priors, which lets a few measurements adjust a model with more parameters than that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.lead_acid.model import Losses

Block = TypeVar("Block", bound=Losses)

# The prior sd of each parameter: of its logarithm, its log-odds, or itself.
_FACTORS = {
    "metal_ohm_ah": 0.8,
    "acid_ohm_ah": 0.8,
    "exchange_rate": 0.8,
    "double_layer_f_per_ah": 1.5,
    "diffusion": 0.8,
    "ageing_exponent": 0.4,
}
_SHARES = {"acid_use": 0.7, "pore_closure": 1.0}
_PLAIN = {"acid_order": 0.5, "cold_gain": 0.5}
_FURTHEST_SD = 5.0


@dataclass(frozen=True, slots=True)
class Found:
    """Each parameter's distance from its prior, in prior standard deviations."""

    moves: Floats
    covariance: Floats


def search(misfit: Callable[[Floats], Floats], count: int) -> Found:
    """The most probable moves, given errors that `misfit` scales by their standard deviations."""
    from scipy.optimize import least_squares  # slow to import, and the API and most commands never search

    answer = least_squares(
        lambda moves: np.concatenate((misfit(moves), moves)),
        np.zeros(count),
        bounds=(-_FURTHEST_SD, _FURTHEST_SD),
        max_nfev=80,
        ftol=1e-6,
    )
    return Found(answer.x, np.linalg.inv(answer.jac.T @ answer.jac))


def free_parameters(block: Losses) -> list[str]:
    return [name for name in (*_FACTORS, *_SHARES, *_PLAIN) if name in type(block).model_fields]


def moved(block: Block, moves: Floats) -> Block:
    """The block with each of its `free_parameters` moved, within the limits of its field."""
    values = {}
    for name, move in zip(free_parameters(block), moves, strict=True):
        value = getattr(block, name)
        if name in _FACTORS:
            value *= np.exp(_FACTORS[name] * move)
        elif name in _SHARES:
            value /= value + (1 - value) * np.exp(-_SHARES[name] * move)
        else:
            value += _PLAIN[name] * move
        low, high = type(block).model_fields[name].metadata
        values[name] = float(np.clip(value, low.ge, high.le))
    return block.model_copy(update=values)
