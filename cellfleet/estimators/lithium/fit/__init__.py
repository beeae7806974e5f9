"""Fits a lithium-ion cell model to logs that have no SOC column."""

from cellfleet.estimators.lithium.fit.assemble import fit

__all__ = ["fit"]
