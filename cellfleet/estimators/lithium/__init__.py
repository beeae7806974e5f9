"""Lithium-ion cells: their model, and the estimator of charge, health and power."""

from cellfleet.estimators.lithium.estimator import LithiumEstimator
from cellfleet.estimators.lithium.model import LithiumChemistry, LithiumModel, builtin

__all__ = ["LithiumChemistry", "LithiumEstimator", "LithiumModel", "builtin"]
