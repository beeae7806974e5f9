"""Estimates as users see them: rounded, and "unknown" where the evidence is too thin."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cellfleet.estimators.core.contract import Evidence
from cellfleet.estimators.core.samples import Floats
from cellfleet.store.makers import Maker

_DIGITS = 5
_REASONS = {float(evidence): evidence.reason for evidence in Evidence}
# For each kind of evidence: the figures that compare with a new cell, and those that do not.
_RESTING_ON = {
    "soh_c": (("soh_c", "soh_c_sd"), ("capacity_ah", "capacity_sd_ah")),
    "soh_r": (("soh_r", "soh_r_sd"), ("resistance_ohm", "resistance_sd_ohm")),
}


def rounded(values: Floats) -> Floats:
    """To the digits that storage keeps."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(values))), 0, 12)
    result: Floats = np.rint(values * scale) / scale
    return result


def known(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The same fields, with NaN for each health figure that lacks evidence."""
    shown = dict(values)
    for name, (relative, absolute) in _RESTING_ON.items():
        evidence = values[f"{name}_evidence"]
        sufficient = evidence == Evidence.SUFFICIENT
        for fields, is_known in (
            (relative, sufficient),
            (absolute, sufficient | (evidence == Evidence.NO_RATING)),
        ):
            shown |= {field: np.where(is_known, values[field], np.nan) for field in fields}
    return shown


def items(heads: dict[str, list[Any]], values: dict[str, Floats], beliefs: bool) -> list[dict[str, Any]]:
    """One item per entry of the one-dimensional `values`, each starting with its entries of `heads`."""
    columns = dict(heads)
    for name, column in (values if beliefs else known(values)).items():
        if name.endswith("_evidence"):
            reasons = [_REASONS.get(code, "the vehicle gave no reason") for code in column.tolist()]
            columns[name.replace("_evidence", "_unknown")] = reasons
        else:
            columns.setdefault(name, rounded(column).tolist())
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def made_by(makers: Sequence[Maker]) -> dict[str, list[Any]]:
    """The heads that say what made each estimate."""
    return {
        "estimated_by": ["vehicle" if maker.on_board else "backend" for maker in makers],
        "estimator_version": [maker.estimator for maker in makers],
        "modelled_by": [maker.model for maker in makers],
    }
