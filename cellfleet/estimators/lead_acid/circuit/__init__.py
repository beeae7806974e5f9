"""A lead-acid battery for vehicle simulation: an EMF, a series resistance and two nonlinear RC pairs."""

from cellfleet.estimators.lead_acid.circuit.parameters import TYPICAL_CIRCUIT, CircuitParameters

__all__ = ["TYPICAL_CIRCUIT", "CircuitParameters"]
