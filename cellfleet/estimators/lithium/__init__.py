"""Lithium-ion cells: their model, and the fast filter for charge, resistance and power."""

from cellfleet.estimators.lithium.estimator import LithiumFilter
from cellfleet.estimators.lithium.model import LithiumModel, builtin

__all__ = ["LithiumFilter", "LithiumModel", "builtin"]
